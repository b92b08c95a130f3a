"""One run or one comparison, for Python and the command line alike.

Constructors check the input and write nothing until it has passed; `execute` trains. The keywords in
`writing` are those of `output.claim`.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchdec.common.checks import suggestion
from torchdec.optim import table
from torchdec.optim.row import Row
from torchdec.run import output, plots, scores, trust
from torchdec.run.choice import Choice, choose
from torchdec.run.config import Config
from torchdec.run.interrupts import Interrupted, deferred_signals
from torchdec.run.loop import Record, Training
from torchdec.run.model_file import Predictor
from torchdec.run.models import MODELS, build_problem
from torchdec.run.monitor import Monitor
from torchdec.run.plan import resolve
from torchdec.run.progress import Show, progress_bar
from torchdec.run.resuming import Checkpoints, stored_choice, with_stored_rules
from torchdec.run.setting import NOTHING, Given, Setting, build_network, prepare
from torchdec.run.threads import Threads


class Trial:
    """One method on a problem of its own. `row` stands in for the config's method, or for `auto`'s choice."""

    def __init__(self, config: Config, setting: Setting, row: Row | Choice | None = None) -> None:
        self.net, self.data, config = setting.net, setting.data, setting.settle(config)
        self.problem = build_problem(config, setting.data, setting.net)
        self.row, self.reason, options = choose(config, self.problem, row or _named_row(config.method))
        self.config = config.model_copy(update={"options": options | config.options})
        self.plan = resolve(self.config, self.problem, self.row)
        self.training = Training(self.plan, own_options=list(config.options))
        self.predictor: Predictor | None = None  # once trained
        self._scores: dict[str, Any] = {}

    def train(self, logdir: Path | None, show: Show, pause: Callable[[], None] = lambda: None) -> None:
        training, tol, done = self.training, self.config.tol, self.plan.oracle.steps
        with Monitor(logdir, self.net, resume_step=done or None) if logdir else nullcontext() as monitor:

            def observe(record: Record) -> None:
                curves: dict[str, Any] = {key: value for key, value in record.items() if key != "step"}
                if monitor:
                    monitor.log(int(record["step"]), **curves)
                gained = math.log(error) / math.log(tol) if (error := training.error) and 0 < tol < 1 else 0
                status = f"step {record['step']:,}  loss {record['loss']:.6g}"
                show(self.row.name, max(training.spent(record), gained), status)

            training.run(observe, pause)
        with self.plan.method.solution():
            state, data = self.problem.export(), self.data
        self.predictor = trained = Predictor(self.config.model, state, data and data.preprocessing)
        if data and data.centring:
            self.predictor = replace(trained, state=data.centring.restore(state))
        if data and MODELS[self.config.model].predicts:
            self._scores = scores.report(self.predictor, trained, data)

    def result(self) -> dict[str, Any]:
        last, oracle, data = dict(self.training.history[-1]), self.plan.oracle, self.data
        return {
            "version": output.RESULT_VERSION,
            "method": self.row.name,
            "model": self.config.model,
            "nodes": self.net.nodes,
            "rows": data.shards.rows if data else 0,
            "features": data.features if data else 0,
            "converged": self.training.converged,
            "steps": last.pop("step"),
            **last,
            "samples": round(oracle.samples),
            **({"function_values": oracle.function_values} if oracle.estimates else {}),
            "seconds": self.training.seconds,
            **{name: score for name, score in self._scores.items() if name not in last},
            **trust.spent(self.plan.config, self.plan.method, oracle, data.scheme if data else None),
        }


class Run:
    def __init__(self, config: Config, given: Given = NOTHING, **writing: bool) -> None:
        row = _named_row(given.method or config.method)
        if config.checkpoint_every and config.out is None and not writing.get("keep"):
            raise ValueError("--checkpoint-every needs a folder: add --out")
        if row and row.graphs == "server" and "graph" not in config.model_fields_set:
            config = config.model_copy(update={"graph": "server"})
        config = trust.with_graph(config, row)
        config = with_stored_rules(config) if writing.get("resume") else config
        with Threads() as self._threads:
            setting = prepare(config, given)
            self._threads.expect(setting.work(config))
            earlier = stored_choice(config, setting.net.transport) if writing.get("resume") else None
            self.trial = trial = Trial(config, setting, row or earlier)
        self.folder, self.notes = output.claim(config.out, trial.net.transport, **writing), list[str]()
        if self.folder:
            self.checkpoints = Checkpoints(self.folder / "checkpoints", trial.training)
            self.notes = self.checkpoints.resume() if writing.get("resume") else []

    def execute(self, progress: bool = False) -> dict[str, Any]:
        with self._threads, progress_bar(progress) as show:
            if self.folder:
                return self._execute_in(self.folder, show)
            self.trial.train(None, show, self._threads.adjust)
        return self.trial.result()

    def _execute_in(self, folder: Path, show: Show) -> dict[str, Any]:
        trial, every = self.trial, self.trial.config.checkpoint_every
        writes = trial.net.transport.rank == 0
        if writes:  # a user's class goes by its full name, so that no method of the table can stand in for it
            own = trial.row.own_class
            method = f"{own.__module__}.{own.__qualname__}" if own else trial.row.name
            output.write_config(folder, trial.config, nodes=trial.net.nodes, method=method)
        with deferred_signals(trial.net.transport) as received:

            def pause() -> None:
                self._threads.adjust()
                steps, number = trial.plan.oracle.steps, received()
                if number or (every and steps % every == 0):
                    self.checkpoints.save()
                if number:
                    raise Interrupted(number, f"saved at step {steps:,}: go on with --resume --out {folder}")

            trial.train(folder / "tensorboard", show, pause)
            try:
                self.checkpoints.save()  # so that a finished run can go on with more --steps
            except OSError as error:  # the results matter more
                self.notes.append(
                    f"the end of the run was not saved, so --resume cannot go on from it: {error}"
                )
        result = trial.result()
        if writes and trial.predictor:
            trial.predictor.save(folder / "model.pt")
            plots.convergence(folder / "convergence.png", trial.training)
            if "sites" in result:
                plots.sites(folder / "sites.png", result["sites"])
            output.write_result(folder, result, trial.training.history)
        return result


class Comparison:
    """Several methods on one problem. Each takes those of `lr` and the options that it has.

    "auto" stands for the method that a run without those two would take.
    """

    def __init__(self, config: Config, methods: list[Any], given: Given = NOTHING, **writing: bool) -> None:
        named = list(dict.fromkeys(map(_named_row, methods)))
        if not named:
            raise ValueError("name the methods to compare in --methods (`torchdec methods` lists them)")
        if config.checkpoint_every:
            raise ValueError("compare keeps no checkpoints: leave out --checkpoint-every, or use run")
        with Threads() as self._threads:
            shared = prepare(config, given)
            self._threads.expect(shared.work(config))
            self.config = shared.settle(config)
            self.trials = self._trials(config, named, shared, given)
        self.folder = output.claim(config.out, shared.net.transport, **writing)

    def _trials(self, config: Config, named: list[Row | None], shared: Setting, given: Given) -> list[Trial]:
        automatic, reason, needed = None, "", dict[str, Any]()
        if None in named:
            plain = self.config.model_copy(update={"lr": None, "options": {}})
            automatic, reason, needed = choose(plain, build_problem(plain, shared.data, shared.net), None)
        rows = list(dict.fromkeys(filter(None, (row or automatic for row in named))))
        if len({row.name for row in rows}) < len(rows):
            raise ValueError("two of the methods have one name: rename your class")
        known = sorted({name for row in rows for name in row.keywords()})
        for name in config.options.keys() - set(known):
            raise ValueError(f"none of the methods has the option {name!r}: {suggestion(name, known)}")
        trials = []
        for row in rows:
            own = {
                "method": row.name,
                "options": {name: value for name, value in config.options.items() if name in row.keywords()},
                "lr": config.lr if row.has_lr else None,
                "optimizer": config.optimizer if row.oracle == "optimizer" else None,
            }
            if server := row.graphs == "server":
                own |= {"graph": "server", "drop": 0.0, "idle": 0.0, "weights": None}
            own_config = config.model_copy(update=own)
            # Each method has a network, and so counters, of its own.
            net = build_network(own_config, shared.net.nodes, None if server else given.graph)
            setting = Setting(net, shared.data and shared.data.on(net))
            chosen = Choice(row, reason, needed) if row is automatic else row
            trials.append(Trial(own_config, setting, chosen))
        return trials

    def execute(self, progress: bool = False) -> dict[str, Any]:
        results, folder = [], self.folder
        with self._threads, progress_bar(progress) as show:
            for trial in self.trials:
                try:
                    trial.train(
                        folder and folder / "tensorboard" / trial.row.name, show, self._threads.adjust
                    )
                    results.append(trial.result())
                except FloatingPointError as error:  # the other methods' results are still wanted
                    trial.training.history.pop()
                    results.append(trial.result() | {"diverged": str(error)})
        result = {"version": output.RESULT_VERSION, "results": results}
        if folder and self.trials[0].net.transport.rank == 0:
            output.write_config(folder, self.config, nodes=self.trials[0].net.nodes)
            plots.comparison(folder / "convergence.png", [trial.training for trial in self.trials])
            history = [{"method": t.row.name, **record} for t in self.trials for record in t.training.history]
            output.write_result(folder, result, history)
        return result


def _named_row(method: str | type) -> Row | None:
    return None if method == "auto" else table.find(method)
