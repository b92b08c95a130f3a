"""Flags made from the fields of the config, so that the two cannot differ."""

import inspect
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from torchdec.run.config import Config, load_config

Command = TypeVar("Command", bound=Callable[..., None])

_REPEATED = {name: f"--{name}" for name in ("graph", "ignore", "categorical", "numeric", "liars")} | {
    "options": "--option"
}
_SHORT = {"graph": "G", "weights": "W", "nodes": "N", "drop": "P", "idle": "P", "timeout": "S"}
_SHORT |= {"directed": " ", "largest_component": " "}


def config_flags(*names: str, without: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """Replace a command's `**flags` by an option for each named field, by default for all."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        flags = [_flag(name) for name in names or Config.model_fields if name not in without]
        command.__signature__ = signature.replace(parameters=own + flags)  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in own + flags}
        return command

    return decorate


def configure(path: Path | None, flags: dict[str, Any]) -> Config:
    """The config in the file, overridden by the flags that were given."""
    given = {name: value for name, value in flags.items() if value is not None}
    if len(given.get("graph", ())) == 1:
        given["graph"] = given["graph"][0]
    if "liars" in given:  # what is no number is left for the config to refuse
        words = " ".join(given["liars"]).replace(",", " ").split()
        given["liars"] = [int(word) if word.isdecimal() else word for word in words]
    if "options" in given:
        given["options"] = dict(map(_option, given["options"]))
    return load_config(path, **given)


def _flag(name: str) -> inspect.Parameter:
    field: Any = Config.model_fields[name]
    default = field.default
    shown = (
        "" if default is None or default in ([], {}) or isinstance(default, bool) else f" Default: {default}."
    )
    option = typer.Option(
        *([_REPEATED[name]] if name in _REPEATED else []),
        help=field.description + shown,
        # Short, or a narrow terminal cuts the longest flags' names.
        metavar=_SHORT.get(name),
        rich_help_panel=field.json_schema_extra["panel"],
        show_default=False,
    )
    kind = list[str] if name in _REPEATED else field.annotation
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, option]
    )


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise ValueError(f"write --option NAME=VALUE, got {text!r}")
    try:
        parsed = tomllib.loads(f"value = {value.lower()}")["value"]
    except tomllib.TOMLDecodeError:
        parsed = value
    return name.replace("-", "_"), parsed if isinstance(parsed, int | float) else value
