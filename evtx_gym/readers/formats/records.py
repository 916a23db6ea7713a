"""JSON as rows: a list of records, JSON Lines, an ACN-Data download, or a list per column."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from evtx_gym.readers.formats.sheet import Sheet
from evtx_gym.readers.spelling.cells import number_text
from evtx_gym.support.errors import InputError

_MOST_METADATA = 300
_COMMENTS = re.compile(r"\s*(//.*\s+)*")
_BETWEEN_RECORDS = re.compile(r"[\s,]*")
_ITEMS = re.compile(r'"_items"\s*:\s*\[')
_USER_INPUTS = "userInputs"  # ACN-Data's list of what a driver stated: the one list that is kept.
_JSON_LINES = re.compile(r"\{.*\}\s*\n\s*\{")


def json_sheet(text: str, source: str, notes: list[str]) -> Sheet:
    sheet = Sheet(iter([]), notes)
    sheet.rows = _rows(text, source, sheet)
    return sheet


def _rows(text: str, source: str, sheet: Sheet) -> Iterator[list[str]]:
    """A row of the keys of the first thousand records, then a row per record."""
    try:
        records = (_flat(record) for record in _records(text, sheet) if isinstance(record, dict))
        first = list(islice(records, 1000))
        keys = list(dict.fromkeys(chain.from_iterable(first)))
        if not keys:
            raise InputError(f"{source} holds no list of JSON records.")
        if _USER_INPUTS not in keys and f'"{_USER_INPUTS}"' in text:
            keys.append(_USER_INPUTS)
        yield keys
        for record in chain(first, records):
            yield [record.get(key, "") for key in keys]
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid JSON: {error}.") from None


def _records(text: str, sheet: Sheet) -> Iterator[Any]:
    notes = sheet.notes
    comments = _COMMENTS.match(text)
    start = comments.end() if comments else 0
    if _ITEMS.search(text):
        for page in _ITEMS.finditer(text):
            yield from _one_by_one(text, page.end(), notes, closed=True)
    elif text.startswith("[", start):
        yield from _one_by_one(text, start + 1, notes, closed=True)
    elif _JSON_LINES.match(text, start):
        yield from _one_by_one(text, start, notes, closed=False)
    else:
        document = json.loads(text[start:])
        if isinstance(document, dict):
            beside = islice(_flat(document).items(), _MOST_METADATA)
            sheet.metadata += [[key.rpartition(".")[2], value] for key, value in beside]
        yield from max(_tables_in(document), key=len, default=[])


def _one_by_one(text: str, position: int, notes: list[str], *, closed: bool) -> Iterator[Any]:
    """Decode a list's records singly, since ACN-Data downloads often break off."""
    decoder = json.JSONDecoder()
    while gap := _BETWEEN_RECORDS.match(text, position):
        if text.startswith(("]", "}"), gap.end()) or (gap.end() == len(text) and not closed):
            return
        try:
            record, position = decoder.raw_decode(text, gap.end())
        except json.JSONDecodeError as error:
            if "}" in text[error.pos :]:
                raise
            notes.append("Warning: the file is cut short. Its complete records were read.")
            return
        yield record


def _tables_in(value: Any) -> Iterator[list[Any]]:
    if isinstance(value, list):
        if value and isinstance(value[0], dict):
            yield value
        if len(value) == 1:  # Of several meters' inner tables, none stands for the file.
            yield from _tables_in(value[0])
    elif isinstance(value, dict):
        columns = {key: item for key, item in value.items() if isinstance(item, list)}
        if len(columns) > 1 and len({len(column) for column in columns.values()}) == 1:
            rows = zip(*columns.values(), strict=True)
            yield [dict(zip(columns, row, strict=True)) for row in rows]
        for item in value.values():
            yield from _tables_in(item)


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, str]:
    cells: dict[str, str] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            cells |= _flat(value, f"{prefix}{key}.")
        elif isinstance(value, float):
            cells[prefix + key] = number_text(value)
        elif key == _USER_INPUTS and value:
            cells[prefix + key] = json.dumps(value)
        elif not isinstance(value, list):
            cells[prefix + key] = "" if value is None else str(value).replace("\0", "")
    return cells
