"""Runs every benchmark, or those named, and writes docs/benchmarks.md from the latest figures of each."""

import argparse
import ast
import json
import os
import platform
import re
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

from benchmarks.common import RESULTS, ROOT, Figure, refuse_missed

PAGE = ROOT / "docs" / "benchmarks.md"
CHAPTERS = {
    "Simulating many nodes": ["simulation_speed", "federated_speed", "simulation_steps", "two_point_cost"],
    "From a table to a model": ["reading", "files", "curvature", "auto_choice", "busy_machine"],
    "Training under torchrun": ["ddp_speed", "ddp_accuracy", "trainer_speed"],
    "Very slow links": ["streaming_speed", "time_to_loss"],
    "Faults": ["kills", "elastic_pauses", "elastic_storm", "elastic_hosts", "elastic_speed"],
    "Privacy and liars": ["privacy", "lying_nodes"],
    "Methods compared": ["fewest_rounds", "sliding_rounds", "cora_quality"],
    "Barycenters": ["barycenters"],
}
NAMES = [name for names in CHAPTERS.values() for name in names]
INTRODUCTION = """\
# Benchmarks

These figures come from {cores} cores of an {processor} with no GPU, under Linux, {versions}.
Each ratio compares two things measured in the same run. On a shared machine, ratios of times can vary by a
third between runs, and by more where a time is below a tenth of a second.
A rank is one process of a torchrun job, and a round is one exchange between neighbours.
[rates.md](rates.md) measures how the methods' costs grow with the problem.

`make bench` measures everything again, in about 40 minutes, and rewrites this page. The command under a
heading measures one table. Other libraries are installed into environments of their own on first use.
The limited links need root and iproute2, and some tables need the
[real data](../CONTRIBUTING.md#real-data)."""


def processor():
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    return next((line.partition(": ")[2] for line in lines if "model name" in line), platform.machine())


def page():
    versions = f"Python {platform.python_version()} and torch {version('torch')}"
    parts = [INTRODUCTION.format(cores=os.cpu_count(), processor=processor(), versions=versions)]
    for title, names in CHAPTERS.items():
        parts += [f"## {title}", *map(section, names)]
    return "\n\n".join(parts) + "\n"


def latest(name):
    stored = RESULTS / f"{name}.json"
    return [Figure(**fields) for fields in json.loads(stored.read_text())] if stored.exists() else []


def section(name):
    """From the script's latest figures, or as it stands on the page if there are none on this machine."""
    command = f"`python -m benchmarks.{name}`"
    if not (figures := latest(name)):
        return next(
            (text for text in re.split(r"\n\n(?=##)", PAGE.read_text().strip()) if command in text), None
        )
    source = (Path(__file__).parent / f"{name}.py").read_text()
    title, _, method = ast.get_docstring(ast.parse(source)).partition("\n")
    rows = [
        f"| {each.what} | {each.written(each.value)} | {each.detail} |" for each in figures if each.listed
    ]
    table = "\n".join(["| | result | details |", "|---|--:|---|", *rows])
    return "\n\n".join([f"### {title.rstrip('.')}", command, method.strip(), table])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    chosen = parser.parse_args().names or NAMES
    if unknown := set(chosen) - set(NAMES):
        parser.error(f"there is no benchmark called {min(unknown)}: choose from {', '.join(NAMES)}")
    measured = [name for name in NAMES if name in chosen or not section(name)]
    for name in measured:
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True, cwd=ROOT)
        print(f"{name} took {time.perf_counter() - started:.0f} s\n", flush=True)
    PAGE.write_text(page())
    refuse_missed([figure for name in measured for figure in latest(name)])


if __name__ == "__main__":
    main()
