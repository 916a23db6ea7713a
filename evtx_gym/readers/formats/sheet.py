"""What every format is opened as, and the limits that hold for all of them."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal

from evtx_gym.readers.spelling.cells import clock_text, number_text
from evtx_gym.support.errors import InputError

MAX_BYTES = 1_000_000_000
MAX_ROWS = 10_000_000
MAX_COLUMNS = 2_000
USE_INSTEAD = "Save the table as CSV or .xlsx."
# A table is nearly all digits, which gives the detector too few letters to tell code pages apart:
# left free, it reads Windows' "°C" as Big5. Other code pages therefore need the hint `encoding`.
_ENCODINGS = "ascii utf_8 utf_16 utf_16_le utf_16_be utf_32 utf_32_le utf_32_be cp1252"


@dataclass
class Sheet:
    """One grid of cells. A text file has one, and a workbook may have more."""

    rows: Iterator[list[str]]
    notes: list[str] = field(default_factory=list)
    name: str = ""
    separator: str | None = None
    metadata: list[list[str]] = field(default_factory=list)  # Keys and values beside the grid.
    load_column: str | None = None  # Where the format itself says which columns are the load.


def check_size(size: int, subject: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{subject} more than the limit of {MAX_BYTES / 1e6:,.0f} MB. "
            "Export fewer rows or columns."
        )


def check_shape(source: str, *, rows: int = 0, columns: int = 0) -> None:
    for count, most, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > most:
            raise InputError(f"{source} has more than the limit of {most:,} {what}.")


def decode(data: bytes, source: str, encoding: str | None = None) -> tuple[str, str]:
    """Turn a file's bytes into text, and return it with the name of its encoding."""
    from charset_normalizer import from_bytes

    advice = "Save it as UTF-8, or name its `encoding` (--encoding), such as cp1250."
    try:
        if encoding:
            text = data.decode(encoding)
        elif match := from_bytes(data, cp_isolation=_ENCODINGS.split()).best():
            text, encoding = str(match), match.encoding.replace("_", "-")
        else:
            raise InputError(f"{source} is not text in Unicode or Windows-1252. {advice}")
    except (LookupError, UnicodeError) as error:
        raise InputError(f"{source} is not text in {encoding} ({error}). {advice}") from None
    # DOS tools end a file with Ctrl-Z, and loggers and fixed-width exports pad with zero bytes.
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\0", " "), encoding


def cell_text(value: object) -> str:
    """A typed cell as text that reads back as the same value."""
    if isinstance(value, float | Decimal):
        return number_text(float(value))
    # A time of 24 hours or more comes as a date just after the workbook's first, in 1900 or 1904.
    if isinstance(value, dt.date) and value.year <= 1904:
        first = dt.datetime(1904, 1, 1) if value.year == 1904 else dt.datetime(1899, 12, 31)
        value = dt.datetime(*value.timetuple()[:6]) - first
    if isinstance(value, dt.timedelta):
        return clock_text(round(value.total_seconds()))
    return "" if value is None else str(value).replace("\0", "")
