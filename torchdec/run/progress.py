"""The progress bar, for a terminal and for a notebook."""

import importlib
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

Show = Callable[[str, float, str], None]  # a task's name, the share of it that is done, and its status

REFRESHES = 4  # a second


def speaks() -> bool:
    return os.environ.get("RANK", "0") == "0"


@contextmanager
def progress_bar(wanted: bool = True) -> Iterator[Show]:
    """On rank 0's stderr, with a line for each task."""
    if not (wanted and speaks()):
        yield lambda name, share, status: None
        return
    name, status = (
        TextColumn(f"{{task.{field}}}", markup=False) for field in ("description", "fields[status]")
    )
    console, tasks = Console(stderr=True, highlight=False), dict[str, Any]()
    columns = name, BarColumn(20), status, TimeElapsedColumn()
    bar = Progress(*columns, console=console, refresh_per_second=REFRESHES, redirect_stdout=False)
    with _in_notebook(bar) if console.is_jupyter else bar as display:

        def show(name: str, share: float, status: str) -> None:
            if name not in tasks:
                tasks[name] = bar.add_task(name, total=1, status="")
            bar.update(tasks[name], completed=min(1, share), status=status)
            if callable(display):
                display()

        yield show


@contextmanager
def _in_notebook(bar: Progress) -> Iterator[Callable[[], None]]:
    """Redraws one output in place. rich's own display would need ipywidgets."""
    display = importlib.import_module("IPython.display").display
    output, drawn = display(bar.make_tasks_table([]), display_id=True), 0.0

    def redraw(pause: float = 1 / REFRESHES) -> None:
        nonlocal drawn
        if time.monotonic() - drawn >= pause:
            output.update(bar.make_tasks_table(bar.tasks))
            drawn = time.monotonic()

    try:
        yield redraw
    finally:
        redraw(0)
