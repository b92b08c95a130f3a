"""torchrun --nproc-per-node 4 recipes/slow_link.py --text book.txt

A small transformer learns the characters of a text, over a link that the model takes many steps to cross.
Gossip times the first steps and the link, says which period it chose, and then sends one fragment of the
model in each step. Without --text it reads the reference manual that comes with Python.
"""

import argparse
from pathlib import Path
from pydoc_data.topics import topics

import torch
from torch import nn

import torchdec as td

CONTEXT, BATCH, WARM_UP = 32, 16, 50


class Transformer(nn.Module):
    def __init__(self, characters, width=64, layers=2):
        super().__init__()
        self.characters, self.places = nn.Embedding(characters, width), nn.Embedding(CONTEXT, width)
        layer = nn.TransformerEncoderLayer(width, 4, 4 * width, 0.0, batch_first=True, norm_first=True)
        self.layers = nn.TransformerEncoder(layer, layers, nn.LayerNorm(width), enable_nested_tensor=False)
        self.head = nn.Linear(width, characters)

    def forward(self, passages):
        """The loss of guessing each character from those before it."""
        x = self.characters(passages[:, :-1]) + self.places.weight
        x = self.layers(x, nn.Transformer.generate_square_subsequent_mask(CONTEXT, x.device), is_causal=True)
        return nn.functional.cross_entropy(self.head(x).flatten(0, 1), passages[:, 1:].flatten())


def read(path=None):
    """Passages to train on, 128 others from the last tenth of the text, and the number of distinct bytes."""
    raw = path.read_bytes() if path else "\n".join(dict.fromkeys(topics.values())).encode()
    if len(raw) < 100 * CONTEXT:
        raise SystemExit(f"{path} has {len(raw)} bytes: give a text of at least {100 * CONTEXT}")
    alphabet, text = torch.frombuffer(bytearray(raw), dtype=torch.uint8).unique(return_inverse=True)
    train, held_out = (part.unfold(0, CONTEXT + 1, 1) for part in text.tensor_split([len(text) * 9 // 10]))
    return train, held_out[:: max(1, len(held_out) // 128)][:128], len(alphabet)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--text", type=Path)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--out", type=Path, default="runs/slow_link")
    args = parser.parse_args()

    train, held_out, characters = read(args.text)
    net, model = td.Network("one-peer-exponential"), Transformer(characters)
    adamw = torch.optim.AdamW(model.parameters(), lr=0.01)  # half the rate that suits DDP
    opt = td.optim.Gossip(adamw, net, period="auto", stream=True, outer_momentum=0.4, wire_dtype=torch.int8)
    schedule = torch.optim.lr_scheduler.LinearLR(opt, 1 / WARM_UP, total_iters=WARM_UP)
    torch.manual_seed(rank := net.local_nodes[0])  # each node draws passages of its own

    with td.Monitor(args.out, net) as monitor:
        for step in range(1, args.steps + 1):
            opt.zero_grad()
            loss = model(train[torch.randint(len(train), (BATCH,))])
            loss.backward()
            opt.step()
            schedule.step()
            if step % 50 == 0:  # without params=, whose consensus error would send the whole model
                monitor.log(step, loss=loss)
    final = net.averaged(model)
    if rank == 0:
        print(
            f"held-out loss {final(held_out):.3f}, with period {opt.period} and {net.bytes_sent / 1e6:.1f} MB"
        )
        torch.save(final.state_dict(), args.out / "model.pt")


if __name__ == "__main__":
    main()
