"""Block descent on the expected load of drivers whose stays and energies are hidden."""

from typing import Any, NamedTuple

import numpy as np

from evtx_gym.core.dynamics import start_heat
from evtx_gym.core.equipment import meter
from evtx_gym.core.equipment.records import Equipment
from evtx_gym.core.state import Batch, Row, row_of
from evtx_gym.solvers.ceiling import energy_plan
from evtx_gym.solvers.ceiling.energy_plan import SHORTFALL, Mixture
from evtx_gym.solvers.descent import battery_plan, network, schedules, sweeps
from evtx_gym.solvers.descent import rows as added
from evtx_gym.solvers.descent.battery_plan import Curves
from evtx_gym.solvers.descent.node_costs import Loads, linearise, new_loads
from evtx_gym.solvers.descent.rows import Rows
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import allocating_kernel, called_kernel, inner_kernel, kernel

_PLANS = 16
_SWEEPS_PER_CHECK, _SWEEPS_PER_NEW_PLAN = 10, 3


class Fleet(NamedTuple):
    """The EVs, and room for their plans. The first axis is the EV; steps count from its arrival."""

    steps: Array  # Of its longest possible stay.
    staying: Array  # The chance that it is still there in each step, and then 0.
    points: Array  # In its `energy_table`; 0 if its energy is known.
    stride: Array
    tables: Array
    plan_kw: Array  # [EV, TAKEN or GIVEN, step], if its energy is known.
    load_kw: Array  # This and the next two hold its `Mixture` if it is not.
    shortfall: Array
    chance: Array
    to_go: Array  # Room to work in, as is the next.
    by_step: Array


def new_fleet(staying: list[Array], tables: dict[int, tuple[Array, int]]) -> Fleet:
    """A fleet that does not charge yet. `tables` has the EVs whose energy is hidden."""
    count, steps = len(staying), np.array([len(own) for own in staying], np.int64)
    points, stride = np.zeros((2, count), np.int64)
    for j, (table, own_stride) in tables.items():
        points[j], stride[j] = table.shape[1], own_stride
    longest, mixed = steps.max(initial=1), steps[points > 0].max(initial=0)
    most_points = points.max(initial=0)
    fleet = Fleet(
        steps,
        staying=np.zeros((count, longest + 1)),
        points=points,
        stride=stride,
        tables=np.zeros((count, 5, most_points)),
        plan_kw=np.zeros((count, 2, longest)),
        load_kw=np.zeros((count, _PLANS, mixed)),
        shortfall=np.zeros((count, _PLANS)),
        chance=np.zeros((count, _PLANS)),
        to_go=np.zeros((mixed + 1, most_points)),
        by_step=np.zeros((4, longest)),
    )
    for j, own in enumerate(staying):
        fleet.staying[j, : len(own)] = own
    for j, (table, _) in tables.items():
        fleet.tables[j, :, : points[j]] = table
        fleet.shortfall[j], fleet.chance[j, 0] = table[SHORTFALL, 0], 1.0
    return fleet


@kernel
def descend(
    batch: Batch, fleet: Fleet, tolerance: float, most_sweeps: int
) -> tuple[float, float, Array]:
    """A bound on the first row's expected cost, how much higher one might be, and the last prices.

    The batch must have equipment. The fleet is left with the last plans.
    """
    row = row_of(batch, 0)
    equipment: Any = batch.equipment
    loads = new_loads(row)
    rows = added.new_rows(row, equipment, loads)
    (penalties, worth), giving_kw = sweeps.scales(row), _mark_use(row, equipment, loads, fleet)
    curves = battery_plan.new_curves(fleet.by_step.shape[1])
    bound, open_gap, prices = -np.inf, np.inf, np.empty((0, 0, 0))
    for sweep in range(most_sweeps + 1):
        sweeps.take_turn(row, loads, rows, worth, giving_kw, sweep)
        aging_cost = linearise(row, loads, 1.0)
        if sweep and sweep % _SWEEPS_PER_CHECK == 0:
            prices, rest = network.linear_prices(row, equipment, loads, rows)
            least, slack, own_cost = _evs_costs(row, equipment, fleet, prices, curves)
            bound = max(bound, aging_cost + rest + least)
            excess_price = 2.0 * max(worth, prices.max(), -prices.min())
            cost = own_cost + _network_cost(row, equipment, loads, rows, excess_price)
            open_gap, scale = cost - bound, max(abs(cost), sweeps.SMALLEST_SITE_COST * penalties)
            if -tolerance * scale <= open_gap <= tolerance * scale + slack:
                break
        if sweep < 4 or sweep % _SWEEPS_PER_CHECK == 0:
            added.take_in_passed(row, equipment, loads, rows, worth)
        for j in range(row.site.ev_count):
            if fleet.points[j]:
                adds = (sweep + j) % _SWEEPS_PER_NEW_PLAN == 0
                _remix(row, equipment, loads, rows, fleet, j, adds)
                continue
            battery, need = schedules.battery_and_need(row, equipment, j)
            place, staying = sweeps.place_of(row, equipment, j), fleet.staying[j]
            plan_kw, scratch = fleet.plan_kw[j, :, : fleet.steps[j]], fleet.by_step
            curves = network.replan(
                row, loads, rows, place, 1.0, battery, need, staying, plan_kw, scratch, curves
            )
        network.move_prices(row, equipment, loads, rows)
    return bound, open_gap, prices


@called_kernel
def _mark_use(row: Row, equipment: Equipment, loads: Loads, fleet: Fleet) -> float:
    """Mark where the nodes may be in use. Returns the most that any one battery gives."""
    giving_kw = 0.0
    for j in range(row.site.ev_count):
        giving_kw = max(giving_kw, schedules.battery_and_need(row, equipment, j)[0].discharge_kw)
        n, first = row.evs[j].node, row.evs[j].arrival
        while n >= 0:
            loads.in_use[n, first : first + fleet.steps[j]] = True
            n = row.nodes[n].parent
    return giving_kw


@inner_kernel
def _best_plan(row: Row, fleet: Fleet, j: int, price: Array, load_kw: Array) -> tuple[float, ...]:
    table, hours = fleet.tables[j, :, : fleet.points[j]], row.site.step_hours
    return energy_plan.best_plan(
        table, fleet.stride[j], hours, fleet.staying[j], price, fleet.to_go, load_kw
    )


@called_kernel
def _remix(
    row: Row, equipment: Equipment, loads: Loads, rows: Rows, fleet: Fleet, j: int, adds: bool
) -> None:
    """Improve the mixture of an EV whose energy is hidden, and bring the loads up to date."""
    steps, max_kw, place = fleet.steps[j], row.evs[j].max_kw, sweeps.place_of(row, equipment, j)
    slope, curvature = fleet.by_step[0, :steps], fleet.by_step[1, :steps]
    change_kw = fleet.by_step[2, :steps]
    for i in range(steps):
        curvature[i], change_kw[i] = 0.0, max_kw * fleet.staying[j, i]
    network.quote(row, loads, rows, place, change_kw, max_kw, slope, curvature)
    mixture = Mixture(fleet.load_kw[j], fleet.shortfall[j], fleet.chance[j])
    if adds:
        spare = energy_plan.spare_plan(mixture)
        mixture.shortfall[spare] = _best_plan(row, fleet, j, slope, mixture.load_kw[spare])[1]
    energy_plan.remix(mixture, slope, curvature, change_kw)
    network.add_load(row, loads, rows, place, change_kw)


@allocating_kernel
def _evs_costs(
    row: Row, equipment: Equipment, fleet: Fleet, by_place: Array, curves: Curves
) -> tuple[float, float, float]:
    """The least cost at these prices, what the grids took off that, and the plans' own cost."""
    least = slack = own_cost = 0.0
    for j in range(row.site.ev_count):
        (node, phase, first), steps = sweeps.place_of(row, equipment, j), fleet.steps[j]
        price = by_place[node, phase, first : first + steps]
        if fleet.points[j]:
            own_least, _, on_the_grid = _best_plan(row, fleet, j, price, fleet.by_step[0])
            least, slack = least + own_least, slack + on_the_grid - own_least
            for k in range(_PLANS):
                own_cost += fleet.chance[j, k] * fleet.shortfall[j, k]
            continue
        battery, need = schedules.battery_and_need(row, equipment, j)
        hours, staying, free = row.site.step_hours, fleet.staying[j], fleet.by_step[3, :steps]
        own_least, curves = battery_plan.least_cost(battery, need, hours, staying, price, curves)
        ev = row.evs[j]
        held = equipment.evs[row.number, j].stationary * ev.penalty_per_kwh * ev.energy_kwh
        plan_kw = fleet.plan_kw[j, :, :steps]
        least += own_least - held
        own_cost += battery_plan.plan_cost(battery, need, hours, staying, free, plan_kw) - held
    return least, slack, own_cost


@called_kernel
def _network_cost(
    row: Row, equipment: Equipment, loads: Loads, rows: Rows, excess_price: float
) -> float:
    """The cost of the expected load, with a price on each kW by which it passes a limit."""
    cost = 0.0
    for t in range(row.site.steps):
        cost += schedules.play_loads(row, equipment, (loads.charging_kw, rows.own_kw), t)
        for n in range(row.site.node_count):
            net_kw, giving_kw = loads.charging_kw[n, t], added.giving_room_kw(row, loads, n, t)
            cost += excess_price * max(net_kw - loads.room_kw[n, t], -net_kw - giving_kw, 0.0)
    start_heat(row)
    meter.start(row, equipment)
    return cost
