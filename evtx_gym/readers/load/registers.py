"""Meter registers: running totals of energy, whose differences are the load."""

import numpy as np

from evtx_gym.readers.hints import hint
from evtx_gym.readers.meters.gaps import MAX_GAP_HOURS
from evtx_gym.readers.meters.intervals import Grid, count_steps, usual_step
from evtx_gym.readers.meters.readings import Readings
from evtx_gym.readers.spelling import headers
from evtx_gym.readers.tables.table import Table


def is_register(table: Table, name: str, values: np.ndarray) -> bool:
    """Whether a column of energy is a running total. Where it could be either, ask."""
    values = values[~np.isnan(values)]
    changes = np.diff(values)
    rises, falls = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)
    if not rises:
        return False
    # A register stands far above its changes, even where exports make it fall.
    level = np.median(values) / np.median(np.abs(changes[changes != 0]))
    named = headers.says(name, headers.REGISTER)
    climbs = rises > 10 * falls
    if (named and (climbs or level > 100)) or (climbs and level > 100 and rises >= 3):
        return True
    if (climbs and rises >= 8) or (level > 1000 and rises >= 8):
        raise table.error(
            f"{name!r} could be a meter's running total or the energy of each interval. "
            f"Set {hint('cumulative')} to true or false."
        )
    return False


def register_on_grid(table: Table, readings: Readings) -> Grid:
    """Each step's rise per hour. A short gap gets its true energy, spread evenly."""
    present = ~np.isnan(readings.values)
    seconds, totals = readings.seconds[present], readings.values[present]
    changes = np.diff(totals)
    falls, rises = np.count_nonzero(changes < 0), np.count_nonzero(changes > 0)
    runs_backward = falls > 3 and np.count_nonzero((changes[1:] < 0) & (changes[:-1] < 0)) > 1
    if not runs_backward:
        glitches = _glitches(totals)
        if falls > max(3, rises / 200) or glitches.sum() > max(3, len(totals) / 5):
            raise table.error(
                "the meter's running total keeps falling back, as a daily counter does. "
                "Export the energy of each interval, or the power."
            )
        table.count_dropped("out of line with the meter's total", glitches.sum())
        seconds, totals = seconds[~glitches], totals[~glitches]
    step = usual_step(table, seconds)
    start = np.ceil((seconds[0] - step / 10) / step) * step
    edges = start + step * np.arange(count_steps(table, seconds[-1] + step / 10 - start, step) + 1)
    per_hour = np.diff(np.interp(edges, seconds, totals)) * (3600 / step)
    # Unknown: across a long gap, and where a new meter starts lower.
    spacings = np.diff(seconds)
    unknown = spacings > step + max(step, MAX_GAP_HOURS * 3600)
    unknown |= (np.diff(totals) < 0) & (not runs_backward)
    unknown_seconds = np.append(0, np.cumsum(spacings * unknown))
    per_hour[np.diff(np.interp(edges, seconds, unknown_seconds)) > 1e-3] = np.nan
    if bridged := np.count_nonzero((spacings > 1.5 * step) & ~unknown):
        table.notes.append(f"Short gaps, each with its metered energy spread evenly: {bridged:,}.")
    return Grid(start, step, per_hour)


def _glitches(totals: np.ndarray) -> np.ndarray:
    """Single spikes, and dips such as zeros after which the total carries on."""
    before, after = np.append(-np.inf, totals[:-1]), np.append(totals[1:], np.inf)
    spikes = (totals > after) & (after >= before) & np.isfinite(before)
    highest = np.maximum.accumulate(np.where(spikes, -np.inf, totals))
    dips = totals < highest
    carries_on = np.arange(len(totals)) < np.flatnonzero(~dips).max(initial=0)
    leading_zeros = (highest == 0) & (totals[totals > 0][:1].sum() > (totals[-1:].sum() / 2))
    return spikes | (dips & carries_on) | leading_zeros
