"""Where networks on different subgroups keep their checkpoints, if all are given one folder.

Each saves an ordinary checkpoint in `groups/ROUNDS-STEPS/ranks-…`, when it likes. Groups that hold shards of
one model must resume from the same moment, so a moment is kept until all of them have saved a later one.
"""

import hashlib
import shutil
from contextlib import suppress
from pathlib import Path

from torchdec.network.transport import Transport
from torchdec.run import manifest
from torchdec.run.manifest import MANIFEST, Manifest


def is_subgroup(transport: Transport) -> bool:
    return transport.ranks < transport.world


def folder_to_save(root: Path, transport: Transport, rounds: int, steps: int) -> Path:
    ranks = "-".join(map(str, transport.members))
    name = (
        ranks
        if len(ranks) < 40
        else f"{transport.members[0]}-etc-{hashlib.sha256(ranks.encode()).hexdigest()[:8]}"
    )
    return root / "groups" / f"{rounds:012}-{steps:012}" / f"ranks-{name}"


def finish(root: Path, folder: Path, transport: Transport, leads: bool) -> None:
    """After a save to `folder`: if it completes its moment, drop the moments before."""
    with transport.together():
        saved = _saved(root) if transport.rank == 0 else {}
    done = sorted(_sharing(folder, saved)) if saved and _is_whole(folder, saved) else []
    done = transport.gather_objects(done)[0]
    with transport.together():
        if leads and done:
            manifest.mark_shared(root)
            for old in list(root.glob("groups/*/ranks-*")):
                if old.name in done and old.parent != folder.parent:
                    shutil.rmtree(old, ignore_errors=True)
                    with suppress(OSError):  # not empty yet
                        old.parent.rmdir()


def folder_to_load(root: Path, transport: Transport) -> Path:
    """`root` itself, unless subgroups have saved to it. Rank 0 decides for all."""
    chosen = "."
    with transport.together():
        if transport.rank == 0 and manifest.read(root).get("groups"):
            chosen = str(_newest(root, transport).relative_to(root))
    return root / transport.gather_objects(chosen)[0]


def _newest(root: Path, transport: Transport) -> Path:
    saved = _saved(root)
    whole = {folder: facts for folder, facts in saved.items() if _is_whole(folder, saved)}
    alone = not is_subgroup(transport) and len({folder.name for folder in saved}) == 1
    fitting = [
        (folder.parent.name, facts["ranks"] == transport.members, folder)
        for folder, facts in whole.items()
        if alone or facts["ranks"] == transport.members or set(transport.members) <= set(facts["copies"])
    ]
    if not fitting:
        others = ", ".join(map(str, sorted(whole))) or "none is whole"
        raise FileNotFoundError(
            f"{root} holds no checkpoint of the ranks {transport.members}, only other groups': to start from "
            f"one of those, name its own folder ({others})"
        )
    return max(fitting)[2]


def _saved(root: Path) -> dict[Path, Manifest]:
    saved = {}
    for path in root.glob(f"groups/*/ranks-*/{MANIFEST}"):
        with suppress(FileNotFoundError):  # another group is clearing up
            saved[path.parent] = manifest.read(path.parent)
    return saved


def _sharing(folder: Path, saved: dict[Path, Manifest]) -> set[str]:
    """This group, and those that have saved other shards of its model here."""
    shards = set(saved[folder]["shards"])
    return {folder.name} | {other.name for other, facts in saved.items() if shards & set(facts["ranks"])}


def _is_whole(folder: Path, saved: dict[Path, Manifest]) -> bool:
    return all(folder.with_name(name) in saved for name in _sharing(folder, saved))
