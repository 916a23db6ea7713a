"""File formats. Each is opened as a `Sheet` of text cells, and `files` picks the right one.

This module holds what all of them share: the sheet, the size limits, and how bytes become text.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from evtx_gym.support.errors import InputError

MAX_BYTES = 1_000_000_000
MAX_ROWS = 10_000_000
MAX_COLUMNS = 2_000
MAX_XML_DEPTH = 100
USE_INSTEAD = "Save the table as CSV or .xlsx."
# A table is nearly all digits, which gives the detector too few letters to tell code pages apart:
# left free, it reads Windows' "°C" as Big5. Other code pages therefore need the hint `encoding`.
_ENCODINGS = "ascii utf_8 utf_16 utf_16_le utf_16_be utf_32 utf_32_le utf_32_be cp1252"

Row = list[str]


@dataclass
class Sheet:
    """One grid of text cells. A text file has one, and a workbook may have more."""

    rows: Iterator[Row]  # Parsed as they are asked for.
    notes: list[str]  # How the format was read.
    name: str = ""  # Only a workbook's sheets have one.
    separator: str | None = None  # Only CSV has one.
    metadata: list[Row] = field(default_factory=list)  # Keys and values from outside the grid.
    load_column: str | None = None  # Where the format itself says which columns are the load.


def check_limits(source: str, *, size: int = 0, rows: int = 0, columns: int = 0) -> None:
    """Refuse a file whose unpacked size in bytes, rows or columns are past the stated limits."""
    for count, limit, shown in (
        (size, MAX_BYTES, f"{MAX_BYTES / 1e6:,.0f} MB"),
        (rows, MAX_ROWS, f"{MAX_ROWS:,} rows"),
        (columns, MAX_COLUMNS, f"{MAX_COLUMNS:,} columns"),
    ):
        if count > limit:
            raise InputError(f"{source} unpacks to more than the limit of {shown}. Export less.")


def read_bytes(path: Path, source: str, max_bytes: int, advice: str) -> bytes:
    """Read a whole file. `source` names it in errors, and `advice` says how to make it smaller."""
    try:
        if not path.is_file():
            raise InputError(f"{source} {'is not a file' if path.exists() else 'does not exist'}.")
        if path.stat().st_size > max_bytes:
            raise InputError(f"{source} is more than the limit of {max_bytes / 1e6:g} MB. {advice}")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror}.") from None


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
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\0", " ")
    is_fenced = text.startswith("```")  # As when it was copied from Markdown.
    return re.sub(r"(?m)^```\w*", "", text) if is_fenced else text, encoding


def walk_xml(stream: IO[Any], source: str) -> Iterator[tuple[list[str], dict[str, str], str]]:
    """Stream through XML without keeping its tree, expanding entities or fetching anything.

    Yields:
        For each element, after its children: the tags from the root down to it, its attributes
        and its text. Names lose their namespaces.
    """
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import ParseError, iterparse

    tags, parents = [], []
    try:
        for event, element in iterparse(stream, ("start", "end"), forbid_dtd=True):
            if event == "start":
                tags.append(element.tag.rpartition("}")[2])
                parents.append(element)
                if len(tags) > MAX_XML_DEPTH:
                    raise InputError(f"{source} nests past the limit of {MAX_XML_DEPTH} levels.")
                continue
            attributes = {key.rpartition("}")[2]: value for key, value in element.items()}
            yield tags, attributes, f"{element.text or ''}{element.tail or ''}".strip()
            del tags[-1], parents[-1]
            if parents:
                del parents[-1][:]  # Free the finished children.
    except DefusedXmlException:
        raise InputError(f"{source} is XML with a DOCTYPE, which is not read. Remove it.") from None
    except ParseError as error:
        raise InputError(f"{source} is damaged XML: {error}. Export it again.") from None
