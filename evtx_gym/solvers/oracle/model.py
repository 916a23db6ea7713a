"""The offline problem as a readable Pyomo model.

HiGHS's QP solver stalls on this problem, and would not cover heat. So the model is linear: each
convex piece of the cost is a variable that is held up by tangents.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from evtx_gym.problem.episode import GridEpisode, at_or_below
from evtx_gym.problem.network import ProxyAging, ThermalAging
from evtx_gym.problem.thermal import ThermalModel, lag_targets
from evtx_gym.solvers.oracle.equipment import add_batteries, gained_kwh, net_kw

Curve = Callable[[float], tuple[float, float]]  # A convex function's value and slope.

_DUST = 1e-12  # HiGHS drops smaller coefficients, and prints a warning for them.
_FIRST_TANGENTS = 6
_FIRST_HOT_SPOTS_C = (60.0, 80.0, 95.0, 110.0, 125.0, 140.0)


@dataclass(frozen=True)
class Piece:
    """`variable >= curve(argument)`, as far as the tangents so far say."""

    variable: Any
    argument: Any
    curve: Curve
    first_points: Iterable[float]
    is_cost: bool = True  # If not, it is a temperature.

    def tangent(self, point: float) -> Any:
        """The constraint that makes the piece exact at this point."""
        value, slope = self.curve(point)
        slope = slope if abs(slope) > _DUST else 0.0
        return self.variable >= float(value - slope * point) + float(slope) * self.argument


def build_model(episode: GridEpisode) -> Any:
    """The schedules `power_kw[j, t]` and `given_kw`, with `charging_kw` and `unmet_cost`.

    `model.pieces` lists the convex pieces, and `model.tangents` takes their tangents.
    """
    stays = [range(a, d + 1) for a, d in zip(episode.arrival, episode.departure, strict=True)]
    present: dict[tuple[int, int], list[int]] = {}  # The EVs at or below a node, in a step.
    for j, stay in enumerate(stays):
        n = int(episode.node[j])
        while n >= 0:
            for t in stay:
                present.setdefault((n, t), []).append(j)
            n = episode.parents[n]
    base_kw, limit_kw = (
        at_or_below(episode.parents, episode.node_load_kw),
        episode.limit_kw[:, None],
    )
    headroom_kw = np.maximum(limit_kw - base_kw, 0)
    if episode.meter:
        headroom_kw[0] = np.clip(episode.meter.max_kw - base_kw[0], 0, headroom_kw[0])
    discharge_kw = episode.batteries.discharge_kw if episode.batteries else np.zeros(len(stays))
    least_kw = -np.clip(limit_kw + base_kw, 0, discharge_kw.sum())

    model = pyo.ConcreteModel()
    model.evs = pyo.Set(initialize=range(len(stays)))
    model.places = pyo.Set(initialize=sorted(present), dimen=2)
    pairs = [(j, t) for j, stay in enumerate(stays) for t in stay]
    model.power_kw = pyo.Var(pairs, bounds=lambda _, j, t: (0, float(episode.max_kw[j])))
    model.givers = pyo.Set(initialize=[(j, t) for j, t in pairs if discharge_kw[j]], dimen=2)
    model.given_kw = pyo.Var(model.givers, bounds=lambda _, j, t: (0, float(discharge_kw[j])))
    model.unmet_kwh = pyo.Var(model.evs, bounds=(0, None))
    model.charging_kw = pyo.Var(
        model.places, bounds=lambda _, n, t: (float(least_kw[n, t]), float(headroom_kw[n, t]))
    )
    model.energy_balance = pyo.Constraint(
        model.evs,
        rule=lambda m, j: (
            sum(gained_kwh(m, episode, j, t) for t in stays[j]) + m.unmet_kwh[j]
            == float(episode.energy_kwh[j])
        ),
    )
    model.power_balance = pyo.Constraint(
        model.places,
        rule=lambda m, n, t: sum(net_kw(m, j, t) for j in present[n, t]) == m.charging_kw[n, t],
    )
    add_batteries(model, episode)
    model.present, model.pieces, model.tangents = present, [], pyo.ConstraintList()
    model.unmet_cost = pyo.Expression(expr=_unmet_cost(model, episode))
    return model


def _unmet_cost(model: Any, episode: GridEpisode) -> Any:
    per_kwh = episode.penalty_per_kwh * ~episode.is_storage
    values = ((1 - episode.fairness) * per_kwh).tolist()
    cost = sum(values[j] * model.unmet_kwh[j] for j in model.evs)
    if episode.fairness == 0:
        return cost
    model.unfairness = pyo.Var(model.evs, bounds=(0, None))
    for j, energy_kwh in enumerate(episode.energy_kwh):
        curve = partial(_square, episode.fairness * per_kwh[j] / energy_kwh)
        points = np.linspace(0, energy_kwh, _FIRST_TANGENTS)[1:]
        model.pieces.append(Piece(model.unfairness[j], model.unmet_kwh[j], curve, points))
    return cost + sum(model.unfairness.values())


def network_cost(model: Any, episode: GridEpisode) -> Any:
    """Add the nodes' aging to the model. Returns its cost plus the energy bill."""
    model.aging = pyo.VarList(bounds=(0, None))
    model.heat, model.lags = pyo.VarList(), pyo.ConstraintList()
    prices = (episode.step_hours * episode.price_per_kwh).tolist()
    cost = sum(prices[t] * model.charging_kw[n, t] for n, t in model.places if n == 0 and prices[t])
    base_kw = at_or_below(episode.parents, episode.node_load_kw)
    for n, node in enumerate(episode.nodes):
        if isinstance(node.aging, ProxyAging):
            cost += _proxy_cost(model, episode, n, node.aging, base_kw[n])
        elif isinstance(node.aging, ThermalAging):
            cost += _thermal_cost(model, episode, n, node.aging, base_kw[n])
    return cost


def _proxy_cost(model: Any, episode: GridEpisode, n: int, aging: ProxyAging, base_kw: Any) -> Any:
    rated_kw, alpha = episode.nodes[n].rated_kw or np.nan, aging.alpha
    # Tangents past the load that any EV would pay for are steep, and only hurt the numerics.
    best = (
        episode.penalty_per_kwh.max() * (1 + episode.fairness) - episode.price_per_kwh.min()
    ).clip(0)
    with np.errstate(over="ignore"):
        worth_kw = rated_kw * (best * rated_kw * episode.step_hours / alpha) ** (1 / (alpha - 1))
    cost = 0.0
    for t in range(episode.steps):
        curve = partial(_proxy, rated_kw, alpha, base_kw[t])
        cost += _of_charging(model, episode, (n, t), curve, max(worth_kw - base_kw[t], 0.0))
    return cost


def _thermal_cost(
    model: Any, episode: GridEpisode, n: int, aging: ThermalAging, base_kw: Any
) -> Any:
    thermal, hours = aging.model, episode.step_hours
    rated_kw = (episode.nodes[n].rated_kw or np.nan) * thermal.power_factor
    lag_minutes = thermal.k11 * thermal.oil_minutes, thermal.k22 * thermal.winding_minutes
    decays = np.exp(-60 * hours / np.array(lag_minutes)).tolist()
    lags = lag_targets(thermal, base_kw[0] / rated_kw, episode.ambient_c[0])[:2].tolist()
    life = partial(_life, thermal, hours * (aging.life_price or 0.0))
    cost, coldest = 0.0, (float(episode.ambient_c.min()), 0.0)
    for t in range(episode.steps):
        for lag, rise in enumerate((_oil_rise, _winding_rise)):
            curve = partial(rise, thermal, rated_kw, base_kw[t])
            target = _of_charging(model, episode, (n, t), curve, 3 * rated_kw - base_kw[t], False)
            target += float(episode.ambient_c[t]) if lag == 0 else 0.0
            before, lags[lag] = lags[lag], model.heat.add()
            lags[lag].setlb(coldest[lag])  # HiGHS can call a free one optimal far below this.
            model.lags.add(lags[lag] == decays[lag] * before + (1 - decays[lag]) * target)
        hot_spot_c, life_cost, excess_k = lags[0] + lags[1], model.aging.add(), model.aging.add()
        model.pieces.append(Piece(life_cost, hot_spot_c, life, _FIRST_HOT_SPOTS_C))
        model.lags.add(excess_k >= hot_spot_c - aging.max_hot_spot_c)
        cost += life_cost + hours * (aging.overheat_price or 0.0) * excess_k
    return cost


def _of_charging(
    model: Any,
    episode: GridEpisode,
    place: tuple[int, int],
    curve: Curve,
    likely_kw: float,
    is_cost: bool = True,
) -> Any:
    """A variable for a curve of a node's charging in a step, or a number if there can be none."""
    if place not in model.present:
        return float(curve(0.0)[0])
    charging_kw, chargers_kw = model.charging_kw[place], episode.max_kw[model.present[place]].sum()
    most_kw = max(
        min(np.inf if charging_kw.ub is None else charging_kw.ub, chargers_kw, likely_kw), 0
    )
    points = np.linspace(
        charging_kw.lb, most_kw, _FIRST_TANGENTS if most_kw > charging_kw.lb else 1
    )
    model.pieces.append(Piece(model.aging.add(), charging_kw, curve, points, is_cost))
    return model.pieces[-1].variable


def _square(weight: float, x: float) -> tuple[float, float]:
    return weight * x * x, 2 * weight * x


def _proxy(rated_kw: float, alpha: float, base_kw: float, kw: float) -> tuple[float, float]:
    load_pu = (base_kw + kw) / rated_kw
    return abs(load_pu) ** alpha, alpha * np.sign(load_pu) * abs(load_pu) ** (alpha - 1) / rated_kw


def _winding_rise(
    thermal: ThermalModel, rated_kw: float, base_kw: float, kw: float
) -> tuple[float, float]:
    share, slope = _proxy(rated_kw, thermal.winding_exponent, base_kw, kw)
    return thermal.hot_spot_rise_k * share, thermal.hot_spot_rise_k * slope


def _oil_rise(
    thermal: ThermalModel, rated_kw: float, base_kw: float, kw: float
) -> tuple[float, float]:
    load_pu, ratio = (base_kw + kw) / rated_kw, thermal.loss_ratio
    losses = 1 + ratio * load_pu**2
    rise_k = thermal.top_oil_rise_k * (losses / (1 + ratio)) ** thermal.oil_exponent
    return rise_k, rise_k * thermal.oil_exponent * 2 * ratio * load_pu / (losses * rated_kw)


def _life(thermal: ThermalModel, price: float, hot_spot_c: float) -> tuple[float, float]:
    cost = price * float(thermal.aging_rate(hot_spot_c))
    growth = np.log(2) / 6 if thermal.paper == "plain" else 15000 / (hot_spot_c + 273) ** 2
    return cost, cost * growth
