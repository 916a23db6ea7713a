"""EnergyPlus weather (EPW) files, turned into a table of times and temperatures."""

from collections import Counter
from collections.abc import Iterator

from evtx_gym.readers.formats import Row, Sheet
from evtx_gym.support.errors import InputError

TYPICAL_YEAR = 2023  # Any year that is not a leap year.
EPW_NOTE = "EPW weather, in the site's standard time. Hour 1 is 00:00 to 01:00."
_DRY_BULB = 6  # The cell of an hour's row that holds the air temperature.
_FORM = "starts with the year, month, day and hour (1 to 24), and its seventh cell is the air's °C"


def is_epw(head: list[Row]) -> bool:
    """Whether a CSV file's first rows are the header of an EPW file."""
    return {"LOCATION", "DATA PERIODS"} <= {row[0].strip().upper() for row in head[:20] if row}


def epw_sheet(rows: Iterator[Row], source: str) -> Sheet:
    """Rewrite an EPW file as a start and a temperature per row. Rows keep their numbers."""
    lines = [[cell.strip().removesuffix(".0") for cell in row[:10]] or [""] for row in rows]
    labels = [row[0].upper() for row in lines]
    hours: dict[int, tuple[int, ...]] = {}  # By row: the year, month, day and hour.
    for number in range(labels.index("DATA PERIODS") + 1, len(lines)):
        row = lines[number]
        if row[0][:1].isdigit():
            is_whole = len(row) > _DRY_BULB + 1 and all(map(str.isdecimal, row[:4]))
            if not (is_whole and 1 <= int(row[3]) <= 24):
                raise InputError(f"{source}, row {number + 1}: an EPW row {_FORM}.")
            hours[number] = tuple(map(int, row[:4]))
    # Where an hour has several rows, they divide it evenly.
    rows_per_hour = max(Counter(hours.values()).values(), default=1)
    earlier_rows: Counter[tuple[int, ...]] = Counter()
    table = [["start", "dry bulb (°C)"]] + [[] for _ in lines[1:]]
    for number, (year, month, day, hour) in hours.items():
        clock = f"{hour - 1:02}:{60 * earlier_rows[hours[number]] // rows_per_hour:02}"
        earlier_rows[hours[number]] += 1
        # Synthetic weather has years such as 1 or 9999.
        date = f"{year if 1950 <= year <= 2100 else TYPICAL_YEAR}-{month:02}-{day:02}"
        table[number] = [f"{date} {clock}", lines[number][_DRY_BULB]]
    hours_from_utc = "".join(lines[labels.index("LOCATION")][8:9]).replace(",", ".")
    return Sheet(iter(table), [EPW_NOTE], metadata=[["time zone", hours_from_utc]])
