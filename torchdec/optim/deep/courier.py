"""What `Gossip` has under way: at most one message, which holds the whole model or a fragment of it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdec.network.exchange import Exchange
from torchdec.network.int8 import Int8Message
from torchdec.network.message import Message
from torchdec.network.network import Network
from torchdec.optim.base import State
from torchdec.optim.deep.defence import ClippedMessage

Sections = Sequence[Sequence[Tensor]]
Layout = Message | Int8Message | ClippedMessage


class Courier:
    """Posts a message, adds its pull, and keeps it in a `State` meanwhile, so that it is saved.

    There `posted` is the graph's clock at the exchange, and `sent` is the message. A `layout` is worked out
    from the first tensors, unless it is given.
    """

    def __init__(self, net: Network, wire_dtype: torch.dtype | None, layout: Layout | None = None) -> None:
        self._net, self._wire_dtype = net, wire_dtype
        self._message = self._given = layout
        self._exchange: Exchange | None = None

    @property
    def under_way(self) -> bool:
        return self._exchange is not None

    def send(self, s: State, sections: Sections, *, advance: bool = True) -> None:
        message = self._laid_out(sections)
        message.pack(sections)
        s.posted, s.sent = self._net.clock, message.block
        self._exchange = self._net.post([s.sent], advance=advance)

    def resend(self, s: State, sections: Sections) -> None:
        """Post again what was under way when a loaded state was saved."""
        s.sent = self._laid_out(sections).block.copy_(s.sent)
        counters = self._net.state_dict()  # they include this exchange already
        self._net.clock = s.posted
        self._exchange = self._net.post([s.sent])
        self._net.load_state_dict(counters)

    def add_pull(self, tensors: Sequence[Tensor], section: int) -> None:
        """Wait for the exchange, and add (M - I) times what was sent of one section to its tensors."""
        assert self._message is not None and self._exchange is not None
        if tensors:  # else do not wait yet: the local step hides the exchange too
            self._message.add_pull(self._exchange, tensors, section)

    def close(self, s: State, *, keep_layout: bool = False) -> None:
        """End the exchange, and free what arrived before the next one needs room."""
        if self._exchange is not None:
            self._exchange.halos()
        self._exchange = s.posted = s.sent = None
        if not keep_layout:
            self._message = self._given

    def _laid_out(self, sections: Sections) -> Layout:
        if self._message is None:
            wire = self._wire_dtype
            self._message = Int8Message(sections) if wire == torch.int8 else Message(sections, wire)
        return self._message
