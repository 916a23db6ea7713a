"""Names of columns that number the parts of a day: 00:30, 0.5, 0030, 0-1, HE1 or Interval 1."""

import re
from collections import defaultdict
from collections.abc import Sequence

from evtx_gym.readers.spelling.cells import clock_text, is_clock

_NUMBERED = re.compile(
    r"(?P<before>\D*?)(?P<number>\d{1,4}(?:[.,:]\d{1,6})?)(?: ?[-–] ?\d\d?)?(?P<after>\D*(?:#\d+)?)"
)
_REPEAT = re.compile(r"\s*(#\d+|[abx*]|\(?dst\)?)$", re.IGNORECASE)  # Marks autumn's second 02:00.
_STEPS_A_DAY = (24, 48, 96, 144, 288)


def times_of_day(names: Sequence[str]) -> list[dict[str, str]]:
    """Each run of names that covers a day, with the time of day that each name stands for.

    Numbers that count from one step, not from zero, stand for the ends of their intervals.
    """
    clocks = {name: name for name in names if is_clock(name)}
    if len(clocks) >= 23:
        return [clocks]
    runs: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for name in names:
        if match := _NUMBERED.fullmatch(name):
            key = (match["before"].strip(), _REPEAT.sub("", match["after"]).strip())
            runs[key][name] = match["number"].replace(",", ".")
    return [found for run in runs.values() if (found := _as_clocks(run))]


def _as_clocks(run: dict[str, str]) -> dict[str, str] | None:
    numbers = list(dict.fromkeys(run.values()))
    # The day when the clock is put back may have an hour's more columns.
    count = next((n for n in _STEPS_A_DAY if len(numbers) in (n, n + n // 24)), None)
    if count is None:
        return None
    step = 86400 // count
    values = [float(number.replace(":", ".")) for number in numbers]
    meanings = (
        [value * step for value in values],  # Interval 1, 2, 3
        [value * 3600 for value in values],  # 0.5 hours
        [value * 60 for value in values],  # 30 minutes
        [value // 100 * 3600 + value % 100 * 60 for value in values],  # 0030
        [value // 1 * 3600 + value % 1 * 6000 for value in values],  # 0.30 and 0:30
    )
    for seconds in meanings:
        first = round(min(seconds) / step)
        places = range(first, first + len(numbers))
        if first <= 1 and all(
            abs(time - place * step) < 30
            for time, place in zip(sorted(seconds), places, strict=True)
        ):
            clocks = [clock_text(round(time / step) * step) for time in seconds]
            return {name: clocks[numbers.index(number)] for name, number in run.items()}
    return None
