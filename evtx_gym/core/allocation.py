"""From what an action asks for to what the network lets each EV draw."""

import numpy as np

from evtx_gym.core.state import ARRIVAL, LEFT_KWH, MAX_KW, MIN_KW, POWER_KW, Row
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import called_kernel, inner_kernel

_SLACK_KW = 1e-9  # Floors that fill a headroom exactly may pass it by rounding.
_ACTION, _SENIORITY, _FLOOR_KW = range(3)  # The columns of `queue`.
_MOST_EVS = 2.0**20


@inner_kernel
def request(row: Row, action: Array) -> float:
    """Set each slot's power to what the action asks for it, and return the total.

    An EV's floor is the smaller of that power and its `min_kw`.
    """
    steps_per_hour = 1.0 / row.site.step_hours
    total_kw = 0.0
    for index in range(row.site.node_count):
        node = row.nodes[index]
        node.floors_kw = node.above_kw = 0.0
        if node.end_slot <= node.first_slot:
            continue
        own = slice(node.first_slot, node.end_slot)
        asked, power_kw = action[own], row.chargers[POWER_KW, own]
        max_kw, left_kwh = row.chargers[MAX_KW, own], row.chargers[LEFT_KWH, own]
        for slot in range(len(power_kw)):
            power_kw[slot] = (_clipped(asked[slot]) + 1.0) * 0.5 * max_kw[slot]
        floors_kw = asked_kw = 0.0
        if row.site.has_floors:
            min_kw = row.chargers[MIN_KW, own]
            for slot in range(len(power_kw)):
                least_kw = min_kw[slot]
                kept_kw = max(power_kw[slot], least_kw) if power_kw[slot] >= 0.5 * least_kw else 0.0
                power_kw[slot] = min(kept_kw, left_kwh[slot] * steps_per_hour)
            for slot in range(len(power_kw)):
                floors_kw += min(power_kw[slot], min_kw[slot])
                asked_kw += power_kw[slot]
        else:
            for slot in range(len(power_kw)):
                power_kw[slot] = min(power_kw[slot], left_kwh[slot] * steps_per_hour)
                asked_kw += power_kw[slot]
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
    queue, waiting, below = row.queue, 0, top
    for _ in range(row.nodes[top].walk_length):
        node = row.nodes[below]
        for slot in range(np.uint32(node.first_slot), np.uint32(node.end_slot)):
            floor_kw = min(row.chargers[POWER_KW, slot], row.chargers[MIN_KW, slot])
            entry = queue[np.uint32(waiting)]
            entry[_ACTION], entry[_FLOOR_KW] = _clipped(action[slot]), floor_kw
            entry[_SENIORITY] = -(row.labels[ARRIVAL, slot] * _MOST_EVS + row.slots[slot])
            waiting += floor_kw > 0.0
        below = node.next_in_walk
    least, seniority = _last_to_pause(queue, waiting, row.nodes[top].headroom_kw + _SLACK_KW)

    below = top
    for _ in range(row.nodes[top].walk_length):
        node = row.nodes[below]
        floors_kw = above_kw = 0.0
        for slot in range(np.uint32(node.first_slot), np.uint32(node.end_slot)):
            power_kw, eagerness = row.chargers[POWER_KW, slot], _clipped(action[slot])
            floor_kw = min(power_kw, row.chargers[MIN_KW, slot])
            own = -(row.labels[ARRIVAL, slot] * _MOST_EVS + row.slots[slot])
            goes = (floor_kw > 0.0) & _no_later(eagerness, own, least, seniority)
            floors_kw += floor_kw * goes
            above_kw += (power_kw - floor_kw) * goes
            row.chargers[POWER_KW, slot] = power_kw * (not goes)
        _withdraw(row.nodes, below, top, floors_kw, above_kw)
        below = node.next_in_walk


@inner_kernel
def _last_to_pause(queue: Array, waiting: int, room_kw: float) -> tuple[float, float]:
    """The action and seniority of the most eager EV that does not fit.

    It is a quickselect. Its loops have no branches, which would be guessed wrong half the time.
    """
    least, seniority = -np.inf, 0.0
    while waiting:
        pivot, ahead_kw = queue[waiting // 2], 0.0
        action, own, own_kw = pivot[_ACTION], pivot[_SENIORITY], pivot[_FLOOR_KW]
        for place in range(waiting):
            is_ahead = not _no_later(queue[place, _ACTION], queue[place, _SENIORITY], action, own)
            ahead_kw += queue[place, _FLOOR_KW] * is_ahead
        fits = ahead_kw + own_kw <= room_kw
        if fits:
            room_kw -= ahead_kw + own_kw
        else:
            least, seniority = action, own
        kept = np.uint64(0)
        for place in range(waiting):
            other, others = queue[place, _ACTION], queue[place, _SENIORITY]
            queue[kept, _ACTION], queue[kept, _SENIORITY] = other, others
            queue[kept, _FLOOR_KW] = queue[place, _FLOOR_KW]
            kept += np.uint64((_no_later(other, others, action, own) == fits) & (others != own))
        waiting = np.int64(kept)
    return least, seniority


@inner_kernel
def _no_later(action: float, seniority: float, other: float, others: float) -> bool:
    """Whether an EV is paused no later than another."""
    return (action < other) | ((action == other) & (seniority <= others))


@inner_kernel
def _withdraw(nodes: Array, index: int, top: int, floors_kw: float, above_kw: float) -> None:
    """Take requests out of the totals from their node up to `top`."""
    while index >= top:
        node = nodes[index]
        above_kw *= node.granted
        node.floors_kw = max(node.floors_kw - floors_kw, 0.0)
        node.above_kw = max(node.above_kw - above_kw, 0.0)
        index = node.parent
