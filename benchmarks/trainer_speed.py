"""GossipTrainer against Hugging Face's Trainer

A GPT-2 of 2 layers and width 128 (0.44 million weights, no dropout) learns the bytes of Python's reference
manual, as the standard library ships it, for 1,200 steps of 8 passages of 64 bytes on each of 4 gloo ranks.
Both trainers have the same arguments: AdamW at 0.008, warmed up over a quarter of the steps, then a linear
decay. The ranks share a loopback that `tc tbf` limits to 1 Gbit/s in all. A time is the whole loop's, over
its steps. DDP's share of communication is what it takes beyond ranks that never talk. The loss is that of the
final model on the last 5% of the text. Gossip learns less from each early step: runs cut to 200 or 300 steps
ended 4 to 6% above Trainer's loss at rates up to 0.002, and 5 to 9% above it with each side's best rate.
"""

from benchmarks.common import Figure, report
from benchmarks.support.ranks import launch


def main():
    runs = launch("benchmarks.support.trainer_steps", rate="1gbit")
    (alone, _), (ddp, ddp_loss), (gossip, loss) = (runs[name] for name in ("alone", "ddp", "gossip"))
    figures = [
        Figure(
            "Share of DDP's step that is communication",
            100 * (1 - alone / ddp),
            "%",
            at_least=50,
            detail=f"{1e3 * alone:.0f} ms without",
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
