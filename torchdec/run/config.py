"""The settings of a run. Each field is a key of a TOML config and a flag of `torchdec run`."""

import os
import re
import reprlib
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

import tomli_w
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from torchdec.common.checks import check_version, suggestion

CONFIG_VERSION = 2
DEFAULT_NODES = 16
_TABLES = (".csv", ".tsv", ".xlsx", ".parquet", ".arff", ".libsvm", ".npz", ".jsonl", ".zip", ".gz")

Model = Literal["logistic", "ridge", "lasso", "svm", "lad", "median", "mlp", "cnn", "bilinear", "game"]
Oracle = Literal["gradient", "two-point", "one-point", "coordinates"]


def _key(panel: str, text: str, **bounds: Any) -> Any:
    return Field(description=text, json_schema_extra={"panel": panel}, **bounds)


class Config(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    data: Annotated[
        str, _key("Data", "digits, a table file, a folder with one file per node, or torchvision:NAME.")
    ] = "digits"
    data_root: Annotated[str, _key("Data", "Where torchvision data sets are kept.")] = "datasets"
    test: Annotated[str | None, _key("Data", "A second table, on which the trained model is scored.")] = None
    target: Annotated[str | None, _key("Data", "The column to predict. Default: the last.")] = None
    holdout: Annotated[
        float | None, _key("Data", "The share of each node's rows to score, and not to train on.", gt=0, lt=1)
    ] = None
    ignore: Annotated[list[str], _key("Data", "Columns to leave out, between commas.")] = []
    categorical: Annotated[list[str], _key("Data", "Columns of categories, each as it is written.")] = []
    numeric: Annotated[list[str], _key("Data", "Columns of values, in which any word is missing.")] = []
    scale: Annotated[
        Literal["standard", "none"] | None,
        _key("Data", "Default: none for digits and LIBSVM files, else standard."),
    ] = None
    partition: Annotated[
        str, _key("Data", "Rows to nodes: iid, label, dirichlet, quantity, or column:NAME.")
    ] = "label"
    alpha: Annotated[float, _key("Data", "Of dirichlet and quantity; smaller is more skewed.", gt=0)] = 0.5
    rules: Annotated[
        int,
        _key("Data", "1 treats columns and targets as release 0.1.0 did, to repeat its runs.", ge=1, le=2),
    ] = 2

    header: Annotated[bool | None, _key("Ambiguous files", "Whether the first row holds names.")] = None
    encoding: Annotated[str | None, _key("Ambiguous files", "Such as utf-8 or cp1252.")] = None
    delimiter: Annotated[str | None, _key("Ambiguous files", "The character between columns.")] = None
    decimal: Annotated[Literal[".", ","] | None, _key("Ambiguous files", "The decimal mark.")] = None
    day_first: Annotated[bool | None, _key("Ambiguous files", "Whether 01/02/2030 is in February.")] = None
    keep_totals: Annotated[bool, _key("Ambiguous files", "Train on rows that look like totals.")] = False
    sheet: Annotated[str | None, _key("Ambiguous files", "Of a workbook: a name, or a number from 1.")] = None
    features: Annotated[int | None, _key("Ambiguous files", "The width of LIBSVM files.", ge=1)] = None
    index_base: Annotated[
        int | None, _key("Ambiguous files", "The first index of LIBSVM files.", ge=0, le=1)
    ] = None

    model: Annotated[
        Literal["auto", Model],
        _key(
            "Model",
            "auto is logistic or ridge, by the target. Classes: logistic, svm, mlp, cnn. Values: ridge, "
            "lasso, lad, mlp. Also median, bilinear, game.",
        ),
    ] = "auto"
    task: Annotated[
        Literal["classification", "regression"] | None, _key("Model", "Default: by the model or the target.")
    ] = None
    l2: Annotated[float, _key("Model", "Adds l2/2·|x|² to the mean loss.", ge=0)] = 1e-3
    l1: Annotated[float | None, _key("Model", "Adds l1·|x|₁. Default: 0, or up to 0.01 for lasso.", ge=0)] = (
        None
    )
    intercept: Annotated[bool, _key("Model", "A constant feature. Regression does not shrink it.")] = True
    device: Annotated[str, _key("Model", "Where to compute: cpu or cuda.")] = "cpu"

    graph: Annotated[
        str | list[str],
        _key(
            "Network",
            "A file or a topology: ring, path, star, grid, torus, complete, server and more. Repeat for "
            "graphs that take turns.",
        ),
    ] = "ring"
    nodes: Annotated[
        int | None, _key("Network", "Default: the graph's or the data's, else up to 16.", ge=1)
    ] = None
    weights: Annotated[
        Literal["metropolis", "laplacian", "push-sum"] | None,
        _key(
            "Network", "metropolis, laplacian or push-sum. Default: metropolis, if the graph is undirected."
        ),
    ] = None
    directed: Annotated[bool, _key("Network", "Read an edge list as one-way links.")] = False
    largest_component: Annotated[bool, _key("Network", "Keep a disconnected graph's largest part.")] = False
    drop: Annotated[float, _key("Network", "The chance that a link is down in a round.", ge=0, lt=1)] = 0.0
    idle: Annotated[float, _key("Network", "The chance that a node sits out a round.", ge=0, lt=1)] = 0.0
    timeout: Annotated[float, _key("Network", "Seconds to wait for another rank.", gt=0)] = 600.0

    method: Annotated[str, _key("Method", "auto, or one of `torchdec methods`.")] = "auto"
    lr: Annotated[float | None, _key("Method", "The step size. Default: worked out.", gt=0)] = None
    options: Annotated[
        dict[str, bool | int | float | str], _key("Method", "NAME=VALUE for the method's constructor.")
    ] = {}
    optimizer: Annotated[
        str | None, _key("Method", "The torch optimizer, such as adam, for a method that wraps one.")
    ] = None
    oracle: Annotated[Oracle | None, _key("Method", "Estimate gradients from loss values alone.")] = None
    radius: Annotated[
        float | None, _key("Method", "How far away --oracle evaluates the loss. Default: worked out.", gt=0)
    ] = None
    directions: Annotated[
        int | None, _key("Method", "Random directions that --oracle averages. Default: 1.", ge=1)
    ] = None
    batch_size: Annotated[
        int | None, _key("Method", "Rows per node and step. Default: all, or 32 for mlp and cnn.", ge=1)
    ] = None
    batch_policy: Annotated[
        Literal["constant", "linear", "geometric", "accuracy"],
        _key("Method", "How batches grow; accuracy sizes them for --epsilon."),
    ] = "constant"
    epsilon: Annotated[
        float | None, _key("Method", "The excess loss to aim at, with sampled gradients or l2 = 0.", gt=0)
    ] = None

    privacy: Annotated[
        Literal["records", "clients"] | None,
        _key("Trust", "Differential privacy, for each row or each node."),
    ] = None
    clip: Annotated[
        float | None, _key("Trust", "The largest norm of a row's gradient, or of a client's change.", gt=0)
    ] = None
    noise: Annotated[float | None, _key("Trust", "Its standard deviation, over --clip.", ge=0.1)] = None
    privacy_epsilon: Annotated[float | None, _key("Trust", "The ε to reach, in place of --noise.", gt=0)] = (
        None
    )
    privacy_delta: Annotated[
        float | None,
        _key("Trust", "δ. Default: 1e-5, or less for over 10,000 rows or clients.", ge=1e-12, lt=1),
    ] = None
    tolerate: Annotated[
        int | None, _key("Trust", "How many may lie, of a round's clients or a node's neighbours.", ge=0)
    ] = None
    aggregate: Annotated[
        str | None, _key("Trust", "The server's rule: nnm (default), trimmed-mean, median or krum.")
    ] = None
    liars: Annotated[list[int], _key("Trust", "Nodes that lie in an experiment, between commas.")] = []
    attack: Annotated[str | None, _key("Trust", "How: flip, alie, ipm, nan, or on a graph dissensus.")] = None

    tol: Annotated[
        float, _key("Run", "Stop at this relative gradient norm and disagreement; 0 runs all steps.", ge=0)
    ] = 1e-6
    steps: Annotated[int | None, _key("Run", "The most steps. Default: by method.", ge=1)] = None
    rounds: Annotated[int | None, _key("Run", "A budget of communication rounds.", ge=1)] = None
    eval_every: Annotated[int | None, _key("Run", "Steps between evaluations.", ge=1)] = None
    seed: Annotated[int, _key("Run", "Of partitions, graphs, batches and weights.", ge=0, lt=2**63)] = 0
    out: Annotated[str | None, _key("Run", "The folder for results. Default: a new one in runs/.")] = None
    checkpoint_every: Annotated[int | None, _key("Run", "Steps between checkpoints.", ge=1)] = None


def load_config(path: Path | None = None, /, **overrides: Any) -> Config:
    """The config in a TOML file, or the default one, with some keys replaced."""
    keys = {} if path is None else _read(path)
    if isinstance(keys.get("options"), dict) and "options" in overrides:
        overrides["options"] = {**keys["options"], **overrides["options"]}
    try:
        return Config(**{**keys, **overrides})
    except ValidationError as error:
        first = error.errors()[0]
        key = str(first["loc"][0])
        if first["type"] == "extra_forbidden":
            what = f"setting {key!r}" if key in overrides else f"key {key!r} in {path}"
            raise ValueError(f"unknown {what}: {suggestion(key, Config.model_fields)}") from None
        where = f"--{key.replace('_', '-')}" if key in overrides else f"{key} in {path}"
        raise ValueError(
            f"{where} is {reprlib.repr(first['input'])}: {first['msg'].replace('Input', 'it')}"
        ) from None


def dump_config(config: Config) -> str:
    return tomli_w.dumps({"version": CONFIG_VERSION, **config.model_dump(exclude_none=True)})


def _read(path: Path) -> dict[str, Any]:
    from torchdec.common.text import read_text

    if not path.is_file():
        raise FileNotFoundError(f"the config file {path} does not exist: check the path")
    if path.suffix.lower() in _TABLES:
        raise ValueError(f"{path} is a table, and no config: pass it as --data {path}")
    try:
        table = tomllib.loads(read_text(path, "latin-1"))
        if not str(table).isascii():  # only comments may be in a code page, since any reading of them will do
            table = tomllib.loads(read_text(path))
    except UnicodeError:
        raise ValueError(f"{path} has a value in an unknown code page: save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        hint = "if it is a table, pass it as --data" if path.suffix != ".toml" else "repair it"
        if re.search(r'=.*"[^"]*\\', read_text(path, "latin-1")):
            hint = "a backslash in double quotes starts an escape, so write paths with / or in single quotes"
        raise ValueError(f"{path} is not valid TOML: {error}: {hint}") from None
    except RecursionError:
        raise ValueError(f"{path} nests its values too deeply: no key takes a list in a list") from None
    keys = {key.strip().lower().replace("-", "_"): value for key, value in table.items()}
    if len(keys) < len(table):
        raise ValueError(f"{path} sets a key twice, in different spellings: keep one")
    check_version(version := keys.pop("version", CONFIG_VERSION), CONFIG_VERSION, path)
    for key in ("data", "test", "graph"):
        if isinstance(value := keys.get(key), str | list):
            keys[key] = _beside(path, value) if isinstance(value, str) else [_beside(path, v) for v in value]
    return {"rules": 1} | keys if version == 1 else keys


def _beside(config: Path, name: Any) -> Any:
    """A file that the working directory lacks may lie beside the config. A bare word may be a topology."""
    if not isinstance(name, str) or os.path.exists(name) or name.lower() == "digits":
        return name
    from torchdec.topology import named

    beside = config.parent / name
    return str(beside) if name and named.name_of(name) not in named.NAMES and os.path.exists(beside) else name
