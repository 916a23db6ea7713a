"""How one node heats and ages under a load. The dynamics, the solvers and the agents share this.

These are the equations of `problem/thermal.py` with k21 = 1, which leaves two *lags*: the top oil,
and the winding's rise over it. A *slope* is a derivative with respect to the load in kW.
"""

import numpy as np

from evtx_gym.core.state import PROXY, THERMAL
from evtx_gym.support.arrays import Record
from evtx_gym.support.jit import inner_kernel

_LN2_PER_KELVIN = float(np.log(2) / 6)
_NEWTON_STEPS = 100
_NEWTON_TOLERANCE = 1e-7  # Of the last step; the error after it is near its square.


@inner_kernel
def proxy_cost(node: Record, load_kw: float) -> float:
    """The paper's aging term for one step."""
    load_pu = abs(load_kw / node.rated_kw)
    return load_pu * load_pu if node.alpha == 2.0 else load_pu**node.alpha


@inner_kernel
def proxy_slope(node: Record, load_kw: float) -> float:
    """The derivative of `proxy_cost` per kW. It is negative under reverse flow."""
    load_pu = abs(load_kw / node.rated_kw)
    power = load_pu if node.alpha == 2.0 else load_pu ** (node.alpha - 1.0)
    return np.copysign(node.alpha * power, load_kw) / node.rated_kw


@inner_kernel
def settled_rises(node: Record, load_kw: float) -> tuple[float, float]:
    """The steady state of a load: top oil's rise over the air, and the hot spot's over top oil."""
    load_pu = abs(load_kw) * node.per_unit
    losses = (1.0 + node.loss_ratio * load_pu * load_pu) / (1.0 + node.loss_ratio)
    return (
        node.top_oil_rise_k * np.exp(node.oil_exponent * np.log(losses)),
        node.hot_spot_rise_k * np.exp(node.winding_exponent * np.log(load_pu)),
    )


@inner_kernel
def rise_slopes(
    node: Record, load_kw: float, oil_k: float, winding_k: float
) -> tuple[float, float]:
    """The derivatives per kW of `settled_rises`, whose two results at this load are given."""
    ratio = node.loss_ratio * node.per_unit * node.per_unit
    return (
        oil_k * node.oil_exponent * 2.0 * ratio * load_kw / (1.0 + ratio * load_kw * load_kw),
        winding_k * node.winding_exponent / load_kw if load_kw != 0.0 else 0.0,
    )


@inner_kernel
def aging_rate(node: Record, hot_spot_c: float) -> float:
    """The hours of insulation life that an hour at this hot spot uses up."""
    if node.plain_paper:
        return np.exp((hot_spot_c - 98.0) * _LN2_PER_KELVIN)
    return np.exp(15000.0 / 383.0 - 15000.0 / (hot_spot_c + 273.0))


@inner_kernel
def aging_growth(node: Record, hot_spot_c: float) -> float:
    """The share by which `aging_rate` grows with one more kelvin."""
    return _LN2_PER_KELVIN if node.plain_paper else 15000.0 / (hot_spot_c + 273.0) ** 2


@inner_kernel
def lags_after(
    node: Record, top_oil_c: float, winding_k: float, oil_target_c: float, winding_target_k: float
) -> tuple[float, float]:
    """Top oil and the hot spot's rise over it, one step closer to their targets."""
    return (
        oil_target_c + (top_oil_c - oil_target_c) * node.oil_decay,
        winding_target_k + (winding_k - winding_target_k) * node.winding_decay,
    )


@inner_kernel
def start(node: Record, load_kw: float, ambient_c: float) -> None:
    """Give a thermal node its episode's first heat, or else the steady state of this load."""
    oil_k, node.winding_k = settled_rises(node, load_kw)
    node.top_oil_c = ambient_c + oil_k
    if not np.isnan(node.start_top_oil_c):
        node.top_oil_c = node.start_top_oil_c
    if not np.isnan(node.start_winding_k):
        node.winding_k = node.start_winding_k
    node.full_oil_k, node.full_winding_k = settled_rises(node, node.max_kw)
    node.hottest_kw = node.rated_kw


@inner_kernel
def heat_up(node: Record, load_kw: float, ambient_c: float, hours: float) -> tuple[float, float]:
    """Take a thermal node through one step. Returns its cost and its kelvin-hours of overheat."""
    oil_k, winding_k = settled_rises(node, load_kw)
    node.top_oil_c, node.winding_k = lags_after(
        node, node.top_oil_c, node.winding_k, ambient_c + oil_k, winding_k
    )
    hot_spot_c = node.top_oil_c + node.winding_k
    overheat = hours * max(hot_spot_c - node.max_hot_spot_c, 0.0)
    life_cost = hours * node.life_price * aging_rate(node, hot_spot_c) if node.life_price else 0.0
    return life_cost + node.overheat_price * overheat, overheat


@inner_kernel
def hot_spot_after(node: Record, load_kw: float, ambient_c: float) -> tuple[float, float]:
    """The hot spot after one step at this load, and its slope per kW. The node stays as it is."""
    oil_k, winding_k = settled_rises(node, load_kw)
    oil_slope, winding_slope = rise_slopes(node, load_kw, oil_k, winding_k)
    oil_c, rise_k = lags_after(node, node.top_oil_c, node.winding_k, ambient_c + oil_k, winding_k)
    slope = (1.0 - node.oil_decay) * oil_slope + (1.0 - node.winding_decay) * winding_slope
    return oil_c + rise_k, slope


@inner_kernel
def step_slope(node: Record, load_kw: float, ambient_c: float, hours: float) -> float:
    """What one more kW adds to any node's cost in this step alone."""
    if node.aging == PROXY:
        return proxy_slope(node, load_kw)
    if node.aging != THERMAL:
        return 0.0
    hot_spot_c, slope = hot_spot_after(node, load_kw, ambient_c)
    per_kelvin = node.life_price * aging_rate(node, hot_spot_c) * aging_growth(node, hot_spot_c)
    if hot_spot_c > node.max_hot_spot_c:
        per_kelvin += node.overheat_price
    return hours * per_kelvin * slope


@inner_kernel
def heat_may_bind(node: Record, ambient_c: float) -> bool:
    """False if even a step at `max_kw` leaves a thermal node under its limit on heat.

    This needs no exponentials, so it saves most calls of `hottest_load_kw`.
    """
    oil_c, rise_k = lags_after(
        node, node.top_oil_c, node.winding_k, ambient_c + node.full_oil_k, node.full_winding_k
    )
    return not oil_c + rise_k <= node.max_hot_spot_c  # Without a max_kw this is NaN.


@inner_kernel(inline="never")
def hottest_load_kw(node: Record, ambient_c: float) -> float:
    """Find the load that ends this step at `max_hot_spot_c`, by Newton's method.

    If the base load alone passes that limit, it gives the size of the base load.
    """
    least_kw = abs(node.base_kw)
    load_kw = max(node.hottest_kw, least_kw)
    # The hot spot is convex in load, so after its first step Newton's method falls to the root.
    for _ in range(_NEWTON_STEPS):
        hot_spot_c, slope = hot_spot_after(node, load_kw, ambient_c)
        if not slope > 0.0:  # Its constants say that load does not heat it.
            return np.inf
        change_kw = (node.max_hot_spot_c - hot_spot_c) / slope
        load_kw += change_kw
        if load_kw <= least_kw:
            return least_kw
        if abs(change_kw) <= _NEWTON_TOLERANCE * load_kw:
            break
    node.hottest_kw = load_kw
    return load_kw
