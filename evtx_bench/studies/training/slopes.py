"""The slope of a played episode's cost with respect to each EV's power in each step.

It is found in one pass backwards through time, with later requests held as they were. Where a
policy cannot be improved, these slopes average to zero, or point out of the action's box.
"""

from typing import NamedTuple

import numpy as np

from evtx_gym.core import aging
from evtx_gym.core.dynamics import start_heat, sum_base_load
from evtx_gym.core.state import PROXY, THERMAL, Batch, Row, row_of
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import called_kernel, kernel

_CHARGING, _OWN_SLOPE, _PER_KELVIN, _OIL_SLOPE, _WINDING_SLOPE = range(5)
_PATH_SLOPE, _GAIN, _WEIGHT, _OIL_PRICE, _WINDING_PRICE = range(5)
_TINY = 1e-6


class Played(NamedTuple):
    """What happened in a batch of episodes, as [step, row, EV] and [step, row, node]."""

    power_kw: Array
    leeway: Array  # From 0 to 1: how far its power gives way when others take more.
    headroom_kw: Array
    is_full: Array  # Whether the headroom held requests back.


@kernel
def cost_slopes(batch: Batch, record: Played) -> Array:
    """Per kW, as [step, row, EV]. The batch's episodes must have ended, and cannot be played on."""
    slopes = np.zeros(record.power_kw.shape, np.float32)
    for number in range(len(batch.sites)):
        row = row_of(batch, number)
        site = row.site
        played = np.zeros((site.steps, site.node_count, 5))
        _replay(row, record.power_kw[:, number], played)
        worth, sums = np.full(site.ev_count, np.nan), np.zeros((site.node_count, 5))
        for j in range(site.ev_count):  # For an EV that filled up, it is found at its last charge.
            ev = row.evs[j]
            if ev.left_kwh > 0.0:
                steepness = 1.0 + site.fairness * (2.0 * ev.left_kwh / ev.energy_kwh - 1.0)
                worth[j] = site.step_hours * steepness * ev.penalty / ev.energy_kwh
        for t in range(site.steps - 1, -1, -1):
            _price_nodes(row, t, played[t], sums)
            _price_limits(row, record, t, number, played[t], worth, sums)
            for j in range(site.ev_count):
                ev = row.evs[j]
                if ev.arrival <= t <= ev.departure:
                    slope = sums[ev.node, _PATH_SLOPE]
                    if np.isnan(worth[j]) and record.power_kw[t, number, j] > 0.0:
                        worth[j] = slope
                    if np.isfinite(slope - worth[j]):
                        slopes[t, number, j] = slope - worth[j]
    return slopes


@called_kernel
def _replay(row: Row, power_kw: Array, played: Array) -> None:
    """Each node's charging in each step, and the slopes of its cost and heat there."""
    hours = row.site.step_hours
    for j in range(row.site.ev_count):
        for t in range(row.evs[j].arrival, row.evs[j].departure + 1):
            played[t, row.evs[j].node, _CHARGING] += power_kw[t, j]
    start_heat(row)
    for t in range(row.site.steps):
        sum_base_load(row, t)
        for n in range(row.site.node_count - 1, -1, -1):
            node, out = row.nodes[n], played[t, n]
            load_kw = node.base_kw + out[_CHARGING]
            if n:
                played[t, node.parent, _CHARGING] += out[_CHARGING]
            if node.aging == PROXY:
                out[_OWN_SLOPE] = aging.proxy_slope(node, load_kw)
            elif node.aging == THERMAL:
                oil_k, winding_k = aging.settled_rises(node, load_kw)
                oil_slope, winding_slope = aging.rise_slopes(node, load_kw, oil_k, winding_k)
                out[_OIL_SLOPE] = (1.0 - node.oil_decay) * oil_slope
                out[_WINDING_SLOPE] = (1.0 - node.winding_decay) * winding_slope
                overheat = aging.heat_up(node, load_kw, row.steps[t].ambient_c, hours)[1]
                hot_spot_c = node.top_oil_c + node.winding_k
                rate = aging.aging_rate(node, hot_spot_c) * aging.aging_growth(node, hot_spot_c)
                overheating = node.overheat_price if overheat > _TINY else 0.0
                out[_PER_KELVIN] = hours * (node.life_price * rate + overheating)


@called_kernel
def _price_nodes(row: Row, t: int, played: Array, sums: Array) -> None:
    """What a kW costs along each node's path, with the heat that it leaves for later steps."""
    for n in range(row.site.node_count):
        node, own, out = row.nodes[n], played[n], sums[n]
        out[_OIL_PRICE] = out[_OIL_PRICE] * node.oil_decay + own[_PER_KELVIN]
        out[_WINDING_PRICE] = out[_WINDING_PRICE] * node.winding_decay + own[_PER_KELVIN]
        own[_OWN_SLOPE] += out[_OIL_PRICE] * own[_OIL_SLOPE]
        own[_OWN_SLOPE] += out[_WINDING_PRICE] * own[_WINDING_SLOPE]
        bill = row.site.step_hours * row.steps[t].price_per_kwh
        out[_PATH_SLOPE] = own[_OWN_SLOPE] + (sums[node.parent, _PATH_SLOPE] if n else bill)
        out[_GAIN] = out[_WEIGHT] = 0.0


@called_kernel
def _price_limits(
    row: Row, record: Played, t: int, number: int, played: Array, worth: Array, sums: Array
) -> None:
    """Under a full node, a kW more for one EV is a kW less for the others: add their mean gain."""
    leeway, headroom_kw = record.leeway[t, number], record.headroom_kw[t, number]
    for j in range(row.site.ev_count):
        if leeway[j] > 0.0 and np.isfinite(worth[j]):
            out, weight = sums[row.evs[j].node], leeway[j] * row.evs[j].max_kw
            out[_GAIN] += weight * (worth[j] - out[_PATH_SLOPE])
            out[_WEIGHT] += weight
    for n in range(row.site.node_count - 1, 0, -1):
        sums[row.nodes[n].parent, _GAIN] += sums[n, _GAIN]
        sums[row.nodes[n].parent, _WEIGHT] += sums[n, _WEIGHT]
    sum_base_load(row, t)
    for n in range(row.site.node_count):
        node, own, out = row.nodes[n], played[n], sums[n]
        above = sums[node.parent, _GAIN] if n else 0.0  # By now, the limits' price along its path.
        price = 0.0
        if headroom_kw[n] <= _TINY:
            price = np.inf  # No action changes anything here.
        elif record.is_full[t, number, n] and out[_WEIGHT] > 0.0:
            price = max(out[_GAIN] / out[_WEIGHT] - above, 0.0)
            heating = own[_OIL_SLOPE] + own[_WINDING_SLOPE]
            if headroom_kw[n] < node.max_kw - node.base_kw - 1e-3 and heating > 0.0:
                out[_OIL_PRICE] += price / heating  # Earlier heat narrows this headroom.
                out[_WINDING_PRICE] += price / heating
        out[_GAIN] = above + price
        out[_PATH_SLOPE] += out[_GAIN]
