"""Load and solar power in kW: each column or register is read alone, and then they are added up.

A register holds power, the energy of each interval, or a running total of energy.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from evtx_gym.readers.hints import SeriesHints
from evtx_gym.readers.meters.columns import Term, as_formula
from evtx_gym.readers.meters.readings import read_readings
from evtx_gym.readers.meters.row_times import HOUR, read_times
from evtx_gym.readers.meters.steps import (
    MAX_GAP,
    MISSING,
    Steps,
    as_series,
    count_steps,
    on_steps,
    usual_step,
    with_nights,
)
from evtx_gym.readers.tables import words
from evtx_gym.readers.tables.cells import is_blank, is_clock, is_number, is_stamp
from evtx_gym.readers.tables.quantities import read_numbers, unit_of
from evtx_gym.readers.tables.table import Column, Table, listed
from evtx_gym.support.arrays import Array

# What loggers write for "no reading": a row of nines, or the largest integer they have.
_SENTINELS = [10.0**digits - part for digits in range(2, 11) for part in (1, 0.1, 0.01, 0.001)]
_SENTINELS += [2.0**bits - part for bits in (15, 16, 31, 32) for part in (0, 1)]
# Remarks which say that a reading is lost.
_NO_READING = r"miss|unavail|unknown|invalid|error|fail|fehl|gegevens|\bdat(a|en|os)\b|donnee"
_NO_READING += r"|ontbre|mangl|manqu|gap|not |^.?$"
_LEAST_HOURS = 12  # To show a pattern.


class _Register(NamedTuple):
    """The readings of a column, or of its rows with one label, indexed by their seconds."""

    sign: int
    column: Column
    readings: pd.Series
    is_idle: pd.Series  # Where an empty cell means zero.


def total_kw(table: Table[SeriesHints], terms: list[Term], kind: str) -> pd.Series:
    """Add up the terms on regular steps. The `kind` is "load" or "solar"."""
    units = [unit_of_load(table, term.column) for term in terms]
    is_energy = units[0] not in words.POWER_KW
    if any((unit not in words.POWER_KW) != is_energy for unit in units):
        raise table.error(f"`column` adds power to energy: {listed(units)}.")
    columns = [_without_sentinels(read_numbers(table, term.column)) for term in terms]
    columns = [values * words.LOAD_UNITS[unit] for values, unit in zip(columns, units, strict=True)]
    _make_generation_positive(table, terms, columns, is_solar=kind == "solar")
    labels = _row_labels(table)
    groups = None if labels is None else pd.factorize(labels)[0]
    times = read_times(table, np.fmax.reduce(np.abs(columns)), groups)
    registers, missing = [], np.zeros(len(table), dtype=bool)
    for term, values in zip(terms, columns, strict=True):
        idle = _idle_rows(table, term.column, values)
        missing |= np.isnan(values) & ~np.isnan(times.seconds) & ~idle
        for sign, rows in _rows_by_register(table, values, labels if times.side_by_side else None):
            readings = read_readings(table, times, values, rows)
            is_idle = readings.isna() & readings.index.isin(times.seconds[idle & rows])
            registers.append(_Register(sign * term.sign, term.column, readings, is_idle))
    # An inverter sleeps at night, and then writes nothing.
    sleeps = kind == "solar" or all(sign < 0 or c.says(words.FED_IN) for sign, c in terms)
    blanks, cumulative = table.hints.blanks, table.hints.cumulative
    if cumulative is None:
        cumulative = is_energy and _are_running_totals(table, registers, sleeps)
    meaning = ", a running total" if cumulative else " per interval" if is_energy else ""
    in_units = " and ".join(dict.fromkeys(units))
    table.note(f"{kind.capitalize()} is {as_formula(terms, '{!r}')}, in {in_units}{meaning}.")
    lost_rows = missing.sum()
    if cumulative:
        steps = _summed_rises(table, registers, sleeps)
    else:
        total = _summed_readings(table, registers)
        lost_rows = total.isna().sum() if len(registers) > 1 else lost_rows
        if blanks == "skip" or (is_energy and not blanks and _padded_rows(total).any()):
            table.note("Each value also covers the empty or zero rows beside it (see `blanks`).")
            total, lost_rows = _without_empty_rows(total, times.are_ends), 0
        if is_energy and table.hints.cumulative is None and "resolution" not in str(table.notes):
            _refuse_repeated_energy(table, total, units[0], times.are_ends)
        steps = on_steps(table, total, are_ends=times.are_ends, is_energy=is_energy)
    steps, night_steps = steps._replace(zone=times.zone), 0
    if blanks == "zero" or (sleeps and blanks != "gap"):
        steps, night_steps = with_nights(table, steps, all_day=blanks == "zero")
    table.count_dropped(MISSING, max(0, lost_rows - night_steps))
    return as_series(table, steps, f"{kind}_kw", is_energy=is_energy and not cumulative)


def unit_of_load(table: Table[SeriesHints], column: Column) -> str:
    """Find a column's unit of power or energy, or ask for it."""
    if (unit := unit_of(table, column, words.LOAD_UNITS, table.hints.unit)) is None:
        advice = "Set `unit` to W, kW or MW if it is power, or to Wh, kWh or MWh if it is energy."
        problem = f"{column!r} names no unit of power or energy"
        raise table.error(f"{problem}. {advice} Prices are another kind.")
    if table.hints.cumulative and unit in words.POWER_KW:
        raise table.error(f"`cumulative` needs energy, but {column!r} is in {unit}.")
    return unit


def _without_sentinels(values: Array) -> Array:
    """Put NaN for codes such as -9999 that lie far outside the rest, and for wild values."""
    size = np.abs(values)
    is_code = np.isin(size.round(3), np.round(_SENTINELS, 3))
    others = values[~is_code & (size > 0)]
    if not len(others):
        return values
    high = np.quantile(np.abs(others), 0.999, method="lower")
    is_far = (size > 2 * high) | ((values < 0) & (others.min() > 0))
    return np.where((is_code & is_far) | (size > 1000 * high), np.nan, values)


def _make_generation_positive(
    table: Table, terms: list[Term], columns: list[Array], is_solar: bool
) -> None:
    """Flip, in place, what the file has given a minus already, so that it is subtracted once."""
    added = [values for term, values in zip(terms, columns, strict=True) if term.sign > 0]
    is_net = any(-values[values < 0].sum() > 0.01 * values[values > 0].sum() for values in added)
    for (sign, column), values in zip(terms, columns, strict=True):
        is_negative = values[values < 0].sum() < -10 * values[values > 0].sum()
        is_export = sign < 0 and not is_net and (added or column.says(words.FED_IN))
        if is_negative and (is_solar or is_export):
            values *= -1
            table.note(f"{column!r} is negative in the file. Its sign is left out.")
        elif is_negative and sign < 0 and len(terms) > 1:
            table.warn(f"{column!r} is negative, so its minus raises the load. Check the sign.")


def _row_labels(table: Table) -> Array | None:
    """Label each row by its values in the columns of which `where` keeps several, if it does."""
    where = (table.hints.where or {}).items()
    names = [name for name, wanted in where if isinstance(wanted, list) and len(wanted) > 1]
    cells = [table.named(name, "where").cells() for name in names]
    return np.array([*map(" ".join, zip(*cells, strict=True))], dtype=object) if cells else None


def _rows_by_register(table: Table, values: Array, labels: Array | None) -> list[tuple[int, Array]]:
    """Split a column into registers by its rows' labels. Each is a sign and a mask of rows."""
    if labels is None:
        return [(1, np.ones(len(table), dtype=bool))]
    kept = pd.unique(labels).tolist()
    fed_in = [label for label in kept if words.says(label, words.FED_IN)]
    subtracted = [x for x in fed_in if fed_in != kept and not (values[labels == x] < 0).any()]
    less = f", less those of {listed(subtracted)}" if subtracted else ""
    added = [label for label in kept if label not in subtracted]
    table.note(f"It is the sum of the rows of {listed(added)}{less}.")
    return [(-1 if label in subtracted else 1, labels == label) for label in kept]


def _summed_readings(table: Table, registers: list[_Register]) -> pd.Series:
    """Add up registers at each time. One is blank while it rests, but an unusual blank is a gap."""
    signed = [part.sign * part.readings.mask(part.is_idle, 0) for part in registers]
    if len(signed) == 1:
        return signed[0]
    frame = pd.concat(signed, axis=1, sort=True)
    present = frame.count(axis=1)
    usual = present[present > 0].quantile(0.1, interpolation="lower")
    # Where all that is added usually has a value, as two meters do, none of them rests.
    is_drawn = all(part.sign > 0 and not part.column.says(words.FED_IN) for part in registers)
    if is_drawn and present.mode().max() == len(signed) and table.hints.blanks != "zero":
        usual = len(signed)
    return frame.sum(axis=1).where(present >= usual)


# Empty cells: a gap, no consumption, or a row that holds no reading.


def _idle_rows(table: Table[SeriesHints], column: Column, values: Array) -> Array:
    """Find the rows whose empty cell stands for zero, by the hint or by a remark in the row."""
    idle = np.zeros(len(table), dtype=bool)
    if not np.isnan(values).any() or table.hints.blanks in ("gap", "skip"):
        return idle
    blank = column.map(is_blank)
    if table.hints.blanks == "zero" or not blank.any():
        return blank
    for other in table.columns - [column, *table.columns.holding(is_number, is_stamp, is_clock)]:
        codes, remarks = other.coded
        for code in pd.Series(codes[blank]).value_counts().index[:10]:
            rows, remark = codes == code, remarks[code]
            if words.says(remark, words.NO_CONSUMPTION):
                idle |= rows & blank
                table.note(f"Empty cells marked {remark!r} are zero.")
            elif blank[rows].all() and not (is_blank(remark) or words.says(remark, _NO_READING)):
                advice = "if they mean no consumption, set `blanks` to zero"
                table.note(f"Empty cells marked {remark[:60]!r} are gaps (assumed: {advice}).")
    return idle


def _without_empty_rows(readings: pd.Series, are_ends: bool) -> pd.Series:
    """Keep the readings that have a value, each of which also covers the empty rows beside it."""
    kept = readings[~_padded_rows(readings)].dropna()
    if 1 < len(kept) < len(readings):
        # An hour's value may stand in any of its rows, so move it to the hour's edge.
        seconds = kept.index.to_numpy()
        step = np.median(np.diff(seconds))
        if step <= HOUR and np.ptp(seconds % step) == 0:
            return kept.set_axis(step * (np.ceil if are_ends else np.floor)(seconds / step))
    return kept


def _refuse_repeated_energy(table: Table, readings: pd.Series, unit: str, are_ends: bool) -> None:
    """Ask where the rows of each hour repeat one energy, which may be the hour's or each row's."""
    hours = (readings.index.to_numpy() - are_ends) // HOUR
    same_hour, changes = np.diff(hours) == 0, np.abs(np.diff(readings)) > 0
    repeats = 2 * same_hour.sum() >= len(hours) and not (changes & same_hour).any()
    if repeats and changes.sum() >= max(_LEAST_HOURS, (~same_hour).sum() / 2):
        advice = f"If that is the whole hour's energy, set `unit` to {unit[:-1]}."
        advice += " If it is each row's own, set `cumulative` to false."
        raise table.error(f"each hour's rows repeat one value. {advice}")


def _padded_rows(readings: pd.Series) -> Array:
    """Find the zeros that only pad, where each hour or half hour has its energy in one same row."""
    values = readings.to_numpy()
    for period in (HOUR, HOUR // 2):
        past = readings.index.to_numpy() % period
        used = past[np.abs(values) > 0]
        is_one_row = len(used) >= _LEAST_HOURS and np.ptp(used) == 0
        if is_one_row and (past[values == 0] != used[0]).sum() >= len(used):
            return past != used[0]
    return np.zeros(len(values), dtype=bool)


# Running totals, whose differences are the load.


def _are_running_totals(table: Table, registers: list[_Register], sleeps: bool) -> bool:
    """Whether registers of energy are running totals. Where they could be either, ask."""
    moving = [part for part in registers if part.readings.min() < part.readings.max()]
    answers = {_is_running_total(part, sleeps) for part in moving}
    if len(answers) > 1 or None in answers:
        names = listed(dict.fromkeys(part.column for part in moving))
        problem = f"{names} could be a meter's running total or the energy of each interval"
        raise table.error(f"{problem}. Set `cumulative` to true or false.")
    return True in answers


def _is_running_total(register: _Register, sleeps: bool) -> bool | None:
    """Judge a register by its name, and by how its values climb. None means unclear.

    8201.4, 8202.1, 8202.9 is a total, and 0.7, 0.8, 0.5 is not. A steady 1, 2, ..., 9 is unclear.
    """
    values = register.readings.dropna().to_numpy()
    changes = np.diff(values)
    rises, falls = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)
    if not rises:
        return False
    # A total stands far above its changes, even where exports make it fall.
    level = np.median(values) / np.median(np.abs(changes[changes != 0]))
    is_named, climbs = register.column.says(words.REGISTER), rises > 10 * falls
    if (is_named and (climbs or level > 100)) or (climbs and level > 100 and rises >= 3):
        return True
    is_daily = sleeps and rises > 3 * falls and falls == _daily_resets(values).sum()
    return None if (climbs or is_daily or level > 1000) and rises >= 8 else False


def _summed_rises(table: Table, registers: list[_Register], sleeps: bool) -> Steps:
    """Add up the power of running totals, on the finest of their steps."""
    totals = [part.readings.dropna() for part in registers]
    parts = [_rises(table, _through_nights(total) if sleeps else total) for total in totals]
    step, start = min(part.step for part in parts), min(part.start for part in parts)
    if any(part.step % step for part in parts):
        raise table.error("its running totals are read at different intervals. Name only one.")
    end = max(part.start + part.step * len(part.values) for part in parts)
    total = np.zeros(count_steps(table, end - start, step))
    for register, part in zip(registers, parts, strict=True):
        values, before = part.values.repeat(part.step // step), round((part.start - start) / step)
        margins = before, len(total) - before - len(values)
        total += register.sign * np.pad(values, margins, constant_values=np.nan)
    return Steps(start, step, total)


def _rises(table: Table, readings: pd.Series) -> Steps:
    """Compute a running total's rise per hour in each step. A short gap gets its true energy."""
    seconds, totals = readings.index.to_numpy(), readings.to_numpy()
    falls, rises = np.diff(totals) < 0, np.diff(totals) > 0
    # A net meter runs backwards while the site feeds in. Any other fall is a fault.
    runs_backward = falls.sum() > 3 and (falls[1:] & falls[:-1]).sum() > 1
    if not runs_backward:
        glitches = _glitches(totals)
        if falls.sum() > max(3, rises.sum() / 200) or glitches.sum() > max(3, len(totals) / 5):
            problem = "the meter's running total keeps falling back, as a daily counter does"
            raise table.error(f"{problem}. Export the energy of each interval, or the power.")
        table.count_dropped("out of line with the meter's total", glitches.sum())
        seconds, totals = seconds[~glitches], totals[~glitches]
    step = usual_step(table, seconds)
    start = np.ceil((seconds[0] - step / 10) / step) * step
    edges = start + step * np.arange(count_steps(table, seconds[-1] + step / 10 - start, step) + 1)
    per_hour = np.diff(np.interp(edges, seconds, totals)) * (HOUR / step)
    # The power is unknown across a long gap, and where a new meter starts lower.
    spacings = np.diff(seconds)
    unknown = (spacings > step + max(step, MAX_GAP)) | ((np.diff(totals) < 0) & (not runs_backward))
    unknown_seconds = np.append(0, np.cumsum(spacings * unknown))
    per_hour[np.diff(np.interp(edges, seconds, unknown_seconds)) > 1e-3] = np.nan
    if bridged := np.count_nonzero((spacings > 1.5 * step) & ~unknown):
        table.note(f"Short gaps, each with its metered energy spread evenly: {bridged:,}.")
    return Steps(start, step, per_hour)


def _glitches(totals: Array) -> Array:
    """Find single spikes, and dips such as zeros after which the total carries on.

    In 100, 101, 0, 103, 9000, 105 they are the 0 and the 9000. A new meter that starts low and
    stays low is no glitch.
    """
    before, after = np.append(-np.inf, totals[:-1]), np.append(totals[1:], np.inf)
    spikes = (totals > after) & (after >= before) & np.isfinite(before)
    highest = np.maximum.accumulate(np.where(spikes, -np.inf, totals))
    dips = totals < highest
    carries_on = np.arange(len(totals)) < np.flatnonzero(~dips).max(initial=0)
    # Zeros before a total that starts high are from a logger that had no reading yet.
    starts_high = totals[totals > 0][:1].sum() > totals[-1:].sum() / 2
    return spikes | (dips & carries_on) | ((highest == 0) & starts_high)


def _daily_resets(totals: Array) -> Array:
    """Find where a count of each day's yield starts again."""
    return totals[1:] < totals[:-1] / 4


def _through_nights(totals: pd.Series) -> pd.Series:
    """Take the daily resets out of an inverter's total, and hold it level while it sleeps."""
    if len(totals) < 2:
        return totals
    values, spacings = totals.to_numpy(), np.diff(totals.index)
    # A lifetime's total falls only where it drops out, and then leaps back.
    if np.diff(values).max() < 0.7 * values.max():
        totals = totals + np.append(0, np.cumsum(values[:-1] * _daily_resets(values)))
    rises, step = np.diff(totals), np.median(spacings)
    is_night = spacings > step + MAX_GAP
    dusk = np.flatnonzero(is_night & (rises <= rises[~is_night].max(initial=0)))
    dawn = totals.iloc[dusk].set_axis(totals.index[dusk + 1] - step)
    return pd.concat([totals, dawn]).sort_index()
