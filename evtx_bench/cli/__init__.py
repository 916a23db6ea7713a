"""The `evtx-gym` command. Each subcommand imports what it needs only when it runs."""

import gc
import io
import shlex
import signal
import sys
import warnings
from typing import Any

import typer

from evtx_bench.cli import bench, fit, inspect, studies, train
from evtx_bench.installation import check_baselines

app = typer.Typer(
    help="EV charging under a grid's limits: benchmark and train agents, and study your own site.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_FOR_RESEARCH = (bench.bench, train.train, studies.paper, studies.gif)
_FOR_A_SITE = (inspect.inspect, fit.fit, studies.replay, studies.capacity)
for command in (*_FOR_RESEARCH, *_FOR_A_SITE):
    # Left to itself, the list of commands cuts a summary to one line.
    summary = (command.__doc__ or "").partition("\n")[0]
    settings = fit.TAKES_HINTS if command is fit.fit else None
    app.command(short_help=summary, context_settings=settings)(command)


def main(arguments: list[str] | None = None) -> None:
    """Run a subcommand. Bad input prints its message and exits with 2."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Not every terminal can show ± and α.
    # Each full collection scans all that pandas, numba and torch have loaded. At Python's usual
    # threshold that takes a tenth of a short command.
    gc.set_threshold(100_000)
    # SIGTERM unwinds as Ctrl-C does, so that the workers end and the run says how to go on.
    earlier_handler = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        check_baselines()
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="evtx-gym", obj=shlex.join(["evtx-gym", *arguments]))
    except (ValueError, OSError) as error:
        from evtx_gym import InputError

        if not isinstance(error, InputError | OSError):
            raise
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    finally:
        signal.signal(signal.SIGTERM, earlier_handler)


def _show_warning(message: Warning | str, *_where: Any, **_more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
