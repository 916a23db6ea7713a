"""What happened with one count of EVs: its measures by day and node, and why it breaks a limit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from evtx_bench.capacity.limits import (
    AGING,
    DELIVERED,
    HIGH_VOLTAGE,
    HOT_SPOT,
    LOW_VOLTAGE,
    OVERLOAD,
    ROUNDING,
    VOLTAGES,
    Limit,
    worse_sign,
    worst_of,
)
from evtx_bench.scoring.measures import Columns, measure
from evtx_gym import Node, ThermalAging, Trace
from evtx_gym.problem.voltage import PhaseLoads
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.support.arrays import Array

# The measures in results.csv. The voltages need impedances.
CSV_COLUMNS = (AGING, HOT_SPOT, OVERLOAD, "delivered_kwh", "deliverable_kwh", *VOLTAGES)
# The constraints by which a node can slow charging.
_MAX_KW, _HEAT, _METER, _VOLTAGE = _CONSTRAINTS = range(4)
_NEARLY_FULL_SHARE, _NEARLY_FULL_PU = 0.01, 0.002  # With less to spare, a constraint is active.
_KELVIN_PER_UNIT = 50.0  # About what one step of rated load adds to a hot transformer's hot spot.


class Cause(NamedTuple):
    """Why a limit breaks, in words, with the node and the day if one can be named."""

    text: str
    node: str = ""
    day: str = ""


@dataclass(frozen=True, eq=False)
class Outcome:
    """The days that one agent played with one count. A day may have several rows, one a draw.

    Attributes:
        days: Each row's date or, in a scenario without files, a name such as "seed 3".
        seeds: The seed that played each row.
        nodes: The columns of `measure_days`, as [row, node].
    """

    days: Array
    seeds: Array
    nodes: Columns

    @cached_property
    def day_count(self) -> int:
        """The number of different days."""
        return len(set(self.days))

    def by_row(self, column: str) -> Array:
        """Return a column at its worst node. For energy that is the first, the whole site."""
        return worst_of(column, self.nodes[column], axis=1)

    def by_node(self, measure: str) -> Array:
        """Return a measure over all days for each node, with NaN where it does not apply."""
        if measure == DELIVERED:
            return _share(self.nodes["delivered_kwh"].sum(0), self.nodes["deliverable_kwh"].sum(0))
        values = self.nodes.get(measure, np.full((1, 1), np.nan))  # A site may have no voltages.
        return values.mean(axis=0) if measure == AGING else worst_of(measure, values)

    def by_day(self, measure: str) -> pd.Series:
        """Return a measure for each day, worst first."""
        if measure == DELIVERED:
            values = _share(self.by_row("delivered_kwh"), self.by_row("deliverable_kwh"))
        else:
            values = self.by_row(measure)
        order = np.argsort(-worse_sign(measure) * values, kind="stable")
        return pd.Series(values[order], self.days[order]).groupby(level=0, sort=False).first()

    def value(self, measure: str) -> float:
        """Return a measure over all days: at its worst node or, for energy, over the whole site."""
        by_node = self.by_node(measure)
        return float(by_node[0] if measure == DELIVERED else worst_of(measure, by_node))

    def judged(self, limit: Limit) -> float:
        """Return the value that a limit's bound is compared with."""
        if not limit.by_worst_day:
            return self.value(limit.measure)
        by_row = worst_of(limit.measure, limit.leveled(self.nodes[limit.measure]), axis=1)
        return float(np.median(by_row) if limit.by_median_day else worst_of(limit.measure, by_row))

    def broken(self, limits: list[Limit]) -> list[Limit]:
        """Return the limits that these days do not keep."""
        return [limit for limit in limits if limit.excess(self.judged(limit)) > 0]

    def resampled(self, limit: Limit, day_weights: Array) -> Array:
        """Return `judged` for bootstrap samples. `day_weights` counts each day: [sample, day].

        A worst day stays in every sample, since it has been seen to happen.
        """
        if limit.by_worst_day:
            return np.full(len(day_weights), self.judged(limit))
        weights = day_weights[:, pd.factorize(self.days)[0]]
        if limit.measure == DELIVERED:
            delivered_kwh = weights @ self.by_row("delivered_kwh")
            return _share(delivered_kwh, weights @ self.by_row("deliverable_kwh"))
        rates = self.nodes[AGING][:, ~np.isnan(self.nodes[AGING][0])]  # Of the transformers.
        return np.fmax.reduce(weights @ rates, axis=1, initial=np.nan) / weights.sum(axis=1)

    def cause(self, limit: Limit, scenario: DescribedScenario) -> Cause:
        """Say where and when these days break a limit."""
        measure, bound = limit.measure, limit.bound or 0
        if measure == DELIVERED:
            return self._cause_of_shortfall(bound, scenario)
        index = int(np.nanargmax(worse_sign(measure) * limit.leveled(self.by_node(measure))))
        node = scenario.nodes[index]
        bound = limit.node_bounds[index] if limit.node_bounds else bound
        of_node = "" if scenario.transformer else f" of {node.name}"
        if measure == AGING:
            return Cause(f"the mean aging rate{of_node} passes {bound:g} h/h", node.name)
        # The meter's limit may vary, so either it or the node's own may be the lower.
        least_kw, most_kw = scenario.extent.meter_max_kw if index == 0 else (np.inf, np.inf)
        node_kw = np.inf if node.max_kw is None else node.max_kw
        load_limits = [_load_limit(scenario, index)] if node_kw < most_kw else []
        if least_kw <= node_kw:
            load_limits.append("the meter's limit")
        by_over = f" by over {bound:g} kW" if bound else ""
        text = {
            HOT_SPOT: f"the hot spot{of_node} passes {bound:g} °C",
            OVERLOAD: f"the load passes {' or '.join(load_limits)}{by_over}",
            LOW_VOLTAGE: f"the voltage at {node.name} falls under {bound:g} pu",
            HIGH_VOLTAGE: f"the voltage at {node.name} passes {bound:g} pu",
        }[measure]
        day = str(self.days[np.nanargmax(worse_sign(measure) * self.nodes[measure][:, index])])
        return Cause(f"{text} on {day}", node.name, day)

    def _cause_of_shortfall(self, share: float, scenario: DescribedScenario) -> Cause:
        """Name the constraint that withheld the most energy from drivers."""
        text = f"drivers get under {100 * share:g}% of their energy"
        withheld_kwh = self.nodes["withheld_kwh"].sum(axis=0)
        short_kwh = (self.by_row("deliverable_kwh") - self.by_row("delivered_kwh")).sum()
        if withheld_kwh.sum() < short_kwh / 2:
            return Cause(f"{text}, though there is room for it")
        index, constraint = divmod(int(withheld_kwh.argmax()), len(_CONSTRAINTS))
        node = scenario.nodes[index]
        of_node = "" if scenario.transformer else f" of {node.name}"
        name = {
            _MAX_KW: _load_limit(scenario, index),
            _HEAT: f"the {getattr(node.aging, 'max_hot_spot_c', 0):g} °C limit{of_node}",
            _METER: "the meter's limit",
            _VOLTAGE: f"the voltage at {node.name}",
        }[constraint]
        mostly = "mostly " if withheld_kwh.max() < 0.9 * short_kwh else ""
        return Cause(f"{text}, held back {mostly}by {name}", node.name)


def _share(delivered_kwh: Array, deliverable_kwh: Array) -> Array:
    """Divide the two. Where nothing could be delivered, nothing is lacking."""
    whole = np.ones(len(delivered_kwh))
    return np.divide(delivered_kwh, deliverable_kwh, out=whole, where=deliverable_kwh > 0)


def _load_limit(scenario: DescribedScenario, index: int) -> str:
    """Name a node's limit on load. On a grid file that is a cable or switch, with its amperes."""
    node = scenario.nodes[index]
    if scenario.street and (element := scenario.street.grid.limited_by[index]):
        return f"the rating of {element}"
    name = f"the {round(node.max_kw or 0, 1):g} kW limit"
    if scenario.transformer is None:
        name += f" of {node.name}"
    if scenario.phases:
        name += f" ({1000 * (node.max_kw or 0) / (3**0.5 * scenario.phases.nominal_v):.0f} A)"
    return name


def measure_days(trace: Trace, days: int, nodes: Sequence[Node]) -> Columns:
    """Pick what the limits need from the measures of an episode of `days` days, as [day, node].

    `nodes` have the limits that count. The trace's own may be lower, for the agent to aim at.
    """
    episode, day_steps = trace.episode, trace.episode.steps // days
    is_lowered = episode.nodes != nodes
    judged = replace(trace, episode=replace(episode, nodes=nodes)) if is_lowered else trace
    measures = measure(judged, day_steps=day_steps)
    aging_rate = measures.nodes["life_lost_hours"] / (day_steps * episode.step_hours)
    columns = {
        AGING: np.minimum(aging_rate, 1e300),  # An infinite rate could not be interpolated.
        HOT_SPOT: measures.nodes["peak_hot_spot_c"],
        **{key: measures.service[key] for key in (OVERLOAD, "delivered_kwh", "deliverable_kwh")},
        "peak_kw": measures.nodes["peak_kw"],
        "withheld_kwh": _withheld_kwh(trace, measures.sessions, days),
    }
    if any(node.impedance for node in nodes):
        voltage_pu = judged.ac_voltage_pu.reshape(len(nodes), 3, days, day_steps)
        lowest_pu = np.fmin.reduce(voltage_pu, axis=(1, 3)).T
        # A step without a solution counts as 0, at the node that the linear model has lowest.
        if len(unsolved := np.flatnonzero(~judged.ac_flow.solved)):
            weakest = judged.voltage_pu[..., unsolved].min(axis=1).argmin(axis=0)
            lowest_pu[unsolved // day_steps, weakest] = 0.0
        columns |= {LOW_VOLTAGE: lowest_pu, HIGH_VOLTAGE: np.fmax.reduce(voltage_pu, axis=(1, 3)).T}
    return columns


def _withheld_kwh(trace: Trace, sessions: Columns, days: int) -> Array:
    """Blame the energy that drivers lack on constraints, as [day of arrival, node, constraint].

    An EV's avoidable shortfall is spread evenly over the steps in which it was slowed while a
    constraint on its path was active.
    """
    episode = trace.episode
    withheld_kwh = np.zeros((days, len(episode.nodes) * len(_CONSTRAINTS)))
    short_kwh = sessions["unmet_kwh"] - sessions["unavoidable_unmet_kwh"]
    short = np.flatnonzero(short_kwh > ROUNDING * sessions["energy_kwh"])
    if len(short):
        evs, steps = sessions["ev"][short], np.arange(episode.steps)
        blamed = _active_constraints(trace)[episode.node[evs]]
        is_parked = (episode.arrival[evs, None] <= steps) & (steps <= episode.departure[evs, None])
        is_slowed = trace.power_kw[evs] < (1 - ROUNDING) * episode.max_kw[evs, None]
        rows, columns = np.nonzero(is_parked & is_slowed & (blamed >= 0))
        pieces_kwh = short_kwh[short][rows] / np.bincount(rows)[rows]
        np.add.at(withheld_kwh, (sessions["day"][short][rows], blamed[rows, columns]), pieces_kwh)
    return withheld_kwh.reshape(days, len(episode.nodes), len(_CONSTRAINTS))


def _active_constraints(trace: Trace) -> Array:
    """Find what slows charging at each node, as [node, step].

    That is the active constraint with the least power to spare between the node and the source,
    or else a voltage at its limit. It is given as an index into [node, constraint], or as -1.
    """
    episode = trace.episode
    loads = PhaseLoads(episode, trace.power_kw) if episode.phases else None
    spare_kw = np.full((len(episode.nodes), len(_CONSTRAINTS), episode.steps), np.inf)
    spare_kw[:, _MAX_KW] = episode.limit_kw[:, None] - [node.load_kw for node in trace.nodes]
    if loads:
        spare_kw[:, _MAX_KW] = (loads.load_room_kw[1] - loads.charging_kw).min(axis=1)
    if episode.meter:
        spare_kw[0, _METER] = episode.meter.max_kw - trace.load_kw
    for node_spare_kw, played, node in zip(spare_kw, trace.nodes, episode.nodes, strict=True):
        if isinstance(node.aging, ThermalAging):
            spare_k = node.aging.max_hot_spot_c - played.priced_hot_spot_c
            node_spare_kw[_HEAT] = spare_k / _KELVIN_PER_UNIT * (node.rated_kw or 0)
        nearly_full_kw = _NEARLY_FULL_SHARE * (node.max_kw or node.rated_kw or played.peak_kw)
        node_spare_kw[node_spare_kw > max(episode.min_kw.max(), nearly_full_kw)] = np.inf
    spare_kw = np.maximum(spare_kw, 0.0)

    least_kw = spare_kw.min(axis=1)
    tightest = spare_kw.argmin(axis=1) + len(_CONSTRAINTS) * np.arange(len(episode.nodes))[:, None]
    for index, parent in enumerate(episode.parents[1:], start=1):
        tightest[index] = np.where(least_kw[parent] < least_kw[index], *tightest[[parent, index]])
        least_kw[index] = np.minimum(least_kw[parent], least_kw[index])
    otherwise = np.full(episode.steps, -1)
    if loads and (phases := episode.phases):
        low_pu, high_pu = phases.aim_pu
        spare_pu = np.minimum(loads.voltage_pu - low_pu, high_pu - loads.voltage_pu)
        worst_voltage = len(_CONSTRAINTS) * spare_pu.min(axis=1).argmin(axis=0) + _VOLTAGE
        otherwise = np.where(spare_pu.min(axis=(0, 1)) < _NEARLY_FULL_PU, worst_voltage, -1)
    return np.where(np.isfinite(least_kw), tightest, otherwise)
