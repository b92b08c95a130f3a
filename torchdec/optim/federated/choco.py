import functools
import warnings

import torch
from torch import Tensor

from torchdec.common.checks import positive
from torchdec.network.checksums import same_everywhere
from torchdec.network.draws import Draws
from torchdec.network.network import Network
from torchdec.optim.base import Method, Params, State
from torchdec.optim.federated.compressors import RandomK, build_compressor, check_real
from torchdec.optim.steps import descend, step_size


class Choco(Method):
    """Gossip with compressed messages (Koloskova, Stich and Jaggi 2019). P is what the neighbours know of X.

        X = X - lr G;   Q = compress(X - P);   P' = P + Q;   D' = D + (M - I) Q;   X' = X + gamma D'

    so that D = (M - I) P, which holds on a fixed graph only. With `lr` = 0 this is compressed averaging.

    Args:
        lr: the step size, by default 0.1/L.
        compressor: "quantize:LEVELS", "sign", "top-k:K", "random-k:K" (K may be a share, as 5%) or "none".
        gamma: the share of a gossip step to take. By default it is the share of a vector that the compressor
            keeps, and about half of that for "random-k". More is faster, until it diverges.
    """

    _follows_edits = _probes = True

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        lr: float | None = None,
        smoothness: float | None = None,
        compressor: str = "quantize:7",
        gamma: float | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(params, net, lr=step_size(lr, smoothness, 0.1))
        if net.schedule.server:
            raise ValueError("Choco compresses between neighbours: with a server use FedAvg's compressor")
        check_real(self._flat.dtype)
        self._compressor = build_compressor(compressor, self._flat.width, Draws(net, "compressor", seed))
        net.transport.agree({"the compressor": compressor, "its seed": seed})
        self.gamma = self._safe_gamma() if gamma is None else positive("gamma", gamma)
        if self.gamma > 1:
            raise ValueError(f"gamma is the share of a gossip step that is taken: at most 1, got {gamma}")
        # P may start anywhere if all nodes agree. From here, the initial weights need not be sent.
        self._origin = net.transport.broadcast(self._flat.values()[0].clone())

    def _safe_gamma(self) -> float:
        if not isinstance(self._compressor, RandomK):
            return self._compressor.omega
        # D repeats the correction gamma λ, for each eigenvalue λ of I - M. These reach up to 2.
        return self._compressor.steady * min(1, 1.5 / (1 - self.net.spectrum.mixing_min))

    def _start(self, x: Tensor) -> State:
        loaded = same_everywhere([x], self.net)[0]  # since the constructor, perhaps
        return State(P=(x[0] if loaded else self._origin.to(x)).repeat(len(x), 1), D=torch.zeros_like(x))

    def _iterate(self, s: State, x: Tensor, grad: Tensor) -> Tensor:
        if self._replaced:
            self._replaced = False
            warnings.warn(
                "the parameters were replaced, and compressing so large a change drives the nodes apart: "
                "after loading weights, call opt.restart() on every rank",
                stacklevel=2,
            )
        x = descend(x, grad, self._lr, out=x)
        self._warn_of_nan(x)
        messages = self._compressor.encode(x - s.P, self.steps)
        exchange = self.net.post([messages])
        decode = functools.partial(self._compressor.decode, step=self.steps, dtype=x.dtype)
        sent = decode(messages)
        s.P.add_(sent)
        s.D.add_(exchange.product("pull", lambda rows: sent if rows is messages else decode(rows))[0])
        return x.add_(s.D, alpha=self.gamma)
