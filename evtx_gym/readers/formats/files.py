"""Open a file, within size limits, as rows of text cells. Its content tells its format."""

import csv
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from evtx_gym.readers.formats.green_button import green_button_sheet
from evtx_gym.readers.formats.parquet import parquet_sheet
from evtx_gym.readers.formats.records import json_sheet
from evtx_gym.readers.formats.sheet import USE_INSTEAD, Sheet, check_size, decode
from evtx_gym.readers.formats.workbooks import calamine_sheets, ods_sheets
from evtx_gym.readers.spelling.cells import is_number, is_stamp
from evtx_gym.support.errors import InputError

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_OTHER_FORMATS = {b"%PDF": "a PDF", b"\xfd7zXZ": "an xz archive", b"BZh9": "a bzip2 archive"}


def open_sheets(path: Path, encoding: str | None) -> list[Sheet]:
    """The file's grids. Their rows are parsed as they are asked for."""
    source = str(path)
    data = _read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _zipped_sheets(data, source)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        return calamine_sheets(data, source)
    if data.startswith(b"PAR1"):
        return [parquet_sheet(data, source)]
    for signature, description in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{source} is {description}. {USE_INSTEAD}")
    text, encoding = decode(data, source, encoding)
    del data
    start = text[:1000].lstrip()
    if not start:
        raise InputError(f"{source} is empty.")
    if re.match(r"<(!doctype html|html|table)", start, re.IGNORECASE):
        raise InputError(f"{source} is HTML. {USE_INSTEAD}")
    if re.match(r"<(\?xml|!doctype|!--|[\w:]+\s+xmlns|feed>)", start, re.IGNORECASE):
        return [green_button_sheet(text, source)]
    if re.match(r'(//.*\s+)*(\{\s*["}]|\[\s*[\[{\]])', start):
        return [json_sheet(text, source, [f"JSON in {encoding}."])]
    separator = _separator(text[:100_000])
    notes = [f"Text in {encoding}, separated by {_SEPARATORS[separator]}."]
    return [Sheet(_csv_rows(text.encode(), separator, source), notes, separator=separator)]


def _zipped_sheets(data: bytes, source: str) -> list[Sheet]:
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        # zipfile never unpacks more than the size that a member states.
        check_size(sum(member.file_size for member in archive.infolist()), f"{source} unpacks to")
        if "xl/workbook.xml" in archive.namelist():
            return calamine_sheets(data, source)
        if "content.xml" in archive.namelist():
            return ods_sheets(archive, data, source)
    except InputError:
        raise
    except Exception as error:  # zipfile raises errors of many kinds.
        raise InputError(f"{source} is a damaged workbook: {error}. {USE_INSTEAD}") from None
    raise InputError(f"{source} is a zip archive, not an .xlsx or .ods workbook. Unzip it.")


def _read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}.")
        check_size(path.stat().st_size, f"{path} holds")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    return _gunzip(data, str(path)) if data.startswith(b"\x1f\x8b") else data


def _gunzip(data: bytes, source: str) -> bytes:
    # The trailer states the size, but only modulo 4 GiB and for the last member.
    stated_size = int.from_bytes(data[-4:], "little")
    if stated_size < 1032 * len(data):  # Deflate's best ratio: beyond it, this is no trailer.
        check_size(stated_size, f"{source} is cut short, or unpacks to")
    try:
        size = 0
        with gzip.open(io.BytesIO(data)) as stream:
            while block := stream.read(1 << 20):
                size += len(block)
                check_size(size, f"{source} unpacks to")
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
        if not wrapped and b'"' not in utf8:  # Then nothing below can happen.
            yield from reader
        for row in reader:
            if reader.line_num > line and _swallowed_a_row(row, separator):
                raise csv.Error
            line = reader.line_num + 1
            yield [cell.removeprefix("=").strip("\"'") for cell in row] if wrapped else row
    except csv.Error:
        cause = 'a quote (") is never closed, or a cell is too long.'
        raise InputError(f"{source}, line {line}: {cause}") from None


def _swallowed_a_row(row: list[str], separator: str) -> bool:
    spanning = (cell for cell in row if "\n" in cell or "\r" in cell)
    return any(
        cell.count(separator) >= len(row) - 1
        and any(is_stamp(part.strip()) for part in re.split(f"[\r\n{separator}]", cell))
        for cell in spanning
    )
