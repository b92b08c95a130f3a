"""Lets a base class explain the arguments that its subclasses share, so that each `help()` is whole."""

import functools
import inspect
import re
import textwrap
from typing import Any

_SECTION = re.compile(r"\n\nArgs:\n((?: {4}.*(?:\n(?= ))?)+)")
_END = re.compile(r"\n\n(?:Attributes|Examples):\n|\Z")


def explained(doc: str) -> dict[str, str]:
    """For each name under "Args:", the entry that explains it. "x, y: ..." explains both."""
    section = _SECTION.search(doc)
    entries = re.split(r"\n(?=\S)", textwrap.dedent(section[1])) if section else []
    return {name: entry for entry in entries for name in entry.partition(":")[0].split(", ")}


def inherit_arguments(kind: Any) -> Any:
    """Complete the "Args:" of one of our classes from those of its bases, the nearest first."""
    if not (kind.__doc__ and kind.__module__.startswith("torchdec.")):
        return kind
    known = {name: entry for base in reversed(kind.__mro__) for name, entry in _written(base).items()}
    names = list(inspect.signature(kind.__init__).parameters)[1:]
    if entries := "\n".join(dict.fromkeys(known[name] for name in names if name in known)):
        doc = _SECTION.sub("", inspect.cleandoc(kind.__doc__))
        kind.__doc__ = _END.sub(lambda end: f"\n\nArgs:\n{textwrap.indent(entries, '    ')}{end[0]}", doc, 1)
    return kind


@functools.cache  # first asked before the docstring is completed
def _written(kind: type) -> dict[str, str]:
    return explained(inspect.cleandoc(kind.__doc__ or "")) if kind.__module__.startswith("torchdec.") else {}
