"""The exact optimum of the paper's problem, by Fujishige's decomposition algorithm.

A group of EVs and steps is cleared at one price per kWh, as if any EV could use any step. If a
maximum flow routes that outcome, it is optimal. If not, the minimum cut splits the group into a
dearer and a cheaper one, and each is solved in the same way.
"""

from typing import NamedTuple, cast

import numpy as np

from evtx_gym.core.aging import proxy_cost, proxy_slope
from evtx_gym.core.state import EV, Batch, row_of
from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.network import ProxyAging
from evtx_gym.solvers.max_flow import CUT_OFF, OUTSIDE, FlowGraph, build_graph, route, stay_of
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import inner_kernel, kernel

_DUST = 1e-14  # Amounts below this share of a group's energy are rounding error.
_BISECTIONS = 64


class _Transformer(NamedTuple):
    """The one node, and the length of a step."""

    rated_kw: float
    max_kw: float
    alpha: float
    step_hours: float


class _Market(NamedTuple):
    """What is still to be settled, after the flows that earlier cuts have fixed."""

    node: _Transformer
    wanted_kwh: Array  # Per EV.
    reach_kwh: Array  # Per EV, the most that the group's steps can give it.
    load_kw: Array  # Per step.
    room_kw: Array  # Per step, the most that the group's EVs can add to it.


def schedule(episode: GridEpisode) -> tuple[Array, float, Array]:
    """The optimal power as [EV, step], its cost, and each EV's dual price.

    It fills no batch, which would take as long as solving.
    """
    node = episode.nodes[0]
    rated_kw, alpha = cast(float, node.rated_kw), cast(ProxyAging, node.aging).alpha
    evs = np.zeros(len(episode.arrival), EV)
    for name in ("arrival", "departure", "energy_kwh", "max_kw", "penalty_per_kwh"):
        evs[name] = getattr(episode, name)
    fields = rated_kw, np.inf if node.max_kw is None else node.max_kw, alpha, episode.step_hours
    power_kw = np.zeros((len(evs), episode.steps))
    cost = _solve(fields, episode.node_load_kw[0].copy(), evs, power_kw, np.empty(episode.steps))
    return power_kw, cost, evs["price"].copy()


@kernel
def price_rows(batch: Batch, rows: Array) -> None:
    """Give the rows what the regret reward needs: each EV's price and each step's least loss."""
    power_kw = np.empty((batch.evs.shape[1], batch.steps.shape[1]))
    losses = np.empty(batch.steps.shape[1])
    for number in rows:
        row = row_of(batch, number)
        node, steps, evs = row.nodes[0], row.site.steps, row.evs[: row.site.ev_count]
        fields = node.rated_kw, node.max_kw, node.alpha, row.site.step_hours
        _solve(fields, row.base_load_kw[:steps, 0].copy(), evs, power_kw, losses)
        for t in range(steps):
            row.steps[t].optimal_loss = losses[t]


@kernel
def _solve(
    fields: tuple[float, ...], load_kw: Array, evs: Array, power_kw: Array, losses: Array
) -> float:
    """Solve an episode, and return its least cost.

    Args:
        fields: Those of `_Transformer`.
        load_kw: The base load. The charging is added to it.
        evs: `state.EV` records, which receive their `price`.
        power_kw: Receives the power as [EV, step], within the stays.
        losses: Receives each step's aging cost, less its energy at the EVs' prices. The regret
            reward compares an agent's steps with these.
    """
    node, cost = _Transformer(*fields), 0.0
    _decompose(node, load_kw.copy(), evs, power_kw)  # It leaves kWh, which become kW below.
    losses[:] = 0.0
    for j, ev in enumerate(evs):
        short_kwh = ev.energy_kwh
        for t in range(ev.arrival, ev.departure + 1):
            flow_kwh = power_kw[j, t]
            power_kw[j, t] = min(flow_kwh / node.step_hours, ev.max_kw)
            load_kw[t] += power_kw[j, t]
            losses[t] -= ev.price * flow_kwh
            short_kwh -= flow_kwh
        cost += ev.penalty_per_kwh * max(short_kwh, 0.0)
    for t in range(len(load_kw)):
        aging_cost = proxy_cost(node, load_kw[t])
        losses[t] += aging_cost
        cost += aging_cost
    return cost


@inner_kernel(allocates=True)
def _decompose(node: _Transformer, load_kw: Array, evs: Array, flow_kwh: Array) -> None:
    """Write the optimal flows as [EV, step], and each EV's `price`. It overwrites `load_kw`."""
    wanted_kwh, reach_kwh, keys = np.empty((3, len(evs)))
    market = _Market(node, wanted_kwh, reach_kwh, load_kw, np.empty(len(load_kw)))
    graph = build_graph(evs, node.step_hours, flow_kwh)
    for j, ev in enumerate(evs):
        wanted_kwh[j], keys[j] = ev.energy_kwh, -ev.penalty_per_kwh
    by_value = np.argsort(keys, kind="mergesort")
    used_steps = np.flatnonzero(graph.visitor_count).astype(np.uint32)

    # A group is a slice of `by_value`, a slice of `used_steps`, and the bounds on its price.
    groups = [(0, len(evs), 0, len(used_steps), -np.inf, np.inf)]
    while groups:
        ev_start, ev_end, step_start, step_end, floor, ceiling = groups.pop()
        if ev_start == ev_end:
            continue
        group_evs, group_steps = by_value[ev_start:ev_end], used_steps[step_start:step_end]
        dust_kwh = _DUST * _open_group(graph, market, group_evs, group_steps)
        price = min(max(_clear_market(graph, market, group_evs, group_steps), floor), ceiling)
        ev_cut, step_cut = ev_end, step_end
        if not route(graph, group_evs, group_steps, dust_kwh):
            ev_cut = ev_start + _cut_off_first(group_evs, graph.ev_distance, graph.queue)
            step_cut = step_start + _cut_off_first(group_steps, graph.step_distance, graph.queue)
        if ev_cut == ev_end and step_cut == step_end:
            for j in group_evs:
                evs[j].price = evs[j].penalty_per_kwh
                if wanted_kwh[j] <= reach_kwh[j]:
                    evs[j].price = min(evs[j].price, price)
        else:
            _fix_flows_across_cut(graph, market, by_value[ev_start:ev_cut])
            groups.append((ev_start, ev_cut, step_start, step_cut, price, ceiling))
            groups.append((ev_cut, ev_end, step_cut, step_end, floor, price))
        for j in group_evs:
            graph.ev_distance[j] = OUTSIDE
        for t in group_steps:
            graph.step_distance[t] = OUTSIDE


@kernel(allocates=False)
def _open_group(graph: FlowGraph, market: _Market, evs: Array, steps: Array) -> float:
    """Empty a group's edges, and find its `reach_kwh` and `room_kw`. Returns its most demand."""
    for t in steps:
        graph.step_distance[t], market.room_kw[t] = 0, 0.0
    demand_kwh = 0.0
    for j in evs:
        stay, edges, max_kw = stay_of(graph, j), 0, graph.evs[j].max_kw
        distance, flow_kwh = graph.step_distance[stay], graph.flow_kwh[j, stay]
        room_kw, graph.ev_excess_kwh[j] = market.room_kw[stay], 0.0
        for i in range(len(flow_kwh)):
            is_in_group, before_kwh = distance[i] == 0, flow_kwh[i]
            flow_kwh[i] = 0.0 if is_in_group else before_kwh
            room_kw[i] += max_kw  # Only the group's steps are read, and they began at 0.
            edges += is_in_group
        market.reach_kwh[j] = edges * graph.capacity_kwh[j]
        demand_kwh += min(market.wanted_kwh[j], market.reach_kwh[j])
    for t in steps:
        market.room_kw[t] = max(min(market.room_kw[t], market.node.max_kw - market.load_kw[t]), 0.0)
    return demand_kwh


@inner_kernel
def _clear_market(graph: FlowGraph, market: _Market, evs: Array, steps: Array) -> float:
    """Find the price at which demand meets supply, and set both as the vertices' excess.

    A price is handled as its level: the load at which a step's marginal cost reaches it.
    """
    demand_kwh, floor, ceiling = 0.0, -np.inf, np.inf
    # Down the EVs by value, each takes all it can until supply at its own value runs out.
    for j in evs:
        value = graph.evs[j].penalty_per_kwh
        most_kwh = min(market.wanted_kwh[j], market.reach_kwh[j])
        spare_kwh = _supply_kwh(market, steps, _level_kw(market.node, value)) - demand_kwh
        if spare_kwh >= 0.0:
            graph.ev_excess_kwh[j], ceiling = min(most_kwh, spare_kwh), value
            demand_kwh += graph.ev_excess_kwh[j]
        if spare_kwh < most_kwh:
            floor = value
            break
    level_kw = _fill_steps(graph, market, steps, demand_kwh) if len(steps) else np.inf
    return min(max(proxy_slope(market.node, level_kw) / market.node.step_hours, floor), ceiling)


@kernel(allocates=False)
def _fill_steps(graph: FlowGraph, market: _Market, steps: Array, demand_kwh: float) -> float:
    """Water-filling: return the lowest common level of load that supplies the demand."""
    low_kw, high_kw = np.inf, -np.inf
    for t in steps:
        low_kw = min(low_kw, market.load_kw[t])
        high_kw = max(high_kw, market.load_kw[t] + market.room_kw[t])
    low_kwh, high_kwh = 0.0, _supply_kwh(market, steps, high_kw)
    for _ in range(_BISECTIONS):
        if _is_linear_between(market, steps, low_kw, high_kw):
            break
        middle_kw = 0.5 * (low_kw + high_kw)
        middle_kwh = _supply_kwh(market, steps, middle_kw)
        if middle_kwh < demand_kwh:
            low_kw, low_kwh = middle_kw, middle_kwh
        else:
            high_kw, high_kwh = middle_kw, middle_kwh
    # Mixing the two ends' supplies meets the demand exactly, however large the base load is.
    mix = min((demand_kwh - low_kwh) / (high_kwh - low_kwh), 1.0) if high_kwh > low_kwh else 0.0
    for t in steps:
        low, high = _supply_kw(market, t, low_kw), _supply_kw(market, t, high_kw)
        graph.step_excess_kwh[t] = -(low + mix * (high - low)) * market.node.step_hours
    return low_kw + mix * (high_kw - low_kw)


@inner_kernel
def _is_linear_between(market: _Market, steps: Array, low_kw: float, high_kw: float) -> bool:
    """Whether no step starts or stops filling between these levels."""
    for t in steps:
        empty_kw, full_kw = market.load_kw[t], market.load_kw[t] + market.room_kw[t]
        if (low_kw < empty_kw < high_kw) | (low_kw < full_kw < high_kw):
            return False
    return True


@inner_kernel
def _supply_kw(market: _Market, t: int, level_kw: float) -> float:
    return min(max(level_kw - market.load_kw[t], 0.0), market.room_kw[t])


@inner_kernel
def _supply_kwh(market: _Market, steps: Array, level_kw: float) -> float:
    total_kw = 0.0
    for t in steps:
        total_kw += _supply_kw(market, t, level_kw)
    return total_kw * market.node.step_hours


@inner_kernel
def _level_kw(node: _Transformer, price: float) -> float:
    """The load at which one more kWh costs this much aging. The price must not be negative."""
    slope = price * node.rated_kw * node.step_hours / node.alpha
    return node.rated_kw * (slope if node.alpha == 2.0 else slope ** (1.0 / (node.alpha - 1.0)))


@inner_kernel
def _cut_off_first(vertices: Array, distance: Array, scratch: Array) -> int:
    """Move the vertices that are cut off to the front, keeping each side's order. Counts them."""
    front = back = 0
    for vertex in vertices:
        if distance[vertex] == CUT_OFF:
            vertices[front] = vertex
            front += 1
        else:
            scratch[back] = vertex
            back += 1
    for position in range(back):
        vertices[front + position] = scratch[position]
    return front


@inner_kernel
def _fix_flows_across_cut(graph: FlowGraph, market: _Market, dear_evs: Array) -> None:
    """The dearer group's EVs charge at full power in the cheaper group's steps."""
    for j in dear_evs:
        for t in range(graph.evs[j].arrival, graph.evs[j].departure + 1):
            if graph.step_distance[t] != CUT_OFF and graph.step_distance[t] != OUTSIDE:
                market.wanted_kwh[j] = max(market.wanted_kwh[j] - graph.flow_kwh[j, t], 0.0)
                market.load_kw[t] += graph.flow_kwh[j, t] / market.node.step_hours
