"""Plain data as JSON, for what ranks tell each other. Unlike pickle, reading it can run no code."""

import base64
import json
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

# JSON has lists alone. Every other container is an object with one of these as its only key.
_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "tuple": tuple,
    "set": set,
    "dict": dict,
    "Counter": lambda items: Counter(dict(items)),
    "range": lambda bounds: range(*bounds),
    "objects": lambda found: np.fromiter(found[1], object).reshape(found[0]),
    "array": lambda found: np.frombuffer(base64.b64decode(found[2]), found[1]).reshape(found[0]).copy(),
}


def encode(value: Any) -> bytes:
    return json.dumps(_tagged(value), separators=(",", ":")).encode()


def decode(message: bytes) -> Any:
    def build(tagged: dict[str, Any]) -> Any:
        ((kind, content),) = tagged.items()
        return _BUILDERS[kind](content)

    return json.loads(message, object_hook=build)


def or_text(value: Any) -> Any:
    """The value if it can travel, else its `repr`."""
    try:
        _tagged(value)
    except TypeError:
        return repr(value)
    return value


def _tagged(value: Any) -> Any:
    match value:
        case np.generic():
            return _tagged(value.item())
        case None | int() | float() | str():
            return value
        case list():
            return list(map(_tagged, value))
        case tuple() | set() | frozenset():
            return {"tuple" if isinstance(value, tuple) else "set": list(map(_tagged, value))}
        case dict():
            return {
                "Counter" if isinstance(value, Counter) else "dict": _tagged(list(map(list, value.items())))
            }
        case range():
            return {"range": [value.start, value.stop, value.step]}
        case np.ndarray() if value.dtype == object:
            return {"objects": [value.shape, _tagged(value.ravel().tolist())]}
        case np.ndarray():
            return {"array": [value.shape, value.dtype.str, base64.b64encode(value.tobytes()).decode()]}
    raise TypeError(f"only plain data travels between ranks: convert the {type(value).__name__}")
