"""NEM12, the Australian market's interval data: a row per channel (200), then per day (300)."""

import datetime as dt
import math
import re
from collections.abc import Iterator

from evtx_gym.readers.formats.channels import Channel, channels_sheet
from evtx_gym.readers.formats.sheet import Sheet, check_shape
from evtx_gym.readers.spelling.cells import is_blank
from evtx_gym.support.errors import InputError

_KWH = {"WH": 1e-3, "KWH": 1.0, "MWH": 1e3}
_KW = {"W": 1e-3, "KW": 1.0, "MW": 1e3}
_MARKET_OFFSET = "+10:00"  # In every state, all year.
_FORMS = {
    "200": "the meter in its second cell, the channel in its fifth, the unit and the minutes",
    "300": "a date such as 20240131, a number for each interval of the day, and their quality",
    "400": "the first and the last interval that it describes, and their quality",
}


def is_nem12(head: list[list[str]]) -> bool:
    starts = [" ".join(_cells(row[:2])) for row in head if len(row) >= 9]
    return any(start.startswith("200 ") for start in starts[:2]) and any(
        re.fullmatch(r"300 \d{8}", start) for start in starts
    )


def nem12_sheet(rows: Iterator[list[str]], source: str) -> Sheet:
    records = _Records()
    for number, row in enumerate(rows, 1):
        kind, *cells = _cells(row) or [""]
        try:
            records.read(kind, cells)
        except (ValueError, IndexError):
            raise InputError(
                f"{source}, row {number}: a NEM12 row of type {kind} needs {_FORMS[kind]}."
            ) from None
        check_shape(source, rows=max(number, records.readings))
    notes = ["NEM12, in market time (UTC+10 all year)."]
    if records.revised_days:
        notes.append(f"Days that come again are read as revisions: {records.revised_days:,}.")
    return channels_sheet(list(records.channels.values()), _MARKET_OFFSET, source, notes)


def _cells(row: list[str]) -> list[str]:
    """Spreadsheets may save whole numbers as 200.0."""
    return [cell.strip().removesuffix(".0") for cell in row]


class _Records:
    """Collects the channels, row by row."""

    def __init__(self) -> None:
        self.channels: dict[tuple[str, str], Channel] = {}
        self.readings = self.revised_days = 0
        self._channel: Channel | None = None
        self._seconds, self._to_kwh = 1800, 1.0
        self._starts = range(0)

    def read(self, kind: str, cells: list[str]) -> None:
        if kind == "200":
            self._open_channel(cells[0], cells[3].upper(), cells[6].upper(), int(cells[7]))
        elif kind == "300" and self._channel:
            self._read_day(self._channel, cells[0], cells[1:])
        elif kind == "400" and self._channel and cells[2].upper().startswith("N"):
            self._blank(self._channel, self._starts[int(cells[0]) - 1 : int(cells[1])])

    def _open_channel(self, meter: str, suffix: str, unit: str, minutes: int) -> None:
        if minutes <= 0 or 1440 % minutes:
            raise ValueError
        self._seconds, self._channel = 60 * minutes, None
        self._to_kwh = _KWH.get(unit) or _KW.get(unit, 0) * minutes / 60
        # E is what the site draws, and B what it feeds in. Others are reactive or check meters.
        if self._to_kwh and suffix.startswith(("E", "B")):
            channel = (
                Channel(meter, suffix, "import")
                if suffix.startswith("E")
                else Channel(meter, f"{suffix} (export)", "export")
            )
            self._channel = self.channels.setdefault((meter, suffix), channel)

    def _read_day(self, channel: Channel, date: str, cells: list[str]) -> None:
        midnight = int(dt.datetime.strptime(date, "%Y%m%d").replace(tzinfo=dt.UTC).timestamp())
        self._starts = range(midnight, midnight + 86400, self._seconds)
        count = len(self._starts)
        quality = "".join(cells[count : count + 1]).upper()
        if quality[:1].isdigit():  # More values than the channel's minutes allow.
            raise ValueError
        if midnight in channel.intervals:
            self.revised_days += 1
            for start in range(midnight, midnight + 86400, channel.intervals[midnight][0]):
                channel.intervals.pop(start, None)
        for start, cell in zip(self._starts, cells[:count], strict=True):
            value = math.nan if is_blank(cell) else float(cell.replace(",", "."))
            channel.intervals[start] = (self._seconds, value * self._to_kwh)
        self.readings += count
        if quality.startswith("N"):
            self._blank(channel, self._starts)

    def _blank(self, channel: Channel, starts: range) -> None:
        """Quality N marks zeros that stand for no reading."""
        channel.intervals |= dict.fromkeys(starts, (self._seconds, math.nan))
