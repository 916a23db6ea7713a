"""Columns of numbers and durations, however they are spelled, and the units that a file states."""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np
import pandas as pd

from evtx_gym.readers.formats import Row
from evtx_gym.readers.tables import words
from evtx_gym.readers.tables.cells import is_blank, is_number
from evtx_gym.readers.tables.table import Column, Table, listed
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

UnitIn = Callable[[str], str | None]  # Finds the unit that a label gives, if any.

# The patterns for numbers run over a whole column at once, with a cell on each line.
_UNIT_IN_CELL = re.compile(r"(?im)(?<=\d) ?([km]?wh?|°?[cf]|k|[^\d\s]{1,5}/[km]wh)$")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_ACCOUNTING_MINUS = re.compile(r"(?m)^\((.+)\)$|^(.+)-$")
_AMBIGUOUS = re.compile(r"(?m)^[-+]?[1-9]\d{0,2}[.,]\d{3}$")  # 1,234 is a thousand, or about one.
_GROUP_MARK = {".": ",", ",": "."}  # By decimal mark, the one between thousands.
_THOUSANDS = {mark: rf"[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+" for mark, group in _GROUP_MARK.items()}

# Durations. pandas.to_timedelta knows few of these, and reads "1,5 h" as 15 hours.
_AMOUNT = r"(\d+(?:[.,]\d+)?)\s*"
_SPELLED_DURATION = re.compile(  # 1d 2h 30m, or PT2H30M.
    rf"p?(?:{_AMOUNT}(?:d|days?),?\s*)?t?(?:{_AMOUNT}(?:h|hrs?|hours?|std\.?|u|t),?\s*)?"
    rf"(?:{_AMOUNT}(?:m|mins?\.?|minutes?),?\s*)?(?:{_AMOUNT}(?:s|se[ck]s?\.?|seconds?))?"
)
_CLOCK_DURATION = re.compile(  # 2:30, 1.02:30:00, or 1 day, 2:30:00.
    r"(?:(\d+)(?:\s*d(?:ays?)?,?\s*|[. :](?=\d+:\d\d:)))?(\d+):([0-5]\d)(?::(\d\d(?:[.,]\d+)?))?"
)

# Units above the header.
_UNIT_KEY = r"\b(units?|uom|(mass|mess)?einheit|eenheid|enhet|enhed|unite|unidad|unita|yksikko)\b"
_ANOTHER_QUANTITY = r"total|\bsum|gesamt|contract|subscri|souscri|max|(?<!\d)(?<!\d )min\b|peak"
_ANOTHER_QUANTITY += r"|capacit|rated|install|limit|annual"
_UNIT_IN_TITLE = re.compile(  # 'Values in kW', 'Load (kW)' and 'Prices 2024 EUR/MWh'.
    r"(?i)\b(?:in|en|i|em) ([^,;]+)|[(\[]([^()\[\]]+)[)\]]"
    r"|(?:^|(?<=[^\d\s,])[\s,_]+|20\d\d )((?:[^\s\d,/_]+ ?/ ?|[^\s\d,]+ per )[km]wh)"
)


def read_numbers(table: Table, column: Column) -> Array:
    """Read a column as floats, with NaN where a cell is not a finite number.

    Each number whose marks are plain is read by them, so a column may mix 1.5 and 1,5. Only one
    such as 1,234 depends on the column's decimal mark.
    """
    codes, cells = column.coded
    text = _bare("\0".join(cells).replace("\n", " ").replace("\0", "\n"))
    column_mark = table.hints.decimal or _decimal_mark(table, column, text)
    for mark, group in _GROUP_MARK.items():
        if group in text:
            text = _without_group_marks(text, mark, is_sure=mark == column_mark)
    if table.hints.decimal != ".":
        text = text.replace(",", ".")
    values = pd.to_numeric(np.array(text.split("\n"), dtype=object), errors="coerce").astype(float)
    values = np.where(np.abs(values) < 1e30, values, np.nan)[codes]
    table.require_readable(column, values, "a number", "Check the column and `decimal`.")
    return values


def numbers_or_nan(table: Table, column: Column) -> Array:
    """Read a column that may not be needed, so that its faults do not stop the reading."""
    with suppress(InputError):
        return read_numbers(table, column)
    return np.full(len(table), np.nan)


def _bare(text: str) -> str:
    """Take units and spaces between thousands out of numbers, and write (12) and 12- as -12."""
    if re.search(r"[^\d.,\n-]|-\n|-$", text):
        text = _SPACED_THOUSANDS.sub("", _UNIT_IN_CELL.sub("", text))
        text = _ACCOUNTING_MINUS.sub(r"-\1\2", text)
    return text


def _without_group_marks(text: str, mark: str, *, is_sure: bool) -> str:
    """Remove the marks between thousands from the numbers that have this decimal mark.

    A number such as 1,234 is changed only if the decimal mark `is_sure`.
    """
    group = _GROUP_MARK[mark]
    if not is_sure and not re.search(rf"[{group}]\d{{3}}[.,]", text):
        return text
    unless_ambiguous = "" if is_sure else r"(?![-+]?\d+[.,]\d{3}$)"
    grouped = rf"(?m)^{unless_ambiguous}[-+]?{_THOUSANDS[mark]}(?:[{mark}]\d*)?$"
    return re.sub(grouped, lambda number: number[0].replace(group, ""), text)


def _decimal_mark(table: Table, column: Column, text: str) -> str | None:
    """Find the decimal mark, if a value such as 1,234 depends on it.

    The evidence is the column's other values, then the other columns, and then the separator.
    """
    if not (ambiguous := _AMBIGUOUS.search(text)):
        return None
    others = (cell for other in table.columns for cell in other.sample)
    shown = _marks_shown(text) or _marks_shown(_bare("\n".join(others)))
    if not shown and table.separator in (",", None) and "," not in text:
        return "."
    if not shown and table.separator == ";" and "." not in text:
        return ","
    if len(shown) != 1:
        problem = "could have a decimal mark or a mark between thousands"
        raise table.error(f"{ambiguous[0]!r} in {column!r} {problem}. Set `decimal` to '.' or ','.")
    return shown[0]


def _marks_shown(text: str) -> list[str]:
    """Find the decimal marks that some number shows beyond doubt, as 1,5 and 1.234.567 do."""
    marks = []
    for mark, thousands in _THOUSANDS.items():
        number = rf"\d*[{mark}]\d+(?:[eE][-+]?\d+)?|{thousands}(?:[{mark}]\d+)?"
        if re.search(rf"(?m)^(?![-+]?[1-9]\d{{0,2}}[.,]\d{{3}}$)[-+]?(?:{number})$", text):
            marks.append(mark)
    return marks


def is_duration(cell: str) -> bool:
    return is_number(cell) or not np.isnan(_duration_seconds(cell, minutes_first=False))


def read_seconds(table: Table, column: Column, unit: str | None) -> Array:
    """Read a column of durations as seconds: numbers in a unit, 1:30:00, 1h 30m or PT1H30M."""
    if column.holds(is_number):
        if not (unit := unit or column.unit(words.DURATION_SECONDS)):
            advice = "Set `duration_unit` to seconds, minutes, hours or days."
            raise table.error(f"{column!r} names no unit. {advice}")
        table.note(f"The stay is {column!r}, in {unit}.")
        return np.round(read_numbers(table, column) * words.DURATION_SECONDS[unit])
    minutes_first = unit == "minutes" or column.says(r"(?<!hh )(?<!h )\bmm ss")
    seconds = column.map(lambda cell: _duration_seconds(cell, minutes_first)).round()
    table.require_readable(column, seconds, "a duration", "Check `duration`.")
    table.note(f"The stay is {column!r}, as {'m:ss' if minutes_first else 'h:mm[:ss]'}.")
    return seconds


def _duration_seconds(cell: str, minutes_first: bool) -> float:
    """Parse one duration, or give NaN. With `minutes_first`, 1:30 is a minute and a half."""
    clock = _CLOCK_DURATION.fullmatch(cell.lower())
    match = clock or _SPELLED_DURATION.fullmatch(cell.lower())
    if not match or not any(match.groups()):
        return np.nan
    days, hours, minutes, seconds = (float(part.replace(",", ".")) for part in match.groups("0"))
    if clock and minutes_first and clock[4] is None:
        return 86400 * days + 60 * hours + minutes
    return 86400 * days + 3600 * hours + 60 * minutes + seconds


def unit_of(table: Table, column: Column, units: Collection[str], given: str | None) -> str | None:
    """Find which of the `units` a column is in: the one `given` by a hint, or else the file's."""
    if given and given not in units:
        raise table.error(f"`unit` must be one of {', '.join(units)}, not {given}.")
    return given or stated_unit(table, column, lambda label: words.unit_in(label, units))


def stated_unit(table: Table, column: Column, unit_in: UnitIn) -> str | None:
    """Find a column's unit in its cells, its name, a column of units, or above the header."""
    has_letters = any(letter in column.text for letter in "wWcCfFkK")  # Quicker than the pattern.
    labels = set(_UNIT_IN_CELL.findall(column.text.replace("\0", "\n") if has_letters else ""))
    in_name = unit_in(column.name)
    if not labels and not in_name:
        labels = {cell for other in table.columns.saying(words.UNIT) for cell in other.distinct}
    stated = {unit for label in labels if (unit := unit_in(label))}
    if len(stated) > 1:
        advice = "Convert them to one, or keep the rows of one with `where`."
        raise table.error(f"{column!r} mixes the units {listed(sorted(stated))}. {advice}")
    return stated.pop() if stated else in_name or _unit_above(table, column, unit_in)


def key_value_pairs(rows: list[Row]) -> Iterator[tuple[str, str]]:
    """Yield every key above a header with what may be its value: after a colon, beside or below."""
    for row in rows:
        matches = (re.fullmatch(r"[#\s]*([^:=]+?)\s*[:=]\s*(.+)", cell[:300]) for cell in row)
        yield from ((match[1], match[2]) for match in matches if match)
        yield from pairwise(cell for cell in row if cell)
    for row, below in pairwise(rows):
        yield from zip(row, below, strict=False)


def _unit_above(table: Table, column: Column, unit_in: UnitIn) -> str | None:
    """Find a column's unit above the header. The surest place that gives any must give just one."""
    index, width = table.columns.index(column), len(table.columns)
    for rows in (table.preamble, table.top_preamble):
        full = [row for row in rows if len(row) == width and index and len(row[index]) < 12]
        straight_above = [row[index] for row in full if _is_unit_key(row[0]) or is_blank(row[0])]
        keyed = [v for key, v in key_value_pairs(rows) if _is_unit_key(key) and len(v) < 25]
        for labels in (straight_above, _in_a_legend(rows, column.name), keyed, _in_titles(rows)):
            units = {unit for label in labels if (unit := unit_in(label))}
            if len(units) > 1:
                return None
            if units:
                table.note(f"The unit of {column!r} is stated above the header.")
                return units.pop()
    return None


def _is_unit_key(key: str) -> bool:
    return words.says(key, _UNIT_KEY) and not words.says(key, _ANOTHER_QUANTITY)


def _in_a_legend(rows: list[Row], name: str) -> list[str]:
    """Find what explains a name in lines such as 'T : in 0.1 °C', and keys such as 'T Units'."""
    lines = (" ".join(row)[:500] for row in rows if sum(map(bool, row)) <= 3)
    explained = re.compile(rf"[#\s]*{re.escape(name)}(?:\s*[:=]|\s{{2}}|\s+-\s)(.+)")
    labels = [match[1].strip() for match in map(explained.match, lines) if match]
    as_key = re.compile(rf"{re.escape(words.lowered(name))}( {_UNIT_KEY})?")
    values = (value for key, value in key_value_pairs(rows) if as_key.fullmatch(words.lowered(key)))
    return labels + [value for value in values if len(value) < 25 and not is_number(value)]


def _in_titles(rows: list[Row]) -> list[str]:
    """Find what may be units in titles, leaving out those of totals, ratings and the like."""
    lines = [" ".join(row)[:500] for row in rows if not any(map(is_number, row))]
    lines = [line for line in lines if not words.says(line, _ANOTHER_QUANTITY)]
    ends = (re.search(r"[^\d\s,][\s,]+([kM]Wh?)\s*$", line) for line in lines)
    labels = [match[1] for match in ends if match and words.says(match.string, words.LOAD)]
    labels += ["".join(groups).strip() for line in lines for groups in _UNIT_IN_TITLE.findall(line)]
    # A bare letter, as in (C) 2024, is no unit here, and 9 kW is an amount.
    return [label for label in labels if not re.fullmatch(r"(?i)[cfk]|[1-9].*", label)]
