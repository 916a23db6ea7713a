"""Readings onto regular steps, and what becomes of the steps that have none.

`on_steps` resamples, `with_nights` puts zeros where an inverter slept, and `as_series` fills short
gaps and leaves out the days that long ones touch.
"""

import datetime as dt
from typing import NamedTuple

import numpy as np
import pandas as pd

from evtx_gym.readers.formats import MAX_ROWS
from evtx_gym.readers.meters.row_times import HOUR
from evtx_gym.readers.tables.table import Table
from evtx_gym.readers.tables.zones import DAY, as_seconds, as_times
from evtx_gym.support.arrays import Array

MAX_GAP = 2 * HOUR  # The longest gap that is filled.
DARK_SHARE = 0.02  # Of the peak. Below it, solar power counts as night.
MISSING = "missing or impossible value"

_MINUTES = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60, 120, 180, 240, 360)
_ROUND_STEPS = np.array([*_MINUTES[:11], *(60 * minutes for minutes in _MINUTES)])  # In seconds.
_SHORTEST_NIGHT = 4 * HOUR
_FEW_DAYS_SHARE = 0.6  # If less than this is kept, the user is warned.
_MOST_FILLED_SHARE = 0.2  # Of a day's energy.
_NOTABLE_FILLED_SHARE = 0.05  # Of the file's.
_WHAT_BLANKS_MEAN = (
    "Set `blanks` to skip if each value also covers the empty rows beside it, as hourly energy on "
    "15-minute rows does, or to zero if an empty cell or night means no energy"
)


class Steps(NamedTuple):
    """A value or NaN for each of a run of equal steps. Times are seconds, as in `RowTimes`."""

    start: float
    step: int
    values: Array
    zone: dt.tzinfo | None = None

    def starts(self) -> pd.DatetimeIndex:
        return as_times(float(self.start) + self.step * np.arange(len(self.values)), self.zone)


def usual_step(table: Table, seconds: Array) -> int:
    """Find the round step, in seconds, that is nearest to the readings' median spacing."""
    if len(seconds) < 2:
        raise table.error("a series needs readings at two times or more.")
    spacing = np.quantile(np.diff(seconds), 0.5, method="lower")
    if spacing > 1.1 * _ROUND_STEPS[-1]:
        problem = f"the readings are {spacing / HOUR:,.4g} hours apart, which shows no daily shape"
        raise table.error(f"{problem}. They must be at most 6 hours apart.")
    return int(_ROUND_STEPS[np.abs(np.log(_ROUND_STEPS / spacing)).argmin()])


def count_steps(table: Table, span: float, step: int) -> int:
    """Count the steps in a span of seconds, and refuse more than the limit."""
    if span / step > 2 * MAX_ROWS:
        problem = f"it spans {span / DAY:,.0f} days in steps of {step} s"
        raise table.error(f"{problem}, past the limit of {2 * MAX_ROWS:,} steps. Check its dates.")
    return int(span // step)


def on_steps(table: Table, readings: pd.Series, *, are_ends: bool, is_energy: bool) -> Steps:
    """Resample readings, indexed by rising seconds, to the finest step that the file sustains.

    Args:
        table: Takes the notes.
        readings: The readings.
        are_ends: Whether each time ends its interval.
        is_energy: Whether each value is an amount per interval. It then comes out per hour.
    """
    seconds, values = readings.index.to_numpy(), readings.to_numpy()
    usual = usual_step(table, seconds)
    rounded = (seconds + 30) // 60 * 60  # Loggers drift by seconds, or end on 14:59.
    if usual >= 300 and np.diff(rounded).all():
        seconds = rounded
    spacings = np.diff(seconds)
    step = int(np.gcd.reduce(np.append(spacings[_is_sustained(spacings)], usual).astype(int)))
    aligned = seconds % step == pd.Series(seconds % step).mode()[0]
    if aligned.mean() < 0.9:
        return _averaged(table, readings.set_axis(readings.index - are_ends), usual, is_energy)
    between = ~aligned & ~np.isnan(values)
    if is_energy:  # An extra reading took a part of its interval's energy with it.
        slots = (np.ceil if are_ends else np.floor)((seconds - seconds[aligned][0]) / step)
        between = np.isin(slots, slots[between]) & ~np.isnan(values)
        values = np.where(between, np.nan, values)
    table.count_dropped("between the regular times", between.sum())
    seconds, values = seconds[aligned], values[aligned]
    if are_ends:  # Ends are starts with time running backwards.
        lengths, unclear = (part[::-1] for part in _interval_lengths(-seconds[::-1], usual))
    else:
        lengths, unclear = _interval_lengths(seconds, usual)
    if is_energy:
        table.count_dropped("interval of unclear length", (unclear & ~np.isnan(values)).sum())
        values = np.where(unclear, np.nan, values * (HOUR / lengths))
    if (lengths != step).any():
        table.note(f"The resolution varies: all is put on {step / 60:g}-minute steps.")
    starts = seconds - lengths if are_ends else seconds
    result = np.full(count_steps(table, starts[-1] + lengths[-1] - starts[0], step), np.nan)
    # Each reading fills `counts` steps, from its first one on.
    counts, firsts = (lengths // step).astype(int), ((starts - starts[0]) // step).astype(int)
    indices = np.repeat(firsts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
    result[indices] = np.repeat(values, counts)
    return Steps(starts[0], step, result)


def _run_lengths(values: Array) -> Array:
    """For each value, the length of the run of equal ones that it is in."""
    runs = np.cumsum(np.diff(values.astype(float), prepend=np.nan) != 0)
    return np.bincount(runs)[runs]


def _is_sustained(spacings: Array) -> Array:
    """Find the spacings that are a resolution and not gaps: a dozen equal, round ones in a row."""
    return (_run_lengths(spacings) >= 12) & np.isin(spacings, _ROUND_STEPS[_ROUND_STEPS <= HOUR])


def _interval_lengths(starts: Array, usual: int) -> tuple[Array, Array]:
    """Find the seconds that each reading covers: the resolution in force, up to the next reading.

    The second result marks the readings that could as well be longer as be followed by a gap.
    """
    spacings = np.diff(starts)
    runs = _run_lengths(spacings)
    is_resolution = np.where(spacings == usual, runs >= 3, _is_sustained(spacings))
    known = pd.Series(np.append(np.where(is_resolution, spacings, np.nan), np.nan))
    resolution = known.ffill().bfill().fillna(usual).to_numpy()
    unclear = ~is_resolution & (runs >= 3) & (spacings > resolution[:-1]) & (spacings <= HOUR)
    return np.minimum(resolution, np.append(spacings, np.inf)), np.append(unclear, unclear[-1])


def _averaged(table: Table, readings: pd.Series, step: int, is_energy: bool) -> Steps:
    """Average irregular readings over each step."""
    if is_energy:
        problem = "the readings come at irregular times, so each energy's interval is unknown"
        raise table.error(f"{problem}. Export it at a fixed interval, as power, or as a total.")
    table.note(f"The readings are irregular: each {step / 60:g} minutes are their mean.")
    seconds = readings.index.to_numpy()
    count_steps(table, seconds[-1] - seconds[0], step)  # It refuses too many.
    means = readings.set_axis(as_times(seconds)).resample(f"{step}s", origin="epoch").mean()
    return Steps(seconds[0] // step * step, step, means.to_numpy())


def with_nights(table: Table, steps: Steps, *, all_day: bool) -> tuple[Steps, int]:
    """Put zeros in the missing steps at those times of day that are dark for a week either way.

    Other gaps stay gaps, unless `all_day`. So does a day without any reading. The number of zeros
    is returned too.
    """
    per_day, known = DAY // steps.step, np.flatnonzero(~np.isnan(steps.values))
    if len(known) < 2:
        return steps, 0
    # A day's margin at each end makes room for the first and the last night.
    values = np.pad(steps.values, per_day, constant_values=np.nan)
    padded = steps._replace(start=steps.start - DAY, values=values)
    first, last = known[[0, -1]] + per_day
    missing = np.isnan(values)
    day, time = np.divmod(as_seconds(padded.starts().tz_localize(None)).astype(int), DAY)
    day, time = day - day[0], time // steps.step
    peaks = np.zeros((day[-1] + 1, per_day))
    np.fmax.at(peaks, (day, time), np.abs(values))
    nearby = pd.DataFrame(peaks).rolling(15, 1, center=True).max().to_numpy()
    dark = (nearby <= DARK_SHARE * nearby.max(axis=1, keepdims=True))[day, time]
    dark &= _run_lengths(dark) * steps.step >= _SHORTEST_NIGHT
    if not (dark & missing)[first:last].any():
        return steps, 0
    # Under clouds, an inverter wakes later and sleeps earlier: a gap may reach into the twilight.
    twilight = pd.Series(dark).rolling(2 * (MAX_GAP // steps.step) + 1, 1, center=True).max()
    gap_numbers = np.cumsum(~missing)
    is_night = (twilight.to_numpy() > 0) & np.isin(gap_numbers, gap_numbers[dark & missing])
    asleep = missing & np.isin(day, day[~missing]) & (is_night | all_day)
    # The first and last day grow only by a night that adjoins their readings.
    lost = np.cumsum(missing & ~asleep)
    asleep &= (lost >= lost[first]) & (lost <= lost[last])
    table.note(f"{asleep.sum():,} steps without a reading are night, and count as zero.")
    values[asleep] = 0
    return padded, int(asleep.sum())


def as_series(table: Table, steps: Steps, name: str, *, is_energy: bool = False) -> pd.Series:
    """Make the series that a reader returns: interpolate short gaps, and drop days with long ones.

    If the values were read as energy, filling them in must not make up much of any day's.
    """
    known = np.flatnonzero(~np.isnan(steps.values))
    if not len(known):
        raise table.error("no row has both a time and a usable value.")
    indices = np.arange(known[0], known[-1] + 1)
    missing, index = np.isnan(steps.values[indices]), steps.starts()[known[0] : known[-1] + 1]
    values = np.interp(indices, known, steps.values[known])
    days = index.tz_localize(None).to_numpy().astype("datetime64[D]")
    in_long_gap = missing & (_run_lengths(missing) > max(1, MAX_GAP // steps.step))
    keep = ~np.isin(days, days[in_long_gap])
    _check_days_kept(table, keep, takes_blanks=name in ("load_kw", "solar_kw"))
    keep = ~in_long_gap if table.partial_days else keep
    if is_energy and missing[keep].any() and table.hints.blanks != "gap":
        # Of the steps that are kept so far, only those of well-measured days stay.
        keep[keep] = _mostly_measured(table, days[keep], np.abs(values[keep]), missing[keep])
    series = pd.Series(values[keep], index=index[keep].rename("start"), name=name)
    series.attrs = {"step_hours": steps.step / HOUR, "filled_steps": int(missing[keep].sum())}
    series.attrs["days_left_out"] = np.setdiff1d(days[~keep], days[keep]).astype(str).tolist()
    return series


def _check_days_kept(table: Table, keep: Array, *, takes_blanks: bool) -> None:
    """Refuse if long gaps leave no step, and warn if they leave few. `blanks` may then help."""
    gap = f"a gap of more than {MAX_GAP // HOUR} hours."
    advice = f" {_WHAT_BLANKS_MEAN}." if takes_blanks else ""
    if not keep.any():
        # An earlier warning, such as of a register that is left out, is the likelier cause.
        raise table.error(f"every day has {gap}{_warnings(table) or advice}")
    if keep.mean() < _FEW_DAYS_SHARE:
        table.warn(f"{1 - keep.mean():.0%} of the days are left out, since they have {gap}{advice}")


def _mostly_measured(table: Table, days: Array, sizes: Array, missing: Array) -> Array:
    """Mark the steps of the days whose energy is mostly measured. If those are few, refuse."""
    day = pd.factorize(days)[0]
    gaps = np.bincount(day, np.diff(missing.astype(int), prepend=0) > 0)
    filled, total = np.bincount(day, sizes * missing), np.bincount(day, sizes)
    invented = (gaps > 1) & (filled > _MOST_FILLED_SHARE * total)
    ask = f"{_WHAT_BLANKS_MEAN}, or" if MISSING in table.dropped else "Set `blanks`"
    ask += " to gap to fill them all the same."
    filled_kept, total_kept = filled[~invented].sum(), total[~invented].sum()
    if 2 * invented.sum() > len(invented) or 2 * filled_kept > total_kept:
        problem = f"{missing.mean():.0%} of the steps are empty or missing"
        effect = f"filling them would make up {filled.sum() / total.sum():.0%} of the energy"
        raise table.error(f"{problem}, and {effect}. {ask}{_warnings(table)}")
    if invented.any():
        cause = f"filling their gaps would make up over {_MOST_FILLED_SHARE:.0%} of their energy"
        table.warn(f"days are left out ({invented.sum():,}), since {cause}. {ask}")
    if filled_kept > _NOTABLE_FILLED_SHARE * total_kept:
        table.warn(f"{filled_kept / total_kept:.0%} of the energy fills gaps.")
    return ~invented[day]


def _warnings(table: Table) -> str:
    """The warnings so far, to end a refusal that they may explain."""
    return "".join(f" {note}" for note in table.notes if note.startswith("Warning"))
