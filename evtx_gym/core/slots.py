"""EVs arriving at their slots, and leaving them."""

import numpy as np

from evtx_gym.core import charger, state
from evtx_gym.core.state import NOBODY, Equipment, Row
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel

_FIRST, _LAST = range(2)


@inner_kernel
def queue_arrivals(row: Row, by_step: Array) -> None:
    """Link a row's EVs into a list in order of arrival and then of index, by a bucket sort.

    Args:
        by_step: Scratch, which gets the first and the last EV that arrive in each step.
    """
    site = row.site
    site.has_floors = False
    for step in range(site.steps):
        by_step[step, _FIRST] = by_step[step, _LAST] = NOBODY
    for number in range(site.ev_count):
        ev = row.evs[number]
        ev.left_kwh = ev.energy_kwh
        site.has_floors |= ev.min_kw > 0.0
        if by_step[ev.arrival, _LAST] == NOBODY:
            by_step[ev.arrival, _FIRST] = number
        else:
            row.evs[by_step[ev.arrival, _LAST]].next_arriving = number
        by_step[ev.arrival, _LAST] = number
    site.next_ev = site.next_arrival = NOBODY
    for step in range(site.steps - 1, -1, -1):
        if by_step[step, _FIRST] != NOBODY:
            row.evs[by_step[step, _LAST]].next_arriving = site.next_ev
            site.next_ev, site.next_arrival = by_step[step, _FIRST], step


@inner_kernel
def admit(row: Row, on_grid: bool | None, equipment: Equipment | None, number: int) -> None:
    """Give an EV the lowest free slot of its node, and count its arrival at the nodes above."""
    ev, chargers, labels = row.evs[number], row.chargers, row.labels
    index, node = ev.node, row.nodes[ev.node]
    while row.slots[node.free_slot] != NOBODY:
        node.free_slot += 1
    slot = ev.slot = node.free_slot
    row.slots[slot], node.end_slot = number, max(node.end_slot, slot + 1)
    chargers[state.MAX_KW, slot] = ev.max_kw
    chargers[state.LEFT_KWH, slot] = chargers[state.ENERGY_KWH, slot] = ev.energy_kwh
    chargers[state.PENALTY_PER_KWH, slot] = ev.penalty_per_kwh
    labels[state.ARRIVAL, slot], labels[state.END, slot] = ev.arrival, ev.departure + 1
    if on_grid is not None:  # The paper's problem reads none of these, so it skips their memory.
        chargers[state.MIN_KW, slot] = ev.min_kw
        chargers[state.SENIORITY, slot] = -(np.int64(ev.arrival) * row.site.ev_count + number)
        chargers[state.STATED_LEFT_KWH, slot] = ev.stated_energy_kwh
        labels[state.STATED_KWH, slot] = ev.stated_energy_kwh
        labels[state.STATED_END, slot] = ev.stated_departure + 1
    if equipment is not None:
        charger.plug_in_battery(row, equipment, number)
        if equipment.evs[row.number, number].stationary:
            return
    while index >= 0:
        row.nodes[index].arrivals += 1
        index = row.nodes[index].parent


@inner_kernel
def release(row: Row, equipment: Equipment | None, node: Record, slot: int) -> float:
    """Let the EV in one of a node's slots leave, and return the cost of its unmet energy."""
    number, chargers = row.slots[slot], row.chargers
    left_kwh, energy_kwh = chargers[state.LEFT_KWH, slot], chargers[state.ENERGY_KWH, slot]
    penalty = chargers[state.PENALTY_PER_KWH, slot] * energy_kwh
    row.evs[number].left_kwh = left_kwh
    empty(row, slot)
    node.free_slot = min(node.free_slot, slot)
    while node.end_slot > node.first_slot and row.slots[node.end_slot - 1] == NOBODY:
        node.end_slot -= 1
    if equipment is not None and charger.unplug_battery(row, equipment, slot):
        return 0.0  # Storage has no driver. `features.close_step` prices what it has lost.
    return charger.shortfall_cost(penalty, energy_kwh, row.site.fairness, left_kwh)


@inner_kernel
def empty(row: Row, slot: int) -> None:
    """Clear what an observation shows of a slot. The power that it drew last stays readable."""
    row.slots[slot] = NOBODY
    for value in range(len(row.chargers) if row.on_grid else state.MIN_KW):
        if value != state.POWER_KW:
            row.chargers[value, slot] = 0.0
    for value in range(len(row.labels) if row.on_grid else state.STATED_END):
        row.labels[value, slot] = 0.0
