"""Non-smooth problems on the standard shards, written without the library's own problems."""

import functools
import math

import torch

import torchdec as td
from tests.optim.harness import construct
from tests.standard import digit_shards
from torchdec.network.draws import Draws


class Hinge:
    """The mean hinge loss plus mu/2 |x|², on the ball of radius 2."""

    prox, distance, start = td.prox.Ball(2), 2, 0.0

    def __init__(self, mu, optimum):
        A, b = digit_shards()
        self.rows, self.mu, self.optimum = A * b[..., None], mu, optimum
        self.lipschitz = float(A.norm(dim=2).mean(1).max()) + 2 * mu

    def losses(self, x):
        return (1 - self.rows @ x[..., None]).clamp(min=0).mean((1, 2)) + self.mu / 2 * x.square().sum(1)

    def subgradient(self, x, picked=None):
        rows = self.rows if picked is None else self.rows[torch.arange(20), picked, None]
        active = (x[:, None] @ rows.mT).lt_(1)
        return torch.baddbmm(x[:, None], active, rows, beta=self.mu, alpha=-1 / rows.shape[1])[:, 0]

    def objective(self, x):
        return (1 - x @ self.rows.flatten(0, 1).T).clamp(min=0).mean(1) + self.mu / 2 * x.square().sum(1)


class Distance:
    """The 1-norm or 2-norm of x - c_i, for node i's mean row c_i, scaled to sum to 1 on the simplex."""

    mu = 0.0

    def __init__(self, order, prox, lipschitz, distance, optimum):
        self.order, self.prox, self.optimum = order, prox, optimum
        self.lipschitz, self.distance = lipschitz, distance
        self.centres, self.start = digit_shards()[0].mean(1), 0.0
        if isinstance(prox, td.prox.Simplex):
            self.centres, self.start = self.centres / self.centres.sum(1, keepdim=True), 1 / 64

    def losses(self, x):
        return torch.linalg.vector_norm(x - self.centres, self.order, dim=1)

    def subgradient(self, x):
        offsets = x - self.centres
        return offsets.sign_() if self.order == 1 else offsets.div_(offsets.norm(dim=1, keepdim=True))

    def objective(self, x):
        return torch.cdist(x, self.centres, self.order).mean(1)


@functools.cache
def problem(name):
    return {
        "svm": lambda: Hinge(0.0, 0.2991526),
        "svm2": lambda: Hinge(0.1, 0.4754878),
        "median": lambda: Distance(2, td.prox.Ball(4), 1, 4, 1.3365340),
        "box": lambda: Distance(1, td.prox.Box(0, 0.5), 8, 4, 8.3895014),
        "simplex": lambda: Distance(1, td.prox.Simplex(), 8, 1, 0.3697424),
        "entropic": lambda: Distance(
            1, td.prox.Simplex("entropic"), 8, math.sqrt(2 * math.log(64)), 0.3697424
        ),
    }[name]()


def solve(method, name, rounds, *, graph="ring", sampled=False, estimator=None, noise=0.0, **options):
    """Spend `rounds`. Returns the optimizer, and the worst node's excess loss over that of the start.

    `estimator` builds one from the parameters and the network; `noise` is added to its values.
    """
    case, net = problem(name), td.Network(graph, 20)
    x = net.replicate(torch.full((64,), case.start, dtype=torch.float64))
    first = float(case.objective(x.detach()[:1]))
    constants = {"lipschitz": case.lipschitz, "distance": case.distance, "strong_convexity": case.mu}
    opt = construct(
        method, [{"params": [x], "prox": case.prox}], net, {**constants, "budget": rounds}, **options
    )
    oracle, draws, point = estimator and estimator([x], net), Draws(net, "test"), x.detach()
    for step in range(getattr(opt, "planned_steps", rounds)):
        if oracle:
            oracle.backward(lambda: case.losses(point) + (noise and noise * torch.randn(20)))
        elif sampled:
            x.grad = case.subgradient(point, (draws.uniform(step) * 89).long())
        else:
            x.grad = case.subgradient(point)
        opt.advance()
    with opt.solution():
        return opt, (float(case.objective(point).max()) - case.optimum) / (first - case.optimum)
