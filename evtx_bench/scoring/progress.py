"""Showing how far a run has come."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console

_LOG_SECONDS = 5

Advance = Callable[[int, str], None]  # Gets the work done so far, and a remark.


@contextmanager
def progress_bar(label: str | None, total: int, done: int = 0) -> Iterator[Advance]:
    """A bar on a terminal, a line every few seconds in a log, and nothing without a label."""
    console = Console(markup=False, highlight=False, emoji=False, stderr=True)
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
