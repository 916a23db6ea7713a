"""The grid policy's last layer: a small market that keeps one step within its constraints.

The network says how eager each EV is to take power, and to give it. Eagerness from -1 to 1 asks for
nothing to everything. A constraint is a weighted sum of the EVs' powers that should stay between
two bounds. Where it would not, its Lagrange multiplier shifts each EV's eagerness, in proportion to
the EV's weight, until it does. The multipliers are found by dual coordinate ascent.

So the least eager EVs give way first, and the network only has to rank the EVs. It need not hit a
headroom, a voltage limit, the peak so far or the sun's surplus. The multiplier of a constraint that
is cheap to break is capped, so that an EV that is eager enough still sets a new peak.

A limit on export counts the net power here. The env, which counts what is given, may cut more.
"""

from typing import NamedTuple

import numpy as np

from evtx_gym.core.charger import runnable_kw
from evtx_gym.core.state import columns, record_type
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel, kernel

# The kinds of constraint that every node has: its load, the meter's, the load on each of three
# phases, and the voltage drop on each. The meter has bounds at the first node only: from no export
# to no new peak. A drop is counted in the kW that would cause it at that node.
LOAD, METER, PHASE_LOADS, DROPS, KINDS = 0, 1, 2, 5, 8

# The penalties are per kWh outside the bounds, and are 0 where the env itself cuts the power.
# The multiplier is positive at `max_kw`, and `lap` is the last one in which it was set.
# `value_kw` is the weighted sum, as it was last added up.
CONSTRAINT = record_type(
    columns("f8", "min_kw max_kw penalty_below penalty_above"),
    columns("f8", "min_multiplier max_multiplier multiplier lap value_kw"),
)
# `drop_weights[p, q]` is the node's own drop on phase p from a kW on phase q. `kw_per_drop` is the
# load at the node that makes one unit of drop there.
LINE = record_type(columns("f8", "drop_weights*3*3 kw_per_drop"), columns("i8", "parent"))

_LAPS, _CUTS, _BISECTIONS = 12, 200, 14
_TOLERANCE = 2e-4  # Of the largest charger.


class Market(NamedTuple):
    """One step of a batch of sites.

    Attributes:
        evs: The `step.EV` records of all rows.
        starts: The EVs of row r are those from `starts[r]` to `starts[r + 1]`.
        lines: `LINE` records, as [row, node].
        constraints: `CONSTRAINT` records, as [row, node, kind]. If no site has phases, the kinds
            end before `PHASE_LOADS`.
    """

    evs: Array
    starts: Array
    lines: Array
    constraints: Array


@kernel
def clear(market: Market) -> None:
    """From the EVs' eagerness, set the multipliers and each EV's shift and power, in place."""
    for row, constraints in enumerate(market.constraints):
        evs = market.evs[market.starts[row] : market.starts[row + 1]]
        if len(evs):
            tolerance_kw = 0.0
            for ev in evs:
                _set_shift(ev, 0.0)
                tolerance_kw = max(tolerance_kw, _TOLERANCE * ev.top_kw)
            for lap in range(1, _LAPS + 1):
                if not _run_lap(evs, market.lines[row], constraints, lap, tolerance_kw):
                    break
            if constraints.shape[1] == KINDS:
                _cut_what_is_left(evs, market.lines[row], constraints, tolerance_kw)


@inner_kernel(allocates=True)
def _run_lap(evs: Array, lines: Array, constraints: Array, lap: int, tolerance_kw: float) -> bool:
    """Set each multiplier that is off, the worst first and each once. Returns whether any moved."""
    has_moved = False
    while True:
        _add_up(evs, lines, constraints)
        node, kind = _furthest_off(constraints, lap, tolerance_kw)
        if node < 0:
            return has_moved
        constraint, members = constraints[node, kind], weigh(evs, lines, node, kind)
        for j in members:
            evs[j].shift -= constraint.multiplier * evs[j].weight
        multiplier = _best_multiplier(evs, members, constraint, kind == LOAD, tolerance_kw)
        for j in members:
            _set_shift(evs[j], evs[j].shift + multiplier * evs[j].weight)
        has_moved |= abs(multiplier - constraint.multiplier) > _TOLERANCE
        constraint.multiplier, constraint.lap = multiplier, lap


@inner_kernel(inline="never")
def _furthest_off(constraints: Array, lap: int, off_kw: float) -> tuple[int, int]:
    """The node and kind of the constraint that is furthest off and not yet set in this lap.

    A constraint is off by as much as it is broken, or as it is slack though its multiplier is not
    0, unless the multiplier is at its cap. The result is -1 if none is off by more than `off_kw`.
    """
    worst = -1, -1
    for node, kind in np.ndindex(constraints.shape):
        limit: Record = constraints[node, kind]
        value_kw, error_kw = limit.value_kw, 0.0
        if limit.multiplier < limit.max_multiplier:
            error_kw = value_kw - (limit.max_kw if limit.multiplier >= 0.0 else limit.min_kw)
        if limit.multiplier > limit.min_multiplier:
            bound_kw = limit.max_kw if limit.multiplier > 0.0 else limit.min_kw
            error_kw = max(error_kw, bound_kw - value_kw)
        if error_kw > off_kw and limit.lap < lap:
            worst, off_kw = (node, kind), error_kw
    return worst


@inner_kernel(inline="never")
def _best_multiplier(
    evs: Array, members: Array, constraint: Record, env_cuts: bool, tolerance_kw: float
) -> float:
    """Bisect for the smallest multiplier that meets a constraint. If none does, return its cap."""
    value_kw = _value_at(evs, members, 0.0)
    if constraint.min_kw <= value_kw <= constraint.max_kw:
        return 0.0
    sign, bound_kw, far = -1.0, constraint.min_kw, constraint.min_multiplier
    if value_kw > constraint.max_kw:
        sign, bound_kw, far = 1.0, constraint.max_kw, constraint.max_multiplier
    near, near_excess = 0.0, sign * (value_kw - bound_kw)
    far_excess = sign * (_value_at(evs, members, far) - bound_kw)
    if far_excess > 0.0:
        return far
    for _ in range(_BISECTIONS):
        middle = 0.5 * (near + far)
        excess = sign * (_value_at(evs, members, middle) - bound_kw)
        if excess > 0.0:
            near, near_excess = middle, excess
        else:
            far, far_excess = middle, excess
    secant = near + (far - near) * near_excess / (near_excess - far_excess)
    if abs(_value_at(evs, members, secant) - bound_kw) <= tolerance_kw:
        return secant
    # A charger jumps between 0 and its `min_kw` here. Ask for too much only if the env will cut it.
    return near if env_cuts else far


@inner_kernel(inline="never")
def _value_at(evs: Array, members: Array, multiplier: float) -> float:
    """The value of the constraint that was last weighed, if it had this multiplier."""
    total_kw = 0.0
    for j in members:
        ev = evs[j]
        total_kw += ev.weight * _drawn_kw(ev, _asked_kw(ev, ev.shift + multiplier * ev.weight))
    return total_kw


@inner_kernel
def _set_shift(ev: Record, shift: float) -> None:
    """Shift an EV's eagerness, and update the power that it asks for and draws."""
    ev.shift, ev.asked_kw = shift, _asked_kw(ev, shift)
    ev.drawn_kw = _drawn_kw(ev, ev.asked_kw)


@inner_kernel
def _asked_kw(ev: Record, shift: float) -> float:
    """The net power that an EV asks for when its eagerness is shifted from taking to giving."""
    take = min(max(0.5 * (ev.take_eagerness - shift + 1.0), 0.0), 1.0)
    give = min(max(0.5 * (ev.give_eagerness + shift + 1.0), 0.0), 1.0)
    net_kw = take * ev.top_kw - give * ev.discharge_kw
    return np.copysign(runnable_kw(abs(net_kw), ev.min_kw), net_kw)


@inner_kernel
def _drawn_kw(ev: Record, asked_kw: float) -> float:
    """The part of a request that the state of the EV's battery allows."""
    return min(max(asked_kw, -ev.can_give_kw), ev.can_take_kw)


@inner_kernel(allocates=True)
def _cut_what_is_left(evs: Array, lines: Array, constraints: Array, tolerance_kw: float) -> None:
    """Scale down the EVs that still break a constraint on a phase after the last lap.

    Phases that pull against each other converge slowly. A constraint whose multiplier is at its cap
    was found worth breaking, and is left alone.
    """
    for _ in range(_CUTS):
        _add_up(evs, lines, constraints)
        worst, excess_kw = (0, 0), 0.0
        for node, kind in np.ndindex(constraints.shape):
            limit: Record = constraints[node, kind]
            beyond_kw = limit.value_kw - min(max(limit.value_kw, limit.min_kw), limit.max_kw)
            is_firm = limit.min_multiplier < limit.multiplier < limit.max_multiplier
            if kind >= PHASE_LOADS and is_firm and abs(beyond_kw) > abs(excess_kw):
                worst, excess_kw = (node, kind), beyond_kw
        if abs(excess_kw) <= tolerance_kw:
            return
        members, total_kw = weigh(evs, lines, worst[0], worst[1]), 1e-12
        for j in members:
            if evs[j].weight * evs[j].drawn_kw * excess_kw > 0.0:
                total_kw += evs[j].weight ** 2 * abs(evs[j].drawn_kw)
        for j in members:
            ev = evs[j]
            if ev.weight * ev.drawn_kw * excess_kw > 0.0:
                kept_kw = ev.drawn_kw * max(1.0 - abs(excess_kw * ev.weight) / total_kw, 0.0)
                ev.drawn_kw = ev.asked_kw = kept_kw if abs(kept_kw) >= ev.min_kw else 0.0


@kernel(allocates=False)
def add_up(market: Market) -> None:
    """Set every constraint's `value_kw` from the EVs' `drawn_kw`."""
    for row, lines in enumerate(market.lines):
        evs = market.evs[market.starts[row] : market.starts[row + 1]]
        _add_up(evs, lines, market.constraints[row])


@inner_kernel(inline="never")
def _add_up(evs: Array, lines: Array, constraints: Array) -> None:
    """`add_up` for one row: sum the loads up the tree, and then the drops down it."""
    phases, values = 3 if constraints.shape[1] == KINDS else 0, constraints["value_kw"]
    for node, kind in np.ndindex(values.shape):
        values[node, kind] = 0.0
    for ev in evs:
        values[ev.node, LOAD] += ev.drawn_kw
        for p in range(phases):
            values[ev.node, PHASE_LOADS + p] += ev.phase_shares[p] * ev.drawn_kw
    for node in range(len(lines) - 1, 0, -1):
        for kind in range(PHASE_LOADS + phases):
            values[lines[node].parent, kind] += values[node, kind]
    values[0, METER] = values[0, LOAD]
    for node, line in enumerate(lines):
        for p in range(phases):
            drop = values[line.parent, DROPS + p] / lines[line.parent].kw_per_drop if node else 0.0
            for q in range(3):
                drop += line.drop_weights[p, q] * values[node, PHASE_LOADS + q]
            values[node, DROPS + p] = drop * line.kw_per_drop


@inner_kernel(allocates=True)
def weigh(evs: Array, lines: Array, node: int, kind: int) -> Array:
    """Set each EV's `weight` to what its kW adds to one constraint. Returns those that count."""
    weights = np.zeros((len(lines), 3))  # Of a kW on each phase as it passes through each node.
    for q in range(3):
        weights[node, q] = kind < PHASE_LOADS or kind == PHASE_LOADS + q
        above = node
        while kind >= DROPS and above >= 0:
            weights[above, q] = lines[above].drop_weights[kind - DROPS, q] * lines[node].kw_per_drop
            above = lines[above].parent
    sum_along_paths(lines, weights)
    members, count = np.zeros(len(evs), np.int64), 0
    for j, ev in enumerate(evs):
        ev.weight = 0.0
        for q in range(3):
            ev.weight += weights[ev.node, q] * ev.phase_shares[q]
        members[count], count = j, count + (ev.weight != 0.0)
    return members[:count]


@inner_kernel(inline="never")
def sum_along_paths(lines: Array, values: Array) -> None:
    """Add to each node's values, as [node, value], those of all nodes above it."""
    for node in range(1, len(lines)):
        for index in range(values.shape[1]):
            values[node, index] += values[lines[node].parent, index]


@kernel
def path_sums(lines: Array, values: Array) -> Array:
    """`sum_along_paths` for a batch, as [row, node, value], into a new array."""
    sums = values.copy()
    for row in range(len(lines)):
        sum_along_paths(lines[row], sums[row])
    return sums
