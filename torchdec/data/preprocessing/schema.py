"""The columns that training had, and how to find them in any other file."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from torchdec.common.text import listed
from torchdec.data.preprocessing.census import FEW_VALUES
from torchdec.data.preprocessing.choices import Choices
from torchdec.data.preprocessing.kinds import COUNTER, Judge, Profile, names_an_id
from torchdec.data.preprocessing.poll import Poll
from torchdec.data.preprocessing.readings import Reading
from torchdec.data.table import Column, Table, find_column, find_columns, name_key


@dataclass
class Schema:
    names: list[str]
    named: bool
    target: str
    features: list[str]
    readings: dict[str, Reading] = field(default_factory=dict)  # none under the first rules
    ids: list[str] = field(default_factory=list)  # left out, since they tell the rows apart

    @classmethod
    def choose(cls, names: list[str], named: bool, path: Path, choices: Choices) -> "Schema":
        unused, target = find_columns(choices.ignore, names, "--ignore", path), choices.target
        owner = choices.holder and names[find_column(choices.holder, names, "--partition", path)]
        if target is None:
            target = next((name for name in reversed(names) if name not in unused and name != owner), None)
        elif (target := names[find_column(target, names, "--target", path)]) in unused:
            raise ValueError(f"the column {target!r} is named by both --target and --ignore: drop one")
        features = [name for name in names if name not in unused and name not in (target, owner)]
        if target is None or not features:
            raise ValueError(
                f"{path} leaves no column for features beside the target (it has {listed(names)}): ignore "
                "fewer, or name the separator with --delimiter"
            )
        return cls(names, named, target, features)

    def judge(self, poll: Poll, path: Path, choices: Choices, notes: list[str]) -> None:
        """Give the target and each feature a reading, and leave out the columns that teach nothing."""
        categorical = find_columns(choices.categorical, self.names, "--categorical", path)
        numeric = find_columns(choices.numeric, self.names, "--numeric", path)
        if both := sorted(categorical & numeric):
            raise ValueError(f"the column {both[0]!r} is named by both --categorical and --numeric: drop one")
        pick = cache(lambda table: self.match(table, exactly=True))
        judge, left_out = Judge(poll, pick, choices.day_first, choices.decimal), {}

        def verdict(column: Profile) -> Reading | str:
            name, target = column.name, column.name == self.target
            forced = name in numeric or (target and choices.classify is False)
            if not (forced or target or name in categorical):
                return judge.feature(column)
            values = name not in categorical and (forced or not _holds_labels(column, choices))
            if values and (reading := judge.measurement(column, forced=forced)):
                if not (forced or column.total("words")) and len(column.union("values")) <= FEW_VALUES:
                    reading.apart = judge.category(name, judge.spellings(name), target=True).apart
                return reading
            if name in numeric:
                raise ValueError(f"--numeric names the column {name!r}, which holds no numbers: drop it")
            return judge.category(name, judge.spellings(name), exact=name in categorical, target=target)

        for column in judge.profiles([*self.features, self.target]):
            if isinstance(reading := verdict(column), str):
                left_out[column.name] = reading
            else:
                self.readings[column.name] = reading
        if list(map(left_out.get, self.features)) == [COUNTER] and not names_an_id(self.features[0]):
            self.readings[self.features[0]], left_out = Reading("number"), {}  # a series against its steps
        reasons = listed((f"{name[:30]} ({why})" for name, why in left_out.items()), 20)
        if left_out and len(left_out) == len(self.features):
            raise ValueError(
                f"{path} has no column to learn from: {reasons}. Keep one with --numeric or --categorical"
            )
        self.features = [name for name in self.features if name not in left_out]
        self.ids = [name for name, why in left_out.items() if why != "empty"]
        notes += [f"left out (--numeric or --categorical keeps one): {reasons}"] * bool(left_out)
        notes += judge.notes()

    def read(self, column: Column, notes: list[str]) -> Column:
        reading = self.readings.get(column.name)
        return reading.apply(column, notes) if reading else column

    def features_of(self, table: Table, notes: list[str], *, exactly: bool = False) -> dict[str, Column]:
        columns = self.match(table, exactly=exactly)
        return {name: self.read(columns[name], notes) for name in self.features}

    def target_of(self, table: Table) -> Column:
        """Of a training table."""
        return self.read(self.match(table, exactly=True)[self.target], [])

    def match(self, table: Table, *, exactly: bool = False) -> dict[str, Column]:
        """The table's columns under training's names: by name if both have names, else by position."""
        path = table.origin.path
        if self.named and table.named:
            keys = Counter(map(name_key, self.names))
            spelled = {name_key(name): name for name in self.names if keys[name_key(name)] == 1}
            names = [spelled.get(name_key(name), name) for name in table.names]
            names = table.names if len(set(names)) < len(names) else names
        else:
            layouts = [self.names, [name for name in self.names if name != self.target], self.features]
            names = next((layout for layout in layouts if len(layout) == len(table.columns)), [])
            if not names or (exactly and names != self.names):
                raise ValueError(
                    f"{path} has {len(table.columns)} columns where the training data has {len(self.names)}, "
                    "and no names to match them by: give both the same columns"
                )
        found = {
            n: c if n == c.name else replace(c, name=n) for n, c in zip(names, table.columns, strict=True)
        }
        if lacking := [name for name in self.features + [self.target] * exactly if name not in found]:
            raise ValueError(
                f"{path} lacks the column(s) {listed(lacking)}; it has {listed(table.names)}: add them"
            )
        if exactly and (extra := sorted(found.keys() - set(self.names))):
            raise ValueError(
                f"{path} has the column(s) {listed(extra)}, which the first file lacks: give all the same"
            )
        return found


def _holds_labels(target: Profile, choices: Choices) -> bool:
    """Whether to look no further for values: among a few labels, "2+" and "3 stars" are two more."""
    if choices.classify is True or target.total("padded"):
        return True
    return (
        bool(target.total("words")) and len(target.union("values") | target.union("some words")) <= FEW_VALUES
    )
