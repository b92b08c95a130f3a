"""The training loop: steps, evaluations at intervals, and the decision to stop."""

import math
import time
from collections.abc import Callable
from typing import Any

from torchdec.problems.base import Measures
from torchdec.run.drivers.base import Driver

Record = dict[str, float]

PAUSE_EVERY = 10  # steps
BLOW_UP = 1e10  # a loss this many times the first is divergence, well before it overflows


class Training:
    """All ranks measure the same values at the same steps, so all stop together.

    Attributes:
        history: a record of each evaluation. Its "residual" is relative to the first.
        seconds: spent in `run`, with evaluations and without checkpoints.
    """

    def __init__(self, driver: Driver) -> None:
        self.driver, self.config = driver, driver.config
        self.history: list[Record] = []
        self.seconds = 0.0
        self._first_residual = 1.0

    @property
    def error(self) -> float | None:
        """What `tol` bounds, where the problem has a residual."""
        last = self.history[-1]
        return max(last["residual"], last["consensus_error"]) if "residual" in last else None

    @property
    def converged(self) -> bool:
        return self.error is not None and self.config.tol > 0 and self.error <= self.config.tol

    def run(self, observe: Callable[[Record], None], pause: Callable[[], None] = lambda: None) -> None:
        """`observe` gets each evaluation. `pause` is called when a checkpoint is due, and every few steps."""
        driver, saves = self.driver, self.config.checkpoint_every or PAUSE_EVERY
        if not self.history or (driver.finished() and self.history[-1]["step"] != driver.steps):
            observe(self._evaluate())
        while not (self.converged or driver.finished()):
            started, interval = time.perf_counter(), self._interval()
            for _ in range(min(every - driver.steps % every for every in (interval, saves, PAUSE_EVERY))):
                driver.step()
                if driver.finished():
                    break
            if driver.steps % interval == 0 or driver.finished():
                observe(self._evaluate())
            self.seconds += time.perf_counter() - started
            pause()

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "seconds": self.seconds, "first_residual": self._first_residual}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.history, self.seconds = list(state["history"]), state["seconds"]
        self._first_residual = state["first_residual"]

    def _interval(self) -> int:
        """Steps between evaluations: few enough to stop promptly, many enough to cost little."""
        steps = self.driver.steps
        if self.config.eval_every:
            return self.config.eval_every
        if not self.driver.problem.convex:  # a pass over all rows is dear beside a mini-batch
            return 50 if steps < 500 else 250
        return 20 if steps < 100 else 50 if steps < 1000 else 100 if steps < 10_000 else 500

    def _evaluate(self) -> Record:
        driver, measures = self.driver, self.driver.measure()
        record: Record = {
            "step": driver.steps,
            "rounds": driver.net.rounds,
            "oracle_calls": driver.oracle_calls,
            "bytes_sent": driver.net.bytes_sent,
            "loss": measures.loss,
            "consensus_error": measures.consensus_error,
            **measures.extras,
        }
        if measures.residual is not None:
            if not self.history:
                self._first_residual = measures.residual or 1.0
            record["residual"] = measures.residual / self._first_residual
        self.history.append(record)
        self._check(measures)
        return record

    def _check(self, measures: Measures) -> None:
        limit = BLOW_UP * (1 + abs(self.history[0]["loss"]))
        if abs(measures.loss) <= limit and math.isfinite(measures.consensus_error):
            return
        config = self.config
        if config.lr is not None:
            cause = f"--lr {config.lr:g} is probably too large: lower it, or leave it out"
        elif config.options:
            cause = f"an option ({', '.join(config.options)}) is probably too bold: try without"
        elif self.driver.batch_size or self.driver.estimator:
            cause = "the gradients are probably too noisy for it: raise --batch-size, or set a small --lr"
        else:
            cause = "its step is probably too large for this data: try --scale standard, or a small --lr"
        raise FloatingPointError(
            f"{self.driver.row.name} diverged by step {self.driver.steps} (loss {measures.loss:.3g}); {cause}"
        )
