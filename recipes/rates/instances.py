"""Problems with known solutions, built so that the worst case of the theory shows.

Each has the `constants` that a method may ask for, oracles on (nodes, width) points, and the `error` of the
worst node, which is 1 at the start, x = 0.
"""

import math

import torch


def slow_wave(nodes, width):
    """Differences between nodes along a ring's slowest mode. They sum to zero."""
    turns = torch.arange(nodes).double()[:, None] / nodes + torch.arange(width) / width
    return torch.cos(2 * math.pi * turns)


def worst_distance(x, solution):
    return float((x - solution).norm(dim=1).max() / solution.norm())


class Chain:
    """The instance behind the lower bound of Scaman et al. 2017, for a path.

    Springs join neighbouring coordinates. The nodes at one end hold the even springs and those at the other
    the odd ones, so each further coordinate becomes non-zero only after a trip along the path.
    """

    def __init__(self, nodes, kappa):
        self.mu, self.ends, self.nodes = 1 / kappa, max(1, round(nodes / 6)), nodes
        self.constants = {"smoothness": 1.0, "strong_convexity": self.mu}
        root = math.sqrt(1 + 2 * self.ends * (kappa - 1) / nodes)
        self.decay = (root - 1) / (root + 1)
        self.width = 2 * math.ceil(math.log(1e-10) / math.log(self.decay) / 2)
        self.solution = self.decay ** torch.arange(1, self.width + 1).double()
        self.stiffness = torch.zeros(nodes, self.width + 1).double()
        self.stiffness[: self.ends, ::2] = self.stiffness[-self.ends :, 1::2] = (1 - self.mu) / 2

    def gradient(self, x):
        one = x.new_ones(len(x), 1)
        tension = self.stiffness * x.diff(prepend=one, append=0 * one)
        return self.mu * x - tension.diff()

    def error(self, x):
        return worst_distance(x, self.solution)

    def fewest_rounds(self, epsilon):
        """Below this, no method whose iterates are spanned by gradients can reach `epsilon`."""
        return (self.nodes - 2 * self.ends + 1) * (math.ceil(math.log(epsilon) / math.log(self.decay)) - 1)


class Quadratic:
    """Curvatures spread evenly in the logarithm from 1 down to 1/κ. The error is the excess loss.

    Without κ they go on down to 1e-9, and the method is told of no strong convexity.
    """

    def __init__(self, nodes, kappa=None, width=96):
        self.width = width
        self.curvature = torch.logspace(0, -math.log10(kappa or 1e9), width, dtype=torch.float64)
        self.centres = 1 + slow_wave(nodes, width)
        self.constants = {"smoothness": 1.0, "strong_convexity": 1 / kappa if kappa else 0.0}

    def gradient(self, x):
        return self.curvature * (x - self.centres)

    def error(self, x):
        return float(((x - 1).square() @ self.curvature).max() / self.curvature.sum())


class DualQuadratic(Quadratic):
    """Judged by distance, since the survey's dual bounds also ask for disagreement of the order of ε."""

    def conjugate(self, y):
        return self.centres + y / self.curvature

    def error(self, x):
        return worst_distance(x, x.new_ones(self.width))


class Kink:
    """A multiple of |x - c|₁, plus μ/2 |x - c|², plus tilts that pull the nodes apart and cancel in the mean.

    |c| and the size of the subgradients are about 1 in every dimension. The error is the excess loss.
    With μ > 0 every other coordinate has no kink, since a sharp minimum would be easier than the theory's.
    """

    def __init__(self, nodes, mu=0.0, width=16):
        self.mu, self.width = mu, width
        self.slope = torch.full((width,), 0.25 / math.sqrt(width), dtype=torch.float64)
        self.solution = torch.linspace(0.5, 1.5, width, dtype=torch.float64)
        self.solution /= self.solution.norm()
        self.tilts = 4 * self.slope * slow_wave(nodes, width)
        if mu:
            self.slope[::2] = 0
        self.constants = {"lipschitz": 1 + mu, "distance": 1.0, "strong_convexity": mu}
        self.first = float(self.excess(torch.zeros(1, width)))

    def excess(self, x):
        offsets = (x - self.solution).abs()
        return (offsets * (self.slope + self.mu / 2 * offsets)).sum(1)

    def losses(self, x):
        return self.excess(x) + (self.tilts * x).sum(1)

    def gradient(self, x):
        offsets = x - self.solution
        return self.tilts.addcmul(offsets.sign(), self.slope).add_(offsets, alpha=self.mu)

    def conjugate(self, y):
        pull = y - self.tilts
        return self.solution + (pull - pull.clamp(-self.slope, self.slope)) / self.mu

    def error(self, x):
        return float(self.excess(x).max()) / self.first
