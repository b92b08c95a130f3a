"""`td.train`, `td.compare` and `td.load_model`: the commands' engine, with Python's objects for input."""

import os
import signal
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchdec.data.readers.memory import is_path
from torchdec.run import plots, trust
from torchdec.run.config import Config, load_config
from torchdec.run.interrupts import Interrupted
from torchdec.run.job import Comparison, Run, Trial
from torchdec.run.model_file import load_predictor
from torchdec.run.setting import NOTHING, Given
from torchdec.run.trained import Model
from torchdec.run.wording import errors_in_keywords, in_keywords


@dataclass(frozen=True)
class Result:
    """What `td.train` returns, the same on every rank.

    Attributes:
        summary: the fields of `torchdec run --json`.
        history: a dict for each evaluation, as in `history.csv`.
        notes: what was done to the data, how the method was chosen and set up, and how the run ended.
        model: the nodes' average, as from `td.load_model`. None for a method that diverged in `td.compare`.
        folder: where the files are, if `out` was given.
    """

    summary: dict[str, Any]
    history: list[dict[str, float]] = field(repr=False)
    notes: list[str] = field(repr=False)
    model: Model | None = field(repr=False)
    folder: Path | None = field(repr=False)


def train(
    data: Any,
    target: Any = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    **settings: Any,
) -> Result:
    """Train a model on a table whose rows are spread over nodes, and return a `Result`.

    It gives the same numbers as `torchdec run`, and writes files only if given `out`. Under torchrun every
    rank makes the same call, with the whole table or with a folder of the nodes' files.

    Args:
        data: a path or "digits"; a DataFrame or a dict of columns; an array, a tensor or a sparse matrix.
        target: the name of the column to predict (by default the last), or a value for each row.
        resume, overwrite: go on from the checkpoint in `out`, or replace the results there.
        progress: whether to show a bar.
        settings: the keys of a config. `method` may be a subclass of `td.optim.Method`, `graph` anything
            that `td.Network` takes, and `test` a table, or a pair of features and targets.

    Examples:
        >>> table = {"hours": [1, 2, 3, 4, 6, 7, 8, 9.5], "exam": ["fail"] * 4 + ["pass"] * 4}
        >>> result = td.train(table, "exam", graph="ring", nodes=4, progress=False)
        >>> result.summary["converged"], result.model.predict({"hours": [2.5, 7.5]}).tolist()
        (True, ['fail', 'pass'])
    """
    with errors_in_keywords():
        job = Run(*_configure(data, target, settings), resume=resume, overwrite=overwrite)
        try:
            return _result(job.trial, job.execute(progress), job.folder, job.notes)
        except Interrupted as stop:  # a caller's loop over runs must end too
            if stop.exit_status == 128 + signal.SIGINT:
                raise KeyboardInterrupt(in_keywords(str(stop))) from None
            raise SystemExit(stop.exit_status) from None


def compare(
    data: Any,
    target: Any = None,
    *,
    methods: str | Iterable[str | type],
    plot: bool | str | os.PathLike[str] = False,
    overwrite: bool = False,
    progress: bool = True,
    **settings: Any,
) -> dict[str, Result]:
    """Train several methods on one problem, and return a `Result` for each, under its name.

    Each method takes those of `lr` and the `options` that it has. One that diverges has the cause in its
    summary, under "diverged".

    Args:
        data, target: the table and what to predict from it, as for `td.train`.
        methods: names, "auto", or subclasses of `td.optim.Method`.
        plot: a file to draw the comparison to, or True to show it with pyplot.
        overwrite: replace the results that the folder `out` holds.
        progress: whether to show a bar.
        settings: the keys of a config, as for `td.train`, but for `method`.

    Examples:
        >>> class Descent(td.optim.Method, exact=False):
        ...     def _iterate(self, s, x, grad):
        ...         return self.net.mix(x - 0.1 * grad)
        >>> results = td.compare("digits", methods=["auto", Descent], l2=1.0, steps=100, progress=False)
        >>> [result.summary["converged"] for result in results.values()]
        [True, False]
    """
    if "method" in settings:
        raise TypeError("compare takes methods=, not method=: list them all there")
    names = (
        methods.replace(",", " ").split()
        if isinstance(methods, str)
        else [methods]
        if isinstance(methods, type)
        else list(methods)
    )
    if not isinstance(plot, bool) and not Path(plot).parent.is_dir():
        raise FileNotFoundError(f"the folder of the plot {plot} does not exist: create it")
    with errors_in_keywords():
        config, given = _configure(data, target, settings)
        job = Comparison(config, names, given, overwrite=overwrite)
        summaries = job.execute(progress)["results"]
    if plot and job.trials[0].net.transport.rank == 0:
        plots.comparison(None if plot is True else Path(plot), [trial.training for trial in job.trials])
    return {t.row.name: _result(t, s, job.folder, []) for t, s in zip(job.trials, summaries, strict=True)}


def load_model(folder: str | os.PathLike[str]) -> Model:
    """The `Model` that a run has stored. Nothing is unpickled.

    Args:
        folder: the run's `out` folder, or the file `model.pt` in it.

    Examples:
        >>> result = td.train("digits", out="numerals", progress=False)
        >>> td.load_model("numerals").predict("digits")[:3].tolist()
        [0, 1, 2]
    """
    with errors_in_keywords():
        return Model(load_predictor(Path(folder).expanduser()))


def _configure(data: Any, target: Any, settings: dict[str, Any]) -> tuple[Config, Given]:
    """A config holds plain values. In place of any other object it gets that object's kind, in brackets."""
    keys = {"data": data, "target": target, **settings}
    keys = {
        key: _plain(key, value, data)
        for key, value in keys.items()
        if value is not None or key not in Config.model_fields
    }
    if data is None and keys.get("model") != "game":
        raise TypeError('data is None: give a path, a table, an array or "digits"')
    given = {key: keys[key] for key in vars(NOTHING) if key in keys and not _is_text(key, keys[key])}
    keys |= {key: f"<{type(value).__name__}>" for key, value in given.items()}
    if "target" in given:
        del keys["target"]
    return load_config(**keys), Given(**given)


def _plain(key: str, value: Any, data: Any = None) -> Any:
    """Paths, tuples and NumPy's scalars, as a TOML file would have them."""
    if key in ("ignore", "categorical", "numeric"):
        return [_column_name(name, data) for name in ([value] if np.isscalar(value) else value)]
    if key == "liars" and isinstance(value, Iterable) and not isinstance(value, str):
        return np.asarray(list(value)).tolist()
    if key in ("aggregate", "attack") and callable(value):
        raise TypeError(f"in a run {key} is a name: give a function to the optimizer, in a loop of your own")
    if key == "target" and np.isscalar(value):
        return _column_name(value, data)
    if key == "options" and isinstance(value, dict):
        options = {name: _plain("", each) for name, each in value.items() if each is not None}
        for name in (name for name, each in options.items() if not isinstance(each, int | float | str)):
            raise TypeError(
                f"the option {name!r} must be a number, a boolean or a text: set it in a subclass"
            )
        return options
    if key == "device" or (key == "sheet" and isinstance(value, int)):
        return str(value)
    if key == "graph" and isinstance(value, list | tuple) and all(map(is_path, value)):
        return list(map(os.fspath, value))
    return value.item() if isinstance(value, np.generic) else os.fspath(value) if is_path(value) else value


def _column_name(name: Any, data: Any) -> str:
    """A bare number could count from 0 or from 1, so it must be a DataFrame's label."""
    if not isinstance(name, str) and name not in list(getattr(data, "columns", ())):
        raise ValueError(f'no column is called {name!r}: give a name, or a number from 1 as a text, like "1"')
    return str(name)


def _is_text(key: str, value: Any) -> bool:
    return isinstance(value, str) or (key == "graph" and isinstance(value, list) and all(map(is_path, value)))


def _result(trial: Trial, summary: dict[str, Any], folder: Path | None, resumed: list[str]) -> Result:
    trial.net.transport.gather_objects(None)  # so that no rank looks for files before rank 0 has written them
    chosen = [f"chose {trial.row.name}, because {trial.reason}"] if trial.reason else []
    notes = [*chosen, *resumed, *trial.training.notes, summary.get("diverged") or trial.training.outcome]
    notes = [*(trial.data.notes if trial.data else ()), *trial.net.schedule.notes, *notes]
    notes += trust.statement(summary)
    model = Model(trial.predictor) if trial.predictor else None
    return Result(summary, trial.training.history, list(map(in_keywords, notes)), model, folder)
