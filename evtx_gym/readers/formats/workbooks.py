"""Spreadsheets: .xlsx, .xls and .ods, through calamine."""

import io
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from evtx_gym.readers.formats.safe_xml import walk_xml
from evtx_gym.readers.formats.sheet import USE_INSTEAD, Sheet, cell_text, check_shape, check_size
from evtx_gym.support.errors import InputError

_BYTES_PER_CELL = 32  # Calamine holds a sheet as a dense grid.


def ods_sheets(archive: zipfile.ZipFile, data: bytes, source: str) -> list[Sheet]:
    with archive.open("content.xml") as content:
        _check_ods_size(content, source)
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
            f"{source} is a damaged workbook, or is password-protected: {error}. {USE_INSTEAD}"
        ) from None
    return [_sheet(sheet.name, _calamine_rows(sheet)) for sheet in sheets]


def _sheet(name: str, rows: Iterator[list[str]]) -> Sheet:
    return Sheet(rows, [f"Workbook, sheet {name!r}."], name)


def _calamine_rows(sheet: Any) -> Iterator[list[str]]:
    if sheet.start is not None:
        for row in sheet.iter_rows():
            yield [cell_text(value) for value in row]


def _check_ods_size(content: IO[bytes], source: str) -> None:
    """Check the size that an .ods file unfolds to: it writes a run of equal cells only once."""
    rows = columns = width = size = grid_size = row_size = text_size = 0
    for (*_, tag), attributes, text in walk_xml(content, source):
        text_size += len(text) + (_count(attributes, "c") if tag == "s" else 0)
        if tag in ("table-cell", "covered-table-cell"):
            columns += (repeats := _count(attributes, "number-columns-repeated"))
            if text_size or any("value" in key or key == "formula" for key in attributes):
                width = max(width, columns)
                row_size += repeats * (text_size + sum(map(len, attributes.values())))
            text_size = 0
        elif tag == "table-row":
            rows += (repeats := _count(attributes, "number-rows-repeated"))
            if row_size:
                size, grid_size = size + repeats * row_size, _BYTES_PER_CELL * rows * width
                check_shape(source, rows=rows, columns=width)
                check_size(size + grid_size, f"{source} unpacks to")
            columns = row_size = 0
        elif tag == "table":
            size, rows, width, grid_size = size + grid_size, 0, 0, 0


def _count(attributes: dict[str, str], key: str) -> int:
    return max(1, int(attributes.get(key, 1)))
