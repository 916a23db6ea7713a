"""Tables that lie one below the other in a sheet, each under a header of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from evtx_gym.readers.hints import hint
from evtx_gym.readers.spelling import headers
from evtx_gym.readers.spelling.cells import is_clock, is_stamp
from evtx_gym.readers.tables.layout import Layout, is_data, is_header
from evtx_gym.readers.tables.table import Table

_MAIN_SHARE = 0.9  # Of the rows. Beside such a table, the others are summaries.
_MEASURES = (
    headers.LOAD,
    headers.ELECTRIC,
    headers.NOT_ELECTRIC,
    headers.FED_IN,
    headers.PRICE,
    headers.WEATHER,
    r"wh?\b|val(ue|eur|or)|wert|waarde|total",
)
_MOST_TABLES = 100
_MOST_LISTED = 8


@dataclass
class _Page:
    """A header and the rows below it. Long tables repeat their header on each page or day."""

    start: int  # Its first row, from 0, with the titles above its header.
    header: list[str]
    titles: list[str]
    stop: int = 0
    data_rows: int = 0
    first_row: list[str] = field(default_factory=list)

    def first_time(self) -> tuple[str, ...]:
        return tuple(cell for cell in self.first_row if is_stamp(cell) or is_clock(cell))

    def may_continue(self, first: "_Page") -> bool:
        """Whether it has another's header, and no title sets it apart by its unit or its kind."""
        return self.header == first.header and self._said() <= first._said()

    def _said(self) -> set[str | None]:
        units = {headers.unit_in(t, headers.POWER_KW | headers.ENERGY_KWH) for t in self.titles}
        kinds = (headers.FED_IN, headers.NOT_ELECTRIC)
        return units - {None} | {k for k in kinds for t in self.titles if headers.says(t, k)}

    def __str__(self) -> str:
        title = [title for title in self.titles if any(map(str.isalpha, title))][-1:]
        return f"{', '.join(title + self.header)[:100]!r} over {', '.join(self.first_row)[:60]!r}"


class Stack:
    """Watches a sheet's rows go by, and finds the tables in them."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._pages = [_Page(0, [], [" ".join(row).strip() for row in layout.preamble])]
        self._tables: list[list[_Page]] = []

    def watching(self, rows: Iterator[list[str]]) -> Iterator[list[str]]:
        layout, page = self._layout, self._pages[0]
        column = layout.time_column or 0
        between: list[list[str]] = []  # The rows since the last one of data.
        number, last = -1, ""
        for number, row in enumerate(rows):
            yield row
            if number == layout.header_row:
                page.header = _filled(row)
            elif number < layout.first_data_row:
                continue
            elif (not between and len(row) > column and _goes_on(row[column], last)) or is_data(
                row
            ):
                page = self._page_after(between, row, number) if between else page
                page.data_rows += 1
                last = row[column] if len(row) > column else ""
                page.first_row = page.first_row or _filled(row)
            else:
                between.append(row)
        self._find_tables(number + 1)

    def choose(self, table: Table) -> tuple[list[range], str] | None:
        """The rows of the table to read, and a note on it. None reads all rows as one table."""
        tables, number = self._tables, table.hints.table
        if len(tables) == 1:
            return None
        if number is None:
            if all(pages[0].may_continue(tables[0][0]) for pages in tables):
                return None  # Exports that were pasted together. If they clash, that is refused.
            sizes = [sum(page.data_rows for page in pages) for pages in tables]
            if max(sizes) < _MAIN_SHARE * sum(sizes):
                raise table.error(f"{self.contents()} Choose one with {hint('table')}.")
            number = sizes.index(max(sizes)) + 1
        if number > len(tables):
            raise table.error(f"{hint('table')} cannot be {number}: {self.contents()}")
        note = f"table {number} of the file's {len(tables)} is read."
        note = note.capitalize() if table.hints.table else f"Warning: {note} See {hint('table')}."
        return [range(page.start, page.stop) for page in tables[number - 1]], note

    def contents(self) -> str:
        """A sentence on the tables, or nothing if there is only one."""
        listed = enumerate(self._tables[:_MOST_LISTED], 1)
        described = "; ".join(f"{number} has {pages[0]}" for number, pages in listed)
        more = "; …" * (len(self._tables) > _MOST_LISTED)
        sentence = f"it holds {len(self._tables)} tables, one below the other: {described}{more}."
        return sentence if len(self._tables) > 1 else ""

    def _page_after(self, between: list[list[str]], below: list[str], number: int) -> _Page:
        """The page that the row after some rows of text belongs to."""
        if found := [row for row in between if is_header(row) and self._heads(row, below)]:
            header = max(reversed(found), key=lambda row: len(_filled(row)))
            titles = [" ".join(row).strip() for row in between if row is not header]
            self._pages.append(_Page(number - len(between), _filled(header), titles))
        between.clear()
        return self._pages[-1]

    def _heads(self, row: list[str], below: list[str]) -> bool:
        """Whether a row of text is a header, and not a remark or a record that lacks its time."""
        names = _filled(row)
        has_measure = any(headers.says(name, *_MEASURES) for name in names)
        return names == self._pages[0].header or (has_measure and len(names) >= len(_filled(below)))

    def _find_tables(self, rows: int) -> None:
        # A header over a single row describes the page below it, or sums up the one above.
        pages, start = self._pages[:1], None
        for page in self._pages[1:]:
            start = start or page.start
            if page.data_rows > 1 or page.header == pages[0].header:
                page.start, start = start, None
                pages.append(page)
        for page, following in pairwise([*pages, _Page(rows, [], [])]):
            page.stop = following.start
        starts: list[set[tuple[str, ...]]] = []
        for page in pages:
            time = page.first_time()
            fits = (
                place
                for place, table in enumerate(self._tables)
                if time not in starts[place] and page.may_continue(table[0])
            )
            place = next(fits, min(len(self._tables), _MOST_TABLES))
            if place == len(self._tables):
                self._tables.append([])
                starts.append(set())
            self._tables[place].append(page)
            starts[place] |= {time} - {()}


def _goes_on(cell: str, last: str) -> bool:
    """A quick test that nearly every row of data passes: its time is written like the last one."""
    if cell[:1].isdigit() or cell[:3] == last[:3] != "":
        return True
    return abs(len(cell) - len(last)) < 3 and cell.count(":") == last.count(":") > 0


def _filled(row: list[str]) -> list[str]:
    return [cell.strip().lstrip("\ufeff") for cell in row if cell.strip()]
