"""Primal methods for smooth losses."""

from torchdec.optim.row import Row

ROWS: tuple[Row, ...] = (
    Row(
        "APAPC",
        "smooth.apapc",
        source="Kovalev, Salim, Richtárik 2020",
        use="The fewest rounds, as a rule.",
        convexity="strong",
    ),
    Row(
        "OPAPC",
        "smooth.apapc",
        source="Kovalev, Salim, Richtárik 2020",
        use="Optimal in rounds and in gradients at once.",
        convexity="strong",
    ),
    Row(
        "Mudag",
        "smooth.mudag",
        source="Ye, Luo, Zhou, Zhang 2020",
        use="As few gradients as one machine needs.",
        convexity="strong",
    ),
    Row("NIDS", "smooth.nids", source="Li, Shi, Yan 2019", use="Simple, with one step size for every graph."),
    Row("EXTRA", "smooth.extra", source="Shi, Ling, Wu, Yin 2015", use="The classic exact baseline."),
    Row(
        "GradientTracking",
        "smooth.gradient_tracking",
        source="Nedić, Olshevsky, Shi 2017",
        use="Robust: changing graphs, lost links, non-convex losses.",
        graphs="changing",
        convexity="none",
        aliases=("DIGing",),
    ),
    Row(
        "DGD",
        "smooth.dgd",
        source="Nedić, Ozdaglar 2009",
        use="The simplest baseline. Stops short of the solution.",
        graphs="changing",
        convexity="none",
        exact=False,
    ),
)
