"""Runs every benchmark, or those named, and writes docs/benchmarks.md from the latest figures of each."""

import ast
import json
import os
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks.common import RESULTS, ROOT, Figure

PAGE = ROOT / "docs" / "benchmarks.md"
SCRIPTS = sorted(
    path for path in Path(__file__).parent.glob("*.py") if path.stem not in ("__init__", "all", "common")
)


def processor():
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    return next((line.partition(": ")[2] for line in lines if "model name" in line), platform.machine())


def page():
    parts = [
        "# Benchmarks",
        f"Written by `make bench`, on {os.cpu_count()} cores of an {processor()} with no GPU: Linux, Python "
        f"{platform.python_version()}, torch {version('torch')}. Each ratio compares two things measured in "
        "the same run; on a shared machine, ratios of times can vary by a third between runs. "
        "Peers are installed into environments of their own on first use. Benchmarks with a "
        "network namespace need root and iproute2, and some need the [real data](architecture.md#tests). "
        "`python -m benchmarks.all NAME` measures one again. Growth rates are in [rates.md](rates.md).",
    ]
    return "\n\n".join([*parts, *map(section, SCRIPTS)]) + "\n"


def section(script):
    """From the script's latest figures, or as it stands on the page if there are none on this machine."""
    if not (RESULTS / f"{script.stem}.json").exists():
        return standing(script)
    title, _, method = ast.get_docstring(ast.parse(script.read_text())).partition("\n")
    figures = [Figure(**fields) for fields in json.loads((RESULTS / f"{script.stem}.json").read_text())]
    table = "\n".join(
        ["| | measured | target | |", "|---|---|---|---|", *(figure.row() for figure in figures)]
    )
    return "\n\n".join(
        [f"## {title.rstrip('.')}", f"`python -m benchmarks.{script.stem}`", method.strip(), table]
    )


def standing(script):
    sections = re.split(r"\n\n(?=## )", PAGE.read_text().strip())[1:]
    return next((text for text in sections if f"`python -m benchmarks.{script.stem}`" in text), None)


if __name__ == "__main__":
    for script in SCRIPTS:
        if script.stem in sys.argv[1:] or not sys.argv[1:] or not section(script):
            subprocess.run([sys.executable, "-m", f"benchmarks.{script.stem}"], check=True, cwd=ROOT)
    PAGE.write_text(page())
