"""Columns of labels that show a file to hold several series: meters, sensors or registers."""

from collections import Counter

import numpy as np
import pandas as pd

from evtx_gym.readers.hints import hint
from evtx_gym.readers.meters.row_times import RowTimes, restarts
from evtx_gym.readers.spelling import headers
from evtx_gym.readers.spelling.cells import is_blank, is_clock, is_number, is_stamp
from evtx_gym.readers.tables.table import Table, listed
from evtx_gym.support.errors import InputError

_IDENTITY = (
    r"\b(id|name|entity|sensor|device|series|channel|register|measurement|topic|parameter"
    r"|variable|metric|location|station|node|point|field|serial|logger)\b"
)
_OF_THE_READING = r"qualit|status|flag|report|source|code|condition"
_WHAT_IS_METERED = (
    rf"{headers.UNIT}|type|commodity|fuel|service|utility type|medium|sparte|regist|direction|flow"
    r"|richt|channel|energy|product|categor|descri|obis"
)
_MOST_LISTED = 12


def require_one_series(table: Table, times: RowTimes, values: np.ndarray, rows: np.ndarray) -> None:
    """Refuse rows that a column of labels divides into series which would be blended."""
    valued = rows[~np.isnan(values[rows])]
    for name in _label_columns(table, times.source):
        codes, labels = pd.factorize(np.array(table.cells(name), dtype=object))
        counts = np.bincount(codes[valued], minlength=len(labels))
        present = [code for code in np.flatnonzero(counts > 1) if not is_blank(labels[code])]
        if len(present) < 2:
            continue
        largest = sorted(present, key=lambda code: -counts[code])[:2]
        pair = valued[np.isin(codes[valued], largest)]
        is_meter = headers.says(name, headers.METER_ID, r"^(entity|sensor|statistic)( id| name)?$")
        if (
            (is_meter and name not in table.filtered_out)
            or _of_different_kinds(name, labels[present], values[valued])
            or _run_together(name, times.seconds[pair], values[pair], codes[pair])
        ):
            raise table.error(f"it holds several series: {_choice(name, labels[present])}")


def clash_error(table: Table, times: RowTimes, clash: np.ndarray, count: int) -> InputError:
    """Why rows with one time have different values, and how to choose between them."""
    problem = f"{count:,} times come more than once with different values"
    choices = []
    for name in table.columns:
        cells = table.cells(name)
        if name not in times.source and len({cells[row] for row in clash}) > 1:
            counts = Counter(cell for cell in cells if not is_blank(cell))
            # A label has many rows, and a measured value few.
            if len(counts) <= 2 * len(clash) and min(counts.values()) > 1 < len(counts):
                choices.append(_choice(name, np.array(sorted(counts))))
    runs = restarts(times.seconds)
    if choices:
        advice = f"as when a file holds several meters. {choices[0]}"
    elif table.stacked or 1 < runs[-1] <= count:
        tables = table.stacked or f"it holds {runs[-1]} tables, one below the other."
        advice = f"since {tables} Choose one with {hint('table')}, counting from 1."
    else:
        first = table.row_numbers[clash[0]]
        advice = f"as in row {first}, and no column tells the series apart. Export one at a time."
    return table.error(f"{problem}, {advice}", clash[1])


def is_not_electric(table: Table) -> str | None:
    """The label that says that every row is of gas, water or heat, if one does."""
    for name in table.columns:
        labels = set(table.sample(name)) if headers.says(name, _WHAT_IS_METERED) else set()
        if labels and all(headers.says(label, headers.NOT_ELECTRIC) for label in labels):
            return min(labels)
    return None


def _choice(name: str, labels: np.ndarray) -> str:
    return f"{name!r} is {listed(sorted(labels), _MOST_LISTED)}. Choose with {hint('where')}."


def _label_columns(table: Table, source: list[str]) -> list[str]:
    def is_label(name: str) -> bool:
        if headers.says(name, headers.METER_ID):
            return name != getattr(table.hints, "column", None)
        if table.holds(name, is_number):
            return headers.says(name, r"\b(id|serial)$")
        return not (table.holds(name, is_stamp) or table.holds(name, is_clock))

    return [name for name in table.columns if name not in source and is_label(name)]


def _of_different_kinds(name: str, labels: np.ndarray, values: np.ndarray) -> bool:
    """Whether some rows are of gas, or are fed in without a minus sign, and others are not."""
    if not headers.says(name, _WHAT_IS_METERED) or len(labels) > _MOST_LISTED:
        return False
    kinds = [headers.NOT_ELECTRIC] + [headers.FED_IN] * bool((values >= 0).all())
    return any(len({headers.says(label, kind) for label in labels}) > 1 for kind in kinds)


def _run_together(name: str, seconds: np.ndarray, values: np.ndarray, codes: np.ndarray) -> bool:
    """Whether two labels each have a series over the same days, and are not marks on one."""
    rows = pd.DataFrame({"time": seconds, "value": values, "code": codes})
    if not (np.diff(seconds) > 0).all():
        rows = rows.drop_duplicates(["time", "value"])
    blocks = (rows["code"].diff() != 0).sum()
    rows = rows.sort_values("time", kind="stable")
    switches = rows["code"].diff().fillna(0) != 0
    sizes = rows["code"].value_counts()
    if len(sizes) < 2 or switches.sum() < 4:
        return False
    # Marks change without breaking the rhythm of the readings.
    spacings = rows["time"].diff()
    in_rhythm = (spacings.diff().abs() <= spacings / 10) & (spacings > 0)
    if in_rhythm[switches].mean() >= 0.7 and switches.mean() < 0.9:
        return False
    is_identity = headers.says(name, _IDENTITY) and not headers.says(name, _OF_THE_READING)
    if blocks == 2 or (is_identity and 4 * switches.sum() >= sizes.min()):
        return True
    if switches.sum() < max(6, sizes.min()):
        return False
    each = rows.groupby("code")
    own_change = each["value"].diff().abs().median()
    jumps = rows["value"].diff().abs()[switches].median() > 2 * own_change > 0
    regular = all(_is_regular(times.diff()) for _, times in each["time"])
    return bool(jumps or (regular and not headers.says(name, _OF_THE_READING)))


def _is_regular(spacings: pd.Series) -> bool:
    usual = spacings.median()
    return bool(usual > 0 and ((spacings - usual).abs().dropna() <= usual / 10).mean() >= 0.8)
