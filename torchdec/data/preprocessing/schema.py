"""The columns that training had, and how to find them in any other file."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from torchdec.data.preprocessing.readings import Reading
from torchdec.data.preprocessing.survey import listed
from torchdec.data.table import Column, Table, find_column, name_key


@dataclass
class Schema:
    names: list[str]
    named: bool
    target: str
    features: list[str]
    readings: dict[str, Reading] = field(default_factory=dict)  # none under the first rules
    ids: list[str] = field(default_factory=list)  # left out, since they tell the rows apart

    @classmethod
    def choose(
        cls,
        names: list[str],
        named: bool,
        path: Path,
        target: str | None,
        ignore: Sequence[str],
        holder: str | None,
    ) -> "Schema":
        """`holder` is the column that says which node has a row."""
        unused = {names[find_column(name, names, "--ignore", path)] for name in ignore}
        owner = None if holder is None else names[find_column(holder, names, "--partition", path)]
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

    def read(self, column: Column, notes: list[str]) -> Column:
        reading = self.readings.get(column.name)
        return reading.apply(column, notes) if reading else column

    def features_of(self, table: Table, notes: list[str], *, exactly: bool = False) -> dict[str, Column]:
        columns = self.match(table, exactly=exactly)
        return {name: self.read(columns[name], notes) for name in self.features}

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
