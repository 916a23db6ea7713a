"""The rows of a series as one value per instant, and the refusal of files that blend several.

A file may hold several meters, sensors or registers, told apart by a column of *labels*. Other
such columns, like a quality flag or a tariff, only mark the rows of one series.
"""

from itertools import pairwise

import numpy as np
import pandas as pd

from evtx_gym.readers.meters.row_times import RowTimes, number_runs
from evtx_gym.readers.tables import words, zones
from evtx_gym.readers.tables.cells import is_blank, is_clock, is_number, is_stamp
from evtx_gym.readers.tables.table import Column, Table, listed
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

# Names of columns of labels: for what is metered, for which series a row is of, and for a mark.
WHAT_IS_METERED = rf"{words.UNIT}|type|commodity|fuel|service|medium|sparte|regist|direction|flow"
WHAT_IS_METERED += "|richt|channel|energy|product|categor|descri|obis"
_IDENTITY = r"\b(id|name|entity|sensor|device|series|channel|register|measurement|topic|parameter"
_IDENTITY += r"|variable|metric|location|station|node|point|field|serial|logger)\b"
_MARK = r"qualit|status|flag|report|source|code|condition"
_MOST_LISTED = 12


def read_readings(
    table: Table, times: RowTimes, values: Array, among: Array | bool = True
) -> pd.Series:
    """Index the values of the rows `among` by their seconds, in order and without duplicates.

    A few times with different values become NaN. Many are refused, since they are several series.
    """
    rows = np.flatnonzero(~np.isnan(times.seconds) & among)
    _require_one_series(table, times.seconds, values, rows)
    seconds = times.seconds[rows]
    series = pd.Series(values[rows], index=seconds)
    if (np.diff(seconds) > 0).all() or series.index.is_unique:
        return series.sort_index()
    each = series.groupby(level=0).agg(["min", "max", "count"])
    differs = each["min"] < each["max"]
    if times.zone is None:
        clock = zones.as_times(each.index.to_numpy())
        sundays = (clock.day_of_week == 6) & clock.month.isin([3, 4, 9, 10, 11])
        repeated = sundays & (clock.hour <= 3) & (each["count"] == 2)
        # The night's other hours come once: if they do not, these are two meters.
        if repeated.any() and not repeated.all():
            table.note("The hour that autumn repeats is the mean of its two passes.")
            differs &= ~repeated
            each.loc[repeated, "count"] = 1
    if differs.sum() > max(1, len(each) / 100):
        raise _clash_error(table, times, rows[seconds == differs.idxmax()], int(differs.sum()))
    table.count_dropped("duplicate", (each["count"][~differs] - 1).clip(lower=0).sum())
    table.count_dropped("same time, different values", each["count"][differs].sum())
    return ((each["min"] + each["max"]) / 2).mask(differs)


def _clash_error(table: Table, times: RowTimes, clash: Array, count: int) -> InputError:
    """Explain why `count` times have different values. `clash` has the rows of the first."""
    causes = []
    for column in table.columns - table.time:
        codes, labels = column.coded
        filled = [not is_blank(label) for label in labels]
        rows = np.bincount(codes)[filled]
        # A label has many rows, and a measured value few.
        if np.ptp(codes[clash]) and 1 < len(rows) <= 2 * len(clash) and rows.min() > 1:
            causes.append(f"as when a file holds several meters. {_choice(column, labels[filled])}")
    runs = number_runs(times.seconds)[-1]
    if table.stacked or 1 < runs <= count:
        tables = table.stacked or f"it holds {runs} tables, one below the other."
        causes.append(f"since {tables} Choose one with `table`, counting from 1.")
    first = table.row_numbers[clash[0]]
    causes.append(f"as in row {first}, and no column tells the series apart. Export one at a time.")
    problem = f"{count:,} times come more than once with different values"
    return table.error(f"{problem}, {causes[0]}", clash[1])


def _choice(column: Column, labels: Array) -> str:
    return f"{column!r} is {listed(sorted(labels), _MOST_LISTED)}. Choose with `where`."


def _require_one_series(table: Table, seconds: Array, values: Array, rows: Array) -> None:
    """Refuse rows that a column of labels divides into series, even if their times never clash."""
    rows = rows[::-1] if (np.diff(seconds[rows]) < 0).all() else rows
    valued = rows[~np.isnan(values[rows])]
    spacings = np.diff(seconds[rows])
    is_regular = spacings[:1].any() and (spacings != np.median(spacings)).mean() < 0.001
    for column in (table.columns - table.time).where(lambda c: _holds_labels(table, c)):
        is_meter = column.says(words.METER_ID, r"^(entity|sensor|statistic)( id| name)?$")
        # Rows in one rhythm can only be two series if they take turns. This saves reading the rest.
        in_turns = np.mean([a != b for a, b in pairwise(column.sample)] or [False]) > 0.8
        if is_regular and not (is_meter or in_turns or column.says(WHAT_IS_METERED)):
            continue
        codes, labels = column.coded
        counts = np.bincount(codes[valued], minlength=len(labels))
        present = [code for code in np.flatnonzero(counts > 1) if not is_blank(labels[code])]
        if len(present) < 2:
            continue
        commonest = sorted(present, key=lambda code: -counts[code])[:2]
        pair = valued[np.isin(codes[valued], commonest)]
        if (
            (is_meter and column.name not in table.filtered_out)
            or _are_different_kinds(column, labels[present], values[valued])
            or _are_two_series(column, seconds[pair], values[pair], codes[pair])
        ):
            raise table.error(f"it holds several series: {_choice(column, labels[present])}")


def _holds_labels(table: Table, column: Column) -> bool:
    if column.says(words.METER_ID):
        return column.name != table.hints.column
    if column.holds(is_number):
        return column.says(r"\b(id|serial)$")
    return not (column.holds(is_stamp) or column.holds(is_clock))


def _are_different_kinds(column: Column, labels: Array, values: Array) -> bool:
    """Whether some rows are of gas, or are fed in without a minus sign, and others are not."""
    if not column.says(WHAT_IS_METERED) or len(labels) > _MOST_LISTED:
        return False
    kinds = [words.NOT_ELECTRIC, words.FED_IN] if (values >= 0).all() else [words.NOT_ELECTRIC]
    return any(len({words.says(label, kind) for label in labels}) > 1 for kind in kinds)


def _are_two_series(column: Column, times: Array, values: Array, codes: Array) -> bool:
    """Whether two labels, given by `codes`, each have a series over the same days.

    Otherwise they are marks on one series, such as "actual" and "estimated".
    """
    blocks = 1 + np.count_nonzero(np.diff(codes))  # Of rows with one label, in the file's order.
    if not (np.diff(times) > 0).all():
        rows = np.flatnonzero(~pd.DataFrame({"time": times, "value": values}).duplicated())
        blocks = 1 + np.count_nonzero(np.diff(codes[rows]))
        rows = rows[np.argsort(times[rows], kind="stable")]
        times, values, codes = times[rows], values[rows], codes[rows]
    switches, spacings = np.flatnonzero(np.diff(codes)), np.diff(times)
    if len(switches) < 4:
        return False
    # Marks change without breaking the rhythm of the readings.
    after, before = spacings[switches], spacings[switches - 1]
    in_rhythm = (np.abs(after - before) <= after / 10) & (after > 0) & (switches > 0)
    if in_rhythm.mean() >= 0.7 and len(switches) < 0.9 * len(times):
        return False
    masks = [codes == codes[0], codes != codes[0]]
    fewest, is_mark = min(mask.sum() for mask in masks), column.says(_MARK)
    if blocks == 2 or (column.says(_IDENTITY) and not is_mark and 4 * len(switches) >= fewest):
        return True
    if len(switches) < max(6, fewest):
        return False
    # The labels alternate. Two series then differ in level, or each keeps a rhythm of its own.
    usual_change = np.median(np.abs(np.concatenate([np.diff(values[mask]) for mask in masks])))
    jumps = np.median(np.abs(np.diff(values)[switches])) > 2 * usual_change > 0
    return jumps or (not is_mark and all(_is_regular(np.diff(times[mask])) for mask in masks))


def _is_regular(spacings: Array) -> bool:
    usual = np.median(spacings)
    return bool(usual > 0 and (np.abs(spacings - usual) <= usual / 10).mean() >= 0.8)
