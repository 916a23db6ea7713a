"""The smooth part of the cost, the energy bill and transformer aging, and its quadratic model.

The model is a gradient and a curvature for each node and step. For a thermal node the gradient is
backpropagated through the lags of oil and winding. The limit on its hot spot is priced by an
augmented Lagrangian, as `constraints.py` explains for the linear limits.
"""

from typing import NamedTuple

import numpy as np

from evtx_gym.core import aging
from evtx_gym.core.state import PROXY, THERMAL, columns, record_type
from evtx_gym.solvers.descent.constraints import adapted_boost
from evtx_gym.solvers.descent.inputs import Site
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel

# At no load a curvature can be zero or infinite, so it is taken at these loads or more.
_LEAST_PU, _TINY_PU = 0.05, 1e-6
_NEAR_KELVIN = 3.0  # So near to the limit, its whole penalty weight counts as curvature.
_FADING = 0.8  # Further away that share fades by this factor in each sweep, lest the load swing.

# A thermal node in one step.
_HEAT = record_type(
    # The steady rises at this load, and their slopes. They are kept, since powers are slow.
    columns("f8", "load_kw", "oil_rise_k", "winding_rise_k", "oil_k_per_kw", "winding_k_per_kw"),
    columns("f8", "oil_decay", "winding_decay"),  # As in `state.NODE`, for this step's length.
    # Of the hot spot's limit. See `adapted_boost` and _NEAR_KELVIN.
    columns("f8", "multiplier", "boost", "last_move", "penalty_share"),
    columns("f8", "gradient", "curvature"),  # Of this step's cost by its hot spot.
    columns("f8", "oil_price", "winding_price"),  # What a kelvin at this step's start will cost.
    columns("f8", "in_use"),  # 1 if an EV can charge at or below the node in this step.
)


class NodeCosts(NamedTuple):
    """Loads count everything at or below a node. From `base_kw` on, arrays are [node, step]."""

    step_hours: Array
    nodes: Array
    price_per_kw: Array
    ambient_c: Array
    base_kw: Array
    charging_kw: Array  # Expected. This and the rest are kept only for the nodes that age.
    gradient: Array  # Per kW of charging.
    curvature: Array
    heat: Array


def new_node_costs(site: Site, base_kw: Array) -> NodeCosts:
    """The costs before any charging. `base_kw` is the base load at or below each node."""
    heat = np.zeros(base_kw.shape, _HEAT)
    heat["load_kw"], heat["boost"], heat["penalty_share"] = np.nan, 1.0, 0.05
    for name in ("oil_decay", "winding_decay"):
        heat[name] = site.nodes[name][:, None] ** (site.step_hours / site.step_hours[0])
    series = site.step_hours * site.price_per_kwh, np.array(site.ambient_c)
    model = np.zeros(base_kw.shape), np.zeros(base_kw.shape), np.zeros(base_kw.shape)
    return NodeCosts(site.step_hours, site.nodes, *series, base_kw, *model, heat)


@inner_kernel(inline="never")
def linearise(costs: NodeCosts, price_scale: float, brake: float, caution: float) -> float:
    """Update the multipliers of overheating, and then the gradients and curvatures.

    Args:
        costs: With the present charging.
        price_scale: A price per kW and step, which scales the penalty weight of overheating.
        brake: Curvature to add at the nodes that age, times their rating.
        caution: The share of thermal aging's bound on curvature that the model gets.

    Returns:
        The aging cost with overheating priced at the multipliers, less the charging times its
        gradient. This is where the cost's tangent meets zero charging, which a lower bound needs.
    """
    intercept = 0.0
    for n, node in enumerate(costs.nodes):
        gradient, curvature = costs.gradient[n], costs.curvature[n]
        if node.aging == THERMAL:
            intercept += _heat_forward(costs, n, price_scale * node.rated_kw / 1e4)
            _heat_backward(costs, n, caution)
        for t in range(len(gradient) if node.aging else 0):
            if node.aging == PROXY:
                load_kw = costs.base_kw[n, t] + costs.charging_kw[n, t]
                length = costs.step_hours[t] / costs.step_hours[0]  # The proxy is a cost per step.
                intercept += length * aging.proxy_cost(node, load_kw)
                gradient[t] = length * aging.proxy_slope(node, load_kw)
                curvature[t] = length * _proxy_curvature(node, load_kw)
            curvature[t] += brake / node.rated_kw
            intercept -= gradient[t] * costs.charging_kw[n, t]
    return intercept


@inner_kernel
def _proxy_curvature(node: Record, load_kw: float) -> float:
    """The second derivative. For α < 2 it is that of a parabola that lies above the cost."""
    away_kw = max(abs(load_kw), (_LEAST_PU if node.alpha > 2.0 else _TINY_PU) * node.rated_kw)
    return max(node.alpha - 1.0, 1.0) * aging.proxy_slope(node, away_kw) / away_kw


@inner_kernel
def _heat_forward(costs: NodeCosts, n: int, weight: float) -> float:
    """Simulate a node's hot spot, and differentiate each step's cost by it. Returns the cost.

    `weight` is the penalty weight of overheating, before its boost.
    """
    node = costs.nodes[n]
    aging.start(node, costs.base_kw[n, 0], costs.ambient_c[0])
    oil_c, winding_k = node.top_oil_c, node.winding_k
    cost = oil_reach = winding_reach = 0.0
    for t, heat in enumerate(costs.heat[n]):
        hours, load_kw = costs.step_hours[t], costs.base_kw[n, t] + costs.charging_kw[n, t]
        if heat.load_kw != load_kw:
            heat.load_kw = load_kw
            heat.oil_rise_k, heat.winding_rise_k = aging.settled_rises(node, load_kw)
            slopes = aging.rise_slopes(node, load_kw, heat.oil_rise_k, heat.winding_rise_k)
            heat.oil_k_per_kw, heat.winding_k_per_kw = slopes
        target_c = costs.ambient_c[t] + heat.oil_rise_k
        oil_c, winding_k = aging.lags_after(heat, oil_c, winding_k, target_c, heat.winding_rise_k)
        life_cost = hours * node.life_price * aging.aging_rate(node, oil_c + winding_k)
        growth = aging.aging_growth(node, oil_c + winding_k)

        excess_k = oil_c + winding_k - node.max_hot_spot_c
        penalty_weight = weight * heat.boost
        unclipped = heat.multiplier + penalty_weight * excess_k
        multiplier = min(max(unclipped, 0.0), hours * node.overheat_price)
        move = (multiplier - heat.multiplier) / heat.boost
        heat.boost = adapted_boost(heat.boost, move, heat.last_move)
        heat.multiplier, heat.last_move = multiplier, move
        is_near = unclipped + penalty_weight * _NEAR_KELVIN > 0.0 and node.overheat_price > 0.0
        heat.penalty_share = 1.0 if is_near else _FADING * heat.penalty_share
        cost += life_cost + heat.multiplier * excess_k

        # How far this hot spot moves if the charging of every step moves by 1 kW.
        rises_k = heat.in_use * abs(heat.oil_k_per_kw), heat.in_use * abs(heat.winding_k_per_kw)
        oil_reach, winding_reach = aging.lags_after(heat, oil_reach, winding_reach, *rises_k)
        second_derivative = life_cost * growth * growth + penalty_weight * heat.penalty_share
        heat.gradient = life_cost * growth + heat.multiplier
        heat.curvature = second_derivative * (oil_reach + winding_reach)
    return cost


@inner_kernel
def _heat_backward(costs: NodeCosts, n: int, caution: float) -> None:
    """Backpropagate to the loads. The curvature is the Hessian's row sum, which bounds it."""
    node = costs.nodes[n]
    oil_price = winding_price = oil_curvature = winding_curvature = 0.0
    # Each rise's own second derivative is about its slope over the load, times this.
    bend = max(2.0 * node.oil_exponent - 1.0, node.winding_exponent - 1.0, 1.0)
    for t in range(len(costs.ambient_c) - 1, -1, -1):
        heat = costs.heat[n, t]
        oil_gain, winding_gain = 1.0 - heat.oil_decay, 1.0 - heat.winding_decay
        oil_price += heat.gradient
        winding_price += heat.gradient
        oil_curvature += heat.curvature
        winding_curvature += heat.curvature
        oil_slope = oil_gain * heat.oil_k_per_kw
        winding_slope = winding_gain * heat.winding_k_per_kw
        gradient = costs.gradient[n, t] = oil_price * oil_slope + winding_price * winding_slope
        away_kw = max(abs(heat.load_kw), _TINY_PU / node.per_unit)
        least = (oil_price * oil_gain * heat.oil_rise_k + abs(gradient)) * node.per_unit**2
        of_rises = max(bend * abs(gradient) / away_kw, _LEAST_PU * least)
        of_aging = oil_curvature * abs(oil_slope) + winding_curvature * abs(winding_slope)
        costs.curvature[n, t] = of_rises + caution * of_aging
        oil_price = heat.oil_price = oil_price * heat.oil_decay
        winding_price = heat.winding_price = winding_price * heat.winding_decay
        oil_curvature *= heat.oil_decay
        winding_curvature *= heat.winding_decay
