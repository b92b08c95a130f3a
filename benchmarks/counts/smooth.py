"""The smooth methods, to an error of 1e-6 on the standard case: at most 1% over the reference rounds."""

from benchmarks.common import Figure
from benchmarks.fewest_rounds import solved
from tests.optim.cases.changing import solve_adom
from tests.standard import case, changing, digits

SETTINGS = {
    "ring": lambda: case("A"),
    "grid, condition number 10,000": lambda: case("B"),
    "path, ridge": lambda: case("C"),
    "strides": lambda: (digits(), changing("strides")),
    "matchings": lambda: (digits(), changing("matchings")),
    "directed chords, condition number 100": lambda: (digits("logistic", 100), changing("chords")),
}

# Method, options, setting, and the reference rounds and gradients.
LONG = [
    ("EXTRA", {}, "ring", 10_313, 10_313),
    ("CatalystEXTRA", {}, "grid, condition number 10,000", 14_171, 14_171),
    ("AccDNGD", {}, "ring", 28_305, 28_305),
    ("APD", {}, "ring", 28_305, 28_305),
    ("ConsensusAGD", {"consensus": "plain"}, "path, ridge", 214_484, 142),
    ("GradientTracking", {"form": "plain"}, "ring", 51_572, 51_573),
    ("GradientTracking", {"form": "atc"}, "strides", 25_776, 12_889),
    ("GradientTracking", {"form": "atc"}, "matchings", 26_656, 13_329),
    ("AccGT", {}, "matchings", 40_488, 964),
    ("AccGT", {"consensus_rounds": 2}, "matchings", 28_244, 14_122),
    ("ADOMPlus", {}, "matchings", 34_071, 34_071),
    ("ADOMPlus", {"consensus_rounds": 41}, "strides", 65_559, 1599),
    ("PushDIGing", {}, "directed chords, condition number 100", 48_125, 48_125),
]


def figure(what, opt, reference):
    detail = f"{opt.steps:,} oracle calls"
    return Figure(what, opt.net.rounds, "rounds", at_most=round(1.01 * reference), detail=detail)


def figures():
    for name, options, setting, rounds, calls in LONG:
        label = ", ".join([name, *(f"{key}={value}" for key, value in options.items())])
        yield figure(f"{label}: {setting}", solved(name, SETTINGS[setting](), calls, **options), rounds)
    opt, error = solve_adom(changing("matchings"), 50_000)
    if not error <= 1e-6:
        raise SystemExit(f"ADOM stopped at an error of {error:.2g}")
    yield figure("ADOM: matchings, ridge", opt, 23_893)
