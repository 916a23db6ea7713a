"""The one measure of played charging: tables by step, node, day and session, from a `Trace`.

`bench`, `replay` and `capacity` all take their numbers from `measure`, so a column means the same
in each. The tables are dicts of NumPy arrays, because a study measures thousands of traces and a
DataFrame costs more to build than its numbers do.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from evtx_gym import GridEpisode, Node, Trace
from evtx_gym.problem.episode import at_or_below
from evtx_gym.problem.power_flow import ACFlow
from evtx_gym.rendering.text import clock_text
from evtx_gym.support.arrays import Array

Columns = dict[str, Array]

FAILURE_C = 140.0  # From about this hot spot, IEC 60076-7 warns of gas bubbles in the oil.
SHORT_SHARE = 0.01  # A driver who lacks less of their energy than this is not left short.
# Actions are float32, so a controller cannot land closer than this to a limit or a target.
_ROUNDING = 1e-5
_ROUNDING_K = 0.01
_LEAST_KW = 1e-3  # Nor can it ask a battery for exactly 0 kW.

_TIMES = ("arrival", "departure", "stated_departure")
_AS_IN_THE_EPISODE = ("node", *_TIMES, "energy_kwh", "stated_energy_kwh")  # A session's columns.
_NODES = "nodes"  # The column in which an episode's row carries its rows of nodes.csv.
_NODE_COLUMNS = ["peak_kw", "peak_hot_spot_c", "life_lost_hours", "hours_at_limit"]
_NODE_COLUMNS += ["peak_current_kva", "peak_loading"]  # Only with phases.
# The columns of results.csv, in their order. Those that are not measured here are the trace's own.
_COLUMNS = (
    *("cost", "aging_hours", "unmet_kwh", "peak_kw", "regret", "aging_cost", "unmet_cost"),
    *("critical_unmet_kwh", "served_share", "hours_above_rating", "peak_hot_spot_c"),
    *("life_lost_hours", "price_cost", "under_half_share", "overheat_kelvin_hours"),
    *("hours_at_limit", "wanted_kwh", "unavoidable_unmet_kwh", "unservable_share"),
    *("nearly_served_share", "most_starts", "base_past_limit_kw"),
)
# Those that only sites with a feature have.
_FEATURE_COLUMNS = {
    "batteries": ("wear_cost", "storage_cost", "drained_evs"),
    "meter": ("export_cost", "peak_cost"),
    "phases": ("voltage_cost", "overload_cost"),
    "sun": ("solar_kwh", "solar_exported_kwh"),
}


def measure(trace: Trace, judged: range | None = None, day_steps: int | None = None) -> "Measures":
    """Measure a played episode.

    Args:
        trace: What was played.
        judged: The steps that count, by default all. Those before and after are lead-in and
            lead-out, which warm the transformer and let the last drivers finish.
        day_steps: The steps of one day. By default, all judged steps are one "day".
    """
    judged = range(trace.episode.steps) if judged is None else judged
    return Measures(trace, judged, day_steps or len(judged))


@dataclass(frozen=True, eq=False)
class Measures:
    """The tables of one trace. Each is worked out when it is first read.

    A session counts on the day of its arrival, and power counts when it flows. `report/metrics.py`
    says what each column means.
    """

    trace: Trace
    judged: range
    day_steps: int

    @cached_property
    def without_charging(self) -> "Measures":
        """The same tables for the base load alone."""
        idle = replace(self.trace, power_kw=np.zeros_like(self.trace.power_kw))
        return replace(self, trace=idle)

    @cached_property
    def steps(self) -> Columns:
        """The load at or below each node, and its hot spot as the step ends: [step, node]."""
        by_day = {"base_kw": self._base_kw, "charging_kw": self._load_kw - self._base_kw}
        by_day["hot_spot_c"] = self._heat("hot_spot_c")
        return {key: values.reshape(len(self.judged), -1) for key, values in by_day.items()}

    @cached_property
    def nodes(self) -> Columns:
        """Load and heat, as [day, node]. Heat is NaN at a node that is no transformer.

        With phases, heat and overloads go by the AC power flow's current in the worst phase.
        """
        episode, load_kw = self.trace.episode, self._load_kw
        excess_k = self._heat("hot_spot_c") - hot_spot_limits_c(episode.nodes)
        # Of the limit on import or on export, whichever the load is nearer to.
        excess_kw = np.maximum(load_kw - self._import_limit_kw, -load_kw - episode.limit_kw)
        by_current = {}
        if episode.phases:
            excess_kw = np.fmax(excess_kw, self._current_kva - episode.limit_kw)
            peak_kva = np.fmax.reduce(self._current_kva, axis=1)
            sizes_kva = [node.rated_kw or node.max_kw or np.nan for node in episode.nodes]
            by_current = {"peak_current_kva": peak_kva, "peak_loading": peak_kva / sizes_kva}
        base_excess_kw = np.abs(self._base_kw).max(axis=1) - episode.limit_kw
        rounding_kw = _ROUNDING * np.maximum(np.abs(load_kw), 1)
        return {
            "peak_kw": np.abs(load_kw).max(axis=1),
            "peak_import_kw": load_kw.max(axis=1, initial=0),
            "peak_export_kw": np.abs(load_kw.min(axis=1, initial=0)),
            "peak_hot_spot_c": self._heat("step_peak_c").max(axis=1),
            "life_lost_hours": self._heat("step_life_lost_hours").sum(axis=1),
            "hours_at_limit": self._hours((excess_kw >= -rounding_kw) | (excess_k >= -_ROUNDING_K)),
            "hours_overloaded": self._hours(excess_kw > rounding_kw),
            "hours_too_hot": self._hours(excess_k > _ROUNDING_K),
            "base_past_limit_kw": np.maximum(base_excess_kw, 0),
            **by_current,
        }

    @cached_property
    def sessions(self) -> Columns:
        """Each stay that began on a judged day. Times are steps, and the last one is included."""
        trace, episode = self.trace, self.trace.episode
        day = (episode.arrival - self.judged.start) // self.day_steps
        evs = np.flatnonzero((day >= 0) & (day < self._day_count) & ~episode.is_storage)
        unmet_share = trace.shortfall_kwh / episode.energy_kwh - _ROUNDING
        by_ev = {
            "day": day,
            **{name: getattr(episode, name) for name in _AS_IN_THE_EPISODE},
            "delivered_kwh": np.maximum(trace.power_kw, 0).sum(axis=1) * episode.step_hours,
            "given_kwh": trace.given_kwh,
            "unmet_kwh": trace.shortfall_kwh,
            "unavoidable_unmet_kwh": unavoidable_unmet_kwh(episode),
            "starts": starts(trace.power_kw),
            "is_short": unmet_share > SHORT_SHARE,
            "is_under_half": unmet_share > 0.5,
            "is_drained": unmet_share > 1,
        }
        return {"ev": evs} | {key: values[evs] for key, values in by_ev.items()}

    @cached_property
    def service(self) -> Columns:
        """What the drivers at or below each node got, and the overload they caused: [day, node]."""
        episode, sessions = self.trace.episode, self.sessions

        def summed(session_kwh: Array) -> Array:
            at_node_kwh = np.zeros((len(episode.nodes), self._day_count))
            np.add.at(at_node_kwh, (sessions["node"], sessions["day"]), session_kwh)
            return at_or_below(episode.parents, at_node_kwh).T

        # Where the base load alone is past the limit, only the charging on top of it counts.
        overload_kw = self._load_kw - np.maximum(self._base_kw, self._import_limit_kw)
        if episode.phases and (self._current_kva > episode.limit_kw).any():
            allowed_kva = np.fmax(self.without_charging._current_kva, episode.limit_kw)
            overload_kw = np.fmax(overload_kw, self._current_kva - allowed_kva)
        overload_kw[overload_kw <= _ROUNDING * np.maximum(self._import_limit_kw, 1)] = 0
        return {
            "deliverable_kwh": summed(sessions["energy_kwh"] - sessions["unavoidable_unmet_kwh"]),
            "delivered_kwh": summed(sessions["energy_kwh"] - sessions["unmet_kwh"]),
            "overload_kw": overload_kw.max(axis=1),
        }

    @cached_property
    def days(self) -> Columns:
        """The site's drivers and peaks, its worst node, and all transformers' life lost: [day]."""
        nodes, sessions = self.nodes, self.sessions

        def summed(by_session: Array | None) -> Array:
            return np.bincount(sessions["day"], by_session, self._day_count)

        days = {
            "sessions": summed(None),
            "sessions_short": summed(sessions["is_short"]).astype(int),
            "wanted_kwh": summed(sessions["energy_kwh"]),
            "unmet_kwh": summed(sessions["unmet_kwh"]),
            "unavoidable_unmet_kwh": summed(sessions["unavoidable_unmet_kwh"]),
            "life_lost_hours": np.fmax(nodes["life_lost_hours"], 0).sum(axis=1),  # Skips NaN.
        }
        for key in ("peak_kw", "peak_import_kw", "peak_export_kw"):
            days[key] = nodes[key][:, 0]  # The first node carries the whole site.
        hours = ("hours_at_limit", "hours_overloaded", "hours_too_hot")
        for key in ("peak_hot_spot_c", "base_past_limit_kw", *hours):
            days[key] = np.fmax.reduce(nodes[key], axis=1)
        days["life_lost_hours"][np.isnan(days["peak_hot_spot_c"])] = np.nan  # No transformer.
        return days

    @cached_property
    def energy(self) -> Columns:
        """The energy through the first node, and the cost of the batteries' wear: [day]."""
        trace, episode = self.trace, self.trace.episode
        given_kw, no_kw = np.maximum(-trace.power_kw, 0), np.zeros(episode.steps)
        per_hour = {
            "charged_kwh": np.maximum(trace.power_kw, 0).sum(axis=0),
            "given_kwh": given_kw[~episode.is_storage].sum(axis=0),
            "storage_given_kwh": given_kw[episode.is_storage].sum(axis=0),
            "base_kwh": trace.nodes[0].base_load_kw,
            "solar_kwh": no_kw if episode.solar_kw is None else episode.solar_kw.sum(axis=0),
            "exported_kwh": np.maximum(-trace.load_kw, 0),
            "wear_cost": episode.batteries.wear_per_kwh @ given_kw if episode.batteries else no_kw,
        }
        return {key: self._hours(self._by_day(values)) for key, values in per_hour.items()}

    @cached_property
    def voltages(self) -> Columns:
        """By an AC power flow of every step: [day]. It is empty for a site without phases."""
        if self.trace.episode.phases is None:
            return {}
        flow = self.trace.ac_flow
        error_pu = np.abs(flow.voltage_pu - self.trace.voltage_pu)
        rows = [
            _voltage_row(flow, error_pu, slice(first, first + self.day_steps))
            for first in self.judged[:: self.day_steps]
        ]
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}

    @property
    def _day_count(self) -> int:
        return len(self.judged) // self.day_steps

    def _by_day(self, series: Array) -> Array:
        """Turn [step] or [node, step] into [day, step] or [day, step, node], for judged steps."""
        judged = series.T[self.judged.start : self.judged.stop]
        return judged.reshape(self._day_count, self.day_steps, *judged.shape[1:])

    def _hours(self, per_hour: Array) -> Array:
        """Integrate over each day's steps. A condition gives the hours in which it holds."""
        return per_hour.sum(axis=1) * self.trace.episode.step_hours

    def _heat(self, attribute: str) -> Array:
        """A series of `Heat` for every node, as [day, step, node]."""
        by_node = np.full((len(self.trace.nodes), self.trace.episode.steps), np.nan)
        for index, node in enumerate(self.trace.nodes):
            if node.heat:
                by_node[index] = getattr(node.heat, attribute)
        return self._by_day(by_node)

    @cached_property
    def _load_kw(self) -> Array:
        return self._by_day(np.array([node.load_kw for node in self.trace.nodes]))

    @cached_property
    def _current_kva(self) -> Array:
        return self._by_day(np.array([node.current_kva for node in self.trace.nodes]))

    @cached_property
    def _base_kw(self) -> Array:
        return self._by_day(np.array([node.base_load_kw for node in self.trace.nodes]))

    @cached_property
    def _import_limit_kw(self) -> Array:
        """Each node's `max_kw`. At the first node, the meter's limit may be lower."""
        episode = self.trace.episode
        limit_kw = np.repeat(episode.limit_kw[:, None], episode.steps, axis=1)
        if episode.meter:
            limit_kw[0] = np.minimum(limit_kw[0], episode.meter.max_kw)
        return self._by_day(limit_kw)


def _voltage_row(flow: ACFlow, linear_error_pu: Array, steps: slice) -> dict[str, Any]:
    """The figures of an AC power flow over some of its steps."""
    episode = flow.episode
    series = flow.voltage_pu, flow.unbalance, flow.loss_kw
    day = ACFlow(episode, *(values[..., steps] for values in series))
    row: dict[str, Any] = {}
    for end, voltage in (("lowest", day.lowest), ("highest", day.highest)):
        hour = (episode.start_hour + steps.start * episode.step_hours) % 24
        hour += voltage.step * episode.step_hours
        node, time = episode.nodes[voltage.node].name, clock_text(hour)
        if len(day.loss_kw) * episode.step_hours > 24.1:
            time += f" on day {hour // 24 + 1:.0f}"
        row[f"{end}_voltage_pu"] = voltage.pu
        row[f"{end}_voltage_node"] = node
        row[f"{end}_voltage_at"] = f"{node}, phase {voltage.phase}, {time}"
    return row | {
        "hours_outside_band": day.hours_outside_band,
        "hours_unsolved": (~day.solved).sum() * episode.step_hours,
        "most_unbalance": day.most_unbalance,
        "loss_kwh": day.loss_kwh,
        "linear_error_pu": np.fmax.reduce(linear_error_pu[..., steps], axis=None),
    }


def joined(tables: Iterable[Columns]) -> Columns:
    """Put tables with the same columns end to end."""
    listed = list(tables)
    return {key: np.concatenate([table[key] for table in listed]) for key in listed[0]}


def hot_spot_limits_c(nodes: Iterable[Node], otherwise_c: float = np.inf) -> list[float]:
    """Return each node's limit on the hot spot. Only a node with thermal aging has its own."""
    return [getattr(node.aging, "max_hot_spot_c", otherwise_c) for node in nodes]


def starts(power_kw: Array) -> Array:
    """Count how often each EV's power starts or turns around, from power as [EV, step]."""
    direction = (power_kw > _LEAST_KW).view(np.int8) - (power_kw < -_LEAST_KW).view(np.int8)
    is_start = direction != 0
    is_start[:, 1:] &= direction[:, 1:] != direction[:, :-1]
    return is_start.sum(axis=1)


def unavoidable_unmet_kwh(episode: GridEpisode) -> Array:
    """What each EV would lack after its whole stay at full power, as its battery tapers it."""
    stay_steps = episode.departure - episode.arrival + 1
    if episode.batteries is None:
        return np.maximum(episode.energy_kwh - episode.max_kw * stay_steps * episode.step_hours, 0)
    left_kwh = episode.energy_kwh
    for step in range(stay_steps[~episode.is_storage].max(initial=0)):
        power_kw = np.fmin(episode.max_kw, episode.batteries.most_kw(episode.max_kw, left_kwh))
        left_kwh = np.maximum(left_kwh - power_kw * episode.step_hours * (step < stay_steps), 0.0)
    return left_kwh


def measure_episode(trace: Trace) -> dict[str, Any]:
    """An episode's row of results.csv: its measures as one day, and the terms of its cost."""
    return _results_row(measure(trace))


def measure_with_nodes(trace: Trace) -> dict[str, Any]:
    """The same row, with one more column that `split_off_nodes` turns into nodes.csv."""
    measures = measure(trace)
    by_node = {key: values[0].tolist() for key, values in measures.nodes.items()}
    nodes = [
        {"node": node.node.name}
        | {key: by_node[key][index] for key in _NODE_COLUMNS if key in by_node}
        | {"aging_cost": node.aging_cost, "overheat_kelvin_hours": node.overheat_kelvin_hours}
        for index, node in enumerate(trace.nodes)
    ]
    return _results_row(measures) | {_NODES: nodes}


def split_off_nodes(measured: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Split rows of `measure_with_nodes` into those of results.csv and those of nodes.csv."""
    repeated = measured.explode(_NODES, ignore_index=True)
    labels, nodes = repeated.loc[:, :"seed"], pd.DataFrame(list(repeated[_NODES]))
    return measured.drop(columns=_NODES), labels.join([nodes, repeated.filter(["day", "run"])])


def _results_row(measures: Measures) -> dict[str, Any]:
    trace, episode, sessions = measures.trace, measures.trace.episode, measures.sessions
    day = {key: float(values[0]) for key, values in measures.days.items()}
    session_count = max(day["sessions"], 1)
    unservable = sessions["unavoidable_unmet_kwh"] > _ROUNDING * sessions["energy_kwh"]
    found = day | {
        "regret": np.nan,  # `score` fills it in, since all agents share an episode's bound.
        "under_half_share": np.count_nonzero(sessions["is_under_half"]) / session_count,
        "unservable_share": np.count_nonzero(unservable) / session_count,
        "nearly_served_share": 1 - day["sessions_short"] / session_count,
        "most_starts": int(sessions["starts"].max(initial=0)),
    }
    keys = chain(_COLUMNS, *(_FEATURE_COLUMNS[feature] for feature in sorted(episode.features)))
    row = {key: found[key] if key in found else getattr(trace, key) for key in keys}
    if episode.batteries:
        row |= {key: measures.energy[key].item() for key in ("given_kwh", "storage_given_kwh")}
    voltages = measures.voltages
    return row | {key: voltages[key].item() for key in voltages if not key.endswith("_node")}
