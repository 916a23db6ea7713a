"""What is measured on each episode: the columns of results.csv and nodes.csv."""

import hashlib
import math
import pickle

import numpy as np
import pandas as pd

from evtx_bench.scoring.kept_chunks import Row
from evtx_gym import GridEpisode, Trace, optimum
from evtx_gym.problem.episode import at_or_below
from evtx_gym.problem.power_flow import Extreme
from evtx_gym.problem.trace import NodeTrace
from evtx_gym.rendering.text import clock_text
from evtx_gym.support.arrays import Array

_NODES = "nodes"
_OF_TRACE = {
    "batteries": ("wear_cost", "storage_cost", "drained_evs"),
    "meter": ("export_cost", "peak_cost"),
    "phases": ("voltage_cost", "overload_cost"),
    "sun": ("solar_kwh", "solar_exported_kwh"),
}
_MOST_BOUNDS = 100_000
_ROUNDING = 1e-5  # As in `Trace.served_share`.
_LEAST_KW = 1e-3  # A float32 action cannot ask a battery for exactly 0 kW.
_bounds: dict[bytes, float] = {}  # By episode: every agent plays the same days.


def measure_episode(trace: Trace) -> Row:
    """The columns of results.csv. Those of a feature are there only for sites that have it."""
    episode = trace.episode
    drivers = ~episode.is_storage
    wanted_kwh, beyond_reach_kwh = episode.energy_kwh[drivers], _beyond_reach_kwh(episode)[drivers]
    started = starts(trace.power_kw[drivers])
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
        "wanted_kwh": float(wanted_kwh.sum()),
        "unavoidable_unmet_kwh": float(beyond_reach_kwh.sum()),
        "unservable_share": _share(beyond_reach_kwh > _ROUNDING * wanted_kwh),
        "nearly_served_share": 1 - _share(trace.shortfall_kwh[drivers] > 0.01 * wanted_kwh),
        "most_starts": int(started.max(initial=0)),
        "base_past_limit_kw": float(base_past_limit_kw(episode).max()),
        **_measure_features(trace, episode),
    }


def starts(power_kw: Array) -> Array:
    """Per EV, how often its power starts or turns around, from power as [EV, step]."""
    direction = np.sign(power_kw) * (abs(power_kw) > _LEAST_KW)
    return ((np.diff(direction, prepend=0) != 0) & (direction != 0)).sum(axis=1)


def base_past_limit_kw(episode: GridEpisode) -> Array:
    """How far the base load alone passes each node's `max_kw`, as [node, import and export]."""
    base_kw = at_or_below(episode.parents, episode.node_load_kw)
    extremes_kw = np.column_stack([base_kw.max(axis=1), -base_kw.min(axis=1)])
    return np.maximum(extremes_kw - episode.limit_kw[:, None], 0.0)


def measure_with_nodes(trace: Trace) -> Row:
    """The same, and one more column that `split_off_nodes` turns into nodes.csv."""
    return {**measure_episode(trace), _NODES: [_measure_node(node) for node in trace.nodes]}


def split_off_nodes(measured: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of results.csv, and those of nodes.csv: one for each episode, agent and node."""
    last = [column for column in ("day", "run") if column in measured]
    rows = [
        {key: one[key] for key in ("scenario", "agent", "seed")}
        | node
        | {key: one[key] for key in last}
        for one in measured.to_dict("records")
        for node in one[_NODES]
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


def _measure_features(trace: Trace, episode: GridEpisode) -> Row:
    row = {
        name: getattr(trace, name) for one in sorted(episode.features) for name in _OF_TRACE[one]
    }
    if episode.batteries:
        row["given_kwh"] = float(trace.given_kwh[~episode.is_storage].sum())
        row["storage_given_kwh"] = float(trace.given_kwh[episode.is_storage].sum())
    if episode.phases:
        flow = trace.ac_flow
        row |= {
            "lowest_voltage_pu": flow.lowest.pu,
            "lowest_voltage_at": _place(flow.lowest, episode),
            "highest_voltage_pu": flow.highest.pu,
            "highest_voltage_at": _place(flow.highest, episode),
            "hours_outside_band": flow.hours_outside_band,
            "hours_unsolved": float((~flow.solved).sum() * episode.step_hours),
            "most_unbalance": flow.most_unbalance,
            "loss_kwh": flow.loss_kwh,
            "linear_error_pu": float(np.fmax.reduce(abs(flow.voltage_pu - trace.voltage_pu), None)),
        }
    return row


def _place(voltage: Extreme, episode: GridEpisode) -> str:
    hour = episode.start_hour + voltage.step * episode.step_hours
    is_long = episode.steps * episode.step_hours > 24.1
    time = clock_text(hour) + f" on day {hour // 24 + 1:.0f}" * is_long
    return f"{episode.nodes[voltage.node].name}, phase {voltage.phase}, {time}"


def _beyond_reach_kwh(episode: GridEpisode) -> Array:
    """Per EV, what it would still lack after its whole stay at the most that it can take."""
    stay_steps = episode.departure - episode.arrival + 1
    if episode.batteries is None:
        return np.maximum(
            episode.energy_kwh - episode.max_kw * (stay_steps * episode.step_hours), 0.0
        )
    left_kwh = episode.energy_kwh
    for step in range(stay_steps[~episode.is_storage].max(initial=0)):
        power_kw = np.fmin(episode.max_kw, episode.batteries.most_kw(episode.max_kw, left_kwh))
        left_kwh = np.maximum(left_kwh - power_kw * episode.step_hours * (step < stay_steps), 0.0)
    return left_kwh


def _share(evs: Array) -> float:
    return float(evs.mean()) if len(evs) else 0.0


def _lower_bound(episode: GridEpisode) -> float:
    key = hashlib.sha256(pickle.dumps(episode)).digest()
    if (bound := _bounds.get(key)) is None:
        if len(_bounds) >= _MOST_BOUNDS:
            _bounds.clear()
        bound = _bounds[key] = optimum(episode).lower_bound
    return bound
