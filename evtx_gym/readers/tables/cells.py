"""What one cell looks like: blank, a number, a time of day or a timestamp.

A *stamp* is a written date, with or without a time. A *clock* is a time of day alone. A cell's
*shape* is its text with every digit as 0, so that a million stamps have only a few shapes.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache

TO_SHAPE = str.maketrans("123456789", "0" * 9)

_BLANKS = {"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "\\n"}
# With any marks between thousands, an accountant's minus, or a unit: 1 234,5 kWh or (12).
_NUMBER = re.compile(r"(?i)[-+−(]?(\d[\d.,'’\s]*|[.,]\d+)(e[-+]?\d+)?[-)]?\s*([km]?wh?|°?[cfk])?")

# How each month's name starts in English, German, Dutch, French, Nordic, Spanish and Italian.
_MONTHS = ["jan|ene|gen", "fe[bv]", "ma[ae]?r|mr[tz]", "a[pvb]r", "ma[yijg]|mei", "jun|juin|giu"]
_MONTHS += ["jul|juil|lug", "aug|aou|ago", "se[pt]", "o[ckt]t", "nov", "de[czs]|dic"]
_NAME = r"[^\W\d_]{3,10}"
# 18:30, 18.30.15, 18h30 or 6 pm.
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<tenth>\d)\d*)?)?"
    r"|(?=\s*[ap]\.?m))\s*(?P<half>[ap]\.?m\.?)?(?:\s*uhr)?"
)
# Z, CET, +01:00 or GMT-7, and a remark such as (Europe/Oslo).
_ZONE = (
    r"\s*(?P<zone>z|[a-z]{2,4}t|utc|mes?z)?"
    r"\s*(?:(?P<sign>[-+])(?P<offset_hour>\d\d?)(?::?(?P<offset_minute>\d\d))?)?"
    r"(?:\s*[(\[][^()]*[)\]]|\s+utc|\s+[a-z]{2,4}t|\s+[a-z]+/[a-z_/]+)?"
)
_UNTIL = r"(?P<until>(?:\s*[–—]\s*|\s+(?:-|to|bis)\s+)\d.*)?"  # The end of 10:00 - 10:15.
_WEEKDAY = r"(?:[^\W\d_]{2,10}\.?,?\s+)??"
# 2024-01-31, 31/01/2024, 31 Jan 2024, Jan 31 2024 and 2024 Jan 31. The second is taken as day first
# here, and its group `mark` tells the reader that the order is still open.
_DATES = (
    r"(?P<year>\d{4})\s?[-/.年]\s?(?P<month>\d\d?)\s?[-/.月]\s?(?P<day>\d\d?)[.日]?",
    r"(?P<day>\d\d?)(?P<mark>[-/.])\s?(?P<month>\d\d?)[-/.]\s?(?P<year>\d{4}|\d\d)",
    rf"(?P<day>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<name>{_NAME})[-/., ]*(?P<year>\d{{4}}|\d\d)",
    rf"(?P<name>{_NAME})[-/. ]+(?P<day>\d\d?)(?:st|nd|rd|th)?[-/, ]+(?P<year>\d{{4}})",
    rf"(?P<year>\d{{4}})[-/ ](?P<name>{_NAME})[-/ ](?P<day>\d\d?)",
)
_COMPACT_DATE = r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"
_COMPACT_CLOCK = r"(?P<hour>\d\d)(?:(?P<minute>\d\d)(?P<second>\d\d)?)?"
# What may stand between a date and its time.
_THEN = r"(?:t|_|:|,?\s+(?:(?:at|kl\.?|um|à|-)\s+)?)"
# The date first, the time first, C's asctime, and 20240131 with 18:30 or with 1830.
_STAMPS = [
    *(rf"{_WEEKDAY}{date}(?:{_THEN}{_CLOCK}{_ZONE})?{_UNTIL}" for date in _DATES),
    *(rf"{_CLOCK},?\s+{date}" for date in _DATES),
    rf"{_WEEKDAY}(?P<name>{_NAME}) +(?P<day>\d\d?) {_CLOCK}{_ZONE} (?P<year>\d{{4}})",
    rf"{_COMPACT_DATE}{_THEN}{_CLOCK}{_ZONE}{_UNTIL}",
    rf"{_COMPACT_DATE}(?:[t: _]?{_COMPACT_CLOCK}{_ZONE})?",
]
_COMPILED_STAMPS = [re.compile(pattern, re.IGNORECASE) for pattern in _STAMPS]
# 01/13 18:00, 13 Jan or Jan 13.
_YEARLESS = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
    r"(?:(?P<first>\d\d?)(?P<mark>[-/]|\.(?=\d\d?[.\s]))(?P<second_number>\d\d?)\.?"
    rf"|(?P<day>\d\d?)[-/. ]*(?P<name>{_NAME})\.?"
    rf"|(?P<name_first>{_NAME})[-/. ]+(?P<then_day>\d\d?))"
    rf"(?:(?:,?\s+|t)(?P<clock>{_CLOCK}{_ZONE}))?",
    re.IGNORECASE,
)
_CLOCK_ALONE = re.compile(_CLOCK + _ZONE + _UNTIL, re.IGNORECASE)
# The name of a column for one part of a day: text, a number, perhaps the end of a range, and text.
_NUMBERED = re.compile(r"(\D*?)(\d{1,4}(?:[.,:]\d{1,6})?)(?: ?[-–] ?\d\d?)?(\D*(?:#\d+)?)")
_REPEAT = re.compile(r"\s*(#\d+|[abx*]|\(?dst\)?)$", re.IGNORECASE)  # Marks autumn's second 02:00.
_STEPS_A_DAY = (24, 48, 96, 144, 288)


def _by_shape(test: Callable[[str], bool]) -> Callable[[str], bool]:
    """Cache a test by the cell's shape, so that it runs once for all cells of a column."""
    remembered = lru_cache(maxsize=1024)(test)
    return lambda cell: len(cell) <= 80 and remembered(cell.translate(TO_SHAPE))


def plain(text: str) -> str:
    """Remove accents, and turn full-width letters and digits into ordinary ones."""
    letters = unicodedata.normalize("NFKD", text)
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def month_number(name: str) -> int | None:
    """The month, from 1, that a name or its abbreviation stands for."""
    name = plain(name).lower()
    return next((month for month, starts in enumerate(_MONTHS, 1) if re.match(starts, name)), None)


def match_stamp(cell: str) -> re.Match[str] | None:
    """Match a date, with or without a time. The named groups are its fields."""
    for pattern in _COMPILED_STAMPS if 6 <= len(cell) <= 80 else ():
        match = pattern.fullmatch(cell)
        if match and ("name" not in match.groupdict() or month_number(match["name"])):
            return match
    return None


def is_range(cell: str) -> bool:
    """Whether a time is followed by the end of its interval."""
    match = match_stamp(cell) or _CLOCK_ALONE.fullmatch(cell[:80])
    return bool(match and match.groupdict().get("until"))


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def is_number(cell: str) -> bool:
    return len(cell) < 40 and bool(_NUMBER.fullmatch(cell))


@_by_shape
def is_stamp(cell: str) -> bool:
    """Whether this is a written date. A bare number may be one too, but only its header tells."""
    return not cell.isdigit() and bool(match_stamp(cell))


def with_year(cell: str, year: int) -> str | None:
    """Rewrite a date such as 01/13 18:00 or 13 Jan with a year, or return None if it is none."""
    if len(cell) > 60 or not (match := _YEARLESS.fullmatch(cell)):
        return None
    if match["mark"]:
        date = match["mark"].join([match["first"], match["second_number"], str(year)])
    elif month := month_number(match["name"] or match["name_first"]):
        date = f"{year}-{month}-{match['day'] or match['then_day']}"
    else:
        return None
    return f"{date} {match['clock'] or ''}".strip()


@_by_shape
def is_yearless(cell: str) -> bool:
    """Whether this is a date without a year."""
    return with_year(cell, 2000) is not None


@_by_shape
def is_clock(cell: str) -> bool:
    """Whether this is a time of day, or a duration that is written like one."""
    return len(cell) < 40 and not is_number(cell) and bool(_CLOCK_ALONE.fullmatch(cell))


def clock_text(seconds: int) -> str:
    """Write seconds as h:mm:ss. The hours may pass 24."""
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def number_text(value: float) -> str:
    """Write a number so that it cannot be taken for grouped thousands: 1.234 becomes 1.2340."""
    text = repr(value).removesuffix(".0")
    return text + "0" if text[-4:-3] == "." and "e" not in text else text


def times_of_day(names: Sequence[str]) -> list[dict[str, str]]:
    """Find the runs of column names that cover a day, such as 00:30, 0.5, 0030, 0-1 or HE1.

    Returns:
        For each run, the time of day that each name stands for. Numbers that count from one step,
        and not from zero, stand for the ends of their intervals.
    """
    clocks = {name: name for name in names if is_clock(name)}
    if len(clocks) >= 23:
        return [clocks]
    # A run's names have the same text before and after their numbers.
    runs: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for match in filter(None, map(_NUMBERED.fullmatch, names)):
        before, number, after = match.groups()
        runs[before.strip(), _REPEAT.sub("", after).strip()][match[0]] = number.replace(",", ".")
    return [found for run in runs.values() if (found := _as_clocks(run))]


def _as_clocks(number_by_name: dict[str, str]) -> dict[str, str] | None:
    """Read the numbers in a run of column names as the even steps of one day.

    From {"kWh 1": "1", ..., "kWh 48": "48"} it makes {"kWh 1": "0:30:00", ..., "kWh 48":
    "24:00:00"}. It returns None if no way of counting makes the numbers cover a day.
    """
    numbers = list(dict.fromkeys(number_by_name.values()))
    # The day when the clock is put back may have an hour's more columns.
    step = next((86400 // n for n in _STEPS_A_DAY if len(numbers) in (n, n + n // 24)), None)
    values = [float(number.replace(":", ".")) for number in numbers]
    if step is None:
        return None
    for seconds in (
        [value * step for value in values],  # Interval 1, 2, 3
        [value * 3600 for value in values],  # 0.5 hours
        [value * 60 for value in values],  # 30 minutes
        [value // 100 * 3600 + value % 100 * 60 for value in values],  # 0030
        [value // 1 * 3600 + value % 1 * 6000 for value in values],  # 0.30 and 0:30
    ):
        first = round(min(seconds) / step)
        errors = (abs(time - index * step) for index, time in enumerate(sorted(seconds), first))
        # Starts count from step 0, and ends from step 1. A rounded 0.33 hours is seconds off.
        if first <= 1 and max(errors) < 30:
            clocks = [clock_text(round(time / step) * step) for time in seconds]
            return {name: clocks[numbers.index(number)] for name, number in number_by_name.items()}
    return None
