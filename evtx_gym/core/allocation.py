"""From what an action asks for to what the network lets each EV draw."""

import numpy as np

from evtx_gym.core.state import NOBODY, Row
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import called_kernel, inner_kernel

_SLACK_KW = 1e-9  # Floors that fill a headroom exactly may pass it by rounding.


@inner_kernel
def request(row: Row, action: Array) -> float:
    """Set each EV's power and floor to what the action asks for it, and return the total."""
    steps_per_hour = 1.0 / row.site.step_hours
    total_kw = 0.0
    for index in range(row.site.node_count):
        node = row.nodes[index]
        asked_kw = floors_kw = 0.0
        for slot in range(node.first_slot, node.end_slot):
            if row.slots[slot] != NOBODY:
                ev = row.evs[row.slots[slot]]
                power_kw = (_clipped(action[slot]) + 1.0) * 0.5 * ev.max_kw
                power_kw = max(power_kw, ev.min_kw) if power_kw >= 0.5 * ev.min_kw else 0.0
                ev.power_kw = min(power_kw, ev.left_kwh * steps_per_hour)
                ev.floor_kw = min(ev.power_kw, ev.min_kw)
                asked_kw += ev.power_kw
                floors_kw += ev.floor_kw
        node.floors_kw, node.above_kw = floors_kw, max(asked_kw - floors_kw, 0.0)
        total_kw += asked_kw
    return total_kw


@inner_kernel
def grant(row: Row, action: Array) -> None:
    """Fit the requests into every headroom, from the last node to the first.

    Afterwards a node's charging is `floors_kw + above_kw`, and each of its own EVs gets its floor
    and the share `granted` of the rest.
    """
    for index in range(row.site.node_count - 1, -1, -1):
        node = row.nodes[index]
        node.granted = 1.0
        if not row.site.ignores_limit:
            if node.floors_kw > node.headroom_kw + _SLACK_KW:
                _pause(row, index, action)
            room_kw = max(node.headroom_kw - node.floors_kw, 0.0)
            if node.above_kw > room_kw:
                node.granted, node.above_kw = room_kw / node.above_kw, room_kw
        if index > 0:
            row.nodes[node.parent].floors_kw += node.floors_kw
            row.nodes[node.parent].above_kw += node.above_kw
    for index in range(1, row.site.node_count):
        node = row.nodes[index]
        node.granted *= row.nodes[node.parent].granted
        node.above_kw *= row.nodes[node.parent].granted


@inner_kernel
def _clipped(value: float) -> float:
    return min(max(np.float64(value), -1.0), 1.0)


@called_kernel
def _pause(row: Row, top: int, action: Array) -> None:
    """Pause EVs at or below a node, the least eager first, until their floors fit its headroom."""
    waiting, below, node = 0, top, row.nodes[top]
    for _ in range(node.walk_length):
        for slot in range(row.nodes[below].first_slot, row.nodes[below].end_slot):
            if row.slots[slot] != NOBODY and row.evs[row.slots[slot]].floor_kw > 0.0:
                row.queue[waiting] = slot
                waiting += 1
        below = row.nodes[below].next_in_walk
    for position in range(waiting // 2 - 1, -1, -1):
        _sift_down(row, action, position, waiting)
    while waiting and node.floors_kw > node.headroom_kw + _SLACK_KW:
        _withdraw(row.nodes, row.evs[row.slots[row.queue[0]]], top)
        waiting -= 1
        row.queue[0] = row.queue[waiting]
        _sift_down(row, action, 0, waiting)


@inner_kernel
def _withdraw(nodes: Array, ev: Record, top: int) -> None:
    """Take an EV's request out of the totals from its node up to `top`."""
    index, above_kw = ev.node, ev.power_kw - ev.floor_kw
    while index >= top:
        node = nodes[index]
        above_kw *= node.granted
        node.floors_kw = max(node.floors_kw - ev.floor_kw, 0.0)
        node.above_kw = max(node.above_kw - above_kw, 0.0)
        index = node.parent
    ev.power_kw = ev.floor_kw = 0.0


@inner_kernel
def _sift_down(row: Row, action: Array, position: int, size: int) -> None:
    """Mend the heap of slots in `queue`, which has the next one to pause on top."""
    queue, slot = row.queue, row.queue[position]
    while 2 * position + 1 < size:
        child = 2 * position + 1
        if child + 1 < size and _pauses_before(row, action, queue[child + 1], queue[child]):
            child += 1
        if not _pauses_before(row, action, queue[child], slot):
            break
        queue[position], position = queue[child], child
    queue[position] = slot


@inner_kernel
def _pauses_before(row: Row, action: Array, slot: int, other: int) -> bool:
    if _clipped(action[slot]) != _clipped(action[other]):
        return _clipped(action[slot]) < _clipped(action[other])
    ev, rival = row.slots[slot], row.slots[other]
    if row.evs[ev].arrival != row.evs[rival].arrival:
        return row.evs[ev].arrival > row.evs[rival].arrival
    return ev > rival
