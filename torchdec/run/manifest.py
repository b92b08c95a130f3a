"""`manifest.json`, which lists a checkpoint's files. Replacing it is the one step that makes a save count.

Hosts without a shared folder each keep a copy. None is replaced until all have the new one beside it, so
after a kill the hosts that lag can catch up.
"""

import hashlib
import json
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from io import BufferedReader
from pathlib import Path
from typing import IO, Any

import torch

from torchdec.common.checks import check_version
from torchdec.network.transport import Transport

# Format 2 is a folder that subgroups share. One network's folder is the same in both, and says 1.
# Format 3 is an elastic job's.
CHECKPOINT_VERSION, GROUPS_VERSION, ELASTIC_VERSION = 1, 2, 3
MANIFEST = "manifest.json"
_PROPOSED = f"{MANIFEST}.new"

Manifest = dict[str, Any]


class DamagedCheckpoint(ValueError):
    pass


def read(folder: Path, name: str = MANIFEST) -> Manifest:
    if not (folder / name).exists():
        raise FileNotFoundError(f"{folder} holds no complete checkpoint: it has no {name}")
    try:
        manifest = json.loads((folder / name).read_bytes())
        intact = manifest.pop("sha256") == _checksum(manifest)
    except (ValueError, KeyError, TypeError, AttributeError):
        intact = False
    if not intact:
        raise DamagedCheckpoint(f"{folder / name} is damaged: use an earlier checkpoint")
    newest = GROUPS_VERSION if "groups" in manifest else CHECKPOINT_VERSION
    check_version(manifest["version"], ELASTIC_VERSION if "elastic" in manifest else newest, folder)
    return manifest


def commit(folder: Path, manifest: Manifest, transport: Transport) -> bool:
    """Make a save count on every disk. Says whether this rank is the first of those on its own disk."""
    seen = [rank for rank, entry in enumerate(manifest["files"]) if (folder / entry["file"]).exists()]
    leads = seen[:1] == [transport.rank]
    with transport.together():
        if leads:
            write_manifest(folder / _PROPOSED, manifest)
    with transport.together():
        if leads:
            _accept(folder)
    with transport.together():  # or it could take the files of the next save
        if leads:
            remove_files(folder, manifest)
    return leads


def catch_up(folder: Path, transport: Transport) -> None:
    """Finish a save that a kill interrupted after another host had made it count."""
    current, proposed = (_identity(folder, name) for name in (MANIFEST, _PROPOSED))
    counted = transport.gather_objects(current)
    with transport.together():
        if proposed and proposed != current and proposed in counted:
            _accept(folder)


def disagreement(folder: Path, transport: Transport) -> str | None:
    """What to say if the ranks do not all read one manifest."""
    if len(set(transport.gather_objects(_identity(folder, MANIFEST)))) == 1:
        return None
    return f"the hosts hold different checkpoints in {folder}: use one that all of them saved"


def mark_shared(folder: Path) -> None:
    """Let subgroups' checkpoints answer for `folder`. Several groups may do this at once."""
    draft = folder / f"{MANIFEST}.{uuid.uuid4().hex[:8]}"
    write_manifest(draft, {"version": GROUPS_VERSION, "groups": True})
    os.replace(draft, folder / MANIFEST)
    remove_files(folder, {"files": []})


def remove_files(folder: Path, manifest: Manifest) -> None:
    """Those of earlier saves."""
    listed = {entry["file"] for entry in manifest["files"]}
    for stale in folder.glob("nodes-*-*.????????.pt"):
        if stale.name not in listed:
            stale.unlink(missing_ok=True)


def write(path: Path, content: Callable[[IO[bytes]], object]) -> None:
    try:
        with path.open("wb") as file:
            content(file)
            file.flush()
            os.fsync(file.fileno())
    except (OSError, RuntimeError) as error:  # torch.save reports a full disk as either
        cause = error if isinstance(error, OSError) else error.__context__ or error
        raise OSError(f"cannot write {path} ({cause}): free some space. Earlier saves are intact") from error


def write_state(path: Path, content: dict[str, Any]) -> str:
    """Write a rank's file, and return its digest. What only pickle could load is refused."""
    write(path, lambda file: torch.save(content, file))
    if unsafe := torch.serialization.get_unsafe_globals_in_checkpoint(path):
        raise TypeError(f"a checkpoint holds only tensors and plain data: convert the {unsafe[0]}")
    with path.open("rb") as file:
        return digest(file)


def digest(file: BufferedReader) -> str:
    return hashlib.file_digest(file, "sha256").hexdigest()


def write_manifest(path: Path, manifest: Manifest) -> None:
    text = json.dumps({**manifest, "sha256": _checksum(manifest)}, indent=1)
    write(path, lambda file: file.write(text.encode()))


def _accept(folder: Path) -> None:
    with suppress(FileNotFoundError):  # another rank on this disk was first
        os.replace(folder / _PROPOSED, folder / MANIFEST)


def _identity(folder: Path, name: str) -> str | None:
    try:
        return _checksum(read(folder, name))
    except (OSError, ValueError):
        return None


def _checksum(manifest: Manifest) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()
