"""Hugging Face's Trainer without DistributedDataParallel."""

import copy
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchdec.common.checks import import_extra
from torchdec.integrations.nodes import TOPOLOGY, Nodes, Wrap, numbered
from torchdec.network.network import Network

import_extra("transformers", "transformers", "GossipTrainer")

from transformers import Trainer  # noqa: E402
from transformers.trainer import TRAINER_STATE_NAME  # noqa: E402

from torchdec.integrations.accelerate import decentralize  # noqa: E402

__all__ = ["GossipTrainer"]


class GossipTrainer(Trainer):
    """A `Trainer` whose ranks gossip. Evaluation, saved models and the model after `train()` are their mean.

    Args:
        args, kwargs: those of `Trainer`.
        topology: the graph, as for `td.Network`, or a network.
        wrap: makes one of `td.optim` from the optimizer and the network. Default: `Gossip` with overlap.
    """

    model: Any
    optimizer: Any

    def __init__(self, *args: Any, topology: Any = TOPOLOGY, wrap: Wrap | None = None, **kwargs: Any) -> None:
        self._nodes = Nodes(topology, wrap)
        super().__init__(*args, **kwargs)

    @property
    def net(self) -> Network:
        """The `td.Network` of the ranks."""
        return self._nodes.net

    def create_accelerator_and_postprocess(self) -> None:
        self.args: Any = copy.copy(self.args)
        self.args.average_tokens_across_devices = False  # it would make all ranks meet in every step
        self._nodes.timeout = self.args.ddp_timeout
        super().create_accelerator_and_postprocess()
        decentralize(self.accelerator, self._nodes)

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        if resume_from_checkpoint:
            whole = _whole_checkpoint(resume_from_checkpoint, Path(self.args.output_dir))
            resume_from_checkpoint = self.net.transport.gather_objects(whole)[0]
        return super().train(resume_from_checkpoint, *args, **kwargs)

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        with self._mean():
            return super().evaluate(*args, **kwargs)

    def evaluation_loop(self, *args: Any, **kwargs: Any) -> Any:
        with self._mean():
            return super().evaluation_loop(*args, **kwargs)

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        with self._nodes.mean():
            super().save_model(*args, **kwargs)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if (
            self._nodes.training and self.control.should_log and "loss" in logs
        ):  # the loop's call, on every rank
            logs |= self._nodes.metrics()
        super().log(logs, *args, **kwargs)

    def _prepare_for_training(self, max_steps: int, loader: Any, resume_from_checkpoint: Any) -> Any:
        nodes = self._nodes
        if self.optimizer is None:  # the first run, or a new model from `model_init`
            nodes.forget()
        for optimizer in nodes.optimizers:
            optimizer.restart()
        prepared = super()._prepare_for_training(max_steps, loader, resume_from_checkpoint)
        nodes.models = []
        nodes.add_model(self.model)
        nodes.start()
        if resume_from_checkpoint is not None:
            nodes.load(Path(resume_from_checkpoint, "nodes"), self._parts())
        return prepared

    def _save_checkpoint(self, model: Any, trial: Any) -> None:
        state = Path(self._get_output_dir(trial), f"checkpoint-{self.state.global_step}", TRAINER_STATE_NAME)
        with self.net.transport.together():  # it is written last, and so tells a whole checkpoint
            state.unlink(missing_ok=True)
        super()._save_checkpoint(model, trial)

    def _save_rng_state(self, output_dir: str) -> None:
        """The last thing that every rank writes, before rank 0 deletes older checkpoints."""
        super()._save_rng_state(output_dir)
        self._nodes.save(Path(output_dir, "nodes"), self._parts())

    def _finalize_training(self, *args: Any, **kwargs: Any) -> Any:
        self._nodes.settle()  # before the best model is loaded
        return super()._finalize_training(*args, **kwargs)

    @contextmanager
    def _mean(self) -> Iterator[None]:
        if hasattr(
            self.optimizer, "eval"
        ):  # a schedule-free optimizer moves the weights, which must come first
            self.optimizer.eval()
        with self._nodes.mean():
            yield

    def _parts(self) -> dict[str, Any]:
        optimizers = numbered("optimizer", self._nodes.optimizers)
        return {"model": self.model, **optimizers, "scaler": self.accelerator.scaler}


def _whole_checkpoint(asked: Any, output_dir: Path) -> str:
    """What was asked for, unless a kill cut its save short: then the newest whole one before it."""
    if asked is not True and (not Path(asked).is_dir() or _step_of(Path(asked)) is not None):
        return str(asked)
    folder = output_dir if asked is True else Path(asked).parent
    found = [(step, path) for path in folder.glob("checkpoint-*") if (step := _step_of(path)) is not None]
    if asked is not True:
        number = Path(asked).name.removeprefix("checkpoint-")
        found = [(step, path) for step, path in found if number.isdigit() and step < int(number)]
    if not found:
        raise ValueError(
            f"{folder if asked is True else asked} holds no whole checkpoint: train without resuming"
        )
    if asked is not True:
        warnings.warn(f"the save of {asked} was cut short: resuming from {max(found)[1]}", stacklevel=3)
    return str(max(found)[1])


def _step_of(folder: Path) -> int | None:
    try:
        return json.loads((folder / TRAINER_STATE_NAME).read_bytes())["global_step"]
    except (OSError, ValueError):
        return None


# Trainer has no public hooks at these moments. Were one renamed, ours would be skipped in silence.
for _hook in ("_prepare_for_training", "_save_checkpoint", "_save_rng_state", "_finalize_training"):
    if not hasattr(Trainer, _hook):
        raise ImportError(f"GossipTrainer needs Trainer.{_hook}: run `pip install transformers==5.27.1`")
