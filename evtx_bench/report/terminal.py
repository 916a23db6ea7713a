"""Printing. Users' text is never read as markup."""

from typing import TYPE_CHECKING

import rich.table
from rich import box
from rich.console import Console

if TYPE_CHECKING:
    from evtx_bench.report.tables import Table


def print_table(table: "Table") -> None:
    """Print a table within the terminal's width. Text folds; numbers are never cut."""
    console = Console(markup=False, highlight=False, emoji=False)
    columns = list(zip(table.header, *table.rows, strict=True))
    least = [max(map(len, [*heading.split(), *cells]), default=0) for heading, *cells in columns]
    easy = [max(width, min(len(one), 8)) for width, one in zip(least, table.header, strict=True)]
    has_room = table.text_columns > 1 or sum(easy) + 2 * (len(easy) - 1) <= console.width
    grid = rich.table.Table(
        box=box.SIMPLE_HEAD, show_edge=False, padding=(0, int(has_room), 0, 0), pad_edge=False
    )
    for index, heading in enumerate(table.header):
        if index < table.text_columns:
            grid.add_column(heading, overflow="fold")
        else:
            grid.add_column(heading, justify="right", width=(easy if has_room else least)[index])
    for row in table.rows:
        grid.add_row(*row)
    console.print()
    console.print(table.title, style="bold")
    console.print(grid)
    if table.note:
        console.print(table.note, style="dim")
