"""The exact optimum of the paper's problem, by Fujishige's decomposition algorithm.

A group of EVs and steps is cleared at one price per kWh, as if any EV could use any step. If a
maximum flow routes that outcome, it is optimal. If not, the minimum cut splits the group into a
dearer and a cheaper one, and each is solved in the same way.
"""

from typing import Any, NamedTuple

import numpy as np

from evtx_gym.core.aging import proxy_cost, proxy_slope
from evtx_gym.core.state import EV, Batch
from evtx_gym.problem.episode import GridEpisode
from evtx_gym.solvers.max_flow import CUT_OFF, OUTSIDE, FlowGraph, new_graph, route
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel, kernel

_DUST = 1e-14  # Amounts below this share of a group's energy are rounding error.
_BISECTIONS = 64

_Bounds = tuple[float, float]


class _Transformer(NamedTuple):
    """The one node, and the length of a step."""

    rated_kw: float
    max_kw: float
    alpha: float
    step_hours: float


def schedule(episode: GridEpisode) -> tuple[Array, float, Array]:
    """The optimal power as [EV, step], its cost, and each EV's dual price.

    It fills no batch, which would take as long as solving.
    """
    node: Any = episode.nodes[0]
    evs = np.zeros(len(episode.arrival), EV)
    for name in ("arrival", "departure", "energy_kwh", "max_kw", "penalty_per_kwh"):
        evs[name] = getattr(episode, name)
    proxy = _Transformer(node.rated_kw, episode.limit_kw[0], node.aging.alpha, episode.step_hours)
    flow_kwh, losses = _solve(proxy, evs[None], np.array([[0, len(evs)]]), episode.node_load_kw)
    power_kw = np.minimum(flow_kwh / episode.step_hours, episode.max_kw[:, None])
    taken_kwh, prices = flow_kwh.sum(axis=1), evs["price"].copy()
    unmet_cost = episode.penalty_per_kwh @ np.maximum(episode.energy_kwh - taken_kwh, 0.0)
    return power_kw, float(losses.sum() + prices @ taken_kwh + unmet_cost), prices


def price_rows(batch: Batch, rows: Array) -> None:
    """Give rows of one scenario the EVs' prices and the least losses, for the regret reward."""
    site, node = batch.sites[rows[0]], batch.nodes[rows[0], 0]
    transformer = _Transformer(node["rated_kw"], node["max_kw"], node["alpha"], site["step_hours"])
    days, steps = np.column_stack([rows, batch.sites["ev_count"][rows]]), site["steps"]
    losses = _solve(transformer, batch.evs, days, batch.base_load_kw[rows, :steps, 0])[1]
    batch.steps["optimal_loss"][rows, :steps] = losses


def _solve(node: _Transformer, evs: Array, days: Array, base_kw: Array) -> tuple[Array, Array]:
    """Solve several episodes on one transformer.

    Args:
        node: The transformer.
        evs: `state.EV` records as [row, EV], which receive their `price`.
        days: For each episode, its row in `evs` and its number of EVs.
        base_kw: The base load, as [episode, step].

    Returns:
        The last episode's flows in kWh, as [EV, step], and the losses as [episode, step]. A loss is
        the step's aging cost less its energy at the EVs' prices, as the regret reward needs it.
    """
    (rows, counts), most_evs, losses = days.T, evs.shape[1], np.array(base_kw, order="C")
    keys = np.where(np.arange(most_evs) < counts[:, None], -evs["penalty_per_kwh"][rows], np.inf)
    by_value, graph = np.argsort(keys, kind="stable"), new_graph(most_evs, losses.shape[1])
    node = _Transformer._make(map(float, node))  # An integer would compile the kernel again.
    _solve_days(node, evs, days, by_value.view(np.uint64), graph, losses)
    return graph.flow_kwh, losses


@kernel(allocates=False)
def _solve_days(
    node: _Transformer, all_evs: Array, days: Array, order: Array, graph: FlowGraph, losses: Array
) -> None:
    """The loop of `_solve`. `order` sorts each day's EVs, and `losses` holds the base loads."""
    steps, groups = graph.steps_by_group, graph.groups
    for day in range(len(days)):
        evs, loss = all_evs[days[day, 0]][: days[day, 1]], losses[day]
        for t in range(len(steps)):
            graph.steps[t].load_kw, graph.steps[t].distance = loss[t], OUTSIDE
        for j in range(len(evs)):
            ev, vertex = evs[j], graph.evs[j]
            vertex.wanted_kwh, vertex.value = ev.energy_kwh, ev.penalty_per_kwh
            vertex.first, vertex.end = ev.arrival, ev.departure + 1
            vertex.capacity_kwh = ev.max_kw * node.step_hours
            for t in range(vertex.first, vertex.end):
                graph.steps[t].distance = 0
        first = groups[0]
        first.ev_start = first.step_start = first.step_end = 0
        first.ev_end, first.floor, first.ceiling = len(evs), -np.inf, np.inf
        for t in range(len(steps)):  # The first group has the steps in which any EV is there.
            steps[first.step_end] = t
            first.step_end += graph.steps[t].distance == 0
        _decompose(node, graph, evs, order[day])
        for t in range(len(steps)):
            graph.steps[t].load_kw, loss[t] = loss[t], 0.0
        for j in range(len(evs)):
            for t in range(np.uint64(evs[j].arrival), np.uint64(evs[j].departure + 1)):
                graph.steps[t].load_kw += graph.flow_kwh[j, t] * (1.0 / node.step_hours)
                loss[t] -= evs[j].price * graph.flow_kwh[j, t]
        for t in range(len(steps)):
            loss[t] += proxy_cost(node, graph.steps[t].load_kw)


@inner_kernel
def _decompose(node: _Transformer, graph: FlowGraph, evs: Array, by_value: Array) -> None:
    """Write the optimal flows and each EV's `price`, starting with one group on the stack."""
    steps, groups, count = graph.steps_by_group, graph.groups, 1
    while count:
        group = groups[count - 1]
        group_evs = by_value[group.ev_start : group.ev_end]
        group_steps = steps[group.step_start : group.step_end]
        if not len(group_evs):
            count -= 1
            continue
        dust_kwh = _DUST * _open_group(node, graph, group_evs, group_steps)
        price = _clear_market(node, graph, group_evs, group_steps)
        price = min(max(price, group.floor), group.ceiling)
        ev_cut, step_cut = group.ev_end, group.step_end
        if not route(graph, group_evs, group_steps, dust_kwh):
            ev_cut = group.ev_start + _cut_off_first(group_evs, graph.evs, graph.queue)
            step_cut = group.step_start + _cut_off_first(group_steps, graph.steps, graph.queue)
        if ev_cut == group.ev_end and step_cut == group.step_end:
            for j in group_evs:
                ev = graph.evs[j]
                evs[j].price = min(ev.value, price) if ev.most_kwh == ev.wanted_kwh else ev.value
            count -= 1
        else:
            _fix_flows_across_cut(node, graph, by_value[group.ev_start : ev_cut])
            groups[count] = group
            cheaper, count = groups[count], count + 1
            cheaper.ev_start, cheaper.step_start, cheaper.ceiling = ev_cut, step_cut, price
            group.ev_end, group.step_end, group.floor = ev_cut, step_cut, price
        for t in group_steps:
            graph.steps[t].distance = OUTSIDE


@inner_kernel
def _open_group(node: _Transformer, graph: FlowGraph, evs: Array, steps: Array) -> float:
    """Find and empty a group's edges, and find its EVs' demand and its steps' room.

    Returns the whole demand.
    """
    for t in steps:
        graph.steps[t].distance, graph.steps[t].room_kw, graph.steps[t].visitor_count = 0, 0.0, 0
    demand_kwh = 0.0
    for j in evs:
        ev, flow_kwh, edges = graph.evs[j], graph.flow_kwh[j], 0
        first, end, max_kw = ev.first, ev.end, ev.capacity_kwh / node.step_hours
        ev.first = ev.end = 0
        for t in range(first, end):
            step = graph.steps[t]
            if step.distance == 0:
                ev.first, ev.end = ev.first if edges else t, t + np.uint64(1)
                flow_kwh[t], graph.visitors[t, step.visitor_count], edges = 0.0, j, edges + 1
                step.room_kw += max_kw
                step.visitor_count += np.uint64(1)
        ev.excess_kwh = ev.most_kwh = min(ev.wanted_kwh, edges * ev.capacity_kwh)
        demand_kwh = ev.demand_kwh = demand_kwh + ev.most_kwh
    for t in steps:
        step = graph.steps[t]
        step.room_kw = max(min(step.room_kw, node.max_kw - step.load_kw), 0.0)
    return demand_kwh


@inner_kernel
def _clear_market(node: _Transformer, graph: FlowGraph, evs: Array, steps: Array) -> float:
    """Find the price at which demand meets supply, and set both as the vertices' excess.

    Down the EVs by value, each takes all it can until the supply at its own value runs out.
    A price is handled as its level: the load at which a step's marginal cost reaches it.
    """
    served, unserved, supply_kwh = 0, len(evs), 0.0
    while served < unserved:  # Bisect for the first EV that cannot have all.
        middle = (served + unserved) >> 1
        ev = graph.evs[evs[middle]]
        found_kwh = _supply_kwh(node, graph.steps, steps, _level_kw(node, ev.value))
        if found_kwh >= ev.demand_kwh:
            served = middle + 1
        else:
            unserved, supply_kwh = middle, found_kwh
    demand_kwh, floor, ceiling = 0.0, -np.inf, np.inf
    if served:
        last = graph.evs[evs[served - 1]]
        demand_kwh, ceiling = last.demand_kwh, last.value
    for j in evs[served:]:
        ev, spare_kwh = graph.evs[j], supply_kwh - demand_kwh
        ev.excess_kwh, floor = min(max(spare_kwh, 0.0), ev.most_kwh), max(floor, ev.value)
        if spare_kwh >= 0.0:  # Only the first can get a part, and then its value is the price.
            demand_kwh, ceiling, supply_kwh = supply_kwh, ev.value, -1.0
    if not len(steps):
        return ceiling
    low_kw, high_kw = _level_kw(node, floor) if floor >= 0.0 else -np.inf, _level_kw(node, ceiling)
    level_kw = _fill_steps(node, graph.steps, steps, demand_kwh, (low_kw, high_kw))
    return min(max(proxy_slope(node, level_kw) / node.step_hours, floor), ceiling)


@inner_kernel
def _fill_steps(
    node: _Transformer, vertices: Array, steps: Array, demand_kwh: float, bounds_kw: _Bounds
) -> float:
    """Water-filling: return the lowest level of load within the bounds that supplies the demand."""
    low_kw, high_kw = np.inf, -np.inf
    for t in steps:
        step = vertices[t]
        low_kw, high_kw = min(low_kw, step.load_kw), max(high_kw, step.load_kw + step.room_kw)
    high_kw = min(high_kw, bounds_kw[1])
    low_kw = min(max(low_kw, bounds_kw[0]), high_kw)
    for _ in range(_BISECTIONS):
        if _is_linear_between(vertices, steps, low_kw, high_kw):
            break
        middle_kw = 0.5 * (low_kw + high_kw)
        is_short = _supply_kwh(node, vertices, steps, middle_kw) < demand_kwh
        low_kw, high_kw = (middle_kw, high_kw) if is_short else (low_kw, middle_kw)
    # Mixing the two ends' supplies meets the demand exactly, however large the base load is.
    low_kwh = _supply_kwh(node, vertices, steps, low_kw)
    more_kwh = _supply_kwh(node, vertices, steps, high_kw) - low_kwh
    mix = min((demand_kwh - low_kwh) / more_kwh, 1.0) if more_kwh > 0.0 else 0.0
    for t in steps:
        low, high = _supply_kw(vertices[t], low_kw), _supply_kw(vertices[t], high_kw)
        vertices[t].excess_kwh = -(low + mix * (high - low)) * node.step_hours
    return low_kw + mix * (high_kw - low_kw)


@inner_kernel
def _is_linear_between(vertices: Array, steps: Array, low_kw: float, high_kw: float) -> bool:
    """Whether no step starts or stops filling between these levels."""
    for t in steps:
        empty_kw, full_kw = vertices[t].load_kw, vertices[t].load_kw + vertices[t].room_kw
        if (low_kw < empty_kw) & (empty_kw < high_kw) | (low_kw < full_kw) & (full_kw < high_kw):
            return False
    return True


@inner_kernel
def _supply_kw(step: Record, level_kw: float) -> float:
    return min(max(level_kw - step.load_kw, 0.0), step.room_kw)


@inner_kernel
def _supply_kwh(node: _Transformer, vertices: Array, steps: Array, level_kw: float) -> float:
    total_kw = 0.0
    for t in steps:
        total_kw += _supply_kw(vertices[t], level_kw)
    return total_kw * node.step_hours


@inner_kernel
def _level_kw(node: _Transformer, price: float) -> float:
    """The load at which one more kWh costs this much aging. The price must not be negative."""
    slope = price * node.rated_kw * node.step_hours / node.alpha
    return node.rated_kw * (slope if node.alpha == 2.0 else slope ** (1.0 / (node.alpha - 1.0)))


@inner_kernel
def _cut_off_first(indices: Array, vertices: Array, scratch: Array) -> int:
    """Move the vertices that are cut off to the front, keeping each side's order. Counts them."""
    front = back = 0
    for index in indices:
        indices[front] = scratch[back] = index
        is_cut_off = vertices[index].distance == CUT_OFF
        front, back = front + is_cut_off, back + 1 - is_cut_off
    for position in range(back):
        indices[front + position] = scratch[position]
    return front


@inner_kernel
def _fix_flows_across_cut(node: _Transformer, graph: FlowGraph, dear_evs: Array) -> None:
    """The dearer group's EVs charge at full power in the cheaper group's steps."""
    for j in dear_evs:
        ev, flow_kwh, fixed_kwh = graph.evs[j], graph.flow_kwh[j], 0.0
        for t in range(ev.first, ev.end):
            is_cheaper = (graph.steps[t].distance != CUT_OFF) & (graph.steps[t].distance != OUTSIDE)
            fixed_kwh += flow_kwh[t] * is_cheaper
            graph.steps[t].load_kw += flow_kwh[t] * is_cheaper * (1.0 / node.step_hours)
        ev.wanted_kwh = max(ev.wanted_kwh - fixed_kwh, 0.0)
