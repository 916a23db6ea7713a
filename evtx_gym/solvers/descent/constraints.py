"""The linear constraints: limits on load, export, the billed peak, phase loads and voltages.

A constraint is a weighted sum of the EVs' powers that should lie between two bounds in each step.
The method of multipliers (an augmented Lagrangian) enforces it: after each sweep, its multiplier
moves by a penalty weight times the violation. A soft constraint may be violated at a price, which
caps its multiplier. Most constraints never bind, so each becomes active only once it is violated,
and one on a phase is dropped again when it no longer binds.
"""

from typing import NamedTuple

import numpy as np

from evtx_gym.problem.voltage import PHASE_SHARES
from evtx_gym.solvers.descent.inputs import Fleet, Site, plan_of
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel, kernel

# The meter's two constraints come first. Then each kind has one constraint for every node, so
# LIMITS + n is the limit on node n's load. With phases, loads and drops have three kinds each.
PEAK, EXPORT, LIMITS = range(3)
_TOTAL_LOAD, _PHASE_LOAD, _DROP, _KINDS = 0, 1, 4, 7
_BOOST_UP, _BOOST_DOWN, _LEAST_BOOST, _MOST_BOOST = 1.1, 0.9, 0.3, 300.0
_PERSISTENT = 0.9  # A violation persists if it keeps this share of its size for a sweep.


class Constraints(NamedTuple):
    """The first eight arrays are [constraint, step]."""

    base: Array  # What the base load adds. The bounds and values leave it out.
    lower: Array
    upper: Array
    max_multiplier: Array  # The price of violating it: infinite for a hard limit.
    value: Array  # Under the expected load. Only the active ones are always up to date.
    multiplier: Array  # Negative where the lower bound binds.
    last_move: Array  # The multiplier's, over its boost.
    boost: Array  # A factor on the penalty weight; see `adapted_boost`.
    penalty_weight: Array  # By constraint; 0 until it is first active.
    active: Array  # The active constraints' indices, and spare room.
    active_count: Array  # One number.
    weights: Array  # [position in `active`, node, an EV's phase]: what a kW there adds.
    parents: Array
    drop_weights: Array  # [node, 3, 3], or empty without phases. See `voltage.drop_weights`.
    peak_from_kw: float


def new_constraints(site: Site) -> Constraints:
    """A site's constraints before any charging. None is active."""
    (steps, count), lines = site.base_load_kw.shape, site.lines
    kinds = _KINDS if len(lines) else 1
    total, parents = LIMITS + kinds * count, site.nodes["parent"].astype(np.int64)
    tables = np.zeros((8, total, steps))
    tables[-1] = 1.0
    # These views leave out the meter's two, and are [kind, node, step].
    base, lower, upper, max_multiplier = tables[:4, LIMITS:].reshape(4, kinds, count, steps)
    base[_TOTAL_LOAD] = site.base_load_kw.T
    upper[_TOTAL_LOAD], max_multiplier[_TOTAL_LOAD] = site.nodes["max_kw"][:, None], np.inf
    if len(lines):
        load_shares, sun_shares = (
            lines["base_shares"].T[..., None],
            lines["solar_shares"].T[..., None],
        )
        moved_kw = (load_shares - sun_shares) * np.transpose(site.solar_kw)
        base[_PHASE_LOAD:_DROP] = load_shares * base[_TOTAL_LOAD] + moved_kw
        upper[_PHASE_LOAD:_DROP] = lines["most_kw"][:, None]
        lower[_DROP:], upper[_DROP:] = lines["least_drop"][:, None], lines["most_drop"][:, None]
        max_multiplier[_PHASE_LOAD:_DROP] = site.step_hours * lines["overload_price"][:, None]
        max_multiplier[_DROP:] = site.step_hours * lines["drop_price"][:, None]
    lower[:_DROP] = -upper[:_DROP]
    upper[_TOTAL_LOAD, 0] = np.minimum(upper[_TOTAL_LOAD, 0], site.meter_max_kw)
    _propagate(parents, lines["base_weights"].copy(), tables[0])
    # Where the base load alone is past a limit, charging may add nothing to that.
    np.minimum(lower - base, 0.0, out=lower)
    np.maximum(upper - base, 0.0, out=upper)

    base, lower, upper, max_multiplier = tables[:4]
    lower[PEAK], upper[PEAK] = -np.inf, site.peak_from_kw - base[PEAK]
    lower[EXPORT], upper[EXPORT] = -base[EXPORT], np.inf
    export_loss_per_kwh = np.maximum(site.price_per_kwh - site.export_price_per_kwh, 0.0)
    max_multiplier[EXPORT] = site.step_hours * export_loss_per_kwh
    max_multiplier[PEAK] = site.peak_price_per_kw
    active_set = np.zeros(total), np.zeros(total, np.int64), np.zeros(1, np.int64)
    network = np.empty((total, count, 4)), parents, lines["ev_weights"].copy()
    return Constraints._make([*tables, *active_set, *network, float(site.peak_from_kw)])


@inner_kernel
def _index(kind: int, node: int, parents: Array) -> int:
    return LIMITS + kind * len(parents) + node


@inner_kernel
def add_scaled(total: Array, factor: float, values: Array) -> None:
    """Add `factor * values` to the start of `total`, with no temporary array."""
    for i in range(len(values) if factor != 0.0 else 0):
        total[i] += factor * values[i]


@kernel
def _propagate(parents: Array, drop_weights: Array, values: Array) -> None:
    """Turn each node's own loads into all values: loads add up towards the root, drops from it."""
    for kind in range(_DROP if len(drop_weights) else 1):
        loads = values[_index(kind, 0, parents) :]
        for n in range(len(parents) - 1, 0, -1):
            add_scaled(loads[parents[n]], 1.0, loads[n])
    for p in range(3):
        drops = values[_index(_DROP + p, 0, parents) :]
        for n in range(len(drop_weights)):
            for q in range(3):
                load_kw = values[_index(_PHASE_LOAD + q, n, parents)]
                add_scaled(drops[n], drop_weights[n, p, q], load_kw)
            if n > 0:
                add_scaled(drops[n], 1.0, drops[parents[n]])
    add_scaled(values[PEAK], 1.0, values[LIMITS])
    add_scaled(values[EXPORT], 1.0, values[LIMITS])


@inner_kernel(inline="never")
def measure(constraints: Constraints, fleet: Fleet, values: Array) -> None:
    """Write every constraint's value under a fleet's expected load."""
    values[:] = 0.0
    for ev in fleet.evs:
        plan = plan_of(fleet, ev)
        for kind in range(_DROP if len(constraints.drop_weights) else 1):
            weight = ev.weight * _load_share(kind, ev.phase)
            load_kw = values[_index(kind, ev.node, constraints.parents), ev.arrival :]
            for i in range(ev.steps if weight else 0):
                load_kw[i] += weight * plan.staying[i] * (plan.taken_kw[i] - plan.given_kw[i])
    _propagate(constraints.parents, constraints.drop_weights, values)


@inner_kernel
def _load_share(kind: int, phase: int) -> float:
    """How much of an EV's power counts in the total load, or in the load of one phase."""
    return 1.0 if kind == _TOTAL_LOAD else PHASE_SHARES[phase, kind - _PHASE_LOAD]


@inner_kernel
def violation(constraints: Constraints, c: int, t: int, value: float) -> float:
    """How far a value lies outside the bounds of constraint c in step t."""
    return max(value - constraints.upper[c, t], constraints.lower[c, t] - value, 0.0)


@inner_kernel(allocates=True)
def activate_violated(constraints: Constraints, fleet: Fleet, rated_kw: float, prune: bool) -> None:
    """Activate the constraints that the fleet's plans violate. With `prune`, drop the slack ones.

    The nodes along a cable violate nearly the same constraint. So one waits while that of a child
    is violated by more, unless the child's multiplier is at its cap and can push no harder.
    `rated_kw` is the first node's rating, twice which is a likely range for the meter.
    """
    measure(constraints, fleet, constraints.value)
    worst_child, is_active = np.zeros((2, len(constraints.value)))
    if prune:
        constraints.active_count[0] = 0
    for c in constraints.active[: constraints.active_count[0]]:
        is_active[c] = True
    for c in range(len(worst_child) - 1, -1, -1):
        worst, binds, is_capped = 0.0, False, False
        for t, cap in enumerate(constraints.max_multiplier[c]):
            if cap > 0.0:
                worst = max(worst, violation(constraints, c, t, constraints.value[c, t]))
                binds |= constraints.multiplier[c, t] != 0.0
                is_capped |= abs(constraints.multiplier[c, t]) >= cap
        kind, node = divmod(max(c - LIMITS, 0), len(constraints.parents))
        # Only the phases have enough constraints to be worth the jolt of dropping one too soon.
        stays = binds or (kind == _TOTAL_LOAD and constraints.penalty_weight[c] > 0.0)
        if (stays or worst > worst_child[c]) and not is_active[c]:
            _activate(constraints, c, fleet.typical_price, 2 * rated_kw if c < LIMITS else 0.0)
        if node > 0 and not is_capped:
            above = _index(kind, constraints.parents[node], constraints.parents)
            worst_child[above] = max(worst_child[above], worst)


@inner_kernel(inline="never")
def _activate(constraints: Constraints, c: int, typical_price: float, least_size: float) -> None:
    """Add a constraint to the active ones, with its weights and its penalty weight."""
    position, parents = constraints.active_count[0], constraints.parents
    kind, node = divmod(max(c - LIMITS, 0), len(parents))
    constraints.active[position] = c
    constraints.active_count[0] += 1
    weights, heaviest = constraints.weights[position], 1e-300
    weights[:] = 0.0
    for phase in range(4):
        if kind < _DROP:
            weights[node, phase] = _load_share(kind, phase)
        n = node if kind >= _DROP else -1
        while n >= 0:  # A drop builds up in every line between the node and the root.
            for q, share in enumerate(PHASE_SHARES[phase]):
                weights[n, phase] += constraints.drop_weights[n, kind - _DROP, q] * share
            n = parents[n]
        for n in range(len(parents)):  # An EV's power flows through all lines above it.
            weights[n, phase] += weights[parents[n], phase] if n else 0.0
            heaviest = max(heaviest, abs(weights[n, phase]))
    # One sweep takes the multiplier to its likely size if the violation is as large as the bound.
    size, cap = max(heaviest, least_size), 0.0
    for t, upper in enumerate(constraints.upper[c]):
        bound = abs(upper if upper < np.inf else constraints.lower[c, t])
        size = max(size, bound if bound < np.inf else 0.0, abs(constraints.value[c, t]))
        cap = max(cap, constraints.max_multiplier[c, t])
    if constraints.penalty_weight[c] == 0.0:
        constraints.penalty_weight[c] = min(typical_price / heaviest, cap) / size


@inner_kernel
def add_penalty_terms(
    constraints: Constraints, ev: Record, scale: float, gradient: Array, curvature: Array
) -> None:
    """Add the augmented Lagrangian's terms to the model of what an EV's load costs.

    A constraint adds curvature where this EV alone may soon take it to a bound, or off its cap.
    `scale` multiplies all penalty weights.
    """
    stay, range_kw = slice(ev.arrival, None), ev.weight * ev.reach_kw
    for position, c in enumerate(constraints.active[: constraints.active_count[0]]):
        weight = constraints.weights[position, ev.node, ev.phase]
        if weight == 0.0:
            continue
        penalty_weight = scale * constraints.penalty_weight[c]
        lower, upper = constraints.lower[c, stay], constraints.upper[c, stay]
        value, multiplier = constraints.value[c, stay], constraints.multiplier[c, stay]
        cap, boost = constraints.max_multiplier[c, stay], constraints.boost[c, stay]
        for i in range(len(gradient)):
            penalty = penalty_weight * boost[i]
            reach = penalty * abs(weight) * range_kw
            above = multiplier[i] + penalty * (value[i] - upper[i])
            below = multiplier[i] + penalty * (value[i] - lower[i])
            gradient[i] += weight * _next_multiplier(above, below, cap[i])
            outside = max(above, -below)
            is_near = (outside > -reach) & (outside < cap[i] + reach)
            curvature[i] += penalty * weight * weight if is_near else 0.0


@inner_kernel
def _next_multiplier(above: float, below: float, cap: float) -> float:
    """From the multiplier plus the penalty weight times the distance above each of the bounds."""
    return min(max(above, 0.0), cap) + max(min(below, 0.0), -cap)


@inner_kernel(inline="never")
def update_multipliers(constraints: Constraints, scale: float, adapts: bool) -> float:
    """Move the multipliers after a sweep. Returns their term in the Lagrangian at zero charging."""
    intercept = 0.0
    for c in constraints.active[: constraints.active_count[0]]:
        penalty, multiplier = scale * constraints.penalty_weight[c], constraints.multiplier[c]
        lower, upper, value = constraints.lower[c], constraints.upper[c], constraints.value[c]
        if c == PEAK:
            intercept += _choose_peak(constraints, penalty)
        boost, last_move = constraints.boost[c], constraints.last_move[c]
        for t, cap in enumerate(constraints.max_multiplier[c]):
            before = multiplier[t]
            above = before + penalty * boost[t] * (value[t] - upper[t])
            below = before + penalty * boost[t] * (value[t] - lower[t])
            multiplier[t] = _next_multiplier(above, below, cap)
            if adapts and c != PEAK:  # `_choose_peak` needs one penalty weight for all steps.
                move = (multiplier[t] - before) / boost[t]
                boost[t], last_move[t] = adapted_boost(boost[t], move, last_move[t]), move
            if multiplier[t] != 0.0:
                intercept -= multiplier[t] * (upper[t] if multiplier[t] > 0.0 else lower[t])
    return intercept


@inner_kernel
def adapted_boost(boost: float, move: float, last_move: float) -> float:
    """Raise the penalty weight of one step while its violation persists, and else lower it.

    A high weight finds the multiplier fast, and a low one lets the EVs trade places fast.
    """
    if move * last_move > _PERSISTENT * last_move * last_move:
        return min(boost * _BOOST_UP, _MOST_BOOST)
    return max(boost * _BOOST_DOWN, _LEAST_BOOST)


@inner_kernel
def _choose_peak(constraints: Constraints, penalty: float) -> float:
    """Set the bound of `PEAK` to the peak that is worth paying for, and return what that adds.

    There, the next multipliers of all steps sum to the peak's price. Newton's method finds it from
    below, and is done when no more steps fall under the peak.
    """
    base_kw, price = constraints.base[PEAK], constraints.max_multiplier[PEAK, 0]
    peak_kw, steps_before = constraints.peak_from_kw, len(base_kw) + 1
    while True:
        excess_kw, steps_above = 0.0, 0
        for t, charging_kw in enumerate(constraints.value[PEAK]):
            load_kw = base_kw[t] + charging_kw + constraints.multiplier[PEAK, t] / penalty
            excess_kw += max(load_kw - peak_kw, 0.0)
            steps_above += load_kw > peak_kw
        if steps_above >= steps_before or excess_kw * penalty <= price:
            break
        peak_kw += (excess_kw - price / penalty) / steps_above
        steps_before = steps_above
    for t in range(len(base_kw)):
        constraints.upper[PEAK, t] = peak_kw - base_kw[t]
    return price * (peak_kw - constraints.peak_from_kw)


def binding_phases(constraints: Constraints) -> Array:
    """The phase constraints with a multiplier, as its sign by [load or drop, phase, node, step]."""
    count, steps = len(constraints.parents), constraints.value.shape[1]
    return np.sign(constraints.multiplier[LIMITS + count :]).reshape(2, -1, count, steps)
