"""Series of levels, such as temperatures and prices, which unlike energy do not add up."""

import numpy as np
import pandas as pd

from evtx_gym.readers.hints import SeriesHints, hint
from evtx_gym.readers.meters.gaps import as_series
from evtx_gym.readers.meters.intervals import on_grid
from evtx_gym.readers.meters.readings import count_missing, read_readings
from evtx_gym.readers.meters.row_times import read_times
from evtx_gym.readers.tables.table import Table


def level_series(
    table: Table, hints: SeriesHints, source: list[str], values: np.ndarray, name: str
) -> pd.Series:
    """A column's values on regular steps."""
    for for_load in ("cumulative", "blanks"):
        if getattr(hints, for_load):
            raise table.error(f"{hint(for_load)} is only for load. Leave it out.")
    times = read_times(table, hints, source, values)
    count_missing(table, np.isnan(values) & ~np.isnan(times.seconds))
    grid = on_grid(table, read_readings(table, times, values), per_interval=False)
    return as_series(table, grid, times.zone, name)
