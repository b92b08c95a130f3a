"""The folder of results."""

import csv
import json
import os
import shutil
import socket
import time
from itertools import count
from pathlib import Path
from typing import Any

from torchdec.network.transport import Transport
from torchdec.run.config import Config, dump_config

RESULT_VERSION = 1

# Everything that a run writes. Other files in the folder are the user's, and are left alone.
WRITTEN = (
    *("config.toml", "result.json", "history.csv", "model.pt", "convergence.png", "sites.png"),
    *("tensorboard", "checkpoints", "barycenter.npy", "barycenter.csv", "barycenter.png", "overview.png"),
)


def claim(
    out: str | None,
    transport: Transport,
    *,
    resume: bool = False,
    overwrite: bool = False,
    keep: bool = False,
) -> Any:
    """Create the folder on rank 0, refusing one that holds results unless told what to do with them.

    Without `out` there is none, unless `keep` asks for a new one in runs/.
    """
    if resume and (overwrite or out is None):
        raise ValueError("--resume needs the --out folder of the earlier run, and excludes --overwrite")
    if out is None and not keep:
        return None
    folder = Path(out or "")
    with transport.together():
        if transport.rank == 0:
            folder = _new_folder() if out is None else _named_folder(folder, resume, overwrite)
    folder = Path(transport.gather_objects(str(folder))[0])
    with transport.together():  # a host with a disk of its own has its nodes' checkpoints there
        if overwrite:
            shutil.rmtree(folder / "checkpoints", ignore_errors=True)
        elif not resume and os.path.exists(folder / "checkpoints"):
            _named_folder(folder, resume, overwrite)
    return folder


def whereabouts(folder: Path | None, transport: Transport) -> str:
    """For rank 0 to say. torchrun chooses which host has it."""
    return f"{folder} on {socket.gethostname()}" if len(transport.hosts) > 1 else str(folder)


def write_config(folder: Path, config: Config, **resolved: Any) -> None:
    """Without `out`, so that running the stored config again cannot meet its own results."""
    text = dump_config(config.model_copy(update={**resolved, "out": None}))
    (folder / "config.toml").write_text(text, encoding="utf-8")


def write_result(folder: Path, result: dict[str, Any], history: list[dict[str, Any]]) -> None:
    with (folder / "history.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for record in history for key in record)))
        writer.writeheader()
        writer.writerows(history)
    (folder / "result.json").write_text(json.dumps(result, indent=2) + "\n")


def _new_folder() -> Path:
    stamp = time.strftime("%Y%m%d-%H%M%S")
    for attempt in count():
        folder = Path("runs", f"{stamp}-{attempt}" if attempt else stamp)
        try:
            folder.mkdir(parents=True)
            break
        except FileExistsError:
            continue
    return folder


def _named_folder(folder: Path, resume: bool, overwrite: bool) -> Path:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"--out {folder} is a file: name a folder")
    existing = [folder / name for name in WRITTEN if (folder / name).exists()]
    if existing and not (resume or overwrite):
        resuming = ", go on with --resume," if (folder / "checkpoints").exists() else ""
        raise FileExistsError(
            f"{folder} already holds results ({existing[0].name}): choose another --out{resuming} or "
            "replace them with --overwrite"
        )
    for path in existing if overwrite else ():
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    folder.mkdir(parents=True, exist_ok=True)
    return folder
