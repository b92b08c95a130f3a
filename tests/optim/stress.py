"""Any row of the table with its defaults, on random small problems that attain their constants.

The suite runs a sample. `python -m tests.optim.stress [METHOD ...] [--seeds 3] [--work 3000]`
runs every method on every graph with every shape of problem, and prints what fails.
"""

import argparse
import functools
import itertools
import warnings

import networkx as nx
import numpy as np
import torch

import torchdec as td
from torchdec.data.shards import Shards
from torchdec.optim import table

BLOCKS = 24  # of two coordinates: problems of their own, which one run solves side by side

# By name: L/μ, how far a node's Hessian may be from the mean one, and the scale of all nodes but one.
SHAPES = {
    "round": (1, 1, 1),
    "mild": (4, 1, 1),
    "steep": (1e4, 1, 1),
    "one stiff node": (1e3, 1, 0.01),
    "alike": (100, 0.005, 1),
    "flat": (1e8, 1, 1),  # methods are told that μ = 0, but the solution stays unique
}

# Settings that say what to run rather than how fast. A method that has the keyword meets each in turn.
CHOICES = {
    "clients": [None, 1, 0.3],
    "compressor": {"Choco": ["quantize:7", "top-k:2", "sign", "quantize:1", "random-k:10%", "random-k:50%"]},
    "form": {"GradientTracking": [None, "plain", "half", "atc"]},
    "curvature": [None, False],
    "batch_size": {"SaddleVR": [None, 2]},
}


def one_way_ring(nodes, extra):
    return nx.DiGraph([(i, (i + 1) % nodes) for i in range(nodes)] + list(extra))


def de_bruijn(nodes):
    """Balanced weights that keep nothing back, and whose eigenvalues are all 0 although they need time."""
    return sum(np.eye(nodes)[(2 * np.arange(nodes) + bit) % nodes] for bit in (0, 1)).T / 2


GRAPHS = {
    "two nodes": ("path", 2, {}),
    "star": ("star", 7, {}),
    "path": ("path", 6, {}),
    "barbell": (nx.barbell_graph(4, 0), 8, {}),
    "torus": ("torus", 16, {}),
    "bipartite": (nx.complete_bipartite_graph(5, 5), 10, {}),
    "server": ("server", 10, {}),
    "matchings": ("one-peer-ring", 6, {}),
    "star and path": (["star", "path"], 5, {}),
    "random matchings": ("random-matching", 4, {}),
    "lossy torus": ("torus", 9, {"drop": 0.3, "idle": 0.1}),
    "one-way ring": ("directed-ring", 6, {}),
    "rotation": (0.1 * np.eye(4) + 0.9 * np.roll(np.eye(4), 1, 0), 4, {}),
    "de Bruijn": (de_bruijn(8), 8, {}),
    "one-peer exponential": ("one-peer-exponential", 8, {}),
    "funnel": (one_way_ring(12, ((i, 0) for i in range(12))), 12, {}),
    "lossy one-way ring": ("directed-ring", 4, {"drop": 0.3}),
    "lossy exponential": ("one-peer-exponential", 8, {"drop": 0.1, "idle": 0.05}),
}


@functools.cache
def network(graph):
    topology, nodes, options = GRAPHS[graph]
    net = td.Network(topology, nodes, **options)
    net.schedule.at = functools.cache(net.schedule.at)  # drawing a round's faults costs more than a step
    return net


def stiffness(nodes, generator):
    """(nodes, BLOCKS, 2) numbers from 0 to 1, mostly at the ends: alike, split, lone or random over nodes."""
    kinds = [
        np.tile([1.0, 0.0], (nodes, 1)),
        np.tile(10 ** -generator.uniform(0, 3, 2), (nodes, 1)),
        np.outer(np.arange(nodes) == generator.integers(nodes), [1.0, 0.0]),
        np.outer(np.arange(nodes) < nodes / 2, [1.0, 1.0]),
        generator.integers(2, size=(nodes, 2)),
        10 ** -generator.uniform(0, 4, (nodes, 2)),
    ]
    return np.stack([kinds[block % len(kinds)] for block in range(BLOCKS)], 1)


class Instance:
    """Node i has the gradient H_i (x - solution) + tilt_i, and the tilts cancel.

    Each node turns each block by an angle of its own, so the H_i do not commute. For a saddle point, the
    second half of x is maximized, and the angle trades curvature for rotation between the players.
    """

    def __init__(self, nodes, shape, seed, *, saddle):
        generator, (kappa, unlikeness, softness) = np.random.default_rng(seed), SHAPES[shape]
        mu, self.width = 1 / kappa, 2 * BLOCKS
        spread = np.repeat([0.03, 3.0], BLOCKS // 2)
        angles = (
            spread * generator.standard_normal((nodes, BLOCKS))
            + generator.integers(4, size=BLOCKS) * np.pi / 4
        )
        (a, b), c, s = np.moveaxis(stiffness(nodes, generator), 2, 0), np.cos(angles), np.sin(angles)
        if saddle:
            blocks = [[a * c**2, a * s * abs(s)], [-a * s * abs(s), b * c**2]]
        else:
            blocks = [[a * c**2 + b * s**2, (a - b) * c * s], [(a - b) * c * s, a * s**2 + b * c**2]]
        H = np.einsum("pqnk,kl->npkql", np.array(blocks), np.eye(BLOCKS)).reshape(nodes, self.width, -1)
        H = H[0] + unlikeness * (H - H[0])
        H[np.arange(nodes) != generator.integers(nodes)] *= softness
        self.unit, identity = 10 ** generator.uniform(-2, 2), np.eye(self.width)
        self.H = torch.tensor(self.unit * ((1 - mu) * H + mu * identity))
        self.signs = torch.tensor([1.0, -1.0 if saddle else 1.0]).double().repeat_interleave(BLOCKS)
        self.solution = torch.tensor(generator.standard_normal(self.width))
        self.solution /= self.solution.norm()
        tilts = torch.tensor(generator.standard_normal((nodes, self.width))) / self.width**0.5
        self.tilts = 0.2 * self.unit * max(mu, 1e-4) * (tilts - tilts.mean(0))
        norms = self.norms(self.H)
        L, mu = max(float(norms.max()), self.unit * mu), self.unit * mu * (shape != "flat")
        self.l2 = mu / 2  # the rows hold the other half
        self.constants = {
            "smoothness": L,
            "strong_convexity": mu,
            "mean_smoothness": max(float(norms.mean()), mu),
            "mean_strong_convexity": mu,
            "similarity": float(self.norms(self.H - self.H.mean(0)).max()),
            "sample_smoothness": self.width * L,
            "rows": self.width,
            "lipschitz": 2.5 * L,  # within twice the distance
            "distance": 1.0,
        }

    def norms(self, matrices):
        blocks = matrices.view(-1, 2, BLOCKS, 2, BLOCKS).diagonal(dim1=2, dim2=4).movedim(3, 1)
        return torch.linalg.matrix_norm(blocks, 2).amax(1)

    def times(self, matrices, x):
        return (matrices @ x[..., None])[..., 0]

    def gradient(self, x, indices=None, weights=None):
        """Row j of a node holds the j-th term of the sum that `roots` gives."""
        offset = x - self.solution
        if indices is None:
            return self.times(self.H, offset) + self.tilts
        left, right = (root.take_along_dim(indices[..., None], 1) for root in self.roots)
        terms = self.times(right, offset) * (1 if weights is None else weights) / indices.shape[1]
        return self.times(left.mT, terms) + self.l2 * offset + self.tilts

    def losses(self, x):
        offset = x - self.solution
        return (offset * (self.times(self.H, offset) / 2 + self.tilts)).sum(1)

    def conjugate(self, y):
        return self.solution + self.times(self.inverses, y - self.tilts)

    @functools.cached_property
    def inverses(self):
        return torch.linalg.inv(self.H)

    @functools.cached_property
    def roots(self):
        """Two stacks of rows, whose outer products have the mean H - l2."""
        excess = self.H - self.l2 * torch.eye(self.width).double()
        u, values, vh = torch.linalg.svd(excess)
        scales = (self.width * values).sqrt()[..., None]
        return u.mT * scales, vh * scales

    def as_ridge(self, net):
        """The library's problem with these Hessians, which moves the solution and the tilts."""
        rows = self.roots[1]
        targets = rows @ self.solution
        pulls = self.times(rows.mT, targets) / self.width
        self.solution = torch.linalg.lstsq(self.H.mean(0), pulls.mean(0), driver="gelsd").solution
        self.tilts = self.H @ self.solution - pulls
        shards = Shards(rows.flatten(0, 1), targets.flatten(), net, sizes=[self.width] * net.nodes)
        return td.problems.Ridge(shards, l2=self.l2)


class Trial:
    """One method on one graph and shape of problem. It gets the constants that it has keywords for."""

    def __init__(self, row, graph, shape, seed, work, **options):
        self.row, self.net, self.work, self.calls = row, network(graph), work, 0
        self.net.load_state_dict(dict.fromkeys(self.net.state_dict(), 0))
        self.instance = instance = Instance(self.net.nodes, shape, seed, saddle=row.saddle)
        keywords, known = row.keywords(), {**instance.constants, "budget": work // 8}
        if "problem" in keywords and not row.saddle:
            known["problem"] = instance.as_ridge(self.net)
            self.params = [known["problem"].x]
        else:
            zeros = torch.zeros(instance.width).double().chunk(2 if row.saddle else 1)
            self.params = [self.net.replicate(part) for part in zeros]
        self.choices = {}
        for name, values in CHOICES.items():
            values = values.get(row.name) if isinstance(values, dict) else values
            if values and name in keywords and values[seed % len(values)] is not None and shape != "flat":
                self.choices[name] = values[seed % len(values)]
        groups = [{"params": [p], **({"maximize": True} if i else {})} for i, p in enumerate(self.params)]
        if row.oracle == "optimizer":
            groups = torch.optim.SGD(groups, lr=1 / known["smoothness"])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* very slow")
            given = {name: known[name] for name in keywords if name in known}
            self.opt = row.load()(groups, self.net, **given | self.choices | options)
        self.estimator = row.oracle == "values" and td.oracles.TwoPoint(self.params, self.net, radius=1e-4)

    def point(self):
        return torch.cat([p.detach() for p in self.params], 1)

    def closure(self, *batch):
        self.calls += 1
        instance, x = self.instance, self.point()
        if self.estimator:
            return self.estimator.backward(lambda: instance.losses(self.point()))
        grad = instance.conjugate(x) if self.row.oracle == "conjugate" else instance.gradient(x, *batch)
        for p, part in zip(self.params, (grad * instance.signs).chunk(len(self.params), 1), strict=True):
            p.grad = part
        return instance.losses(x) if self.row.oracle == "closure" and not self.row.saddle else None

    def step(self):
        if self.row.oracle in ("closure", "optimizer"):
            self.opt.step(self.closure)
        else:  # without torch's hooks, which would double the time
            self.closure(), self.opt.advance()

    def error(self):
        with self.opt.solution():
            return float((self.point() - self.instance.solution).norm(dim=1).max())

    def spent(self):
        """In oracle calls. Rounds count too where they are not fused, and more where they are drawn."""
        schedule = self.net.schedule
        price = 0 if schedule.period == 1 and schedule.symmetric else 0.25 if schedule.period else 2
        return max(self.calls, self.opt.steps) + price * self.net.rounds

    def run(self):
        """The error over that of the start, at up to eight even intervals."""
        start, errors = float(self.instance.solution.norm()), []
        while len(errors) < 8 and not getattr(self.opt, "finished", False):
            self.step()
            while self.spent() < (len(errors) + 1) * self.work / 8:
                self.step()
            errors.append(self.error() / start)
            if not 1e-11 < errors[-1] < 1e6:
                break
        return errors


def diverges(row, errors):
    """Whether the error gets far above the start, ends above it and rising, or, if exact, comes back up."""
    peaks = [max(pair) for pair in itertools.pairwise([1.0, *errors])]  # since momentum makes it swing
    rising = errors[-1] > max(1.5, 1.2 * max(peaks[: 1 + len(peaks) // 2]))
    far = not (errors[-1] < 10 and np.max(errors) < 100)  # at κ = 10,000 momentum may overshoot at first
    return far or rising or (row.exact and errors[-1] > 10 * max(min(peaks), 1e-8))


def accepted(row):
    """The graphs, and the shapes of problem."""
    graphs = [graph for graph in GRAPHS if row.accepts(network(graph).schedule)]
    if row.name == "Choco":  # which refers a server's user to FedAvg
        graphs.remove("server")
    return graphs, [shape for shape in SHAPES if shape != "flat" or row.convexity != "strong"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*")
    parser.add_argument("--seeds", type=int, default=1, help="problems for each graph and shape")
    parser.add_argument("--work", type=int, default=2000, help="oracle calls of a run")
    args = parser.parse_args()
    torch.set_num_threads(1)
    np.set_printoptions(precision=1, linewidth=200, formatter={"float": "{:.2g}".format})
    for row in [table.find(name) for name in args.methods] or table.METHODS:
        cases = list(itertools.product(*accepted(row), range(args.seeds)))
        for (graph, shape, _), seed in zip(cases, np.random.default_rng(0).permutation(10**4), strict=False):
            trial = Trial(row, graph, shape, seed, args.work)
            if diverges(row, errors := trial.run()):
                print(f"  diverges: {graph}, {shape}, seed {seed}, {trial.choices}: {np.array(errors)}")
        print(f"{row.name}: {len(cases)} runs", flush=True)


if __name__ == "__main__":
    main()
