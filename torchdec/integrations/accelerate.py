"""Accelerate without DistributedDataParallel."""

import copy
import re
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from torchdec.common.checks import import_extra
from torchdec.integrations.loops import Watch
from torchdec.integrations.nodes import TOPOLOGY, Nodes, Wrap, numbered
from torchdec.integrations.staging import Folders
from torchdec.network import averaging
from torchdec.run import manifest

import_extra("accelerate", "accelerate", "torchdec.integrations.accelerate")

from accelerate import Accelerator  # noqa: E402

__all__ = ["prepare"]


def prepare(
    accelerator: Accelerator,
    *objects: Any,
    topology: Any = TOPOLOGY,
    wrap: Wrap | None = None,
    device_placement: list[bool | None] | None = None,
) -> Any:
    """In place of `accelerator.prepare`: the models stay unwrapped, and the optimizers gossip.

    From then on `accelerator.net` is the network. Evaluation, `save_model` and `save_state` see the nodes'
    mean, and after `end_training()` the models keep it.

    Args:
        accelerator: the `Accelerator` that runs your loop.
        objects: the models, optimizers, loaders and schedulers, which come back in the same order.
        topology: the graph, as for `td.Network`, or a network. The first call decides.
        wrap: makes one of `td.optim` from an optimizer and the network. Default: `Gossip` with overlap.
        device_placement: whether to move each object to the device, as for `accelerator.prepare`.
    """
    if not hasattr(accelerator, "_torchdec"):
        accelerator._torchdec = _Loop(accelerator, Nodes(topology, wrap))
    elif wrap is not None:
        accelerator._torchdec.nodes.wrap = wrap
    placements = device_placement or [None] * len(objects)
    # Models first: an optimizer must be wrapped with its parameters on their device.
    ready = [
        accelerator.prepare(each, device_placement=[placement]) if isinstance(each, nn.Module) else each
        for each, placement in zip(objects, placements, strict=True)
    ]
    prepared = accelerator.prepare(*ready, device_placement=device_placement)
    accelerator.net = accelerator._torchdec.nodes.net
    return prepared


def decentralize(accelerator: Accelerator, nodes: Nodes, watch: Watch | None = None) -> None:
    """Make `accelerator.prepare` leave models unwrapped, and wrap optimizers."""
    kind = accelerator.distributed_type.value
    if (kind != "NO" and not kind.startswith("MULTI_")) or getattr(
        accelerator.parallelism_config, "total_size", 1
    ) > 1:
        raise ValueError(
            f"this launch shards the model ({kind}), and gossip takes the place of DDP alone: switch that "
            "off, or use FSDP2 inside each host with td.optim.Gossip in a loop of your own"
        )
    nodes.check_ranks(
        accelerator.num_processes,
        "use one node per process, and on CPUs pass Accelerator(cpu=True), or use_cpu=True and "
        'ddp_backend="gloo" to the Trainer',
    )
    prepare_model, prepare_optimizer = accelerator.prepare_model, accelerator.prepare_optimizer

    def unwrapped(
        model: nn.Module, device_placement: bool | None = None, evaluation_mode: bool = False
    ) -> Any:
        known = getattr(model, "_is_accelerate_prepared", False)
        model = prepare_model(model, device_placement, evaluation_mode=True)
        if not known and not evaluation_mode:
            nodes.add_model(model)
            if watch:
                watch.add_model(model)
        return model

    def wrapped(optimizer: Any, device_placement: bool | None = None) -> Any:
        if not getattr(optimizer, "_is_accelerate_prepared", False):
            optimizer = nodes.add_optimizer(optimizer)
            if watch:
                watch.add_optimizer(optimizer, partial(_log, accelerator) if accelerator.log_with else None)
        return prepare_optimizer(optimizer, device_placement)

    accelerator.prepare_model, accelerator.prepare_optimizer = unwrapped, wrapped


def _log(accelerator: Accelerator, metrics: dict[str, float], step: int) -> None:
    for tracker in accelerator.trackers:
        # wandb drops whatever comes with a smaller step than one before, and the user may count epochs.
        tracker.log(metrics, **({"commit": False} if tracker.name == "wandb" else {"step": step}))


class _Loop:
    """Replaces those of the accelerator's methods that take every rank's model for the same."""

    def __init__(self, accelerator: Accelerator, nodes: Nodes) -> None:
        self.accelerator, self.nodes, self.watch = accelerator, nodes, Watch(nodes)
        decentralize(accelerator, nodes, self.watch)
        self._folders = Folders(nodes.net.transport, accelerator.is_local_main_process)
        for name in ("get_state_dict", "save_state", "load_state", "end_training", "free_memory"):
            setattr(accelerator, name, partial(getattr(self, name), getattr(accelerator, name)))

    def get_state_dict(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if averaging.shown or not self.nodes.training:
            return original(*args, **kwargs)
        with self.watch.mean("save the model"):
            return copy.deepcopy(original(*args, **kwargs))  # which keeps tied weights tied

    def end_training(self, original: Callable[[], None]) -> None:
        if self.nodes.training and self.watch.all_came("end the training"):
            self.nodes.settle()
        original()

    def free_memory(self, original: Callable[..., Any], *objects: Any) -> Any:
        self.nodes.forget()
        self.watch.forget()
        return original(*objects)

    def save_state(
        self, original: Callable[..., Any], output_dir: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        """Accelerate writes over the last save, or deletes it first. Ours stays until the next is whole."""
        config = self.accelerator.project_configuration
        numbering = config.automatic_checkpoint_naming
        folder = self._numbered() / f"checkpoint_{config.iteration}" if numbering else Path(output_dir)
        if not self.watch.all_came("save the state"):
            with averaging.showing(nn.Module(), []):  # so that nobody is waited for again
                return original(output_dir, *args, **kwargs)
        with self.nodes.net.transport.together():
            if numbering and folder.exists():
                raise ValueError(
                    f"{folder} exists: set project_configuration.iteration to the next free number"
                )
        with self._folders.replacing(folder) as draft, self.nodes.mean():
            config.automatic_checkpoint_naming = False
            try:
                original(str(draft), *args, **kwargs)
            finally:
                config.automatic_checkpoint_naming = numbering
            self.nodes.save(draft / "nodes", self._parts())
        if self.accelerator.is_local_main_process:
            manifest.remove_files(folder / "nodes", manifest.read(folder / "nodes"))
            for old in self._saves()[: -config.total_limit] if numbering and config.total_limit else ():
                shutil.rmtree(old, ignore_errors=True)
        return folder

    def load_state(
        self, original: Callable[..., Any], input_dir: Any = None, *args: Any, **kwargs: Any
    ) -> None:
        if input_dir is None and self.accelerator.project_configuration.automatic_checkpoint_naming:
            input_dir = next(reversed(self._saves()), self._numbered() / "checkpoint_0")
        if input_dir is None:
            return original(input_dir, *args, **kwargs)
        folder = Path(input_dir).expanduser()
        self._folders.finish(folder)
        original(str(folder), *args, **kwargs)
        self.nodes.load(folder / "nodes", self._parts())
        self.watch.forget()

    def _parts(self) -> dict[str, Any]:
        models, optimizers = (
            numbered("model", self.nodes.models),
            numbered("optimizer", self.nodes.optimizers),
        )
        return {**models, **optimizers, "scaler": self.accelerator.scaler}

    def _numbered(self) -> Path:
        return Path(self.accelerator.project_dir, "checkpoints")

    def _saves(self) -> list[Path]:
        saves = [path for path in self._numbered().glob("*") if re.fullmatch(r"checkpoint_\d+", path.name)]
        return sorted(saves, key=lambda path: int(path.name.rpartition("_")[2]))
