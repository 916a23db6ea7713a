"""`evtx-gym inspect`: show how a file is read."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _option(panel: str, text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False)


_ANY, _SESSIONS, _SERIES = "Hints for any file", "Hints for sessions", "Hints for series"
_GRID = "For a grid"
_Text = str | None


def inspect(
    file: Annotated[
        Path,
        typer.Argument(
            help="CSV, a workbook, JSON, Parquet, EPW, NEM12, Green Button, or a pandapower grid."
        ),
    ],
    kind: Annotated[
        _Text, typer.Option(help="sessions, load, solar, weather, price or grid. Found if unset.")
    ] = None,
    where: Annotated[
        list[str] | None, _option(_ANY, "Keep the rows with COLUMN=VALUE. Repeat it for more.")
    ] = None,
    date_order: Annotated[_Text, _option(_ANY, "dmy, mdy or ymd.")] = None,
    swapped: Annotated[
        _Text, _option(_ANY, "true if day and month were swapped up to each month's 12th.")
    ] = None,
    timezone: Annotated[_Text, _option(_ANY, "The site's zone, such as Europe/Oslo.")] = None,
    file_timezone: Annotated[
        _Text, _option(_ANY, "The zone that the file is written in, if another, such as UTC.")
    ] = None,
    sheet: Annotated[_Text, _option(_ANY, "The name of a workbook's sheet.")] = None,
    table: Annotated[
        int | None, _option(_ANY, "Which of several stacked tables to read, from 1.")
    ] = None,
    year: Annotated[int | None, _option(_ANY, "The year of dates that have none.")] = None,
    encoding: Annotated[_Text, _option(_ANY, "Such as utf-8 or cp1252.")] = None,
    decimal: Annotated[_Text, _option(_ANY, "The decimal mark: '.' or ','.")] = None,
    arrival: Annotated[_Text, _option(_SESSIONS, "Its column, or 'Date + Time'.")] = None,
    departure: Annotated[_Text, _option(_SESSIONS, "Its column, or 'Date + Time'.")] = None,
    duration: Annotated[_Text, _option(_SESSIONS, "The column of the stay's length.")] = None,
    energy: Annotated[_Text, _option(_SESSIONS, "The column of the energy charged.")] = None,
    power: Annotated[_Text, _option(_SESSIONS, "The column of the maximum power.")] = None,
    duration_unit: Annotated[_Text, _option(_SESSIONS, "seconds, minutes, hours or days.")] = None,
    energy_unit: Annotated[_Text, _option(_SESSIONS, "Wh, kWh or MWh.")] = None,
    power_unit: Annotated[_Text, _option(_SESSIONS, "W, kW or MW.")] = None,
    stated_departure: Annotated[
        _Text, _option(_SESSIONS, "The column of the departure or stay that the driver stated.")
    ] = None,
    stated_energy: Annotated[
        _Text, _option(_SESSIONS, "The column of the energy that the driver asked for.")
    ] = None,
    claimed: Annotated[
        _Text, _option(_SESSIONS, "The column that is true where the driver stated anything.")
    ] = None,
    time: Annotated[_Text, _option(_SERIES, "Its column, or 'Date + Time'.")] = None,
    column: Annotated[
        _Text, _option(_SERIES, "The column of the values. For load, also 'A + B - C'.")
    ] = None,
    unit: Annotated[
        _Text,
        _option(
            _SERIES, "W, kW, MW; Wh, kWh, MWh; C, 0.1C, F, K; a price's, such as EUR/MWh or ct/kWh."
        ),
    ] = None,
    stamp: Annotated[_Text, _option(_SERIES, "Whether it is its interval's start or end.")] = None,
    cumulative: Annotated[
        _Text, _option(_SERIES, "true if the energy is a running total, false if not.")
    ] = None,
    blanks: Annotated[
        _Text,
        _option(_SERIES, "An empty cell is a gap, or zero, or a row to skip: gap, zero, skip."),
    ] = None,
    transformer: Annotated[
        _Text, _option(_GRID, "Read only what this transformer feeds: its name or index.")
    ] = None,
    picture: Annotated[Path | None, _option(_GRID, "Draw it to this .png, .svg or .pdf.")] = None,
) -> None:
    """Show how a charging, load, solar, weather, price or grid file is read."""
    hints = {name: value for name, value in locals().items() if value is not None}
    from evtx_bench.studies import grid_inspection, inspection

    describe = grid_inspection.describe if grid_inspection.is_asked(hints) else inspection.describe
    typer.echo(describe(hints.pop("file"), hints.pop("kind", None), hints))
