"""Green Button XML: an Atom feed whose linked entries hold blocks of readings and their units."""

from dataclasses import dataclass, field

from evtx_gym.readers.formats.channels import Channel, channels_sheet
from evtx_gym.readers.formats.safe_xml import walk_xml
from evtx_gym.readers.formats.sheet import USE_INSTEAD, Sheet, check_shape
from evtx_gym.support.errors import InputError

_WH, _W = "72", "38"  # Codes of units.
_RUNNING_TOTALS = {"1", "2", "3", "9"}  # Codes of accumulationBehaviour.
_FLOWS = {"19": "export", "4": "net"}
_LONGEST_SECONDS = 6 * 3600  # Longer intervals are daily or monthly summaries.
_LAST_START = 2**33
_KINDS = ("ReadingType", "MeterReading", "IntervalBlock", "LocalTimeParameters")
_SUMMER_TIME_ZONES = {
    -9: "America/Anchorage",
    -8: "America/Los_Angeles",
    -7: "America/Denver",
    -6: "America/Chicago",
    -5: "America/New_York",
    -4: "America/Halifax",
}


@dataclass
class _Entry:
    kind: str = ""
    address: str = ""
    links: list[str] = field(default_factory=list)
    fields: dict[str, str] = field(default_factory=dict)
    readings: list[tuple[int, int, float]] = field(default_factory=list)  # Start, seconds, value.


def green_button_sheet(text: str, source: str) -> Sheet:
    feed = _Feed(source)
    try:
        walk_xml([text.lstrip()], source, feed.visit)
        if not feed.readings:
            raise InputError(f"{source} is XML, but not Green Button interval data. {USE_INSTEAD}")
        notes = ["Green Button XML."]
        sheet = channels_sheet(_channels(feed.entries, source, notes), "Z", source, notes)
        clocks = [entry.fields for entry in feed.entries if entry.kind == "LocalTimeParameters"]
        sheet.metadata += [["time zone", _zone(clock)] for clock in clocks if "tzOffset" in clock]
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise InputError(f"{source} has a damaged Green Button value: {error}.") from None
    return sheet


class _Feed:
    """Collects the entries that matter."""

    def __init__(self, source: str) -> None:
        self._source = source
        self.entries: list[_Entry] = []
        self.readings = 0
        self._entry = _Entry()
        self._reading: dict[str, str] = {}

    def visit(self, path: list[str], attributes: dict[str, str], text: str) -> None:
        tag, entry = path[-1], self._entry
        if tag == "IntervalReading":
            self._end_reading()
        elif "IntervalReading" in path:
            self._reading[tag] = text
        elif tag == "link" and "entry" in path:
            entry.links.append(address := attributes.get("href", "").rstrip("/"))
            entry.address = address if attributes.get("rel") == "self" else entry.address
        elif len(path) > 1 and path[-2] in _KINDS:
            entry.fields[tag] = text
        elif tag in _KINDS:
            entry.kind = tag
        if tag == "entry" or (tag in _KINDS and "entry" not in path):
            self.entries += [entry] if entry.kind else []
            self._entry = _Entry()

    def _end_reading(self) -> None:
        reading, self._reading = self._reading, {}
        start, seconds = (int(float(reading.get(key) or -1)) for key in ("start", "duration"))
        if not 0 <= start < _LAST_START or seconds < 0:
            raise ValueError(f"reading {self.readings + 1} has no possible start and duration")
        self._entry.readings.append((start, seconds, float(reading.get("value") or "nan")))
        self.readings += 1
        check_shape(self._source, rows=self.readings)


def _channels(entries: list[_Entry], source: str, notes: list[str]) -> list[Channel]:
    types = [entry for entry in entries if entry.kind == "ReadingType"]
    by_address = {entry.address: entry for entry in types if entry.address}
    linked = {
        address: by_address[link]
        for entry in entries
        if entry.kind == "MeterReading"
        for link in entry.links
        if link in by_address
        for address in entry.links
    }
    found: dict[tuple[str, int], Channel] = {}
    # Without links, a block has the feed's only type, or else the one above it.
    above = types[0] if len(types) == 1 else None
    for entry in entries:
        above = entry if entry.kind == "ReadingType" else above
        if not entry.readings:
            continue
        owners = [link.partition("/IntervalBlock")[0] for link in entry.links] + entry.links
        kind = next((linked[owner] for owner in owners if owner in linked), above)
        if kind is None or "uom" not in kind.fields:
            raise InputError(f"{source} gives no unit (ReadingType) for its readings.")
        meter = entry.address.partition("UsagePoint/")[2].partition("/")[0]
        flow = _FLOWS.get(kind.fields.get("flowDirection", ""), "import")
        channel = found.setdefault((meter, id(kind)), Channel(meter, flow, flow))
        channel.intervals |= _intervals(entry.readings, kind.fields)
    if not all(channel.intervals for channel in found.values()):
        notes.append("Readings of gas, running totals and daily summaries are left out.")
    return _one_per_flow([channel for channel in found.values() if channel.intervals])


def _intervals(
    readings: list[tuple[int, int, float]], kind: dict[str, str]
) -> dict[int, tuple[int, float]]:
    # Some utilities label plain intervals as totals, but a real total never falls.
    values = [value for _, _, value in readings]
    is_total = kind.get("accumulationBehaviour") in _RUNNING_TOTALS and values == sorted(values)
    if kind["uom"] not in (_WH, _W) or (is_total and values[0] > values[-1] / 2):
        return {}
    kilo = 10.0 ** int(kind.get("powerOfTenMultiplier") or 0) / 1000
    return {
        start: (seconds, value * kilo * (seconds / 3600 if kind["uom"] == _W else 1))
        for start, seconds, value in readings
        if 0 < seconds <= _LONGEST_SECONDS
    }


def _one_per_flow(channels: list[Channel]) -> list[Channel]:
    """Join the channels of a flow that follow each other, and number those that overlap."""
    result: dict[tuple[str, str], Channel] = {}
    for channel in channels:
        first = result.setdefault((channel.meter, channel.name), channel)
        if first is not channel and first.intervals.keys().isdisjoint(channel.intervals):
            first.intervals |= channel.intervals
        elif first is not channel:
            channel.name, channel.flow = f"{channel.name} {len(result) + 1}", "unclear"
            first.flow, result[channel.meter, channel.name] = "unclear", channel
    return list(result.values())


def _zone(clock: dict[str, str]) -> str:
    seconds = int(clock["tzOffset"])
    changes = int(clock.get("dstOffset") or 0) and clock.get("dstStartRule") != "FFFFFFFF"
    if changes and seconds % 3600 == 0 and seconds // 3600 in _SUMMER_TIME_ZONES:
        return _SUMMER_TIME_ZONES[seconds // 3600]
    return f"UTC{'-' if seconds < 0 else '+'}{abs(seconds) // 3600}:{abs(seconds) // 60 % 60:02}"
