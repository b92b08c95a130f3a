"""Questions put to every training file, wherever it is held."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from torchdec.data.table import Table
from torchdec.network.transport import Transport

Answer = TypeVar("Answer")


class Poll(Protocol):
    """Gives every file's answer, in order of file. So nothing depends on which rank holds which file."""

    def __call__(self, question: Callable[[Table], Answer], /) -> list[Answer]: ...


def poll_of(tables: Sequence[Table], transport: Transport | None = None) -> Poll:
    """With a transport, of all ranks' tables."""
    ranks = transport or Transport()

    def poll(question: Callable[[Table], Answer]) -> list[Answer]:
        with ranks.together():
            answers = [question(table) for table in tables]
        return [answer for part in ranks.gather_objects(answers) for answer in part]

    return poll
