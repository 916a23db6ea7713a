"""Features of a node and its site. Power is per unit of the node, and money per unit of v."""

import numpy as np

from evtx_gym.core import aging
from evtx_gym.core.state import NO_AGING, PROXY, THERMAL
from evtx_gym.core.state import NODE as RECORD
from evtx_gym.problem.observations.grid_layout import NODE, OUTLOOK_HOURS, SITE
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import called_kernel, inner_kernel, kernel

NODE_FEATURES = 62
SPAN_EDGES = np.array(OUTLOOK_HOURS)
_AT, _SCALE, _SITE_AT, _SITE_SCALE = NODE.at, NODE.scale, SITE.at, SITE.scale
_SPANS = len(SPAN_EDGES) - 1
_SPARE_K = 0.05  # Under the hot-spot limit, for the observation's rounding.
_LOADS_PU = (0.7, 1.0, 1.3, 1.6)


@inner_kernel
def clip(value: float, most: float) -> float:
    """Keep a feature in the range that training covers."""
    return min(max(value, -most), most)


@inner_kernel
def log_cost(cost: float) -> float:
    """A cost per kWh, in units of v, on a scale where small ones still differ."""
    return min(0.5 * np.log(max(cost, 0.0) + 0.002) + 1.0, 3.0)


@called_kernel
def read_node(seen: Array, step_hours: float, node: Record) -> None:
    """Turn a node's block back into the record that the heat equations take."""
    at, scale = _AT, _SCALE
    node.base_kw = seen[at.base_load_kw] * scale.base_load_kw
    node.rated_kw, node.alpha = seen[at.rated_kw] * scale.rated_kw, seen[at.alpha] * scale.alpha
    node.aging = THERMAL if seen[at.thermal] else PROXY if node.alpha else NO_AGING
    node.max_kw = seen[at.max_kw] * scale.max_kw if seen[at.has_max_kw] else np.inf
    is_limited = node.aging == THERMAL or node.max_kw < np.inf
    node.headroom_kw = seen[at.headroom_kw] * scale.headroom_kw if is_limited else np.inf
    if node.aging != THERMAL:
        return
    node.rated_kw *= seen[at.power_factor]
    node.per_unit, node.plain_paper = 1.0 / node.rated_kw, seen[at.plain_paper] > 0.5
    node.top_oil_c = seen[at.top_oil_c] * scale.top_oil_c
    node.winding_k = seen[at.hot_spot_c] * scale.hot_spot_c - node.top_oil_c
    node.oil_decay = np.exp(-step_hours / (seen[at.oil_lag_hours] * scale.oil_lag_hours))
    node.winding_decay = np.exp(-step_hours / seen[at.winding_lag_hours])
    node.top_oil_rise_k = seen[at.top_oil_rise_k] * scale.top_oil_rise_k
    node.hot_spot_rise_k = seen[at.hot_spot_rise_k] * scale.hot_spot_rise_k
    node.loss_ratio = seen[at.loss_ratio] * scale.loss_ratio
    node.oil_exponent = seen[at.oil_exponent] * scale.oil_exponent
    node.winding_exponent = seen[at.winding_exponent] * scale.winding_exponent
    node.life_price = seen[at.life_price] * scale.life_price
    node.max_hot_spot_c = seen[at.max_hot_spot_c] * scale.max_hot_spot_c
    node.overheat_price = 0.0  # The headroom stands for it.


@kernel
def overloads_kw(sites: Array, nodes: Array) -> Array:
    """As [row, node], what EVs must give for the base load not to overheat it in this step."""
    overloads, node = np.zeros(nodes.shape[:2]), np.zeros(1, RECORD)[0]
    for row, site in enumerate(sites):
        ambient_c = site[_SITE_AT.ambient_c] * _SITE_SCALE.ambient_c
        for n, seen in enumerate(nodes[row]):
            if seen[_AT.thermal] and seen[_AT.overheat_price] and not seen[_AT.headroom_kw]:
                read_node(seen, site[_SITE_AT.step_hours], node)
                load_kw = node.base_kw
                for _ in range(4):  # Newton's method.
                    hot_spot_c, slope = aging.hot_spot_after(node, load_kw, ambient_c)
                    if slope > 0.0:
                        excess_k = max(hot_spot_c + _SPARE_K - node.max_hot_spot_c, 0.0)
                        load_kw = max(load_kw - excess_k / slope, 0.0)
                overloads[row, n] = node.base_kw - load_kw
    return overloads


@called_kernel
def describe_site(site: Array, prices: Array, usual_hours: Array, value: float, out: Array) -> None:
    """The first 17 features, which all nodes of a row share. `prices` ends with the episode."""
    at, scale = _SITE_AT, _SITE_SCALE
    hours = site[at.step_hours]
    out[0] = clip(np.log(hours / 0.25), 1.5)
    out[1] = min(site[at.hours_to_end] * scale.hours_to_end, 16.0) / 8.0 - 1.0
    out[2] = 2.0 * site[at.fairness] - 1.0
    out[3] = min(site[at.stay_errors + 6] - site[at.stay_errors + 2], 2.0) - 0.5
    out[4] = min(1.5 * site[at.energy_errors + 6], 2.0) - 0.5
    for index in range(3):  # The stays of those who come next.
        hours_usual = usual_hours[2 + 2 * index]
        out[5 + index] = clip(np.log(hours_usual / 6.0), 2.0) if hours_usual else 0.0
    out[8] = clip(6.0 * prices[0] / value, 4.0)
    for span in range(_SPANS):
        first = min(1 + int(SPAN_EDGES[span] / hours + 0.5), len(prices) - 1)
        end = min(max(1 + int(SPAN_EDGES[span + 1] / hours + 0.5), first + 1), len(prices))
        total = 0.0
        for step in range(first, end):
            total += prices[step] - prices[0]
        out[9 + span] = clip(12.0 * total / ((end - first) * value), 4.0)


@inner_kernel
def busyness(seen: Array, site: Array) -> float:
    """By what factor to expect more arrivals than usual, given how many have come so far."""
    spread = site[_SITE_AT.arrivals_spread] ** 2
    so_far, usual = seen[_AT.arrivals], seen[_AT.usual_arrivals]
    return (1.0 + spread * so_far * _SCALE.arrivals) / (1.0 + spread * usual * _SCALE.arrivals)


@called_kernel
def describe_node(
    seen: Array, node: Record, unit_kw: float, site: Array, value: float, demand: Array, out: Array
) -> None:
    """The other features. `demand` is the power that its EVs can and must take, and their need."""
    at, scale, hours = _AT, _SCALE, site[_SITE_AT.step_hours]
    ambient_c = site[_SITE_AT.ambient_c] * _SITE_SCALE.ambient_c
    out[:] = 0.0
    out[0], out[1] = node.aging == THERMAL, node.aging == PROXY
    out[2] = clip(3.0 * node.base_kw / unit_kw - 1.5, 5.0)
    out[3] = 2.0 * min(node.max_kw / unit_kw, 2.5) - 3.0
    out[4] = 3.0 * min(node.headroom_kw / unit_kw, 2.0) - 2.5
    for index in range(3):
        out[5 + index] = 1.5 * np.log1p(min(demand[index] / unit_kw, 20.0)) - 1.0
    out[8] = clip(2.0 * (node.headroom_kw - demand[0]) / unit_kw, 3.0)
    out[9] = clip(2.0 * (node.headroom_kw - demand[1]) / unit_kw, 3.0)
    busier = busyness(seen, site)
    out[42], out[43] = (
        min(3.0 * site[_SITE_AT.arrivals_spread], 3.0),
        clip(2.0 * np.log(busier), 3.0),
    )
    extra = (seen[at.arrivals] - seen[at.usual_arrivals]) * scale.arrivals
    out[44] = clip(0.5 * extra / np.sqrt(1.0 + seen[at.usual_arrivals] * scale.arrivals), 2.0)
    surprise_kw = node.base_kw - seen[at.usual_base_load_kw] * scale.usual_base_load_kw
    for span in range(_SPANS):
        fading = 0.7 / (1.0 + SPAN_EDGES[span])
        base_kw = seen[at.base_load_ahead_kw + span] * scale.base_load_ahead_kw
        out[10 + span] = clip(3.0 * (base_kw + fading * surprise_kw) / unit_kw - 1.5, 5.0)
        arriving_kw = busier * seen[at.arriving_ahead_kw + span] * scale.arriving_ahead_kw
        out[18 + span] = 2.0 * np.log1p(min(arriving_kw / unit_kw, 10.0))
    if node.aging == NO_AGING:
        return
    # What a kWh costs in aging at several loads: in this step alone, and if the load lasted.
    decays = node.oil_decay, node.winding_decay
    for lasting in range(2):
        for index, load_pu in enumerate(_LOADS_PU):
            slope = aging.step_slope(node, load_pu * unit_kw, ambient_c, hours)
            out[26 + 4 * lasting + index] = log_cost(slope / (hours * value))
        for index in range(3 if node.aging == THERMAL else 0):
            hot_spot_c = aging.hot_spot_after(node, _LOADS_PU[index + 1] * unit_kw, ambient_c)[0]
            out[34 + 3 * lasting + index] = clip((hot_spot_c - node.max_hot_spot_c) / 25.0, 4.0)
        node.oil_decay = node.winding_decay = 0.0
    node.oil_decay, node.winding_decay = decays
    if node.aging == THERMAL:
        out[40] = clip(
            (node.top_oil_c - ambient_c) / max(node.top_oil_rise_k, 1.0) * 3.0 - 2.5, 4.0
        )
        out[41] = clip(np.log(seen[at.oil_lag_hours] * scale.oil_lag_hours / 3.0), 2.0)
