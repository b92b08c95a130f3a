"""One run or one comparison, from a config to a folder of results.

Constructors check the input and write nothing until it has passed; `execute` trains.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor

from torchdec.common.checks import suggestion
from torchdec.optim import table
from torchdec.run import model_file, output, plots
from torchdec.run.choice import automatic_options, choose
from torchdec.run.config import Config, dump_config
from torchdec.run.drivers import build_driver
from torchdec.run.interrupts import Interrupted, deferred_signals
from torchdec.run.models import build_problem
from torchdec.run.monitor import Monitor
from torchdec.run.resuming import Checkpoints
from torchdec.run.setting import Setting, build_network, prepare, with_default_graph
from torchdec.run.training import Record, Training

Progress = Callable[[Training], None]


class Trial:
    """One method on a problem of its own."""

    def __init__(self, config: Config, setting: Setting) -> None:
        self.net, self.data = setting.net, setting.data
        self.problem = build_problem(config, setting.data, setting.net)
        self.row, self.reason = choose(config, self.problem)
        options = automatic_options(config, self.problem, self.row) | config.options
        self.config = config = config.model_copy(update={"options": options})
        self.driver = build_driver(config, self.problem, self.row)
        self.training = Training(self.driver)

    def train(self, logdir: Path, progress: Progress, pause: Callable[[], None] = lambda: None) -> None:
        with Monitor(logdir, self.net, resume_step=self.driver.steps or None) as monitor:

            def observe(record: Record) -> None:
                curves: dict[str, Any] = {key: value for key, value in record.items() if key != "step"}
                monitor.log(int(record["step"]), **curves)
                progress(self.training)

            self.training.run(observe, pause)

    def export(self) -> tuple[dict[str, Tensor], dict[str, float]]:
        """The trained model, and its scores on the test data."""
        with self.driver.optimizer.solution():
            state = self.problem.export()
        return state, model_file.score_on_test(self.config, self.data, state)

    def result(self) -> dict[str, Any]:
        last, driver = dict(self.training.history[-1]), self.driver
        return {
            "version": output.RESULT_VERSION,
            "method": self.row.name,
            "nodes": self.net.nodes,
            "rows": self.data.shards.rows if self.data else 0,
            "features": self.data.features if self.data else 0,
            "converged": self.training.converged,
            "steps": last.pop("step"),
            **last,
            "samples": round(driver.samples),
            **({"function_values": driver.function_values} if driver.estimator else {}),
            "seconds": self.training.seconds,
        }


class Run:
    def __init__(self, config: Config, *, resume: bool = False, overwrite: bool = False) -> None:
        config = with_default_graph(config)
        self.trial = Trial(config, prepare(config))
        self.folder = output.claim(config.out, self.trial.net.transport, resume=resume, overwrite=overwrite)
        self.checkpoints = Checkpoints(self.folder / "checkpoints", self.trial.training)
        self.notes = self.checkpoints.resume() if resume else []

    def execute(self, progress: Progress = lambda training: None) -> dict[str, Any]:
        trial, folder, every = self.trial, self.folder, self.trial.config.checkpoint_every
        writes = trial.net.transport.rank == 0
        if writes:
            _write_config(folder, trial.config, nodes=trial.net.nodes, method=trial.row.name)
        with deferred_signals(trial.net.transport) as received:

            def pause() -> None:
                steps, number = trial.driver.steps, received()
                if number or (every and steps % every == 0):
                    self.checkpoints.save()
                if number:
                    raise Interrupted(number, f"saved at step {steps:,}: go on with --resume --out {folder}")

            trial.train(folder / "tensorboard", progress, pause)
            self.checkpoints.save()  # so that a finished run can go on with more --steps
        state, scores = trial.export()
        result = trial.result() | scores
        if writes:
            model_file.save_model(folder / "model.pt", trial.config, trial.data, state)
            plots.convergence(folder / "convergence.png", trial.training)
            output.write_result(folder, result, trial.training.history)
        return result


class Comparison:
    """Several methods on one problem. Each takes those of `lr` and the options that it has."""

    def __init__(self, config: Config, methods: list[str], *, overwrite: bool = False) -> None:
        rows = list(dict.fromkeys(map(table.find, methods)))
        if not rows:
            raise ValueError("name the methods to compare, as in --methods APAPC,NIDS")
        if config.checkpoint_every:
            raise ValueError("compare keeps no checkpoints: leave out --checkpoint-every, or use run")
        known = {name for row in rows for name in row.keywords()}
        for name in config.options.keys() - known:
            raise ValueError(
                f"none of the methods has the option {name!r}: {suggestion(name, sorted(known))}"
            )
        self.config, self.trials, shared = config, [], prepare(config)
        for row in rows:
            own = {
                "method": row.name,
                "options": {name: value for name, value in config.options.items() if name in row.keywords()},
                "lr": config.lr if "lr" in row.keywords() or row.oracle == "optimizer" else None,
                "optimizer": config.optimizer if row.oracle == "optimizer" else None,
                "graph": "server" if row.graphs == "server" else config.graph,
            }
            if row.graphs == "server":
                own |= {"drop": 0.0, "idle": 0.0, "weights": None}
            own_config = config.model_copy(update=own)
            net = build_network(own_config, shared.net.nodes)  # each method has counters of its own
            self.trials.append(Trial(own_config, Setting(net, shared.data and shared.data.on(net))))
        self.folder = output.claim(config.out, shared.net.transport, overwrite=overwrite)

    def execute(self, progress: Progress = lambda training: None) -> dict[str, Any]:
        results = []
        for trial in self.trials:
            try:
                trial.train(self.folder / "tensorboard" / trial.row.name, progress)
                results.append(trial.result() | trial.export()[1])
            except FloatingPointError as error:  # the other methods' results are still wanted
                trial.training.history.pop()
                results.append(trial.result() | {"diverged": str(error)})
        result = {"version": output.RESULT_VERSION, "results": results}
        if self.trials[0].net.transport.rank == 0:
            _write_config(self.folder, self.config, nodes=self.trials[0].net.nodes)
            plots.comparison(self.folder / "convergence.png", [trial.training for trial in self.trials])
            history = [{"method": t.row.name, **record} for t in self.trials for record in t.training.history]
            output.write_result(self.folder, result, history)
        return result


def _write_config(folder: Path, config: Config, **resolved: Any) -> None:
    """Without `out`, so that running the stored config again cannot meet its own results."""
    text = dump_config(config.model_copy(update={**resolved, "out": None}))
    (folder / "config.toml").write_text(text, encoding="utf-8")
