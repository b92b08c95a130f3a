import math

from torch import Tensor

from torchdec.common.checks import count
from torchdec.network.consensus import chebyshev_rounds
from torchdec.network.network import Network
from torchdec.optim.base import Params, State
from torchdec.optim.saddle.base import ExtraStep
from torchdec.optim.steps import mix_rounds


class ExtraGradient(ExtraStep):
    """Extragradient with multi-step gossip (Beznosikov, Samokhin and Gasnikov 2020). With h = 1/(2L):

        H = prox(gossip(Z - h F(Z)));   Z' = prox(gossip(Z - h F(H)))

    Gossip takes `consensus_rounds`, Chebyshev's on a fixed graph and plain ones on a changing graph. By
    default they cut disagreement by the factor `accuracy`, near which the relative error then stalls.

    With `local_steps` (Beznosikov et al. 2021), gossip is one round of mixing in the second half of every
    so many iterations. Then h shrinks over the iterations k: to 1/(2L + μ k), or without μ to
    1/(2L sqrt(k)). With a `sampled` oracle alone it shrinks in the same way, but 4 or 100 times later.

    The answer is Z. Without μ, or if `sampled`, it is the mean of the H with the weights k.

    Args:
        accuracy: the share of the nodes' disagreement that gossip may leave, which sets the default
            `consensus_rounds`.
        local_steps: mix only once in this many iterations, each of which is two steps.
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lr: float | None = None,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        accuracy: float | None = None,
        consensus_rounds: int | None = None,
        local_steps: int | None = None,
        sampled: bool = False,
    ) -> None:
        super().__init__(params, net, lr, smoothness, strong_convexity, sampled)
        if sum(option is not None for option in (accuracy, consensus_rounds, local_steps)) > 1:
            raise ValueError("accuracy, consensus_rounds and local_steps each set the gossip: pass one")
        self.local_steps = 0 if local_steps is None else count("local_steps", local_steps)
        if consensus_rounds is None:
            consensus_rounds = 1 if local_steps else self._rounds_for(1e-6 if accuracy is None else accuracy)
        self.consensus_rounds = count("consensus_rounds", consensus_rounds)

    def steps_for(self, work: int) -> int:
        fused = self.net.schedule.period == 1  # several rounds are then one product
        return work if fused else 2 * math.ceil(work / self.consensus_rounds / 2)

    def _rounds_for(self, accuracy: float) -> int:
        if not 0 < accuracy < 1:
            raise ValueError(f"accuracy is a relative error between 0 and 1, got {accuracy}")
        if self.net.schedule.period == 1:
            return chebyshev_rounds(self.net.spectrum.chi, accuracy)
        return math.ceil(-math.log(accuracy) / self.net.spectrum.gap)

    def _start(self, z: Tensor) -> State:
        return State(Z=z, A=z.clone())

    def _iterate(self, s: State, point: Tensor, grad: Tensor) -> Tensor:
        decay = self._shrunk(self._iteration) if self.local_steps else self._decay()
        z = self._descend(s.Z, grad, decay)
        if not self.local_steps or not (self._trial or self._iteration % self.local_steps):
            z = self._gossip(z, self._mix)
        z = self._project(z, decay)
        if not self._trial:
            self._average(s, point)
            s.Z = z
        return z

    def _mix(self, z: Tensor) -> Tensor:
        if self.net.schedule.period == 1 and not self.local_steps:
            return self.net.consensus(z, self.consensus_rounds)
        return mix_rounds(self.net, z, self.consensus_rounds)
