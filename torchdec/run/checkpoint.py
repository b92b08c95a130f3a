"""Checkpoints stored by node, so that they load on any number of ranks.

A checkpoint is a folder with a file for each rank's nodes, and a manifest, which lists the files with their
checksums.
"""

import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdec.data.private import warn_if_count_is_missing
from torchdec.network.elastic.transport import ElasticTransport
from torchdec.network.network import Network
from torchdec.run import manifest, solo, subgroups
from torchdec.run import parts as stored_parts
from torchdec.run.manifest import CHECKPOINT_VERSION, DamagedCheckpoint


def save(path: str | os.PathLike[str], net: Network, **parts: Any) -> None:
    """Store models, parameters, anything with a `state_dict`, and plain values, under the names given.

    Every rank must call this. If it fails or is killed, what `path` held before stays whole. Hosts need no
    shared folder, and networks on different subgroups may name the same one. The network's counters and
    torch's random state are stored too. On an elastic network any rank may call it at any step, and waits
    for no other.

    Args:
        path: the folder to write to.
        net: the `td.Network` that the parts belong to.
        parts: what to store, each under its keyword, as in `model=model, optimizer=opt, loader=loader`.

    Examples:
        >>> net = td.Network("ring", nodes=4)
        >>> model = td.Replicas(torch.nn.Linear(3, 1), net)
        >>> td.save("checkpoint", net, model=model, epoch=7)
        >>> td.load("checkpoint", net, model=model)
        {'epoch': 7}
    """
    root, transport = Path(path), net.transport
    warn_if_count_is_missing(net, parts.values())
    if isinstance(transport, ElasticTransport):
        step = stored_parts.steps_of(parts.values()) or transport.mesh.status.clock
        solo.write(root, transport.rank, step, _content(net, parts) | {"network": net.state_dict()})
        return
    transport.drain()
    folder, facts = root, dict[str, Any]()
    if subgroups.is_subgroup(transport):
        folder = subgroups.folder_to_save(root, transport, net.rounds, stored_parts.steps_of(parts.values()))
        facts = {"ranks": transport.members, **stored_parts.partners_of(parts.values(), net)}
    files = _write_nodes(folder, net, parts)
    facts |= {
        "version": CHECKPOINT_VERSION,
        "nodes": net.nodes,
        "graph": net.schedule.fingerprint,
        "network": net.state_dict(),
    }
    leads = manifest.commit(folder, {**facts, "files": files}, transport)
    if folder != root:
        subgroups.finish(root, folder, transport, leads)


def load(path: str | os.PathLike[str], net: Network, **parts: Any) -> dict[str, Any]:
    """Restore the named parts in place, and return the plain values that were stored beside them.

        epoch = td.load("checkpoint", net, model=model, optimizer=opt, loader=loader)["epoch"]

    Every rank must call this. The graph must be that of the save. The number of ranks may differ, if each
    can read its nodes' files. Build a learning-rate scheduler before loading its optimizer. Of an elastic
    job's saves, the newest on this disk is loaded, by any network with one node in each process.

    Args:
        path: the folder that `td.save` wrote.
        net: the `td.Network` that the parts belong to.
        parts: the objects to restore, each under the keyword with which it was saved.
    """
    net.transport.drain()
    folder = Path(path)
    if solo.holds(folder):
        return _load_alone(folder, net, parts)
    if not net.transport.elastic:
        folder = _find(folder, net)
    with net.transport.together():
        stored = Stored(folder, net)
    stored.restore(parts)
    return stored.values


def _load_alone(folder: Path, net: Network, parts: dict[str, Any]) -> dict[str, Any]:
    if net.nodes > net.transport.ranks:
        raise ValueError(
            f"{folder} holds single nodes of an elastic job: load it with one node in each process"
        )
    with net.transport.together():
        rank, step, content = solo.read(folder, net.transport.rank)
    if not net.transport.elastic:
        net.transport.agree({f"the newest step saved in {folder}": step})
    own = rank == net.transport.rank  # or else two ranks would draw the same batches
    _restore(
        folder, content["parts"], parts, net, content["network"], content["random_state"] if own else None
    )
    return {key: state["shared"] for key, state in content["parts"].items() if state["kind"] == "value"}


def _find(path: Path, net: Network) -> Path:
    """The folder with this network's files, once all hosts agree on it."""
    manifest.catch_up(path, net.transport)
    folder = subgroups.folder_to_load(path, net.transport)
    if folder != path:
        manifest.catch_up(folder, net.transport)
    with net.transport.together():
        manifest.read(folder)
    if words := manifest.disagreement(folder, net.transport):
        raise DamagedCheckpoint(words)
    return folder


class Stored:
    """This process's share of a checkpoint, read and verified."""

    def __init__(self, folder: Path, net: Network) -> None:
        self.folder, self.net, local = folder, net, net.local_nodes
        self.manifest = facts = manifest.read(folder)
        if facts["nodes"] != net.nodes:
            raise ValueError(f"{folder} holds {facts['nodes']} nodes, but the network has {net.nodes}")
        if facts["graph"] != net.schedule.fingerprint:
            raise ValueError(f"{folder} was saved on another graph, or with other weights: use the same")
        pieces = []
        for entry in facts["files"]:
            start, stop = entry["nodes"]
            if start < local.stop and local.start < stop:
                rows = slice(max(local.start - start, 0), min(local.stop, stop) - start)
                pieces.append((_read_file(folder, entry), rows))
        first = pieces[0][0]
        self.states: dict[str, Any] = first["parts"]
        for key, state in self.states.items():
            own = [(piece["parts"][key]["by_node"], rows) for piece, rows in pieces]
            state["by_node"] = _joined(own, may_share=state["kind"] == "tensors")
        self.values = {key: state["shared"] for key, state in self.states.items() if state["kind"] == "value"}
        # On another placement, ranks would share a random state, and with it their dropout masks.
        same_place = [local.start, local.stop] in [entry["nodes"] for entry in facts["files"]]
        self._random_state = first["random_state"] if same_place else None

    def restore(self, parts: dict[str, Any]) -> None:
        _restore(self.folder, self.states, parts, self.net, self.manifest["network"], self._random_state)


def _restore(
    folder: Path,
    states: dict[str, Any],
    parts: dict[str, Any],
    net: Network,
    counters: dict[str, int],
    random_state: list[Tensor] | None,
) -> None:
    for key, part in parts.items():  # all checks first, so that a refusal changes nothing
        if key not in states:
            raise ValueError(f"{folder} holds no {key!r}, only {', '.join(states)}")
        stored_parts.check(key, part, states[key], net)
    for key, part in parts.items():
        stored_parts.restore(part, states[key])
    net.load_state_dict(counters)
    if random_state is not None:
        torch.set_rng_state(random_state[0])
        if len(random_state) > 1 and torch.cuda.is_available():
            torch.cuda.set_rng_state(random_state[1])


def _joined(pieces: list[tuple[dict[str, Tensor], slice]], may_share: bool) -> dict[str, Tensor]:
    """The given rows of each piece, in order.

    An optimizer's state may be missing on one rank, or shorter than on another: zeros fill it up.
    """
    joined = {}
    for name in dict.fromkeys(name for tensors, _ in pieces for name in tensors):
        widest = max((tensors[name] for tensors, _ in pieces if name in tensors), key=lambda t: t.shape[1:])
        size = sum(rows.stop - rows.start for _, rows in pieces), *widest.shape[1:]
        if may_share and all(
            name in tensors and _is_one_row(tensors[name], widest[0]) for tensors, _ in pieces
        ):
            joined[name] = widest[:1].expand(size)  # a frozen weight, which the nodes share
            continue
        joined[name] = widest.new_zeros(size)
        blocks = joined[name].split([rows.stop - rows.start for _, rows in pieces])
        for block, (tensors, rows) in zip(blocks, pieces, strict=True):
            if name in tensors:
                block[(slice(None), *map(slice, tensors[name].shape[1:]))] = tensors[name][rows]
    return joined


def _is_one_row(tensor: Tensor, row: Tensor) -> bool:
    return (len(tensor) == 1 or tensor.stride(0) == 0) and torch.equal(tensor[0], row)


def _random_state() -> list[Tensor]:
    return [torch.get_rng_state(), *([torch.cuda.get_rng_state()] if torch.cuda.is_initialized() else [])]


def _content(net: Network, parts: dict[str, Any]) -> dict[str, Any]:
    states = {key: stored_parts.state_of(key, part, net) for key, part in parts.items()}
    return {"parts": states, "random_state": _random_state()}


def _write_nodes(folder: Path, net: Network, parts: dict[str, Any]) -> list[dict[str, Any]]:
    """Write this rank's file, and return the manifest's entry for each rank's."""
    local = net.local_nodes
    path = folder / f"nodes-{local.start}-{local.stop - 1}.{uuid.uuid4().hex[:8]}.pt"
    try:
        with net.transport.together():
            content = _content(net, parts)
            folder.mkdir(parents=True, exist_ok=True)
            digest = manifest.write_state(path, content)
            entry = {"file": path.name, "nodes": [local.start, local.stop], "sha256": digest}
        return net.transport.gather_objects(entry)
    except BaseException:
        with suppress(OSError):
            path.unlink()
        raise


def _read_file(folder: Path, entry: dict[str, Any]) -> dict[str, Any]:
    path = folder / Path(entry["file"]).name
    if not path.exists() or _digest(path) != entry["sha256"]:
        raise DamagedCheckpoint(
            f"{path} is missing or damaged: use an earlier checkpoint. If another host saved it to its own "
            "disk, copy it here, or give each host the ranks that it had"
        )
    return torch.load(path, map_location="cpu", weights_only=True)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return manifest.digest(file)
