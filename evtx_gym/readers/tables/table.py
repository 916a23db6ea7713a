"""A file as named columns of text, with a record of how it was read."""

import os
import re
import unicodedata
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, compress, islice
from pathlib import Path

import numpy as np
import pandas as pd

from evtx_gym.readers.formats.epw import epw_as_table, is_epw
from evtx_gym.readers.formats.files import Sheet, open_sheets
from evtx_gym.readers.hints import FileHints, hint
from evtx_gym.readers.spelling.cells import is_blank, is_number
from evtx_gym.readers.spelling.headers import words
from evtx_gym.readers.tables.layout import Layout, find_layout
from evtx_gym.support.errors import InputError, suggestion

MAX_ROWS = 10_000_000
MAX_COLUMNS = 2_000

_HEAD_ROWS = 300
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totaal|totalt|totale)\b", re.IGNORECASE)


@dataclass
class Table:
    """Each column is one string of NUL-separated cells: a tenth of the memory of a list."""

    source: str
    hints: FileHints
    columns: dict[str, str]
    row_numbers: np.ndarray
    separator: str | None = None
    notes: list[str] = field(default_factory=list)
    dropped: dict[str, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.row_numbers)

    def cells(self, name: str) -> list[str]:
        """A column's cells, trimmed, with full-width digits and odd spaces made plain."""
        text = unicodedata.normalize("NFKC", self.columns[name]).replace("\u2212", "-")
        return list(map(str.strip, text.split("\0")))

    def sample(self, name: str) -> list[str]:
        """The first few hundred cells that are not blank."""
        cells = (match[0].strip() for match in re.finditer("[^\0]+", self.columns[name]))
        return list(islice((cell for cell in cells if not is_blank(cell)), 200))

    def holds(self, name: str, kind: Callable[[str], bool]) -> bool:
        """Whether at least half of a column's sample is of a kind."""
        sample = self.sample(name)
        return bool(sample) and 2 * sum(map(kind, sample)) >= len(sample)

    def numeric_columns(self) -> list[str]:
        return [name for name in self.columns if self.holds(name, is_number)]

    def error(self, message: str, position: int | None = None) -> InputError:
        """An error that names the file, and the row at a position of the table."""
        row = "" if position is None else f", row {self.row_numbers[position]}"
        return InputError(f"{self.source}{row}: {message}")

    def named(self, given: str, hint_name: str) -> str:
        """The column that a hint names, whatever its letter case and punctuation."""
        if given in self.columns:
            return given
        matches = [name for name in self.columns if _squashed(name) == _squashed(given)]
        # The unit and remarks in brackets may be left out.
        stems = {name: re.split(r"[(\[]", name)[0] for name in self.columns}
        matches = matches or [n for n in stems if _squashed(stems[n]) == _squashed(given) != ""]
        if len(matches) != 1:
            advice = suggestion(given, self.columns)
            raise self.error(f"{hint(hint_name)} names no column: {given!r}. {advice}")
        return matches[0]

    def only(self, candidates: Sequence[str], what: str, hint_name: str) -> str:
        """The one candidate for a role, or an error that asks for the hint."""
        if len(candidates) == 1:
            return candidates[0]
        if candidates:
            problem = f"several columns could be {what}: {listed(candidates)}"
        else:
            problem = f"found no column for {what} among {listed(self.columns)}"
            if empty := [name for name in self.columns if not self.sample(name)]:
                problem += f" (empty: {listed(empty)})"
        raise self.error(f"{problem}. Name it with {hint(hint_name)}.")

    def count_dropped(self, reason: str, rows: int) -> None:
        if rows:
            self.dropped[reason] = self.dropped.get(reason, 0) + int(rows)

    def usable(self, faults: dict[str, np.ndarray]) -> np.ndarray:
        """A mask of the rows without a fault. The others count under their first fault."""
        keep = np.ones(len(next(iter(faults.values()))), dtype=bool)
        for reason, faulty in faults.items():
            self.count_dropped(reason, (keep & faulty).sum())
            keep &= ~faulty
        if not keep.any():
            counts = ", ".join(f"{reason}: {rows}" for reason, rows in self.dropped.items())
            raise self.error(f"no row is usable ({counts}).")
        return keep

    def require_readable(self, name: str, values: np.ndarray, what: str, advice: str) -> None:
        """Refuse a column in which most of the cells that say something could not be read."""
        failed = np.flatnonzero(np.isnan(values)).tolist()
        if 2 * len(failed) > len(values):
            cells = self.cells(name)
            unread = [position for position in failed if not is_blank(cells[position])]
            if len(unread) > len(values) - len(failed):
                cell = cells[unread[0]][:60]
                raise self.error(f"{cell!r} in {name!r} is not {what}. {advice}", unread[0])

    def keep_rows(self, keep: np.ndarray) -> None:
        flags = keep.tolist()
        for name, text in self.columns.items():
            self.columns[name] = "\0".join(compress(text.split("\0"), flags))
        self.row_numbers = self.row_numbers[keep]


def listed(names: Iterable[str], most: int = 40) -> str:
    """Names in quotes, for a message."""
    shown = [repr(name[:60]) for name in islice(names, most + 1)]
    return ", ".join(shown[:most]) + (", …" if len(shown) > most else "")


def read_table(path: str | os.PathLike[str], hints: FileHints) -> Table:
    """The file's table, filtered by the hint `where`."""
    source = str(Path(path))
    sheet, layout = _choose_sheet(open_sheets(Path(path), hints.encoding), hints.sheet, source)
    table = Table(source, hints, {}, np.empty(0), sheet.separator, sheet.notes)
    if layout.header_row is None:
        table.notes.append("No header: the columns are called 'column 1', 'column 2' and so on.")
    elif layout.header_row:
        table.notes.append(f"The header is in row {layout.header_row + 1}.")
    _fill(table, sheet.rows, layout)
    _drop_total(table)
    for given, wanted in (hints.where or {}).items():
        _filter(table, table.named(given, "where"), [wanted] if isinstance(wanted, str) else wanted)
    return table


def _squashed(name: str) -> str:
    return words(name).replace(" ", "")


def _choose_sheet(sheets: list[Sheet], wanted: str | None, source: str) -> tuple[Sheet, Layout]:
    names = [sheet.name for sheet in sheets]
    if wanted is not None and any(names):
        sheets = [s for s in sheets if s.name.strip().casefold() == wanted.strip().casefold()]
        if not sheets:
            advice = suggestion(wanted, names)
            raise InputError(f"{source}: {hint('sheet')} names no sheet: {wanted!r}. {advice}")
    found = [(sheet, _layout(sheet, source)) for sheet in sheets]
    # Notes and summaries may hold a date or two, but not a column of them under a header.
    for least in (1, 3):
        dated = [(sheet, layout) for sheet, layout in found if layout.dated_rows >= least]
        found = dated or found
    found = [(sheet, layout) for sheet, layout in found if layout.header_row is not None] or found
    if len(found) != 1:
        raise InputError(
            f"{source}: the table could be on any of the sheets "
            f"{listed(sheet.name for sheet, _ in found)}. Name one with {hint('sheet')}."
        )
    return found[0]


def _layout(sheet: Sheet, source: str) -> Layout:
    head = list(islice(sheet.rows, _HEAD_ROWS))
    if max(map(len, head), default=0) > MAX_COLUMNS:
        raise InputError(f"{source} has more than the limit of {MAX_COLUMNS:,} columns.")
    sheet.rows = chain(head, sheet.rows)
    if is_epw(head):
        names, first_data_row, sheet.rows = epw_as_table(sheet.rows, source, sheet.notes)
        return Layout(names, 0, first_data_row, _HEAD_ROWS)
    return find_layout(head)


def _fill(table: Table, rows: Iterator[list[str]], layout: Layout) -> None:
    width = len(layout.names)
    named = [place for place, name in enumerate(layout.names, 1) if name != f"column {place}"]
    # In a text file, cells past the header mean that a stray separator has shifted the row.
    shifted_from = max(named, default=width) if table.separator else None
    rows = islice(rows, layout.first_data_row, None)
    pieces: list[list[str]] = [[] for _ in layout.names]
    numbers, too_long = array("q"), array("q")
    next_number = layout.first_data_row + 1
    while chunk := list(islice(rows, 200)):
        chunk_numbers = range(next_number, next_number + len(chunk))
        next_number += len(chunk)
        if next_number > MAX_ROWS:
            raise table.error(f"it has more than the limit of {MAX_ROWS:,} rows.")
        if set(map(len, chunk)) == {width} and all(map(str.strip, map("".join, chunk))):
            kept = chunk
            numbers.extend(chunk_numbers)
        else:
            kept = []
            for number, row in zip(chunk_numbers, chunk, strict=True):
                if shifted_from and len(row) > width and "".join(row[shifted_from:]).strip():
                    too_long.append(number)
                elif "".join(row).strip():
                    kept.append(row[:width] + [""] * (width - len(row)))
                    numbers.append(number)
        for piece, cells in zip(pieces, zip(*kept, strict=True), strict=False):
            piece.append("\0".join(cells))
    if len(too_long) > max(1, len(numbers) / 10):
        raise InputError(
            f"{table.source}, row {too_long[0]}: {len(too_long):,} rows have more cells than the "
            f"header. Name every column, and quote the cells that contain {table.separator!r}."
        )
    if not numbers:
        raise table.error("found no rows of data under a header.")
    table.count_dropped("more cells than the header", len(too_long))
    table.columns = {name: "\0".join(pieces.pop(0)) for name in layout.names}
    table.row_numbers = np.asarray(numbers)


def _drop_total(table: Table) -> None:
    """Drop a last row labelled as a total, which may carry the first and last date."""
    for text in table.columns.values():
        last = text[text.rfind("\0") + 1 :].strip()
        if len(table) > 1 and _TOTAL.fullmatch(last.rstrip(":")) and text.count(last) == 1:
            table.keep_rows(np.arange(len(table)) < len(table) - 1)
            table.count_dropped("total row", 1)
            return


def _filter(table: Table, name: str, wanted: list[str]) -> None:
    def key(value: str) -> str:
        return re.sub(r"^(\d+)\.0$", r"\1", unicodedata.normalize("NFKC", value).strip().casefold())

    codes, values = pd.factorize(np.array(table.cells(name), dtype=object))
    keys = [key(value) for value in values]
    for value in wanted or [""]:
        if key(value) not in keys:
            advice = suggestion(value, sorted(values[:50]))
            raise table.error(f"{hint('where')}: no row has {value!r} in {name!r}. {advice}")
    keep = np.isin(keys, [key(value) for value in wanted or [""]])[codes]
    table.notes.append(f"{keep.sum():,} of {len(table):,} rows have {name} = {listed(wanted)}.")
    table.keep_rows(keep)
