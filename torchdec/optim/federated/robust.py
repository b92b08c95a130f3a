"""A server that sees every client's change, and believes none of them alone."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchdec.common.checks import count, one_of
from torchdec.network.server import Cohort
from torchdec.trust import rules
from torchdec.trust.attacks import Attack, Liars
from torchdec.trust.finite import naming, warn_left_out


class RobustServer:
    """Rank 0 gathers the changes, lets any simulated liars replace theirs, and applies the rule."""

    def __init__(
        self,
        tolerate: int | None,
        aggregate: str | rules.Rule | None,
        liars: Iterable[int] | None,
        attack: str | Attack | None,
        clients: int,
        weights: np.ndarray,
    ) -> None:
        if tolerate is None and isinstance(aggregate, str):
            raise ValueError(f"aggregate={aggregate!r} must know how many clients may lie: pass tolerate=")
        self.f, self._weights = count("tolerate", 0 if tolerate is None else tolerate, least=0), weights
        self._rule: rules.Rule | None = None  # for the plain mean, under attack
        if callable(aggregate):
            self._rule, aggregate = aggregate, "a function"
        elif tolerate is not None:
            aggregate = one_of(
                "aggregate", "nnm" if aggregate is None else str(aggregate).lower(), rules.RULES
            )
            self._rule = rules.RULES[aggregate]
        if self._rule and clients < (needed := rules.fewest_rows(self._rule, self.f)):
            raise ValueError(
                f"to tolerate {self.f} liars, {aggregate} needs {needed} clients a round, but there are "
                f"{clients}: lower tolerate, or take more clients"
            )
        self._liars = None if liars is None and attack is None else Liars(liars, attack, len(weights))
        self.settings = {"tolerate": self.f, "aggregate": aggregate, "liars": repr(self._liars)}

    def mean_change(self, changes: Tensor, cohort: Cohort) -> Tensor:
        if changes.is_complex():  # which cannot be sorted
            pairs = self.mean_change(torch.view_as_real(changes).flatten(1), cohort)
            return torch.view_as_complex(pairs.view(-1, 2))
        return self._round(changes, cohort, self._rule, self._liars)

    def mean_statistics(self, rows: Tensor, cohort: Cohort) -> Tensor:
        """Entry by entry whatever the rule, so that a variance stays between the honest ones."""
        return self._round(rows, cohort, rules.trimmed_mean if self.f else None, None)

    def _round(self, rows: Tensor, cohort: Cohort, rule: rules.Rule | None, liars: Liars | None) -> Tensor:
        rows, width, clients = cohort.collect(rows), rows.shape[1], len(cohort.nodes)
        verdict = rows.new_zeros(width + clients)  # the result, and a flag for each client that is left out
        if len(rows):
            rows = liars.told(rows, cohort.nodes) if liars else rows
            sound = rows.isfinite().all(1)
            verdict[width:] = ~sound
            if (f := self.f - clients + int(sound.sum())) >= 0:
                kept = rows if f == self.f else rows[sound]
                verdict[:width] = (
                    _checked(rule(kept, f), width) if rule else cohort.weigh(rows, self._weights)
                )
        cohort.net.charge(1, clients * 2 * width * rows.element_size())
        result, flags = cohort.net.transport.broadcast(verdict).split([width, clients])
        broken = cohort.nodes[flags.cpu().numpy() > 0]
        if len(broken) > self.f:
            raise not_finite(broken, self.f)
        warn_left_out("client", broken)
        return result


def not_finite(clients: Iterable[int], tolerated: int = 0) -> FloatingPointError:
    source = naming("client", clients) or "the mean of the clients' changes"
    limit = f", more than the {tolerated} tolerated" if tolerated else ""
    return FloatingPointError(
        f"NaN or infinity came from {source}{limit}, so the server keeps its last model, which "
        "opt.solution() shows. Check the data and the step size, or leave such clients out with FedAvg's "
        "tolerate="
    )


def _checked(result: object, width: int) -> Tensor:
    if not isinstance(result, Tensor) or result.shape != (width,):
        raise ValueError(
            f"aggregate(changes, f) must return one change, a tensor of shape ({width},); got "
            f"{getattr(result, 'shape', type(result).__name__)}"
        )
    return result
