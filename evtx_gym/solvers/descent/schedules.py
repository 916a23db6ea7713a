"""The upper bound: cutting the fleet's plans until they keep every hard limit, and their cost."""

import numpy as np

from evtx_gym.core import aging
from evtx_gym.core.state import PROXY
from evtx_gym.solvers.descent.battery_plan import battery_in, busy_share, left_after, most_powers_kw
from evtx_gym.solvers.descent.constraints import (
    BASE,
    CAP,
    EXPORT,
    LIMITS,
    MULTIPLIER,
    PEAK,
    VALUE,
    Active,
    Constraints,
    violation,
)
from evtx_gym.solvers.descent.inputs import Fleet, stay_of
from evtx_gym.solvers.descent.node_costs import NodeCosts
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel, kernel

_SLACK_KW = 1e-9
_PHASE_ROUNDS = 10
_SPARE_ROUNDS = 50  # Beside one for each step. A cut in taking can break a limit on giving.


def cut_to_limits(constraints: Constraints, fleet: Fleet, steps: int) -> bool:
    """Scale down the plans until their first `steps` keep the limits, and say whether they do.

    It takes several rounds: a battery that took less may have less to give later, and then others
    must take less. The first rounds also cut to the limits on voltages and phase loads, since
    passing those costs far more than the energy that a cut loses. An EV on one phase lifts the
    other two, so a little may be left there. The constraints are left measured under these plans.
    """
    for done in range(_SPARE_ROUNDS + steps):
        _hold_to_batteries(fleet.evs, fleet.plans)
        constraints.activate(fleet)
        if not _cut(constraints.active, fleet, steps, done < _PHASE_ROUNDS):
            return True
    return False


@kernel(allocates=False)
def _hold_to_batteries(evs: Array, plans: Array) -> None:
    """Lower each EV's powers until they keep its taper, its range and the length of a step."""
    for ev in evs:
        battery, left_kwh = battery_in(ev), ev.need_kwh
        for step in plans[stay_of(ev)]:
            if step.taken_kw * step.given_kw > 0.0:  # Shorten a round trip that takes too long.
                max_kw, discharge_kw = most_powers_kw(battery, ev.max_kw, step.hours)
                share_per_kw = 1.0 / max_kw + battery.round_trip / discharge_kw
                trip_kw = max(busy_share(step, max_kw, discharge_kw) - 1.0, 0.0) / share_per_kw
                step.taken_kw -= trip_kw
                step.given_kw -= trip_kw * battery.round_trip
            step.taken_kw = min(step.taken_kw, battery.taper_kw + battery.taper_per_hour * left_kwh)
            left_kwh = left_after(battery, step, left_kwh)
            too_full_kwh = max(-left_kwh, 0.0)
            too_deep_kwh = max(left_kwh - battery.deepest_kwh, 0.0)
            step.taken_kw = max(step.taken_kw - too_full_kwh / step.hours, 0.0)
            step.given_kw = max(step.given_kw - too_deep_kwh * battery.round_trip / step.hours, 0.0)
            left_kwh += too_full_kwh - too_deep_kwh


@kernel(allocates=False)
def _cut(active: Active, fleet: Fleet, steps: int, with_phases: bool) -> bool:
    """From the leaves up, scale down the EVs that violate a constraint. Returns whether any did.

    Where a multiplier is at its cap, the violation is worth its price, and nothing is cut.
    """
    any_cut, cells = False, active.cells
    # As [side, step]: the sums of the EVs that lower and raise a value, and then their factors.
    sums = factors = fleet.model
    for constraint in active.listed[::-1]:
        c, weights, is_cut = constraint.index, active.weights[constraint.index], False
        if c < LIMITS or (constraint.kind and not with_phases):
            continue
        for t in range(steps):
            sums[0, t] = sums[1, t] = 0.0
        for ev in fleet.evs:
            weight = ev.weight * weights[ev.node, ev.phase]
            for i in range(min(ev.steps, steps - ev.arrival) if weight else 0):
                step = fleet.plans[ev.offset + i]
                added = weight * step.staying * (step.taken_kw - step.given_kw)
                sums[int(added > 0.0), ev.arrival + i] += added
        for t in range(steps):
            value = sums[0, t] + sums[1, t]
            excess, side, factor = violation(cells, c, t, value), int(value > 0.0), 1.0
            if excess > _SLACK_KW and abs(cells[MULTIPLIER, c, t]) < cells[CAP, c, t]:
                factor, is_cut = max(1.0 - excess / abs(sums[side, t]), 0.0), True
            factors[side, t], factors[1 - side, t] = factor, 1.0
        for ev in fleet.evs:
            weight = weights[ev.node, ev.phase] * is_cut
            for i in range(min(ev.steps, steps - ev.arrival) if weight else 0):
                step = fleet.plans[ev.offset + i]
                factor = factors[int(weight * (step.taken_kw - step.given_kw) > 0), ev.arrival + i]
                step.taken_kw, step.given_kw = factor * step.taken_kw, factor * step.given_kw
        any_cut |= is_cut
    return any_cut


@inner_kernel
def own_cost(ev: Record, plan: Array) -> float:
    """An EV's expected shortfall penalty and wear."""
    battery, left_kwh, cost = battery_in(ev), ev.need_kwh, 0.0
    for step in plan:
        left_kwh = left_after(battery, step, left_kwh)
        penalty = (ev.last_kwh_value + 0.5 * ev.value_slope * left_kwh) * left_kwh
        wear = step.hours * battery.wear_per_kwh * step.given_kw
        cost += step.staying * wear + step.leaving * penalty
    # Storage pays only for what it has lost since the start.
    return cost - ev.stationary * ev.last_kwh_value * ev.need_kwh


@kernel(allocates=False)
def true_cost(
    costs: NodeCosts, active: Active, fleet: Fleet, excess_price: float, step_costs: Array
) -> float:
    """Write the network's cost under a fleet's expected load, and return the EVs' own costs.

    Args:
        costs: The nodes' costs, in steps of one length. Their model is not used.
        active: The constraints, measured under this fleet. A node's limit has its charging.
        fleet: `solvers.ceiling` adds the own costs of the EVs with `hides_energy`.
        excess_price: The price of violating a hard limit, per kW and step.
        step_costs: Receives the network's cost in each step.
    """
    cells, values, steps = active.cells, active.cells[VALUE], costs.heat[0]
    peak_kw = base_peak_kw = active.peak_from_kw
    for t in range(len(steps)):
        # The meter bills only what charging adds to the base load's peak and export.
        base_kw, charging_kw = cells[BASE, LIMITS, t], values[LIMITS, t]
        rise_kw = max(base_kw + charging_kw - peak_kw, 0.0)
        base_rise_kw = max(base_kw - base_peak_kw, 0.0)
        peak_kw, base_peak_kw = peak_kw + rise_kw, base_peak_kw + base_rise_kw
        meter = cells[CAP, PEAK, t] * (rise_kw - base_rise_kw)
        meter += cells[CAP, EXPORT, t] * min(base_kw, 0.0)
        step_costs[t] = costs.price_per_kw[t] * charging_kw + meter
    for c in range(PEAK + 1, len(values)):  # The peak is billed once, above, and not in each step.
        for t in range(len(steps)):
            price, excess = cells[CAP, c, t], violation(cells, c, t, values[c, t])
            step_costs[t] += excess * (price if price < np.inf else excess_price)
    for n in range(len(costs.nodes)):
        node = costs.nodes[n]
        start_heat = node.top_oil_c, node.winding_k
        for t in range(len(steps) if node.aging else 0):
            load_kw = cells[BASE, LIMITS + n, t] + values[LIMITS + n, t]
            if node.aging == PROXY:
                step_costs[t] += aging.proxy_cost(node, load_kw)
            else:
                step_costs[t] += aging.heat_up(node, load_kw, steps[t].ambient_c, steps[t].hours)[0]
        node.top_oil_c, node.winding_k = start_heat
    cost = 0.0
    for ev in fleet.evs:
        cost += 0.0 if ev.hides_energy else own_cost(ev, fleet.plans[stay_of(ev)])
    return cost
