"""All EVs' plans together: cutting them to keep every limit, and their true cost."""

from typing import NamedTuple

import numpy as np

from evtx_gym.core import charger
from evtx_gym.core.charger import Battery
from evtx_gym.core.dynamics import age, start_heat, sum_base_load
from evtx_gym.core.equipment import meter, stepping
from evtx_gym.core.equipment.records import Equipment
from evtx_gym.core.state import Row
from evtx_gym.solvers.descent.battery_plan import GIVEN, TAKEN, Need, left_after
from evtx_gym.solvers.descent.node_costs import Loads
from evtx_gym.solvers.descent.rows import giving_room_kw, settle_phases
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import allocating_kernel, called_kernel, inner_kernel

_CUTS = 12  # Cutting what is taken can break a limit on giving, and the other way round.
_SLACK_KW = 1e-9


class Schedule(NamedTuple):
    """EV j's power in step t of its stay is at `kw[TAKEN or GIVEN, offset[j] + t]`."""

    offset: Array
    kw: Array


@allocating_kernel
def new_schedule(row: Row) -> Schedule:
    """One in which nobody charges."""
    offset, size = np.empty(row.site.ev_count, np.int64), 0
    for j in range(len(offset)):
        offset[j] = size - row.evs[j].arrival
        size += row.evs[j].departure - row.evs[j].arrival + 1
    return Schedule(offset, np.zeros((2, size)))


@inner_kernel
def stay_of(row: Row, schedule: Schedule, j: int) -> slice:
    """Where an EV's steps lie."""
    ev = row.evs[j]
    return slice(schedule.offset[j] + ev.arrival, schedule.offset[j] + ev.departure + 1)


@called_kernel
def battery_and_need(row: Row, equipment: Equipment, j: int) -> tuple[Battery, Need]:
    """An EV as `plan_battery` takes it. Storage values each kWh alike."""
    ev, given = row.evs[j], equipment.evs[row.number, j]
    value, fairness = ev.penalty_per_kwh, 0.0 if given.stationary else row.site.fairness
    need = Need(
        ev.energy_kwh, ev.max_kw, value * (1.0 - fairness), 2.0 * value * fairness / ev.energy_kwh
    )
    return charger.battery_of(given, ev.energy_kwh, ev.max_kw), need


@allocating_kernel
def cut_to_limits(row: Row, equipment: Equipment | None, loads: Loads, plans: Schedule) -> None:
    """Scale plans, whose charging is in `loads`, into every limit."""
    if equipment is None:
        _scale_all_steps(row, loads, plans, np.zeros(loads.room_kw.shape))
    else:
        left_kwh, flows = np.empty(row.site.ev_count), np.empty((4, row.site.node_count))
        _cut_step_by_step(row, equipment, loads, plans, left_kwh, flows)


@called_kernel
def _scale_all_steps(row: Row, loads: Loads, plans: Schedule, cuts: Array) -> None:
    """Without batteries, a cut in one step changes nothing in another."""
    count, steps, taken_kw = row.site.node_count, row.site.steps, plans.kw[TAKEN]
    for n in range(count - 1, -1, -1):  # At first, `cuts` has what the nodes below have cut.
        for t in range(steps):
            asked_kw, room_kw = loads.charging_kw[n, t] - cuts[n, t], loads.room_kw[n, t]
            if n:
                cuts[row.nodes[n].parent, t] += cuts[n, t] + max(asked_kw - room_kw, 0.0)
            cuts[n, t] = room_kw / asked_kw if asked_kw > room_kw else 1.0
    for n in range(1, count):
        for t in range(steps):
            cuts[n, t] *= cuts[row.nodes[n].parent, t]
    for j in range(row.site.ev_count):
        ev, total_kwh = row.evs[j], 0.0
        for t in range(ev.arrival, ev.departure + 1):
            taken_kw[plans.offset[j] + t] *= cuts[ev.node, t]
            total_kwh += taken_kw[plans.offset[j] + t] * row.site.step_hours
        for t in range(ev.arrival, ev.departure + 1 if total_kwh > ev.energy_kwh else 0):
            taken_kw[plans.offset[j] + t] *= ev.energy_kwh / total_kwh


@called_kernel
def _cut_step_by_step(
    row: Row, equipment: Equipment, loads: Loads, plans: Schedule, left_kwh: Array, flows: Array
) -> None:
    hours, kw, sums_kw, factors = row.site.step_hours, plans.kw, flows[:2], flows[2:]
    for t in range(row.site.steps):
        factors[:] = 1.0
        for cuts in range(_CUTS + 1):
            sums_kw[:] = 0.0
            for j in range(row.site.ev_count):
                ev, at = row.evs[j], plans.offset[j] + t
                if not ev.arrival <= t <= ev.departure:
                    continue
                cell = charger.battery_of(equipment.evs[row.number, j], ev.energy_kwh, ev.max_kw)
                if cuts == 0 and t == ev.arrival:
                    left_kwh[j] = ev.energy_kwh
                elif cuts == 0:
                    before = kw[TAKEN, at - 1], kw[GIVEN, at - 1]
                    left_kwh[j] = left_after(cell, hours, left_kwh[j], before[0], before[1])
                taper_kw = cell.taper_kw + cell.taper_per_hour * left_kwh[j]
                taken_kw = min(kw[TAKEN, at] * factors[TAKEN, ev.node], taper_kw)
                given_kw = kw[GIVEN, at] * factors[GIVEN, ev.node]
                after_kwh = left_after(cell, hours, left_kwh[j], taken_kw, given_kw)
                too_deep_kw = max(after_kwh - cell.deepest_kwh, 0.0) * cell.round_trip / hours
                kw[TAKEN, at] = max(taken_kw + min(after_kwh, 0.0) / hours, 0.0)
                kw[GIVEN, at] = max(given_kw - too_deep_kw, 0.0)
                sums_kw[TAKEN, ev.node] += kw[TAKEN, at]
                sums_kw[GIVEN, ev.node] += kw[GIVEN, at]
            if not _find_cuts(row, loads, t, sums_kw, factors, cuts == _CUTS - 1):
                break


@inner_kernel
def _find_cuts(row: Row, loads: Loads, t: int, sums_kw: Array, factors: Array, both: bool) -> bool:
    """Write the factors for each node's EVs, and say if any cuts. Cutting `both` ways ends it."""
    any_cut = False
    for n in range(row.site.node_count - 1, -1, -1):
        net_kw = sums_kw[TAKEN, n] - sums_kw[GIVEN, n]
        way = TAKEN if net_kw > 0.0 else GIVEN
        room_kw = loads.room_kw[n, t] if way == TAKEN else giving_room_kw(row, loads, n, t)
        factors[TAKEN, n] = factors[GIVEN, n] = 1.0
        if abs(net_kw) > room_kw + _SLACK_KW:
            any_cut, factors[way, n] = True, 1.0 - (abs(net_kw) - room_kw) / sums_kw[way, n]
            if both:
                factors[TAKEN, n] = factors[GIVEN, n] = room_kw / abs(net_kw)
        for way in range(2 if n else 0):
            sums_kw[way, row.nodes[n].parent] += sums_kw[way, n] * factors[way, n]
    for n in range(1, row.site.node_count):
        for way in range(2):
            factors[way, n] *= factors[way, row.nodes[n].parent]
    return any_cut


@allocating_kernel
def sum_loads(row: Row, equipment: Equipment | None, plans: Schedule) -> tuple[Array, Array]:
    """The net charging at or below each node as [node, step], and as `Rows.own_kw` has it."""
    nodes, steps = row.site.node_count, row.site.steps
    charging_kw = np.zeros((nodes, steps))
    own_kw = np.zeros((0 if equipment is None else nodes, 4, steps))
    for j in range(row.site.ev_count):
        ev = row.evs[j]
        for t in range(ev.arrival, ev.departure + 1):
            net_kw = plans.kw[TAKEN, plans.offset[j] + t] - plans.kw[GIVEN, plans.offset[j] + t]
            charging_kw[ev.node, t] += net_kw
            if equipment is not None:
                own_kw[ev.node, equipment.evs[row.number, j].phase, t] += net_kw
    for n in range(nodes - 1, 0, -1):
        for t in range(steps):
            charging_kw[row.nodes[n].parent, t] += charging_kw[n, t]
    return charging_kw, own_kw


@called_kernel
def play_loads(row: Row, equipment: Equipment | None, sums: tuple[Array, Array], t: int) -> float:
    """Take the network through one step of `sum_loads`. Returns all but the EVs' own costs."""
    charging_kw, own_kw = sums
    sum_base_load(row, t)
    for n in range(row.site.node_count):
        row.nodes[n].floors_kw, row.nodes[n].above_kw = 0.0, charging_kw[n, t]
    bill = row.steps[t].price_per_kwh * row.site.step_hours * charging_kw[0, t]
    if equipment is not None:
        base_kw = row.nodes[0].base_kw
        stepping.clear_costs(row, equipment)
        meter.settle(row, equipment, t, base_kw, base_kw + charging_kw[0, t])
        bill += stepping.total_cost(row, equipment, False) + settle_phases(
            row, equipment, own_kw, t
        )
    return age(row, True, t)[0] + bill


@allocating_kernel
def true_cost(row: Row, equipment: Equipment | None, plans: Schedule) -> float:
    """The cost of plans that keep the limits. The row is left at its start."""
    cost, sums = 0.0, sum_loads(row, equipment, plans)
    for j in range(row.site.ev_count):
        cost += _own_cost(row, equipment, plans, j)
    for t in range(row.site.steps):
        cost += play_loads(row, equipment, sums, t)
    start_heat(row)
    if equipment is not None:
        meter.start(row, equipment)
    return cost


@inner_kernel
def _own_cost(row: Row, equipment: Equipment | None, plans: Schedule, j: int) -> float:
    """An EV's shortfall and wear, or the worth of what storage has lost."""
    ev, hours, stay = row.evs[j], row.site.step_hours, stay_of(row, plans, j)
    left_kwh, wear_cost = ev.energy_kwh, 0.0
    for taken_kw in plans.kw[TAKEN, stay]:
        left_kwh -= taken_kw * hours
    if equipment is not None:
        battery = battery_and_need(row, equipment, j)[0]
        for given_kw in plans.kw[GIVEN, stay]:
            left_kwh = left_after(battery, hours, left_kwh, 0.0, given_kw)
            wear_cost += battery.wear_per_kwh * given_kw * hours
        if equipment.evs[row.number, j].stationary:
            return wear_cost + ev.penalty_per_kwh * (left_kwh - ev.energy_kwh)
    share = max(left_kwh, 0.0) / ev.energy_kwh
    return wear_cost + ev.penalty_per_kwh * ev.energy_kwh * share * (
        1.0 - row.site.fairness + row.site.fairness * share
    )
