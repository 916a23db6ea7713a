"""The offline problem as a readable Pyomo model.

HiGHS's QP solver stalls on this problem, and would not cover heat. So the model is linear: each
convex piece of the cost is a variable that is held up by tangents. Indices are j for an EV, n for a
node, t for a step and p for a phase.
"""

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from evtx_gym.problem.episode import GridEpisode, at_or_below
from evtx_gym.problem.network import ProxyAging, ThermalAging
from evtx_gym.problem.thermal import ThermalModel, start_lags
from evtx_gym.problem.voltage import (
    PHASE_SHARES,
    PRICE_PER_DROP,
    PhaseLoads,
    drop_weights,
    phases_of,
)
from evtx_gym.solvers.one_way import most_powers_kw
from evtx_gym.support.arrays import Array

Tangent = tuple[float, float]  # A convex function's value and slope at a point.

_DUST = 1e-12  # HiGHS drops smaller coefficients, and prints a warning for them.
_FIRST_TANGENTS = 6
_FIRST_HOT_SPOTS_C = (60.0, 80.0, 95.0, 110.0, 125.0, 140.0)
_NODES_PER_ROUND = 2  # A round adds the limits of so many nodes for each phase and step: the worst.


class Piece(NamedTuple):
    """`variable >= curve(argument)`, as far as the tangents so far say."""

    variable: Any
    argument: Any
    curve: Callable[[float], Tangent]
    first_points: Iterable[float]
    is_cost: bool = True  # If not, it is a temperature.

    def tangent(self, point: float) -> Any:
        """The constraint that makes the piece exact at this point."""
        value, slope = self.curve(point)
        slope = slope if abs(slope) > _DUST else 0.0
        return self.variable >= float(value - slope * point) + float(slope) * self.argument


def build_model(episode: GridEpisode) -> Any:
    """The variables and hard limits of an episode, without an objective.

    The schedules are `power_kw[j, t]` and `given_kw[j, t]`, whose net sum at or below a node is
    `charging_kw[n, t]`. The EVs' own costs are `unmet_cost` and `battery_cost`. `pieces` lists the
    convex pieces, `rules` takes further constraints, and `amounts` further variables from 0 up.
    """
    stays = [range(a, d + 1) for a, d in zip(episode.arrival, episode.departure, strict=True)]
    present: dict[tuple[int, int], list[int]] = {}  # The EVs at or below a node, in a step.
    for j, stay in enumerate(stays):
        n = int(episode.node[j])
        while n >= 0:
            for t in stay:
                present.setdefault((n, t), []).append(j)
            n = episode.parents[n]
    base_kw = at_or_below(episode.parents, episode.node_load_kw)
    most_kw = np.maximum(episode.limit_kw[:, None] - base_kw, 0)
    if episode.meter:
        most_kw[0] = np.clip(episode.meter.max_kw - base_kw[0], 0, most_kw[0])
    discharge_kw = episode.batteries.discharge_kw if episode.batteries else np.zeros(len(stays))
    least_kw = -np.clip(episode.limit_kw[:, None] + base_kw, 0, discharge_kw.sum())

    model = pyo.ConcreteModel()
    model.present, model.base_kw, model.pieces, model.phases = present, base_kw, [], None
    model.rules, model.amounts = pyo.ConstraintList(), pyo.VarList(bounds=(0, None))
    pairs = [(j, t) for j, stay in enumerate(stays) for t in stay]
    model.power_kw = pyo.Var(pairs, bounds=lambda _, j, t: (0, float(episode.max_kw[j])))
    model.givers = pyo.Set(initialize=[(j, t) for j, t in pairs if discharge_kw[j]], dimen=2)
    model.given_kw = pyo.Var(model.givers, bounds=lambda _, j, t: (0, float(discharge_kw[j])))
    model.unmet_kwh = pyo.Var(range(len(stays)), bounds=(0, None))
    model.charging_kw = pyo.Var(sorted(present))
    for (n, t), charging_kw in model.charging_kw.items():
        charging_kw.bounds = float(least_kw[n, t]), float(most_kw[n, t])
        model.rules.add(charging_kw == sum(net_kw(model, j, t) for j in present[n, t]))
    model.battery_cost = sum(_add_energy_balance(model, episode, *ev) for ev in enumerate(stays))
    model.unmet_cost = pyo.Expression(expr=_unmet_cost(model, episode))
    return model


def net_kw(model: Any, j: int, t: int) -> Any:
    """What an EV takes, less what it gives."""
    return model.power_kw[j, t] - (model.given_kw[j, t] if (j, t) in model.givers else 0)


def _add_energy_balance(model: Any, episode: GridEpisode, j: int, stay: range) -> Any:
    """Tie an EV's unmet energy to its powers, and keep a battery in its range and under its taper.

    Returns the cost of its wear and, for storage, of the energy that it loses.
    """
    batteries, hours = episode.batteries, episode.step_hours
    energy_kwh = float(episode.energy_kwh[j])
    if batteries is None or np.isnan(batteries.capacity_kwh[j]):
        taken_kwh = hours * sum(model.power_kw[j, t] for t in stay)
        model.rules.add(model.unmet_kwh[j] == energy_kwh - taken_kwh)
        return 0.0
    deepest_kwh = float(batteries.deepest_kwh(episode.energy_kwh)[j])
    # The taper is a line in what the battery lacks, so two points give it.
    full_kw = float(batteries.most_kw(episode.max_kw, np.array(0))[j])
    per_hour = float(batteries.most_kw(episode.max_kw, np.array(1))[j]) - full_kw
    max_kw, discharge_kw = (float(kw[j]) for kw in most_powers_kw(episode))
    cost, left_kwh = 0.0, energy_kwh
    for t in stay:
        if full_kw < episode.max_kw[j]:
            model.rules.add(model.power_kw[j, t] <= full_kw + per_hour * left_kwh)
        given_kw = model.given_kw[j, t] if (j, t) in model.givers else 0.0
        if discharge_kw:  # Taking and giving share the step's time.
            model.rules.add(model.power_kw[j, t] / max_kw + given_kw / discharge_kw <= 1)
        gain_kw = model.power_kw[j, t] - given_kw / float(batteries.efficiency[j]) ** 2
        after_kwh = model.unmet_kwh[j] if t == stay[-1] else model.amounts.add()
        after_kwh.setub(deepest_kwh)
        model.rules.add(after_kwh == left_kwh - hours * gain_kw)
        cost += hours * float(batteries.wear_per_kwh[j]) * given_kw
        left_kwh = after_kwh
    if batteries.stationary[j]:
        cost += float(episode.penalty_per_kwh[j]) * (left_kwh - energy_kwh)
    return cost


def _unmet_cost(model: Any, episode: GridEpisode) -> Any:
    """The drivers' penalties. Fairness makes a part of each quadratic."""
    cost, fairness = 0.0, episode.fairness
    for j in np.flatnonzero(~episode.is_storage).tolist():
        per_kwh, energy_kwh = float(episode.penalty_per_kwh[j]), episode.energy_kwh[j]
        cost += (1 - fairness) * per_kwh * model.unmet_kwh[j]
        if fairness:
            curve = partial(_square, fairness * per_kwh / energy_kwh)
            points = np.linspace(0, energy_kwh, _FIRST_TANGENTS)[1:]
            model.pieces.append(Piece(model.amounts.add(), model.unmet_kwh[j], curve, points))
            cost += model.pieces[-1].variable
    return cost


def network_cost(model: Any, episode: GridEpisode) -> Any:
    """Add the nodes' aging and the meter to the model. Returns their cost plus the energy bill."""
    prices = (episode.step_hours * episode.price_per_kwh).tolist()
    cost = sum(prices[t] * model.charging_kw[n, t] for n, t in model.present if n == 0)
    for n, node in enumerate(episode.nodes):
        if isinstance(node.aging, ProxyAging):
            cost += _proxy_cost(model, episode, n, node.aging)
        elif isinstance(node.aging, ThermalAging):
            cost += _thermal_cost(model, episode, n, node.aging)
    if (meter := episode.meter) is None:
        return cost
    # The meter bills only what charging adds to the base load's own peak and export.
    model.peak_kw, base_kw = pyo.Var(bounds=(meter.peak_from_kw, None)), model.base_kw[0]
    cost += meter.peak_price_per_kw * (model.peak_kw - base_kw.max(initial=meter.peak_from_kw))
    losses = episode.step_hours * (episode.price_per_kwh - meter.export_price_per_kwh)
    for t, root_kw in enumerate(base_kw.tolist()):
        load_kw = root_kw + (model.charging_kw[0, t] if (0, t) in model.present else 0)
        export_kw = model.amounts.add()
        model.rules.add(model.peak_kw >= load_kw)
        model.rules.add(export_kw >= -load_kw)
        cost += float(losses[t]) * (export_kw + min(root_kw, 0.0))
    return cost


def _proxy_cost(model: Any, episode: GridEpisode, n: int, aging: ProxyAging) -> Any:
    """The paper's aging term of one node, summed over the steps."""
    rated_kw, alpha = episode.nodes[n].rated_kw or np.nan, aging.alpha
    # Tangents past the load that any EV would pay for are steep, and only hurt the numerics.
    value = episode.penalty_per_kwh.max() * (1 + episode.fairness) - episode.price_per_kwh.min()
    with np.errstate(over="ignore"):
        paid_pu = (value.clip(0) * rated_kw * episode.step_hours / alpha) ** (1 / (alpha - 1))
    curve, paid_kw = partial(_power_law, rated_kw, alpha), rated_kw * paid_pu
    return sum(_convex_in_load(model, n, t, curve, paid_kw, True) for t in range(episode.steps))


def _thermal_cost(model: Any, episode: GridEpisode, n: int, aging: ThermalAging) -> Any:
    """The lost life and overheating of one node, whose hot spot is the sum of two lags."""
    thermal, hours = aging.model, episode.step_hours
    rated_kw = (episode.nodes[n].rated_kw or np.nan) * thermal.power_factor
    decays = np.exp(-hours / thermal.lag_hours).tolist()
    first_pu = model.base_kw[n, 0] / rated_kw
    lags = start_lags(thermal, first_pu, episode.ambient_c[0], episode.start_heat, n)[:2].tolist()
    # HiGHS can call a free temperature optimal far below what is possible, so each gets a bound.
    coldest = min(float(episode.ambient_c.min()), lags[0]), min(0.0, lags[1])
    cost, life = 0.0, partial(_life, thermal, hours * (aging.life_price or 0.0))
    rises = partial(_oil_rise, thermal, rated_kw), partial(_winding_rise, thermal, rated_kw)
    for t, ambient_c in enumerate(episode.ambient_c.tolist()):
        for lag, rise in enumerate(rises):
            target = _convex_in_load(model, n, t, rise, 3 * rated_kw, is_cost=False)
            target += ambient_c if lag == 0 else 0.0
            before, lags[lag] = lags[lag], model.amounts.add()
            lags[lag].setlb(coldest[lag])
            model.rules.add(lags[lag] == decays[lag] * before + (1 - decays[lag]) * target)
        life_cost, excess_k = model.amounts.add(), model.amounts.add()
        model.pieces.append(Piece(life_cost, sum(lags), life, _FIRST_HOT_SPOTS_C))
        model.rules.add(excess_k >= sum(lags) - aging.max_hot_spot_c)
        cost += life_cost + hours * (aging.overheat_price or 0.0) * excess_k
    return cost


def _convex_in_load(
    model: Any, n: int, t: int, curve: Callable[[float], Tangent], likely_kw: float, is_cost: bool
) -> Any:
    """A piece's variable for a curve of a node's load, or a number if no EV can change that load.

    The first tangents reach up to the load `likely_kw` at most.
    """
    base_kw = float(model.base_kw[n, t])
    if (n, t) not in model.present:
        return float(curve(base_kw)[0])
    charging_kw, variable = model.charging_kw[n, t], model.amounts.add()
    chargers_kw = sum(model.power_kw[j, t].ub for j in model.present[n, t])
    room_kw = np.inf if charging_kw.ub is None else charging_kw.ub
    most_kw = max(min(room_kw, chargers_kw, likely_kw - base_kw), 0)
    points = np.unique(np.linspace(charging_kw.lb, most_kw, _FIRST_TANGENTS))
    model.pieces.append(Piece(variable, base_kw + charging_kw, curve, base_kw + points, is_cost))
    return variable


class PhaseCosts:
    """The cost of voltages and phase loads past their limits, as the variable `cost`.

    There are too many limits to state them all, so each is added once a schedule violates it.
    Those that `binding` marks with their sign are added at once. Arrays are
    [load or drop, phase, node, step].
    """

    def __init__(self, model: Any, episode: GridEpisode, binding: Array | None) -> None:
        self._model, self._episode, phases = model, episode, phases_of(episode)
        self.cost = model.amounts.add()
        self._costs: list[Any] = []
        idle = PhaseLoads(episode, np.zeros((len(episode.arrival), episode.steps)))
        rooms = np.array([idle.load_room_kw, idle.drop_room])
        self._low, self._high = rooms.transpose(1, 0, 3, 2, 4)
        self._prices = np.array([phases.overload_price, PRICE_PER_DROP * phases.voltage_price])
        self._has_low, self._has_high = np.zeros((2, *self._low.shape), bool)
        self._weights = cache(partial(_phase_weights, episode))
        if binding is not None:
            self._add(binding)

    def add_violated(self, power_kw: Array) -> None:
        """Add the limits that a schedule violates by most in each step."""
        loads = PhaseLoads(self._episode, power_kw)
        values = np.array([loads.charging_kw, loads.charging_drop]).swapaxes(1, 2)
        excess = values - np.clip(values, self._low, self._high)
        excess *= self._prices[:, None, None, None]
        excess[np.where(excess > 0, self._has_high, self._has_low)] = 0.0
        worst = np.sort(abs(excess), axis=2)[:, :, -_NODES_PER_ROUND:][:, :, :1]
        self._add(np.sign(excess) * (abs(excess) >= np.maximum(worst, _DUST)))

    def _add(self, signs: Array) -> None:
        """Add the upper limits where `signs` is 1, and the lower ones where it is -1."""
        model, hours = self._model, self._episode.step_hours
        for is_drop, p, n, t in np.argwhere(signs).tolist():
            at, weights = (is_drop, p, n, t), self._weights(n, p, is_drop)
            unit = abs(weights).max()  # Drops are tiny, so each constraint is scaled to kW.
            evs = [j for j in model.present[0, t] if abs(weights[j]) > _DUST * unit]
            kw = pyo.quicksum(float(weights[j] / unit) * net_kw(model, j, t) for j in evs)
            limit_kw = float((self._high if signs[at] > 0 else self._low)[at] / unit)
            excess_kw = model.amounts.add()
            model.rules.add(excess_kw >= int(signs[at]) * (kw - limit_kw))
            self._costs.append(float(hours * self._prices[is_drop] * unit) * excess_kw)
        self._has_low |= signs < 0
        self._has_high |= signs > 0
        if signs.any():
            model.rules.add(self.cost >= pyo.quicksum(self._costs))


def _phase_weights(episode: GridEpisode, n: int, p: int, is_drop: bool) -> Array:
    """What a kW of each EV adds to a node's drop or load on one phase."""
    here = np.eye(1, len(episode.nodes), n)[0]
    by_phase = np.outer(here, np.eye(3)[p])
    if is_drop:  # It builds up in every line between the node and the root.
        on_path = at_or_below(episode.parents, here)
        by_phase = on_path[:, None] * drop_weights(episode.nodes, phases_of(episode))[0][:, p]
    for node, parent in enumerate(episode.parents[1:], start=1):
        by_phase[node] += by_phase[parent]
    return (by_phase[episode.node] * PHASE_SHARES[phases_of(episode).ev_phase]).sum(axis=1)


def _square(weight: float, x: float) -> Tangent:
    return weight * x * x, 2 * weight * x


def _power_law(rated_kw: float, alpha: float, load_kw: float) -> Tangent:
    load_pu = load_kw / rated_kw
    return abs(load_pu) ** alpha, alpha * np.sign(load_pu) * abs(load_pu) ** (alpha - 1) / rated_kw


def _winding_rise(thermal: ThermalModel, rated_kw: float, load_kw: float) -> Tangent:
    share, slope = _power_law(rated_kw, thermal.winding_exponent, load_kw)
    return thermal.hot_spot_rise_k * share, thermal.hot_spot_rise_k * slope


def _oil_rise(thermal: ThermalModel, rated_kw: float, load_kw: float) -> Tangent:
    load_pu, ratio = load_kw / rated_kw, thermal.loss_ratio
    losses = 1 + ratio * load_pu**2
    rise_k = thermal.top_oil_rise_k * (losses / (1 + ratio)) ** thermal.oil_exponent
    return rise_k, rise_k * thermal.oil_exponent * 2 * ratio * load_pu / (losses * rated_kw)


def _life(thermal: ThermalModel, price: float, hot_spot_c: float) -> Tangent:
    cost = price * float(thermal.aging_rate(hot_spot_c))
    growth = np.log(2) / 6 if thermal.paper == "plain" else 15000 / (hot_spot_c + 273) ** 2
    return cost, cost * growth
