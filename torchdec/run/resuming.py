"""The checkpoints of a run: keeping the last two, and going on from the newest that is whole."""

import os
import shutil
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse

from torchdec.data.shards import Shards
from torchdec.network.transport import Transport
from torchdec.optim import table
from torchdec.run import checkpoint, manifest
from torchdec.run.choice import Choice
from torchdec.run.config import Config
from torchdec.run.loop import Training

# The data and the graph are compared by content, so their files may move.
FREE_TO_CHANGE = {
    *("steps", "tol", "out", "checkpoint_every", "eval_every", "timeout", "device"),
    *("data", "data_root", "graph", "test"),
}
_UNSTATED = {"rules": 1}  # what a checkpoint from before a key means by its silence


def with_stored_rules(config: Config) -> Config:
    """A run goes on under the rules that it began with. They are needed before the data is read."""
    stored = None if "rules" in config.model_fields_set else _stored_config(config.out)
    return config.model_copy(update={"rules": stored["rules"]}) if stored else config


def stored_choice(config: Config, transport: Transport) -> Choice | None:
    """A run goes on with the method that it began with, whatever `auto` would take today."""
    stored: Any = next(filter(None, transport.gather_objects(_stored_config(config.out))), {})
    for row in (row for row in table.METHODS if row.name == stored.get("method")):
        return Choice(row, "the run began with it", {} if config.options else stored["options"])
    return None


def _stored_config(out: str | None) -> dict[str, Any] | None:
    """That of the newest checkpoint on this host."""
    paths = [] if out is None else Path(out).glob(f"checkpoints/step-*/{manifest.MANIFEST}")
    for path in sorted(paths, reverse=True):
        for file in path.parent.glob("nodes-*.pt"):
            with suppress(Exception):  # `resume` reports what is damaged
                parts = torch.load(file, map_location="cpu", weights_only=True, mmap=True)["parts"]
                return _UNSTATED | parts["config"]["shared"]
    return None


class Checkpoints:
    def __init__(self, folder: Path, training: Training) -> None:
        self.folder, self.training, self.net, self.plan = folder, training, training.net, training.plan
        config = training.config.model_copy(update={"method": self.plan.row.name, "nodes": self.net.nodes})
        shards = self.plan.problem.shards
        self._identity: dict[str, Any] = {
            "config": config.model_dump(exclude=FREE_TO_CHANGE),
            "data": _fingerprint(shards) if shards else None,
            "budget": self.plan.budget,
        }
        self._last: Path | None = None

    def save(self) -> None:
        path = self.folder / f"step-{self.plan.oracle.steps:09d}"
        checkpoint.save(path, self.net, **self._parts(), **self._identity)
        with self.net.transport.together():  # every rank clears up, since hosts may have their own disks
            for old in set(self.folder.glob("step-*")) - {path, self._last} if path != self._last else ():
                (old / manifest.MANIFEST).unlink(missing_ok=True)  # so that half of it is no checkpoint
                shutil.rmtree(old, ignore_errors=True)
        self._last = path

    def resume(self) -> list[str]:
        """Load the newest whole checkpoint, if there is one, and return notes for the summary."""
        transport, notes = self.net.transport, []
        seen = transport.gather_objects(
            [each.parent.name for each in self.folder.glob(f"step-*/{manifest.MANIFEST}")]
        )
        damage = None
        for path in sorted({self.folder / name for names in seen for name in names}, reverse=True):
            manifest.catch_up(path, transport)
            damage = manifest.disagreement(path, transport)
            with transport.together():
                try:
                    stored = checkpoint.Stored(path, self.net)
                    self._refuse_changes(stored.values)
                except (manifest.DamagedCheckpoint, FileNotFoundError) as error:
                    damage = str(error)
            if damage := next(filter(None, transport.gather_objects(damage)), None):
                notes.append(f"skipped {path.name}, which is damaged")
                continue
            stored.restore(self._parts())
            self._last = path
            if (budget := stored.values.get("budget", self.plan.budget)) != self.plan.budget:
                notes.append(
                    f"it began with a plan for {budget:,} rounds, so it differs from an unbroken run"
                )
            lost = ": ε leaves out any later steps that a crash has lost" * bool(self.plan.config.privacy)
            return [*notes, f"resumed from step {self.plan.oracle.steps:,}{lost}"]
        if damage:
            raise ValueError(
                f"every checkpoint in {self.folder} is damaged: {damage}. Or start again with --overwrite"
            )
        if any(transport.gather_objects(os.path.exists(self.folder.parent / "result.json"))):
            raise FileExistsError(
                f"{self.folder.parent} holds results but no checkpoint: replace them with --overwrite"
            )
        return ["found no checkpoint, and started afresh"]

    def _parts(self) -> dict[str, Any]:
        own = {"parameters": self.plan.problem.parameters(), "optimizer": self.plan.method}
        return {**own, "training": self.training, **self.plan.oracle.parts}

    def _refuse_changes(self, stored: dict[str, Any]) -> None:
        remedy = "with --resume only the length of the run may change; else use another --out"
        for key, now in self._identity["config"].items():
            before = (_UNSTATED | stored["config"]).get(key, Config.model_fields[key].default)
            if before != now and key == "rounds":
                if self.plan.row.budget and "budget" not in self.plan.config.options:
                    raise ValueError(
                        f"the checkpoint has rounds = {before!r}, but this run has {now!r}, and "
                        f"{self.plan.row.name} plans its steps by them: keep --rounds, or use another --out"
                    )
            elif before != now:
                raise ValueError(f"the checkpoint has {key} = {before!r}, but this run has {now!r}: {remedy}")
        if stored["data"] != self._identity["data"]:
            raise ValueError(f"the data differ from those of the checkpoint: {remedy}")


def _fingerprint(shards: Shards) -> int:
    """A checksum of each node's rows, the same on any placement.

    The values are rounded to float32, since the last digits of a scaling depend on the order of its sums.
    """
    sums = []
    for start, size in zip(shards.starts.tolist(), shards.local_sizes.tolist(), strict=True):
        rows, running = shards.features[start : start + size], 0
        arrays = (rows.data, rows.indices, rows.indptr) if sparse.issparse(rows) else (rows,)
        for array in (*arrays, shards.targets[start : start + size]):
            running = zlib.crc32(np.ascontiguousarray(array, dtype=np.float32).data, running)
        sums.append(running)
    return zlib.crc32(np.concatenate(shards.net.transport.gather_objects(sums)).astype(np.int64).data)
