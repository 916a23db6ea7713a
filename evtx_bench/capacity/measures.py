"""What the limits need to know of a day."""

import numpy as np
import pandas as pd

from evtx_bench.capacity.holders import held_back_kwh
from evtx_bench.capacity.limits import (
    AGING,
    HOT_SPOT,
    OVERLOAD,
    ROUNDING,
    worst_of,
)
from evtx_bench.capacity.voltage import ac_extremes
from evtx_bench.scoring.matches import Row
from evtx_gym import Trace
from evtx_gym.problem.episode import GridEpisode, at_or_below
from evtx_gym.problem.voltage import PhaseLoads
from evtx_gym.support.arrays import Array

PARTS = "parts"  # The column that holds an episode's rows, one for each of its days.
BY_NODE = "by_node"  # The column that holds each day's measures by node.


def measure_days(trace: Trace, parts: int = 1) -> Row:
    """As `PARTS`, the columns of results.csv and `BY_NODE` for each equal part of an episode.

    An EV counts in the part that it arrives in.
    """
    grid = trace.episode
    nodes, steps = len(grid.nodes), grid.steps // parts
    load_kw = np.array([one.load_kw for one in trace.nodes])
    by_phase = PhaseLoads(grid, trace.power_kw) if grid.phases else None

    def by_part(by_step: Array) -> Array:
        return by_step.reshape(nodes, parts, steps).swapaxes(0, 1)

    def at_arrival(kwh: Array) -> Array:
        own = np.bincount(grid.node * parts + grid.arrival // steps, kwh, nodes * parts)
        return at_or_below(grid.parents, own.reshape(nodes, parts)).T

    hot_spot_c, life_lost_hours = np.full((2, nodes, grid.steps), np.nan)
    for index, one in enumerate(trace.nodes):
        if heat := one.heat:
            hot_spot_c[index], life_lost_hours[index] = heat.step_peak_c, heat.step_life_lost_hours
    deliverable_kwh = _deliverable_kwh(grid) * ~grid.is_storage
    delivered_kwh = (grid.energy_kwh - trace.shortfall_kwh) * ~grid.is_storage
    measures = {
        AGING: np.minimum(by_part(life_lost_hours).mean(axis=2) / grid.step_hours, 1e300),
        HOT_SPOT: by_part(hot_spot_c).max(axis=2),
        OVERLOAD: by_part(_overload_kw(trace, grid, by_phase)).max(axis=2),
        "delivered_kwh": at_arrival(delivered_kwh),
        "deliverable_kwh": at_arrival(deliverable_kwh),
    }
    if by_phase and any(node.impedance for node in grid.nodes):
        measures |= ac_extremes(grid, trace.power_kw, by_phase.voltage_pu, parts)
    # The first node's energy is the whole site's, so it is the largest too.
    worst = {name: worst_of(name, values, axis=1) for name, values in measures.items()}
    measures["peak_kw"] = by_part(np.abs(load_kw)).max(axis=2)
    measures["held_kwh"] = held_back_kwh(trace, by_phase, deliverable_kwh - delivered_kwh, parts)
    rows = [
        {"part": part, BY_NODE: {name: values[part] for name, values in measures.items()}}
        | {name: float(values[part]) for name, values in worst.items()}
        for part in range(parts)
    ]
    return {PARTS: rows}


def by_day(episodes: pd.DataFrame) -> pd.DataFrame:
    """A row for each part of the episodes that `measure_days` measured."""
    rows = episodes.explode(PARTS, ignore_index=True)
    labels, last = rows.drop(columns=[PARTS, "keeps_limit", "day"]), rows[["keeps_limit", "day"]]
    return pd.concat([labels, pd.DataFrame(rows[PARTS].tolist()), last], axis=1)


def _deliverable_kwh(grid: GridEpisode) -> Array:
    """What each EV would take if nothing but its charger and its battery held it back."""
    stay, hours = grid.departure - grid.arrival + 1, grid.step_hours
    if grid.batteries is None:
        return np.minimum(grid.energy_kwh, grid.max_kw * stay * hours)
    left_kwh = grid.energy_kwh.copy()
    for step in range(stay[~grid.is_storage].max(initial=0)):
        most_kw = np.fmin(grid.max_kw, grid.batteries.most_kw(grid.max_kw, left_kwh))
        left_kwh -= np.minimum(most_kw * hours, left_kwh) * (step < stay)
    return grid.energy_kwh - left_kwh


def _overload_kw(trace: Trace, grid: GridEpisode, by_phase: PhaseLoads | None) -> Array:
    """How far charging lifts each node past its limit, or a phase past a third, as [node, step]."""
    limit_kw = np.repeat(grid.limit_kw[:, None], grid.steps, axis=1)
    if grid.meter is not None:
        limit_kw[0] = np.minimum(limit_kw[0], grid.meter.max_kw)
    load_kw = np.array([one.load_kw for one in trace.nodes])
    base_kw = np.array([one.base_load_kw for one in trace.nodes])
    # Where the base load alone is past the limit, only the charging on top of it counts.
    above_kw = load_kw - np.maximum(base_kw, limit_kw)
    if by_phase is not None:
        above_kw = np.maximum(above_kw, (by_phase.charging_kw - by_phase.load_room_kw[1]).max(1))
    return np.where(above_kw > ROUNDING * np.maximum(limit_kw, 1), above_kw, 0.0)
