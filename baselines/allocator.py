"""The compiled greedy allocator under every priority rule.

EVs are served one after another. Each takes as much as is left on its *path*: its node and all the
nodes above it. The power handed out so far is kept in each node record's `above_kw`.
"""

import numpy as np

from evtx_gym.core import phases
from evtx_gym.core.allocation import add_load, marginal_aging_cost, room_kw
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import inner_kernel, kernel


@kernel(allocates=False)
def serve_in_order(
    nodes: Array,
    lines: Array | None,
    unlifted: Array | None,
    order: Array,
    node: Array,
    phase: Array,
    wanted_kw: Array,
    least_kw: Array,
    benefit: Array,
    ambient_c: Array,
    step_hours: float,
    update_cost: bool,
    power_kw: Array,
) -> None:
    """Serve every row's slots in turn, and raise their `power_kw`.

    Args:
        nodes: Node records as [row, node]. The power served is added to them.
        lines: The nodes' records by phase, or None on a site without phases.
        unlifted: A second such set, or None. A single-phase EV lifts the other phases' voltage,
            and these records leave that lift out. The band then holds even if any EV stops.
        order: The slots' indices, from the first served to the last.
        node: Each slot's node. This and the next four are [row, slot].
        phase: Each slot's phase.
        wanted_kw: The most that a slot may get, with what it has already.
        least_kw: The least, likewise. A slot that cannot reach it gets no more.
        benefit: See `serve_one`.
        ambient_c: Each row's air temperature.
        step_hours: The length of a step.
        update_cost: See `serve_one`.
        power_kw: What each slot has so far, as [row, slot].
    """
    for row in range(len(order)):
        if lines is not None:
            phases.drop_by_base(lines[row])
        if unlifted is not None:
            phases.drop_by_base(unlifted[row])
        for slot in order[row]:
            at, most_kw = node[row, slot], wanted_kw[row, slot] - power_kw[row, slot]
            if most_kw <= 0.0:
                continue
            if lines is not None:
                # Cut the request to what the voltage band and each phase's limit allow.
                phases.trace_unit(lines[row], at, phase[row, slot])
                most_kw = phases.room_kw(lines[row], most_kw)
            if unlifted is not None:
                phases.trace_unit(unlifted[row], at, phase[row, slot])
                for line in unlifted[row]:
                    for p in range(3):
                        line.unit_drop[p] = max(line.unit_drop[p], 0.0)
                most_kw = phases.room_kw(unlifted[row], most_kw)
            floor_kw, worth = least_kw[row, slot] - power_kw[row, slot], benefit[row, slot]
            more_kw = serve_one(
                nodes[row], at, most_kw, floor_kw, worth, ambient_c[row], step_hours, update_cost
            )
            power_kw[row, slot] += more_kw
            if lines is not None and more_kw > 0.0:
                phases.add_load(lines[row], more_kw)
            if unlifted is not None and more_kw > 0.0:
                phases.add_load(unlifted[row], more_kw)


@inner_kernel
def serve_one(
    nodes: Array,
    node: int,
    wanted_kw: float,
    least_kw: float,
    benefit: float,
    ambient_c: float,
    step_hours: float,
    update_cost: bool,
) -> float:
    """Give an EV at `node` as much of `wanted_kw` as its path allows, and return that power.

    The EV gets nothing if that is under `least_kw`, or if one more kW for this step costs more in
    aging than the `benefit` that it brings. The aging cost is taken at the load served so far or,
    without `update_cost`, at the base load.
    """
    power_kw = room_kw(nodes, node, wanted_kw)
    if power_kw <= 0.0 or power_kw < least_kw:
        return 0.0
    if benefit < np.inf:  # The cost is slow to work out, so a rule that ignores it skips that.
        cost = marginal_aging_cost(nodes, node, ambient_c, step_hours, update_cost)
        if benefit < cost:
            return 0.0
    add_load(nodes, node, power_kw)
    return power_kw


@kernel
def discharge_in_order(
    nodes: Array,
    under_kw: Array,
    order: Array,
    node: Array,
    urgent_kw: Array,
    most_kw: Array,
    min_kw: Array,
) -> Array:
    """Discharge batteries in turn until their paths are under a threshold of load.

    Args:
        nodes: Node records as [row, node]. The power discharged is taken off their load.
        under_kw: Each node's threshold less its base load.
        order: The slots' indices, from the first to discharge to the last.
        node: Each slot's node. This and the rest are [row, slot].
        urgent_kw: The charging that cannot wait, for which the batteries must make room.
        most_kw: The most that a slot can discharge.
        min_kw: The least power at which its charger runs.

    Returns:
        The power that each slot discharges, as a positive number.
    """
    discharged_kw = np.zeros(order.shape)
    for row in range(len(order)):
        # The urgent charging is only expected so far, so it is added to a copy of the nodes.
        expected = nodes[row].copy()
        for index in range(len(expected)):
            expected[index].headroom_kw = min(expected[index].headroom_kw, under_kw[row, index])
        for slot in order[row]:
            add_load(expected, node[row, slot], urgent_kw[row, slot])
        for slot in order[row]:
            excess_kw = -room_kw(expected, node[row, slot], 0.0)
            if excess_kw > 0.0 and most_kw[row, slot] >= min_kw[row, slot]:
                power_kw = min(max(excess_kw, min_kw[row, slot]), most_kw[row, slot])
                discharged_kw[row, slot] = power_kw
                add_load(expected, node[row, slot], -power_kw)
                add_load(nodes[row], node[row, slot], -power_kw)
    return discharged_kw


@inner_kernel(inline="never")
def sort_by_key(records: Array) -> None:
    """Set the `order` of record i to the index of the one with the i-th lowest `key`.

    Ties keep their order. This is Shell's sort, since numba takes a second to compile `np.argsort`.
    """
    for index in range(len(records)):
        records[index].order = index
    gap = len(records)
    while gap > 1:
        gap = max(gap * 3 // 8, 1)
        for at in range(gap, len(records)):
            while at >= gap:
                left, right = records[at - gap].order, records[at].order
                if (records[left].key, left) <= (records[right].key, right):
                    break
                records[at - gap].order, records[at].order, at = right, left, at - gap
