"""Reading a clean CSV file, against pandas

`read_table` against `pandas.read_csv`, each in a process of its own with its libraries loaded, at its best of
three turns. Time is CPU time, and memory is what the reading adds to the process's peak. The first file is
a9a ten times over; the second is random, with a header, decimals and quoted words.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import DATA, Figure, last_json, peak_gigabytes, report


def measure(reader, path):
    import pandas as pd

    from torchdec.data.readers import read_table

    loaded, started = peak_gigabytes(), time.process_time()
    if reader == "pandas":
        frame = pd.read_csv(path, header=0 if "mixed" in Path(path).name else None)
    else:
        table = read_table(Path(path))
    figures = {"time": time.process_time() - started, "memory": peak_gigabytes() - loaded}
    numbers = frame.iloc[:, 0].to_numpy() if reader == "pandas" else table.columns[0].numbers
    print(json.dumps(figures | {"rows": len(numbers), "sum": float(numbers.sum())}))


def compare(what, path):
    command = [sys.executable, "-m", "benchmarks.reading"]
    turns = [[last_json([*command, reader, path]) for reader in ("torchdec", "pandas")] for _ in range(3)]
    ours, theirs = turns[0]
    assert ours["rows"] == theirs["rows"] and np.isclose(ours["sum"], theirs["sum"])
    for key, unit in (("time", "s"), ("memory", "GB")):
        ours, theirs = (min(turn[side][key] for turn in turns) for side in (0, 1))
        detail = f"{ours:.2f} {unit} against {theirs:.2f} {unit}"
        yield Figure(f"{what}: {key}", ours / theirs, at_most=2 if "a9a" in what else None, detail=detail)


def main():
    import pandas as pd
    from sklearn.datasets import load_svmlight_file

    features, labels = load_svmlight_file(DATA / "tables" / "a9a")
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.normal(50, 30, (300_000, 12)).round(2)).add_prefix("x")
    frame["town"] = generator.choice(["Lund", "Oslo, east", "Köln"], len(frame))
    with tempfile.TemporaryDirectory() as folder:
        a9a, mixed = Path(folder, "a9a.csv"), Path(folder, "mixed.csv")
        np.savetxt(a9a, np.c_[features.toarray(), labels], "%d", ",")
        a9a.write_text(a9a.read_text() * 10)
        frame.to_csv(mixed, index=False)
        report(__file__, [*compare("Ten times a9a", a9a), *compare("300,000 × 13, mixed", mixed)])


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
