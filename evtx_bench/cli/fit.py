"""`evtx-gym fit`: learn a site's drivers from its charging export."""

from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

# What `fit` does not know as an option is a hint for the reader.
TAKES_HINTS = {"allow_extra_args": True, "ignore_unknown_options": True}
_EXPORT = "A charging export, followed by any of the hints that `inspect` takes for sessions."
_WHERE = "Keep the rows with COLUMN=VALUE. Repeat it for more."


def fit(
    context: typer.Context,
    export: Annotated[Path, typer.Argument(help=_EXPORT)],
    out: Annotated[Path, typer.Option(help="The JSON file to write.")] = Path("site.json"),
    where: Annotated[list[str] | None, typer.Option(help=_WHERE)] = None,
    about: Annotated[str, typer.Option(help="Text to keep in it, such as credit.")] = "",
) -> None:
    """Learn a site's drivers from its export, in a small file that holds no session."""
    from evtx_bench.scoring.progress import progress_bar
    from evtx_bench.studies.inspection import row_filter
    from evtx_gym import InputError, read_sessions
    from evtx_gym.scenarios.fields import is_fitted_file
    from evtx_gym.scenarios.recorded.fitted import FittedSessions
    from evtx_gym.support.files import write_atomically

    # A hint is `--name value` or `--name=value`.
    pieces = (word.split("=", 1) if word.startswith("--") else [word] for word in context.args)
    words = list(chain(*pieces))
    names, values = words[::2], words[1::2]
    if len(names) != len(values) or not all(name.startswith("--") for name in names):
        raise InputError(f"Hints are pairs such as --energy-unit Wh, not {' '.join(words)!r}.")
    if out.exists() and not is_fitted_file(out):
        raise InputError(f"{out} is not a fitted file, so it is not replaced. Give another --out.")
    hints = {name[2:].replace("-", "_"): value for name, value in zip(names, values, strict=True)}
    sessions = read_sessions(export, where=row_filter(where or []), **hints)
    with progress_bar("Fitting"):
        fitted = FittedSessions.fit(sessions.table, about)
    write_atomically(out, fitted.model_dump_json() + "\n")
    for note in sessions.notes:
        if note.startswith("Warning"):
            typer.echo(note, err=True)
    per_day = fitted.counts(24).mean()
    typer.echo(f"Fitted {len(sessions.table):,} sessions, {per_day:.1f} a day, and wrote {out}.")
    typer.echo(f"A scenario draws from it with this line:\nevs: {{file: {out.name}}}")
