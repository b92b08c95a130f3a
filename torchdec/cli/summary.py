"""A result's scores, in words."""

from typing import Any

_SITES = 12  # that are listed; result.json has all


def scores(result: dict[str, Any], prefix: str = "") -> str:
    found = {key.removeprefix(prefix): value for key, value in result.items() if key.startswith(prefix)}
    forms = {
        "accuracy": "{:.2%}",
        "rmse": "{:,.6g}",
        "baseline_accuracy": " (always the commonest class: {:.2%})",
        "baseline_rmse": " (always the mean: {:,.6g})",
        "auc": ", AUC {:.4f}",
        "r2": ", R² {:.4f}",
    }
    return "".join(form.format(found[key]) for key, form in forms.items() if key in found)


def measure(result: dict[str, Any]) -> str:
    return "accuracy" if "accuracy" in result else "RMSE"


def privacy(result: dict[str, Any], label: str) -> list[tuple[str, str]]:
    from torchdec.run.trust import statement

    return list(zip((label, ""), statement(result), strict=False))


def facts(result: dict[str, Any], *, held_out: bool) -> list[tuple[str, object]]:
    if not (training := scores(result)):
        return []
    name, other = measure(result), "held-out" if held_out else "test"
    lines: list[tuple[str, object]] = [(f"training {name}", training)]
    if "test_rows" in result:
        lines.append((f"{other} {name}", f"{scores(result, 'test_')}, on {result['test_rows']:,} rows"))
    else:
        lines.append(("", "--holdout 0.2 scores rows that training has not seen"))
    sites = result.get("sites", [])
    for number, site in enumerate(sites[:_SITES]):
        line = f"{site['name']}: {site['rows']:,} rows, training {name} {scores(site)}"
        if site.get("test_rows"):
            line += f"; {site['test_rows']:,} held out, {scores(site, 'test_')}"
        lines.append(("" if number else "sites", line))
    return lines + [("", f"and {len(sites) - _SITES:,} more, in result.json")] * (len(sites) > _SITES)
