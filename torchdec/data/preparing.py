"""Opening a data set that may first have to be downloaded or unpacked, when many ranks start together."""

import os
import socket
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from torchdec.network.transport import Transport

Opened = TypeVar("Opened")


def open_in_turns(
    open_folder: Callable[[Path], Opened], root: str | os.PathLike[str], transport: Transport
) -> Opened:
    """`open_folder(root)` on rank 0, then on one process of each other host, then on the rest.

    Only the first to come writes files, also where hosts share a file system. Every rank must call this.

    Args:
        open_folder: a function that opens a data set in a folder, and may download or convert it there.
        root: the folder to hand to it.
        transport: `net.transport`, through which the processes take turns.
    """
    folder = Path(root).expanduser()
    places = transport.gather_objects((socket.gethostname(), str(folder.resolve())))
    own_turn = (
        0 if transport.rank == 0 else 1 if places.index(places[transport.rank]) == transport.rank else 2
    )
    for turn in range(3):
        with transport.together():
            if turn == own_turn:
                opened = open_folder(folder)
    return opened
