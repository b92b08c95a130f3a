"""What the generic suite needs to drive any method, from its row in the table alone."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field

import torch

import torchdec as td
from tests.standard import relative_error
from torchdec.optim import table


def construct(name, params, net, constants, **options):
    """The method, given those of `constants` that its constructor takes."""
    kind = table.find(name).load()
    taken = {key: value for key, value in constants.items() if key in inspect.signature(kind).parameters}
    return kind(params, net, **{**taken, **options})


def solve(name, problem, net, *, tol=1e-6, steps=20_000, every=1, dtype=torch.float64, **options):
    """Run a gradient method on a problem of tests/standard.py until `tol`. Returns it and its error."""
    x = net.replicate(torch.zeros(problem.width, dtype=dtype))
    opt = construct(name, [x], net, {"smoothness": problem.L, "strong_convexity": problem.mu}, **options)
    for step in range(1, steps + 1):
        x.grad = problem.gradient(x.detach())
        opt.step()
        if step % every == 0 or step == steps:
            with opt.solution():
                error = relative_error(x, problem.solution)
            if not error > tol:
                break
    return opt, error


class Rig:
    """A method on a small ridge regression with a known solution.

    For saddle methods, the last three coordinates enter with the opposite sign and are maximized.
    `split` cuts the variable into several tensors, and `nudge` changes the last node's targets.
    """

    rows, width, l2 = 8, 6, 0.5

    def __init__(self, name, net, *, split=False, nudge=False, **options):
        self.name, self.net, self.row = name, net, table.find(name)
        generator = torch.Generator().manual_seed(0)
        A = 0.5 * torch.randn(net.nodes, self.rows, self.width, generator=generator, dtype=torch.float64)
        b = A.sum(2) + 0.3 * torch.randn(net.nodes, self.rows, generator=generator, dtype=torch.float64)
        b[-1] += nudge
        self.signs = torch.tensor([1.0] * 3 + [-1.0 if self.row.family == "saddle" else 1.0] * 3).double()
        # Cross terms between the players keep their sign, which makes the operator monotone.
        self.pattern = torch.where((self.signs[:, None] < 0) & (self.signs < 0), -1.0, 1.0)
        H = self.pattern * (A.mT @ A / self.rows + self.l2 * torch.eye(self.width))
        c = (A * b[..., None]).mean(1)
        self.solution = torch.linalg.solve(H.mean(0), c.mean(0))
        here = slice(net.local_nodes.start, net.local_nodes.stop)
        self.A, self.b, self.H, self.c = A[here], b[here], H[here], c[here]
        smoothness = float(torch.linalg.matrix_norm(H, 2).max())
        self.constants = {
            "smoothness": smoothness,
            "strong_convexity": self.l2,
            "similarity": float(torch.linalg.matrix_norm(H - H.mean(0), 2).max()),
            "lipschitz": 3.0,
            "distance": 1.5,
            "budget": 200,
        }
        shapes = [[(1,), (2, 1)], [(3,)]] if split else [[(3,)], [(3,)]]
        halves = [
            [net.replicate(torch.zeros(shape, dtype=torch.float64)) for shape in half] for half in shapes
        ]
        if self.row.family == "saddle":
            groups = [{"params": halves[0]}, {"params": halves[1], "maximize": True}]
        else:
            whole = net.replicate(torch.zeros(self.width, dtype=torch.float64))
            groups = [{"params": halves[0] + halves[1] if split else [whole]}]
        self.params = [p for group in groups for p in group["params"]]
        self.opt, self.options = self.build(groups, **options), options

    def build(self, groups, **options):
        if self.row.oracle == "optimizer":
            local = torch.optim.SGD(groups, lr=0.1 / self.constants["smoothness"])
            return construct(self.name, local, self.net, {}, **options)
        return construct(self.name, groups, self.net, self.constants, **options)

    def rebuilt(self, extra):
        """The method anew, with one more parameter in its last group."""
        groups = [{k: v for k, v in g.items() if k in ("params", "maximize")} for g in self.opt.param_groups]
        groups[-1]["params"] = [*(p for p in groups[-1]["params"] if p is not extra), extra]
        return self.build(groups, **self.options)

    def point(self):
        return torch.cat([p.detach().flatten(1) for p in self.params], dim=1)

    def closure(self, indices=None):
        """Set `.grad` from the method's oracle, on the given rows or on all, and return the losses."""
        x, H, c = self.point(), self.H, self.c
        if indices is not None:
            A, b = self.A.take_along_dim(indices[..., None], 1), self.b.take_along_dim(indices, 1)
            H = self.pattern * (A.mT @ A / indices.shape[1] + self.l2 * torch.eye(self.width))
            c = (A * b[..., None]).mean(1)
        conjugate = self.row.oracle == "conjugate"
        grad = torch.linalg.solve(H, x + c) if conjugate else (H @ x[..., None])[..., 0] - c
        for p, part in zip(self.params, grad.split([p[0].numel() for p in self.params], 1), strict=True):
            p.grad = part.reshape(p.shape).clone()
        return (grad * (x + c) if conjugate else x * (grad - c)).sum(1) / 2

    def run(self, steps):
        for _ in range(steps):
            self.opt.step(self.closure)
        return self

    def answer(self):
        with self.opt.solution():
            return self.point()

    def error(self):
        return relative_error(self.answer(), self.solution)


@dataclass
class Case:
    """What the generic suite expects of a method beyond its row."""

    # Runs a reference case, and returns pairs of (measured, reference): counts, or the error at a floor.
    reference: Callable[[], list[tuple[float, float]]] | None = None
    no_reference: str = ""  # the reason, where there is no reference case
    margin: float = 1.1
    steps: int = 1000  # by then the rig's error must be below `error`
    error: float = 1e-6
    options: dict = field(default_factory=dict)
    rig: type[Rig] = Rig

    def start(self, name, nodes=7, *, topology=None, group=None, **variant):
        graphs = {"server": "server", "fixed": "ring", "directed": "ring"}
        topology = topology or graphs.get(table.find(name).graphs, ["ring", "star"])
        return self.rig(name, td.Network(topology, nodes, group=group), **variant, **self.options)


def counts(name, problem_and_net, rounds, calls, **options):
    """For `Case.reference`: rounds and calls to an error of 1e-6, beside the reference counts."""
    opt, error = solve(name, *problem_and_net, steps=int(1.2 * calls), every=1 + calls // 200, **options)
    return [(error, 1e-6), (opt.net.rounds, rounds), (opt.steps, calls)]
