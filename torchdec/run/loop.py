"""The training loop: steps, evaluations at intervals, and the decision to stop."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

from torchdec.problems.base import Measurement
from torchdec.run.plan import Plan

Record = dict[str, float]

PAUSE_EVERY = 10  # steps
BLOW_UP = 1e10  # a loss this many times the first is divergence, well before it overflows


class Training:
    """All ranks measure the same values at the same steps, so all stop together.

    Attributes:
        history: a record of each evaluation. Its "residual" is relative to the first.
        seconds: spent in `run`, with evaluations and without checkpoints.
    """

    def __init__(self, plan: Plan, own_options: Sequence[str] = ()) -> None:
        self.plan, self.config, self.oracle, self.net = plan, plan.config, plan.oracle, plan.problem.net
        self.history: list[Record] = []
        self.seconds = 0.0
        self._first_residual = 1.0
        self._own_options = own_options  # the user's: the config also has those that `auto` added

    @property
    def error(self) -> float | None:
        """What `tol` bounds, where the problem has a residual."""
        last = self.history[-1]
        return max(last["residual"], last["consensus_error"]) if "residual" in last else None

    @property
    def converged(self) -> bool:
        return self.error is not None and self.config.tol > 0 and self.error <= self.config.tol

    @property
    def finished(self) -> bool:
        """Whether the steps or the rounds are spent."""
        plan, rounds = self.plan, self.net.rounds
        if self.oracle.steps >= plan.max_steps:
            return True
        if plan.budget:  # the answer takes further steps after the last round
            return plan.method.finished or rounds > (plan.max_rounds or math.inf)
        if plan.row.line_search and self.oracle.steps:  # a step is many rounds, which must fit in
            rounds += plan.method.rounds_per_step - 1
        return plan.max_rounds is not None and rounds >= plan.max_rounds

    @property
    def notes(self) -> list[str]:
        """The plan's, and how a run without a test of convergence has ended."""
        if self.plan.problem.smooth or not (self.history and self.finished):
            return list(self.plan.notes)
        early = [record for record in self.history if self.spent(record) <= 0.5] or self.history
        change = self.history[-1]["loss"] - early[-1]["loss"]
        return [
            *self.plan.notes,
            "a non-smooth loss has no test of convergence: over the second half of the run it "
            f"{'fell' if change <= 0 else 'rose'} by {abs(change):.2g}, and more --rounds may lower it",
        ]

    @property
    def outcome(self) -> str:
        error, tol = self.error, self.config.tol
        if self.converged:
            return f"converged to {tol:g}"
        if error is None:
            return f"budget spent, from a first loss of {self.history[0]['loss']:.6g}"
        return f"{f'not converged to {tol:g}: ' if tol else ''}stopped at a relative error of {error:.2g}"

    def spent(self, record: Record) -> float:
        """The share of the steps or of the rounds, whichever is larger."""
        return max(
            record["step"] / self.plan.max_steps, record["rounds"] / (self.plan.max_rounds or math.inf)
        )

    def run(self, observe: Callable[[Record], None], pause: Callable[[], None] = lambda: None) -> None:
        """`observe` gets each evaluation. `pause` is called when a checkpoint is due, and every few steps."""
        oracle, saves = self.oracle, self.config.checkpoint_every or PAUSE_EVERY
        if not self.history or (self.finished and self.history[-1]["step"] != oracle.steps):
            observe(self._evaluate())
        while not (self.converged or self.finished):
            started, interval = time.perf_counter(), self._interval()
            for _ in range(min(every - oracle.steps % every for every in (interval, saves, PAUSE_EVERY))):
                self.step()
                if due := self.finished or self._may_have_converged():
                    break
            if due or oracle.steps % interval == 0:
                observe(self._evaluate())
            self.seconds += time.perf_counter() - started
            pause()

    def step(self) -> None:
        plan = self.plan
        if first := plan.falling_lr:
            mu = plan.problem.constant("strong_convexity", 0)
            for group in plan.method.param_groups:
                group["lr"] = first / (1 + mu * first * self.oracle.steps / 2)
        try:
            self.oracle.step(plan.method)
        except FloatingPointError as error:  # a server has refused NaN, and kept its last model
            self.history.append({"step": self.oracle.steps, "loss": math.nan})
            raise self._diverged(str(error).partition(", so ")[0]) from None

    def measure(self) -> Measurement:
        with self.plan.method.solution():
            return self.plan.problem.measure()

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "seconds": self.seconds, "first_residual": self._first_residual}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.history, self.seconds = list(state["history"]), state["seconds"]
        self._first_residual = state["first_residual"]

    def _may_have_converged(self) -> bool:
        """A method with a line search knows the mean gradient, so no round is spent after the answer."""
        plan = self.plan
        if not plan.row.line_search or self.config.eval_every or not self.config.tol:
            return False
        return bool(plan.problem.prox) or plan.method.gradient_norm <= self.config.tol * self._first_residual

    def _interval(self) -> int:
        """Steps between evaluations: few enough to stop promptly, many enough to cost little."""
        steps = self.oracle.steps
        if self.config.eval_every:
            return self.config.eval_every
        if self.plan.row.line_search:  # each step is many rounds, and gains much
            return 4 if steps < 100 else 20 if steps < 1000 else 100
        if not self.plan.problem.convex:  # a pass over all rows is dear beside a mini-batch
            return 50 if steps < 500 else 250
        return 20 if steps < 100 else 50 if steps < 1000 else 100 if steps < 10_000 else 500

    def _evaluate(self) -> Record:
        measures = self.measure()
        record: Record = {
            "step": self.oracle.steps,
            "rounds": self.net.rounds,
            "oracle_calls": self.oracle.oracle_calls,
            "bytes_sent": self.net.bytes_sent,
            "loss": measures.loss,
            "consensus_error": measures.consensus_error,
            **measures.extras,
            **self.oracle.extras(),
        }
        if measures.residual is not None:
            if not self.history:
                self._first_residual = measures.residual or 1.0
            record["residual"] = measures.residual / self._first_residual
        self.history.append(record)
        self._check(measures)
        return record

    def _check(self, measures: Measurement) -> None:
        limit = BLOW_UP * (1 + abs(self.history[0]["loss"]))
        if not (abs(measures.loss) <= limit and math.isfinite(measures.consensus_error)):
            raise self._diverged(f"loss {measures.loss:.3g}")

    def _diverged(self, sign: str) -> FloatingPointError:
        config = self.config
        if len(config.liars) > (config.tolerate or 0):
            cause = f"the liars have probably won: defend it with --tolerate {len(config.liars)}"
        elif config.lr is not None:
            cause = f"--lr {config.lr:g} is probably too large: lower it, or leave it out"
        elif self._own_options:
            cause = f"an option ({', '.join(self._own_options)}) is probably too bold: try without"
        elif self.oracle.batches.policy or self.oracle.estimates:
            cause = "the gradients are probably too noisy for it: raise --batch-size, or set a small --lr"
        else:
            cause = "its step is probably too large for this data: try --scale standard, or a small --lr"
        return FloatingPointError(
            f"{self.plan.row.name} diverged by step {self.oracle.steps} ({sign}); {cause}"
        )
