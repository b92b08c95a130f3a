"""Draws the manual's pictures from real runs: `make pictures`, or `python -m docs.draw NAME ...`."""

import io
import json
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import torch
from matplotlib.figure import Figure
from PIL import Image
from sklearn.datasets import load_digits
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

ROOT = Path(__file__).parents[1]
TORCHRUN = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 4"
WIDTH = 1200


def run(command, meanwhile=lambda job, out: None):
    """The folder to which `python command` wrote, with what it printed in stdout.txt."""
    out = Path(tempfile.mkdtemp()) / "out"
    words = [sys.executable, *command.split(), "--out", out]
    with psutil.Popen(words, cwd=ROOT, stdout=subprocess.PIPE, text=True) as job:
        meanwhile(job, out)
        printed = job.communicate()[0]
    if job.returncode:
        raise subprocess.CalledProcessError(job.returncode, words)
    (out / "stdout.txt").write_text(printed)
    return out


def logged(out):
    folder = next(out.rglob("events.out.*")).parent
    return EventAccumulator(str(folder), size_guidance={"scalars": 0, "images": 0}).Reload()


def panels(count, height=2.8):
    figure = Figure(figsize=(9, height), dpi=110, layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def own(command, file):
    return Image.open(run(command) / file)


def curves(commands, *tags):
    """A panel for each logged value, with a line for each of the labelled `commands`."""
    figure, axes = panels(len(tags))
    for label, command in commands.items():
        events = logged(run(command))
        for axis, tag in zip(axes, tags, strict=True):
            steps, values = zip(*((event.step, event.value) for event in events.Scalars(tag)), strict=True)
            axis.plot(steps, values, ".-" if len(steps) < 10 else "-", label=label)
            scale = "log" if tag.endswith("consensus_error") else "linear"
            axis.set(xlabel="step", ylabel=re.sub("[_/]", " ", tag), yscale=scale)
            axis.grid(True, alpha=0.3)
    if len(commands) > 1:
        axes[0].legend()
    return figure


def curves_of(command, *tags):
    return curves({None: command}, *tags)


def with_and_without_tracking(recipe):
    commands = {"with tracking": recipe, "without": f"{recipe} --no-track"}
    return curves(commands, "accuracy", "consensus_error")


def bars(scores, titles):
    """A panel for each title, from `scores` that map a label to a value for each."""
    figure, axes = panels(len(titles), 2.4)
    for axis, title, values in zip(axes, titles, zip(*scores.values(), strict=True), strict=True):
        axis.bar_label(axis.bar(list(scores), values), fmt="%.3g")
        axis.set_title(title, size=10)
        axis.margins(y=0.15)
    return figure


def pixels(event):
    return np.array(Image.open(io.BytesIO(event.encoded_image_string)))


def barycenter_agreement():
    frames = logged(run("recipes/barycenter_agreement.py")).Images("nodes")
    figure = Figure(figsize=(9, 2.6), dpi=110, layout="constrained")
    for axis, frame in zip(figure.subplots(3), (frames[0], frames[1], frames[-1]), strict=True):
        axis.imshow(pixels(frame))
        axis.set(xticks=[], yticks=[], ylabel=f"round {frame.step}")
    return figure


def elastic():
    def kill_rank_0(job, out):
        while not (out / "checkpoint").exists() and job.poll() is None:  # the sign of step 100
            time.sleep(0.1)
        next(child for child in job.children(recursive=True) if child.name() == "torchdec-0").kill()

    out = run(f"{TORCHRUN} -m torchdec.keep recipes/elastic.py --steps 400", kill_rank_0)
    figure, axes = panels(2)
    for rank in (1, 0):
        events = logged(out / f"rank-{rank}")
        for axis, tag in zip(axes, ("accuracy", "alive"), strict=True):
            points = [(event.step, event.value) for event in events.Scalars(tag)]
            axis.plot(*zip(*points, strict=True), ".", markersize=2 + 3 * rank, label=f"rank {rank}")
            axis.set(xlabel="step", ylabel=tag)
    axes[0].legend()
    axes[1].set_yticks([3, 4])
    return figure


def learn_barycentric_weights():
    events = logged(run("recipes/learn_barycentric_weights.py"))
    figure, (weights, *pictures) = panels(3, 2.4)
    for shape in ("disc", "cross", "frame"):
        weights.plot([event.value for event in events.Scalars(shape)], label=shape)
    weights.set(xlabel="step", ylabel="weight")
    weights.legend(fontsize=8, loc=(0.55, 0.5))
    frames = events.Images("barycenter, target")
    for axis, frame in zip(pictures, (frames[0], frames[-1]), strict=True):
        axis.imshow(pixels(frame))
        axis.set(xticks=[], yticks=[], xlabel=f"step {frame.step}: barycenter, target")
    return figure


def no_gradient():
    model, (figure, axes) = torch.nn.Linear(64, 10), panels(12, 1.1)
    model.load_state_dict(torch.load(run("recipes/no_gradient.py") / "model.pt"))
    for axis, image in zip(axes, torch.tensor(load_digits().images[-12:] / 16).float(), strict=True):
        axis.imshow(image, cmap="gray_r")
        axis.set(xticks=[], yticks=[], title=str(int(model(image.flatten()).argmax())))
    return figure


def personal_layers():
    printed = (run("recipes/personal_layers.py --method Gossip") / "stdout.txt").read_text()
    lines = re.findall(r"personal: (\w+) +mean accuracy ([\d.]+)% +worst client ([\d.]+)%", printed)
    scores = {layer: (float(mean), float(worst)) for layer, mean, worst in lines}
    return bars(scores, ("accuracy over all rows, %", "accuracy of the worst client, %"))


def robust_regression():
    scores = json.loads((run("recipes/robust_regression.py") / "result.json").read_text())
    pairs = {name: (score["mean"], score["worst"]) for name, score in scores.items()}
    return bars(pairs, ("mean loss", "mean loss on the worst tenth of the rows"))


COMPARE = "-m torchdec compare --methods"
PICTURES = {
    "readme": partial(own, f"{COMPARE} LBFGS,APAPC,Mudag,NIDS --l2 0.01", "convergence.png"),
    "tutorial": partial(
        own,
        f"{COMPARE} DGD,NIDS,APAPC,LBFGS --data data/patients.csv --partition column:hospital --l2 0.01 "
        "--steps 1000",
        "convergence.png",
    ),
    "compare_federated": partial(own, "recipes/compare_federated.py", "comparison.png"),
    "lying_nodes": partial(own, "recipes/lying_nodes.py", "liars.png"),
    "private_accuracy": partial(own, "recipes/private_accuracy.py", "privacy.png"),
    "reproduce_rates": partial(own, "recipes/reproduce_rates.py --quick", "kappa.png"),
    "drop_in": partial(curves_of, f"{TORCHRUN} recipes/drop_in.py", "accuracy", "consensus_error"),
    "resnet": partial(curves_of, f"{TORCHRUN} recipes/resnet.py", "accuracy", "consensus_error"),
    "slow_link": partial(curves_of, f"{TORCHRUN} recipes/slow_link.py", "loss", "bytes_sent"),
    "lightning_classifier": partial(
        curves_of, "recipes/lightning_classifier.py", "accuracy", "consensus_error"
    ),
    "lora_trainer": partial(
        curves_of, f"{TORCHRUN} recipes/lora_trainer.py LICENSE", "eval/loss", "train/consensus_error"
    ),
    "gcn_cora": partial(with_and_without_tracking, "recipes/gcn_cora.py"),
    "skewed_simulation": partial(with_and_without_tracking, "recipes/skewed_simulation.py"),
    "barycenter_agreement": barycenter_agreement,
    "elastic": elastic,
    "learn_barycentric_weights": learn_barycentric_weights,
    "no_gradient": no_gradient,
    "personal_layers": personal_layers,
    "robust_regression": robust_regression,
}


def save(picture, path):
    """With a small palette, since the repository keeps every version."""
    if isinstance(picture, Figure):
        picture.savefig(path)
        picture = Image.open(path)
    picture = picture.convert("RGB")
    picture.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    picture.quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as tempfile.tempdir:
        for name in sys.argv[1:] or PICTURES:
            print(name, flush=True)
            save(PICTURES[name](), ROOT / "docs" / "pictures" / f"{name}.png")
