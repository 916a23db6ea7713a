"""From what an action asks for to what the network lets each EV draw.

The env's rule is `request` and then `grant`. Agents that serve EVs in turn use the last three
functions, which keep what has been served so far in each node's `above_kw`.
"""

import numpy as np

from evtx_gym.core import aging, charger
from evtx_gym.core.state import LEFT_KWH, MAX_KW, MIN_KW, POWER_KW, SENIORITY, Equipment, Row
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import inner_kernel

_SLACK_KW = 1e-9  # Floors that fill a headroom exactly may pass it by rounding.
_SENIORITIES = 2.0**26  # More than an episode can have EVs × steps.


@inner_kernel
def request(row: Row, equipment: Equipment | None) -> float:
    """Set each slot's power to what the action asks it to take, and sum that by node.

    Returns:
        The site's whole request, less what batteries ask to give.
    """
    steps_per_hour = 1.0 / row.site.step_hours
    total_kw = 0.0
    for index in range(row.node_count):
        node = row.nodes[index]
        node.floors_kw = node.above_kw = 0.0
        if equipment is not None:
            equipment.nodes[row.number, index].giving_kw = 0.0
        if node.end_slot <= node.first_slot:
            continue
        used = slice(node.first_slot, node.end_slot)
        action, power_kw = row.action[used], row.chargers[POWER_KW, used]
        max_kw, left_kwh = row.chargers[MAX_KW, used], row.chargers[LEFT_KWH, used]
        min_kw, has_floors = row.chargers[MIN_KW, used], row.on_grid and row.site.has_floors
        if equipment is not None:
            giving_kw = charger.request_both_ways(row, equipment, used)
            equipment.nodes[row.number, index].giving_kw = giving_kw
            total_kw -= giving_kw
        else:
            for slot in range(len(power_kw)):
                wanted_kw = charger.asked_kw(action[slot], max_kw[slot])
                if has_floors:
                    wanted_kw = charger.runnable_kw(wanted_kw, min_kw[slot])
                power_kw[slot] = min(wanted_kw, left_kwh[slot] * steps_per_hour)
        floors_kw = asked_kw = 0.0
        for slot in range(len(power_kw)):  # Apart, since a sum in order cannot be vectorised.
            asked_kw += power_kw[slot]
            if has_floors:
                floors_kw += charger.floor_kw(power_kw[slot], min_kw[slot])
        node.floors_kw, node.above_kw = floors_kw, max(asked_kw - floors_kw, 0.0)
        total_kw += asked_kw
    return total_kw


@inner_kernel
def grant(row: Row, on_grid: bool | None) -> None:
    """Cut the requests until they fit every headroom, from the last node to the first.

    Afterwards a node's charging is `floors_kw + above_kw`, and each of its own EVs gets its floor
    and the share `granted` of the rest.
    """
    for index in range(row.node_count - 1, -1, -1):
        node = row.nodes[index]
        node.granted = 1.0
        if not row.site.ignores_limit:
            if on_grid is not None and node.floors_kw > node.headroom_kw + _SLACK_KW:
                _pause(row, index)
            room_kw = max(node.headroom_kw - node.floors_kw, 0.0)
            if node.above_kw > room_kw:
                node.granted, node.above_kw = room_kw / node.above_kw, room_kw
        if index > 0:
            row.nodes[node.parent].floors_kw += node.floors_kw
            row.nodes[node.parent].above_kw += node.above_kw
    for index in range(1, row.node_count):
        node = row.nodes[index]
        node.granted *= row.nodes[node.parent].granted
        node.above_kw *= row.nodes[node.parent].granted


@inner_kernel
def grant_discharge(row: Row, equipment: Equipment) -> None:
    """Scale what batteries give until no node exports past `max_kw`. The rest widens headrooms."""
    giving = equipment.nodes[row.number]
    for index in range(row.node_count - 1, -1, -1):
        node, here = row.nodes[index], giving[index]
        room_kw, here.granted = max(node.max_kw + node.base_kw, 0.0), 1.0
        if here.giving_kw > room_kw and not row.site.ignores_limit:
            here.granted, here.giving_kw = room_kw / here.giving_kw, room_kw
        if index > 0:
            giving[node.parent].giving_kw += here.giving_kw
    for index in range(row.node_count):
        node, here = row.nodes[index], giving[index]
        if index > 0:
            here.granted *= giving[node.parent].granted
            here.giving_kw *= giving[node.parent].granted
        node.headroom_kw += here.giving_kw


@inner_kernel
def _pause(row: Row, top: int) -> None:
    """Pause EVs at or below a node, lowest action first, until their floors fit its headroom.

    A first walk of the subtree queues every EV that has a floor. A second one pauses those whose
    rank is too low. The loops over slots have no branches, which would often be guessed wrong.
    """
    ranks, floors_kw = row.queue[0], row.queue[1]
    queued, below = np.uint64(0), top
    for _ in range(row.nodes[top].walk_length):
        node = row.nodes[below]
        used = slice(node.first_slot, node.end_slot)
        power_kw, min_kw = row.chargers[POWER_KW, used], row.chargers[MIN_KW, used]
        action, seniority = row.action[used], row.chargers[SENIORITY, used]
        for slot in range(len(action)):
            floor_kw = charger.floor_kw(power_kw[slot], min_kw[slot])
            ranks[queued], floors_kw[queued] = _rank(action[slot], seniority[slot]), floor_kw
            queued += np.uint64(floor_kw > 0.0)
        below = node.next_in_walk
    room_kw = row.nodes[top].headroom_kw + _SLACK_KW
    last = _last_to_pause(ranks, floors_kw, np.int64(queued), room_kw)  # type: ignore[arg-type]

    below = top
    for _ in range(row.nodes[top].walk_length):
        node = row.nodes[below]
        used = slice(node.first_slot, node.end_slot)
        power_kw, min_kw = row.chargers[POWER_KW, used], row.chargers[MIN_KW, used]
        action, seniority = row.action[used], row.chargers[SENIORITY, used]
        freed_kw = asked_kw = 0.0
        for slot in range(len(action)):
            is_paused = (min_kw[slot] > 0.0) & (_rank(action[slot], seniority[slot]) <= last)
            paused_kw = power_kw[slot] * is_paused
            freed_kw, asked_kw = freed_kw + min(paused_kw, min_kw[slot]), asked_kw + paused_kw
            power_kw[slot] -= paused_kw
        _withdraw(row.nodes, below, top, freed_kw, asked_kw - freed_kw)
        below = node.next_in_walk


@inner_kernel
def _rank(action: float, seniority: float) -> float:
    """Order EVs by action and then by seniority, in one exact number. Actions within 3e-8 tie."""
    return np.floor(action * 2.0**25) * _SENIORITIES + seniority


@inner_kernel
def _last_to_pause(ranks: Array, floors_kw: Array, count: int, room_kw: float) -> float:
    """Find the highest rank whose floor no longer fits, if the higher ranks are served first.

    It is a weighted quickselect over the first `count` entries, which it overwrites.
    """
    last = -np.inf
    while count:
        pivot, needed_kw = ranks[count // 2], 0.0
        for place in range(count):
            needed_kw += floors_kw[place] * (ranks[place] >= pivot)
        fits = needed_kw <= room_kw
        room_kw, last = room_kw - needed_kw * fits, last if fits else pivot
        # If all from the pivot up fit, the answer lies below it, and otherwise at or above it.
        kept, side = np.uint64(0), 1.0 - 2.0 * fits
        for place in range(count):
            rank = ranks[place]
            ranks[kept], floors_kw[kept] = rank, floors_kw[place]
            kept += np.uint64((rank - pivot) * side > 0.0)
        count = np.int64(kept)  # type: ignore[assignment]
    return last


@inner_kernel
def _withdraw(nodes: Array, index: int, top: int, floors_kw: float, above_kw: float) -> None:
    """Take paused requests out of the nodes' totals, from their own node up to `top`."""
    while index >= top:
        node = nodes[index]
        above_kw *= node.granted
        node.floors_kw = max(node.floors_kw - floors_kw, 0.0)
        node.above_kw = max(node.above_kw - above_kw, 0.0)
        index = node.parent


@inner_kernel
def room_kw(nodes: Array, node: int, wanted_kw: float) -> float:
    """As much of this power as fits every headroom from a node up. It may be 0 or less."""
    while node >= 0:
        wanted_kw = min(wanted_kw, nodes[node].headroom_kw - nodes[node].above_kw)
        node = nodes[node].parent
    return wanted_kw


@inner_kernel
def marginal_aging_cost(
    nodes: Array, node: int, ambient_c: float, hours: float, as_served: bool
) -> float:
    """What one more kW at a node adds to this step's aging, there and above it.

    Args:
        as_served: Whether to count from the load served so far, or from the base load alone.
    """
    cost = 0.0
    while node >= 0:
        load_kw = nodes[node].base_kw + (nodes[node].above_kw if as_served else 0.0)
        cost += aging.step_slope(nodes[node], load_kw, ambient_c, hours)
        node = nodes[node].parent
    return cost


@inner_kernel
def add_load(nodes: Array, node: int, power_kw: float) -> None:
    """Count this power as served at a node and above it. It is negative for an EV that gives."""
    while node >= 0:
        nodes[node].above_kw += power_kw
        node = nodes[node].parent
