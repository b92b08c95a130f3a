"""GossipTrainer against Hugging Face's Trainer

A GPT-2 of 2 layers and width 64 (0.12 million weights, no dropout) learns the bytes of Python's reference
manual, as the standard library ships it, for 1,200 steps of 8 passages of 32 bytes on each of 4 gloo ranks.
Both trainers have the same arguments: AdamW at 0.015, warmed up over a quarter of the steps, then a linear
decay. The loss is that of the final model on the last 5% of the text, for one seed. Then `tc tbf` limits the
loopback so that DDP's traffic takes 1.5 times a step of ranks that never talk, and each trainer is timed over
80 steps. DDP's share of communication is what it takes beyond those ranks. Gossip learns less from each early
step: with width 128, runs of 200 or 300 steps ended 4 to 9% above Trainer's loss.
"""

from benchmarks.common import Figure, report
from benchmarks.support.ranks import launch


def main():
    runs = launch("benchmarks.support.trainer_steps", rate="10gbit")
    alone, ddp, gossip = (runs["seconds"][name] for name in ("alone", "ddp", "gossip"))
    ddp_loss, loss = runs["losses"]["ddp"], runs["losses"]["gossip"]
    figures = [
        Figure(
            "Share of DDP's step that is communication",
            100 * (1 - alone / ddp),
            "%",
            at_least=50,
            detail=f"{1e3 * alone:.0f} ms without; the link has {runs['rate'] / 1e6:.0f} Mbit/s",
        ),
        Figure(
            "Speed over Trainer",
            ddp / gossip,
            at_least=1.6,
            detail=f"{1e3 * gossip:.0f} ms against {1e3 * ddp:.0f} ms",
        ),
        Figure(
            "Held-out loss over Trainer's",
            loss / ddp_loss,
            at_most=1.03,
            detail=f"{loss:.3f} against {ddp_loss:.3f}",
        ),
    ]
    report(__file__, figures)


if __name__ == "__main__":
    main()
