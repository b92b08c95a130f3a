"""A round that has been posted and not yet used."""

from collections.abc import Callable, Sequence

from torch import Tensor

from torchdec.network.links import Links, Operator, ServerLinks
from torchdec.network.transport import Arrival


class Exchange:
    """The posted blocks must stay unchanged until `product` or `halos` has returned."""

    def __init__(self, links: Links | ServerLinks, blocks: Sequence[Tensor], arrival: Arrival) -> None:
        self.links, self.blocks, self._arrival = links, blocks, arrival

    def halos(self) -> list[Tensor]:
        """Wait, and return for each block the rows that other ranks sent: those of `links.route.halo`."""
        return self._arrival()

    def product(self, operator: Operator, decode: Callable[[Tensor], Tensor] | None = None) -> list[Tensor]:
        """The operator applied to each block, in at least float32. `decode` unpacks rows of a message."""
        unpack = decode or (lambda rows: rows)
        return [
            self.links.product(operator, unpack(own), unpack(halo) if len(halo) else None)
            for own, halo in zip(self.blocks, self.halos(), strict=True)
        ]
