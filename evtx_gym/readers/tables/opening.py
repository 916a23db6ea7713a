"""From a file to its `Table`: choose the sheet, read the rows under the header, and filter them."""

import os
import re
import unicodedata
from array import array
from bisect import bisect
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from evtx_gym.readers.formats import Row, Sheet, check_limits
from evtx_gym.readers.formats.epw import epw_sheet, is_epw
from evtx_gym.readers.formats.files import open_sheets
from evtx_gym.readers.formats.meter_data import is_nem12, nem12_sheet
from evtx_gym.readers.hints import FileHints, HintsT
from evtx_gym.readers.tables.layout import Layout, Stack, find_layout
from evtx_gym.readers.tables.table import Column, Columns, Table, listed
from evtx_gym.support.errors import InputError, suggestion

_HEAD_ROWS = 300  # The header is looked for among these.
_CHUNK_ROWS = 200
# A cell that does not start like a time. A weekday and a month may come before the first digit.
_NO_TIME = re.compile(r"\0(?!\d|(\w{3,9}[,.]? ){1,2}\d)")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totaal|totalt|totale)\b", re.IGNORECASE)


def read_table(path: str | os.PathLike[str], hints: HintsT) -> Table[HintsT]:
    """Read a file's table as columns of text, with only the rows that the hint `where` keeps."""
    sheet, layout = _open_sheet(Path(path), hints)
    preamble = layout.top[:-1] + sheet.metadata
    table = Table(str(Path(path)), hints, sheet.notes, sheet.separator, sheet.load_column, preamble)
    stack, shifted_rows = _fill(table, sheet.rows, layout)
    if pages := stack.choose(table):
        # One of several stacked tables is wanted, and it has a layout of its own: read again.
        sheet, _ = _open_sheet(Path(path), hints)
        sheet, layout = _laid_out(replace(sheet, rows=_only(sheet.rows, pages)), table.source)
        table.preamble, table.top_preamble = layout.top[:-1], table.preamble
        _, shifted_rows = _fill(table, sheet.rows, layout, pages[0].start)
    elif not layout.top:
        table.note("No header: the columns are called 'column 1', 'column 2' and so on.")
    elif len(layout.top) > 1:
        table.note(f"The header is in row {len(layout.top)}.")
    if len(shifted_rows) > max(1, len(table) / 10):
        problem = f"{len(shifted_rows):,} rows have more cells than the header"
        advice = f"Name every column, and quote the cells that contain {table.separator!r}."
        raise InputError(f"{table.source}, row {shifted_rows[0]}: {problem}. {advice}")
    if not len(table):
        raise table.error("found no rows of data under a header.")
    table.count_dropped("more cells than the header", len(shifted_rows))
    _drop_total_row(table)
    for given, wanted in (hints.where or {}).items():
        _filter(table, table.named(given, "where"), [wanted] if isinstance(wanted, str) else wanted)
    return table


def _open_sheet(path: Path, hints: FileHints) -> tuple[Sheet, Layout]:
    """Open the sheet that the hint names, or else the only one that has a dated table."""
    sheets = open_sheets(path, hints.encoding)
    names, wanted = [sheet.name for sheet in sheets], hints.sheet
    if wanted is not None and any(names):
        sheets = [s for s in sheets if s.name.strip().casefold() == wanted.strip().casefold()]
        if not sheets:
            advice = suggestion(wanted, names)
            raise InputError(f"{path}: `sheet` (--sheet) names no sheet: {wanted!r}. {advice}")
    found = [_laid_out(sheet, str(path)) for sheet in sheets]
    # Notes and summaries may hold a date or two, but not a column of them under a header.
    for least in (1, 3):
        found = [(sheet, layout) for sheet, layout in found if layout.dated_rows >= least] or found
    found = [(sheet, layout) for sheet, layout in found if layout.top] or found
    if len(found) != 1:
        problem = f"the table could be on any of the sheets {listed(s.name for s, _ in found)}"
        raise InputError(f"{path}: {problem}. Name one with `sheet` (--sheet).")
    return found[0]


def _laid_out(sheet: Sheet, source: str) -> tuple[Sheet, Layout]:
    """Find a sheet's layout. NEM12 and EPW are first rewritten as ordinary tables."""
    head = list(islice(sheet.rows, _HEAD_ROWS))
    check_limits(source, columns=max(map(len, head), default=0))
    sheet.rows = chain(head, sheet.rows)
    for is_format, rewrite in ((is_nem12, nem12_sheet), (is_epw, epw_sheet)):
        if is_format(head):
            return _laid_out(replace(rewrite(sheet.rows, source), name=sheet.name), source)
    return sheet, find_layout(head)


def _only(rows: Iterator[Row], pages: list[range]) -> Iterator[Row]:
    """Yield the rows of some pages. Those between them come empty, so rows keep their numbers."""
    edges = [edge for page in pages for edge in (page.start, page.stop)]
    for number, row in islice(enumerate(rows), edges[0], edges[-1]):
        yield row if bisect(edges, number) % 2 else []  # Inside a page, the count of edges is odd.


def _fill(
    table: Table, rows: Iterator[Row], layout: Layout, skipped: int = 0
) -> tuple[Stack, list[int]]:
    """Fill the table's columns, a chunk of rows at a time. `skipped` rows came before these.

    Returns:
        The stack that has watched the rows, and the numbers of the rows that were left out
        because a stray separator had shifted their cells past the header.
    """
    stack, width = Stack(layout), len(layout.names)
    named = [index for index, name in enumerate(layout.names, 1) if name != f"column {index}"]
    last_named = max(named, default=width)
    pieces: list[list[str]] = [[] for _ in layout.names]  # By column, the text of each chunk.
    kept_numbers, shifted_rows = array("q"), []
    rows = islice(rows, layout.first_data_row, None)
    numbers = range(skipped + layout.first_data_row + 1)
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        numbers = range(numbers.stop, numbers.stop + len(chunk))
        check_limits(table.source, rows=numbers.stop)
        # Nearly every chunk has only full rows with a time, and then no row needs a look.
        texts = _by_column(chunk) if set(map(len, chunk)) == {width} else []
        are_data = bool(texts) and not _NO_TIME.search(f"\0{texts[layout.time_column]}")
        stack.watch(chunk, numbers, are_data=are_data)
        if are_data:
            kept_numbers.extend(numbers)
        else:
            kept = []
            for number, row in zip(numbers, chunk, strict=True):
                if table.separator and len(row) > width and "".join(row[last_named:]).strip():
                    shifted_rows.append(number)
                elif "".join(row).strip():
                    kept.append(row if len(row) == width else (row + [""] * width)[:width])
                    kept_numbers.append(number)
            texts = texts if texts and len(kept) == len(chunk) else _by_column(kept)
        for piece, text in zip(pieces, texts, strict=False):
            piece.append(text)
    table.columns = Columns(Column.of(name, pieces.pop(0)) for name in layout.names)
    table.row_numbers = np.asarray(kept_numbers)
    return stack, shifted_rows


def _by_column(rows: list[Row]) -> list[str]:
    """Transpose rows of one length into a text for each column."""
    return ["\0".join(map(str.strip, cells)) for cells in zip(*rows, strict=True)]


def _drop_total_row(table: Table) -> None:
    """Drop a last row that is labelled as a total, since it may carry the first and last date."""
    for text in (column.text for column in table.columns):
        last = text[text.rfind("\0") + 1 :]
        if len(table) > 1 and _TOTAL.fullmatch(last.rstrip(":")) and text.count(last) == 1:
            table.keep_rows(np.arange(len(table)) < len(table) - 1)
            table.count_dropped("total row", 1)
            return


def _filter(table: Table, column: Column, wanted: list[str]) -> None:
    """Keep the rows with any of the wanted values. Letter case and a final .0 do not matter."""

    def key(value: str) -> str:
        return re.sub(r"^(\d+)\.0$", r"\1", unicodedata.normalize("NFKC", value).strip().casefold())

    codes, values = column.coded
    keys, wanted = [key(value) for value in values], wanted or [""]
    if absent := [value for value in wanted if key(value) not in keys]:
        advice = suggestion(absent[0], sorted(values[:50]))
        raise table.error(f"`where`: no row has {absent[0]!r} in {column!r}. {advice}")
    is_wanted = np.isin(keys, [key(value) for value in wanted])
    table.filtered_out[column.name] = values[~is_wanted].tolist()
    keep = is_wanted[codes]
    table.note(f"{keep.sum():,} of {len(table):,} rows have {column} = {listed(wanted)}.")
    table.keep_rows(keep)
