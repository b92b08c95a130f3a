"""torchrun --nproc-per-node 4 recipes/lora_trainer.py README.md --out runs/lora

LoRA on distilgpt2 with Hugging Face's Trainer, on any text file. The marked line is all that differs from a
script for DDP, and only the adapters travel. It needs `pip install ".[transformers]" peft`, and runs without
torchrun too. Start it again with --resume to go on from the last checkpoint.
"""

import argparse
import os
from pathlib import Path

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer, TrainingArguments

from torchdec.integrations.transformers import GossipTrainer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("text", type=Path)
parser.add_argument("--model", default="distilbert/distilgpt2")
parser.add_argument("--steps", type=int, default=40)
parser.add_argument("--length", type=int, default=64, help="tokens in a passage")
parser.add_argument("--resume", action="store_true")
parser.add_argument("--out", type=Path, default="runs/lora")
args = parser.parse_args()

try:
    text = args.text.read_text(encoding="utf-8-sig")
except (OSError, UnicodeError) as error:
    parser.error(f"{args.text} must be a text file in UTF-8: {error}")
tokens = AutoTokenizer.from_pretrained(args.model)(text, verbose=False).input_ids
starts = range(0, len(tokens) - args.length + 1, args.length)
passages = [dict.fromkeys(("input_ids", "labels"), tokens[i : i + args.length]) for i in starts]
if len(passages) < 2:
    parser.error(f"{args.text} has {len(tokens)} tokens, too few for two passages: lower --length")
held_out = min(64, max(1, len(passages) // 10))

model = AutoModelForCausalLM.from_pretrained(args.model)
model = get_peft_model(model, LoraConfig(task_type="CAUSAL_LM", r=8, lora_alpha=16, fan_in_fan_out=True))
on_cpu = not torch.cuda.is_available()
settings = TrainingArguments(
    args.out,
    max_steps=args.steps,
    learning_rate=2e-3,
    per_device_train_batch_size=2,
    eval_strategy="steps",
    eval_on_start=True,
    eval_steps=20,
    save_steps=20,
    save_total_limit=2,
    logging_steps=min(10, args.steps),
    report_to="tensorboard",
    use_cpu=on_cpu,
    ddp_backend="gloo" if on_cpu and "RANK" in os.environ else None,
)
trainer = GossipTrainer(  # in place of Trainer
    model, settings, train_dataset=passages[:-held_out], eval_dataset=passages[-held_out:]
)
trainer.train(resume_from_checkpoint=args.resume)
loss = trainer.evaluate()["eval_loss"]
trainer.save_model(args.out / "adapter")
if trainer.is_world_process_zero():
    net = trainer.net
    print(f"held-out loss {loss:.3f} after {net.rounds} rounds and {net.bytes_sent / 1e6:.0f} MB")
