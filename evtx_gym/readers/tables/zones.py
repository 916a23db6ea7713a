"""Time zones: which clock a file was written in, which one the site keeps, and their conversion.

Times are seconds since 1970, with NaN for unknown. A *wall* time is what a clock showed, counted as
if that clock were UTC. Its *offset* is the seconds by which the clock was ahead of UTC.
"""

import datetime as dt
import re
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from evtx_gym.readers.formats import Row
from evtx_gym.readers.formats.epw import EPW_NOTE
from evtx_gym.readers.tables import words
from evtx_gym.readers.tables.cells import is_blank
from evtx_gym.readers.tables.quantities import key_value_pairs
from evtx_gym.readers.tables.table import Column, Table, listed
from evtx_gym.support.arrays import Array

DAY = 86400
LEFT_IN_UTC = "the times are in UTC and the site's zone is unknown, so they were left in UTC."

_UTC_NAMES = {"Z", "UTC", "GMT", "ETC/UTC"}
# A zone, its standard offset in hours, and its abbreviations in winter and summer.
_COMMON_ZONES = (
    ("America/Los_Angeles", -8, "PST", "PDT"),
    ("America/Denver", -7, "MST", "MDT"),
    ("America/Chicago", -6, "CST", "CDT"),
    ("America/New_York", -5, "EST", "EDT"),
    ("America/Anchorage", -9, "AKST", "AKDT"),
    ("Pacific/Honolulu", -10, "HST", "HDT"),
    ("Europe/London", 0, "GMT", "BST"),
    ("Europe/Lisbon", 0, "WET", "WEST"),
    ("Europe/Berlin", 1, "CET", "CEST"),
    ("Europe/Berlin", 1, "MEZ", "MESZ"),
    ("Europe/Helsinki", 2, "EET", "EEST"),
    ("Australia/Sydney", 10, "AEST", "AEDT"),
    ("Australia/Adelaide", 9.5, "ACST", "ACDT"),
    ("Australia/Perth", 8, "AWST", "AWDT"),
    ("Pacific/Auckland", 12, "NZST", "NZDT"),
    ("Asia/Tokyo", 9, "JST", "JDT"),
)
_COMMON_NAMES = [name for name, *_ in _COMMON_ZONES]
# Zones that are spelled out, by their abbreviation. The first that matches wins.
_SPELLED = {"EET": "eastern european", "CET": "central european", "GMT": r"\buk time"}
_SPELLED |= {"AEST": "australian eastern", "PST": r"pacific|\bp?pt$", "MST": r"mountain|\bmp?t$"}
_SPELLED |= {"CST": r"central(?! s[ye])|\bcp?t$", "EST": r"eastern|\bep?t$"}
_ALL_YEAR_NAMES = ("CET", "EET", "WET", "MEZ")  # People say these for summer time too.
_OFFSET = re.compile(r"(?i)\(?(?:UTC|GMT)? ?([-+])(\d\d?)(?::?(\d\d))?(?!\d)")
_TIMES_ARE = re.compile(  # "All times are in UTC", or "Zeitangaben (MEZ)".
    r"(?i)(?:\b(?:times?|timestamps?|dates?|hours?|zeit\w*|tijd\w*|tid\w*|heures?|horas?)\b|_time\b)"
    r"[^,;]*?(?:\b(?:in|en|i|are|is|sind)\s+|\()(?=([^,;]+))"
)
_ABOUT_THE_EXPORT = r"creat|generat|export|download|print|retriev|updat|erstellt|report (time|date)"
_LIKE_A_ZONE = re.compile(r"[(\[](?!DST|LS?T)[A-Z]{2,3}T[)\]/]")
_SET_ZONES = "Name it with `file_timezone`, and the site's with `timezone`."


class _StatedZone(NamedTuple):
    """A zone as a file states it. "CET" may mean Berlin's clock, or UTC+1 all year."""

    changing: dt.tzinfo | None  # The reading that follows summer time, if there is one.
    fixed: dt.tzinfo  # The reading that keeps the standard offset.
    likely_fixed: bool


def as_times(seconds: Array, zone: dt.tzinfo | None = None) -> pd.DatetimeIndex:
    """Convert wall times to naive times, or with a `zone`, convert UTC to that zone's clock."""
    times = pd.DatetimeIndex(seconds.astype("datetime64[s]").astype("datetime64[ns]"))
    return times.tz_localize("UTC").tz_convert(zone) if zone else times


def as_seconds(times: pd.DatetimeIndex) -> Array:
    """Convert naive times to wall times, and times with a zone to UTC."""
    return np.where(times.isna(), np.nan, times.as_unit("s").asi8)


def to_utc(wall: Array, zone: dt.tzinfo, second_pass: Array | bool = False) -> Array:
    """Convert wall times to UTC.

    A time in the hour that spring skips gives NaN. One in the hour that autumn repeats is taken
    from its first pass, unless `second_pass` is true for it.
    """
    is_summer = ~np.broadcast_to(second_pass, wall.shape)
    return as_seconds(as_times(wall).tz_localize(zone, ambiguous=is_summer, nonexistent="NaT"))


def day_lengths(midnights: Array, zone: dt.tzinfo) -> tuple[Array, Array]:
    """Compute the seconds in each day of a zone, and the offset with which the day starts."""
    # An hour before midnight, since some zones skip midnight itself.
    before, after = to_utc(midnights - 3600, zone), to_utc(midnights + 23 * 3600, zone)
    return after - before, midnights - 3600 - before


def offset_seconds(label: str) -> float:
    """Find the offset that a label such as MDT or UTC+1 stands for, or NaN."""
    if match := _OFFSET.match(label):
        seconds = 3600 * int(match[2]) + 60 * int(match[3] or 0)
        return np.nan if seconds > 14 * 3600 else float(f"{match[1]}{seconds}")
    for _, hours, *abbreviations in _COMMON_ZONES:
        if label.upper() in abbreviations:
            return 3600.0 * (hours + abbreviations.index(label.upper()))
    return 0.0 if label.upper() in _UTC_NAMES else np.nan


def stated_offsets(table: Table, source: list[Column], in_cells: Array, role: words.Role) -> Array:
    """Find each time's offset: the one `in_cells`, or else from the header or a column of zones."""
    if table.hints.file_timezone:  # The hint wins over whatever the file says.
        return np.full(len(table), np.nan)
    stated: Array | float = _offset_in_header(" ".join(map(str, source)))
    if np.isnan(stated) and (columns := table.columns.saying(words.ZONE)):
        stated = (columns.best(role) or columns)[0].map(offset_seconds)
    return np.where(np.isnan(in_cells), stated, in_cells)


def find_zones(
    table: Table, source: list[Column], wall: Array, offsets: Array, values: Array | None = None
) -> tuple[dt.tzinfo | None, dt.tzinfo | None]:
    """Find the site's zone, and the zone in which times without an offset were written.

    Hints come first, then a column of zones, the time's header, and the rows above the header.

    Args:
        table: The table.
        source: The columns of the time.
        wall: Its wall times.
        offsets: The offsets that its cells state.
        values: A series' values. Its rows then show whether a stated zone follows summer time.
    """
    written = _hinted_zone(table, "file_timezone")
    site = _hinted_zone(table, "timezone") or _zone_in_column(table, wall)
    header = " ".join(map(str, source))
    has_offset = not np.isnan(_offset_in_header(header))
    last_word = words.lowered(header).rpartition(" ")[2].upper()  # As in 'time_cet'.
    stated = None if has_offset else _zone_in(f"({header}) {last_word}")
    for rows in (table.preamble, table.top_preamble):
        stated = stated or _zone_above(table, rows, header)
    if stated and not (written or has_offset) and np.isnan(offsets).all():
        # Nothing else ties the times to UTC, so the stated zone is the one they are written in.
        zone = stated.changing or site
        changes = _shows_changes(wall, values, zone) if values is not None and zone else None
        is_fixed = stated.likely_fixed if changes is None else not changes
        written = stated.fixed if is_fixed else zone
        table.note(f"The file gives its time zone as {written}.")
        site = site or (None if is_fixed and stated.likely_fixed else stated.changing)
    elif stated and not site:
        # The times are exact already, so the stated zone is that of the place.
        site = stated.fixed if stated.likely_fixed else stated.changing
        site = None if site is dt.UTC else site
    if site and not (stated or written or has_offset) and _LIKE_A_ZONE.search(header):
        raise table.error(f"the zone in {header!r} is unknown. {_SET_ZONES}")
    if site:
        table.zone = str(site)
        table.note(f"Times are on the clock of {site}.")
    elif table.hints.file_timezone:
        raise table.error("`file_timezone` needs the site's `timezone` as well.")
    return site, written or site


def zone_of_offsets(table: Table, wall: Array, offsets: Array) -> dt.tzinfo | None:
    """Find which clock a file's offsets show when the site's zone is unknown, and tell the user.

    Returns:
        The first zone, of the common ones if possible, whose clock changes are exactly those of the
        offsets. It is None if they do not change, or if no zone has them.
    """
    known = ~np.isnan(wall - offsets)
    utc, offsets, name = (wall - offsets)[known], offsets[known], None
    if len(utc) and np.ptp(offsets):
        names = _COMMON_NAMES + sorted(name for name in _zone_names().values() if "/" in name)
        few = [offsets.argmin(), offsets.argmax()]  # Two rows rule out most zones quickly.
        likely = (name for name in names if _share_fitting(name, utc[few], offsets[few]) == 1)
        name = next((name for name in likely if _share_fitting(name, utc, offsets) == 1), None)
    table.zone = name or (str(_fixed(pd.Series(offsets).mode()[0])) if len(utc) else None)
    if len(utc) and not offsets.any() and EPW_NOTE not in table.notes:
        table.warn(f"{LEFT_IN_UTC} Set `timezone`, such as Europe/Oslo, to get the site's clock.")
    else:
        table.note("Times are taken as the site's clock, as written.")
    return ZoneInfo(name) if name else None


def _share_fitting(zone_name: str, utc: Array, offsets: Array) -> float:
    """Compute the share of the offsets that a zone really has at those times."""
    known = ~np.isnan(utc + offsets)
    wall = as_seconds(as_times(utc[known], ZoneInfo(zone_name)).tz_localize(None))
    return np.count_nonzero(wall - utc[known] == offsets[known]) / max(1, len(wall))


@cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def _zone_named(label: str) -> dt.tzinfo | None:
    """Look up a zone by its name in any letter case, its abbreviation or its offset."""
    if name := _zone_names().get(label.strip().lower().replace(" ", "_")):
        return ZoneInfo(name)
    seconds = offset_seconds(label.strip())
    return None if np.isnan(seconds) else _fixed(seconds)


def _fixed(seconds: float) -> dt.tzinfo:
    return dt.timezone(dt.timedelta(seconds=seconds))  # An offset of zero gives dt.UTC itself.


def _hinted_zone(table: Table, hint: str) -> dt.tzinfo | None:
    if (label := getattr(table.hints, hint)) is None:
        return None
    if (zone := _zone_named(label)) is None:
        advice = "Use a name such as Europe/Oslo or America/Denver, or an offset such as UTC+1."
        raise table.error(f"`{hint}` is not a time zone: {label!r}. {advice}")
    return zone


def _zone_in_column(table: Table, wall: Array) -> dt.tzinfo | None:
    """Find the site's zone in a column of names or abbreviations. UTC says nothing of the site."""
    if not (columns := table.columns.saying(words.ZONE)):
        return None
    column = (columns.best(words.ARRIVAL) or columns)[0]
    labels = [x for x in column.distinct if not is_blank(x) and x.upper() not in _UTC_NAMES]
    if unknown := [label for label in labels if _zone_named(label) is None]:
        table.warn(f"{column!r} has unknown time zones: {listed(unknown, 3)}.")
    labels = [label for label in labels if label not in unknown]
    offsets = column.map(lambda label: offset_seconds(label) if label in labels else np.nan)
    for name, _, *abbreviations in _COMMON_ZONES:
        # MST in summer is Arizona, not Denver. Some exports mislabel a few rows.
        is_abbreviated = labels and all(label.upper() in abbreviations for label in labels)
        if is_abbreviated and (len(labels) > 1 or _share_fitting(name, wall, offsets) >= 0.9):
            return ZoneInfo(name)
    zones = {_zone_named(label) for label in labels}
    if len(zones) > 1 and not all(map(_OFFSET.match, labels)):
        advice = "Keep one site with `where`, or set `timezone`."
        raise table.error(f"{column!r} has several time zones: {listed(labels, 5)}. {advice}")
    return zones.pop() if len(zones) == 1 else None


def _offset_in_header(header: str) -> float:
    """Find the offset in a header such as 'Start (UTC+1)' or 'time_utc', or NaN."""
    if match := re.search(r"(?i)(UTC|GMT) ?[-+]\d[\d:]*|\([-+]\d\d:\d\d|\bZ(?=\))", header):
        return offset_seconds(match[0])
    return 0.0 if words.says(header, words.UTC) and not words.says(header, r"\bbst\b") else np.nan


def _zone_above(table: Table, rows: list[Row], header: str) -> _StatedZone | None:
    """Find the zone that the rows above the header give for the time column named `header`."""
    pairs = list(key_value_pairs(rows))
    keyed = [(key, value) for key, value in pairs if words.says(key, words.ZONE)]
    # 'Timestamps: UTC' says the same, but 'Time: 10:00 UTC' does not.
    pairs = [(k, v) for k, v in pairs if re.fullmatch(r"[A-Za-z/_]+([-+]\d[\d:]*)?", v)]
    pairs = [(k, v) for k, v in pairs if words.says(k, words.TIME, "clock")]
    pairs = [(k, v) for k, v in pairs if not words.says(k, _ABOUT_THE_EXPORT)]
    found = [(key, zone) for key, value in keyed or pairs if (zone := _zone_in(value, key))]
    # Beside the zone of the stamps, a file may give that of the place.
    is_local = words.says(header, "local")
    found = [(key, zone) for key, zone in found if words.says(key, "local") == is_local] or found
    zones = [zone for _, zone in found] or _zones_in_sentences(rows, header)
    if is_local:
        zones = [zone for zone in zones if zone.fixed is not dt.UTC or not zone.likely_fixed]
    # With both a named zone and an offset, the times keep that offset.
    offsets = [zone.fixed for key, zone in found if words.says(key, "offset") and zone in zones]
    named = [zone for zone in zones if not zone.likely_fixed]
    if offsets and len({zone.changing for zone in named}) == 1:
        return _StatedZone(named[0].changing, offsets[0], likely_fixed=True)
    readings = {zone.fixed for zone in named or zones}
    if len(readings) == 1:
        return (named or zones)[0]
    is_stated = any(value and not words.says(value, words.ZONE) for _, value in keyed)
    if (readings or is_stated) and not table.hints.file_timezone:
        if table.hints.timezone:  # The times would be put on the site's clock by a guess.
            raise table.error(f"the time zone above the header is unclear. {_SET_ZONES}")
        table.warn(f"the time zone above the header is unclear, and is not used. {_SET_ZONES}")
    return None


def _zones_in_sentences(rows: list[Row], header: str) -> list[_StatedZone]:
    """Find zones in lines such as 'All times are in UTC'. One that names the column comes first."""
    lines = [",".join(row)[:500] for row in rows]
    lines = [line for line in lines if not words.says(line, _ABOUT_THE_EXPORT)]
    for pattern in (re.compile(rf"\b{re.escape(header)} in ([^,;]+)"), _TIMES_ARE):
        texts = (text for line in lines for text in pattern.findall(line))
        if found := [zone for text in texts if (zone := _zone_in(text))]:
            return found
    return []


def _zone_in(text: str, key: str = "") -> _StatedZone | None:
    """Find the zone in a label such as -7, Europe/Oslo, CET, Pacific Time or UTC+1.

    A bare number is hours, unless its `key` says seconds.
    """
    if re.fullmatch(r"[-+]?\d{1,5}(\.\d+)?", text):
        seconds = float(text) * (1 if words.says(key, "sec") else 3600)
        return _StatedZone(None, _fixed(seconds), True) if abs(seconds) <= 14 * 3600 else None
    names = _zone_names()
    for part in re.findall(r"[a-z_]+(?:/[a-z_-]+)+", text.lower()):
        if part in names and not part.startswith("etc/"):
            return _following_summer_time(names[part])
    abbreviated = re.findall(r"(?<![A-Z])[A-Z]{3,4}(?![A-Za-z]| ?[-+]\d)", text)
    spelled = [short for short, name in _SPELLED.items() if words.says(text, name)][:1]
    says_standard = words.says(text, r"standard|normal|winter|no (dst|daylight)")
    for name, _, *abbreviations in _COMMON_ZONES:
        if said := [short for short in abbreviations if short in abbreviated + spelled]:
            all_year = len(said) > 1 or said[0] in (*_ALL_YEAR_NAMES, *spelled)
            fixed = _fixed(offset_seconds(said[0]))
            return _StatedZone(ZoneInfo(name), fixed, says_standard or not all_year)
    match = re.search(r"(?i)\b(UTC|GMT)\b( ?[-+]\d[\d:]*)?|^[-+]\d\d:\d\d$", text)
    if not match or np.isnan(seconds := offset_seconds(match[0])):
        return None
    # Windows names a zone by its offset in winter and its cities: (UTC+01:00) Amsterdam, Berlin.
    cities = tuple(f"/{city.lower()}" for city in re.findall(r"[A-Z][a-z]+", text))
    zones = (_following_summer_time(names[name]) for name in sorted(names) if name.endswith(cities))
    fixed = _fixed(seconds)
    return next((zone for zone in zones if zone.fixed == fixed), _StatedZone(None, fixed, True))


def _following_summer_time(name: str) -> _StatedZone:
    offsets = (pd.Timestamp(2023, month, 1, tz=ZoneInfo(name)).utcoffset() for month in (1, 7))
    return _StatedZone(ZoneInfo(name), dt.timezone(min(offsets)), likely_fixed=False)


def _shows_changes(wall: Array, values: Array, zone: dt.tzinfo) -> bool | None:
    """Whether the days of a zone's clock changes have an hour's rows more or fewer than others.

    Returns None if the file has no such day, or none that tells.
    """
    empty = np.flatnonzero(~(np.abs(values) > 0))  # Such a row may stand in for the skipped hour.
    wall = np.delete(wall, empty[np.isnan(to_utc(wall[empty], zone))])
    days, rows = np.unique(wall[~np.isnan(wall)] // DAY, return_counts=True)
    lengths, _ = day_lengths(days * DAY, zone)
    changed = lengths != DAY
    if changed.all():
        return None
    usual = np.bincount(rows[~changed]).argmax()
    if (rows[changed] == usual * lengths[changed] / DAY).any():
        return True
    return False if (rows[changed] == usual).any() else None
