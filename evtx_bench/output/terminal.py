"""Printing. Users' text is never read as markup."""

from typing import TYPE_CHECKING

import rich.table
from rich import box
from rich.console import Console

if TYPE_CHECKING:
    from evtx_bench.output.tables import Table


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
    console = Console(markup=False, highlight=False, emoji=False)
    console.print()
    console.print(table.title, style="bold")
    console.print(grid)
    if table.note:
        console.print(table.note, style="dim")
