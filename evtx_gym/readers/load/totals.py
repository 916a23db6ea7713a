"""The load of a table: its columns and registers, each read alone, and then added up."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from evtx_gym.readers.hints import SeriesHints, hint
from evtx_gym.readers.load.blanks import idle_rows, warn_of_hourly_energy, without_empty_rows
from evtx_gym.readers.load.columns import LOAD_UNITS, Term, load_terms
from evtx_gym.readers.load.registers import is_register, register_on_grid
from evtx_gym.readers.meters.gaps import as_series
from evtx_gym.readers.meters.intervals import Grid, count_steps, on_grid
from evtx_gym.readers.meters.readings import Readings, count_missing, read_readings
from evtx_gym.readers.meters.row_times import RowTimes, read_times, time_source
from evtx_gym.readers.spelling import headers
from evtx_gym.readers.tables.quantities import read_numbers, series_unit
from evtx_gym.readers.tables.table import Table, listed

# What loggers write for "no reading": a row of nines, or the largest integer they have.
_SENTINELS = [
    *(10.0**digits - part for digits in range(2, 11) for part in (1, 0.1, 0.01, 0.001)),
    *(2.0**bits - part for bits in (15, 16, 31, 32) for part in (0, 1)),
]


@dataclass(frozen=True)
class _Part:
    """A column, or its rows of one register, in kW or kWh."""

    term: Term
    readings: Readings
    idle_seconds: np.ndarray  # Times at which an empty cell means zero.
    missing_rows: np.ndarray


def load_in(table: Table, hints: SeriesHints) -> pd.Series:
    """The load in a table that is already open."""
    source = time_source(table)
    terms = load_terms(table, hints, source)
    units = _units(table, hints, terms)
    is_energy = units[0] in headers.ENERGY_KWH
    columns = [
        _without_sentinels(read_numbers(table, term.name)) * LOAD_UNITS[unit]
        for term, unit in zip(terms, units, strict=True)
    ]
    labels = _listed_labels(table)
    groups = None if labels is None else pd.factorize(labels)[0]
    times = read_times(table, hints, source, np.fmax.reduce(np.abs(columns)), groups)
    parts = [
        part
        for term, values in zip(terms, columns, strict=True)
        for part in _parts(table, hints, times, term, values, labels)
    ]
    cumulative = hints.cumulative
    if cumulative is None:
        cumulative = is_energy and _are_registers(table, parts)
    meaning = ", a running total" if cumulative else " per interval" if is_energy else ""
    what = " ".join(f"{'+-'[term.sign < 0]} {term.name!r}" for term in terms).removeprefix("+ ")
    table.notes.append(f"Load is {what}, in {' and '.join(dict.fromkeys(units))}{meaning}.")
    grid = _rises(table, parts) if cumulative else _intervals(table, hints, parts, units[0])
    if (grid.values < 0).any() and not (grid.values > 0).any():
        table.notes.append("Warning: every value is negative, which is read as feeding in.")
    return as_series(table, grid, times.zone, "load_kw", is_energy=is_energy and not cumulative)


def _units(table: Table, hints: SeriesHints, terms: list[Term]) -> list[str]:
    units = []
    for term in terms:
        if (unit := series_unit(table, hints.unit, term.name, LOAD_UNITS)) is None:
            raise table.error(
                f"{term.name!r} names no unit. Set {hint('unit')} to W, kW or MW if it is power, "
                "or to Wh, kWh or MWh if it is energy."
            )
        if hints.cumulative and unit not in headers.ENERGY_KWH:
            raise table.error(
                f"{hint('cumulative')} needs a unit of energy, but {term.name!r} is in {unit}."
            )
        units.append(unit)
    if len({unit in headers.ENERGY_KWH for unit in units}) > 1:
        raise table.error(f"{hint('column')} adds power to energy: {listed(units)}.")
    return units


def _listed_labels(table: Table) -> np.ndarray | None:
    """Each row's values in the columns of which `where` keeps several."""
    where = (table.hints.where or {}).items()
    names = [table.named(n, "where") for n, kept in where if isinstance(kept, list) and kept[1:]]
    rows = zip(*map(table.cells, names), strict=True)
    return np.array([*map(" ".join, rows)], dtype=object) if names else None


def _parts(
    table: Table,
    hints: SeriesHints,
    times: RowTimes,
    term: Term,
    values: np.ndarray,
    labels: np.ndarray | None,
) -> list[_Part]:
    idle = idle_rows(table, hints, term.name, values)

    def part(term: Term, rows: np.ndarray) -> _Part:
        missing = rows & np.isnan(values) & ~np.isnan(times.seconds) & ~idle
        readings = read_readings(table, times, values, rows)
        return _Part(term, readings, times.seconds[idle & rows], missing)

    if labels is None or not times.side_by_side:
        return [part(term, np.ones(len(table), dtype=bool))]
    kept = pd.unique(labels).tolist()
    fed_in = [label for label in kept if headers.says(label, headers.FED_IN)]
    subtracted = [
        label for label in fed_in if fed_in != kept and not (values[labels == label] < 0).any()
    ]
    minus = f", less those of {listed(subtracted)}" if subtracted else ""
    added = listed(label for label in kept if label not in subtracted)
    table.notes.append(f"The load is the sum of the rows of {added}{minus}.")
    signs = {label: -term.sign if label in subtracted else term.sign for label in kept}
    return [part(replace(term, sign=sign), labels == label) for label, sign in signs.items()]


def _are_registers(table: Table, parts: list[_Part]) -> bool:
    # A register that rests all the time shows nothing.
    moving = [part for part in parts if pd.Series(part.readings.values).nunique() > 1]
    answers = {is_register(table, part.term.name, part.readings.values) for part in moving}
    if len(answers) > 1:
        raise table.error(
            "only some of the columns look like a meter's running totals. "
            f"Set {hint('cumulative')} to true or false."
        )
    return True in answers


def _intervals(table: Table, hints: SeriesHints, parts: list[_Part], unit: str) -> Grid:
    columns = []
    for part in parts:
        seconds, values = part.readings.seconds, part.term.sign * part.readings.values
        values[np.isnan(values) & np.isin(seconds, part.idle_seconds)] = 0
        columns.append(pd.Series(values, index=seconds))
    total = _sum(table, columns)
    readings = replace(parts[0].readings, seconds=total.index.to_numpy(), values=total.to_numpy())
    if hints.blanks == "skip":
        readings = without_empty_rows(readings)
    else:
        count_missing(table, total.isna() if parts[1:] else parts[0].missing_rows)
    if is_energy := unit in headers.ENERGY_KWH:
        warn_of_hourly_energy(table, readings, unit)
    return on_grid(table, readings, per_interval=is_energy)


def _rises(table: Table, parts: list[_Part]) -> Grid:
    count_missing(table, np.any([part.missing_rows for part in parts], axis=0))
    grids = [register_on_grid(table, part.readings) for part in parts]
    step, start = min(grid.step for grid in grids), min(grid.start for grid in grids)
    if any(grid.step % step for grid in grids):
        raise table.error("its running totals are read at different intervals. Name only one.")
    columns = []
    for part, grid in zip(parts, grids, strict=True):
        values = np.repeat(part.term.sign * grid.values, grid.step // step)
        columns.append(
            pd.Series(values, round((grid.start - start) / step) + np.arange(len(values)))
        )
    total = pd.concat(columns, axis=1, sort=True).sum(axis=1, skipna=False)
    steps = count_steps(table, step * (total.index.to_numpy().max(initial=-1) + 1), step)
    return Grid(start, step, total.reindex(range(steps)).to_numpy())


def _sum(table: Table, columns: list[pd.Series]) -> pd.Series:
    """The sum at each time. A register is blank while it rests, but an unusual blank is a gap."""
    if len(columns) == 1:
        return columns[0]
    frame = pd.concat(columns, axis=1, sort=True)
    present = frame.count(axis=1)
    usual = present[present > 0].quantile(0.1, interpolation="lower")
    if fewer := ((present >= usual) & (present < present.mode().max())).sum():
        table.notes.append(
            f"Warning: at {fewer:,} times some of what is added up is empty, and counts as zero."
        )
    return frame.sum(axis=1).where(present >= usual)


def _without_sentinels(values: np.ndarray) -> np.ndarray:
    """NaN for codes such as -9999 that lie far outside the other values, and for wild values."""
    size = np.abs(values)
    coded = np.isin(size.round(3), np.round(_SENTINELS, 3))
    others = values[~coded & ~np.isnan(values) & (values != 0)]
    if not len(others):
        return values
    high = np.quantile(np.abs(others), 0.999, method="lower")
    far = (size > 2 * high) | ((values < 0) & (others.min() > 0))
    return np.where((coded & far) | (size > 1000 * high), np.nan, values)
