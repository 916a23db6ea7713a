"""Which clock a file keeps, and which the site: from hints, a column, or above the header."""

import datetime as dt
import re
from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np

from evtx_gym.readers.hints import hint
from evtx_gym.readers.spelling import headers
from evtx_gym.readers.tables.preamble import Rows, pairs
from evtx_gym.readers.tables.table import Table
from evtx_gym.readers.times import zones
from evtx_gym.readers.times.stamps import DAY, Stamps

_SPELLED = {
    "eastern european": "EET",
    "central european": "CET",
    "australian eastern": "AEST",
    "pacific": "PST",
    "mountain": "MST",
    "central": "CST",
    "eastern": "EST",
}
_ALL_YEAR_NAMES = ("CET", "EET", "WET", "MEZ")  # People say these for summer time too.
_TIMES_ARE = re.compile(
    r"(?:\b(?:times?|timestamps?|dates?|hours?|zeit\w*|tijd\w*|tid\w*|heures?|horas?)\b|_time\b)"
    r"[^,;]*?(?:\b(?:in|en|i|are|is|sind)\s+|\()(?=([^,;]+))",
    re.IGNORECASE,
)
_ABOUT_THE_EXPORT = r"creat|generat|export|download|print|retriev|updat|erstellt|report (time|date)"


@dataclass(frozen=True)
class _Stated:
    """A stated zone may follow summer time, or keep one offset all year."""

    changing: dt.tzinfo | None
    fixed: dt.tzinfo | None
    likely_fixed: bool


def zones_of(
    table: Table, name: str, stamps: Stamps, *, regular: bool = False
) -> tuple[dt.tzinfo | None, dt.tzinfo | None]:
    """The site's zone, and that of stamps without an offset. `regular` rows show clock changes."""
    written = zones.hinted_zone(table, "file_timezone")
    site = zones.hinted_zone(table, "timezone") or zones.zone_in_column(table, stamps.wall)
    stated = _stated(table, table.preamble, name) or _stated(table, table.top_preamble, name)
    has_offsets = not np.isnan(stamps.offset).all() or headers.says(name, headers.UTC)
    if stated and not written and not has_offsets:
        zone = stated.changing or site
        changes = _shows_changes(stamps.wall, zone) if regular and zone else None
        is_fixed = stated.likely_fixed if changes is None else not changes
        above = (stated.fixed if is_fixed else zone) or stated.changing
        table.notes.append(f"The file gives its time zone as {above}.")
        site = site or (stated.changing if not (is_fixed and stated.likely_fixed) else None)
        return _noted(table, site), above
    if stated and not site:
        site = stated.changing if not stated.likely_fixed else stated.fixed
        site = None if site is dt.UTC else site
    if site is None and written is not None:
        raise table.error(f"{hint('file_timezone')} needs the site's {hint('timezone')} as well.")
    return _noted(table, site), written or site


def _noted(table: Table, site: dt.tzinfo | None) -> dt.tzinfo | None:
    if site is not None:
        table.notes.append(f"Times are on the clock of {site}.")
    return site


def _stated(table: Table, rows: Rows, column: str) -> _Stated | None:
    keyed = [(key, value) for key, value in pairs(rows) if headers.says(key, headers.ZONE)]
    # 'Timestamps: UTC' says the same, but 'Time: 10:00 UTC' does not.
    loosely = [
        (key, value)
        for key, value in pairs(rows)
        if headers.says(key, headers.TIME, "clock")
        and not headers.says(key, _ABOUT_THE_EXPORT)
        and re.fullmatch(r"[A-Za-z/_]+([-+]\d[\d:]*)?", value)
    ]
    found = [(key, zone) for key, value in keyed or loosely if (zone := _zone_in(value, key))]
    # Beside the zone of the stamps, a file may give that of the place.
    is_local = headers.says(column, "local")
    found = [pair for pair in found if headers.says(pair[0], "local") == is_local] or found
    stated = [zone for _, zone in found] or _in_sentences(rows, column)
    if is_local:
        stated = [zone for zone in stated if zone.fixed is not dt.UTC or not zone.likely_fixed]
    exact = [zone.fixed for key, zone in found if headers.says(key, "offset") and zone in stated]
    named = {zone.changing for zone in stated if not zone.likely_fixed}
    if len(named) == 1 and exact:
        return _Stated(named.pop(), exact[0], likely_fixed=True)
    stated = [zone for zone in stated if not zone.likely_fixed] or stated
    unread = [value for key, value in keyed if value and not headers.says(value, headers.ZONE)]
    if len({zone.fixed for zone in stated}) > 1 or (unread and not stated):
        if not table.hints.file_timezone:
            table.notes.append(
                "Warning: the time zone stated above the header is unclear, and was not used. If "
                f"it is not the site's, set {hint('file_timezone')} and {hint('timezone')}."
            )
        return None
    return stated[0] if stated else None


def _in_sentences(rows: Rows, column: str) -> list[_Stated]:
    """Zones in lines such as 'All times are in UTC'. One that names the column comes first."""
    lines = [",".join(row)[:500] for row in rows]
    lines = [line for line in lines if not headers.says(line, _ABOUT_THE_EXPORT)]
    own = re.compile(rf"\b{re.escape(column)} in ([^,;]+)")
    for pattern in (own, _TIMES_ARE):
        texts = (match[1] for line in lines for match in pattern.finditer(line))
        if found := [zone for text in texts if (zone := _zone_in(text, ""))]:
            return found
    return []


def _zone_in(text: str, key: str) -> _Stated | None:
    """The zone in a label such as Europe/Oslo, CET, Pacific Time, UTC+1 or -7."""
    if re.fullmatch(r"[-+]?\d{1,5}(\.\d+)?", text):
        hours = float(text) / (3600 if headers.says(key, "sec") else 1)
        return _Stated(None, _fixed(3600 * hours), True) if abs(hours) <= 14 else None
    names = zones.zone_names()
    for part in re.findall(r"[A-Za-z_]+(?:/[A-Za-z_-]+)+", text):
        if part.lower() in names and not part.lower().startswith("etc/"):
            return _following(ZoneInfo(names[part.lower()]))
    tokens = re.findall(r"[A-Z]{3,4}\b(?! ?[-+]\d)", text)
    spelled = [short for name, short in _SPELLED.items() if headers.says(text, name)][:1]
    standard = headers.says(text, r"standard|normal|winter|no (dst|daylight)")
    for name, _, *labels in zones.ABBREVIATED:
        if said := [label for label in labels if label in tokens + spelled]:
            all_year = len(said) > 1 or said[0] in (*_ALL_YEAR_NAMES, *spelled)
            fixed = _fixed(zones.offset_seconds(said[0]))
            return _Stated(ZoneInfo(name), fixed, standard or not all_year)
    if match := re.search(r"\b(UTC|GMT)\b( ?[-+]\d[\d:]*)?|^[-+]\d\d:\d\d$", text, re.IGNORECASE):
        seconds = zones.offset_seconds(match[0])
        # Windows names a zone by its offset in winter and its cities.
        cities = {f"/{city.lower()}" for city in re.findall(r"[A-Z][a-z]+", text)}
        for name in sorted(name for name in names if name.endswith(tuple(cities))):
            if (zone := _following(ZoneInfo(names[name]))).fixed == _fixed(seconds):
                return zone
        return None if np.isnan(seconds) else _Stated(None, _fixed(seconds), True)
    return None


def _fixed(seconds: float) -> dt.tzinfo:
    return dt.timezone(dt.timedelta(seconds=seconds)) if abs(seconds) > 0 else dt.UTC


def _following(zone: ZoneInfo) -> _Stated:
    offsets = (dt.datetime(2023, month, 1, tzinfo=zone).utcoffset() for month in (1, 7))
    return _Stated(zone, _fixed(min((o or dt.timedelta()).total_seconds() for o in offsets)), False)


def _shows_changes(wall: np.ndarray, zone: dt.tzinfo) -> bool | None:
    """Whether the days of a zone's clock changes have an hour's rows more or fewer, if any tell."""
    days, rows = np.unique(wall[~np.isnan(wall)] // DAY, return_counts=True)
    lengths, _ = zones.day_lengths(days * DAY, zone)
    changed = lengths != DAY
    if changed.all():
        return None
    usual = np.bincount(rows[~changed]).argmax()
    if (rows[changed] == usual * lengths[changed] / DAY).any():
        return True
    return False if (rows[changed] == usual).any() else None
