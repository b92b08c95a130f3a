"""Messages name the command line's flags. A Python caller reads them as keywords."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import get_args

from torchdec.optim.table import METHODS
from torchdec.run.config import Config

_FLAG = re.compile(r"(?<![\w-])--(no-)?([a-z][a-z0-9-]*)(?:( )(\w+(?:[-.:]\w+)*|[.,](?!\S)))?")
_KEYS = {*Config.model_fields, "resume", "overwrite", "methods"}
_VALUES = {"method": ["auto", *(row.name for row in METHODS)], "device": ["cpu"], "data": ["digits"]}


def in_keywords(text: str) -> str:
    """`--l2 0` becomes `l2=0`, `--no-header` becomes `header=False`, and `--lr` becomes `lr`."""
    return _FLAG.sub(_keyword, text)


@contextmanager
def errors_in_keywords() -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, OSError, FloatingPointError) as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (in_keywords(error.args[0]),)
        raise


def _keyword(match: re.Match[str]) -> str:
    negated, flag, space, word = match.groups("")
    key = "options" if flag == "option" else flag.replace("-", "_")
    if key not in _KEYS:
        return match[0]
    if not negated and word[:1].isdigit():
        return f"{key}={word}"
    if not negated and word in _choices(key):
        return f'{key}="{word}"'
    return (f"{key}=False" if negated else f"`{key}`") + space + word


def _choices(key: str) -> list[object]:
    kinds = get_args(Config.model_fields[key].annotation) if key in Config.model_fields else ()
    return [*_VALUES.get(key, ()), *(choice for kind in kinds for choice in get_args(kind) or [kind])]
