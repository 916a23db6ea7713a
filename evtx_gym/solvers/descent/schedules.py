"""The upper bound: cutting the fleet's plans until they keep every hard limit, and their cost."""

import numpy as np

from evtx_gym.core import aging
from evtx_gym.core.state import PROXY, THERMAL
from evtx_gym.solvers.descent.battery_plan import battery_in, busy_share, left_after, most_powers_kw
from evtx_gym.solvers.descent.constraints import (
    EXPORT,
    LIMITS,
    PEAK,
    Constraints,
    activate_violated,
    measure,
    violation,
)
from evtx_gym.solvers.descent.inputs import Fleet, Plans, hours_of, leaving, plan_of
from evtx_gym.solvers.descent.node_costs import NodeCosts
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel, kernel

_TAKEN, _GIVEN = range(2)
_SLACK_KW = 1e-9
_PHASE_CUTS = 10
_SPARE_ROUNDS = 50  # Beside one for each step. A cut in taking can break a limit on giving.


@kernel
def cut_to_limits(constraints: Constraints, fleet: Fleet) -> bool:
    """Scale down the plans of EVs with known stays until they keep every limit on load.

    It takes several rounds: a battery that took less may have less to give later, and then others
    must take less. Returns False if the cuts did not settle.
    """
    shape = 2, len(constraints.parents), constraints.upper.shape[1]  # Taken or given, node, step.
    factors, sums_kw = np.ones(shape), np.empty(shape)
    for _ in range(_SPARE_ROUNDS + shape[2]):
        sums_kw[:] = 0.0
        for ev in fleet.evs:
            _cut_plan(ev, hours_of(fleet, ev), plan_of(fleet, ev), factors, sums_kw)
        if not _find_cuts(constraints, sums_kw, factors):
            return True
    return False


@inner_kernel
def _cut_plan(ev: Record, hours: Array, plan: Plans, factors: Array, sums_kw: Array) -> None:
    """Scale an EV's powers, hold them to its taper and range, and add them to its node's sums."""
    battery, left_kwh, node = battery_in(ev), ev.need_kwh, ev.node
    for i, t in enumerate(range(ev.arrival, ev.arrival + ev.steps)):
        taper_kw = battery.taper_kw + battery.taper_per_hour * left_kwh
        if plan.taken_kw[i] * plan.given_kw[i] > 0.0:  # Shorten a round trip that takes too long.
            max_kw, discharge_kw = most_powers_kw(battery, ev.max_kw, hours[i])
            share_per_kw = 1.0 / max_kw + battery.round_trip / discharge_kw
            trip_kw = max(busy_share(ev, hours[i], plan, i) - 1.0, 0.0) / share_per_kw
            plan.taken_kw[i] -= trip_kw
            plan.given_kw[i] -= trip_kw * battery.round_trip
        taken_kw = min(plan.taken_kw[i] * factors[_TAKEN, node, t], taper_kw)
        given_kw = plan.given_kw[i] * factors[_GIVEN, node, t]
        left_kwh = left_after(battery, hours[i], left_kwh, taken_kw, given_kw)
        if not 0.0 <= left_kwh <= battery.deepest_kwh:
            taken_kw += min(left_kwh, 0.0) / hours[i]
            given_kw -= max(left_kwh - battery.deepest_kwh, 0.0) * battery.round_trip / hours[i]
            left_kwh = min(max(left_kwh, 0.0), battery.deepest_kwh)
        plan.taken_kw[i], plan.given_kw[i] = max(taken_kw, 0.0), max(given_kw, 0.0)
        sums_kw[_TAKEN, node, t] += plan.taken_kw[i]
        sums_kw[_GIVEN, node, t] += plan.given_kw[i]


@inner_kernel
def _find_cuts(constraints: Constraints, sums_kw: Array, factors: Array) -> bool:
    """Write the factors that take each node's EVs within all limits. Returns whether any cuts."""
    parents, steps, any_cut = constraints.parents, sums_kw.shape[2], False
    factors[:] = 1.0
    for n in range(len(parents) - 1, -1, -1):
        for t in range(steps):
            net_kw = sums_kw[_TAKEN, n, t] - sums_kw[_GIVEN, n, t]
            excess_kw = violation(constraints, LIMITS + n, t, net_kw)
            if excess_kw > _SLACK_KW:
                any_cut = True
                way = _TAKEN if net_kw > 0.0 else _GIVEN
                factors[way, n, t] = 1.0 - excess_kw / sums_kw[way, n, t]
            for way in range(2 if n else 0):
                sums_kw[way, parents[n], t] += sums_kw[way, n, t] * factors[way, n, t]
    for n in range(1, len(parents)):  # An EV is cut by every node above it too.
        for t in range(steps):
            for way in range(2):
                factors[way, n, t] *= factors[way, parents[n], t]
    return any_cut


@kernel
def cut_to_phase_limits(constraints: Constraints, fleet: Fleet, steps: int) -> None:
    """Scale down, in the first `steps`, the EVs that push a voltage or phase load too far.

    Passing these limits costs far more than the energy that a cut loses. Where the multiplier is at
    its cap, passing is worth its price, and nothing is cut. An EV on one phase lifts the other two,
    so a cut can call for more, and the last round may leave a little. It leaves the constraints'
    values at these plans, until the next activation measures them again.
    """
    values, first = constraints.value, LIMITS + len(constraints.parents)
    for _ in range(_PHASE_CUTS):
        activate_violated(constraints, fleet, 0.0, False)
        factors = np.ones((len(fleet.evs), steps))
        for position, c in enumerate(constraints.active[: constraints.active_count[0]]):
            for t in range(steps if c >= first else 0):
                excess = violation(constraints, c, t, values[c, t])
                if (
                    excess > 0.0
                    and abs(constraints.multiplier[c, t]) < constraints.max_multiplier[c, t]
                ):
                    weights, sign = constraints.weights[position], np.sign(values[c, t])
                    _share_cut(fleet, weights, sign, t, excess, factors[:, t])
        if not factors.size or factors.min() > 1.0 - 1e-6:
            return
        for j, ev in enumerate(fleet.evs):
            plan = plan_of(fleet, ev)
            for i in range(min(ev.steps, steps - ev.arrival)):
                plan.taken_kw[i] *= factors[j, ev.arrival + i]
                plan.given_kw[i] *= factors[j, ev.arrival + i]


@inner_kernel(allocates=True)
def _share_cut(
    fleet: Fleet, weights: Array, sign: float, t: int, excess: float, factors: Array
) -> None:
    """Lower the factors of the EVs that add to an excess with this sign, until it would be gone."""
    pushes, plans = np.zeros(len(fleet.evs)), fleet.plans
    for j, ev in enumerate(fleet.evs):
        if ev.arrival <= t < ev.arrival + ev.steps:
            at = ev.offset + t - ev.arrival
            net_kw = ev.weight * plans.staying[at] * (plans.taken_kw[at] - plans.given_kw[at])
            pushes[j] = max(sign * weights[ev.node, ev.phase] * net_kw, 0.0)
    factor = max(1.0 - excess / pushes.sum(), 0.0)
    for j, push in enumerate(pushes):
        factors[j] = min(factors[j], factor if push > 0.0 else 1.0)


@inner_kernel(inline="never")
def plan_cost(ev: Record, hours: Array, plan: Plans, price_per_kw: Array) -> float:
    """An EV's expected shortfall penalty and wear, and its expected bill at these prices."""
    battery, left_kwh, cost = battery_in(ev), ev.need_kwh, 0.0
    for i in range(ev.steps):
        taken_kw, given_kw = plan.taken_kw[i], plan.given_kw[i]
        left_kwh = left_after(battery, hours[i], left_kwh, taken_kw, given_kw)
        bill = price_per_kw[i] * (taken_kw - given_kw) + hours[i] * battery.wear_per_kwh * given_kw
        penalty = (ev.last_kwh_value + 0.5 * ev.value_slope * left_kwh) * left_kwh
        cost += plan.staying[i] * bill + leaving(plan.staying, i) * penalty
    # Storage pays only for what it has lost since the start.
    return cost - ev.stationary * ev.last_kwh_value * ev.need_kwh


@kernel
def true_cost(
    costs: NodeCosts,
    constraints: Constraints,
    fleet: Fleet,
    excess_price: float,
    values: Array,
    step_costs: Array,
) -> float:
    """The cost of a fleet's plans in steps of one length, with the expected load on the network.

    Args:
        costs: The nodes' costs. Their model is not used.
        constraints: Violating a soft one costs its price, which is its `max_multiplier`.
        fleet: EVs with `hides_energy` add their load. `solvers.ceiling` adds their own costs.
        excess_price: The price of violating a hard limit, per kW and step.
        values: Receives the constraints' values, as [constraint, step].
        step_costs: Receives each step's cost, without the EVs' own costs.
    """
    measure(constraints, fleet, values)
    charging_kw = values[LIMITS:]  # As [node, step]: the value of a node's limit is its charging.
    prices = constraints.max_multiplier
    peak_kw = base_peak_kw = constraints.peak_from_kw
    for t, base_kw in enumerate(costs.base_kw[0]):
        # The meter bills only what charging adds to the base load's peak and export.
        rise_kw = max(base_kw + charging_kw[0, t] - peak_kw, 0.0)
        base_rise_kw = max(base_kw - base_peak_kw, 0.0)
        peak_kw, base_peak_kw = peak_kw + rise_kw, base_peak_kw + base_rise_kw
        meter = prices[PEAK, t] * (rise_kw - base_rise_kw) + prices[EXPORT, t] * min(base_kw, 0.0)
        step_costs[t] = costs.price_per_kw[t] * charging_kw[0, t] + meter
    for c in range(PEAK + 1, len(values)):  # The peak is billed once, above, and not in each step.
        for t, price in enumerate(prices[c]):
            excess = violation(constraints, c, t, values[c, t])
            step_costs[t] += excess * (price if price < np.inf else excess_price)
    for n, node in enumerate(costs.nodes):
        start_heat = node.top_oil_c, node.winding_k
        for t, ambient_c in enumerate(costs.ambient_c):
            load_kw = costs.base_kw[n, t] + charging_kw[n, t]
            if node.aging == PROXY:
                step_costs[t] += aging.proxy_cost(node, load_kw)
            elif node.aging == THERMAL:
                step_costs[t] += aging.heat_up(node, load_kw, ambient_c, costs.step_hours[t])[0]
        node.top_oil_c, node.winding_k = start_heat
    cost, no_prices = step_costs.sum(), np.zeros(len(step_costs))
    for ev in fleet.evs:
        if not ev.hides_energy:
            cost += plan_cost(ev, hours_of(fleet, ev), plan_of(fleet, ev), no_prices)
    return cost
