"""Tables that lie one below the other in a sheet, each under a header of its own."""

from collections.abc import Iterator
from dataclasses import dataclass

from evtx_gym.readers.hints import FileHints, hint
from evtx_gym.readers.spelling import headers
from evtx_gym.readers.tables.layout import Layout, is_data, is_header
from evtx_gym.readers.tables.table import Table

_MAIN_SHARE = 0.9  # Of the rows. Beside such a table, the others are summaries.
_MOST_LISTED = 8


@dataclass
class _Part:
    start: int  # Its first row, from 0, with the titles above its header.
    header: list[str]
    titles: list[str]
    data_rows: int = 0
    first_row: str = ""


class Stack:
    """Watches a sheet's rows go by, and finds the tables in them."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        titles = [" ".join(row).strip() for row in layout.preamble]
        self.parts = [_Part(0, [], titles)]
        self._end = 0

    def watching(self, rows: Iterator[list[str]]) -> Iterator[list[str]]:
        layout, part = self._layout, self.parts[0]
        column = layout.time_column or 0
        between: list[list[str]] = []  # The rows since the last one of data.
        number = -1
        for number, row in enumerate(rows):
            yield row
            if number == layout.header_row:
                part.header = _filled(row)
            elif number < layout.first_data_row:
                continue
            # Nearly every row takes this quick way.
            elif (not between and len(row) > column and row[column][:1].isdigit()) or is_data(row):
                part = self._after(between, number) if between else part
                part.data_rows += 1
                if part.data_rows == 1:
                    part.first_row = ", ".join(_filled(row))
            else:
                between.append(row)
        self._end = number + 1
        self._drop_metadata()

    def _after(self, between: list[list[str]], number: int) -> _Part:
        """The table that the row after some rows of text belongs to."""
        if found := [row for row in between if is_header(row)]:
            header = max(reversed(found), key=lambda row: len(_filled(row)))
            titles = [" ".join(row).strip() for row in between if row is not header]
            self.parts.append(_Part(number - len(between), _filled(header), titles))
        between.clear()
        return self.parts[-1]

    def _drop_metadata(self) -> None:
        """A header over a single row describes the table below it, or sums up the one above."""
        parts = self.parts[:1]
        start = None
        for part in self.parts[1:]:
            if part.data_rows > 1 or part.header == parts[0].header:
                part.start, start = start or part.start, None
                parts.append(part)
            else:
                start = start or part.start
        self.parts = parts

    def choose(self, table: Table) -> tuple[int, range] | None:
        """The number and the rows of the table to read, or None to read all rows as one."""
        parts, number = self.parts, table.hints.table
        if len(parts) == 1:
            return None
        if number is None:
            if all(part.header == parts[0].header for part in parts) and self._same_titles():
                return None  # Pages, or exports that were pasted together.
            sizes = [part.data_rows for part in parts]
            if max(sizes) < _MAIN_SHARE * sum(sizes):
                raise table.error(f"{self.contents()} Choose one with {hint('table')}.")
            number = sizes.index(max(sizes)) + 1
        if number > len(parts):
            raise table.error(f"{hint('table')} cannot be {number}: {self.contents()}")
        stop = parts[number].start if number < len(parts) else self._end
        return number, range(parts[number - 1].start, stop)

    def _same_titles(self) -> bool:
        """Whether no title sets a later table apart by its unit or by what it measures."""

        def said(part: _Part) -> set[str | None]:
            units = headers.POWER_KW | headers.ENERGY_KWH
            kinds = (headers.FED_IN, headers.NOT_ELECTRIC)
            found = {headers.unit_in(title, units) for title in part.titles} - {None}
            return found | {k for k in kinds for title in part.titles if headers.says(title, k)}

        first = said(self.parts[0])
        return all(said(part) <= first for part in self.parts)

    def contents(self) -> str:
        described = [
            f"{number} has {', '.join(_titles(part) + part.header)[:100]!r} "
            f"over {part.first_row[:60]!r}"
            for number, part in enumerate(self.parts[:_MOST_LISTED], 1)
        ]
        more = "; …" * (len(self.parts) > _MOST_LISTED)
        return (
            f"it holds {len(self.parts)} tables, one below the other: {'; '.join(described)}{more}."
        )

    def note(self, number: int, hints: FileHints) -> str:
        note = f"Table {number} of the file's {len(self.parts)} is read"
        return f"{note}." if hints.table else f"Warning: {note}. {hint('table')} names another."


def _filled(row: list[str]) -> list[str]:
    return [cell.strip().lstrip("\ufeff") for cell in row if cell.strip()]


def _titles(part: _Part) -> list[str]:
    return [title for title in part.titles if any(map(str.isalpha, title))][-1:]
