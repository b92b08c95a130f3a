"""JSON and JSON lines, for tables and graphs."""

import json
import re
from pathlib import Path
from typing import Any

from torchdec.common.text import parsing

_BLANKS = re.compile(r"(?:\s|(?:```|#|//).*)*+")  # with comments and fences around the values
_START = re.compile(_BLANKS.pattern + r"(\{|\[\s*[{\[]|\[ *\n|\[[^\n\]\[,]*,[^\n\]\[]*\] *\n\[)")


def is_json(text: str) -> bool:
    return _START.match(text) is not None


def parse_json(text: str, path: Path) -> Any:
    """The file's value, or the list of its values if it has several."""
    decoder, values, position = json.JSONDecoder(strict=False), [], 0
    with parsing(path, "JSON"):
        while (position := _BLANKS.match(text, position).end()) < len(text):  # type: ignore[union-attr]
            value, position = decoder.raw_decode(text, position)
            values.append(value)
    return values[0] if len(values) == 1 else values
