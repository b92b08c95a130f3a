"""Driving a gradient method step by step, for tests that look inside it."""

import torch

from tests.optim.harness import construct
from torchdec.optim.table import METHODS

ROWS = [row for row in METHODS if row.family in ("smooth", "changing") and row.oracle == "gradient"]
EXACT = [row.name for row in ROWS if row.exact]


class Descent:
    """A method on a problem of tests/standard.py, from `start` in every coordinate."""

    def __init__(self, name, problem, net, *, dtype=torch.float64, prox=None, start=0.0, **options):
        self.problem, self.net = problem, net
        self.x = net.replicate(torch.full((problem.width,), start, dtype=dtype))
        constants = {"smoothness": problem.L, "strong_convexity": problem.mu}
        self.opt = construct(name, [{"params": [self.x], "prox": prox}], net, constants, **options)

    def run(self, steps):
        for _ in range(steps):
            self.x.grad = self.problem.gradient(self.x.detach())
            self.opt.advance()
        return self

    def answer(self):
        with self.opt.solution():
            return self.x.detach().clone()

    def error(self, solution=None):
        solution = self.problem.solution if solution is None else solution
        return float((self.answer() - solution).norm(dim=1).max() / solution.norm())

    def reaches(self, tol, steps, solution=None):
        while self.opt.steps < steps and self.run(10).error(solution) > tol:
            pass
        return self.error(solution) <= tol

    def state(self, name):
        return self.opt.state_dict()["by_node"][name]
