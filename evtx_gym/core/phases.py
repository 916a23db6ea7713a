"""Loads by phase and their voltages, by backward and forward sweeps over a row's `LINE` records.

This is the linear model of `problem/voltage.py`, one step at a time. `phase` is as in
`Phases.ev_phase`, and `p` is the index of a phase. An agent that serves EVs in turn calls
`trace_unit` for each EV, and then `room_kw` and `add_load`.
"""

import numpy as np

from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel


@inner_kernel(inline="never")
def load_base(lines: Array, own_kw: Array, solar_kw: Array) -> None:
    """Begin a step with each node's own base load, and no charging.

    Args:
        solar_kw: The sun that was taken off `own_kw`, perhaps on other phases. It may be empty.
    """
    for index in range(len(lines)):
        line, sun_kw = lines[index], solar_kw[index] if len(solar_kw) else 0.0
        for p in range(3):
            moved_kw = sun_kw * (line.base_shares[p] - line.solar_shares[p])
            line.base_kw[p] = own_kw[index] * line.base_shares[p] + moved_kw
            line.charging_kw[p] = 0.0
    for index in range(len(lines) - 1, 0, -1):
        for p in range(3):
            lines[lines[index].parent].base_kw[p] += lines[index].base_kw[p]
    drop_by_base(lines)


@inner_kernel
def drop_by_base(lines: Array) -> None:
    """Find every node's voltage drops from the base loads by phase."""
    for line in lines:
        above = lines[max(line.parent, 0)].base_drop
        _drop(line, line.base_weights, line.base_kw, above, line.base_drop)


@inner_kernel
def share(phase: int, p: int) -> float:
    """How much of an EV's power is on the phase with index p."""
    return 1.0 / 3.0 if phase == 0 else 1.0 if phase == p + 1 else 0.0


@inner_kernel
def plug(line: Record, phase: int, power_kw: float) -> None:
    """Put an EV's power on its own node. `settle` carries it to the others."""
    for p in range(3):
        line.charging_kw[p] += share(phase, p) * power_kw


@inner_kernel(inline="never")
def settle(lines: Array) -> tuple[float, float]:
    """Find the voltages that the step leaves. Returns its voltage and overload costs per hour."""
    for index in range(len(lines) - 1, 0, -1):
        for p in range(3):
            lines[lines[index].parent].charging_kw[p] += lines[index].charging_kw[p]
    voltage_cost = overload_cost = 0.0
    for line in lines:
        above, source_pu = lines[max(line.parent, 0)].charging_drop, line.source_pu
        _drop(line, line.ev_weights, line.charging_kw, above, line.charging_drop)
        for p in range(3):
            voltage_cost += line.drop_price * _excess(line.charging_drop[p], drop_room(line, p))
            overload_cost += line.overload_price * _excess(line.charging_kw[p], load_room(line, p))
            drop = line.base_drop[p] + line.charging_drop[p]
            line.voltage_pu[p] = 0.5 * (source_pu + np.sqrt(max(source_pu**2 - 4.0 * drop, 0.0)))
    return voltage_cost, overload_cost


@inner_kernel
def drop_room(line: Record, p: int) -> tuple[float, float]:
    """The least and the most that charging may add to a drop at no cost."""
    base = line.base_drop[p]
    return min(line.least_drop - base, 0.0), max(line.most_drop - base, 0.0)


@inner_kernel
def load_room(line: Record, p: int) -> tuple[float, float]:
    """The least and the most kW that charging may add to a phase's load at no cost."""
    return min(-line.most_kw - line.base_kw[p], 0.0), max(line.most_kw - line.base_kw[p], 0.0)


@inner_kernel(inline="never")
def trace_unit(lines: Array, node: int, phase: int) -> None:
    """Write what one kW of an EV at this node adds to every load and drop."""
    for line in lines:
        for p in range(3):
            line.unit_kw[p] = 0.0
    while node >= 0:
        for p in range(3):
            lines[node].unit_kw[p] = share(phase, p)
        node = lines[node].parent
    for line in lines:
        above = lines[max(line.parent, 0)].unit_drop
        _drop(line, line.ev_weights, line.unit_kw, above, line.unit_drop)


@inner_kernel(inline="never")
def room_kw(lines: Array, wanted_kw: float) -> float:
    """As much of this power as takes nothing past its limit, for the EV of `trace_unit`."""
    for line in lines:
        for p in range(3):
            by_drop_kw = _reach(line.unit_drop[p], line.charging_drop[p], drop_room(line, p))
            by_load_kw = _reach(line.unit_kw[p], line.charging_kw[p], load_room(line, p))
            wanted_kw = min(wanted_kw, by_drop_kw, by_load_kw)
    return wanted_kw


@inner_kernel(inline="never")
def add_load(lines: Array, power_kw: float) -> None:
    """Add this power of the EV of `trace_unit` to every load and drop."""
    for line in lines:
        for p in range(3):
            line.charging_kw[p] += power_kw * line.unit_kw[p]
            line.charging_drop[p] += power_kw * line.unit_drop[p]


@inner_kernel
def _drop(line: Record, weights: Array, load_kw: Array, above: Array, out: Array) -> None:
    """Write a node's drops: those that its load causes across its own line, plus its parent's."""
    for p in range(3):
        here = weights[p, 0] * load_kw[0] + weights[p, 1] * load_kw[1] + weights[p, 2] * load_kw[2]
        out[p] = here + (above[p] if line.parent >= 0 else 0.0)


@inner_kernel
def _excess(added: float, room: tuple[float, float]) -> float:
    """How far a value lies outside its room, which is a least and a most."""
    return max(added - room[1], room[0] - added, 0.0)


@inner_kernel
def _reach(per_kw: float, added: float, room: tuple[float, float]) -> float:
    """The power at which a value that grows by `per_kw` leaves its room."""
    if abs(per_kw) < 1e-15:  # Weights that should cancel may leave rounding error.
        return np.inf
    return max(((room[1] if per_kw > 0.0 else room[0]) - added) / per_kw, 0.0)
