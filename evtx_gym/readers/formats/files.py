"""Open any file as sheets of text cells. Its content tells its format, and CSV is the default."""

import csv
import gzip
import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from evtx_gym.readers import formats
from evtx_gym.readers.formats import USE_INSTEAD, Row, Sheet, check_limits, decode, read_bytes
from evtx_gym.readers.formats.meter_data import green_button_sheet
from evtx_gym.readers.formats.typed import ZIP, json_sheet, parquet_sheet, refusing, workbook_sheets
from evtx_gym.readers.tables.cells import is_number, is_stamp
from evtx_gym.support.errors import InputError

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_OTHER_FORMATS = {b"%PDF": "a PDF", b"\xfd7zX": "an xz archive", b"BZh9": "a bzip2 archive"}


def open_sheets(path: Path, encoding: str | None) -> list[Sheet]:
    """Open a file, which may be gzipped, in the format that its first bytes show."""
    source = str(path)
    data = read_bytes(path, source, formats.MAX_BYTES, "Export less.")
    if data.startswith(b"\x1f\x8b"):
        data = _gunzip(data, source)
    if data.startswith((ZIP, b"\xd0\xcf\x11\xe0")):  # The second is .xls.
        return workbook_sheets(data, source)
    if data.startswith(b"PAR1"):
        return [parquet_sheet(data, source)]
    if data[:4] in _OTHER_FORMATS:
        raise InputError(f"{source} is {_OTHER_FORMATS[data[:4]]}. {USE_INSTEAD}")
    text, encoding = decode(data, source, encoding)
    del data  # A large file is not kept twice.
    start = text[:1000].lstrip()
    if not start:
        raise InputError(f"{source} is empty.")
    if re.match(r"<(!doctype html|html|table)", start, re.IGNORECASE):
        raise InputError(f"{source} is HTML. {USE_INSTEAD}")
    if re.match(r"<(\?xml|!doctype|!--|[\w:]+\s+xmlns|feed>)", start, re.IGNORECASE):
        return [green_button_sheet(text, source)]
    if re.match(r'(//.*\s+)*(\{\s*["}]|\[\s*[\[{\]])', start):
        return [json_sheet(text, source, [f"JSON in {encoding}."])]
    lines = text[:100_000].splitlines()
    separator = max(_SEPARATORS, key=lambda candidate: _separator_score(lines, candidate))
    notes = [f"Text in {encoding}, separated by {_SEPARATORS[separator]}."]
    return [Sheet(_csv_rows(text.encode(), separator, source), notes, separator=separator)]


def _gunzip(data: bytes, source: str) -> bytes:
    with refusing(f"{source} is a damaged gzip file"), gzip.open(io.BytesIO(data)) as stream:
        # Seeking unpacks without keeping anything, so a file past the limit takes no memory.
        check_limits(source, size=stream.seek(formats.MAX_BYTES + 1))
        stream.seek(0)
        return stream.read()


def _separator_score(lines: list[str], separator: str) -> tuple[int, int]:
    """Score a separator by the whole dates and numbers that it yields, and then by its cells.

    Dialect sniffers go by row lengths, and so split "01.01.2024 00:00;1,5" at the comma.
    """
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    cells = [cell.strip() for row in islice(reader, 200) if len(row) > 1 for cell in row]
    return sum(3 * is_stamp(cell) + is_number(cell) for cell in cells), len(cells)


def _csv_rows(utf8: bytes, separator: str, source: str) -> Iterator[Row]:
    """Stream the rows of CSV. Unlike pandas.read_csv, this shows ragged rows as they are."""
    lines = io.TextIOWrapper(io.BytesIO(utf8), encoding="utf-8", newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    # Exports wrap cells as ="…" or '…' to keep spreadsheets from reformatting them.
    is_wrapped = re.search(rb"""(^|[,;\t|])(="|')\d""", utf8[:100_000], re.MULTILINE)
    line = 1
    try:
        if not is_wrapped and b'"' not in utf8:  # Without quotes, no row needs a second look.
            yield from reader
        for row in reader:
            if reader.line_num > line and _swallowed_a_row(row, separator):
                raise csv.Error
            line = reader.line_num + 1
            yield [cell.removeprefix("=").strip("\"'") for cell in row] if is_wrapped else row
    except csv.Error:
        cause = 'a quote (") is never closed, or a cell is too long.'
        raise InputError(f"{source}, line {line}: {cause}") from None


def _swallowed_a_row(row: Row, separator: str) -> bool:
    """Whether a cell with line breaks holds a whole dated row, as after a stray quote."""
    spanning = (cell for cell in row if "\n" in cell or "\r" in cell)
    wide = (cell for cell in spanning if cell.count(separator) >= len(row) - 1)
    parts = (part for cell in wide for part in re.split(f"[\r\n{separator}]", cell))
    return any(is_stamp(part.strip()) for part in parts)
