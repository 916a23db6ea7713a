"""EVs taking their slots and leaving them."""

import numpy as np

from evtx_gym.core import charger, state
from evtx_gym.core.equipment import batteries
from evtx_gym.core.equipment.records import Equipment
from evtx_gym.core.state import NOBODY, Row
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel


@inner_kernel
def line_up(row: Row, ends: Array) -> None:
    """Link the EVs by arrival, and then by index. `ends` gets each step's first and last."""
    site = row.site
    site.has_floors = False
    for step in range(site.steps):
        ends[step, 0] = ends[step, 1] = NOBODY
    for index in range(site.ev_count):
        ev = row.evs[index]
        ev.left_kwh, last = ev.energy_kwh, ends[ev.arrival, 1]
        site.has_floors |= ev.min_kw > 0.0
        if last == NOBODY:
            ends[ev.arrival, 0] = index
        else:
            row.evs[last].next_arriving = index
        ends[ev.arrival, 1] = index
    site.next_ev = site.next_arrival = NOBODY
    for step in range(site.steps - 1, -1, -1):
        if ends[step, 0] != NOBODY:
            row.evs[ends[step, 1]].next_arriving = site.next_ev
            site.next_ev, site.next_arrival = ends[step, 0], step


@inner_kernel
def admit(row: Row, on_grid: bool | None, equipment: Equipment | None, number: int) -> None:
    """Give an EV the lowest free slot of its node."""
    ev, chargers, labels = row.evs[number], row.chargers, row.labels
    index, node = ev.node, row.nodes[ev.node]
    while row.slots[node.free_slot] != NOBODY:
        node.free_slot += 1
    slot = ev.slot = node.free_slot
    row.slots[slot], node.end_slot = number, max(node.end_slot, slot + 1)
    chargers[state.MAX_KW, slot] = ev.max_kw
    chargers[state.LEFT_KWH, slot] = chargers[state.ENERGY_KWH, slot] = ev.energy_kwh
    labels[state.END, slot] = ev.departure + 1
    chargers[state.PENALTY, slot] = ev.penalty_per_kwh * ev.energy_kwh
    if on_grid is not None:
        chargers[state.MIN_KW, slot] = ev.min_kw
        chargers[state.SENIORITY, slot] = -(np.int64(ev.arrival) * row.site.ev_count + number)
        chargers[state.STATED_LEFT_KWH, slot] = labels[state.STATED_KWH, slot] = (
            ev.stated_energy_kwh
        )
        labels[state.STATED_END, slot] = ev.stated_departure + 1
        labels[state.ARRIVAL, slot] = ev.arrival
        labels[state.PENALTY_PER_KWH, slot] = ev.penalty_per_kwh
    if equipment is not None:
        batteries.plug_in(row, equipment, number)
        if equipment.evs[row.number, number].stationary:
            return
    while index >= 0:
        row.nodes[index].arrivals += 1
        index = row.nodes[index].parent


@inner_kernel
def release(row: Row, node: Record, slot: int) -> float:
    """Empty a slot, and return its EV's penalty."""
    own = row.chargers
    left_kwh, energy_kwh = own[state.LEFT_KWH, slot], own[state.ENERGY_KWH, slot]
    cost = charger.shortfall_cost(own[state.PENALTY, slot], energy_kwh, row.site.fairness, left_kwh)
    row.evs[row.slots[slot]].left_kwh = left_kwh
    empty(row, slot)
    node.free_slot = min(node.free_slot, slot)
    while node.end_slot > node.first_slot and row.slots[node.end_slot - 1] == NOBODY:
        node.end_slot -= 1
    return cost


@inner_kernel
def empty(row: Row, slot: int) -> None:
    """All but what it drew last."""
    row.slots[slot] = NOBODY
    for value in range(len(row.chargers) if row.on_grid else state.MIN_KW):
        if value != state.POWER_KW:
            row.chargers[value, slot] = 0.0
    for value in range(len(row.labels) if row.on_grid else state.STATED_END):
        row.labels[value, slot] = 0.0
