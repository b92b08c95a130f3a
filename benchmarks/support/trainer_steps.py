"""One rank's side of benchmarks/trainer_speed.py: seconds per step and held-out loss of each trainer."""

import json
import tempfile
from functools import partial
from pydoc_data.topics import topics

import torch
import torch.distributed as dist
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments

import torchdec as td
from torchdec.integrations.transformers import GossipTrainer

LENGTH, STEPS = 64, 1200
TRAINERS = {
    "alone": (partial(GossipTrainer, wrap=partial(td.optim.Gossip, period=10**9)), 150),
    "ddp": (Trainer, STEPS),
    "gossip": (GossipTrainer, STEPS),
}


def measure(kind, steps, folder):
    text = torch.tensor(list("\n".join(dict.fromkeys(topics.values())).encode()))
    passages = [{"input_ids": x, "labels": x} for x in text.unfold(0, LENGTH, LENGTH)]
    cut = len(passages) * 19 // 20
    torch.manual_seed(0)
    sizes = {"vocab_size": 256, "n_positions": LENGTH, "n_embd": 128, "n_layer": 2, "n_head": 4}
    dropout = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0.0)
    model = GPT2LMHeadModel(
        GPT2Config(**sizes, **dropout, activation_function="gelu", bos_token_id=0, eos_token_id=0)
    )
    arguments = TrainingArguments(
        folder,
        max_steps=steps,
        learning_rate=8e-3,
        warmup_steps=STEPS // 4,
        per_device_train_batch_size=8,
        save_strategy="no",
        use_cpu=True,
        ddp_backend="gloo",
        ddp_find_unused_parameters=False,
        disable_tqdm=True,
        report_to=[],
    )
    trainer = kind(model, arguments, train_dataset=passages[:cut], eval_dataset=passages[cut:])
    return trainer.train().metrics["train_runtime"] / steps, trainer.evaluate()["eval_loss"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        results = {name: measure(kind, steps, folder) for name, (kind, steps) in TRAINERS.items()}
    dist.barrier()
    if dist.get_rank() == 0:
        print(json.dumps(results))
