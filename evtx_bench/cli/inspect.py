"""`evtx-gym inspect`: show how a file is read. Its options are the readers' hints."""

from pathlib import Path
from typing import Annotated, Any

import typer

# The panels of --help.
_ANY, _SESSIONS, _SERIES = "Hints for any file", "Hints for sessions", "Hints for series"
_GRID = "For a grid"
_FILE = "CSV, a workbook, JSON, Parquet, EPW, NEM12, Green Button, a grid or a scenario."
_KIND = "sessions, load, solar, weather, price, grid or scenario. Found if unset."
_WHERE = "Keep the rows with COLUMN=VALUE. Repeat it for more."
_PICTURE = "Draw it to this .png, .svg or .pdf."


def _hint(panel: str, text: str) -> Any:
    """Make an option that is unset by default. The readers check its value."""
    return typer.Option(None, help=text, rich_help_panel=panel, show_default=False)


def inspect(
    file: Annotated[Path, typer.Argument(help=_FILE)],
    kind: Annotated[str | None, typer.Option(help=_KIND)] = None,
    where: Annotated[list[str] | None, typer.Option(help=_WHERE, rich_help_panel=_ANY)] = None,
    date_order: str | None = _hint(_ANY, "dmy, mdy or ymd."),
    swapped: str | None = _hint(_ANY, "true if day and month were swapped up to each 12th."),
    timezone: str | None = _hint(_ANY, "The site's zone, such as Europe/Oslo."),
    file_timezone: str | None = _hint(_ANY, "The file's zone, if another, such as UTC."),
    sheet: str | None = _hint(_ANY, "The name of a workbook's sheet."),
    table: int | None = _hint(_ANY, "Which of several stacked tables to read, from 1."),
    year: int | None = _hint(_ANY, "The year of dates that have none."),
    encoding: str | None = _hint(_ANY, "Such as cp1250, if not Unicode or Windows-1252."),
    decimal: str | None = _hint(_ANY, "The decimal mark: '.' or ','."),
    arrival: str | None = _hint(_SESSIONS, "Its column, or 'Date + Time'."),
    departure: str | None = _hint(_SESSIONS, "Its column, or 'Date + Time'."),
    duration: str | None = _hint(_SESSIONS, "The column of the stay's length."),
    energy: str | None = _hint(_SESSIONS, "The column of the energy charged."),
    power: str | None = _hint(_SESSIONS, "The column of the maximum power."),
    duration_unit: str | None = _hint(_SESSIONS, "seconds, minutes, hours or days."),
    energy_unit: str | None = _hint(_SESSIONS, "Wh, kWh or MWh."),
    power_unit: str | None = _hint(_SESSIONS, "W, kW or MW."),
    stated_departure: str | None = _hint(_SESSIONS, "The column of the stated departure or stay."),
    stated_energy: str | None = _hint(_SESSIONS, "The column of the energy that was asked for."),
    claimed: str | None = _hint(_SESSIONS, "The column that is true where anything was stated."),
    time: str | None = _hint(_SERIES, "Its column, or 'Date + Time'."),
    column: str | None = _hint(_SERIES, "The column of the values. For load, also 'A + B - C'."),
    unit: str | None = _hint(_SERIES, "W, kW, MW; Wh, kWh, MWh; C, 0.1C, F, K; EUR/MWh, ct/kWh."),
    stamp: str | None = _hint(_SERIES, "Whether a time is its interval's start or end."),
    cumulative: str | None = _hint(_SERIES, "true if the energy is a running total, false if not."),
    blanks: str | None = _hint(_SERIES, "What an empty cell is: a gap, zero, or a row to skip."),
    transformer: str | None = _hint(_GRID, "Read only what it feeds. Give its name or index."),
    picture: Annotated[Path | None, typer.Option(help=_PICTURE, rich_help_panel=_GRID)] = None,
) -> None:
    """Show how a file is read, or what a scenario will play."""
    flags = {name: value for name, value in locals().items() if value is not None}
    from evtx_bench.studies.inspection import describe

    typer.echo(describe(flags.pop("file"), flags.pop("kind", None), flags))
