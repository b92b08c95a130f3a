"""Learning the curvature, against gossip and against pooling the rows

Softmax or logistic regression by `auto`, which takes `LBFGS`, to the default tolerance on one thread. A time
covers set-up, training and evaluation, without reading the file: the median of 5 runs, but one run of
`APAPC`. scikit-learn gets the pooled rows, with each solver's loosest tolerance, in powers of ten, that
leaves as small a gradient. The fastest of lbfgs, newton-cg, newton-cholesky and liblinear counts. a9a is on
Geant2012, the others on a ring of 16. l2 is 1e-4 for mushrooms, else 1e-3.
"""

import gzip
import statistics
import time

import numpy as np
from scipy import sparse, special
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from benchmarks.common import DATA, Figure, report
from torchdec.run.config import Config
from torchdec.run.job import Trial
from torchdec.run.setting import Given, Setting, build_network, prepare

CASES = {
    "a9a": Config(data=str(DATA / "tables/a9a"), graph=str(DATA / "graphs/Geant2012.graphml")),
    "mushrooms": Config(data=str(DATA / "tables/mushrooms"), l2=1e-4),
    "digits": Config(),
}


def trained(config, data, method="auto"):
    """The result, and the seconds from the dealt rows to the answer."""
    net, started = build_network(config, None), time.perf_counter()
    trial = Trial(config.model_copy(update={"method": method}), Setting(net, data.on(net)))
    trial.training.run(lambda record: None)
    assert trial.training.converged
    return trial.result(), time.perf_counter() - started


def pooled_solvers(config, shards):
    """For each solver, a function that fits as accurately as a run does, and returns its seconds."""
    rows, labels = shards.features, shards.targets.astype(int)
    if sparse.issparse(rows):
        rows = sparse.csr_array((rows.data, rows.indices.astype("i4"), rows.indptr.astype("i4")), rows.shape)
    binary = labels.max() == 1
    wanted = labels[:, None] if binary else np.eye(labels.max() + 1)[labels]

    def gradient_norm(weights):
        chances = special.expit(rows @ weights.T) if binary else special.softmax(rows @ weights.T, axis=1)
        return np.linalg.norm(rows.T @ (chances - wanted) / len(labels) + config.l2 * weights.T)

    def timed(model):
        started = time.perf_counter()
        model.fit(rows, labels)
        return time.perf_counter() - started

    goal, solvers = config.tol * gradient_norm(np.zeros((wanted.shape[1], rows.shape[1]))), {}
    for solver in ("lbfgs", "newton-cg", "newton-cholesky", *["liblinear"] * int(binary)):
        for tol in 10.0 ** -np.arange(4, 10):
            settings = {"solver": solver, "tol": tol, "fit_intercept": False, "max_iter": 1000}
            model = LogisticRegression(C=1 / (config.l2 * len(labels)), **settings).fit(rows, labels)
            if gradient_norm(model.coef_) <= goal:
                solvers[solver] = lambda model=model: timed(model)
                break
    return solvers


def costs(result):
    return f"{result['rounds']:,} rounds and {result['bytes_sent'] / 1e6:,.1f} MB"


def figures(name, config):
    data = prepare(config).data
    result, _ = trained(config, data)
    runs = {"auto": lambda: trained(config, data)[1], **pooled_solvers(config, data.shards)}
    turns = zip(*([run() for run in runs.values()] for _ in range(5)), strict=True)
    seconds = dict(zip(runs, map(statistics.median, turns), strict=True))
    ours, best = seconds.pop("auto"), min(seconds, key=seconds.get)
    detail = f"{ours:.2f} s, {costs(result)}; {best} {seconds[best]:.2f} s"
    yield Figure(f"{name}: time over scikit-learn's", ours / seconds[best], at_most=3, detail=detail)
    if name != "digits":
        gossip, slow = trained(config, data, "APAPC")
        detail = f"APAPC {slow:.1f} s, {costs(gossip)}"
        yield Figure(f"{name}: speed over APAPC", slow / ours, at_least=10, detail=detail)


def mnist():
    images, labels = (
        np.frombuffer(gzip.decompress((DATA / "mnist" / f"t10k-{name}-ubyte.gz").read_bytes()), np.uint8)
        for name in ("images-idx3", "labels-idx1")
    )
    config = Config(scale="none")
    data = prepare(config, Given(images[16:].reshape(-1, 784) / 255, labels[8:])).data
    result, seconds = trained(config, data)
    what, detail = (
        "MNIST's 10,000 images, scaled to [0, 1]: oracle calls",
        f"{seconds:.0f} s, {costs(result)}",
    )
    return Figure(what, result["oracle_calls"], "", at_most=200, detail=detail)


if __name__ == "__main__":
    with threadpool_limits(1):
        report(__file__, [*(each for case in CASES.items() for each in figures(*case)), mnist()])
