"""Linear models against decent-bench and a bare loop

EXTRA on the logistic loss with 64 features, on a ring, in float64. Our time is the `seconds` that
`torchdec run` reports, evaluations and TensorBoard included, over its steps. The bare loop is the same
recurrence in plain torch, with a closed-form gradient and no monitoring. decent-bench 0.3.0 runs on NumPy in
its own environment, without monitoring. Medians of five runs, taken in turns; of three for decent-bench's
steps. The time to 1e-6 is for digits on a ring of 20, until the worst node is that close to the solution,
relative to its norm. decent-bench runs NIDS at a step of 3/L, near its best. So do we, and then two methods
that it lacks, untuned: their gain includes the better algorithm's.
"""

import statistics
import tempfile
import time
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.common import Figure, last_json, peak_gigabytes, peer_python, report
from tests.standard import digit_shards, digits, relative_error
from torchdec.run.config import load_config
from torchdec.run.job import Run

SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(SCRATCH.name)

# nodes, rows, our steps, the peer's steps, the least ratio to the peer, the largest ratio to the bare loop
SIZES = [(20, 89, 5000, 300, 10, 1.6), (1000, 16, 1000, 8, 300, 1.3), (10_000, 16, 200, None, None, 1.3)]


def shards(nodes, rows):
    features, signs = digit_shards()
    if (nodes, rows) != signs.shape:
        drawn = torch.randint(signs.numel(), (nodes, rows), generator=torch.Generator().manual_seed(0))
        features, signs = features.flatten(0, 1)[drawn], signs.flatten()[drawn]
    return features, (signs + 1) / 2


def ours(features, labels, l2, **settings):
    """A prepared run in which node i holds shard i."""
    run = Run(
        load_config(
            data=str(_table(features, labels)),
            nodes=len(labels),
            partition="iid",
            scale="none",
            intercept=False,
            l2=l2,
            tol=0.0,
            out=str(FOLDER / "out"),
            **settings,
        ),
        overwrite=True,
    )
    assert torch.equal(torch.as_tensor(run.trial.problem.shards.features), features.flatten(0, 1))
    return run


def _table(features, labels):
    """The rows in the order that the iid partition's shuffle undoes."""
    path, order = FOLDER / f"table-{len(labels)}.npz", np.random.default_rng(0).permutation(labels.numel())
    if not path.exists():
        undo = np.argsort(order)
        np.savez(path, X=features.flatten(0, 1).numpy()[undo], y=labels.flatten().numpy()[undo])
    return path


def bare(features, labels, l2, lr, steps):
    """Seconds per step, and the final iterate."""
    nodes, rows, width = features.shape
    node = torch.arange(nodes)
    ends = torch.stack([node.repeat(3), torch.cat([node, node.roll(1), node.roll(-1)])])
    with warnings.catch_warnings(action="ignore"):
        W = torch.sparse_coo_tensor(ends, torch.tensor([2.0, -1, -1]).double().repeat_interleave(nodes) / 8)
        W = W.to_dense() if nodes < 100 else W.to_sparse_csr()
    x, D, R = torch.zeros(3, nodes, width, dtype=torch.float64)
    started = time.perf_counter()
    for _ in range(steps):
        slopes = torch.sigmoid(x[:, None] @ features.mT) - labels[:, None]
        grad = (slopes @ features)[:, 0] / rows + l2 * x
        x = x - lr * grad - D - R
        R = W @ x
        D = D + R
    return (time.perf_counter() - started) / steps, x


def peer(features, labels, l2, method, step_size, steps, repeats=3):
    np.savez(FOLDER / "peer.npz", features=features, labels=labels, l2=l2)
    python = peer_python("decent-bench", "decent-bench==0.3.0", version="3.13")
    command = [
        python,
        "benchmarks/support/decent_bench_side.py",
        FOLDER / "peer.npz",
        method,
        step_size,
        steps,
    ]
    runs = [last_json(command) for _ in range(repeats)]
    return statistics.median(run["per_step"] for run in runs), torch.tensor(runs[0]["x"], dtype=torch.float64)


def per_step(nodes, rows, steps, peer_steps, faster, slower):
    features, labels = shards(nodes, rows)
    _table(features, labels)
    size, times, bare_times, set_ups = f"{nodes:,} nodes × {rows} rows", [], [], []
    for _ in range(5):
        started = time.perf_counter()
        run = ours(features, labels, 1e-3, method="EXTRA", steps=steps)
        set_ups.append(time.perf_counter() - started)
        times.append(run.execute()["seconds"] / steps)
        lr = run.trial.plan.method.defaults["lr"]
        seconds, x = bare(features, labels, 1e-3, lr, steps)
        bare_times.append(seconds)
        torch.testing.assert_close(run.trial.problem.x.detach(), x)
    own, loop = statistics.median(times), statistics.median(bare_times)
    yield Figure(f"{size}: time over the bare loop's", own / loop, at_most=slower, detail=_ms(own, loop))
    if peer_steps:
        theirs, _ = peer(features, labels, 1e-3, "EXTRA", lr, peer_steps)
        yield Figure(
            f"{size}: speed over decent-bench's", theirs / own, at_least=faster, detail=_ms(own, theirs)
        )
    else:
        yield Figure(f"{size}: set-up", max(set_ups), "s", at_most=10, detail="the slowest of five")
        detail = f"the benchmark's peak memory is {peak_gigabytes():.1f} GB"
        largest = largest_tensor(features, labels) / nodes**2
        yield Figure(f"{size}: largest tensor over m × m", largest, at_most=0.5, detail=detail, listed=False)


def largest_tensor(features, labels):
    sizes = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and result.layout == torch.strided:
                sizes.append(result.numel())
            return result

    with Watch():
        ours(features, labels, 1e-3, method="EXTRA", steps=2).execute()
    return max(sizes)


def time_to_solution():
    case, (features, labels), peer_steps = digits(), shards(20, 89), 3450
    entries = [  # method, steps, options, least ratio
        ("NIDS", peer_steps, {"lr": 3 / case.L}, None),
        ("Mudag", 420, {}, 30),
        ("APAPC", 1270, {}, None),
    ]
    times = defaultdict(list)
    for _ in range(5):
        step, x = peer(features, labels, case.mu, "NIDS", 3 / case.L, peer_steps, repeats=1)
        assert 0.5e-6 < relative_error(x, case.solution) <= 1e-6  # it has arrived, and only just
        times["peer"].append(step * peer_steps)
        for method, steps, options, _ in entries:
            run = ours(features, labels, case.mu, method=method, steps=steps, options=options)
            times[method].append(run.execute()["seconds"])
            with run.trial.plan.method.solution():
                assert relative_error(run.trial.problem.x, case.solution) <= 1e-6
    for method, *_, target in entries:
        own, theirs = statistics.median(times[method]), statistics.median(times["peer"])
        what = f"Time to 1e-6: speed of our `{method}` over decent-bench's NIDS"
        yield Figure(what, theirs / own, at_least=target, detail=f"{own:.3f} s against {theirs:.1f} s")


def _ms(own, other):
    return f"{1e3 * own:.3g} ms a step against {1e3 * other:.3g} ms"


if __name__ == "__main__":
    report(__file__, [*(figure for size in SIZES for figure in per_step(*size)), *time_to_solution()])
