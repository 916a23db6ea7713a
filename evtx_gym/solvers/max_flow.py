"""Maximum flow from EVs to steps by push-relabel, within one group of EVs and steps."""

from typing import NamedTuple

import numpy as np

from evtx_gym.core.state import columns, record_type
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel

CUT_OFF = 2**30  # The distance of a vertex that can send nothing to a step with spare supply.
OUTSIDE = -9  # The distance of a step that is not in the group.

# A distance counts the edges to the nearest step with spare supply. Indices are unsigned, since
# numba checks a signed one for a wrap.
EV_VERTEX = record_type(
    columns("f8", "excess_kwh"),  # Demand that is not routed yet.
    columns("f8", "capacity_kwh"),  # Of each of its edges.
    columns("i8", "distance", "is_late"),
    columns("u8", "first", "end"),  # Its edges lead to the group's steps in this range.
    # For `decomposition`: what it still wants and what that is worth, what of it the group's steps
    # can give, and that summed over the group's EVs up to this one.
    columns("f8", "wanted_kwh", "value", "most_kwh", "demand_kwh"),
)
STEP_VERTEX = record_type(
    columns("f8", "excess_kwh"),  # Inflow less supply: negative while supply is spare.
    columns("i8", "distance"),
    columns("u8", "visitor_count"),
    # For `decomposition`: its fixed load, and the most that the group's EVs can add to that.
    columns("f8", "load_kw", "room_kw"),
)
# A group's EVs and steps, as ranges in the lists of each, and the bounds on its price.
GROUP = record_type(
    columns("i8", "ev_start", "ev_end", "step_start", "step_end"), columns("f8", "floor", "ceiling")
)


class FlowGraph(NamedTuple):
    """A bipartite graph, in which each EV has an edge to every step of its stay."""

    evs: Array  # `EV_VERTEX` records.
    steps: Array  # `STEP_VERTEX` records.
    flow_kwh: Array  # [EV, step].
    visitors: Array  # The group's EVs in step t are the first `visitor_count` of visitors[t].
    queue: Array  # Steps as t, and EVs as ~j, which is negative.
    steps_by_group: Array  # For `decomposition`, the list of steps.
    groups: Array  # For `decomposition`, a stack of `GROUP` records.


def new_graph(evs: int, steps: int) -> FlowGraph:
    """Room for the graph of an episode with up to so many EVs."""
    vertices = np.empty(evs, EV_VERTEX), np.empty(steps, STEP_VERTEX)
    edges = np.zeros((evs, steps)), np.empty((steps, evs), np.uint32)
    queue, groups = np.empty(evs + steps + 1, np.int64), np.empty(evs + steps + 1, GROUP)
    return FlowGraph(*vertices, *edges, queue, np.empty(steps, np.uint64), groups)


@inner_kernel
def route(graph: FlowGraph, evs: Array, steps: Array, dust_kwh: float) -> bool:
    """Push the group's excess to spare supply, and say whether all but dust got there.

    If not, the vertices at distance CUT_OFF are the source side of a minimum cut. It works in
    waves: label every vertex by its distance, then push from the farthest inwards.
    """
    for j in evs:
        ev = graph.evs[j]
        ev.distance, ev.is_late = 1, len(steps) > 0 and ev.first + ev.end > steps[0] + steps[-1]
        _push_forward(ev, graph.steps, graph.flow_kwh[j])
    while True:
        length, pushed = _label(graph, evs, steps, dust_kwh), False
        for position in range(length - 1, -1, -1):
            vertex = graph.queue[position]
            if vertex < 0 and graph.evs[~vertex].excess_kwh > dust_kwh:
                pushed = True
                _push_forward(graph.evs[~vertex], graph.steps, graph.flow_kwh[~vertex])
            elif vertex >= 0 and graph.steps[vertex].excess_kwh > dust_kwh:
                pushed = True
                _push_back(graph, np.uint64(vertex))
        if not pushed:
            return length < 0


@inner_kernel
def _label(graph: FlowGraph, evs: Array, steps: Array, dust_kwh: float) -> int:
    """Breadth-first search back from the steps with spare supply.

    Each candidate is written to the queue, which grows only if it is new. That saves branches,
    which the processor would often guess wrong.

    Returns:
        The queue's length, or -1 if no excess is left to route.
    """
    length, queue, flow_kwh, most_kwh = 0, graph.queue, graph.flow_kwh, 0.0
    for j in evs:
        graph.evs[j].distance, most_kwh = CUT_OFF, max(most_kwh, graph.evs[j].excess_kwh)
    for t in steps:
        is_spare = graph.steps[t].excess_kwh < -dust_kwh
        graph.steps[t].distance, queue[np.uint64(length)] = 0 if is_spare else CUT_OFF, t
        length, most_kwh = length + is_spare, max(most_kwh, graph.steps[t].excess_kwh)
    if most_kwh <= dust_kwh:
        return -1
    position, evs_left, steps_left = 0, len(evs), len(steps) - length
    while position < length < len(evs) + len(steps):
        vertex, before = queue[position], length
        position += 1
        if vertex >= 0 and evs_left:  # EVs that could send more to this step.
            step = graph.steps[vertex]
            for k in range(step.visitor_count):
                j = graph.visitors[np.uint64(vertex), k]
                ev, queue[np.uint64(length)] = graph.evs[j], ~np.int64(j)
                room_kwh = ev.capacity_kwh - flow_kwh[j, np.uint64(vertex)]
                length += (ev.distance == CUT_OFF) & (room_kwh > dust_kwh)
            for k in range(before, length):
                graph.evs[~queue[k]].distance = step.distance + 1
            evs_left -= length - before
        elif vertex < 0 and steps_left:  # Steps that could send flow back to this EV.
            ev, flows_kwh = graph.evs[~vertex], flow_kwh[~vertex]
            for t in range(ev.first, ev.end):
                queue[np.uint64(length)] = t
                length += (graph.steps[t].distance == CUT_OFF) & (flows_kwh[t] > dust_kwh)
            for k in range(before, length):
                graph.steps[queue[k]].distance = ev.distance + 1
            steps_left -= length - before
    return length


@inner_kernel
def _push_forward(ev: Record, steps: Array, flow_kwh: Array) -> None:
    """Push an EV's excess to its steps that are one nearer. At 0 they take only what fits.

    It starts from the end of its stay that lies further from the group's middle, since fewer other
    EVs can fill the steps there. That saves about a third of the solver's time.
    """
    excess_kwh, nearer, capacity_kwh = ev.excess_kwh, ev.distance - 1, ev.capacity_kwh
    for k in range(ev.first, ev.end):
        if excess_kwh <= 0.0:
            break
        t = ev.first + ev.end - np.uint64(1) - k if ev.is_late else k
        step = steps[t]
        if step.distance == nearer:
            spare_kwh = np.inf if nearer else -step.excess_kwh
            sent_kwh = min(excess_kwh, max(min(capacity_kwh - flow_kwh[t], spare_kwh), 0.0))
            flow_kwh[t] += sent_kwh
            step.excess_kwh += sent_kwh
            excess_kwh -= sent_kwh
    ev.excess_kwh = excess_kwh


@inner_kernel
def _push_back(graph: FlowGraph, t: np.uint64) -> None:
    """Return a step's excess to those of its EVs that are nearer to spare supply."""
    step = graph.steps[t]
    excess_kwh, nearer = step.excess_kwh, step.distance - 1
    for k in range(step.visitor_count):
        j = graph.visitors[t, k]
        if graph.evs[j].distance == nearer:
            sent_kwh = min(excess_kwh, graph.flow_kwh[j, t])
            graph.flow_kwh[j, t] -= sent_kwh
            graph.evs[j].excess_kwh += sent_kwh
            excess_kwh -= sent_kwh
            if excess_kwh == 0.0:
                break
    step.excess_kwh = excess_kwh
