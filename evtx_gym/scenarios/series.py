"""The series of an episode: their keys, their place in a batch, and those that fields spell out."""

from typing import Any, NamedTuple

import numpy as np

from evtx_gym.core.state import Batch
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
            by_step = _limit_by_step if key == LIMIT else _tariff_by_step
            given[key] = by_step(fields, section)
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
        hour, minute = divmod(round(step_edges(fields)[step] * 60), 60)
        raise InputError(
            f"meter.export_price is {export_price[step]:g} at {hour % 24:02}:{minute:02}, above "
            f"the price of {price[step]:g}. Lower it or raise `price`, or the cost is not convex "
            "and has no proved bound."
        )


def step_edges(fields: ScenarioFields) -> Array:
    """The edges of an episode's steps, in hours from the midnight before its start."""
    return fields.start_hour + np.arange(fields.steps + 1) * fields.exact_step_hours


def _tariff_by_step(fields: ScenarioFields, tariff: dict[str, float]) -> Array:
    """Each step's mean price, where a price holds from its clock time to the next one."""
    hours, prices = np.array(sorted((clock_hour(time), price) for time, price in tariff.items())).T
    knots = np.concatenate([[0], hours, [24]])
    integral = np.append(0, np.cumsum(np.diff(knots) * np.append(prices[-1], prices)))
    days, clock = np.divmod(step_edges(fields), 24)
    by_step = np.diff(days) * integral[-1] + np.diff(np.interp(clock, knots, integral))
    means = by_step / fields.exact_step_hours
    # Steps within one period get exactly its price, so that none seems cheaper by rounding.
    nearest = prices[np.abs(means[:, None] - prices).argmin(axis=1)]
    return np.where(np.abs(means - nearest) <= 1e-8 * np.abs(prices).max(), nearest, means)


def _limit_by_step(fields: ScenarioFields, table: dict[str, float | None]) -> Array:
    """The lowest limit that holds in any part of each step. None stands for no limit."""
    periods = [(clock_hour(time), np.inf if kw is None else kw) for time, kw in table.items()]
    starts, limits_kw = np.array(sorted(periods)).T
    slack_hours = 1e-6 * fields.exact_step_hours
    until_start = (starts - (step_edges(fields)[:-1, None] + slack_hours)) % 24  # [step, period]
    begins_within = until_start < fields.exact_step_hours - 2 * slack_hours
    at_start_kw = limits_kw[until_start.argmax(axis=1)]  # The period that began last.
    return np.minimum(at_start_kw, np.where(begins_within, limits_kw, np.inf).min(axis=1))
