"""Where the tables lie in a sheet.

`find_layout` finds the first header: below titles and metadata, and above a row of units. `Stack`
finds any further tables below the first, each under a header of its own.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise, zip_longest

from evtx_gym.readers.formats import MAX_ROWS, Row
from evtx_gym.readers.tables import words
from evtx_gym.readers.tables.cells import (
    is_blank,
    is_clock,
    is_number,
    is_stamp,
    is_yearless,
    times_of_day,
)
from evtx_gym.readers.tables.table import Table

_TABLE_ROWS = 12  # So many dated rows in a row are no metadata.
_MAIN_SHARE = 0.9  # Beside a table with this share of the rows, the others are summaries.
_MOST_TABLES = 100
_MOST_LISTED = 8
# A cell of a row of units, such as kWh, [°C] or dd/mm/yyyy.
_UNIT_CELL = re.compile(
    r"(?i)[(\[]?([km]?(wh?|varh?|vah?)|[°º]?[cfk]|deg ?[cf]|h|min|s|[av%€$£]|m/s|w/m.*|h?pa|k?g|k?m"
    r"|utc|eur|usd|[dmyhs]{2,4}[-/.:][-/.: dmyhs]+)[)\]]?"
)
# A unit that marks its row as one of units on its own, such as EUR/MWh or Load (kW).
_SURE_UNIT = re.compile(r"(?i)(\w+ \()?([^\s\d]{1,5} ?/ ?[km]wh\b.*|[km]?wh?\))")
_MEASURES = [words.LOAD, words.ELECTRIC, words.NOT_ELECTRIC, words.FED_IN, words.PRICE]
_MEASURES += [words.WEATHER, r"wh?\b|val(ue|eur|or)|wert|waarde|total"]


@dataclass(frozen=True)
class Layout:
    """Where a sheet's first table lies. Rows and columns count from 0."""

    names: list[str]  # One for each column, all different.
    top: list[Row]  # The rows down to the header, which is the last. Empty if there is none.
    first_data_row: int
    time_column: int  # The one with the most dates.
    dated_rows: int  # How many it has among the first rows.


def find_layout(head: list[Row]) -> Layout:
    """Find the header among a sheet's first rows.

    The data starts at the first row that is dated, and is no metadata. The header is the row above
    it that best names the columns which the data uses.
    """
    head = [[cell.strip() for cell in row] for row in head]
    # Empty rows and comments such as "# Site: North" play no part.
    rows = {n: r for n, r in enumerate(head) if any(r) and not re.match(r"#\s*[^,;\t]*:\s", r[0])}
    dates = Counter(i for row in rows.values() for i, cell in enumerate(row) if is_stamp(cell))
    if 10 * dates.total() < len(rows):
        dates.update(i for row in rows.values() for i, cell in enumerate(row) if is_yearless(cell))
    column, dated_rows = max(dates.items(), key=lambda item: item[1], default=(0, 0))
    # A few dates are metadata above a table whose own times are bare numbers.
    time_column = column if dated_rows and 10 * dated_rows >= len(rows) else None
    start = _first_data_row(rows, time_column)
    data = [row for number, row in rows.items() if number >= start]
    in_use = {i for row in filter(_is_data, data) for i, cell in enumerate(row) if cell}

    def header_score(number: int) -> tuple[int, int]:
        cells = [cell for i, cell in enumerate(rows[number]) if i in in_use or not in_use]
        return sum(bool(cell) + _is_label(cell) for cell in cells) + 2 * _names_time(cells), number

    above = [number for number in rows if number < start]
    unit_rows = [number for number in above if _is_units(rows[number])]
    named_rows = [n for n in above if any(map(_is_label, rows[n])) and n not in unit_rows]
    if not (named_rows or unit_rows):
        names = _unique([""] * max(map(len, data), default=0))
        return Layout(names, [], 0, time_column or 0, dated_rows)
    header = max(named_rows or unit_rows, key=header_score)
    names = _with_groups(rows[header], rows.get(header - 1, []))
    below = rows.get(header + 1, []) if header + 1 < start else []
    if has_units := _is_units(below) or any(map(_SURE_UNIT.fullmatch, below)):
        units = [u if _UNIT_CELL.fullmatch(u) or _SURE_UNIT.fullmatch(u) else "" for u in below]
        names = [f"{n} ({u})" if u else n for n, u in zip_longest(names, units[: len(names)])]
    first_data_row = header + (2 if has_units else 1)
    return Layout(_unique(names), head[: header + 1], first_data_row, time_column or 0, dated_rows)


def _first_data_row(rows: dict[int, Row], time_column: int | None) -> int:
    """Find the first row of readings. Metadata has dates too, but a header follows it."""

    def is_reading(row: Row) -> bool:
        if time_column is None:
            return sum(map(is_number, row)) >= 2 and not _is_header(row)
        return time_column < len(row) and _is_dated(row[time_column])

    numbers, cells = list(rows), list(rows.values())
    readings = [index for index, row in enumerate(cells) if is_reading(row)]
    for index in readings:
        is_long = time_column is not None and all(index + i in readings for i in range(_TABLE_ROWS))
        following = cells[index + 1 : min(index + 40, readings[-1])]
        if is_long or not any(_is_header(row) and row not in cells[:index] for row in following):
            return numbers[index]
    return max(rows, default=0) + 1


def _with_groups(names: Row, above: Row) -> Row:
    """Tell repeated names apart by the merged cells above them: Start Date, End Date."""
    counts, group, result = Counter(names), "", []
    for name, cell in zip_longest(names, above[: len(names)]):
        group = cell or group
        result.append(f"{group} {name}".strip() if name and counts[name] > 1 else name)
    return result


def _unique(names: Row) -> list[str]:
    """Name the columns that have no name, and number those whose name is taken."""
    result: dict[str, None] = {}
    for position, name in enumerate(names, 1):
        name = " ".join(name.split()) or f"column {position}"
        while name in result:
            name = f"{name} #{position}"
        result[name] = None
    return list(result)


def _is_header(row: Row) -> bool:
    """Whether a row has only names, and one of them is for a time."""
    cells = _filled(row)
    are_names = all(_is_label(cell) or is_clock(cell) for cell in cells) or times_of_day(cells)
    return len(cells) >= 2 and bool(are_names) and _names_time(cells)


def _is_data(row: Row) -> bool:
    """Whether a row has a date or numbers, and is not a key with its value."""
    cells = _filled(row)
    if not cells or (len(cells) <= 2 and _is_label(cells[0]) and not is_yearless(cells[0])):
        return False
    return any(map(_is_dated, cells)) or (sum(map(is_number, cells)) >= 2 and not _is_header(cells))


def _is_units(row: Row) -> bool:
    """Whether a row has mostly units, or only dashes in their place."""
    cells = [cell for cell in row if not is_blank(cell)]
    others = [cell for cell in cells if not _UNIT_CELL.fullmatch(cell)]
    if _names_time(others) or any(is_number(cell) or is_stamp(cell) for cell in cells):
        return False
    return 2 * len(others) < len(cells) or (bool(row) and not cells)


def _filled(row: Row) -> Row:
    """The cells that are not empty. Files that were pasted together keep their byte-order marks."""
    return [cell.strip().lstrip("\ufeff") for cell in row if cell.strip()]


def _names_time(cells: Row) -> bool:
    return any(words.says(cell, words.TIME, *words.ARRIVAL) for cell in cells)


def _is_dated(cell: str) -> bool:
    return is_stamp(cell) or is_yearless(cell)


def _is_label(cell: str) -> bool:
    return not (is_blank(cell) or is_number(cell) or is_stamp(cell) or is_clock(cell))


@dataclass
class _Page:
    """A header and the rows below it. Long tables repeat their header on each page or day."""

    start: int  # Its first row, from 0, with the titles above its header.
    header: Row
    titles: list[str]
    stop: int = MAX_ROWS
    data_rows: int = 0
    first_row: Row = field(default_factory=list)

    def may_continue(self, first: "_Page") -> bool:
        """Whether it has another's header, and no title sets it apart by its unit or its kind."""
        return self.header == first.header and self._marks() <= first._marks()

    def _marks(self) -> set[str | None]:
        units = {words.unit_in(title, words.LOAD_UNITS) for title in self.titles}
        kinds = (words.FED_IN, words.NOT_ELECTRIC)
        return units - {None} | {k for k in kinds for title in self.titles if words.says(title, k)}

    def __str__(self) -> str:
        title = [title for title in self.titles if any(map(str.isalpha, title))][-1:]
        return f"{', '.join(title + self.header)[:100]!r} over {', '.join(self.first_row)[:60]!r}"


class Stack:
    """Watches a sheet's rows go by, cuts them into pages at each header, and groups those."""

    def __init__(self, layout: Layout) -> None:
        *titles, header = layout.top or [[]]
        self._pages = [_Page(0, _filled(header), [" ".join(row).strip() for row in titles])]
        self._time_column = layout.time_column
        self._last_time = ""
        self._text_rows: list[Row] = []  # The rows since the last one of data.

    def watch(self, rows: list[Row], numbers: range, *, are_data: bool) -> None:
        """Take in the next rows, numbered from 1. The caller may know that they are all data."""
        if are_data and not self._text_rows and self._pages[-1].first_row:
            self._pages[-1].data_rows += len(rows)
            return
        for number, row in zip(numbers, rows, strict=True):
            time = row[self._time_column] if len(row) > self._time_column else ""
            if (not self._text_rows and _is_written_alike(time, self._last_time)) or _is_data(row):
                if self._text_rows:
                    self._start_page_if_headed(row, number - 1)
                page = self._pages[-1]
                page.data_rows += 1
                page.first_row = page.first_row or _filled(row)
                self._last_time = time
            else:
                self._text_rows.append(row)

    def choose(self, table: Table) -> list[range]:
        """Choose a table by the hint or by its size, and return the rows of its pages.

        No pages are returned if all rows are to be read as one table.
        """
        tables, number = self._tables(), table.hints.table
        if len(tables) == 1:
            return []
        shown = [f"{n} has {pages[0]}" for n, pages in enumerate(tables[:_MOST_LISTED], 1)]
        table.stacked = f"it holds {len(tables)} tables, one below the other: {'; '.join(shown)}."
        if number is None:
            if all(pages[0].may_continue(tables[0][0]) for pages in tables):
                return []  # Exports that were pasted together. If they clash, that is refused.
            sizes = [sum(page.data_rows for page in pages) for pages in tables]
            if max(sizes) < _MAIN_SHARE * sum(sizes):
                raise table.error(f"{table.stacked} Choose one with `table`.")
            number = sizes.index(max(sizes)) + 1
            table.warn(f"table {number} of the file's {len(tables)} is read. See `table`.")
        elif number > len(tables):
            raise table.error(f"`table` cannot be {number}: {table.stacked}")
        else:
            table.note(f"Table {number} of the file's {len(tables)} is read.")
        return [range(page.start, page.stop) for page in tables[number - 1]]

    def _start_page_if_headed(self, data_row: Row, position: int) -> None:
        """Start a new page if the text above a row of data has a header, and not just remarks."""
        text_rows, self._text_rows = self._text_rows, []
        headers = []
        for row in filter(_is_header, text_rows):
            is_wide = len(_filled(row)) >= len(_filled(data_row))
            names_a_measure = any(words.says(name, *_MEASURES) for name in row)
            if (is_wide and names_a_measure) or _filled(row) == self._pages[0].header:
                headers.append(row)
        if headers:
            header = max(reversed(headers), key=lambda row: len(_filled(row)))
            titles = [" ".join(row).strip() for row in text_rows if row is not header]
            self._pages.append(_Page(position - len(text_rows), _filled(header), titles))

    def _tables(self) -> list[list[_Page]]:
        """Group the pages. One continues a table with its header, unless it repeats a time."""
        # A header over a single row describes the page below it, or sums up the one above.
        pages, start = self._pages[:1], None
        for page in self._pages[1:]:
            start = start or page.start
            if page.data_rows > 1 or page.header == pages[0].header:
                page.start, start = start, None
                pages.append(page)
        for page, following in pairwise(pages):
            page.stop = following.start
        tables: dict[int, list[_Page]] = {}
        starts = set()  # Each table's number, with the time at which each of its pages starts.
        for page in pages:
            time = tuple(cell for cell in page.first_row if is_stamp(cell) or is_clock(cell))
            free = (n for n in tables if not time or (n, time) not in starts)
            fitting = (n for n in free if page.may_continue(tables[n][0]))
            number = next(fitting, min(len(tables), _MOST_TABLES))
            tables.setdefault(number, []).append(page)
            starts.add((number, time))
        return list(tables.values())


def _is_written_alike(cell: str, last_time: str) -> bool:
    """A quick test that nearly every row of data passes: its time is written like the last one."""
    if cell[:1].isdigit() or cell[:3] == last_time[:3] != "":
        return True
    return abs(len(cell) - len(last_time)) < 3 and cell.count(":") == last_time.count(":") > 0
