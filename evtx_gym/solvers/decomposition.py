"""The exact optimum of the paper's problem, by Fujishige's decomposition algorithm.

A group of EVs and steps is cleared at one price per kWh, as if any EV could use any step. If a
maximum flow routes that outcome, it is optimal. If not, the minimum cut splits the group into a
dearer and a cheaper one, and each is solved in the same way.
"""

from typing import NamedTuple, cast

import numpy as np

from evtx_gym.core.aging import proxy_cost
from evtx_gym.core.state import EV, Batch, row_of
from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.network import ProxyAging
from evtx_gym.solvers.max_flow import CUT_OFF, OUTSIDE, Network, build_network, route, stay_of
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import allocating_kernel, inner_kernel, kernel, lean_kernel

_DUST = 1e-14  # Amounts below this share of a group's energy are rounding error.
_BISECTIONS = 64


class Site(NamedTuple):
    """The one transformer, and the length of a step."""

    rated_kw: float
    max_kw: float
    alpha: float
    step_hours: float


class Market(NamedTuple):
    """What is still to be settled, after the flows that earlier cuts have fixed."""

    value: Array  # Per EV, of a kWh.
    wanted_kwh: Array  # Per EV.
    reach_kwh: Array  # Per EV, the most that the group's steps can give it.
    load_kw: Array  # Per step.
    room_kw: Array  # Per step, the most that the group's EVs can add to it.


@kernel
def solve(site: Site, base_load_kw: Array, evs: Array) -> Network:
    """Set each EV's `price`, and return the network with the optimal flow."""
    count, horizon, by_value = len(evs), len(base_load_kw), _order_by_value(evs)
    net = build_network(evs, horizon, site.step_hours)
    market = Market(
        np.empty(count), np.empty(count), np.empty(count), np.empty(horizon), np.empty(horizon)
    )
    for j, ev in enumerate(evs):
        market.value[j], market.wanted_kwh[j] = ev.penalty_per_kwh, ev.energy_kwh
    all_steps, used = np.empty(horizon, np.uint32), 0
    for t in range(horizon):
        market.load_kw[t] = base_load_kw[t, 0]
        if net.visitors_start[t + 1] > net.visitors_start[t]:
            all_steps[used] = t
            used += 1

    # A group is a slice of `by_value`, a slice of `all_steps`, and the bounds on its price.
    groups = [(0, count, 0, used, -np.inf, np.inf)]
    while groups:
        ev_start, ev_end, step_start, step_end, floor, ceiling = groups.pop()
        if ev_start == ev_end:
            continue
        group_evs, group_steps = by_value[ev_start:ev_end], all_steps[step_start:step_end]
        dust_kwh = _DUST * _open(site, net, market, group_evs, group_steps)
        price = min(max(_clear(site, net, market, group_evs, group_steps), floor), ceiling)
        ev_cut, step_cut = ev_end, step_end
        if not route(net, group_evs, group_steps, dust_kwh):
            ev_cut = ev_start + _cut_off_first(group_evs, net.ev_distance, net.queue)
            step_cut = step_start + _cut_off_first(group_steps, net.step_distance, net.queue)
        if ev_cut == ev_end and step_cut == step_end:
            for j in group_evs:
                falls_short = market.wanted_kwh[j] > market.reach_kwh[j]
                evs[j].price = market.value[j] if falls_short else min(market.value[j], price)
        else:
            _fix_flows_across_cut(site, net, market, by_value[ev_start:ev_cut])
            groups.append((ev_start, ev_cut, step_start, step_cut, price, ceiling))
            groups.append((ev_cut, ev_end, step_cut, step_end, floor, price))
        for j in group_evs:
            net.ev_distance[j] = OUTSIDE
        for t in group_steps:
            net.step_distance[t] = OUTSIDE
    return net


@kernel
def price_rows(batch: Batch, rows: Array) -> None:
    """Give the rows what the regret reward needs: each EV's price and each step's least loss."""
    for number in rows:
        row = row_of(batch, number)
        node, steps, evs = row.nodes[0], row.site.steps, row.evs[: row.site.ev_count]
        site = Site(node.rated_kw, node.max_kw, node.alpha, row.site.step_hours)
        net = solve(site, row.base_load_kw[:steps], evs)
        for t in range(steps):
            energy_kwh = worth = 0.0
            for j in net.visitors[net.visitors_start[t] : net.visitors_start[t + 1]]:
                energy_kwh += net.flow_kwh[net.edge_offset[j] + t]
                worth += net.flow_kwh[net.edge_offset[j] + t] * row.evs[j].price
            load_kw = row.base_load_kw[t, 0] + energy_kwh / row.site.step_hours
            row.steps[t].optimal_loss = proxy_cost(node, load_kw) - worth


def schedule(episode: GridEpisode) -> tuple[Array, float, Array]:
    """The optimal power as [EV, step], its cost, and each EV's price.

    It fills no batch, which would take as long as solving.
    """
    node, evs = episode.nodes[0], np.zeros(len(episode.arrival), EV)
    for name in ("arrival", "departure", "energy_kwh", "max_kw", "penalty_per_kwh"):
        evs[name] = getattr(episode, name)
    limit_kw = np.inf if node.max_kw is None else node.max_kw
    site = (
        cast(float, node.rated_kw),
        limit_kw,
        cast(ProxyAging, node.aging).alpha,
        episode.step_hours,
    )
    power_kw = np.zeros((len(evs), episode.steps))
    cost = _schedule(site, episode.node_load_kw.T.copy(), evs, power_kw)
    return power_kw, cost, evs["price"].copy()


@kernel
def _schedule(values: tuple[float, ...], base_load_kw: Array, evs: Array, power_kw: Array) -> float:
    site, cost = Site(*values), 0.0
    net = solve(site, base_load_kw, evs)
    for j, ev in enumerate(evs):
        short_kwh = ev.energy_kwh
        for t in range(ev.arrival, ev.departure + 1):
            flow_kw = net.flow_kwh[net.edge_offset[j] + t] / site.step_hours
            power_kw[j, t] = min(max(flow_kw, 0.0), ev.max_kw)
            base_load_kw[t, 0] += power_kw[j, t]
            short_kwh -= power_kw[j, t] * site.step_hours
        cost += ev.penalty_per_kwh * max(short_kwh, 0.0)
    for load_kw in base_load_kw[:, 0]:
        cost += proxy_cost(site, load_kw)
    return cost


@allocating_kernel
def _order_by_value(evs: Array) -> Array:
    keys = np.empty(len(evs))
    for j, ev in enumerate(evs):
        keys[j] = -ev.penalty_per_kwh
    return np.argsort(keys, kind="mergesort")


@lean_kernel
def _open(site: Site, net: Network, market: Market, evs: Array, steps: Array) -> float:
    """Empty the group's edges and find its nodes' limits. Returns the group's scale in kWh."""
    for t in steps:
        net.step_distance[t], market.room_kw[t] = 0, 0.0
    scale_kwh = 0.0
    for j in evs:
        edges, power_kw = 0, net.capacity_kwh[j] / site.step_hours
        stay, flow_kwh = stay_of(net, j)
        distance, room_kw = net.step_distance[stay], market.room_kw[stay]
        for i in range(len(flow_kwh)):
            is_own, before_kwh = distance[i] == 0, flow_kwh[i]
            flow_kwh[i] = 0.0 if is_own else before_kwh
            room_kw[i] += power_kw  # Only the group's steps are read, and they began at 0.
            edges += is_own
        market.reach_kwh[j] = edges * net.capacity_kwh[j]
        scale_kwh += min(market.wanted_kwh[j], market.reach_kwh[j])
    for t in steps:
        market.room_kw[t] = max(min(market.room_kw[t], site.max_kw - market.load_kw[t]), 0.0)
    return scale_kwh


@inner_kernel
def _clear(site: Site, net: Network, market: Market, evs: Array, steps: Array) -> float:
    """Find the price at which demand meets supply, and set both as the nodes' excess.

    A price is handled as its level: the load at which a step's marginal cost reaches it.
    """
    # Down the EVs by value, each takes all it can until supply at its own value runs out.
    demand_kwh = 0.0
    for j in evs:
        net.ev_excess_kwh[j] = 0.0
    ceiling, floor = np.inf, -np.inf
    for j in evs:
        full_kwh = min(market.wanted_kwh[j], market.reach_kwh[j])
        supply_kwh = _supply_kwh(site, market, steps, _level_kw(site, market.value[j]))
        if supply_kwh < demand_kwh:
            floor = market.value[j]
            break
        net.ev_excess_kwh[j] = min(full_kwh, supply_kwh - demand_kwh)
        demand_kwh += net.ev_excess_kwh[j]
        ceiling = market.value[j]
        if net.ev_excess_kwh[j] < full_kwh:
            floor = ceiling
            break
    level_kw = _spread(site, net, market, steps, demand_kwh)
    return min(max(_price(site, level_kw), floor), ceiling)


@lean_kernel
def _spread(site: Site, net: Network, market: Market, steps: Array, demand_kwh: float) -> float:
    """Fill the steps to the lowest common level that supplies the demand, and return it."""
    low_kw, high_kw = np.inf, -np.inf
    for t in steps:
        low_kw = min(low_kw, market.load_kw[t])
        high_kw = max(high_kw, market.load_kw[t] + market.room_kw[t])
    if len(steps) == 0:
        return np.inf
    low_kwh, high_kwh = 0.0, _supply_kwh(site, market, steps, high_kw)
    for _ in range(_BISECTIONS):
        if _linear_between(market, steps, low_kw, high_kw):
            break
        middle_kw = 0.5 * (low_kw + high_kw)
        middle_kwh = _supply_kwh(site, market, steps, middle_kw)
        if middle_kwh < demand_kwh:
            low_kw, low_kwh = middle_kw, middle_kwh
        else:
            high_kw, high_kwh = middle_kw, middle_kwh
    # Mixing the two ends' supplies meets the demand exactly, however large the base load is.
    mix = min((demand_kwh - low_kwh) / (high_kwh - low_kwh), 1.0) if high_kwh > low_kwh else 0.0
    for t in steps:
        low, high = _supply_kw(market, t, low_kw), _supply_kw(market, t, high_kw)
        net.step_excess_kwh[t] = -(low + mix * (high - low)) * site.step_hours
    return low_kw + mix * (high_kw - low_kw)


@inner_kernel
def _linear_between(market: Market, steps: Array, low_kw: float, high_kw: float) -> bool:
    for t in steps:
        empty_kw, full_kw = market.load_kw[t], market.load_kw[t] + market.room_kw[t]
        if (low_kw < empty_kw < high_kw) | (low_kw < full_kw < high_kw):
            return False
    return True


@inner_kernel
def _supply_kw(market: Market, t: int, level_kw: float) -> float:
    return min(max(level_kw - market.load_kw[t], 0.0), market.room_kw[t])


@inner_kernel
def _supply_kwh(site: Site, market: Market, steps: Array, level_kw: float) -> float:
    total_kw = 0.0
    for t in steps:
        total_kw += _supply_kw(market, t, level_kw)
    return total_kw * site.step_hours


@lean_kernel
def _price(site: Site, level_kw: float) -> float:
    """The aging cost of one more kWh at this load. It is negative under reverse flow."""
    slope = site.alpha * abs(level_kw / site.rated_kw) ** (site.alpha - 1.0)
    return np.copysign(slope, level_kw) / (site.rated_kw * site.step_hours)


@inner_kernel
def _level_kw(site: Site, price: float) -> float:
    """The inverse of `_price`, for a price that is not negative."""
    slope = price * site.rated_kw * site.step_hours / site.alpha
    return site.rated_kw * (slope if site.alpha == 2.0 else slope ** (1.0 / (site.alpha - 1.0)))


@inner_kernel
def _cut_off_first(nodes: Array, distance: Array, scratch: Array) -> int:
    """Move the nodes that are cut off to the front, keeping each side's order, and count them."""
    front = back = 0
    for node in nodes:
        if distance[node] == CUT_OFF:
            nodes[front] = node
            front += 1
        else:
            scratch[back] = node
            back += 1
    for position in range(back):
        nodes[front + position] = scratch[position]
    return front


@inner_kernel
def _fix_flows_across_cut(site: Site, net: Network, market: Market, dear_evs: Array) -> None:
    """The dearer group's EVs charge at full power in the cheaper group's steps."""
    for j in dear_evs:
        for t in range(net.first_step[j], net.last_step[j] + 1):
            if net.step_distance[t] != CUT_OFF and net.step_distance[t] != OUTSIDE:
                flow_kwh = net.flow_kwh[net.edge_offset[j] + t]
                market.wanted_kwh[j] = max(market.wanted_kwh[j] - flow_kwh, 0.0)
                market.load_kw[t] += flow_kwh / site.step_hours
