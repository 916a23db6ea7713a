"""The linear constraints: limits on load, export, the billed peak, phase loads and voltages.

A constraint is a weighted sum of the EVs' powers that should lie between two bounds in each step.
The method of multipliers (an augmented Lagrangian) enforces it: after each sweep, its multiplier
moves by a penalty weight times the violation. A soft constraint may be violated at a price, which
caps its multiplier. Most constraints never bind, so each becomes active only once it is violated,
and one on a phase is dropped again when it no longer binds.
"""

from typing import NamedTuple

import numpy as np

from evtx_gym.core.state import columns, record_type
from evtx_gym.problem.voltage import PHASE_SHARES
from evtx_gym.solvers.descent.inputs import CURVATURE, GRADIENT, Fleet, Site, stay_of, steps_of
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel, kernel

# The meter's two constraints come first. Then each kind has one constraint for every node, so
# LIMITS + n is the limit on node n's load. With phases, loads and drops have three kinds each.
PEAK, EXPORT, LIMITS = range(3)
_TOTAL_LOAD, _PHASE_LOAD, _DROP, _KINDS = 0, 1, 4, 7
NO_PHASE = len(PHASE_SHARES)  # An EV with this `phase` counts in the total loads alone.
# The part of an EV's power that counts in each kind of load, as [its phase, kind].
_LOAD_SHARES = np.column_stack([np.ones(NO_PHASE + 1), np.vstack([PHASE_SHARES, np.zeros(3)])])
_BOOST_UP, _BOOST_DOWN, _LEAST_BOOST, _MOST_BOOST = 1.1, 0.9, 0.3, 300.0
_PERSISTENT = 0.9  # A violation persists if it keeps this share of its size for a sweep.

# The fields of `Active.cells`. BASE is what the base load adds, which the bounds and VALUE leave
# out. CAP is the price of a violation, which is infinite for a hard limit. A MULTIPLIER is negative
# where the lower bound binds. For the last two, see `adapted_boost`.
BASE, LOWER, UPPER, CAP, VALUE, MULTIPLIER, _LAST_MOVE, _BOOST = range(8)
_CONSTRAINT = record_type(
    columns("f8", "penalty_weight"),  # It is 0 until the constraint is first active.
    columns("f8", "worst_child"),  # The largest violation of its kind among the node's children.
    columns("u8", "index"),
    columns("i8", "kind", "node", "is_active"),
)


class Active(NamedTuple):
    """What a sweep needs of the constraints."""

    cells: Array  # [field, constraint, step]. Between `measure`s, only active values are kept.
    weights: Array  # [constraint, node, an EV's phase]: what a kW there adds to its value.
    listed: Array  # The `_CONSTRAINT` records of the active ones.
    peak_from_kw: float
    parents: Array  # By node.
    drop_weights: Array  # [node, p, q], as in `problem.voltage.drop_weights`.


class Constraints:
    """A site's constraints, of which none is active at first.

    Attributes:
        cells: As in `Active`.
        has_phases: Whether there are constraints on phase loads and voltage drops.
    """

    def __init__(self, site: Site) -> None:
        (steps, count), lines = site.base_load_kw.shape, site.lines
        self.has_phases, parents = len(lines) > 0, site.nodes["parent"].astype(np.int64)
        kinds = _KINDS if self.has_phases else 1
        self.cells = cells = np.zeros((_BOOST + 1, LIMITS + kinds * count, steps))
        # These views leave out the meter's two, and are [kind, node, step].
        base, lower, upper, cap = cells[:4, LIMITS:].reshape(4, kinds, count, steps)
        base[_TOTAL_LOAD] = site.base_load_kw.T
        upper[_TOTAL_LOAD], cap[_TOTAL_LOAD] = site.nodes["max_kw"][:, None], np.inf
        if self.has_phases:
            load_shares = lines["base_shares"].T[..., None]
            # The sun has been taken off the base load, but may be on other phases.
            moved_shares = load_shares - lines["solar_shares"].T[..., None]
            moved_kw = moved_shares * np.transpose(site.solar_kw)
            base[_PHASE_LOAD:_DROP] = load_shares * base[_TOTAL_LOAD] + moved_kw
            upper[_PHASE_LOAD:_DROP] = lines["most_kw"][:, None]
            lower[_DROP:], upper[_DROP:] = lines["least_drop"][:, None], lines["most_drop"][:, None]
            cap[_PHASE_LOAD:_DROP] = site.step_hours * lines["overload_price"][:, None]
            cap[_DROP:] = site.step_hours * lines["drop_price"][:, None]
        lower[:_DROP] = -upper[:_DROP]
        upper[_TOTAL_LOAD, 0] = np.minimum(upper[_TOTAL_LOAD, 0], site.meter_max_kw)
        _propagate(parents, lines["base_weights"].copy(), cells[BASE])
        # Where the base load alone is past a limit, charging may add nothing to that.
        np.minimum(lower - base, 0.0, out=lower)
        np.maximum(upper - base, 0.0, out=upper)

        base, lower, upper, cap = cells[:4]
        lower[PEAK], upper[PEAK] = -np.inf, site.peak_from_kw - base[PEAK]
        lower[EXPORT], upper[EXPORT] = -base[EXPORT], np.inf
        export_loss_per_kwh = np.maximum(site.price_per_kwh - site.export_price_per_kwh, 0.0)
        cap[EXPORT] = site.step_hours * export_loss_per_kwh
        cap[PEAK] = site.peak_price_per_kw
        cells[_BOOST] = 1.0
        self._table = table = np.zeros(len(base), _CONSTRAINT)
        table["index"] = np.arange(len(table))
        table["kind"][LIMITS:], table["node"][LIMITS:] = np.divmod(np.arange(kinds * count), count)
        self._rated_kw, network = site.nodes["rated_kw"][0], (parents, lines["ev_weights"].copy())
        weights = np.empty((len(table), count, NO_PHASE + 1))
        self.active = Active(cells, weights, table[:0], float(site.peak_from_kw), *network)

    def measure(self, fleet: Fleet) -> None:
        """Write every constraint's value under a fleet's expected load."""
        values, kinds = self.cells[VALUE], _DROP if self.has_phases else 1
        values.fill(0.0)
        _add_loads(fleet.evs, fleet.plans, kinds, len(self.active.parents), values)
        _propagate(self.active.parents, self.active.drop_weights, values)

    def activate(self, fleet: Fleet, prune: bool = False) -> None:
        """Activate the constraints that a fleet violates. With `prune`, drop the slack ones."""
        self.measure(fleet)
        every = self.active._replace(listed=self._table)
        if _activate_violated(every, prune, self._rated_kw, fleet.typical_price):
            self.active = every._replace(listed=self._table[self._table["is_active"] > 0])

    def by_phase(self, field: int) -> Array:
        """A field of the phases' cells, as [load or drop, phase, node, step]."""
        count, steps = len(self.active.parents), self.cells.shape[2]
        return self.cells[field, LIMITS + count :].reshape(2, -1, count, steps)


@inner_kernel
def add_scaled(total: Array, factor: float, values: Array) -> None:
    """Add `factor * values` to the start of `total`, with no temporary array."""
    for i in range(len(values)):
        total[i] += factor * values[i]


@kernel(allocates=False)
def _add_loads(evs: Array, plans: Array, kinds: int, nodes: int, values: Array) -> None:
    """Add each EV's expected power to the loads of its own node."""
    for ev in evs:
        for kind in range(kinds):
            weight, c = ev.weight * _LOAD_SHARES[ev.phase, kind], LIMITS + kind * nodes + ev.node
            for t, step in enumerate(plans[stay_of(ev)] if weight else plans[:0], ev.arrival):
                values[c, t] += weight * step.staying * (step.taken_kw - step.given_kw)


@kernel(allocates=False)
def _propagate(parents: Array, drop_weights: Array, values: Array) -> None:
    """Turn each node's own loads into all values: loads add up towards the root, drops from it."""
    count = len(parents)
    first_drop = min(LIMITS + _DROP * count, len(values))
    for c in range(first_drop - 1, LIMITS, -1):
        n = (c - LIMITS) % count
        if n > 0:
            add_scaled(values[c - n + parents[n]], 1.0, values[c])
    for c in range(first_drop, len(values)):
        p, n = (c - LIMITS) // count - _DROP, (c - LIMITS) % count
        for q in range(3):
            load_kw = values[LIMITS + (_PHASE_LOAD + q) * count + n]
            add_scaled(values[c], drop_weights[n, p, q], load_kw)
        if n > 0:
            add_scaled(values[c], 1.0, values[c - n + parents[n]])
    for t in range(values.shape[1]):
        values[PEAK, t] = values[EXPORT, t] = values[LIMITS, t]


@inner_kernel
def violation(cells: Array, c: int, t: int, value: float) -> float:
    """How far a value lies outside the bounds of constraint c in step t."""
    return max(max(value - cells[UPPER, c, t], cells[LOWER, c, t] - value), 0.0)


@kernel(allocates=False)
def _activate_violated(every: Active, prune: bool, rated_kw: float, typical_price: float) -> bool:
    """Mark the constraints that should be active, and return whether any mark has changed.

    The nodes along a cable violate nearly the same constraint. So one waits while that of a child
    is violated by more, unless the child's multiplier is at its cap and can push no harder.
    `rated_kw` is the first node's rating, twice which is a likely range for the meter.
    """
    has_changed, cells, parents = False, every.cells, every.parents
    for c in range(len(every.listed) - 1, -1, -1):
        constraint, worst, binds, is_capped = every.listed[c], 0.0, False, False
        for t in range(cells.shape[2]):
            cap, multiplier = cells[CAP, c, t], abs(cells[MULTIPLIER, c, t])
            if cap > 0.0:
                worst = max(worst, violation(cells, c, t, cells[VALUE, c, t]))
                binds, is_capped = binds | (multiplier > 0.0), is_capped | (multiplier >= cap)
        # Only the phases have enough constraints to be worth the jolt of dropping one too soon.
        stays = constraint.is_active and (constraint.kind == _TOTAL_LOAD or not prune)
        is_active = stays or binds or worst > constraint.worst_child
        has_changed |= is_active != constraint.is_active
        constraint.is_active, constraint.worst_child = is_active, 0.0
        if is_active and constraint.penalty_weight == 0.0:
            heaviest = _write_weights(constraint, parents, every.drop_weights, every.weights[c])
            # A sweep takes the multiplier to its likely size if the violation is as large as this.
            size, cap = max(heaviest, 2.0 * rated_kw * (c < LIMITS)), 0.0
            for t in range(cells.shape[2]):
                bound = abs(cells[UPPER if cells[UPPER, c, t] < np.inf else LOWER, c, t])
                size = max(max(size, abs(cells[VALUE, c, t])), bound if bound < np.inf else 0.0)
                cap = max(cap, cells[CAP, c, t])
            constraint.penalty_weight = min(typical_price / heaviest, cap) / size
        if constraint.node > 0 and not is_capped:
            above = every.listed[c - constraint.node + parents[constraint.node]]
            above.worst_child = max(above.worst_child, worst)
    return has_changed


@inner_kernel
def _write_weights(constraint: Record, parents: Array, drop_weights: Array, out: Array) -> float:
    """Write what a kW adds to a constraint's value, as [node, phase]. Returns the largest size."""
    kind, heaviest = constraint.kind, 1e-300
    for phase in range(NO_PHASE + 1):
        for n in range(len(parents)):
            out[n, phase] = 0.0
        if kind < _DROP:
            out[constraint.node, phase] = _LOAD_SHARES[phase, kind]
        n = constraint.node if kind >= _DROP else -1
        while n >= 0:  # A drop builds up in every line between the node and the root.
            for q in range(3):
                share = _LOAD_SHARES[phase, _PHASE_LOAD + q]
                out[n, phase] += drop_weights[n, kind - _DROP, q] * share
            n = parents[n]
        for n in range(len(parents)):  # An EV's power flows through all lines above it.
            out[n, phase] += out[parents[n], phase] if n else 0.0
            heaviest = max(heaviest, abs(out[n, phase]))
    return heaviest


@inner_kernel
def add_penalty_terms(active: Active, ev: Record, scale: float, model: Array) -> None:
    """Add the augmented Lagrangian's terms to the model of what an EV's load costs.

    A constraint adds curvature where this EV alone may soon take it to a bound, or off its cap.
    `scale` multiplies all penalty weights.
    """
    cells, range_kw = active.cells, ev.weight * ev.reach_kw
    for constraint in active.listed:
        c, penalty_weight = constraint.index, scale * constraint.penalty_weight
        weight = active.weights[c, ev.node, ev.phase]
        if weight == 0.0:
            continue
        for t in steps_of(ev):
            penalty, cap = penalty_weight * cells[_BOOST, c, t], cells[CAP, c, t]
            above, below = _pushes(cells, c, t, penalty)
            outside, reach = max(above, -below), penalty * abs(weight) * range_kw
            is_near = (outside > -reach) & (outside < cap + reach)
            model[GRADIENT, t] += weight * _next_multiplier(above, below, cap)
            model[CURVATURE, t] += penalty * weight * weight if is_near else 0.0


@inner_kernel
def _pushes(cells: Array, c: int, t: int, penalty: float) -> tuple[float, float]:
    """The multiplier plus the penalty weight times the distance above the upper and lower bound."""
    multiplier, value = cells[MULTIPLIER, c, t], cells[VALUE, c, t]
    above = multiplier + penalty * (value - cells[UPPER, c, t])
    return above, multiplier + penalty * (value - cells[LOWER, c, t])


@inner_kernel
def _next_multiplier(above: float, below: float, cap: float) -> float:
    """The multiplier that follows from a cell's `_pushes`."""
    return min(max(above, 0.0), cap) + max(min(below, 0.0), -cap)


@inner_kernel
def update_multipliers(active: Active, scale: float, adapts: bool) -> float:
    """Move the multipliers after a sweep. Returns their term in the Lagrangian at zero charging."""
    intercept, cells = 0.0, active.cells
    for constraint in active.listed:
        c, penalty = constraint.index, scale * constraint.penalty_weight
        if c == PEAK:
            intercept += _choose_peak(cells, penalty, active.peak_from_kw)
        for t in range(np.uint64(cells.shape[2])):
            before, boost = cells[MULTIPLIER, c, t], cells[_BOOST, c, t]
            above, below = _pushes(cells, c, t, penalty * boost)
            multiplier = cells[MULTIPLIER, c, t] = _next_multiplier(above, below, cells[CAP, c, t])
            if adapts and c != PEAK:  # `_choose_peak` needs one penalty weight for all steps.
                move = (multiplier - before) / boost
                cells[_BOOST, c, t] = adapted_boost(boost, move, cells[_LAST_MOVE, c, t])
                cells[_LAST_MOVE, c, t] = move
            if multiplier != 0.0:
                intercept -= multiplier * cells[UPPER if multiplier > 0.0 else LOWER, c, t]
    return intercept


@inner_kernel
def adapted_boost(boost: float, move: float, last_move: float) -> float:
    """A factor on one step's penalty weight, which rises while its violation persists.

    A high weight finds the multiplier fast, and a low one lets the EVs trade places fast. A move is
    the multiplier's, over the boost.
    """
    if move * last_move > _PERSISTENT * last_move * last_move:
        return min(boost * _BOOST_UP, _MOST_BOOST)
    return max(boost * _BOOST_DOWN, _LEAST_BOOST)


@inner_kernel
def _choose_peak(cells: Array, penalty: float, peak_from_kw: float) -> float:
    """Set the bound of `PEAK` to the peak that is worth paying for, and return what that adds.

    There, the next multipliers of all steps sum to the peak's price. Newton's method finds it from
    below, and is done when no more steps fall under the peak.
    """
    steps, price, peak_kw = cells.shape[2], cells[CAP, PEAK, 0], peak_from_kw
    steps_before = steps + 1
    while True:
        excess_kw, steps_above = 0.0, 0
        for t in range(steps):
            load_kw = cells[BASE, PEAK, t] + cells[VALUE, PEAK, t]
            load_kw += cells[MULTIPLIER, PEAK, t] / penalty
            excess_kw += max(load_kw - peak_kw, 0.0)
            steps_above += load_kw > peak_kw
        if steps_above >= steps_before or excess_kw * penalty <= price:
            break
        peak_kw += (excess_kw - price / penalty) / steps_above
        steps_before = steps_above
    for t in range(steps):
        cells[UPPER, PEAK, t] = peak_kw - cells[BASE, PEAK, t]
    return price * (peak_kw - peak_from_kw)
