"""Three ways to find what a method spends on an accuracy. Each runs it, and returns (rounds, calls)."""

import inspect
import math

import torch

import torchdec as td

MOST_STEPS = 100_000
RESOLUTION = 1.06  # of the searches for a budget or a batch
PATIENCE = 1.5  # a noisy run may take this many times the steps of an exact one
DUAL = ("ADOM", "SSDA", "MSDA", "SPDSTM", "SSTMsc", "ACSA", "ACSA2", "RRMA", "RestartedRRMA")
ZEROTH_ORDER = ("ZOSA", "RestartedZOSA")


class Run:
    """A method on an instance, with the oracle that it takes.

    `noise` is the variance of Gaussian noise on each node's oracle, summed over the coordinates.
    """

    def __init__(self, method, instance, net, noise=0.0, **options):
        kind, self.instance, self.net = getattr(td.optim, method), instance, net
        self.x = net.replicate(torch.zeros(instance.width, dtype=torch.float64))
        accepted = inspect.signature(kind).parameters
        constants = {name: value for name, value in instance.constants.items() if name in accepted}
        self.opt = kind([self.x], net, **constants, **options)
        self.oracle = instance.conjugate if method in DUAL else instance.gradient
        self.estimator = td.oracles.TwoPoint([self.x], net, radius=1e-4) if method in ZEROTH_ORDER else None
        self.deviation, self.generator = math.sqrt(noise / instance.width), torch.Generator().manual_seed(0)
        self.first_round = net.rounds

    def step(self):
        x = self.x.detach()
        if self.estimator:
            self.estimator.backward(lambda: self.instance.losses(x))
        else:
            self.x.grad = self.oracle(x)
        if self.deviation:
            self.x.grad.add_(torch.randn(x.shape, generator=self.generator), alpha=self.deviation)
        self.opt.advance()

    def error(self):
        with self.opt.solution():
            return self.instance.error(self.x.detach())

    def reaches(self, epsilon, steps):
        """Step until the error is `epsilon`, looking after every step or, later, every 0.5% of them."""
        while self.opt.steps < steps:
            for _ in range(1 + self.opt.steps // 200):
                self.step()
            if self.error() <= epsilon:
                return True
        return False

    def cost(self, batch=1):
        return self.net.rounds - self.first_round, round(self.opt.steps * batch)


def first_step(method, instance, net, epsilon, **options):
    """The cost when the error first reaches `epsilon`."""
    run = Run(method, instance, net, **options)
    if not run.reaches(epsilon, MOST_STEPS):
        raise RuntimeError(f"{method} is at {run.error():.2g}, not {epsilon:g}, after {MOST_STEPS} steps")
    return run.cost()


def least_budget(method, instance, net, epsilon, **options):
    """For a method that plans its rounds: the cost of the least budget that ends at `epsilon`."""

    def attempt(budget):
        run = Run(method, instance, net, budget=round(budget), **options)
        while not run.opt.finished:
            run.step()
        return run.error() <= epsilon and run.cost()

    return _least(attempt, start=4, growth=1.5)


def least_batch(method, instance, net, epsilon, variance, **options):
    """The cost with the least constant batch that reaches `epsilon` about as soon as an exact oracle does.

    The mean of a batch of Gaussian samples is drawn at once, and counts as that many calls.
    """
    steps = PATIENCE * first_step(method, instance, net, epsilon, **options)[1]

    def attempt(batch):
        run = Run(method, instance, net, noise=variance / round(batch), **options)
        return run.reaches(epsilon, steps) and run.cost(round(batch))

    return _least(attempt, start=1, growth=16)


def _least(attempt, start, growth):
    """What `attempt` returns at the least size for which it succeeds: grow, then bisect the logarithm."""
    low = high = start
    while not (cost := attempt(high)):
        low, high = high, high * growth
        if high > start * growth**16:
            raise RuntimeError(f"no budget or batch up to {low:.3g} reaches the accuracy")
    while high > RESOLUTION * low:
        middle = math.sqrt(low * high)
        if found := attempt(middle):
            high, cost = middle, found
        else:
            low = middle
    return cost
