"""From a file, a folder or a table in memory to the nodes' shards."""

import copy
import math
import os
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from torchdec.common import limits
from torchdec.common.checks import one_of
from torchdec.common.text import listed
from torchdec.data import holdout, partitions
from torchdec.data.centring import Centring
from torchdec.data.preprocessing import Choices, Preprocessing, find_schema, fit_target
from torchdec.data.preprocessing.poll import poll_of
from torchdec.data.preprocessing.rows import with_targets, without_totals
from torchdec.data.readers import read_table
from torchdec.data.readers.arrays import from_arrays, read_digits
from torchdec.data.readers.memory import as_table, is_path, training_table
from torchdec.data.shards import Shards
from torchdec.data.sites import Sites
from torchdec.data.table import Column, ReadOptions, Table, find_column
from torchdec.network.network import Network
from torchdec.network.transport import Transport

_COPIES = 8  # of its parameters, that a frugal method keeps
_PARTITIONS = {"label": " (rows sorted by target, so the nodes differ most; --partition iid mixes them)"}


@dataclass
class Data:
    shards: Shards
    features: int  # after encoding, without the constant one
    classes: list[Any] | None  # the label of class 0, 1, ...
    image_shape: tuple[int, int, int] | None = None  # channels, height and width of a (flat) row
    notes: list[str] = field(default_factory=list)  # what was done to the data, for the summary
    preprocessing: Preprocessing | None = None
    test: tuple[Any, np.ndarray] | None = None  # features without the constant one, and targets
    held_out: list[int] | None = None  # how many of the `test` rows each local node has given up
    sites: list[str] = field(default_factory=list)  # the name of each node's holder, if they have names
    scheme: str | None = None  # that dealt the rows, unless they came with their holders
    centring: Centring | None = None  # that the shards have undergone

    def on(self, net: Network) -> "Data":
        """The same rows for another network of as many nodes."""
        shards = copy.copy(self.shards)
        shards.net = net
        return replace(self, shards=shards)


@dataclass(frozen=True)
class Request:
    """Which data, how to read and encode it, and how to deal it."""

    data: Any  # "digits", a path, "torchvision:NAME", or what `as_table` takes
    choices: Choices
    options: ReadOptions
    targets: Any = None  # a value for each row, in place of a column that `choices` names
    test: Any = None  # a path, a table, or a pair of features and targets
    root: str = "datasets"  # of torchvision's files
    partition: str | None = None  # by default the holders that the data has, or else `scheme`
    scheme: str = "label"
    alpha: float = 0.5
    nodes: int | None = None  # that the user asks for
    constant: bool = False  # whether to add a feature of ones
    scored: bool = True  # whether the model predicts, and so has a use for a data set's own test rows
    holdout: float | None = None  # the share of each node's rows that is scored in place of `test`
    stratified: bool = True  # whether the rows that are held out spread evenly over the targets
    hidden: int = 0  # the model's units between the features and the outputs


class Source:
    """Data that is opened before the network exists, since it may decide the number of nodes."""

    nodes: int | None = None

    def __init__(self, request: Request) -> None:
        self.request, data, choices = request, request.data, request.choices
        self._partition: Any = request.scheme if request.partition is None else request.partition
        scheme, _, holder = (part.strip() for part in self._partition.partition(":"))
        if not (scheme == "column" and holder):
            one_of("partition", self._partition, (*partitions.SCHEMES, "column:NAME"))
        names = [name for name in (choices.target, holder, *choices.ignore, *choices.categorical) if name]
        self.choices = replace(choices, holder=holder or None)
        self.options = replace(request.options, target=choices.target, names=names)
        self._notes: list[str] = []
        self._tables: list[Table] = []
        self._sites = Sites(self._notes, by_name=choices.rules > 1)
        if not is_path(data) or request.targets is not None:
            table, self.choices = training_table(data, request.targets, self.options, self.choices)
            self._tables = [table]
        elif not data.strip():
            raise ValueError("--data is empty: give digits, a file or a folder")
        elif data.lower() == "digits":
            self._tables = [read_digits()]
        elif (path := Path(data).expanduser()).is_dir():
            self._list_folder(path)
        elif not data.startswith("torchvision:"):
            self._tables = [read_table(path, self.options)]
        if not self._tables:
            return
        (table,) = self._tables = self._study(self._tables, None)
        if holder:
            self._split_by(table.columns[find_column(holder, table.names, "--partition", table.origin.path)])
        elif table.holders and request.partition is None:
            self._split_by(table.holders)

    @property
    def most_nodes(self) -> int:
        """That each get a row, and one to hold out if any are."""
        share = self.request.holdout
        rows = self._tables[0].rows if self._tables else limits.NODES
        return max(1, rows // math.ceil(1 / (1 - share)) if share else rows)

    def deal(self, net: Network) -> Data:
        """Encode the rows, and keep those of this rank's nodes. Every rank must call this."""
        transport, choices, notes = net.transport, self.choices, self._notes
        self._sites.meet(net)
        files, self._partition = self._sites.files, self._sites.rows or self._partition
        tables, test = self._read(net)
        if not self._tables:
            tables = self._study(tables, transport if files else None)
        if not files and transport.ranks > 1:  # each rank cuts its own copy, so the copies must be alike
            shape = tables[0].rows, len(self._schema.features)
            transport.agree({"the data's shape": shape, "the data's checksum": tables[0].checksum()})
        if scheme := None if files or self._sites.names else str(self._partition):
            notes.append(f"partition: {scheme}" + _PARTITIONS.get(scheme, ""))
        held, held_out = list[Table](), None
        if self.request.holdout:
            tables, held, held_out = self._hold_out(tables, self.request.holdout, net)
        poll, known = poll_of(tables, transport if files else None), (self._schema, self._target)
        with nullcontext() if files else transport.together():  # a folder's poll communicates
            rules = Preprocessing.fit(poll, choices, notes, test, known)
        width, classes = rules.encoder.width, rules.target.labels if choices.classify else None
        with transport.together():
            self._check_size(len(net.local_nodes), sum(t.rows for t in tables), width, len(classes or ()))
            blocks = [rules.features(table, [], constant=self.request.constant) for table in tables]
            targets = np.concatenate([rules.targets(table, []) for table in tables])
            scored = self._encode_test(test, rules) if test else None
            if held:
                scored = (
                    _stack([rules.features(t, []) for t in held]),
                    _stack([rules.targets(t, []) for t in held]),
                )
        if held_out and not held:
            scored = np.empty((0, width)), targets[:0]
        sizes = [table.rows for table in tables] if files else None
        shards = Shards(
            _stack(blocks), targets, net, partition=self._partition, alpha=self.request.alpha, sizes=sizes
        )
        shards.known_classes = len(classes or ())
        described = rules.image_shape, notes, rules, scored, held_out, self._sites.names, scheme
        return Data(shards, width, classes, *described)

    def _study(self, tables: list[Table], transport: Transport | None) -> list[Table]:
        """Decide how columns are read and what is predicted, and keep the rows that are examples."""
        choices, decided = self.choices, list[str]()
        if choices.rules > 1 and not choices.keep_totals:
            tables = list(map(without_totals, tables))
        self._schema = schema = find_schema(poll_of(tables, transport), choices, decided)
        if choices.rules > 1:
            with transport.together() if transport else nullcontext():
                tables = [with_targets(table, schema.target_of(table)) for table in tables]
        poll = poll_of(tables, transport)
        self._target = fit_target(poll, schema, choices, decided)
        found = poll(lambda table: [(table.origin.path.name, note) for note in table.notes])
        self._notes += _by_file([pair for pairs in found for pair in pairs], len(found)) + decided
        return tables

    def _hold_out(self, tables: list[Table], share: float, net: Network) -> holdout.Split:
        targets = [self._target.encode(self._schema.target_of(table), []) for table in tables]
        strata = targets if self.request.stratified else [np.zeros(len(own)) for own in targets]
        if self._sites.files:
            return holdout.of_files(tables, strata, share, net)
        alpha = self.request.alpha
        parts = partitions.partition(targets[0], net.nodes, self._partition, alpha=alpha, seed=net.seed)
        self._partition, split = holdout.of_table(tables[0], strata[0], parts, share, net)
        return split

    def _encode_test(self, table: Table, rules: Preprocessing) -> tuple[Any, np.ndarray]:
        own: list[str] = []
        if self.choices.rules > 1:
            table = table if self.choices.keep_totals else without_totals(table)
            table = with_targets(table, rules.target_column(table, own))
        encoded = rules.features(table, own), rules.targets(table, own)
        self._notes.append(
            f"test data: {'; '.join(dict.fromkeys([f'{table.rows:,} rows', *table.notes, *own]))}"
        )
        return encoded

    def _read(self, net: Network) -> tuple[list[Table], Table | None]:
        """This rank's tables, and the test table."""
        request, tables, test = self.request, self._tables, None
        if not (tables or self._sites.files):
            tables, test = _vision(request.data, request.root, net.transport)
            test = test if request.scored and not request.holdout else None
        with net.transport.together():
            tables = tables or [read_table(path, self.options) for path in self._sites.files]
            if request.test is not None:
                first = tables[0]
                names = first.names if first.named else ()
                options = replace(self.options, names=names, width=len(first.columns), sheet=None)
                features, targets = request.test if isinstance(request.test, tuple) else (request.test, None)
                if targets is not None:  # which take the name that training's have
                    options = replace(options, target=self.choices.target or first.names[-1])
                test = as_table(
                    features, targets, options, name="the test data", by_column=first.matrix is None
                )
        return tables, test

    def _list_folder(self, folder: Path) -> None:
        request = self.request
        if request.partition:
            raise ValueError(f"each file in {folder} is one node's data: leave out --partition")
        self._sites.list_folder(folder, Path(request.test if is_path(request.test) else ""))
        files, several_ranks = len(self._sites.files), int(os.environ.get("WORLD_SIZE", 1)) > 1
        self.nodes = max(files, request.nodes or 0) if several_ranks else files

    def _split_by(self, column: Column) -> None:
        self._sites.split_by(column)
        self.nodes = len(self._sites.names)

    def _check_size(self, nodes: int, rows: int, width: int, classes: int) -> None:
        outputs = classes if self.choices.classify and classes > 2 else 1
        what = f"{nodes:,} models of {width:,} features and {outputs:,} output(s), on {rows:,} rows,"
        weights = (self.request.hidden // 2 or outputs) * width  # a neural model's are half as long
        limits.fits_memory(8 * (_COPIES * nodes * weights + 3 * outputs * rows), what, "use fewer of them")


def _vision(name: str, root: str, transport: Transport) -> tuple[list[Table], Table]:
    from torchdec.data.vision import load_vision

    *arrays, shape = load_vision(name.partition(":")[2], root, transport)
    train, test = (
        from_arrays(np.asarray(images).reshape(-1, *shape), np.asarray(labels), Path(name))
        for images, labels in (arrays[:2], arrays[2:])
    )
    return [train], test


def _by_file(notes: list[tuple[str, str]], files: int) -> list[str]:
    """Each note once, with the files that it is about unless those are all."""
    names: dict[str, list[str]] = {}
    for name, note in notes:
        names.setdefault(note, []).append(name)
    return [note if len(about) == files else f"{listed(about)}: {note}" for note, about in names.items()]


def _stack(blocks: list[Any]) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    if any(map(sparse.issparse, blocks)):
        return sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")
    return np.concatenate(blocks)
