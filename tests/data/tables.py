"""Reading and encoding files without a network."""

from dataclasses import dataclass
from typing import Any

from scipy import sparse

from torchdec.data.preprocessing import Choices, Preprocessing
from torchdec.data.preprocessing.poll import poll_of
from torchdec.data.readers import read_table
from torchdec.data.table import ReadOptions


@dataclass
class Loaded:
    features: Any  # dense
    targets: Any
    rules: Preprocessing
    notes: str


def load(path, content=None, *, scale="none", **settings):
    """Settings are those of `ReadOptions` and of `Choices`. Any content is first written to the path."""
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    reading = {
        key: settings.pop(key) for key in ("header", "encoding", "delimiter", "decimal") if key in settings
    }
    table = read_table(path, ReadOptions(**reading, target=settings.get("target")))
    notes = list(table.notes)
    rules = Preprocessing.fit(poll_of([table]), Choices(scale=scale, **settings), notes)
    features = rules.features(table, [])
    dense = features.toarray() if sparse.issparse(features) else features
    return Loaded(dense, rules.targets(table, []), rules, "\n".join(notes))
