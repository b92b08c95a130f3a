"""Large and sparse files

Each case is a whole `torchdec run` of 100 steps on 20 nodes, in a process of its own, with its libraries
loaded by a run on a tiny file before the clock starts. Ten times a9a is the file repeated, as LIBSVM and
written out as CSV; growth is linear where the ratios stay near 10. The sparse file is random, and is trained
to convergence with standard scaling.
"""

import contextlib
import io
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import DATA, ROOT, Figure, last_json, peak_gigabytes, report

ROWS, FEATURES, VALUES = 20_000, 50_000, 75


def train(data, *flags):
    from torchdec.cli import app

    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()) as printed:
        arguments = ["run", "--data", str(data), "--nodes", "20", "--out", out, "--json", *flags]
        with contextlib.redirect_stderr(io.StringIO()) as said:
            status = app(arguments, standalone_mode=False)
    assert not status, said.getvalue()
    return json.loads(printed.getvalue())


def measure(data, *flags):
    train(ROOT / "data" / "messages.libsvm", "--steps", "2")
    loaded, started = peak_gigabytes(), time.perf_counter()
    result = train(data, *flags)
    peak = peak_gigabytes()
    print(json.dumps(result | {"wall": time.perf_counter() - started, "peak": peak, "added": peak - loaded}))


def in_new_process(data, *flags):
    return last_json([sys.executable, "-m", "benchmarks.files", data, *flags])


def growth(what, folder, text):
    (folder / "once").write_text(text)
    (folder / "tenfold").write_text(text * 10)
    once, tenfold = (
        in_new_process(folder / name, "--steps", "100", "--tol", "0") for name in ("once", "tenfold")
    )
    assert tenfold["rows"] == 10 * once["rows"]
    seconds = f"{tenfold['wall']:.2f} s against {once['wall']:.2f} s"
    memory = f"{tenfold['added'] * 1e3:.0f} MB against {once['added'] * 1e3:.0f} MB"
    return [
        Figure(f"Ten times {what}: time", tenfold["wall"] / once["wall"], at_most=13, detail=seconds),
        Figure(
            f"Ten times {what}: added memory", tenfold["added"] / once["added"], at_most=13, detail=memory
        ),
    ]


def sparse_training(path):
    generator = np.random.default_rng(0)
    truth = generator.normal(size=FEATURES)
    with path.open("w") as file:
        for _ in range(ROWS):
            columns, values = (
                np.sort(generator.choice(FEATURES, VALUES, replace=False)),
                generator.random(VALUES),
            )
            pairs = " ".join(
                f"{c + 1}:{v:.3f}" for c, v in zip(columns.tolist(), values.tolist(), strict=True)
            )
            print(int(truth[columns] @ values > 0), pairs, file=file)
    run = in_new_process(path, "--scale", "standard", "--l2", "1", "--tol", "1e-4")
    assert run["converged"] and (run["rows"], run["features"]) == (ROWS, FEATURES)
    what = f"{ROWS:,} × {FEATURES:,} sparse, {VALUES} values a row: peak memory"
    return Figure(
        what, run["peak"], "GB", at_most=2, detail=f"{run['steps']} steps, {run['wall']:.0f} s in all"
    )


def main():
    from sklearn.datasets import load_svmlight_file

    a9a, table = DATA / "tables" / "a9a", io.StringIO()
    features, labels = load_svmlight_file(a9a)
    np.savetxt(table, np.c_[features.toarray(), labels], "%d", ",")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        figures = [*growth("a9a", folder, a9a.read_text()), *growth("a9a as CSV", folder, table.getvalue())]
        report(__file__, [*figures, sparse_training(folder / "sparse")])


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
