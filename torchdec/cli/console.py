"""Printing, and turning errors into one message and an exit status."""

import json
import re
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, NoReturn

import typer
from rich.console import Console
from rich.table import Table

from torchdec.run.progress import speaks

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else, on stdout.")]

BAD_INPUT, FAILURE = 2, 1


def console(*, stderr: bool = False) -> Console:
    """Prints on rank 0 only, and reads no markup in what it prints."""
    return Console(stderr=stderr, quiet=not speaks(), markup=False, highlight=False, emoji=False)


def plain(value: object) -> str:
    """Text from a user's file, with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def print_json(value: Any) -> None:
    if speaks():
        print(json.dumps(value), flush=True)


def print_facts(facts: list[tuple[str, object]], *, stderr: bool = False) -> None:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold", no_wrap=True)
    grid.add_column(overflow="fold")
    for name, value in facts:
        grid.add_row(name, plain(value))
    console(stderr=stderr).print(grid)


def id_map(ids: Sequence[object], *, whole: bool = False) -> list[tuple[str, object]]:
    """A fact that says which node each id became, unless the ids are the nodes' numbers."""
    if not whole and all(str(name) == str(node) for node, name in enumerate(ids)):
        return []
    shown = ", ".join(f"{name} → {node}" for node, name in enumerate(ids if whole else ids[:8]))
    return [("id → node", shown if whole or len(ids) <= 8 else f"{shown}, ... (`graph --ids` lists all)")]


@contextmanager
def checking_input() -> Iterator[None]:
    """In this block, an error is the input's fault."""
    try:
        yield
    except ConnectionError as error:
        fail(error, FAILURE)
    except (ValueError, TypeError, OSError, ModuleNotFoundError) as error:
        fail(error, BAD_INPUT)
    except (MemoryError, RuntimeError) as error:
        _fail_for_memory(error, BAD_INPUT)


@contextmanager
def reporting_failure() -> Iterator[None]:
    try:
        yield
    except (FloatingPointError, OSError) as error:
        fail(error, FAILURE)
    except (MemoryError, RuntimeError) as error:
        _fail_for_memory(error, FAILURE)


def _fail_for_memory(error: Exception, status: int) -> NoReturn:
    """torch reports a lack of memory as a RuntimeError. Any other is a bug, and keeps its traceback."""
    if isinstance(error, RuntimeError) and not re.search(
        "allocate memory|out of memory|bad_alloc", str(error)
    ):
        raise error
    fail("this needs more memory than the process may have: use fewer nodes or smaller data", status)


def fail(error: Exception | str, status: int) -> NoReturn:
    if process_group := sys.modules.get("torchdec.network.process_group"):
        process_group.abandon()
    if not speaks() and not isinstance(error, ConnectionError):
        time.sleep(5)  # rank 0 has most likely met the same error; once it has said so, torchrun ends us
    print(f"error: {plain(error)}", file=sys.stderr, flush=True)
    raise typer.Exit(status)
