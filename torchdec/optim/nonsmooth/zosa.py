from torchdec.optim.nonsmooth.restarted_sliding import RestartedSliding
from torchdec.optim.nonsmooth.sliding import Sliding


class ZOSA(Sliding):
    """Zeroth-order sliding (Beznosikov, Gorbunov and Gasnikov 2020): `Sliding`, fed by `td.oracles`.

    The default `variance` is that of one two-point estimate in n dimensions, (n - 1) M², so the rounds stay
    and the local steps grow n times. For another estimator pass its `relative_variance` times M².

    Args:
        variance: σ², the mean squared error of the estimated gradient.
    """

    def _default_variance(self) -> float:
        return (self._flat.width - 1) * self.lipschitz**2


class RestartedZOSA(RestartedSliding, ZOSA):
    """M-zoSA: the restarts of `RestartedSliding`, with the local steps of `ZOSA`."""
