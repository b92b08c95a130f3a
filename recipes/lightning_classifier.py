"""python recipes/lightning_classifier.py --devices 4 --out runs/lightning

A Lightning classifier of scikit-learn's digits. The marked line is all that differs from a script for DDP.
Lightning starts the processes itself, or torchrun does. It needs `pip install ".[lightning]"`.
"""

import argparse
from pathlib import Path

import lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchdec.integrations.lightning import GossipStrategy


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(64, 128), nn.BatchNorm1d(128), nn.ReLU(), nn.Linear(128, 10))

    def training_step(self, batch):
        loss = nn.functional.cross_entropy(self.layers(batch[0]), batch[1])
        self.log("loss", loss)
        return loss

    def validation_step(self, batch):
        self.log("accuracy", (self.layers(batch[0]).argmax(1) == batch[1]).float().mean(), sync_dist=True)

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters(), lr=0.01)
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_epochs)]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--devices", type=int, default=4)
parser.add_argument("--accelerator", default="cpu", help="or gpu")
parser.add_argument("--epochs", type=int, default=20)
parser.add_argument("--out", type=Path, default="runs/lightning")
args = parser.parse_args()

pixels, digits = load_digits(return_X_y=True)
images, labels = torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(digits)
train = DataLoader(TensorDataset(images[:1497], labels[:1497]), batch_size=32, shuffle=True, drop_last=True)
validation = DataLoader(TensorDataset(images[1497:], labels[1497:]), batch_size=300)

lightning.seed_everything(0, verbose=False)
best = ModelCheckpoint(args.out, monitor="accuracy", mode="max")
trainer = lightning.Trainer(
    strategy=GossipStrategy(),  # in place of "ddp"
    accelerator=args.accelerator,
    devices=args.devices,
    max_epochs=args.epochs,
    callbacks=[best, EarlyStopping("accuracy", mode="max", patience=5)],
    logger=TensorBoardLogger(args.out, name="events"),
    log_every_n_steps=5,
)
trainer.fit(Classifier(), train, validation)
if trainer.is_global_zero:
    print(f"validation accuracy {best.best_model_score:.1%} in {best.best_model_path}")
