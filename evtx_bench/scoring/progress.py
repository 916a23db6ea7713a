"""Showing how far a long job has come, and how long it will still take."""

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from multiprocessing import current_process
from typing import Protocol, TypeVar

from numba.core import event
from rich import progress
from rich.console import Console

Item = TypeVar("Item")

_LOG_SECONDS = 10


class Advance(Protocol):
    """Takes the work that is done so far, and a remark to show beside it."""

    def __call__(self, done: float, remark: str = "", /) -> None: ...


@contextmanager
def progress_bar(label: str | None, total: float | None = None, done: int = 0) -> Iterator[Advance]:
    """Show progress on stderr: a bar on a terminal, and a line every ten seconds in a log.

    The lines come from a thread, so they also appear in the middle of one long step. A job that
    ends sooner leaves nothing behind.

    Args:
        label: What is being done, such as "Playing". With None, nothing is shown.
        total: The amount of work, in any unit. With None, only the time so far is shown.
        done: What an interrupted run had finished already.
    """
    console, log, ended = Console(stderr=True), sys.stderr, threading.Event()
    # The bars of several worker processes would overwrite each other.
    has_bar = bool(label) and console.is_terminal and current_process().name == "MainProcess"
    status = progress.TextColumn("{task.fields[status]}", markup=False)
    columns = progress.BarColumn(20), status, progress.TimeElapsedColumn()
    bar = progress.Progress(*columns, console=console, transient=True, disable=not has_bar)
    bar.add_task("", total=total, completed=done, status=label)
    (task,), compiling = bar.tasks, event.TimingListener()

    def advance(now_done: float, remark: str = "", /) -> None:
        text = f"{label}"
        if total and now_done > done:
            # Kernels compile only once, so that time says nothing of the work that is left.
            seconds = (task.elapsed or 0) - (compiling.duration if compiling.done else 0)
            left_seconds = seconds * max(total - now_done, 0) / (now_done - done)
            text += f": {min(now_done / total, 1):.0%}, about {_clock(left_seconds)} left"
        bar.update(task.id, completed=now_done, status=f"{text} ({remark})" if remark else text)

    def keep_logging() -> None:
        while label and not has_bar and not ended.wait(_LOG_SECONDS):
            print(f"[{_clock(task.elapsed or 0)}] {task.fields['status']}", file=log, flush=True)

    threading.Thread(target=keep_logging, daemon=True).start()
    try:
        with bar, event.install_listener("numba:compile", compiling):
            yield advance
    finally:
        ended.set()


def tracked(items: Iterable[Item], label: str | None, total: int) -> Iterator[Item]:
    """Yield the items under a `progress_bar` that counts them."""
    with progress_bar(label, total) as advance:
        for done, item in enumerate(items, 1):
            yield item
            advance(done)


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
