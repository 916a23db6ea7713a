"""Which node, and which of its limits, kept energy from drivers."""

import numpy as np

from evtx_bench.capacity.limits import ROUNDING
from evtx_gym import ThermalAging, Trace
from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.voltage import PhaseLoads
from evtx_gym.support.arrays import Array

MAX_KW, HEAT, METER, VOLTAGE = HOLDERS = range(4)  # What a node holds charging back by.
_NEARLY_FULL = 0.01  # A node with less than this share of its limit to spare is full.
_NEARLY_PU = 0.002
_KELVIN_PER_UNIT = 50.0  # About what one step of rated load adds to a hot transformer's hot spot.


def held_back_kwh(trace: Trace, by_phase: PhaseLoads | None, short_kwh: Array, parts: int) -> Array:
    """The energy that each node kept from drivers, as [part, node, `HOLDERS`].

    An EV's shortfall is spread over the steps in which it was slowed. Each piece goes to the
    fullest node on its path, if one was full, or else to a voltage that was at its limit.
    """
    grid = trace.episode
    shape = parts, len(grid.nodes), len(HOLDERS)
    short = np.flatnonzero(short_kwh > ROUNDING * grid.energy_kwh)
    if len(short) == 0:
        return np.zeros(shape)
    spare_kw = _spare_kw(trace, grid, by_phase)
    least_kw = spare_kw.min(axis=1)
    holder = spare_kw.argmin(axis=1) + len(HOLDERS) * np.arange(len(grid.nodes))[:, None]
    for node, parent in enumerate(grid.parents[1:], 1):
        tighter = least_kw[parent] < least_kw[node]
        least_kw[node, tighter] = least_kw[parent, tighter]
        holder[node, tighter] = holder[parent, tighter]
    is_held = np.isfinite(least_kw)
    if by_phase and (phases := grid.phases):
        voltage_pu = by_phase.voltage_pu
        spare_pu = np.minimum(voltage_pu - phases.min_pu, phases.max_pu - voltage_pu).min(axis=1)
        holder = np.where(is_held, holder, VOLTAGE + len(HOLDERS) * spare_pu.argmin(axis=0))
        is_held |= spare_pu.min(axis=0) < _NEARLY_PU

    steps, nodes = np.arange(grid.steps), grid.node[short]
    held = (grid.arrival[short, None] <= steps) & (steps <= grid.departure[short, None])
    held &= (trace.power_kw[short] < (1 - ROUNDING) * grid.max_kw[short, None]) & is_held[nodes]
    pieces_kwh = held * (short_kwh[short] / np.maximum(held.sum(axis=1), 1))[:, None]
    part = grid.arrival[short, None] // (grid.steps // parts)
    bins = holder[nodes] + part * len(grid.nodes) * len(HOLDERS)
    return np.bincount(bins.ravel(), pieces_kwh.ravel(), np.prod(shape)).reshape(shape)


def _spare_kw(trace: Trace, grid: GridEpisode, by_phase: PhaseLoads | None) -> Array:
    """The power left under each limit, as [node, `HOLDERS`, step]; infinite unless it is full."""
    spare_kw = np.full((len(trace.nodes), len(HOLDERS), grid.steps), np.inf)
    spare_kw[:, MAX_KW] = grid.limit_kw[:, None] - [one.load_kw for one in trace.nodes]
    if by_phase is not None:
        spare_kw[:, MAX_KW] = (by_phase.load_room_kw[1] - by_phase.charging_kw).min(axis=1)
    if grid.meter is not None:
        spare_kw[0, METER] = grid.meter.max_kw - trace.load_kw
    for own_kw, one in zip(spare_kw, trace.nodes, strict=True):
        node, rated_kw = one.node, one.node.rated_kw or 0.0
        if isinstance(node.aging, ThermalAging) and one.heat is not None:
            spare_k = node.aging.max_hot_spot_c - one.heat.hot_spot_c
            own_kw[HEAT] = spare_k / _KELVIN_PER_UNIT * rated_kw
        size_kw = node.max_kw or rated_kw or one.peak_kw
        own_kw[own_kw > max(grid.min_kw.max(), _NEARLY_FULL * size_kw)] = np.inf
    return np.maximum(spare_kw, 0.0)
