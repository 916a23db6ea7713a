"""Maximum flow from EVs to steps by push-relabel, within one group of EVs and steps."""

from typing import NamedTuple

import numpy as np

from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import inner_kernel, kernel

CUT_OFF = 2**30  # The distance of a vertex that can send nothing to a step with spare supply.
OUTSIDE = -9  # The distance of a vertex that is not in the group.


class FlowGraph(NamedTuple):
    """A bipartite graph, in which each EV has an edge to every step of its stay."""

    evs: Array  # `state.EV` records.
    capacity_kwh: Array  # Per EV, of each of its edges.
    flow_kwh: Array  # [EV, step].
    visitors: Array  # The EVs of step t are visitors[t, : visitor_count[t]].
    visitor_count: Array
    ev_excess_kwh: Array  # Demand that is not routed yet.
    step_excess_kwh: Array  # Inflow less supply: negative while supply is spare.
    ev_distance: Array  # In edges, to the nearest step with spare supply.
    step_distance: Array
    queue: Array  # Steps as t, and EVs as ~j, which is negative.


@inner_kernel(allocates=True)
def build_graph(evs: Array, step_hours: float, flow_kwh: Array) -> FlowGraph:
    """The graph of an episode. Only the part of `flow_kwh` within the stays is ever used."""
    count, steps = len(evs), flow_kwh.shape[1]
    visitors = np.empty((steps, count), np.uint32)  # Unsigned indices need no check for a wrap.
    capacity_kwh, visitor_count = np.empty(count), np.zeros(steps, np.uint32)
    for j, ev in enumerate(evs):
        capacity_kwh[j] = ev.max_kw * step_hours
        for t in range(ev.arrival, ev.departure + 1):
            visitors[t, visitor_count[t]] = j
            visitor_count[t] += 1
    edges = evs, capacity_kwh, flow_kwh, visitors, visitor_count
    labels = np.full(count, OUTSIDE), np.full(steps, OUTSIDE), np.empty(count + steps, np.int64)
    return FlowGraph(*edges, np.zeros(count), np.zeros(steps), *labels)


@inner_kernel
def stay_of(graph: FlowGraph, j: int) -> slice:
    """The steps to which EV j has an edge."""
    return slice(graph.evs[j].arrival, graph.evs[j].departure + 1)


@inner_kernel
def route(graph: FlowGraph, evs: Array, steps: Array, dust_kwh: float) -> bool:
    """Push the group's excess to spare supply, and say whether all but dust got there.

    If not, the vertices at distance CUT_OFF are the source side of a minimum cut. It works in
    waves: label every vertex by its distance, then push from the farthest inwards.
    """
    for j in evs:
        _push_forward(graph, j, 0)
    while _most_excess_kwh(graph, evs, steps) > dust_kwh:
        pushed = False
        for position in range(_label(graph, evs, steps, dust_kwh) - 1, -1, -1):
            vertex = graph.queue[position]
            if vertex < 0 and graph.ev_excess_kwh[~vertex] > dust_kwh:
                pushed = True
                _push_forward(graph, ~vertex, graph.ev_distance[~vertex] - 1)
            elif vertex >= 0 and graph.step_excess_kwh[vertex] > dust_kwh:
                pushed = True
                _push_back(graph, vertex)
        if not pushed:
            return False
    return True


@inner_kernel
def _most_excess_kwh(graph: FlowGraph, evs: Array, steps: Array) -> float:
    most_kwh = 0.0
    for j in evs:
        most_kwh = max(most_kwh, graph.ev_excess_kwh[j])
    for t in steps:
        most_kwh = max(most_kwh, graph.step_excess_kwh[t])
    return most_kwh


@kernel(allocates=False)
def _label(graph: FlowGraph, evs: Array, steps: Array, dust_kwh: float) -> int:
    """Breadth-first search back from the steps with spare supply. Returns the queue's length."""
    length = 0
    for j in evs:
        graph.ev_distance[j] = CUT_OFF
    for t in steps:
        graph.step_distance[t] = CUT_OFF
        if graph.step_excess_kwh[t] < -dust_kwh:
            graph.step_distance[t], graph.queue[length] = 0, t
            length += 1
    position, evs_left, steps_left = 0, len(evs), len(steps) - length
    while position < length < len(evs) + len(steps):
        vertex, before = graph.queue[position], length
        position += 1
        if vertex >= 0 and evs_left:  # EVs that could send more to this step.
            for j in graph.visitors[vertex, : graph.visitor_count[vertex]]:
                room_kwh = graph.capacity_kwh[j] - graph.flow_kwh[j, np.uint64(vertex)]
                if (graph.ev_distance[j] == CUT_OFF) & (room_kwh > dust_kwh):
                    graph.ev_distance[j] = graph.step_distance[vertex] + 1
                    graph.queue[length] = ~np.int64(j)
                    length += 1
            evs_left -= length - before
        elif vertex < 0 and steps_left:  # Steps that could send flow back to this EV.
            stay = stay_of(graph, ~vertex)
            distance, flow_kwh = graph.step_distance[stay], graph.flow_kwh[~vertex, stay]
            for i in range(len(distance)):
                if (distance[i] == CUT_OFF) & (flow_kwh[i] > dust_kwh):
                    distance[i] = graph.ev_distance[~vertex] + 1
                    graph.queue[length] = stay.start + i
                    length += 1
            steps_left -= length - before
    return length


@inner_kernel
def _push_forward(graph: FlowGraph, j: int, nearer: int) -> None:
    """Push an EV's excess to its steps at the distance `nearer`. At 0 they take only what fits."""
    stay, excess_kwh = stay_of(graph, j), graph.ev_excess_kwh[j]
    flow_kwh, capacity_kwh = graph.flow_kwh[j, stay], graph.capacity_kwh[j]
    distance, step_excess_kwh = graph.step_distance[stay], graph.step_excess_kwh[stay]
    for i in range(len(flow_kwh)):
        if excess_kwh <= 0.0:
            break
        if distance[i] == nearer:
            spare_kwh = np.inf if nearer else -step_excess_kwh[i]
            sent_kwh = min(excess_kwh, max(min(capacity_kwh - flow_kwh[i], spare_kwh), 0.0))
            flow_kwh[i] += sent_kwh
            step_excess_kwh[i] += sent_kwh
            excess_kwh -= sent_kwh
    graph.ev_excess_kwh[j] = excess_kwh


@inner_kernel
def _push_back(graph: FlowGraph, t: int) -> None:
    """Return a step's excess to those of its EVs that are nearer to spare supply."""
    excess_kwh, nearer = graph.step_excess_kwh[t], graph.step_distance[t] - 1
    for j in graph.visitors[t, : graph.visitor_count[t]]:
        if graph.ev_distance[j] == nearer:
            sent_kwh = min(excess_kwh, graph.flow_kwh[j, np.uint64(t)])
            graph.flow_kwh[j, np.uint64(t)] -= sent_kwh
            graph.ev_excess_kwh[j] += sent_kwh
            excess_kwh -= sent_kwh
            if excess_kwh == 0.0:
                break
    graph.step_excess_kwh[t] = excess_kwh
