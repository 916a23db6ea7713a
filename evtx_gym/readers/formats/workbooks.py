"""Spreadsheets: .xlsx through openpyxl, which streams it, and .xls and .ods through calamine."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from evtx_gym.readers.formats.safe_xml import walk_xml
from evtx_gym.readers.formats.sheet import USE_INSTEAD, Sheet, cell_text, check_shape, check_size
from evtx_gym.support.errors import InputError

_BYTES_PER_CELL = 32  # Calamine holds a sheet as a dense grid.
_ODS_CELLS = ("table-cell", "covered-table-cell")


def xlsx_sheets(data: bytes, source: str) -> list[Sheet]:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # About styles and extensions.
        workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    return [_sheet(sheet.title, _xlsx_rows(sheet, source)) for sheet in workbook.worksheets]


def ods_sheets(archive: zipfile.ZipFile, data: bytes, source: str) -> list[Sheet]:
    with archive.open("content.xml") as content:
        walk_xml(iter(lambda: content.read(1 << 20), b""), source, _OdsExtent(source).visit)
    return calamine_sheets(data, source)


def calamine_sheets(data: bytes, source: str) -> list[Sheet]:
    from python_calamine import CalamineWorkbook

    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [workbook.get_sheet_by_name(name) for name in workbook.sheet_names]
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in calamine's Rust code is no Exception.
        raise InputError(
            f"{source} is a damaged .xls or .ods, or is password-protected: {error}. {USE_INSTEAD}"
        ) from None
    return [_sheet(sheet.name, _calamine_rows(sheet)) for sheet in sheets]


def _sheet(name: str, rows: Iterator[list[str]]) -> Sheet:
    return Sheet(rows, [f"Workbook, sheet {name!r}."], name)


def _xlsx_rows(sheet: Any, source: str) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some writers state a wrong size, which would cut rows off.
    try:
        for row in sheet.values:
            yield [cell_text(value) for value in row]
    except Exception as error:
        raise InputError(f"{source}: sheet {sheet.title!r} is damaged: {error}.") from None


def _calamine_rows(sheet: Any) -> Iterator[list[str]]:
    if sheet.start is not None:
        for row in sheet.iter_rows():
            yield [cell_text(value) for value in row]


class _OdsExtent:
    """Checks the size that an .ods file unfolds to: it writes a run of equal cells only once."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._rows = self._columns = self._width = self._bytes = 0
        self._row_bytes = self._text_bytes = self._grid_bytes = 0

    def visit(self, path: list[str], attributes: dict[str, str], text: str) -> None:
        self._text_bytes += len(text) + _count(attributes, "c") * (path[-1] == "s")
        if path[-1] in _ODS_CELLS:
            self._end_cell(attributes)
        elif path[-1] == "table-row":
            self._end_row(_count(attributes, "number-rows-repeated"))
        elif path[-1] == "table":
            self._bytes += self._grid_bytes
            self._rows = self._width = self._grid_bytes = 0

    def _end_cell(self, attributes: dict[str, str]) -> None:
        repeats = _count(attributes, "number-columns-repeated")
        self._columns += repeats
        if self._text_bytes or any("value" in key or key == "formula" for key in attributes):
            self._width = max(self._width, self._columns)
            self._row_bytes += repeats * (self._text_bytes + sum(map(len, attributes.values())))
        self._text_bytes = 0

    def _end_row(self, repeats: int) -> None:
        self._rows += repeats
        if self._row_bytes:
            self._bytes += repeats * self._row_bytes
            self._grid_bytes = _BYTES_PER_CELL * self._rows * self._width
            check_shape(self._source, rows=self._rows, columns=self._width)
            check_size(self._bytes + self._grid_bytes, f"{self._source} unpacks to")
        self._columns = self._row_bytes = 0


def _count(attributes: dict[str, str], key: str) -> int:
    return max(1, int(attributes.get(key, 1)))
