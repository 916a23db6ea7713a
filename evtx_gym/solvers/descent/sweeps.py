"""The planner's inner loops: the sweeps of block coordinate descent, and the lower bound."""

import numpy as np

from evtx_gym.solvers.descent.battery_plan import (
    busy_share,
    new_curves,
    plan_battery,
    price_busy_shares,
    write_kwh_values,
)
from evtx_gym.solvers.descent.constraints import (
    Constraints,
    activate_violated,
    add_penalty_terms,
    add_scaled,
    update_multipliers,
)
from evtx_gym.solvers.descent.inputs import Fleet, Plans, hours_of, leaving, plan_of
from evtx_gym.solvers.descent.node_costs import NodeCosts, linearise
from evtx_gym.solvers.descent.schedules import plan_cost
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel, kernel

# A factor on all penalty weights. Most days are solved at 1. The rest need a slow rise, or lower
# weights before it.
_PENALTY_SCALES = np.concatenate([[1, 1, 1], np.geomspace(1, 100, 20), np.geomspace(1e-3, 1e3, 27)])
_SWEEPS_PER_SCALE = 100
_SWEEPS_PER_ACTIVATION, _SWEEPS_PER_PRUNING = 5, 20
# The oil's lag smooths fast changes of load, so the bound on curvature is far too high for those.
# As in Chebyshev iteration, a cycle of long and short steps converges much faster than safe ones.
# The first steps are safe ones, and so are all that follow a while without convergence.
_CAUTIONS = np.array([1.0] * 5 + [0.15, 0.9, 0.3, 0.6, 0.9] * 9 + [0.7])
_BOOSTED_SWEEPS = 300  # While the constraints' boosts keep changing, the plans may never settle.
_REACH_PER_MOVE, _REACH_FADING = 2.0, 0.9
# A cool transformer's gradient says nothing of a hot one's, so extra curvature brakes the first
# sweeps. The first one loads a transformer with under half of its rating.
_BRAKE, _BRAKE_FADING = 4.0, 0.7
_AT_ONCE = 1e3  # At this scale, a base load that overheats takes the multiplier to its cap.
_NEWTON_STEPS = 80


@kernel
def run_sweeps(
    costs: NodeCosts, constraints: Constraints, fleet: Fleet, first: int, end: int
) -> float:
    """Run the sweeps with the numbers from `first` to before `end`.

    A sweep gives each EV in turn its best plan against the quadratic model of the network's cost,
    and then updates the multipliers and the model.

    Returns:
        The linearised Lagrangian at zero charging, which is the network's part of the lower bound.
    """
    steps, intercept, order = len(costs.price_per_kw), 0.0, np.arange(len(fleet.evs))
    scratch, curves = np.empty((3, steps)), new_curves(steps)
    if first == 0:
        _mark_use(costs, fleet)
        linearise(costs, _AT_ONCE * fleet.typical_price, 0.0, 1.0)
        linearise(costs, fleet.typical_price, _BRAKE * fleet.typical_price, 1.0)
    for sweep in range(first, end):
        scale = penalty_scale(sweep)
        if sweep < _SWEEPS_PER_ACTIVATION or sweep % _SWEEPS_PER_ACTIVATION == 0:
            prune = sweep % _SWEEPS_PER_PRUNING == 0
            activate_violated(constraints, fleet, costs.nodes[0].rated_kw, prune)
        _shuffle(order, sweep)
        for j in order:
            ev = fleet.evs[j]
            if ev.hides_energy:
                continue
            plan, hours = plan_of(fleet, ev), hours_of(fleet, ev)
            gradient, curvature = scratch[0, : ev.steps], scratch[1, : ev.steps]
            change_kw, moved_kw = scratch[2, : ev.steps], 0.0
            model_node_costs(costs, ev, gradient, curvature)
            add_penalty_terms(constraints, ev, scale, gradient, curvature)
            for i in range(ev.steps):
                change_kw[i] = plan.given_kw[i] - plan.taken_kw[i]
                curvature[i] *= ev.weight
            if ev.capacity_kwh > 0.0:
                for i in range(ev.steps):
                    # Taking and giving would each make the whole move, so both are halved.
                    ways = 2.0 if plan.taken_kw[i] * plan.given_kw[i] > 0.0 else 1.0
                    curvature[i] *= plan.staying[i] * ways
                price_busy_shares(ev, hours, plan, gradient, curvature)
                curves = plan_battery(ev, hours, plan, gradient, curvature, curves)
                if sweep == end - 1:
                    write_kwh_values(ev, hours, plan, curves)
            else:
                _plan_by_price(fleet, ev, plan, gradient, curvature)
            for i in range(ev.steps):
                change_kw[i] += plan.taken_kw[i] - plan.given_kw[i]
                moved_kw = max(moved_kw, abs(change_kw[i]))
                change_kw[i] *= ev.weight * plan.staying[i]
            reach_kw = max(_REACH_PER_MOVE * moved_kw, _REACH_FADING * ev.reach_kw)
            ev.reach_kw = min(reach_kw, ev.max_kw + ev.discharge_kw)
            add_load(costs, constraints, ev, change_kw)
        brake = _BRAKE * _BRAKE_FADING ** (sweep + 1.0) * fleet.typical_price
        caution = _CAUTIONS[min(sweep, len(_CAUTIONS) - 1)]
        intercept = update_multipliers(constraints, scale, sweep < _BOOSTED_SWEEPS)
        intercept += linearise(costs, scale * fleet.typical_price, brake, caution)
    return intercept


@inner_kernel
def _shuffle(order: Array, seed: int) -> None:
    """A Fisher-Yates shuffle. In a fixed order, the EVs need about half as many sweeps again."""
    for last in range(len(order)):
        seed = (seed * 1103515245 + 12345) % 2**31
        other = (seed >> 8) % (last + 1)
        order[last], order[other] = order[other], order[last]


@inner_kernel
def penalty_scale(sweep: int) -> float:
    """The factor on all penalty weights in this sweep."""
    return _PENALTY_SCALES[sweep // _SWEEPS_PER_SCALE % len(_PENALTY_SCALES)]


@inner_kernel
def _mark_use(costs: NodeCosts, fleet: Fleet) -> None:
    """Mark the nodes and steps whose load an EV can change. The others add no curvature."""
    for ev in fleet.evs:
        n = ev.node
        while n >= 0:
            for heat in costs.heat[n, ev.arrival : ev.arrival + ev.steps]:
                heat.in_use = 1.0
            n = costs.nodes[n].parent


@inner_kernel
def model_node_costs(costs: NodeCosts, ev: Record, gradient: Array, curvature: Array) -> None:
    """Write the gradient and curvature of the bill and of all aging by an EV's load, by step."""
    stay, n = slice(ev.arrival, ev.arrival + ev.steps), ev.node
    for i, price in enumerate(costs.price_per_kw[stay]):
        gradient[i], curvature[i] = price, 0.0
    while n >= 0:
        if costs.nodes[n].aging:
            add_scaled(gradient, 1.0, costs.gradient[n, stay])
            add_scaled(curvature, 1.0, costs.curvature[n, stay])
        n = costs.nodes[n].parent


@inner_kernel
def add_load(costs: NodeCosts, constraints: Constraints, ev: Record, change_kw: Array) -> None:
    """Change the expected load at an EV's place, and move the gradients along their curvatures."""
    stay, n = slice(ev.arrival, None), ev.node
    while n >= 0:
        if costs.nodes[n].aging:
            add_scaled(costs.charging_kw[n, stay], 1.0, change_kw)
            gradient, curvature = costs.gradient[n, stay], costs.curvature[n, stay]
            for i in range(len(change_kw)):
                gradient[i] += curvature[i] * change_kw[i]
        n = costs.nodes[n].parent
    for position, c in enumerate(constraints.active[: constraints.active_count[0]]):
        weight = constraints.weights[position, ev.node, ev.phase]
        add_scaled(constraints.value[c, stay], weight, change_kw)


@inner_kernel
def _plan_by_price(
    fleet: Fleet, ev: Record, plan: Plans, gradient: Array, curvature: Array
) -> None:
    """Give an EV without a battery its best plan against the quadratic model.

    The dual price of a kWh decides such a plan, which is several times faster than the dynamic
    program. At a price p, step i takes `free_kw[i] + p * kw_per_price[i]`, clipped to its range.
    These two overwrite `gradient` and `curvature`.
    """
    hours, free_kw, kw_per_price = hours_of(fleet, ev), gradient, curvature
    least_curvature = fleet.damping * fleet.typical_price / ev.max_kw
    if plan.staying[-1] < 1.0:  # Damp where it may leave, or errors in the price would explode.
        for i in range(ev.steps - 1):
            hazard = 1.0 - plan.staying[i + 1] / plan.staying[i]
            curvature[i] += hours[i] * hours[i] * ev.value_slope * hazard
    for i in range(ev.steps):
        step_size = 1.0 / ((curvature[i] + least_curvature) * plan.staying[i])
        free_kw[i] = plan.taken_kw[i] - gradient[i] * plan.staying[i] * step_size
        kw_per_price[i] = hours[i] * step_size
    _find_price(fleet, ev, plan, free_kw, kw_per_price)


@inner_kernel
def _find_price(fleet: Fleet, ev: Record, plan: Plans, free_kw: Array, kw_per_price: Array) -> None:
    """Find `ev.price` by Newton's method, guarded by bisection, and leave the plan at that price.

    A kWh helps at every later departure, so each possible departure that passes takes its part off
    the price. The right price is used up by the last departure, or else just fills the EV.
    """
    hours, tolerance_kwh = hours_of(fleet, ev), fleet.precision * ev.need_kwh
    first_kwh_value = ev.last_kwh_value + ev.value_slope * ev.need_kwh
    most_kw = min(ev.max_kw, ev.need_kwh / hours[0])
    low, high = -np.inf, first_kwh_value
    for _ in range(_NEWTON_STEPS):
        price, short_kwh = ev.price, ev.need_kwh
        price_slope, supply_slope = 1.0, 0.0  # Their derivatives by `ev.price`.
        for i in range(len(free_kw)):
            wanted_kw = free_kw[i] + price * kw_per_price[i]
            taken_kw = plan.taken_kw[i] = min(max(wanted_kw, 0.0), most_kw)
            short_kwh -= taken_kw * hours[i]
            supply_slope += price_slope * kw_per_price[i] * hours[i] * (taken_kw == wanted_kw)
            leaves = leaving(plan.staying, i)
            if leaves > 0.0:
                price -= leaves * (ev.last_kwh_value + ev.value_slope * short_kwh)
                price_slope += leaves * ev.value_slope * supply_slope
        step = -price / price_slope
        if abs(short_kwh) > tolerance_kwh:
            step = min(step, short_kwh / supply_slope)
        elif price <= 0.0:
            return
        is_used_up = abs(price) <= 0.01 * fleet.precision * first_kwh_value
        if is_used_up and abs(step) * supply_slope <= tolerance_kwh and short_kwh >= 0.0:
            return
        low, high = (ev.price, high) if step > 0.0 else (low, ev.price)
        if low < ev.price + step <= high and step != 0.0:
            ev.price += step
            continue
        if low == -np.inf:  # Bisection needs a price at which no step takes anything.
            low = high
            for i in range(len(free_kw)):
                low = min(low, -free_kw[i] / kw_per_price[i])
        if high - low <= 4e-16 * max(abs(low), abs(high)):
            return
        ev.price = 0.5 * (low + high)


@kernel
def least_ev_costs(costs: NodeCosts, constraints: Constraints, fleet: Fleet) -> float:
    """The EVs' part of the lower bound: what each must pay at least at the linearised prices.

    It writes those prices to the plans, and adds nothing for the EVs that hide their energy.
    """
    steps, total = len(costs.price_per_kw), 0.0
    taken_kw, given_kw, no_curvature, unused = np.zeros((4, steps))
    curves = new_curves(steps)
    for ev in fleet.evs:
        plan, stay = plan_of(fleet, ev), slice(ev.arrival, ev.arrival + ev.steps)
        price_per_kw, hours = plan.price_per_kw, hours_of(fleet, ev)
        model_node_costs(costs, ev, price_per_kw, unused)
        for position, c in enumerate(constraints.active[: constraints.active_count[0]]):
            weight = constraints.weights[position, ev.node, ev.phase]
            add_scaled(price_per_kw, weight, constraints.multiplier[c, stay])
        if ev.capacity_kwh > 0.0:
            best = Plans(plan.staying, taken_kw, given_kw, price_per_kw, plan.battery)
            curves = plan_battery(ev, hours, best, price_per_kw, no_curvature, curves)
            total += plan_cost(ev, hours, best, price_per_kw)
            for i, step in enumerate(plan.battery):
                if step.share_price > 0.0:
                    spare = 1.0 - busy_share(ev, hours[i], best, i)
                    total -= plan.staying[i] * step.share_price * spare
        elif not ev.hides_energy:
            total += plan_cost(ev, hours, plan, price_per_kw) - _duality_gap(ev, hours, plan)
    return total


@inner_kernel
def _duality_gap(ev: Record, hours: Array, plan: Plans) -> float:
    """The most that an EV without a battery could save by another plan at `plan.price_per_kw`.

    Its penalty is replaced by the tangent at the present plan, and its need is priced by
    `ev.price`. Each step can then choose its power alone.
    """
    gap, price, short_kwh = 0.0, ev.price, ev.need_kwh
    most_kw = min(ev.max_kw, ev.need_kwh / hours[0])
    for i in range(ev.steps):
        reduced_cost = plan.staying[i] * plan.price_per_kw[i] - price * hours[i]
        gap += reduced_cost * plan.taken_kw[i] - min(reduced_cost, 0.0) * most_kw
        short_kwh -= plan.taken_kw[i] * hours[i]
        price -= leaving(plan.staying, i) * (ev.last_kwh_value + ev.value_slope * short_kwh)
    return gap + max(price, 0.0) * ev.need_kwh - price * short_kwh
