"""What the benchmarks share: timing, peers' environments, and the record of figures."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from dataclasses import asdict, dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "build" / "benchmarks"
DATA = Path(os.environ.get("TORCHDEC_DATA", ROOT.parent / "shared" / "data"))


@dataclass
class Figure:
    what: str
    value: float
    unit: str = "×"
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""  # the measurements behind a ratio
    listed: bool = True  # false for a figure that is only a check, and stays off the page

    @property
    def met(self):
        low, high = self.at_least, self.at_most
        return (low is None or self.value >= low) and (high is None or self.value <= high)

    def written(self, number):
        digits = f"{number:,.0f}" if abs(number) >= 1000 else f"{number:.3g}"
        return digits + (self.unit if self.unit in ("×", "%", "") else f" {self.unit}")

    def row(self):
        """With its target, for whoever runs the script."""
        bounds = (("≥", self.at_least), ("≤", self.at_most))
        target = ", ".join(f"{sign} {self.written(bound)}" for sign, bound in bounds if bound is not None)
        verdict = target if self.met else f"{target} (missed)"
        return f"| {self.what} | {self.written(self.value)} | {verdict} | {self.detail} |"


def show(figure):
    print(figure.row(), flush=True)
    return figure


def refuse_missed(figures):
    if missed := [figure.row() for figure in figures if not figure.met]:
        raise SystemExit("\n".join(["These targets were missed:", *missed]))


def report(script, figures):
    """Print the figures of the script at `__file__`, and store them for `benchmarks.all`."""
    figures = list(map(show, figures))
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / f"{Path(script).stem}.json").write_text(json.dumps([asdict(figure) for figure in figures]))


def medians(*functions, repeats=5):
    """The median seconds of each function, run in turns after a warm-up, so that drift hits all alike."""
    times = [[] for _ in functions]
    for _ in range(repeats + 1):
        for function, record in zip(functions, times, strict=True):
            started = time.perf_counter()
            function()
            record.append(time.perf_counter() - started)
    return [statistics.median(record[1:]) for record in times]


def peak_gigabytes():
    """This process's peak resident memory."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def peer_python(name, *requirements, version=None):
    """The interpreter of a peer's own environment, which is created on first use."""
    folder = ROOT / f".venv-{name}"
    if not (folder / "installed").exists():
        subprocess.run([_interpreter(version), "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin" / "python", "-m", "pip", "install", "-q", *requirements], check=True)
        (folder / "installed").touch()
    return folder / "bin" / "python"


def last_json(command, **options):
    """Run a command from the project's root, and parse the last line that it prints."""
    done = subprocess.run(
        list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True, cwd=ROOT, **options
    )
    return json.loads(done.stdout.splitlines()[-1])


def _interpreter(version):
    if version is None:
        return sys.executable
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    found = next(pyenv.glob(f"versions/{version}.*/bin/python"), None) or shutil.which(f"python{version}")
    if not found:
        raise SystemExit(f"this benchmark's peer needs Python {version}: put python{version} on the PATH")
    return found
