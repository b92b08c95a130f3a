"""A round that has been posted and not yet used."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdec.network.links import Links, Operator, ServerLinks
from torchdec.network.transport import Arrival


class Exchange:
    """The posted blocks must stay unchanged until `product` or `halos` has returned."""

    def __init__(self, links: Links | ServerLinks, blocks: Sequence[Tensor], arrival: Arrival) -> None:
        self.links, self.blocks, self._arrival = links, blocks, arrival
        self._halos: list[Tensor] | None = None
        self._rows: dict[torch.dtype, tuple[Tensor, Tensor]] = {}

    def halos(self) -> list[Tensor]:
        """Wait, and return for each block the rows that other ranks sent: those of `links.route.halo`."""
        if self._halos is None:
            self._halos = self._arrival()
        return self._halos

    def rows(self, span: slice, dtype: torch.dtype, wide: torch.dtype) -> tuple[Tensor, Tensor]:
        """For the bytes of the only block that hold `dtype`: the local rows, and those that pull on them."""
        if dtype not in self._rows:
            own, halo = (block[:, span].view(dtype) for block in (self.blocks[0], self.halos()[0]))
            self._rows[dtype] = own, self.links.others(own, halo, wide)
        return self._rows[dtype]

    def product(self, operator: Operator, decode: Callable[[Tensor], Tensor] | None = None) -> list[Tensor]:
        """The operator applied to each block, in at least float32. `decode` unpacks rows of a message."""
        unpack = decode or (lambda rows: rows)
        return [
            self.links.product(operator, unpack(own), unpack(halo) if len(halo) else None)
            for own, halo in zip(self.blocks, self.halos(), strict=True)
        ]
