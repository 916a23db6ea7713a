"""Open a file, within size limits, as rows of text cells. Its content tells its format."""

import csv
import datetime as dt
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from evtx_gym.readers.formats.records import json_rows
from evtx_gym.readers.spelling.cells import clock_text, is_number, is_stamp, number_text
from evtx_gym.support.errors import InputError
from evtx_gym.support.text import decode, detect_encoding

MAX_BYTES = 1_000_000_000

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
    b"\xfd7zXZ": "an xz archive",
    b"BZh9": "a bzip2 archive",
}
_USE_INSTEAD = "Save the table as CSV or .xlsx."


@dataclass
class Sheet:
    """One grid of cells. A text file has one, and a workbook may have more."""

    rows: Iterator[list[str]]
    notes: list[str] = field(default_factory=list)
    name: str = ""
    separator: str | None = None


def open_sheets(path: Path, encoding: str | None) -> list[Sheet]:
    """The file's grids. Their rows are parsed as they are asked for."""
    source = str(path)
    data = _read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _workbook_sheets(data, source)
    for signature, description in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{source} is {description}. {_USE_INSTEAD}")
    text = decode(data, source, encoding)
    encoding = encoding or detect_encoding(data)
    del data
    start = text[:1000].lstrip()
    if not start:
        raise InputError(f"{source} is empty.")
    if re.match(r"<(\?xml|!doctype|html|table)", start, re.IGNORECASE):
        raise InputError(f"{source} is XML or HTML. {_USE_INSTEAD}")
    if re.match(r'(//.*\s+)*(\{\s*["}]|\[\s*[\[{\]])', start):
        notes = [f"JSON in {encoding}."]
        return [Sheet(json_rows(text, source, notes), notes)]
    separator = _separator(text[:100_000])
    notes = [f"Text in {encoding}, separated by {_SEPARATORS[separator]}."]
    return [Sheet(_csv_rows(text.encode(), separator, source), notes, separator=separator)]


def _check_size(size: int, subject: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{subject} more than the limit of {MAX_BYTES / 1e6:,.0f} MB. "
            "Export fewer rows or columns."
        )


def _read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}.")
        _check_size(path.stat().st_size, f"{path} holds")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    return _gunzip(data, str(path)) if data.startswith(b"\x1f\x8b") else data


def _gunzip(data: bytes, source: str) -> bytes:
    # The trailer states the size, but only modulo 4 GiB and for the last member.
    stated_size = int.from_bytes(data[-4:], "little")
    if stated_size < 1032 * len(data):  # Deflate's best ratio: beyond it, this is no trailer.
        _check_size(stated_size, f"{source} is cut short, or unpacks to")
    try:
        size = 0
        with gzip.open(io.BytesIO(data)) as stream:
            while block := stream.read(1 << 20):
                size += len(block)
                _check_size(size, f"{source} unpacks to")
            stream.seek(0)
            return stream.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{source} is a damaged gzip file: {error}.") from None


def _separator(start: str) -> str:
    """The separator that yields the most whole dates and numbers."""

    def score(separator: str) -> tuple[int, int]:
        reader = csv.reader(start.splitlines(), delimiter=separator, skipinitialspace=True)
        cells = [cell.strip() for row in islice(reader, 200) if len(row) > 1 for cell in row]
        return sum(3 * is_stamp(cell) + is_number(cell) for cell in cells), len(cells)

    return max(_SEPARATORS, key=score)


def _csv_rows(utf8: bytes, separator: str, source: str) -> Iterator[list[str]]:
    # Unlike pandas.read_csv, this shows ragged rows and needs no string object per cell at once.
    lines = io.TextIOWrapper(io.BytesIO(utf8), encoding="utf-8", newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    # Exports wrap cells as ="…" or '…' to keep spreadsheets from reformatting them.
    wrapped = re.search(rb"""(^|[,;\t|])(="|')\d""", utf8[:100_000], re.MULTILINE)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and _swallowed_a_row(row, separator):
                raise csv.Error
            line = reader.line_num + 1
            yield [cell.removeprefix("=").strip("\"'") for cell in row] if wrapped else row
    except csv.Error:
        raise InputError(
            f'{source}, line {line}: a quote (") is never closed, or a cell is too long.'
        ) from None


def _swallowed_a_row(row: list[str], separator: str) -> bool:
    spanning = (cell for cell in row if "\n" in cell or "\r" in cell)
    return any(
        cell.count(separator) >= len(row) - 1
        and any(is_stamp(part.strip()) for part in re.split(f"[\r\n{separator}]", cell))
        for cell in spanning
    )


def _workbook_sheets(data: bytes, source: str) -> list[Sheet]:
    import openpyxl

    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        # zipfile never unpacks more than the size that a member states.
        _check_size(sum(member.file_size for member in members), f"{source} unpacks to")
        if not any(member.filename == "xl/workbook.xml" for member in members):
            raise InputError(f"{source} is a zip archive, not a workbook. Unzip it. {_USE_INSTEAD}")
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions.
            workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of zipfile and XML parsers through.
        raise InputError(f"{source} is a damaged workbook: {error}. {_USE_INSTEAD}") from None
    return [
        Sheet(_worksheet_rows(sheet, source), [f"Workbook, sheet {sheet.title!r}."], sheet.title)
        for sheet in workbook.worksheets
    ]


def _worksheet_rows(sheet: Any, source: str) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some writers state a wrong size, which would cut rows off.
    try:
        for row in sheet.values:
            yield [_cell_text(value) for value in row]
    except Exception as error:
        raise InputError(f"{source}: sheet {sheet.title!r} is damaged: {error}.") from None


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        return number_text(value)
    if isinstance(value, dt.datetime) and value.year <= 1900:  # A time of 24 hours or more.
        value = value - dt.datetime(1899, 12, 31)
    if isinstance(value, dt.timedelta):
        return clock_text(round(value.total_seconds()))
    return "" if value is None else str(value)
