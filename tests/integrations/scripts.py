"""One training, as each framework's user would write it: two batches a step, three steps an epoch."""

import csv
import warnings
from types import SimpleNamespace

import lightning
import torch
import torch.distributed as dist
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from accelerate.tracking import GeneralTracker
from lightning.fabric.loggers import CSVLogger as FabricLogger
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from safetensors.torch import load_file
from torch.utils.data import DataLoader
from transformers import TrainingArguments

from tests.integrations.problem import BATCH, CLIP, NODES, ROWS, Model, adamw, halving, values
from torchdec.integrations.accelerate import prepare
from torchdec.integrations.lightning import FabricGossipStrategy, GossipStrategy
from torchdec.integrations.transformers import GossipTrainer

EPOCH = len(ROWS) // (NODES * BATCH * 2)  # steps
ITEMS = [{"x": x, "labels": 0} for x in ROWS]


def outcome(model, net, **facts):
    return SimpleNamespace(seen=model.seen, final=values(model), rounds=net.rounds, **facts)


def read_log(folder):
    rows = [
        row for file in folder.glob("**/metrics.csv") for row in csv.DictReader(file.read_text().splitlines())
    ]
    return [{key: float(value) for key, value in row.items() if value} for row in rows]


def arguments(folder, **changes):
    reset_accelerate()
    usual = {
        "use_cpu": True,
        "ddp_backend": "gloo",
        "report_to": [],
        "disable_tqdm": True,
        "max_grad_norm": CLIP,
    }
    return TrainingArguments(folder, per_device_train_batch_size=BATCH, **usual | changes)


def reset_accelerate():
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


def hugging_face(folder, epochs, *, resume=False, dropout=0.0, half=False, **gossip):
    model = Model(dropout)
    optimizer = adamw(model.parameters())
    args = arguments(
        folder,
        num_train_epochs=epochs,
        gradient_accumulation_steps=2,
        eval_strategy="epoch",
        save_strategy="epoch",
        save_total_limit=1,
        logging_steps=1,
        bf16=half,
    )
    trainer = GossipTrainer(
        model,
        args,
        train_dataset=ITEMS,
        eval_dataset=ITEMS,
        optimizers=(optimizer, halving(optimizer)),
        **gossip,
    )
    trainer.train(resume_from_checkpoint=resume)
    log = trainer.state.log_history
    dist.barrier()
    saved = load_file(folder / f"checkpoint-{epochs * EPOCH}" / "model.safetensors")
    scores = [entry["eval_loss"] for entry in log if "eval_loss" in entry]
    return outcome(model, trainer.net, saved=values(saved), scores=scores, log=log)


class Tracker(GeneralTracker):
    name, requires_logging_directory, tracker = "list", False, None

    def __init__(self):
        self.entries = []

    def log(self, values, step=None):
        self.entries.append(values)


class Epochs:
    done = 0

    def state_dict(self):
        return vars(self)

    def load_state_dict(self, state):
        vars(self).update(state)


def accelerate(folder, epochs, *, resume=False, dropout=0.0, half=False, project=None, **gossip):
    reset_accelerate()
    accelerator = Accelerator(
        cpu=True,
        gradient_accumulation_steps=2,
        mixed_precision="bf16" if half else "no",
        log_with=(tracker := Tracker()),
        project_config=project,
    )
    accelerator.init_trackers("test")
    model, scores, where = Model(dropout), [], None if project else folder
    optimizer = adamw(model.parameters())
    optimizer, model, loader, scheduler = prepare(
        accelerator, optimizer, model, DataLoader(ROWS, BATCH), halving(optimizer, NODES), **gossip
    )
    accelerator.register_for_checkpointing(progress := Epochs())
    if resume:
        accelerator.load_state(where)
        accelerator.project_configuration.iteration = progress.done
    while progress.done < epochs:
        model.train()
        for x in loader:
            with accelerator.accumulate(model):
                accelerator.backward(model(x)["loss"])
                if accelerator.sync_gradients:
                    accelerator.clip_grad_norm_(model.parameters(), CLIP)
                optimizer.step(), scheduler.step(), optimizer.zero_grad()
        with torch.no_grad():
            scores.append(float(model.eval()(ROWS)["loss"]))
        progress.done += 1
        accelerator.save_state(where)
    own = values(model)
    accelerator.save_model(model, folder / "export")
    accelerator.state.destroy_process_group = lambda: None  # the other tests need it
    accelerator.end_training()
    del accelerator.state.destroy_process_group
    dist.barrier()
    saved = values(load_file(folder / "export" / "model.safetensors"))
    return outcome(model, accelerator.net, saved=saved, scores=scores, log=tracker.entries, own=own)


class Module(lightning.LightningModule):
    def __init__(self, dropout=0.0):
        super().__init__()
        self.model, self.scores = Model(dropout), []

    def training_step(self, x):
        return self.model(x)["loss"]

    def validation_step(self, _):
        self.scores.append(float(self.model(ROWS)["loss"]))
        self.log("score", self.scores[-1], batch_size=1)

    def configure_optimizers(self):
        optimizer = adamw(self.parameters())
        return [optimizer], [{"scheduler": halving(optimizer), "interval": "step"}]


def lightning_trainer(strategy, **changes):
    usual = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    usual |= {"enable_checkpointing": "callbacks" in changes, "limit_val_batches": 1}
    return lightning.Trainer(accelerator="cpu", devices=NODES, strategy=strategy, **usual | changes)


def fit(trainer, module, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        trainer.fit(module, DataLoader(ROWS, BATCH), DataLoader(ROWS, BATCH), **options)


def lightning_(folder, epochs, *, resume=False, dropout=0.0, half=False, **gossip):
    module, strategy = Module(dropout), GossipStrategy(find_unused_parameters=True, **gossip)
    trainer = lightning_trainer(
        strategy,
        max_epochs=epochs,
        accumulate_grad_batches=2,
        gradient_clip_val=CLIP,
        precision="bf16-mixed" if half else "32-true",
        logger=CSVLogger(folder / "log"),
        log_every_n_steps=1,
        callbacks=[
            ModelCheckpoint(folder, "model", save_on_train_epoch_end=True, enable_version_counter=False)
        ],
    )
    fit(trainer, module, ckpt_path=folder / "model.ckpt" if resume else None)
    saved = values(torch.load(folder / "model.ckpt", weights_only=True)["state_dict"])
    return outcome(module.model, strategy.net, saved=saved, scores=module.scores, log=read_log(folder))


def fabric(folder, epochs, *, resume=False, dropout=0.0, half=False, **gossip):
    strategy, logger = (
        FabricGossipStrategy(**gossip),
        FabricLogger(folder / "log", flush_logs_every_n_steps=1),
    )
    precision = "bf16-mixed" if half else "32-true"
    fabric = lightning.Fabric(
        accelerator="cpu", devices=NODES, strategy=strategy, loggers=logger, precision=precision
    )
    fabric.launch()
    bare, scores = Model(dropout), []
    model, optimizer = fabric.setup(bare, adamw(bare.parameters()))
    loader = fabric.setup_dataloaders(DataLoader(ROWS, BATCH))
    state = {"model": model, "optimizer": optimizer, "scheduler": halving(optimizer), "epoch": 0}
    if resume:
        assert fabric.load(folder / "state.ckpt", state) == {}
    while state["epoch"] < epochs:
        model.train()
        for i, x in enumerate(loader):
            with fabric.no_backward_sync(model, enabled=i % 2 == 0):
                fabric.backward(model(x)["loss"] / 2)
            if i % 2:
                fabric.clip_gradients(model, optimizer, max_norm=CLIP)
                optimizer.step(), state["scheduler"].step(), optimizer.zero_grad()
        with torch.no_grad():
            scores.append(float(model.eval()(ROWS)["loss"]))
        state["epoch"] += 1
        fabric.save(folder / "state.ckpt", state)
    own, saved = values(bare), values(torch.load(folder / "state.ckpt", weights_only=True)["model"])
    mean = strategy.net.averaged(model).module
    return outcome(mean, strategy.net, saved=saved, scores=scores, log=read_log(folder), own=own)


SCRIPTS = {"trainer": hugging_face, "accelerate": accelerate, "lightning": lightning_, "fabric": fabric}
