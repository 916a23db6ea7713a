"""What an empty cell of load means: a gap, no consumption, or a row that holds no reading."""

from dataclasses import replace

import numpy as np
import pandas as pd

from evtx_gym.readers.hints import SeriesHints, hint
from evtx_gym.readers.meters.readings import Readings
from evtx_gym.readers.spelling import headers
from evtx_gym.readers.spelling.cells import is_blank, is_clock, is_number, is_stamp
from evtx_gym.readers.tables.table import Table

_NO_READING = (
    r"miss|unavail|unknown|invalid|error|fail|fehl|gegevens|\bdat(a|en|os)\b|donnee|ontbre|mangl"
    r"|manqu|gap|not |^.?$"
)
_LEAST_HOURS = 12  # To show a pattern.


def idle_rows(table: Table, hints: SeriesHints, name: str, values: np.ndarray) -> np.ndarray:
    """The rows whose empty cell stands for zero, by the hint or by a remark in the row."""
    blank = np.isnan(values)
    if not blank.any() or hints.blanks in ("gap", "skip"):
        return np.zeros(len(table), dtype=bool)
    codes, cells = pd.factorize(np.array(table.cells(name), dtype=object))
    blank = np.array([is_blank(cell) for cell in cells])[codes]
    if hints.blanks == "zero" or not blank.any():
        return blank
    idle = np.zeros(len(table), dtype=bool)
    for other in table.columns:
        if other == name or any(table.holds(other, k) for k in (is_number, is_stamp, is_clock)):
            continue
        codes, remarks = pd.factorize(np.array(table.cells(other), dtype=object))
        for code in pd.Series(codes[blank]).value_counts().index[:10]:
            rows, remark = codes == code, remarks[code]
            if headers.says(remark, headers.NO_CONSUMPTION):
                idle |= rows & blank
                table.notes.append(f"Empty cells marked {remark!r} are zero.")
            elif blank[rows].all() and not (is_blank(remark) or headers.says(remark, _NO_READING)):
                table.notes.append(
                    f"Empty cells marked {remark[:60]!r} are gaps (assumed: if they mean no "
                    f"consumption, set {hint('blanks')} to zero)."
                )
    return idle


def without_empty_rows(readings: Readings) -> Readings:
    """The readings that have a value, each of which also covers the empty rows beside it."""
    has_value = ~np.isnan(readings.values)
    if _once_an_hour(readings):
        has_value &= readings.seconds % 3600 == readings.seconds[_nonzero(readings)][0] % 3600
    seconds = readings.seconds[has_value]
    if len(seconds) > 1 and len(seconds) < len(has_value):
        # An hour's value may stand in any of its rows.
        step = np.median(np.diff(seconds))
        if step <= 3600 and np.ptp(seconds % step) == 0:
            seconds = step * (np.ceil if readings.stamp_is_end else np.floor)(seconds / step)
    return replace(readings, seconds=seconds, values=readings.values[has_value])


def warn_of_hourly_energy(table: Table, readings: Readings, unit: str) -> None:
    """Warn where short intervals may carry the energy of whole hours, though none is empty."""
    if _once_an_hour(readings):
        table.notes.append(
            "Warning: only one row of each hour is not zero. If it has the whole hour's energy, "
            f"set {hint('blanks')} to skip."
        )
    hours = (readings.seconds - readings.stamp_is_end) // 3600
    same_hour, changes = np.diff(hours) == 0, np.abs(np.diff(readings.values)) > 0
    repeats = 2 * same_hour.sum() >= len(hours) and not (changes & same_hour).any()
    if repeats and changes.sum() >= max(_LEAST_HOURS, (~same_hour).sum() / 2):
        table.notes.append(
            "Warning: the rows of each hour repeat one value. If that is the whole hour's energy, "
            f"set {hint('unit')} to {unit.removesuffix('h')}."
        )


def _nonzero(readings: Readings) -> np.ndarray:
    return np.abs(readings.values) > 0


def _once_an_hour(readings: Readings) -> bool:
    """Whether zeros pad the hours, each of which has a single value."""
    minutes = readings.seconds[_nonzero(readings)] % 3600
    padded = (readings.seconds[readings.values == 0] % 3600 != minutes[:1].sum()).sum()
    return _LEAST_HOURS <= len(minutes) <= padded and np.ptp(minutes) == 0
