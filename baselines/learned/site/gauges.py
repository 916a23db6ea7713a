"""Each limit and kink of a step, as a weighted sum of the EVs' powers that should stay in a room.

Each node has the same gauges, all in kW. A drop counts in the kW that would cause it at that node.
"""

from typing import NamedTuple

import numpy as np

from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import called_kernel, inner_kernel, kernel

# METER is the load again, and has a room only at the first node: from no export to no new peak.
LOAD, METER, PHASE_LOADS, DROPS, GAUGES = 0, 1, 2, 5, 8
LOW, HIGH = 0, 1


class Gauges(NamedTuple):
    """As [row, node, ...]. Where no site has phases, the gauges end before `PHASE_LOADS`."""

    parents: Array
    drop_weights: Array  # [p, q]: the node's own drop on phase p from a kW on phase q.
    stiffness: Array  # The kW at the node that make one unit of drop there.
    room_kw: Array  # [gauge, LOW or HIGH], as are the next two.
    price: Array  # Of a kWh outside the room. It is 0 where the env itself cuts.
    reach: Array  # The most by which the gauge may shift an action.


class Plugs(NamedTuple):
    """Where the EVs are. Those of row r are `starts[r]` to `starts[r + 1]`."""

    starts: Array
    nodes: Array
    shares: Array  # [EV, phase]: of its power.


@kernel
def read(gauges: Gauges, plugs: Plugs, power_kw: Array) -> Array:
    """What these powers add to every gauge, as [row, node, gauge]."""
    values = np.zeros(gauges.room_kw.shape[:3])
    for row in range(len(values)):
        read_row(gauges, plugs, row, power_kw, values[row])
    return values


@called_kernel
def read_row(gauges: Gauges, plugs: Plugs, row: int, power_kw: Array, out: Array) -> None:
    """`read` for one row."""
    parents, phases = gauges.parents[row], 3 * (out.shape[1] == GAUGES)
    for n in range(len(out)):
        for gauge in range(out.shape[1]):
            out[n, gauge] = 0.0
    for j in range(plugs.starts[row], plugs.starts[row + 1]):
        out[plugs.nodes[j], LOAD] += power_kw[j]
        for p in range(phases):
            out[plugs.nodes[j], PHASE_LOADS + p] += plugs.shares[j, p] * power_kw[j]
    for n in range(len(out) - 1, 0, -1):
        for gauge in range(PHASE_LOADS + phases):
            out[parents[n], gauge] += out[n, gauge]
    out[0, METER] = out[0, LOAD]
    for n in range(len(out)):
        for p in range(phases):
            drop = out[parents[n], DROPS + p] / gauges.stiffness[row, parents[n]] if n else 0.0
            for q in range(3):
                drop += gauges.drop_weights[row, n, p, q] * out[n, PHASE_LOADS + q]
            out[n, DROPS + p] = drop * gauges.stiffness[row, n]


@called_kernel
def weigh(
    gauges: Gauges, plugs: Plugs, row: int, node: int, gauge: int, work: Array, out: Array
) -> None:
    """Write what a kW of each EV of the row adds to one gauge. `work` is [node, phase]."""
    parents = gauges.parents[row]
    for n in range(len(work)):
        for q in range(3):
            work[n, q] = 0.0
    _mark(gauges, row, node, gauge, work)
    for n in range(1, len(work)):
        for q in range(3):
            work[n, q] += work[parents[n], q]
    for j in range(plugs.starts[row], plugs.starts[row + 1]):
        own, shares = work[plugs.nodes[j]], plugs.shares[j]
        out[j - plugs.starts[row]] = own[0] * shares[0] + own[1] * shares[1] + own[2] * shares[2]


@inner_kernel
def _mark(gauges: Gauges, row: int, node: int, gauge: int, work: Array) -> None:
    """What a kW on each phase adds to the gauge as it passes through each node."""
    if gauge < DROPS:
        for q in range(3):
            work[node, q] = gauge < PHASE_LOADS or gauge == PHASE_LOADS + q
        return
    stiffness = gauges.stiffness[row, node]
    while node >= 0:
        for q in range(3):
            work[node, q] = gauges.drop_weights[row, node, gauge - DROPS, q] * stiffness
        node = gauges.parents[row, node]


@kernel
def summed_down(parents: Array, own: Array) -> Array:
    """From [row, node, value], each node's sum with all nodes above it."""
    sums = own.copy()
    for row in range(len(sums)):
        for n in range(1, sums.shape[1]):
            for index in range(sums.shape[2]):
                sums[row, n, index] += sums[row, parents[row, n], index]
    return sums


@kernel
def worst_felt(gauges: Gauges, by_drop: Array) -> Array:
    """From a value for each drop, the largest one times the weight that each node has in it."""
    worst = by_drop.copy()
    for row in range(len(worst)):
        own, parents, stiffness = worst[row], gauges.parents[row], gauges.stiffness[row]
        for p in range(3):
            for n in range(len(own) - 1, 0, -1):
                felt = own[n, p] * stiffness[n] / stiffness[parents[n]]
                own[parents[n], p] = max(own[parents[n], p], felt)
            for n in range(1, len(own)):
                own[n, p] = max(own[n, p], own[parents[n], p])
    return worst
