"""EnergyPlus weather (EPW) files, turned into a table of times and temperatures."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain, pairwise

from evtx_gym.support.errors import InputError

TYPICAL_YEAR = 2023  # Any year that is not a leap year.
_DRY_BULB = 6


def is_epw(head: list[list[str]]) -> bool:
    labels = {row[0].strip().upper() for row in head[:20] if row}
    return {"LOCATION", "DATA PERIODS"} <= labels


def epw_as_table(
    rows: Iterator[list[str]], source: str, notes: list[str]
) -> tuple[list[str], int, Iterator[list[str]]]:
    """Column names, the number of rows above the data, and all rows."""
    lines = [[cell.strip() for cell in row[:10]] or [""] for row in rows]
    labels = [row[0].upper() for row in lines]
    start = labels.index("DATA PERIODS") + 1
    hours: dict[int, tuple[int, ...]] = {}
    for number, row in enumerate(lines[start:], start):
        if row[0][:1].isdigit():
            try:
                year, month, day, hour = (int(cell.removesuffix(".0")) for cell in row[:4])
                if not 1 <= hour <= 24 or len(row) <= _DRY_BULB + 1:
                    raise ValueError
            except ValueError:
                raise InputError(
                    f"{source}, row {number + 1}: an EPW row starts with the year, month, day and "
                    "hour (1 to 24), and has the temperature in its seventh cell."
                ) from None
            hours[number] = (year, month, day, hour)
    # A measured period only moves into another year in January.
    pairs = pairwise(hours.values())
    typical = any(a[0] != b[0] and (b[0], b[1]) != (a[0] + 1, 1) for a, b in pairs)
    typical = typical or any(not 1950 <= hour[0] <= 2100 for hour in hours.values())
    notes.append("EPW weather, in the site's standard time. Hour 1 is 00:00 to 01:00.")
    if typical:
        notes.append(f"A typical year, put on {TYPICAL_YEAR}.")
    offset = _offset(lines[labels.index("LOCATION")])
    per_hour = Counter(hours.values()).most_common(1)[0][1] if hours else 1
    seen: Counter[tuple[int, ...]] = Counter()

    def converted(number: int) -> list[str]:
        if number not in hours:
            return []
        year, month, day, hour = key = hours[number]
        minute = 60 * seen[key] // per_hour
        seen[key] += 1
        date = f"{TYPICAL_YEAR if typical else year}-{month:02}-{day:02}"
        return [f"{date} {hour - 1:02}:{minute:02}{offset}", lines[number][_DRY_BULB]]

    data = map(converted, range(start, len(lines)))
    return ["start", "dry bulb (°C)"], start, chain(lines[:start], data)


def _offset(location: list[str]) -> str:
    try:
        minutes = round(60 * float(location[8].replace(",", ".")))
    except (IndexError, ValueError, OverflowError):
        return ""
    if not 0 < abs(minutes) <= 14 * 60:
        return " GMT" if minutes == 0 else ""
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
