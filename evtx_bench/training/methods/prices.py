"""What a kW more would have cost in a played step: in aging, and at the gauges that held."""

import numpy as np

from baselines.learned.site.gauges import Gauges, Plugs, weigh
from evtx_gym.core import aging
from evtx_gym.core.dynamics import start_heat, sum_base_load
from evtx_gym.core.state import PROXY, THERMAL, Batch, row_of
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import called_kernel, kernel

# KW_PER_KELVIN is 0 unless the node ended the step at its hot-spot limit.
CHARGING_KW, OWN_SLOPE, PER_KELVIN, KW_PER_KELVIN, LAG_SLOPES = range(5)
_AT_LIMIT_K, _PAST_LIMIT_K = 0.2, 0.01
_SWEEPS = 20


@kernel
def replay(batch: Batch, own_kw: Array) -> Array:
    """From each node's own charging as [step, row, node], its load and the slopes there."""
    played = np.zeros((*own_kw.shape, LAG_SLOPES + 2))
    for number in range(len(batch.sites)):
        row = row_of(batch, number)
        start_heat(row)
        for t in range(row.site.steps):
            sum_base_load(row, t)
            for n in range(row.site.node_count - 1, -1, -1):
                node, out = row.nodes[n], played[t, number, n]
                out[CHARGING_KW] += own_kw[t, number, n]
                if n:
                    played[t, number, node.parent, CHARGING_KW] += out[CHARGING_KW]
                _age(node, row.steps[t].ambient_c, row.site.step_hours, out)
    return played


@called_kernel
def _age(node: Record, ambient_c: float, hours: float, out: Array) -> None:
    load_kw = node.base_kw + out[CHARGING_KW]
    if node.aging == PROXY:
        out[OWN_SLOPE] = aging.proxy_slope(node, load_kw)
    if node.aging != THERMAL:
        return
    oil_k, winding_k = aging.settled_rises(node, load_kw)
    oil_slope, winding_slope = aging.rise_slopes(node, load_kw, oil_k, winding_k)
    out[LAG_SLOPES] = (1.0 - node.oil_decay) * oil_slope
    out[LAG_SLOPES + 1] = (1.0 - node.winding_decay) * winding_slope
    aging.heat_up(node, load_kw, ambient_c, hours)
    hot_spot_c = node.top_oil_c + node.winding_k
    rate = aging.aging_rate(node, hot_spot_c) * aging.aging_growth(node, hot_spot_c)
    overheating = node.overheat_price * (hot_spot_c > node.max_hot_spot_c + _PAST_LIMIT_K)
    out[PER_KELVIN] = hours * (node.life_price * rate + overheating)
    heating = out[LAG_SLOPES] + out[LAG_SLOPES + 1]
    if hot_spot_c > node.max_hot_spot_c - _AT_LIMIT_K and heating > 0.0:
        out[KW_PER_KELVIN] = 1.0 / heating


@kernel
def shadow_prices(
    gauges: Gauges, plugs: Plugs, least: Array, most: Array, gains: Array, leeway_kw: Array
) -> tuple[Array, Array]:
    """Each gauge's price between these bounds, and what they add up to for each EV.

    At a gauge that holds, a kW more for one EV is a kW less for those that give way. So the prices
    are those that best explain these EVs' gains, by least squares. Both are [EV, TAKE or GIVE].
    """
    shadows, sums = np.zeros(least.shape), np.zeros(len(gains))
    work, weights = np.zeros((least.shape[1], 3)), np.zeros(len(gains))
    for row in range(len(least)):
        first, end, moved = plugs.starts[row], plugs.starts[row + 1], np.inf
        for _ in range(_SWEEPS):
            if moved < 1e-5:
                break
            moved = 0.0
            for n, gauge in np.ndindex(least.shape[1:]):
                low, high, before = (
                    least[row, n, gauge],
                    most[row, n, gauge],
                    shadows[row, n, gauge],
                )
                if low == high == before:
                    continue
                weigh(gauges, plugs, row, n, gauge, work, weights)
                pull, mass = -1e-3 * before, 1e-3
                for j in range(first, end):
                    for lane in range(2):
                        weight = leeway_kw[j, lane] * weights[j - first]
                        pull += weight * (gains[j, lane] - sums[j])
                        mass += weight * weights[j - first]
                shadows[row, n, gauge] = after = min(max(before + pull / mass, low), high)
                for j in range(first, end):
                    sums[j] += (after - before) * weights[j - first]
                moved = max(moved, abs(after - before))
    return shadows, sums
