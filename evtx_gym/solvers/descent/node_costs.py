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
from evtx_gym.solvers.descent.inputs import CURVATURE, GRADIENT, LOAD_KW, Site
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel

# At no load a curvature can be zero or infinite, so it is taken at these loads or more.
_LEAST_PU, _TINY_PU = 0.05, 1e-6
_NEAR_KELVIN = 3.0  # So near to the limit, its whole penalty weight counts as curvature.
_FADING = 0.8  # Further away that share fades by this factor in each sweep, lest the load swing.

# A node in one step. All but the first three fields are for a thermal node.
_HEAT = record_type(
    columns("f8", "hours", "ambient_c", "base_kw"),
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
    """The nodes, and the model of their costs. Loads count everything at or below a node."""

    nodes: Array  # `state.NODE` records.
    price_per_kw: Array  # By step.
    models: Array  # [node, row, step], with the expected charging. Only nodes that age keep one.
    heat: Array  # [node, step] of `_HEAT`.


def new_node_costs(site: Site, base_kw: Array) -> NodeCosts:
    """The costs before any charging. `base_kw` is the base load at or below each node."""
    heat = np.zeros(base_kw.shape, _HEAT)
    heat["hours"], heat["ambient_c"], heat["base_kw"] = site.step_hours, site.ambient_c, base_kw
    heat["load_kw"], heat["boost"], heat["penalty_share"] = np.nan, 1.0, 0.05
    for name in ("oil_decay", "winding_decay"):
        heat[name] = site.nodes[name][:, None] ** (site.step_hours / site.step_hours[0])
    models = np.zeros((len(site.nodes), 3, len(site.step_hours)))
    return NodeCosts(site.nodes, site.step_hours * site.price_per_kwh, models, heat)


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
    for n in range(len(costs.nodes)):
        node, model, heats = costs.nodes[n], costs.models[n], costs.heat[n]
        if node.aging == THERMAL:
            intercept += _heat_forward(node, heats, model, price_scale * node.rated_kw / 1e4)
            _heat_backward(node, heats, model, caution)
        for t in range(len(heats) if node.aging else 0):
            if node.aging == PROXY:
                load_kw = heats[t].base_kw + model[LOAD_KW, t]
                length = heats[t].hours / heats[0].hours  # The proxy is a cost per step.
                intercept += length * aging.proxy_cost(node, load_kw)
                model[GRADIENT, t] = length * aging.proxy_slope(node, load_kw)
                # For α < 2, this is the curvature of a parabola that lies above the cost.
                least_kw = (_LEAST_PU if node.alpha > 2.0 else _TINY_PU) * node.rated_kw
                away_kw, bend = max(abs(load_kw), least_kw), max(node.alpha - 1.0, 1.0)
                model[CURVATURE, t] = length * bend * aging.proxy_slope(node, away_kw) / away_kw
            model[CURVATURE, t] += brake / node.rated_kw
            intercept -= model[GRADIENT, t] * model[LOAD_KW, t]
    return intercept


@inner_kernel
def _heat_forward(node: Record, heats: Array, model: Array, weight: float) -> float:
    """Simulate a node's hot spot, and differentiate each step's cost by it. Returns the cost.

    `weight` is the penalty weight of overheating, before its boost.
    """
    aging.start(node, heats[0].base_kw, heats[0].ambient_c)
    oil_c, winding_k = node.top_oil_c, node.winding_k
    cost = oil_reach = winding_reach = 0.0
    for t in range(len(heats)):
        heat, hours = heats[t], heats[t].hours
        load_kw = heat.base_kw + model[LOAD_KW, t]
        if heat.load_kw != load_kw:
            heat.load_kw = load_kw
            heat.oil_rise_k, heat.winding_rise_k = aging.settled_rises(node, load_kw)
            slopes = aging.rise_slopes(node, load_kw, heat.oil_rise_k, heat.winding_rise_k)
            heat.oil_k_per_kw, heat.winding_k_per_kw = slopes
        target_c = heat.ambient_c + heat.oil_rise_k
        oil_c, winding_k = aging.lags_after(heat, oil_c, winding_k, target_c, heat.winding_rise_k)
        life_cost = hours * node.life_price * aging.aging_rate(node, oil_c + winding_k)
        growth = aging.aging_growth(node, oil_c + winding_k)

        excess_k = oil_c + winding_k - node.max_hot_spot_c
        penalty_weight, before = weight * heat.boost, heat.multiplier
        unclipped = before + penalty_weight * excess_k
        heat.multiplier = min(max(unclipped, 0.0), hours * node.overheat_price)
        move = (heat.multiplier - before) / heat.boost
        heat.boost, heat.last_move = adapted_boost(heat.boost, move, heat.last_move), move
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
def _heat_backward(node: Record, heats: Array, model: Array, caution: float) -> None:
    """Backpropagate to the loads. The curvature is the Hessian's row sum, which bounds it."""
    oil_price = winding_price = oil_curvature = winding_curvature = 0.0
    # Each rise's own second derivative is about its slope over the load, times this.
    bend = max(2.0 * node.oil_exponent - 1.0, node.winding_exponent - 1.0, 1.0)
    for t in range(len(heats) - 1, -1, -1):
        heat = heats[t]
        oil_gain, winding_gain = 1.0 - heat.oil_decay, 1.0 - heat.winding_decay
        oil_price += heat.gradient
        winding_price += heat.gradient
        oil_curvature += heat.curvature
        winding_curvature += heat.curvature
        oil_slope = oil_gain * heat.oil_k_per_kw
        winding_slope = winding_gain * heat.winding_k_per_kw
        gradient = model[GRADIENT, t] = oil_price * oil_slope + winding_price * winding_slope
        away_kw = max(abs(heat.load_kw), _TINY_PU / node.per_unit)
        least = (oil_price * oil_gain * heat.oil_rise_k + abs(gradient)) * node.per_unit**2.0
        of_rises = max(bend * abs(gradient) / away_kw, _LEAST_PU * least)
        of_aging = oil_curvature * abs(oil_slope) + winding_curvature * abs(winding_slope)
        model[CURVATURE, t] = of_rises + caution * of_aging
        oil_price = heat.oil_price = oil_price * heat.oil_decay
        winding_price = heat.winding_price = winding_price * heat.winding_decay
        oil_curvature *= heat.oil_decay
        winding_curvature *= heat.winding_decay
