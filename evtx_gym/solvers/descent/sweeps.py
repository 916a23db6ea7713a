"""The planner's inner loops: the sweeps of block coordinate descent, and the lower bound."""

import numpy as np

from evtx_gym.solvers.descent.battery_plan import (
    battery_in,
    busy_share,
    most_powers_kw,
    plan_battery,
    price_busy_share,
    write_kwh_values,
)
from evtx_gym.solvers.descent.constraints import (
    VALUE,
    Active,
    add_penalty_terms,
    update_multipliers,
)
from evtx_gym.solvers.descent.inputs import CURVATURE, GRADIENT, LOAD_KW, Fleet, stay_of, steps_of
from evtx_gym.solvers.descent.node_costs import NodeCosts, linearise
from evtx_gym.solvers.descent.schedules import own_cost
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import by_reference, inner_kernel, kernel

# The oil's lag smooths fast changes of load, so the bound on curvature is far too high for those.
# As in Chebyshev iteration, a cycle of long and short steps converges much faster than safe ones.
# The first steps are safe ones, and so are all that follow a while without convergence.
_CAUTIONS = np.array([1.0] * 5 + [0.15, 0.9, 0.3, 0.6, 0.9] * 9 + [0.7])
_BOOSTED_SWEEPS = 300  # While the constraints' boosts keep changing, the plans may never settle.
_REACH_PER_MOVE, _REACH_FADING = 2.0, 0.9
_CORRIDOR_FADING, _LEAST_CORRIDOR = 0.4, 2e-3  # The second is a share of a battery's range.
SWEEPS_PER_CHECK = 10  # The last of them visits every EV, and writes the batteries' dual prices.
# A cool transformer's gradient says nothing of a hot one's, so extra curvature brakes the first
# sweeps. The first one loads a transformer with under half of its rating.
_BRAKE, _BRAKE_FADING = 4.0, 0.7
_AT_ONCE = 1e3  # At this scale, a base load that overheats takes the multiplier to its cap.
_NO_PENALTY = 1e-100  # A scale of 0 would give NaN at an infinite bound.
_NEWTON_STEPS = 80


@kernel(allocates=False)
def run_sweeps(
    fleet: Fleet, costs: NodeCosts, active: Active, first: int, end: int, scale: float, skip: float
) -> float:
    """Run the sweeps with the numbers from `first` to before `end`.

    A sweep gives each EV in turn its best plan against the quadratic model of the network's cost,
    and then updates the multipliers and the model. `scale` multiplies all penalty weights. Most
    sweeps skip the EVs whose last move was under `skip` times the mean move.

    Returns:
        The linearised Lagrangian at zero charging, which is the network's part of the lower bound.
    """
    costs, active, fleet = by_reference(costs), by_reference(active), by_reference(fleet)
    intercept, evs = 0.0, fleet.evs
    if first == 0:
        _prepare(costs, fleet)
        linearise(costs, _AT_ONCE * fleet.typical_price, 0.0, 1.0)
        linearise(costs, fleet.typical_price, _BRAKE * fleet.typical_price, 1.0)
    for sweep in range(first, end):
        _shuffle(evs, sweep)
        is_full, settled_kw = (sweep + 1) % SWEEPS_PER_CHECK == 0, 0.0
        for ev in evs:
            settled_kw += 0.0 if is_full else skip * ev.moved_kw / len(evs)
        for turn in evs:
            ev = evs[turn.in_turn]
            if ev.hides_energy or ev.moved_kw < settled_kw:
                continue
            plan, model = fleet.plans[stay_of(ev)], fleet.model
            write_model(costs, active, ev, scale, model)
            if ev.capacity_kwh > 0.0:
                _replan_battery(ev, plan, model, fleet.points)
                if is_full:
                    write_kwh_values(ev, plan, fleet.points)
            else:
                _plan_by_price(fleet, ev, plan)
            moved_kw = 0.0
            for t in steps_of(ev):
                step = plan[t - np.uint64(ev.arrival)]
                change_kw = step.taken_kw - step.given_kw - model[LOAD_KW, t]
                moved_kw = max(moved_kw, abs(change_kw))
                model[LOAD_KW, t] = ev.weight * step.staying * change_kw
            reach_kw = max(_REACH_PER_MOVE * moved_kw, _REACH_FADING * ev.reach_kw)
            ev.moved_kw, ev.reach_kw = moved_kw, min(reach_kw, ev.max_kw + ev.discharge_kw)
            add_load(costs, active, ev, model)
        brake = _BRAKE * _BRAKE_FADING ** (sweep + 1.0) * fleet.typical_price
        caution = _CAUTIONS[min(sweep, len(_CAUTIONS) - 1)]
        intercept = update_multipliers(active, scale, sweep < _BOOSTED_SWEEPS)
        intercept += linearise(costs, scale * fleet.typical_price, brake, caution)
    return intercept


@inner_kernel
def _prepare(costs: NodeCosts, fleet: Fleet) -> None:
    """Fill in the plans' `hours` and `leaving`, and mark the loads that an EV can change."""
    for ev in fleet.evs:
        later = 0.0
        for i in range(ev.steps - 1, -1, -1):
            step = fleet.plans[ev.offset + i]
            step.hours, step.leaving = costs.heat[0, ev.arrival + i].hours, step.staying - later
            later, n = step.staying, ev.node
            while n >= 0 and not costs.heat[n, ev.arrival + i].in_use:
                costs.heat[n, ev.arrival + i].in_use, n = 1.0, costs.nodes[n].parent


@inner_kernel
def _shuffle(evs: Array, seed: int) -> None:
    """A Fisher-Yates shuffle. In a fixed order, the EVs need about half as many sweeps again."""
    for last in range(len(evs)):
        seed = (seed * 1103515245 + 12345) & 0x7FFFFFFF
        other = evs[(seed >> 8) % (last + 1)]
        evs[last].in_turn, other.in_turn = other.in_turn, last


@inner_kernel
def write_model(costs: NodeCosts, active: Active, ev: Record, scale: float, model: Array) -> None:
    """Write the gradient and curvature of the augmented Lagrangian by an EV's load, by step."""
    n, models, price_per_kw = ev.node, costs.models, costs.price_per_kw
    for t in steps_of(ev):
        model[GRADIENT, t], model[CURVATURE, t] = price_per_kw[t], 0.0
    while n >= 0:
        if costs.nodes[n].aging:
            for t in steps_of(ev):
                model[GRADIENT, t] += models[n, GRADIENT, t]
                model[CURVATURE, t] += models[n, CURVATURE, t]
        n = costs.nodes[n].parent
    add_penalty_terms(active, ev, scale, model)


@inner_kernel
def add_load(costs: NodeCosts, active: Active, ev: Record, model: Array) -> None:
    """Add a model's load to the expected load at an EV's place, and move the gradients with it."""
    n, models, cells = ev.node, costs.models, active.cells
    while n >= 0:
        if costs.nodes[n].aging:
            for t in steps_of(ev):
                models[n, LOAD_KW, t] += model[LOAD_KW, t]
                models[n, GRADIENT, t] += models[n, CURVATURE, t] * model[LOAD_KW, t]
        n = costs.nodes[n].parent
    for constraint in active.listed:
        c, weight = constraint.index, active.weights[constraint.index, ev.node, ev.phase]
        if weight != 0.0:
            for t in steps_of(ev):
                cells[VALUE, c, t] += weight * model[LOAD_KW, t]


@inner_kernel
def _replan_battery(ev: Record, plan: Array, model: Array, points: Array) -> None:
    """Give a battery its best plan against the model, whose load becomes the old plan."""
    battery = battery_in(ev)
    for t in steps_of(ev):
        step = plan[t - np.uint64(ev.arrival)]
        step.gradient, model[LOAD_KW, t] = model[GRADIENT, t], step.taken_kw - step.given_kw
        # Taking and giving would each make the whole move, so both are halved.
        ways = 2.0 if step.taken_kw * step.given_kw > 0.0 else 1.0
        step.curvature = model[CURVATURE, t] * ev.weight * step.staying * ways
        if battery.discharge_kw > 0.0:
            price_busy_share(battery, ev.max_kw, step)
    moved_kwh = plan_battery(ev, plan, points, ev.reach_kwh)
    faded_kwh = _CORRIDOR_FADING * min(ev.reach_kwh, battery.deepest_kwh)
    least_kwh = max(faded_kwh, _LEAST_CORRIDOR * battery.deepest_kwh)
    ev.reach_kwh = max(_REACH_PER_MOVE * moved_kwh, least_kwh)


@inner_kernel
def _plan_by_price(fleet: Fleet, ev: Record, plan: Array) -> None:
    """Give an EV without a battery its best plan against the model, as in `_replan_battery`.

    The dual price of a kWh decides such a plan, which is several times faster than the dynamic
    program. At a price p, step i takes `free_kw[i] + p * kw_per_price[i]`, clipped to its range.
    """
    least_curvature, weight = fleet.damping * fleet.typical_price / ev.max_kw, ev.weight
    gradient, curvature = fleet.model[GRADIENT][ev.arrival :], fleet.model[CURVATURE][ev.arrival :]
    free_kw, kw_per_price, old_kw = gradient, curvature, fleet.model[LOAD_KW][ev.arrival :]
    for i in range(len(plan)):
        step = plan[i]
        stiffness = (weight * curvature[i] + least_curvature) * step.staying
        if 0.0 < step.leaving < step.staying:  # Damp where it may leave, or errors would explode.
            stiffness += step.hours * step.hours * ev.value_slope * step.leaving
        step_size, old_kw[i] = 1.0 / stiffness, step.taken_kw
        free_kw[i] = step.taken_kw - gradient[i] * step.staying * step_size
        kw_per_price[i] = step.hours * step_size
    _find_price(ev, plan, free_kw, kw_per_price, fleet.precision)


@inner_kernel
def _find_price(
    ev: Record, plan: Array, free_kw: Array, kw_per_price: Array, precision: float
) -> None:
    """Find `ev.price` by Newton's method, guarded by bisection, and leave the plan at that price.

    A kWh helps at every later departure, so each possible departure that passes takes its part off
    the price. The right price is used up by the last departure, or else just fills the EV.
    """
    tolerance_kwh = precision * ev.need_kwh
    first_kwh_value = ev.last_kwh_value + ev.value_slope * ev.need_kwh
    most_kw = min(ev.max_kw, ev.need_kwh / plan[0].hours)
    low, high = -np.inf, first_kwh_value
    for _ in range(_NEWTON_STEPS):
        price, short_kwh = ev.price, ev.need_kwh
        price_slope, supply_slope = 1.0, 0.0  # Their derivatives by `ev.price`.
        for i in range(len(plan)):
            step = plan[i]
            wanted_kw = free_kw[i] + price * kw_per_price[i]
            taken_kw = step.taken_kw = min(max(wanted_kw, 0.0), most_kw)
            short_kwh -= taken_kw * step.hours
            supply_slope += price_slope * kw_per_price[i] * step.hours * (taken_kw == wanted_kw)
            if step.leaving > 0.0:
                price -= step.leaving * (ev.last_kwh_value + ev.value_slope * short_kwh)
                price_slope += step.leaving * ev.value_slope * supply_slope
        move = -price / price_slope
        if abs(short_kwh) > tolerance_kwh:
            move = min(move, short_kwh / supply_slope)
        elif price <= 0.0:
            return
        is_used_up = abs(price) <= 0.01 * precision * first_kwh_value
        if is_used_up and abs(move) * supply_slope <= tolerance_kwh and short_kwh >= 0.0:
            return
        low, high = (ev.price, high) if move > 0.0 else (low, ev.price)
        if low < ev.price + move <= high and move != 0.0:
            ev.price += move
            continue
        if low == -np.inf:  # Bisection needs a price at which no step takes anything.
            low = high
            for i in range(len(plan)):
                low = min(low, -free_kw[i] / kw_per_price[i])
        if high - low <= 4e-16 * max(abs(low), abs(high)):
            return
        ev.price = 0.5 * (low + high)


@kernel(allocates=False)
def write_prices(fleet: Fleet, costs: NodeCosts, active: Active) -> None:
    """Write the gradient of the Lagrangian by each EV's load into its plan."""
    costs, active, fleet = by_reference(costs), by_reference(active), by_reference(fleet)
    for ev in fleet.evs:
        write_model(costs, active, ev, _NO_PENALTY, fleet.model)
        for t, step in enumerate(fleet.plans[stay_of(ev)], ev.arrival):
            step.gradient, step.curvature = fleet.model[GRADIENT, t], 0.0


@kernel(allocates=False)
def least_ev_costs(fleet: Fleet, plans: Array, is_exact: bool) -> float:
    """The EVs' part of the lower bound: what each must pay at least at the prices `gradient`.

    A battery's plan is overwritten with its best one, and with `is_exact` every plan is. Otherwise
    an EV without a battery gets a faster bound. Those that hide their energy add nothing.
    """
    total = 0.0
    for ev in fleet.evs:
        plan, ev.gap = plans[stay_of(ev)], 0.0
        if ev.hides_energy:
            continue
        if is_exact or ev.capacity_kwh > 0.0:
            plan_battery(ev, plan, fleet.points, np.inf)
        else:
            ev.gap = _duality_gap(ev, plan)
        total += own_cost(ev, plan) - ev.gap
        for step in plan:
            total += step.staying * step.gradient * (step.taken_kw - step.given_kw)
            if step.share_price > 0.0:
                max_kw, discharge_kw = most_powers_kw(battery_in(ev), ev.max_kw, step.hours)
                spare = 1.0 - busy_share(step, max_kw, discharge_kw)
                total -= step.staying * step.share_price * spare
    return total


@inner_kernel
def _duality_gap(ev: Record, plan: Array) -> float:
    """The most that an EV without a battery could save by another plan at the prices `gradient`.

    Its penalty is replaced by the tangent at the present plan, and its need is priced by
    `ev.price`. Each step can then choose its power alone.
    """
    gap, price, short_kwh = 0.0, ev.price, ev.need_kwh
    most_kw = min(ev.max_kw, ev.need_kwh / plan[0].hours)
    for step in plan:
        reduced_cost = step.staying * step.gradient - price * step.hours
        gap += reduced_cost * step.taken_kw - min(reduced_cost, 0.0) * most_kw
        short_kwh -= step.taken_kw * step.hours
        price -= step.leaving * (ev.last_kwh_value + ev.value_slope * short_kwh)
    return gap + max(price, 0.0) * ev.need_kwh - price * short_kwh
