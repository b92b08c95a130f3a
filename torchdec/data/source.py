"""From a file, a folder or a table in memory to the nodes' shards."""

import copy
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from torchdec.common import limits
from torchdec.common.checks import one_of
from torchdec.data import partitions
from torchdec.data.preprocessing import Choices, Preprocessing
from torchdec.data.preprocessing.columns import codes_of
from torchdec.data.preprocessing.survey import Survey, listed, local_survey, merge_levels
from torchdec.data.readers import read_table
from torchdec.data.readers.arrays import from_arrays, read_digits
from torchdec.data.readers.memory import as_table, is_path, training_table
from torchdec.data.shards import Shards
from torchdec.data.table import Column, ReadOptions, Table, find_column
from torchdec.network.network import Network
from torchdec.network.transport import Transport
from torchdec.topology.graph import id_order

_NOT_DATA = re.compile(
    r"^(\.|~\$|_|readme|licen[cs]e|thumbs\.db|desktop\.ini)|\.md$|labels.idx1", re.IGNORECASE
)
_COPIES = 8  # of its parameters, that a frugal method keeps


@dataclass
class Data:
    shards: Shards
    features: int  # after encoding, without the constant one
    classes: list[Any] | None  # the label of class 0, 1, ...
    image_shape: tuple[int, int, int] | None = None  # channels, height and width of a (flat) row
    notes: list[str] = field(default_factory=list)  # what was done to the data, for the summary
    preprocessing: Preprocessing | None = None
    test: tuple[Any, np.ndarray] | None = None  # features without the constant one, and targets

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
    partition: str | None = None  # by default "label", or for a folder its files
    alpha: float = 0.5
    nodes: int | None = None  # that the user asks for
    constant: bool = False  # whether to add a feature of ones
    scored: bool = True  # whether the model predicts, and so has a use for a data set's own test rows


class Source:
    """Data that is opened before the network exists, since it may decide the number of nodes."""

    nodes: int | None = None

    def __init__(self, request: Request) -> None:
        self.request, data, choices = request, request.data, request.choices
        self._partition: partitions.Partition = "label" if request.partition is None else request.partition
        scheme, _, holder = (part.strip() for part in self._partition.partition(":"))
        if not (scheme == "column" and holder):
            one_of("partition", self._partition, (*partitions.SCHEMES, "column:NAME"))
        names = [name for name in (choices.target, holder, *choices.ignore) if name]
        self.choices = replace(choices, holder=holder or None)
        self.options = replace(request.options, target=choices.target, names=names)
        self._notes: list[str] = []
        self._files: list[Path] = []
        self._tables: list[Table] = []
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
        if holder and self._tables and self._tables[0].matrix is None:
            table = self._tables[0]
            self._split_by(table.columns[find_column(holder, table.names, "--partition", table.origin.path)])

    def deal(self, net: Network) -> Data:
        """Encode the rows, and keep those of this rank's nodes. Every rank must call this."""
        transport, notes = net.transport, list(self._notes)
        tables, test = self._read(net, notes)
        survey = _shared_survey(tables, transport) if self._files else local_survey(tables)
        found = survey(lambda table: [(table.origin.path.name, note) for note in table.notes])
        notes += _by_file([pair for pairs in found for pair in pairs], len(found))
        if self._files:
            preprocessing = Preprocessing.fit(survey, self.choices, notes, test)
        else:
            with transport.together():  # a rank whose copy of the file differs may fail alone
                preprocessing = Preprocessing.fit(survey, self.choices, notes, test)
        width, labels = preprocessing.encoder.width, preprocessing.target.labels
        with transport.together():
            self._check_size(
                len(net.local_nodes), sum(table.rows for table in tables), width, len(labels or ())
            )
            blocks = [preprocessing.features(table, [], constant=self.request.constant) for table in tables]
            targets = np.concatenate([preprocessing.targets(table, []) for table in tables])
            scored = _encode_test(test, preprocessing, notes) if test else None
        if not self._files:  # each rank cuts its own copy of the table, so the copies must be alike
            checksum = transport.ranks > 1 and tables[0].checksum()
            transport.agree({"the data's shape": (len(targets), width), "the data's checksum": checksum})
        sizes = [table.rows for table in tables] if self._files else None
        shards = Shards(
            _stack(blocks), targets, net, partition=self._partition, alpha=self.request.alpha, sizes=sizes
        )
        classes = labels if self.choices.classify else None
        return Data(shards, width, classes, preprocessing.image_shape, notes, preprocessing, scored)

    def _read(self, net: Network, notes: list[str]) -> tuple[list[Table], Table | None]:
        """This rank's tables, and the test table."""
        request, tables, test = self.request, self._tables, None
        if not (tables or self._files):
            tables, test = _vision(request.data, request.root, net.transport)
            test = test if request.scored else None
        files = self._own_files(net, notes) if self._files else []
        with net.transport.together():
            tables = tables or [read_table(path, self.options) for path in files]
            if request.test is not None:
                first = tables[0]
                names = first.names if first.named else ()
                options = replace(self.options, names=names, width=len(first.columns))
                features, targets = request.test if isinstance(request.test, tuple) else (request.test, None)
                if targets is not None:  # which take the name that training's have
                    options = replace(options, target=self.choices.target or first.names[-1])
                test = as_table(features, targets, options, name="the test data")
        return tables, test

    def _list_folder(self, folder: Path) -> None:
        if self.request.partition:
            raise ValueError(f"each file in {folder} is one node's data: leave out --partition")
        test = Path(self.request.test if is_path(self.request.test) else "").expanduser().resolve()
        entries = sorted(folder.iterdir(), key=lambda path: id_order(path.name))
        self._files = [
            p for p in entries if not (p.is_dir() or _NOT_DATA.search(p.name) or p.resolve() == test)
        ]
        if not self._files:
            raise ValueError(f"the folder {folder} holds no data files: put one in it for each node")
        if others := sorted({p.name for p in entries if p.name[0] != "."} - {p.name for p in self._files}):
            self._notes.append(f"not taken for nodes: {listed(others)}")
        several_ranks = int(os.environ.get("WORLD_SIZE", 1)) > 1
        self.nodes = max(len(self._files), self.request.nodes or 0) if several_ranks else len(self._files)

    def _own_files(self, net: Network, notes: list[str]) -> list[Path]:
        """A rank sees either all nodes' files, or, on a host of its own, just those of its nodes."""
        files, here = self._files, net.local_nodes
        with net.transport.together():
            if len(files) not in (net.nodes, len(here)):
                raise ValueError(
                    f"{self.request.data} holds {len(files)} files: give one for each of the {net.nodes} "
                    f"nodes, or for each of this rank's {len(here)}"
                )
        own = files[here.start : here.stop] if len(files) == net.nodes else files
        names = [name for part in net.transport.gather_objects([path.name for path in own]) for name in part]
        if len(set(names)) < len(names):
            raise ValueError(f"several nodes have a file of one name ({listed(names)}): give each its own")
        notes.append(f"file → node: {listed(f'{name} → {node}' for node, name in enumerate(names))}")
        return own

    def _split_by(self, column: Column) -> None:
        holders, merged = merge_levels([column.spellings()])
        if "" in holders:
            where = column.describe(column.levels().index(""))
            raise ValueError(f"{where}, so the row belongs to no node: fill the cell")
        limits.at_most(
            limits.NODES, len(holders), f"the column {column.name!r} has {{}} values", "name another"
        )
        order = sorted(holders, key=id_order)
        self.nodes, self._partition = len(order), partitions.rows_by_owner(codes_of(column, order))
        self._notes.append(
            f"{column.name} → node: {listed(f'{holders[v]} → {i}' for i, v in enumerate(order))}"
        )
        self._notes += [f"in {column.name}, read {listed(merged)}"] if merged else []

    def _check_size(self, nodes: int, rows: int, width: int, classes: int) -> None:
        outputs = classes if self.choices.classify and classes > 2 else 1
        what = f"{nodes:,} models of {width:,} features and {outputs:,} output(s), on {rows:,} rows,"
        limits.fits_memory(8 * outputs * (_COPIES * nodes * width + 3 * rows), what, "use fewer of them")


def _shared_survey(tables: list[Table], transport: Transport) -> Survey:
    def survey(question: Callable[[Table], Any]) -> list[Any]:
        with transport.together():
            answers = [question(table) for table in tables]
        return [answer for part in transport.gather_objects(answers) for answer in part]

    return survey


def _vision(name: str, root: str, transport: Transport) -> tuple[list[Table], Table]:
    from torchdec.data.vision import load_vision

    *arrays, shape = load_vision(name.partition(":")[2], root, transport)
    train, test = (
        from_arrays(np.asarray(images).reshape(-1, *shape), np.asarray(labels), Path(name))
        for images, labels in (arrays[:2], arrays[2:])
    )
    return [train], test


def _encode_test(table: Table, preprocessing: Preprocessing, notes: list[str]) -> tuple[Any, np.ndarray]:
    own = [f"{table.rows:,} rows", *table.notes]
    encoded = preprocessing.features(table, own), preprocessing.targets(table, own)
    notes.append(f"test data: {'; '.join(own)}")
    return encoded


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
