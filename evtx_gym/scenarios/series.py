"""The series of an episode: their keys, their place in a batch, and those that fields spell out."""

from typing import Any, NamedTuple

import numpy as np

from evtx_gym.core.state import Batch
from evtx_gym.rendering.text import clock_text
from evtx_gym.scenarios.fields import ScenarioFields
from evtx_gym.scenarios.fields.values import clock_hour, names_a_file
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

PRICE, AMBIENT = "price_per_kwh", "ambient_c"
EXPORT_PRICE, LIMIT = METER_SERIES = "export_price_per_kwh", "max_kw"


class Sun(NamedTuple):
    """The key of a node's sun."""

    node: int


Key = int | Sun | str  # A node's index for its base load, or else a field of the step records.


def series_in(batch: Batch, key: Key) -> Array:
    """A view of one series in a batch, as [row, step]."""
    if isinstance(key, int):
        return batch.base_load_kw[..., key]
    if key in (PRICE, AMBIENT):
        return batch.steps[key]
    assert batch.equipment is not None
    if isinstance(key, Sun):
        return batch.equipment.solar_kw[..., key.node]
    return batch.equipment.steps[key]


def site_sections(fields: ScenarioFields) -> dict[Key, Any]:
    """The fields of those series that hold for the whole site."""
    sections: dict[Key, Any] = {AMBIENT: fields.ambient, PRICE: fields.price or 0.0}
    if fields.meter is not None:
        sections |= {EXPORT_PRICE: fields.meter.export_price, LIMIT: fields.meter.max_kw}
    return {key: section for key, section in sections.items() if section is not None}


def given_series(fields: ScenarioFields) -> dict[Key, Array]:
    """By step, the site's series that the fields give as a number or as a table of clock times."""
    given = {}
    for key, section in site_sections(fields).items():
        if isinstance(section, dict):
            given[key] = _table_by_step(fields, section, is_limit=key == LIMIT)
        elif not names_a_file(section) and not isinstance(section, tuple):
            given[key] = np.full(fields.steps, float(section))
    if PRICE in given and EXPORT_PRICE in given:
        _check_export_price(fields, given[PRICE], given[EXPORT_PRICE])
        given[EXPORT_PRICE] = np.minimum(given[EXPORT_PRICE], given[PRICE])
    return given


def _check_export_price(fields: ScenarioFields, price: Array, export_price: Array) -> None:
    # Equal tariffs that are written differently may differ by rounding.
    if (above := export_price > price + 1e-9 * np.abs(price).max()).any():
        step = above.argmax()
        time = clock_text(step_edges(fields)[step])
        problem = f"is {export_price[step]:g} at {time}, above the price of {price[step]:g}"
        advice = "Lower it or raise `price`, or the cost is not convex and has no proved bound."
        raise InputError(f"meter.export_price {problem}. {advice}")


def step_edges(fields: ScenarioFields) -> Array:
    """The edges of an episode's steps, in hours from the midnight before its start."""
    return fields.start_hour + np.arange(fields.steps + 1) * fields.exact_step_hours


def _table_by_step(fields: ScenarioFields, table: dict[str, Any], is_limit: bool) -> Array:
    """Each step's mean price, or its lowest limit, from values that hold from clock times on.

    A limit of None stands for no limit.
    """
    periods = [(clock_hour(time), np.inf if v is None else v) for time, v in table.items()]
    starts, values = np.array(sorted(periods)).T
    lengths = np.diff(starts, append=starts[0] + 24)
    # The hours that each step spends in each period, as [step, period].
    days, since_start = np.divmod(step_edges(fields)[:, None] - starts, 24)
    hours = np.diff(days * lengths + np.minimum(since_start, lengths), axis=0)
    lowest = np.where(hours > 1e-6 * fields.exact_step_hours, values, np.inf).min(axis=1)
    if is_limit:
        return lowest
    # Steps within one period get exactly its price, so that none seems cheaper by rounding.
    means = hours @ values / fields.exact_step_hours
    return np.where(means - lowest <= 1e-8 * np.abs(values).max(), lowest, means)
