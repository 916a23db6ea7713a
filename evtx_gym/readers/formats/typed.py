"""Formats whose cells have types: workbooks, Parquet and JSON. Each cell is turned into text."""

import datetime as dt
import io
import json
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from itertools import chain, islice
from typing import IO, Any

import pandas as pd

from evtx_gym.readers.formats import USE_INSTEAD, Row, Sheet, check_limits, walk_xml
from evtx_gym.readers.tables.cells import clock_text, number_text
from evtx_gym.support.errors import InputError, require_extra

ZIP = b"PK\x03\x04"
_BYTES_PER_CELL = 32  # Calamine holds a sheet as a dense grid.
_BETWEEN_RECORDS = re.compile(r"[\s,]*")


def workbook_sheets(data: bytes, source: str) -> list[Sheet]:
    """Open the worksheets of an .xlsx, .xls or .ods file with calamine."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with refusing(f"{source} is a damaged workbook, or is password-protected"):
        if data.startswith(ZIP):
            _check_zipped_workbook(zipfile.ZipFile(io.BytesIO(data)), source)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [s.name for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        grids = {name: book.get_sheet_by_name(name) for name in names}
    rows = {name: _as_text(grid.iter_rows() if grid.start else []) for name, grid in grids.items()}
    return [Sheet(rows[name], [f"Workbook, sheet {name!r}."], name) for name in names]


def parquet_sheet(data: bytes, source: str) -> Sheet:
    """Open the flat columns of a Parquet file with pyarrow."""
    require_extra("parquet", f"{source}, a Parquet file,")
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    with refusing(f"{source} is a damaged Parquet file"):
        about = pq.read_metadata(pa.BufferReader(data))
        size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
        check_limits(source, size=size, rows=about.num_rows, columns=about.num_columns)
        fields = [f for f in about.schema.to_arrow_schema() if not pa.types.is_nested(f.type)]
        names = [field.name for field in fields]
        # Read as a dictionary, a long text that fills every row is unpacked only once, and its
        # full size can be checked before it is repeated.
        table = pq.read_table(pa.BufferReader(data), columns=names, read_dictionary=names)
        chunks = (chunk for column in table.columns for chunk in column.chunks)
        texts = (chunk for chunk in chunks if pa.types.is_dictionary(chunk.type))
        lengths = (pc.binary_length(t.dictionary).take(t.indices) for t in texts)
        check_limits(source, size=sum(length.sum().as_py() or 0 for length in lengths))
    zones = [["time zone", zone] for zone in {getattr(f.type, "tz", None) for f in fields} if zone]
    return Sheet(_parquet_rows(table, source), ["Parquet."], metadata=zones)


def _parquet_rows(table: Any, source: str) -> Iterator[Row]:
    """Convert an Arrow table to text, a batch of rows at a time."""
    # pandas stores an unnamed index under such a name.
    yield ["" if name.startswith("__index_level_") else name for name in table.column_names]
    with refusing(f"{source} is a damaged Parquet file"):
        for batch in table.to_batches(1000):
            # Dictionaries are decoded first, since they convert slowly.
            plain = (c.cast(getattr(c.type, "value_type", c.type)) for c in batch.columns)
            texts = _as_text(column.to_pylist() for column in plain)
            yield from map(list, zip(*texts, strict=True))


def json_sheet(text: str, source: str, notes: list[str]) -> Sheet:
    """Open a list of records, JSON Lines, an ACN-Data download, or the largest table in an object.

    Nested keys become columns such as "meter.id". What stands beside the table is its metadata.
    """
    text = re.sub(r"\A\s*(//.*\s+)*", "", text)  # Comments may come first.
    document: dict[str, Any] = {}
    records: Iterable[Any]
    with refusing(f"{source} is not valid JSON"):
        if pages := list(re.finditer(r'"_items"\s*:\s*\[', text)):  # ACN-Data.
            records = (record for page in pages for record in _records(text, page.end(), notes))
        elif text.startswith("["):
            records = _records(text, 1, notes)
        elif re.match(r"\{.*\}\s*\n\s*\{", text):  # JSON Lines.
            records = _records(text + "]", 0, notes)
        else:
            document = json.loads(text)
            largest: list[Any] = max(_tables_in(document), key=len, default=[])
            records = largest
        flat = [_flattened(record) for record in records if isinstance(record, dict)]
        beside = islice(_flattened(document).items(), 300)
    if not (keys := list(dict.fromkeys(chain.from_iterable(flat)))):
        raise InputError(f"{source} holds no list of JSON records.")
    rows = chain([keys], ([record.get(key, "") for key in keys] for record in flat))
    return Sheet(rows, notes, metadata=[[key.rpartition(".")[2], cell] for key, cell in beside])


def _flattened(record: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """Flatten a record into cells. pandas.json_normalize would make reading far slower."""
    cells: dict[str, str] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            cells |= _flattened(value, f"{prefix}{key}.")
        elif key == "userInputs":  # What ACN-Data's drivers stated is the one list that is kept.
            cells[prefix + key] = json.dumps(value) if value else ""
        elif not isinstance(value, list):
            cells[prefix + key] = _cell_text(value)
    return cells


@contextmanager
def refusing(problem: str) -> Iterator[None]:
    """Turn whatever a library raises on a broken file into an `InputError`."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # A panic in calamine's Rust code is no Exception.
        raise InputError(f"{problem}: {error}. {USE_INSTEAD}") from None


def _as_text(rows: Iterable[Iterable[object]]) -> Iterator[Row]:
    return ([_cell_text(value) for value in row] for row in rows)


def _cell_text(value: object) -> str:
    """Write a typed cell as text that reads back as the same value."""
    if isinstance(value, str):
        return value.replace("\0", "")
    if isinstance(value, float | Decimal):
        return number_text(float(value))
    # A time of 24 hours or more comes as a date just after the workbook's first, in 1900 or 1904.
    if isinstance(value, dt.date) and value.year <= 1904:
        first = dt.datetime(1904, 1, 1) if value.year == 1904 else dt.datetime(1899, 12, 31)
        value = dt.datetime(*value.timetuple()[:6]) - first
    if isinstance(value, dt.timedelta):
        return clock_text(round(value.total_seconds()))
    return "" if value is None else str(value)


def _check_zipped_workbook(archive: zipfile.ZipFile, source: str) -> None:
    # zipfile never unpacks more than the size that a member states.
    check_limits(source, size=sum(member.file_size for member in archive.infolist()))
    if "content.xml" in archive.namelist():
        with archive.open("content.xml") as content:
            _check_ods_size(content, source)
    elif "xl/workbook.xml" not in archive.namelist():
        raise InputError(f"{source} is a zip archive, not an .xlsx or .ods workbook. Unzip it.")


def _check_ods_size(content: IO[bytes], source: str) -> None:
    """Check the size that an .ods file unfolds to, since it writes a run of equal cells once.

    Empty cells at the end of a row, and empty rows at the end of a sheet, cost nothing.
    """

    def repeats(key: str) -> int:
        return max(1, int(attributes.get(key, 1)))

    rows = columns = width = 0  # Of the sheet so far, of the row so far, and of the widest row.
    cell_bytes = row_bytes = grid_bytes = total_bytes = 0
    for (*_, tag), attributes, text in walk_xml(content, source):
        cell_bytes += len(text) + (repeats("c") if tag == "s" else 0)  # <s c="3"/> is 3 spaces.
        if tag in ("table-cell", "covered-table-cell"):
            columns += repeats("number-columns-repeated")
            if cell_bytes or any("value" in key or key == "formula" for key in attributes):
                width = max(width, columns)
                cell_bytes += sum(map(len, attributes.values()))
            row_bytes += cell_bytes * repeats("number-columns-repeated")
            cell_bytes = 0
        elif tag == "table-row":
            rows += repeats("number-rows-repeated")
            if row_bytes:
                total_bytes += row_bytes * repeats("number-rows-repeated")
                grid_bytes = _BYTES_PER_CELL * rows * width
                check_limits(source, size=total_bytes + grid_bytes, rows=rows, columns=width)
            columns = row_bytes = 0
        elif tag == "table":
            total_bytes += grid_bytes
            rows = width = grid_bytes = 0


def _records(text: str, position: int, notes: list[str]) -> Iterator[Any]:
    """Decode a list's records one by one, since ACN-Data downloads often break off."""
    decoder = json.JSONDecoder()
    while gap := _BETWEEN_RECORDS.match(text, position):
        if text.startswith(("]", "}"), gap.end()):
            return
        try:
            record, position = decoder.raw_decode(text, gap.end())
        except json.JSONDecodeError as error:
            if "}" in text[error.pos :]:  # More follows, so the file is damaged and not just cut.
                raise
            notes.append("Warning: the file is cut short. Its complete records were read.")
            return
        yield record


def _tables_in(value: Any) -> Iterator[list[Any]]:
    """Find every table in a JSON value: a list of records, or an object with a list per column."""
    if isinstance(value, list):
        if value and isinstance(value[0], dict):
            yield value
        if len(value) == 1:  # Of several meters' inner tables, none stands for the file.
            yield from _tables_in(value[0])
    elif isinstance(value, dict):
        columns = {key: item for key, item in value.items() if isinstance(item, list)}
        if len(columns) > 1 and len({len(column) for column in columns.values()}) == 1:
            yield pd.DataFrame(columns, dtype=object).to_dict("records")
        for item in value.values():
            yield from _tables_in(item)
