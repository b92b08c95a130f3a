"""Replacing the files of a folder all at once, for a framework that writes over them one by one."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from torchdec.network.transport import Transport

_DRAFT, _WHOLE = ".draft", ".whole"


@dataclass
class Folders:
    """Every rank must call each method.

    Args:
        leads: whether this is its host's first rank, which moves the files. Hosts may share the disk.
    """

    transport: Transport
    leads: bool

    @contextmanager
    def replacing(self, folder: Path) -> Iterator[Path]:
        """Yields a draft to fill. A kill leaves `folder` as it was, or ready for `finish`."""
        self.finish(folder)
        # A new folder must not appear before it is whole: scripts resume from the newest that they see.
        exists = folder.exists()
        draft = folder / _DRAFT if exists else folder.with_name(f".{folder.name}{_DRAFT}")
        self._once(shutil.rmtree, draft, True)
        yield draft
        self.transport.gather_objects(None)  # all have written
        self._once(draft.rename, folder / _WHOLE if exists else folder)
        self.finish(folder)

    def finish(self, folder: Path) -> None:
        """Move a whole draft's files into their places."""
        self._once(_move_files, folder / _WHOLE, folder)
        self._once(shutil.rmtree, folder / _WHOLE, True)

    def _once(self, action: Callable[..., object], *args: object) -> None:
        with self.transport.together(), suppress(FileNotFoundError):  # another host was first
            if self.leads:
                action(*args)


def _move_files(source: Path, target: Path) -> None:
    for file in [Path(parent, name) for parent, _, names in os.walk(source) for name in names]:
        place = target / file.relative_to(source)
        place.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            file.replace(place)
