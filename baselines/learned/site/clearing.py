"""The last layer on a site with equipment: a small market that clears one step.

The network says how eager each EV is to take and to give. A gauge that would leave its room shifts
them all, each by its weight in that gauge, until it fits: that is the gauge's price. So the network
has to rank the EVs, and not to hit a voltage limit, the peak so far or the sun's surplus. A limit's
reach is long. The meter's is short, so that an EV that is eager enough still sets a new peak.

A limit on export counts the net power here. The env, which counts what is given, may cut more.
"""

from typing import NamedTuple

import numpy as np

from baselines.learned.site.gauges import (
    HIGH,
    LOAD,
    LOW,
    PHASE_LOADS,
    Gauges,
    Plugs,
    read_row,
    weigh,
)
from evtx_gym.core.charger import runnable_kw
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import called_kernel, inner_kernel, kernel

TAKE, GIVE = 0, 1
# A charger's powers: what eagerness of 1 asks for each way, what its EV can do in this step.
TAKE_KW, GIVE_KW, CAN_TAKE_KW, CAN_GIVE_KW, MIN_KW = range(5)
_LAPS, _CUTS, _BISECTIONS = 12, 200, 14
_TOLERANCE = 2e-4  # Of the largest charger.


class Cleared(NamedTuple):
    """The outcome of one step's market."""

    asked_kw: Array  # Per EV, before the caps of its battery.
    shifts: Array  # Per EV: by how much less it takes, and by how much more it gives.
    pushes: Array  # [row, node, gauge]: each one's part in that. Positive at the room's high end.


class _Scratch(NamedTuple):
    drawn_kw: Array
    values: Array  # [node, gauge].
    visits: Array  # The last lap in which each gauge was visited.
    members: Array  # The EVs that count in the gauge at hand.
    weights: Array
    work: Array


@kernel
def clear(eagerness: Array, powers_kw: Array, gauges: Gauges, plugs: Plugs) -> Cleared:
    """`eagerness` is [EV, TAKE or GIVE]. From -1 to 1 it asks for nothing to everything."""
    count, shape = len(eagerness), gauges.room_kw.shape[:3]
    cleared = Cleared(np.zeros(count), np.zeros(count), np.zeros(shape))
    scratch = _Scratch(
        np.zeros(count),
        np.zeros(shape[1:]),
        np.zeros(shape[1:], np.int64),
        np.zeros(count, np.int64),
        np.zeros(count),
        np.zeros((shape[1], 3)),
    )
    for row in range(shape[0]):
        if plugs.starts[row] < plugs.starts[row + 1]:
            largest_kw = powers_kw[plugs.starts[row] : plugs.starts[row + 1], TAKE_KW].max()
            scratch.visits[:] = 0
            _settle(eagerness, powers_kw, gauges, plugs, row, largest_kw, scratch, cleared)
            _trim(powers_kw, gauges, plugs, row, largest_kw, scratch, cleared)
    return cleared


@called_kernel
def _settle(
    eagerness: Array,
    powers_kw: Array,
    gauges: Gauges,
    plugs: Plugs,
    row: int,
    largest_kw: float,
    scratch: _Scratch,
    cleared: Cleared,
) -> None:
    """Set one gauge's push at a time, in laps, until none moves."""
    first, end, pushes = plugs.starts[row], plugs.starts[row + 1], cleared.pushes[row]
    lap, has_moved, tolerance_kw = 1, False, _TOLERANCE * largest_kw
    while lap <= _LAPS:
        for j in range(first, end):
            cleared.asked_kw[j] = _asked_kw(eagerness[j], powers_kw[j], cleared.shifts[j])
            scratch.drawn_kw[j] = _capped_kw(cleared.asked_kw[j], powers_kw[j])
        read_row(gauges, plugs, row, scratch.drawn_kw, scratch.values)
        n, gauge = _worst(gauges, row, scratch.values, pushes, scratch.visits, lap, tolerance_kw)
        if n < 0:
            lap, has_moved = lap + 1 if has_moved else _LAPS + 1, False
            continue
        members = _members(gauges, plugs, row, n, gauge, scratch)
        market = eagerness, powers_kw, cleared.shifts, scratch.members[:members], scratch.weights
        _shift(market, -pushes[n, gauge])
        room_kw, reach = gauges.room_kw[row, n, gauge], gauges.reach[row, n, gauge]
        push = _push(market, room_kw, reach, gauge == LOAD, tolerance_kw)
        _shift(market, push)
        has_moved |= abs(push - pushes[n, gauge]) > _TOLERANCE
        pushes[n, gauge], scratch.visits[n, gauge] = push, lap


@called_kernel
def _trim(
    powers_kw: Array,
    gauges: Gauges,
    plugs: Plugs,
    row: int,
    largest_kw: float,
    scratch: _Scratch,
    cleared: Cleared,
) -> None:
    """Phases that pull against each other settle slowly. Cut those who still break a limit."""
    drawn_kw, weights = scratch.drawn_kw, scratch.weights
    for _ in range(_CUTS):
        n, gauge, excess_kw = _most_broken(gauges, row, scratch.values, cleared.pushes[row])
        if abs(excess_kw) <= _TOLERANCE * largest_kw:
            return
        members, total_kw = (
            scratch.members[: _members(gauges, plugs, row, n, gauge, scratch)],
            1e-12,
        )
        for place, j in enumerate(members):
            if weights[place] * drawn_kw[j] * excess_kw > 0.0:
                total_kw += weights[place] ** 2 * abs(drawn_kw[j])
        for place, j in enumerate(members):
            if weights[place] * drawn_kw[j] * excess_kw > 0.0:
                kept_kw = drawn_kw[j] * max(1.0 - abs(excess_kw * weights[place]) / total_kw, 0.0)
                drawn_kw[j] = cleared.asked_kw[j] = kept_kw * (abs(kept_kw) >= powers_kw[j, MIN_KW])
        read_row(gauges, plugs, row, drawn_kw, scratch.values)


@called_kernel
def _most_broken(gauges: Gauges, row: int, values: Array, pushes: Array) -> tuple[int, int, float]:
    """The phase's gauge that is furthest out of its room, unless its price was found worth it."""
    worst = 0, 0, 0.0
    for n in range(len(values)):
        for gauge in range(PHASE_LOADS, values.shape[1]):
            room_kw, reach = gauges.room_kw[row, n, gauge], gauges.reach[row, n, gauge]
            excess_kw = values[n, gauge] - min(max(values[n, gauge], room_kw[LOW]), room_kw[HIGH])
            if abs(excess_kw) > abs(worst[2]) and -reach[LOW] < pushes[n, gauge] < reach[HIGH]:
                worst = n, gauge, excess_kw
    return worst


@called_kernel
def _worst(
    gauges: Gauges, row: int, values: Array, pushes: Array, visits: Array, lap: int, least_kw: float
) -> tuple[int, int]:
    """Of the gauges not yet visited in this lap, the one whose push is furthest from right."""
    worst = -1, -1
    for n in range(len(values)):
        for gauge in range(values.shape[1]):
            room_kw, reach = gauges.room_kw[row, n, gauge], gauges.reach[row, n, gauge]
            push, value = pushes[n, gauge], values[n, gauge]
            error_kw = 0.0
            if push < reach[HIGH]:
                error_kw = value - room_kw[HIGH if push >= 0.0 else LOW]
            if push > -reach[LOW]:
                error_kw = max(error_kw, room_kw[HIGH if push > 0.0 else LOW] - value)
            if error_kw > least_kw and visits[n, gauge] < lap:
                worst, least_kw = (n, gauge), error_kw
    return worst


@called_kernel
def _members(gauges: Gauges, plugs: Plugs, row: int, n: int, gauge: int, scratch: _Scratch) -> int:
    """List the EVs that count in a gauge and their weights, and say how many they are."""
    first, weights, size = plugs.starts[row], scratch.weights, 0
    weigh(gauges, plugs, row, n, gauge, scratch.work, weights)
    for place in range(plugs.starts[row + 1] - first):
        if weights[place] != 0.0:
            scratch.members[size], weights[size] = first + place, weights[place]
            size += 1
    return size


@inner_kernel
def _shift(market: tuple[Array, ...], push: float) -> None:
    _, _, shifts, members, weights = market
    for place, j in enumerate(members):
        shifts[j] += push * weights[place]


@called_kernel
def _push(
    market: tuple[Array, ...], room_kw: Array, reach: Array, env_cuts: bool, tolerance_kw: float
) -> float:
    """The smallest push that brings one gauge into its room, or else its whole reach."""
    value = _value(market, 0.0)
    side = HIGH if value > room_kw[HIGH] else LOW
    sign, edge_kw = 1.0 if side == HIGH else -1.0, room_kw[side]
    near, near_excess = 0.0, sign * (value - edge_kw)
    if near_excess <= 0.0:
        return near
    far = sign * reach[side]
    far_excess = sign * (_value(market, far) - edge_kw)
    if far_excess > 0.0:
        return far
    for _ in range(_BISECTIONS):
        middle = 0.5 * (near + far)
        excess = sign * (_value(market, middle) - edge_kw)
        if excess > 0.0:
            near, near_excess = middle, excess
        else:
            far, far_excess = middle, excess
    push = near + (far - near) * near_excess / (near_excess - far_excess)
    if abs(_value(market, push) - edge_kw) <= tolerance_kw:
        return push
    return near if env_cuts else far  # A charger jumps between 0 and its `min_kw` here.


@called_kernel
def _value(market: tuple[Array, ...], push: float) -> float:
    eagerness, powers_kw, shifts, members, weights = market
    total_kw = 0.0
    for place, j in enumerate(members):
        asked_kw = _asked_kw(eagerness[j], powers_kw[j], shifts[j] + push * weights[place])
        total_kw += weights[place] * _capped_kw(asked_kw, powers_kw[j])
    return total_kw


@inner_kernel
def _asked_kw(eagerness: Array, powers_kw: Array, shift: float) -> float:
    take = min(max(0.5 * (eagerness[TAKE] - shift + 1.0), 0.0), 1.0)
    give = min(max(0.5 * (eagerness[GIVE] + shift + 1.0), 0.0), 1.0)
    net_kw = take * powers_kw[TAKE_KW] - give * powers_kw[GIVE_KW]
    return np.copysign(runnable_kw(abs(net_kw), powers_kw[MIN_KW]), net_kw)


@inner_kernel
def _capped_kw(asked_kw: float, powers_kw: Array) -> float:
    return min(max(asked_kw, -powers_kw[CAN_GIVE_KW]), powers_kw[CAN_TAKE_KW])
