"""What is measured on each episode: the columns of results.csv and nodes.csv."""

import hashlib
import math
import pickle

import numpy as np
import pandas as pd

from evtx_bench.scoring.kept_chunks import Row
from evtx_gym import Episode, GridEpisode, Trace, optimum
from evtx_gym.problem.trace import NodeTrace
from evtx_gym.support.arrays import Array

_NODES = "nodes"
_MOST_BOUNDS = 100_000
_ROUNDING = 1e-5  # As in `Trace.served_share`.
_bounds: dict[bytes, float] = {}  # By episode: every agent plays the same days.


def measure_episode(trace: Trace) -> Row:
    """The columns of results.csv."""
    episode = trace.episode
    connected_hours = (episode.departure - episode.arrival + 1) * episode.step_hours
    beyond_reach_kwh = np.maximum(episode.energy_kwh - episode.max_kw * connected_hours, 0.0)
    return {
        "cost": trace.cost,
        "aging_hours": trace.aging_hours,
        "unmet_kwh": trace.unmet_kwh,
        "peak_kw": trace.peak_kw,
        "regret": trace.cost - _lower_bound(episode),
        "aging_cost": trace.aging_cost,
        "unmet_cost": trace.unmet_cost,
        "critical_unmet_kwh": trace.critical_unmet_kwh,
        "served_share": trace.served_share,
        "hours_above_rating": trace.hours_above_rating,
        "peak_hot_spot_c": trace.heat.peak_hot_spot_c,
        "life_lost_hours": trace.heat.life_lost_hours,
        "price_cost": trace.price_cost,
        "under_half_share": trace.under_half_share,
        "overheat_kelvin_hours": trace.overheat_kelvin_hours,
        "hours_at_limit": max(node.hours_at_limit for node in trace.nodes),
        "wanted_kwh": float(episode.energy_kwh.sum()),
        "unavoidable_unmet_kwh": float(beyond_reach_kwh.sum()),
        "unservable_share": _share(beyond_reach_kwh > _ROUNDING * episode.energy_kwh),
        "nearly_served_share": 1 - _share(trace.shortfall_kwh > 0.01 * episode.energy_kwh),
    }


def measure_with_nodes(trace: Trace) -> Row:
    """The same, and one more column that `split_off_nodes` turns into nodes.csv."""
    return {**measure_episode(trace), _NODES: [_measure_node(node) for node in trace.nodes]}


def split_off_nodes(measured: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of results.csv, and those of nodes.csv: one for each episode, agent and node."""
    rows = [
        {"scenario": one.scenario, "agent": one.agent, "seed": one.seed, **node, "day": one.day}
        for one in measured.itertuples()
        for node in getattr(one, _NODES)
    ]
    return measured.drop(columns=_NODES), pd.DataFrame(rows)


def _measure_node(one: NodeTrace) -> Row:
    return {
        "node": one.node.name,
        "peak_kw": one.peak_kw,
        "peak_hot_spot_c": one.heat.peak_hot_spot_c if one.heat else math.nan,
        "life_lost_hours": one.heat.life_lost_hours if one.heat else math.nan,
        "hours_at_limit": one.hours_at_limit,
        "aging_cost": one.aging_cost,
        "overheat_kelvin_hours": one.overheat_kelvin_hours,
    }


def _share(evs: Array) -> float:
    return float(evs.mean()) if len(evs) else 0.0


def _lower_bound(episode: Episode | GridEpisode) -> float:
    if isinstance(episode, Episode):  # The paper's problem is solved in microseconds.
        return optimum(episode).lower_bound
    key = hashlib.sha256(pickle.dumps(episode)).digest()
    if (bound := _bounds.get(key)) is None:
        if len(_bounds) >= _MOST_BOUNDS:
            _bounds.clear()
        bound = _bounds[key] = optimum(episode).lower_bound
    return bound
