"""Checkpoints of an elastic job. Each rank stores its whole state by itself, and the newest counts.

The folder holds a manifest that only names the format, and a file for each rank, whose name gives the rank,
the step and a checksum.
"""

import os
import re
import shutil
import uuid
import warnings
from pathlib import Path
from typing import Any

import torch

from torchdec.run import manifest
from torchdec.run.manifest import ELASTIC_VERSION, DamagedCheckpoint

_NAME = re.compile(r"rank-(\d+)\.step-(\d+)\.([0-9a-f]{16})\.pt")


def holds(folder: Path) -> bool:
    try:
        return "elastic" in manifest.read(folder)
    except (OSError, ValueError):
        return False


def write(root: Path, rank: int, step: int, content: dict[str, Any]) -> None:
    """A new folder appears with a whole save in it, so that a script may test whether it exists."""
    aside = root.parent / f".{root.name}.rank-{rank}"
    shutil.rmtree(aside, ignore_errors=True)  # a kill may have left it
    folder = root if root.exists() else aside
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f".rank-{rank}.draft"
    try:
        name = f"rank-{rank}.step-{step:09}.{manifest.write_state(draft, content)[:16]}.pt"
        draft.replace(folder / name)
        _mark(folder)
        if folder == aside:
            _publish(folder, root, name)
    finally:
        draft.unlink(missing_ok=True)
        shutil.rmtree(aside, ignore_errors=True)
    for older in root.glob(f"rank-{rank}.step-*.pt"):
        if older.name != name:
            older.unlink(missing_ok=True)


def read(folder: Path, rank: int) -> tuple[int, int, dict[str, Any]]:
    """The newest whole save on this disk, as its rank, step and content. Among equals, that of `rank`."""
    damaged: list[str] = []
    while True:
        found = [match for name in os.listdir(folder) if (match := _NAME.fullmatch(name))]
        if not (found := [match for match in found if match[0] not in damaged]):
            raise DamagedCheckpoint(
                f"every save in {folder} is missing or damaged: use an earlier checkpoint"
            )
        newest = max(found, key=lambda match: (int(match[2]), int(match[1]) == rank, match[0]))
        try:
            with (folder / newest[0]).open("rb") as file:
                if manifest.digest(file)[:16] == newest[3]:
                    file.seek(0)
                    if damaged:
                        warnings.warn(f"{damaged[0]} is damaged, so {newest[0]} is loaded", stacklevel=4)
                    return int(newest[1]), int(newest[2]), torch.load(file, "cpu", weights_only=True)
        except FileNotFoundError:
            if not (folder / newest[0]).is_symlink():
                continue  # its rank has just saved again
        damaged.append(newest[0])


def _mark(folder: Path) -> None:
    if not holds(folder):
        draft = folder / f".{uuid.uuid4().hex[:8]}"
        manifest.write_manifest(draft, {"version": ELASTIC_VERSION, "elastic": True})
        draft.replace(folder / manifest.MANIFEST)
        manifest.remove_files(folder, {"files": []})


def _publish(folder: Path, root: Path, name: str) -> None:
    try:
        folder.rename(root)
    except OSError:  # another rank was first
        (folder / name).replace(root / name)
        _mark(root)
