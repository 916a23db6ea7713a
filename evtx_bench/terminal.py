"""Printing. Users' text is never read as markup."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import rich.table
from rich import box, progress
from rich.console import Console

if TYPE_CHECKING:
    from evtx_bench.tables import Table

_LOG_SECONDS = 5

Advance = Callable[[int, str], None]  # Gets the work done so far, and a remark.


def _console(stderr: bool = False) -> Console:
    return Console(markup=False, highlight=False, emoji=False, stderr=stderr)


def print_table(table: "Table") -> None:
    """Print a table within the terminal's width. Text folds; numbers are never cut."""
    grid = rich.table.Table(
        box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0), pad_edge=False
    )
    for index, heading in enumerate(table.header):
        if index < table.text_columns:
            grid.add_column(heading, overflow="fold")
        else:
            width = max(
                len(text) for text in [*heading.split(), *(row[index] for row in table.rows)]
            )
            grid.add_column(heading, justify="right", width=max(width, min(len(heading), 8)))
    for row in table.rows:
        grid.add_row(*row)
    console = _console()
    console.print()
    console.print(table.title, style="bold")
    console.print(grid)
    if table.note:
        console.print(table.note, style="dim")


@contextmanager
def progress_bar(label: str | None, total: int, done: int = 0) -> Iterator[Advance]:
    """A bar on a terminal, a line every few seconds in a log, and nothing without a label."""
    console = _console(stderr=True)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(20),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        progress.TextColumn("{task.fields[remark]}", markup=False),
    )
    live = label is not None and console.is_terminal
    with progress.Progress(*columns, console=console, disable=not live) as bar:
        task = bar.add_task(label or "", total=total, completed=done, remark="")
        logged_at = time.monotonic()

        def advance(done: int, remark: str) -> None:
            nonlocal logged_at
            bar.update(task, completed=done, remark=remark)
            if (
                label
                and not live
                and (done >= total or time.monotonic() > logged_at + _LOG_SECONDS)
            ):
                logged_at = time.monotonic()
                console.print(f"{label}: {min(done / total, 1):.0%} {remark}".rstrip())

        yield advance
