"""The offline problem on any network, by block descent, with a proved lower bound.

A sweep models the network's costs by their slopes and curvatures, and then gives each EV in turn
its exact best plan against that model. The problem drops `min_kw` and the thermal headroom, and
lets a battery take and give in one step.
"""

from typing import NamedTuple

import numpy as np

from evtx_gym.core.equipment.batteries import has_battery
from evtx_gym.core.equipment.records import Equipment
from evtx_gym.core.state import Batch, Row, row_of
from evtx_gym.solvers.descent import battery_plan, network, plain_plan, schedules
from evtx_gym.solvers.descent import rows as added
from evtx_gym.solvers.descent.battery_plan import TAKEN, Curves
from evtx_gym.solvers.descent.node_costs import Loads, linearise, new_loads
from evtx_gym.solvers.descent.rows import Rows
from evtx_gym.solvers.descent.schedules import Schedule, battery_and_need, stay_of
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import allocating_kernel, called_kernel, inner_kernel, kernel

_SWEEPS_PER_CHECK = 10
# Stiff limits find their prices fast, and soft ones let EVs trade places fast. Most days end within
# the first turns; the others need one or the other for a while.
_SWEEPS_PER_TURN = 100
_FIRMNESS = np.array([1, 1, 1, 10, 1, 0.1, 1, 100, 10, 1, 0.01, 0.1, 1, 1e3, 10, 1e-3, 0.1])
# A gap is a share of the cost, or of this share of all penalties together if that is more.
_SMALLEST_COST = 2e-7
SMALLEST_SITE_COST = 0.01  # With equipment, earnings can bring a cost near 0.
_SLOPE, _CURVATURE, _CHANGE_KW, _ONES = range(4)


class _Work(NamedTuple):
    plans: Schedule
    most_kw: Array  # Laid out as a plan: the charger's power, or less where a node has less room.
    by_step: Array  # [_SLOPE to _ONES, step].
    worth: float  # About what a kW is worth for one step.


@kernel
def descend(
    batch: Batch, equipment: Equipment | None, number: int, tolerance: float, most_sweeps: int
) -> tuple[Schedule, float, float, bool]:
    """The best schedule found, its cost, a lower bound, and whether the two met the tolerance.

    The row is left with the prices that the regret reward needs. The batch's `equipment` is an
    argument, since numba drops the code for None only then. Call this from Python: a kernel that
    called it would compile all of it again.
    """
    row = row_of(batch, number)
    loads = new_loads(row)
    rows = added.new_rows(row, equipment, loads)
    plans, (penalties, worth) = schedules.new_schedule(row), scales(row)
    work = _Work(plans, np.empty(plans.kw.shape[1]), np.ones((4, row.site.steps)), worth)
    giving_kw = _set_most_kw(row, equipment, loads, work)
    curves = battery_plan.new_curves(np.int64(row.site.steps))  # type: ignore[arg-type]
    smallest = (
        _SMALLEST_COST * penalties if equipment is None else SMALLEST_SITE_COST * penalties + 1e-9
    )
    best, cost, bound, proved = Schedule(plans.offset, plans.kw.copy()), np.inf, -np.inf, False
    for sweep in range(most_sweeps + 1):
        take_turn(row, loads, rows, worth, giving_kw, sweep)
        aging_cost = linearise(row, loads, 1.0)
        if sweep and sweep % _SWEEPS_PER_CHECK == 0:
            bound = max(bound, aging_cost + _least_rest(row, equipment, loads, rows, work, curves))
            latest = Schedule(plans.offset, plans.kw.copy())
            schedules.cut_to_limits(row, equipment, loads, latest)
            latest_cost = schedules.true_cost(row, equipment, latest)
            if latest_cost < cost:
                best, cost = latest, latest_cost
            proved = cost - bound <= tolerance * max(abs(cost), smallest)
            if proved:
                break
        if equipment is not None and (sweep < 4 or sweep % _SWEEPS_PER_CHECK == 0):
            added.take_in_passed(row, equipment, loads, rows, worth)
        for j in range(row.site.ev_count):
            if equipment is not None and has_battery(row, equipment, j):
                curves = _replan_battery(row, equipment, loads, rows, work, curves, j)
            else:
                _replan_plain(row, equipment, loads, rows, work, j)
        network.move_prices(row, equipment, loads, rows)
    if equipment is not None:
        _leave_prices(row, equipment, loads, rows, work, curves)
    return best, cost, min(bound, cost), proved


@inner_kernel
def take_turn(
    row: Row, loads: Loads, rows: Rows, worth: float, giving_kw: float, sweep: int
) -> None:
    """Set the limits' firmness, if this sweep begins a turn."""
    if sweep % _SWEEPS_PER_TURN == 0:
        firmness = _FIRMNESS[sweep // _SWEEPS_PER_TURN % len(_FIRMNESS)]
        network.set_firmness(row, loads, rows, worth, firmness, giving_kw)


@called_kernel
def scales(row: Row) -> tuple[float, float]:
    """All penalties together, and about what a kW is worth for one step. It clears the prices."""
    penalties = energy_kwh = 0.0
    for j in range(row.site.ev_count):
        ev = row.evs[j]
        ev.price = 0.0
        penalties, energy_kwh = (
            penalties + ev.penalty_per_kwh * ev.energy_kwh,
            energy_kwh + ev.energy_kwh,
        )
    worth = penalties / max(energy_kwh, 1e-300)
    for t in range(row.site.steps):
        worth = max(worth, -row.steps[t].price_per_kwh)
    return penalties, row.site.step_hours * (worth if worth > 0.0 else 0.1)


@called_kernel
def _set_most_kw(row: Row, equipment: Equipment | None, loads: Loads, work: _Work) -> float:
    """Also marks where the nodes are in use. Returns the most that any one battery gives."""
    giving_kw = 0.0
    if equipment is not None:
        for j in range(row.site.ev_count):
            giving_kw = max(giving_kw, battery_and_need(row, equipment, j)[0].discharge_kw)
    for j in range(row.site.ev_count):
        ev = row.evs[j]
        for t in range(ev.arrival, ev.departure + 1):
            most_kw, n = min(ev.max_kw, ev.energy_kwh / row.site.step_hours), ev.node
            while n >= 0:
                most_kw = min(most_kw, np.inf if giving_kw else loads.room_kw[n, t])
                loads.in_use[n, t] = True
                n = row.nodes[n].parent
            work.most_kw[work.plans.offset[j] + t] = most_kw
    return giving_kw


@inner_kernel
def place_of(row: Row, equipment: Equipment | None, j: int) -> network.Place:
    """Where an EV meets the network."""
    ev, phase = row.evs[j], 0 if equipment is None else equipment.evs[row.number, j].phase
    return np.int64(ev.node), np.int64(phase), np.int64(ev.arrival)  # type: ignore[return-value]


@called_kernel
def _replan_plain(
    row: Row, equipment: Equipment | None, loads: Loads, rows: Rows, work: _Work, j: int
) -> None:
    """Give an EV without a battery its best plan, and bring the loads up to date."""
    ev, hours, stay = row.evs[j], row.site.step_hours, stay_of(row, work.plans, j)
    power_kw, most_kw = work.plans.kw[TAKEN, stay], work.most_kw[stay]
    steps, place = len(power_kw), place_of(row, equipment, j)
    slope, softness = work.by_step[_SLOPE, :steps], work.by_step[_CURVATURE, :steps]
    change_kw = work.by_step[_CHANGE_KW, :steps]
    for i in range(steps):
        change_kw[i], softness[i] = most_kw[i] - power_kw[i], 1e-9 * work.worth / ev.max_kw
    network.quote(row, loads, rows, place, change_kw, ev.max_kw, slope, softness)
    for i in range(steps):
        softness[i] = 1.0 / softness[i]
    ev.price = plain_plan.clearing_price(row.site, ev, power_kw, most_kw, slope, softness)
    for i in range(steps):
        wanted_kw = power_kw[i] + (ev.price * hours - slope[i]) * softness[i]
        new_kw = min(max(wanted_kw, 0.0), most_kw[i])
        change_kw[i], power_kw[i] = new_kw - power_kw[i], new_kw
    network.add_load(row, loads, rows, place, change_kw)


@allocating_kernel
def _replan_battery(
    row: Row, equipment: Equipment, loads: Loads, rows: Rows, work: _Work, curves: Curves, j: int
) -> Curves:
    """The same for one with a battery."""
    plan_kw, place = work.plans.kw[:, stay_of(row, work.plans, j)], place_of(row, equipment, j)
    (battery, need), staying = battery_and_need(row, equipment, j), work.by_step[_ONES]
    return network.replan(
        row, loads, rows, place, 1.0, battery, need, staying, plan_kw, work.by_step, curves
    )


@allocating_kernel
def _least_rest(
    row: Row,
    equipment: Equipment | None,
    loads: Loads,
    rows: Rows,
    work: _Work,
    curves: Curves,
) -> float:
    """The bound less the aging cost: each EV takes its best plan at the linearised prices."""
    by_place, rest = network.linear_prices(row, equipment, loads, rows)
    for j in range(row.site.ev_count):
        (node, phase, first), ev = place_of(row, equipment, j), row.evs[j]
        prices = by_place[node, phase, first : ev.departure + 1]
        if equipment is not None and has_battery(row, equipment, j):
            battery, need = battery_and_need(row, equipment, j)
            hours, staying = row.site.step_hours, work.by_step[_ONES]
            least, curves = battery_plan.least_cost(battery, need, hours, staying, prices, curves)
            rest += (
                least - equipment.evs[row.number, j].stationary * ev.penalty_per_kwh * ev.energy_kwh
            )
        else:
            most_kw = work.most_kw[stay_of(row, work.plans, j)]
            rest += plain_plan.least_cost(row.site, ev, most_kw, prices)
    return rest


@allocating_kernel
def _leave_prices(
    row: Row, equipment: Equipment, loads: Loads, rows: Rows, work: _Work, curves: Curves
) -> None:
    """What a kWh in each battery is worth in each step, and a kW of the peak."""
    steps, hours = equipment.steps[row.number], row.site.step_hours
    for t in range(row.site.steps - 1, -1, -1):
        later = steps[t + 1].peak_worth if t + 1 < row.site.steps else 0.0
        steps[t].peak_worth = later + rows.price[added.PEAK, t]
    steps[row.site.steps].peak_worth = 0.0
    equipment.sites[row.number].best_peak_kw = rows.high[added.PEAK, 0] + loads.base_kw[0, 0]
    for j in range(row.site.ev_count):
        if equipment.prices.size and has_battery(row, equipment, j):
            curves = _replan_battery(row, equipment, loads, rows, work, curves, j)
            ev, plan_kw = row.evs[j], work.plans.kw[:, stay_of(row, work.plans, j)]
            battery, need = battery_and_need(row, equipment, j)
            worths = equipment.prices[row.number, j, ev.arrival : ev.departure + 1]
            battery_plan.write_worths(battery, need, hours, plan_kw, curves, worths)
            ev.price = worths[0]
