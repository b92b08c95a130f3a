"""Checkpoints stored by node, so that they load on any number of ranks.

A checkpoint is a folder with a file for each rank's nodes, and `manifest.json`, which lists the files with
their checksums. Replacing the manifest is the one step that makes a save count.
"""

import hashlib
import json
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor

from torchdec.network.network import Network
from torchdec.run import parts as stored_parts

CHECKPOINT_VERSION = 1
MANIFEST = "manifest.json"


class DamagedCheckpoint(ValueError):
    pass


def save(path: str | os.PathLike[str], net: Network, **parts: Any) -> None:
    """Store models, parameters, anything with a `state_dict`, and plain values, under the names given.

        td.save("checkpoint", net, model=model, optimizer=opt, loader=loader, epoch=epoch)

    Every rank must call this, and all must see the same folder. If it fails or is killed, what `path` held
    before stays whole. The network's counters and torch's random state are stored too.
    """
    folder, transport, local = Path(path), net.transport, net.local_nodes
    transport.drain()
    name = f"nodes-{local.start}-{local.stop - 1}.{uuid.uuid4().hex[:8]}.pt"
    try:
        with transport.together():
            content = {
                "parts": {key: stored_parts.state_of(key, part, net) for key, part in parts.items()},
                "random_state": _random_state(),
            }
            folder.mkdir(parents=True, exist_ok=True)
            _write(folder / name, lambda file: torch.save(content, file))
            if unsafe := torch.serialization.get_unsafe_globals_in_checkpoint(folder / name):
                raise TypeError(f"a checkpoint holds only tensors and plain data: convert the {unsafe[0]}")
            entry = {"file": name, "nodes": [local.start, local.stop], "sha256": _digest(folder / name)}
        files = transport.gather_objects(entry)
    except BaseException:
        with suppress(OSError):
            (folder / name).unlink()
        raise
    with transport.together():
        if transport.rank == 0:
            _commit(folder, net, files)


def load(path: str | os.PathLike[str], net: Network, **parts: Any) -> dict[str, Any]:
    """Restore the named parts in place, and return the plain values that were stored beside them.

        epoch = td.load("checkpoint", net, model=model, optimizer=opt, loader=loader)["epoch"]

    Every rank must call this. The number of ranks may differ from that of the save; the graph may not.
    Build a learning-rate scheduler before loading its optimizer.
    """
    net.transport.drain()
    with net.transport.together():
        stored = Stored(Path(path), net)
    stored.restore(parts)
    return stored.values


class Stored:
    """This process's share of a checkpoint, read and verified."""

    def __init__(self, folder: Path, net: Network) -> None:
        self.folder, self.net, local = folder, net, net.local_nodes
        self.manifest = manifest = _read_manifest(folder)
        if manifest["nodes"] != net.nodes:
            raise ValueError(f"{folder} holds {manifest['nodes']} nodes, but the network has {net.nodes}")
        if manifest["graph"] != net.schedule.fingerprint:
            raise ValueError(f"{folder} was saved on another graph, or with other weights: use the same")
        pieces = []
        for entry in manifest["files"]:
            start, stop = entry["nodes"]
            if start < local.stop and local.start < stop:
                rows = slice(max(local.start - start, 0), min(local.stop, stop) - start)
                pieces.append((_read_file(folder, entry), rows))
        first = pieces[0][0]
        self.states: dict[str, Any] = first["parts"]
        for key, state in self.states.items():
            state["by_node"] = _joined([(piece["parts"][key]["by_node"], rows) for piece, rows in pieces])
        self.values = {key: state["shared"] for key, state in self.states.items() if state["kind"] == "value"}
        # On another placement, ranks would share a random state, and with it their dropout masks.
        same_place = [local.start, local.stop] in [entry["nodes"] for entry in manifest["files"]]
        self._random_state = first["random_state"] if same_place else None

    def restore(self, parts: dict[str, Any]) -> None:
        for key, part in parts.items():  # all checks first, so that a refusal changes nothing
            if key not in self.states:
                raise ValueError(f"{self.folder} holds no {key!r}, only {', '.join(self.states)}")
            stored_parts.check(key, part, self.states[key], self.net)
        for key, part in parts.items():
            stored_parts.restore(part, self.states[key])
        self.net.load_state_dict(self.manifest["network"])
        if self._random_state is not None:
            torch.set_rng_state(self._random_state[0])
            if len(self._random_state) > 1 and torch.cuda.is_available():
                torch.cuda.set_rng_state(self._random_state[1])


def _joined(pieces: list[tuple[dict[str, Tensor], slice]]) -> dict[str, Tensor]:
    """The given rows of each piece, in order.

    An optimizer's state may be missing on one rank, or shorter than on another: zeros fill it up.
    """
    joined = {}
    for name in dict.fromkeys(name for tensors, _ in pieces for name in tensors):
        widest = max((tensors[name] for tensors, _ in pieces if name in tensors), key=lambda t: t.shape[1:])
        blocks = [widest.new_zeros(rows.stop - rows.start, *widest.shape[1:]) for _, rows in pieces]
        for block, (tensors, rows) in zip(blocks, pieces, strict=True):
            if name in tensors:
                block[(slice(None), *map(slice, tensors[name].shape[1:]))] = tensors[name][rows]
        joined[name] = torch.cat(blocks)
    return joined


def _random_state() -> list[Tensor]:
    return [torch.get_rng_state(), *([torch.cuda.get_rng_state()] if torch.cuda.is_initialized() else [])]


def _commit(folder: Path, net: Network, files: list[dict[str, Any]]) -> None:
    names = {entry["file"] for entry in files}
    if not all((folder / name).exists() for name in names):
        raise OSError(f"rank 0 cannot see the other ranks' files in {folder}: save to a shared file system")
    manifest = {
        "version": CHECKPOINT_VERSION,
        "nodes": net.nodes,
        "graph": net.schedule.fingerprint,
        "network": net.state_dict(),
        "files": files,
    }
    text = json.dumps({**manifest, "sha256": _checksum(manifest)}, indent=1)
    _write(folder / f"{MANIFEST}.new", lambda file: file.write(text.encode()))
    os.replace(folder / f"{MANIFEST}.new", folder / MANIFEST)
    for stale in folder.glob("nodes-*-*.????????.pt"):
        if stale.name not in names:
            stale.unlink()


def _write(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    try:
        with path.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
    except (OSError, RuntimeError) as error:  # torch.save reports a full disk as either
        cause = error if isinstance(error, OSError) else error.__context__ or error
        raise OSError(f"cannot write {path} ({cause}): free some space. Earlier saves are intact") from error


def _read_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).exists():
        raise FileNotFoundError(f"{folder} holds no complete checkpoint: it has no {MANIFEST}")
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        intact = manifest.pop("sha256") == _checksum(manifest)
    except (ValueError, KeyError, TypeError, AttributeError):
        intact = False
    if not intact:
        raise DamagedCheckpoint(f"{folder / MANIFEST} is damaged: use an earlier checkpoint")
    if manifest["version"] > CHECKPOINT_VERSION:
        raise ValueError(f"{folder} has format version {manifest['version']}: upgrade torchdec to read it")
    return manifest


def _read_file(folder: Path, entry: dict[str, Any]) -> dict[str, Any]:
    path = folder / Path(entry["file"]).name
    if not path.exists() or _digest(path) != entry["sha256"]:
        raise DamagedCheckpoint(f"{path} is missing or damaged: use an earlier checkpoint")
    return torch.load(path, map_location="cpu", weights_only=True)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _checksum(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()
