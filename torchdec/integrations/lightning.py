"""Lightning's Trainer and Fabric without DistributedDataParallel."""

import copy
import shutil
import time
from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn
from torch.optim import Optimizer

from torchdec.common.checks import import_extra
from torchdec.integrations.loops import Watch
from torchdec.integrations.nodes import TOPOLOGY, Nodes, Wrap, numbered, step_despite_scaler
from torchdec.network.network import Network
from torchdec.network.parallel import instances
from torchdec.optim.stateful import Stateful

import_extra("lightning", "lightning", "GossipStrategy")

from lightning.fabric import Fabric  # noqa: E402
from lightning.fabric import strategies as fabric_strategies  # noqa: E402
from lightning.pytorch import strategies  # noqa: E402
from lightning.pytorch.plugins import AsyncCheckpointIO  # noqa: E402

__all__ = ["FabricGossipStrategy", "GossipStrategy"]

_KEY = "torchdec_nodes"  # in a checkpoint: which folder in `FILE.nodes` has the nodes' own states


class _Gossiping:
    """What both strategies add to their DDPStrategy."""

    _nodes: Nodes
    checkpoint_io: Any
    local_rank: Any
    world_size: Any

    def __init__(self, *args: Any, topology: Any = TOPOLOGY, wrap: Wrap | None = None, **kwargs: Any) -> None:
        for name in ("ddp_comm_hook", "ddp_comm_state", "ddp_comm_wrapper", "model_averaging_period"):
            if kwargs.get(name) is not None:
                raise ValueError(
                    f"{name} shapes DDP's all-reduce, and there is none: leave it out, and pass for instance "
                    "wrap=functools.partial(td.optim.Gossip, overlap=True, wire_dtype=torch.bfloat16)"
                )
        super().__init__(*args, **kwargs)
        self._nodes = Nodes(topology, wrap, getattr(self, "_timeout", None))

    @property
    def net(self) -> Network:
        """The `td.Network` of the ranks, once they are launched."""
        if not self._nodes.launched:
            raise RuntimeError(
                "the network needs the processes: read `net` after fabric.launch(), or in a hook"
            )
        return self._nodes.net

    def setup_environment(self) -> None:
        super().setup_environment()  # type: ignore[misc]
        self._nodes.check_ranks(self.world_size, "use one node per process")

    def optimizer_step(self, optimizer: Any, *args: Any, **kwargs: Any) -> Any:
        step = partial(super().optimizer_step, optimizer, *args, **kwargs)  # type: ignore[misc]
        return step_despite_scaler(optimizer, step)

    def _wrap(self, optimizer: Optimizer) -> Stateful:
        wrapped = self._nodes.add_optimizer(optimizer)
        wrapped._unscales = False  # or Lightning would refuse to clip in float16
        return wrapped

    def _from_rank_0(self, text: str) -> str:
        return self.net.transport.gather_objects(text)[0]  # Lightning's own broadcast unpickles

    def _save_nodes(self, path: Any, parts: dict[str, Any]) -> str:
        """Under a new name, so that the file which a kill leaves in place still finds its own."""
        name = self._from_rank_0(str(time.time_ns()))
        self._nodes.save(_beside(path) / name, parts)
        return name

    def _drop_older(self, path: Any, name: str | None) -> None:
        self.net.transport.gather_objects(None)  # rank 0 has replaced the file
        if self.local_rank == 0:
            older = sorted(each for each in _beside(path).glob("*") if each.name != name)
            # A file that is still being written leaves the one before in use.
            for folder in older[:-1] if isinstance(self.checkpoint_io, AsyncCheckpointIO) else older:
                shutil.rmtree(folder, ignore_errors=True)


class GossipStrategy(_Gossiping, strategies.DDPStrategy):
    """In place of `strategy="ddp"`. Validation, checkpoints and the module after `fit()` are the nodes' mean.

    Args:
        topology: the graph, as for `td.Network`, or a network.
        wrap: makes one of `td.optim` from each optimizer and the network. Default: `Gossip` with overlap.
        args, kwargs: those of Lightning's `DDPStrategy`.
    """

    strategy_name = "gossip"

    def configure_ddp(self) -> None:
        trainer, nodes = self._module.trainer, self._nodes
        for callback in trainer.checkpoint_callbacks:
            _beside(getattr(callback, "dirpath", None) or ".")
        nodes.forget()
        # Callbacks such as WeightAveraging hold models of their own.
        kept = [each for callback in trainer.callbacks for each in vars(callback).values()]
        for model in [self._module, *(each for each in kept if isinstance(each, nn.Module))]:
            nodes.add_model(model)

    def setup_optimizers(self, trainer: Any) -> None:
        super().setup_optimizers(trainer)
        self.optimizers = [self._wrap(each) if each.param_groups else each for each in self.optimizers]

    def optimizer_step(self, optimizer: Any, *args: Any, **kwargs: Any) -> Any:
        result, trainer = super().optimizer_step(optimizer, *args, **kwargs), self._module.trainer
        first = optimizer in self._nodes.optimizers[:1]
        if (
            first
            and trainer.loggers
            and trainer.log_every_n_steps
            and optimizer.steps % trainer.log_every_n_steps == 0
        ):
            metrics = self._nodes.metrics()
            for logger in trainer.loggers:
                logger.log_metrics(metrics, step=optimizer.steps - 1)
        return result

    def on_validation_start(self) -> None:
        self._nodes.show_mean()

    def on_validation_end(self) -> None:
        self._nodes.show_own()

    def on_exception(self, exception: BaseException) -> None:
        self._nodes.show_own()

    def on_train_end(self) -> None:
        self._nodes.settle()

    def lightning_module_state_dict(self) -> dict[str, Any]:
        with self._nodes.mean():
            return copy.deepcopy(super().lightning_module_state_dict())

    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        filepath = self._from_rank_0(str(filepath))  # it may hold a metric that differs between the ranks
        resumable = "optimizer_states" in checkpoint and self._nodes.optimizers
        name = self._save_nodes(filepath, self._parts()) if resumable else None
        with (
            self._nodes.mean() if len(self._nodes.models) > 1 else nullcontext()
        ):  # callbacks' states are views
            super().save_checkpoint({**checkpoint, _KEY: name}, filepath, storage_options)
        self._drop_older(filepath, name)

    def remove_checkpoint(self, filepath: Any) -> None:
        super().remove_checkpoint(filepath)
        if self.local_rank == 0:
            shutil.rmtree(Path(f"{filepath}.nodes"), ignore_errors=True)

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        super().load_optimizer_state_dict(checkpoint)
        self._nodes.load(
            _beside(self._module.trainer.ckpt_path) / (checkpoint.get(_KEY) or "0"), self._parts()
        )

    @property
    def _module(self) -> Any:
        return self.lightning_module

    def _parts(self) -> dict[str, Any]:
        models, optimizers = (
            numbered("model", self._nodes.models),
            numbered("optimizer", self._nodes.optimizers),
        )
        return {**models, **optimizers, "scaler": getattr(self.precision_plugin, "scaler", None)}


class FabricGossipStrategy(_Gossiping, fabric_strategies.DDPStrategy):
    """In place of Fabric's `strategy="ddp"`. Evaluation and `fabric.save` see the nodes' mean.

    Args:
        topology: the graph, as for `td.Network`, or a network.
        wrap: makes one of `td.optim` from each optimizer and the network. Default: `Gossip` with overlap.
        args, kwargs: those of Fabric's `DDPStrategy`.
    """

    def setup_environment(self) -> None:
        super().setup_environment()
        self._watch, self._backward_sync_control = Watch(self._nodes), _NoSync()  # type: ignore[assignment]
        instances(Fabric)  # before a gc.freeze() can hide ours

    def setup_module(self, module: nn.Module) -> Any:
        self._nodes.add_model(module)
        self._watch.add_model(module)
        return module

    def setup_optimizer(self, optimizer: Optimizer) -> Optimizer:
        wrapped = self._wrap(optimizer)
        fabrics = [
            each for each in instances(Fabric) if getattr(each, "_strategy", None) is self and each.loggers
        ]
        self._watch.add_optimizer(wrapped, fabrics[0].log_dict if fabrics else None)
        return wrapped

    def save_checkpoint(self, path: Any, state: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        path, parts = self._from_rank_0(str(path)), self._parts(state)
        name = self._save_nodes(path, parts) if parts else None
        with self._nodes.mean():
            super().save_checkpoint(path, {**state, _KEY: name} if name else state, *args, **kwargs)
        self._drop_older(path, name)

    def load_checkpoint(self, path: Any, state: Any = None, *args: Any, **kwargs: Any) -> dict[str, Any]:
        rest = super().load_checkpoint(path, state, *args, **kwargs)
        name, given = rest.pop(_KEY, None), state if isinstance(state, dict) else {}
        if parts := self._parts(given):
            self._nodes.load(_beside(path) / (name or "0"), parts)
        elif name and any(isinstance(part, Optimizer) for part in given.values()):
            raise ValueError(
                "each node has a state of its own in this checkpoint: call fabric.setup before loading"
            )
        self._watch.forget()
        return rest

    def _parts(self, state: dict[str, Any]) -> dict[str, Any]:
        """Nothing, unless the state can be resumed from."""
        if not any(isinstance(part, Stateful) for part in state.values()):
            return {}
        parts = {key: part for key, part in state.items() if isinstance(part, nn.Module | Stateful)}
        return {**parts, "fabric_scaler": getattr(self.precision, "scaler", None)}


class _NoSync:
    """Only a step communicates, so `fabric.no_backward_sync` has nothing to stop."""

    def no_backward_sync(self, module: nn.Module, enabled: bool) -> Any:
        return nullcontext()


def _beside(path: Any) -> Path:
    if "://" in str(path).removeprefix("file://"):
        raise ValueError(
            f"each node saves its own state beside {path}, which needs a file system: use a local folder"
        )
    return Path(f"{Path(str(path).removeprefix('file://')).resolve()}.nodes")  # `last.ckpt` may be a link
