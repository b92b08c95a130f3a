"""One rank's side of benchmarks/trainer_speed.py: seconds per step and held-out loss of each trainer."""

import json
import subprocess
import tempfile
from functools import partial
from pydoc_data.topics import topics

import torch
import torch.distributed as dist
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments

import torchdec as td
from benchmarks.support.ranks import shaping
from torchdec.integrations.transformers import GossipTrainer

LENGTH, STEPS, TIMED = 32, 1200, 80
TRAINERS = {"ddp": Trainer, "gossip": GossipTrainer}
ALONE = partial(GossipTrainer, wrap=partial(td.optim.Gossip, period=10**9))
TRAFFIC = 1.5  # what DDP sends in a step takes this many steps of computing


def measure(kind, steps, folder):
    text = torch.tensor(list("\n".join(dict.fromkeys(topics.values())).encode()))
    passages = [{"input_ids": x, "labels": x} for x in text.unfold(0, LENGTH, LENGTH)]
    cut = len(passages) * 19 // 20
    torch.manual_seed(0)
    sizes = {"vocab_size": 256, "n_positions": LENGTH, "n_embd": 64, "n_layer": 2, "n_head": 4}
    dropout = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0.0)
    model = GPT2LMHeadModel(
        GPT2Config(**sizes, **dropout, activation_function="gelu", bos_token_id=0, eos_token_id=0)
    )
    arguments = TrainingArguments(
        folder,
        max_steps=steps,
        learning_rate=0.015,
        warmup_steps=STEPS // 4,
        per_device_train_batch_size=8,
        save_strategy="no",
        use_cpu=True,
        ddp_backend="gloo",
        ddp_find_unused_parameters=False,
        per_device_eval_batch_size=256,
        disable_tqdm=True,
        report_to=[],
    )
    trainer = kind(model, arguments, train_dataset=passages[:cut], eval_dataset=passages[cut:])
    seconds = trainer.train().metrics["train_runtime"] / steps
    return seconds, trainer.evaluate()["eval_loss"], sum(p.nbytes for p in model.parameters())


def limit(bits_per_second):
    if dist.get_rank() == 0:
        subprocess.run(shaping("change", f"{bits_per_second:.0f}bit"), shell=True, check=True)
    dist.barrier()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        losses = {name: measure(kind, STEPS, folder)[1] for name, kind in TRAINERS.items()}
        alone, _, size = measure(ALONE, TIMED, folder)
        limit(rate := 8 * size * 2 * (dist.get_world_size() - 1) / (TRAFFIC * alone))
        seconds = {name: measure(kind, TIMED, folder)[0] for name, kind in TRAINERS.items()}
    dist.barrier()
    if dist.get_rank() == 0:
        print(json.dumps({"losses": losses, "seconds": seconds | {"alone": alone}, "rate": rate}))
