"""The utilities' standards for meter data: Australia's NEM12 and North America's Green Button.

Both list a meter's channels one after another. Here each channel becomes a column of kWh.
"""

import datetime as dt
import io
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from evtx_gym.readers.formats import USE_INSTEAD, Row, Sheet, check_limits, walk_xml
from evtx_gym.readers.tables.cells import is_blank, number_text
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_BYTES_PER_CELL = 40
Intervals = dict[int, tuple[int, float]]  # By each start, the seconds and the kWh.


@dataclass
class Channel:
    """One quantity that a meter records."""

    meter: str
    name: str
    flow: str  # "import", "export", "net", or "unclear" where the user must choose.
    intervals: Intervals = field(default_factory=dict)


def _channels_sheet(channels: list[Channel], offset: str, source: str, notes: list[str]) -> Sheet:
    """Make a row per meter and step, with a column per channel, on the finest common step.

    The channels' starts are seconds since 1970 on a clock whose UTC `offset` is such as "+10:00".
    """
    if not channels:
        problem = "has no readings of electrical energy per interval of 6 hours or less"
        advice = "Export the interval data of the electricity meter."
        raise InputError(f"{source} {problem}, only such as gas or daily totals. {advice}")
    lengths = [seconds for channel in channels for seconds, _ in channel.intervals.values()]
    step = math.gcd(*set(lengths))
    if max(lengths) > step:
        notes.append(f"The resolution varies: all is put on {step / 60:g}-minute steps.")
    flows = {f"{channel.name} (kWh)": channel.flow for channel in channels}
    names, steps = list(flows), sum(lengths) // step
    check_limits(source, size=_BYTES_PER_CELL * steps * len(names), rows=steps, columns=len(names))
    cells: dict[tuple[str, int], Row] = defaultdict(lambda: [""] * len(names))
    for channel in channels:
        index = names.index(f"{channel.name} (kWh)")
        for start, (seconds, kwh) in channel.intervals.items():
            share = "" if math.isnan(kwh) else number_text(kwh * (step / seconds))
            for time in range(start, start + seconds, step):
                cells[channel.meter, time][index] = share
    rows = [["start", "meter", *names]]
    for (meter, time), values in sorted(cells.items()):
        rows.append([f"{np.datetime64(time, 's')}{offset}", meter, *values])
    imports, nets = ([name for name in names if flows[name] == flow] for flow in ("import", "net"))
    load = None if "unclear" in flows.values() else " + ".join(imports or nets)
    return Sheet(iter(rows), notes, load_column=load)


# NEM12 is CSV. A row of type 200 opens a channel, each 300 row below it holds one day, and a 400
# row gives the quality of some of that day's intervals.

_KILO = {"W": 1e-3, "KW": 1.0, "MW": 1e3}
# A channel's letter, the best first: the main meter, its mean with the check meter, the check
# meter, and net energy. Each measures the same as the others of its direction and number.
_DRAWN, _FED_IN = "EDFN", "BAC"
_NEM12_FORMS = {
    "200": "the meter in its second cell, the channel in its fifth, a unit like kWh, and minutes",
    "300": "a date such as 20240131, a number for each interval of the day, and their quality",
    "400": "the first and the last interval that it describes, and their quality",
}


@dataclass
class _Nem12Day:
    site: str
    suffix: str  # The channel's letter and number, such as E1.
    serial: str  # Of the physical meter.
    midnight: int
    updated: str
    kwh: Array  # NaN where quality N marks a zero that stands for no reading.


def is_nem12(head: list[Row]) -> bool:
    """Whether a sheet's first rows open a NEM12 channel, and hold a day of it."""
    starts = [" ".join(_nem12_cells(row[:2])) for row in head if len(row) >= 9]
    has_day = any(re.fullmatch(r"300 \d{8}", start) for start in starts)
    return has_day and any(start.startswith("200 ") for start in starts[:2])


def nem12_sheet(rows: Iterator[Row], source: str) -> Sheet:
    """Read NEM12 so that each interval counts once, from its best channel and its last update."""
    notes = ["NEM12, in market time (UTC+10 all year). Each interval's last update is read."]
    days = _nem12_days(rows, source)
    # A stream is what the main and check meters both measure: a site, a direction and a number.
    streams: dict[tuple[str, bool, str], dict[int, _Nem12Day]] = defaultdict(dict)
    for day in sorted(days, key=lambda day: (-_rank(day.suffix), day.updated)):  # The best last.
        stream = streams[day.site, day.suffix[0] in _DRAWN, day.suffix[1:]]
        if earlier := stream.get(day.midnight):
            day.kwh = _overlaid(earlier, day)
        stream[day.midnight] = day
    channels = []
    for (site, is_drawn, _), stream in streams.items():
        suffix = min((day.suffix for day in stream.values()), key=_rank)
        name, flow = (suffix, "import") if is_drawn else (f"{suffix} (export)", "export")
        channels.append(channel := Channel(site, name, flow))
        for midnight, day in stream.items():
            seconds = 86400 // len(day.kwh)
            for index, kwh in enumerate(day.kwh.tolist()):
                channel.intervals[midnight + index * seconds] = seconds, kwh
    return _channels_sheet(channels, "+10:00", source, notes)


def _rank(suffix: str) -> int:
    """A channel's place in the order of preference, or -1 if it is not of active energy."""
    return (_DRAWN + _FED_IN).find(suffix[:1] or "?")


def _overlaid(worse: _Nem12Day, better: _Nem12Day) -> Array:
    """Take the better record of a day where it has readings. A meter and its successor add up."""
    count = math.lcm(len(worse.kwh), len(better.kwh))
    below, above = (day.kwh.repeat(n := count // len(day.kwh)) / n for day in (worse, better))
    # A new meter shares at most the interval in which it was installed with the old one.
    longest_interval = count // min(len(worse.kwh), len(better.kwh))
    take_turns = np.count_nonzero(np.abs(below * above) > 0) <= longest_interval
    if take_turns and worse.suffix == better.suffix and worse.serial != better.serial:
        above = above + np.nan_to_num(below)
    return np.where(np.isnan(above), below, above)


def _nem12_cells(row: Row) -> Row:
    """Strip the cells, also of the .0 that spreadsheets give whole numbers."""
    return [cell.strip().removesuffix(".0") for cell in row]


def _nem12_days(rows: Iterator[Row], source: str) -> list[_Nem12Day]:
    """Parse the days of the channels of active energy or power, in the file's order."""
    days: list[_Nem12Day] = []
    to_kwh = 0.0  # The open channel's factor. It is 0 if that channel is left out.
    readings = 0
    for number, row in enumerate(rows, 1):
        kind, *cells = _nem12_cells(row) or [""]
        try:
            if kind == "200":
                site, _, _, suffix, _, serial, unit, minutes, *_ = cells
                suffix, unit = suffix.upper(), unit.upper()
                count, rest = divmod(1440, int(minutes))
                if rest or count <= 0:
                    raise ValueError
                hours = 1 if "H" in unit else 24 / count  # Power is the mean of its interval.
                to_kwh = _KILO.get(unit.removesuffix("H"), 0) * hours if _rank(suffix) >= 0 else 0
                if suffix.startswith(("E", "B")) and not to_kwh and "VA" not in unit:
                    raise ValueError  # To leave it out would lose load.
            elif kind == "300" and to_kwh:
                midnight, updated, values = _nem12_day(cells, count)
                days.append(_Nem12Day(site, suffix, serial, midnight, updated, values * to_kwh))
                readings += count
            elif kind == "400" and to_kwh and cells[2].upper().startswith("N"):
                days[-1].kwh[int(cells[0]) - 1 : int(cells[1])] = np.nan
        except (ValueError, IndexError, ZeroDivisionError):
            problem = f"a NEM12 row of type {kind} needs {_NEM12_FORMS[kind]}."
            raise InputError(f"{source}, row {number}: {problem}") from None
        check_limits(source, rows=max(number, readings))
    return days


def _nem12_day(cells: Row, count: int) -> tuple[int, str, Array]:
    """Parse a 300 row into its midnight, the time of its last update, and its `count` values."""
    midnight = dt.datetime.strptime(cells[0], "%Y%m%d").replace(tzinfo=dt.UTC)
    quality, _, _, updated = (cells[count + 1 :] + [""] * 4)[:4]
    if len(cells) <= count or quality[:1].isdigit():  # Not as many values as the channel says.
        raise ValueError
    values = [np.nan if is_blank(c) else float(c.replace(",", ".")) for c in cells[1 : count + 1]]
    is_null = quality.upper().startswith("N")
    return int(midnight.timestamp()), re.sub(r"\D", "", updated), np.where(is_null, np.nan, values)


# Green Button is an Atom feed. An IntervalBlock holds readings, and links through a MeterReading to
# the ReadingType that gives their unit. A UsagePoint is a meter.

_WH, _W = "72", "38"  # Codes of uom, the unit.
_ELECTRICITY = {"1", "2", "26"}  # Codes of commodity. 0 leaves it to the usage point's service.
_RUNNING_TOTALS = {"1", "2", "3", "9"}  # Codes of accumulationBehaviour.
_FLOWS = {"19": "export", "4": "net"}  # Codes of flowDirection.
_LONGEST_SECONDS = 6 * 3600  # Longer intervals are daily or monthly summaries.
_LATEST_START = 2**33  # Seconds since 1970, in the 23rd century. Milliseconds lie beyond it.
_KINDS = {"UsagePoint", "ReadingType", "MeterReading", "IntervalBlock", "LocalTimeParameters"}
_SUMMER_TIME_CITIES = ("Halifax", "New_York", "Chicago", "Denver", "Los_Angeles", "Anchorage")


@dataclass
class _Entry:
    """One entry of the feed, which holds an object of one of the `_KINDS`."""

    kind: str = ""
    address: str = ""
    links: list[str] = field(default_factory=list)
    fields: dict[str, str] = field(default_factory=dict)
    readings: list[tuple[str, str, str]] = field(default_factory=list)  # Start, seconds, value.

    @property
    def meter(self) -> str:
        return self.address.partition("UsagePoint/")[2].partition("/")[0]


def green_button_sheet(text: str, source: str) -> Sheet:
    """Read the electricity in Green Button XML, with the time zone that it states."""
    entries = list(_entries(text, source))
    if not any(entry.readings for entry in entries):
        raise InputError(f"{source} is XML, but not Green Button interval data. {USE_INSTEAD}")
    notes = ["Green Button XML."]
    try:
        channels = _green_button_channels(entries, notes)
        zones = [_time_zone(entry.fields) for entry in entries if "tzOffset" in entry.fields]
    except (ValueError, OverflowError) as error:
        raise InputError(f"{source} has a damaged Green Button value: {error}.") from None
    return replace(_channels_sheet(_one_per_flow(channels), "Z", source, notes), metadata=zones)


def _entries(xml: str, source: str) -> Iterator[_Entry]:
    entry, count = _Entry(), 0
    reading: dict[str, str] = {}
    for tags, attributes, text in walk_xml(io.StringIO(xml.lstrip()), source):
        tag = tags[-1]
        if tag == "IntervalReading":
            block_start = entry.fields.pop("start", "")  # Only its first reading starts there.
            start, seconds, value = (reading.pop(key, "") for key in ("start", "duration", "value"))
            entry.readings.append((start or block_start, seconds, value))
            check_limits(source, rows=(count := count + 1))
        elif "IntervalReading" in tags:
            reading[tag] = text
        elif tag == "link" and "entry" in tags:
            entry.links.append(address := attributes.get("href", "").rstrip("/"))
            entry.address = address if attributes.get("rel") == "self" else entry.address
        elif tag in _KINDS:
            entry.kind = tag
        elif text and not _KINDS.isdisjoint(tags):
            entry.fields[tag] = text
        if tag == "entry" or (tag in _KINDS and "entry" not in tags):
            yield entry
            entry = _Entry()


def _green_button_channels(entries: list[_Entry], notes: list[str]) -> list[Channel]:
    """Gather the blocks of electrical energy into a channel for each meter and ReadingType."""
    types = [entry for entry in entries if entry.kind == "ReadingType"]
    by_address = {entry.address: entry for entry in types if entry.address}
    type_of: dict[str, _Entry] = {}  # By each address that a MeterReading links to.
    for entry in (entry for entry in entries if entry.kind == "MeterReading"):
        for link in by_address.keys() & entry.links:
            type_of |= dict.fromkeys(entry.links, by_address[link])
    services = {e.meter: e.fields.get("kind", "0") for e in entries if e.kind == "UsagePoint"}
    # Without links, a block has the feed's only type and service, or else the last ones above it.
    last_type = types[0] if len(types) == 1 else None
    last_service = next(iter(services.values()), "0")
    channels: dict[tuple[str, int], Channel] = {}
    for entry in entries:
        last_type = entry if entry.kind == "ReadingType" else last_type
        last_service = entry.fields.get("kind", "0") if entry.kind == "UsagePoint" else last_service
        if not entry.readings:
            continue
        owners = [link.partition("/IntervalBlock")[0] for link in entry.links] + entry.links
        kind = next((type_of[owner] for owner in owners if owner in type_of), last_type)
        if kind is None or "uom" not in kind.fields:
            raise ValueError("its readings have no unit (ReadingType)")
        flow = _FLOWS.get(kind.fields.get("flowDirection", ""), "import")
        channel = channels.setdefault((entry.meter, id(kind)), Channel(entry.meter, flow, flow))
        service = services.get(entry.meter, last_service) if entry.meter else last_service
        commodity = kind.fields.get("commodity", "0")
        if commodity in _ELECTRICITY or commodity == service == "0":
            channel.intervals |= _intervals(entry.readings, kind.fields)
    if not all(channel.intervals for channel in channels.values()):
        notes.append("Readings of gas, running totals and daily summaries are left out.")
    return [channel for channel in channels.values() if channel.intervals]


def _intervals(readings: list[tuple[str, str, str]], reading_type: dict[str, str]) -> Intervals:
    """Convert a block to kWh. A reading without a period follows the last, for `intervalLength`."""
    values = [float(value or "nan") for _, _, value in readings]
    unit = reading_type["uom"]
    # Some utilities label plain intervals as totals, but a real total never falls and stands high.
    is_total = reading_type.get("accumulationBehaviour") in _RUNNING_TOTALS
    is_total = is_total and values == sorted(values) and values[0] > values[-1] / 2
    if is_total or unit not in (_WH, _W):
        return {}
    to_kilo = 10.0 ** int(reading_type.get("powerOfTenMultiplier", 0)) / 1000
    intervals, end = {}, -1
    for (stated_start, stated_seconds, _), value in zip(readings, values, strict=True):
        start = int(float(stated_start or end))
        seconds = int(float(stated_seconds or reading_type.get("intervalLength", -1)))
        if not 0 <= start < _LATEST_START or seconds < 0:
            raise ValueError("a reading has no possible start and duration")
        if 0 < seconds <= _LONGEST_SECONDS:
            intervals[start] = seconds, value * to_kilo * (seconds / 3600 if unit == _W else 1)
        end = start + seconds
    return intervals


def _one_per_flow(channels: list[Channel]) -> list[Channel]:
    """Join the channels of a flow that follow each other, and number those that overlap."""
    result: dict[tuple[str, str], Channel] = {}
    for channel in channels:
        first = result.setdefault((channel.meter, channel.name), channel)
        if first is not channel and first.intervals.keys().isdisjoint(channel.intervals):
            first.intervals |= channel.intervals
        elif first is not channel:
            channel.name = f"{channel.name} {len(result) + 1}"
            first.flow = channel.flow = "unclear"
            result[channel.meter, channel.name] = channel
    return list(result.values())


def _time_zone(parameters: dict[str, str]) -> Row:
    """Turn LocalTimeParameters into a key and a value: a named zone if it has summer time."""
    seconds = int(parameters["tzOffset"])
    changes = int(parameters.get("dstOffset", 0)) and parameters.get("dstStartRule") != "FFFFFFFF"
    if changes and seconds in range(-9 * 3600, -3 * 3600, 3600):
        return ["time zone", f"America/{_SUMMER_TIME_CITIES[-seconds // 3600 - 4]}"]
    return ["time zone, in hours from UTC", f"{seconds / 3600:g}"]
