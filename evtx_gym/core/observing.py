"""Writing a row's observation, in the paper's layout or the grid's.

Both are views of the same state. `problem/observations` says where each value stands (`at`) and
what it is divided by (`scale`). What all episodes of a scenario share is copied from its template.
"""

import numpy as np

from evtx_gym.core import state
from evtx_gym.core.state import NOBODY, THERMAL, Equipment, Row
from evtx_gym.problem.observations import grid_layout as layout
from evtx_gym.problem.observations import paper
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel
from evtx_gym.support.limits import MAX_KW

MOST_SHOWN_PU = 2.0  # The linear model's voltage has no upper bound, but the observation needs one.
TINY = np.float32(1e-30)  # Added to a divisor that may be 0.

_PAPER_AT, _PAPER_SCALE, _PAPER_SIZE = paper.SITE.constants
_EV_AT, _EV_SCALE, _EV_SIZE = paper.SLOT.constants
_SITE_AT, _SITE_SCALE, _SITE_SIZE = layout.SITE.constants
_NODE_AT, _NODE_SCALE, _NODE_SIZE = layout.NODE.constants
_SLOT_AT, _SLOT_SCALE, _SLOT_SIZE = layout.SLOT.constants
_BATTERY_AT, _BATTERY_SCALE, _BATTERY_SIZE = layout.BATTERY.constants
_LINE_AT, _LINE_SCALE, _LINE_SIZE = layout.LINE.constants
_PHASE_AT, _PHASE_SCALE, _PHASE_SIZE = layout.SLOT_PHASE.constants
_SUN_AT, _SUN_SCALE, _SUN_SIZE = layout.SUN.constants
_METER_AT, _METER_SCALE, _ = layout.METER.constants
_LIMIT_SCALE = layout.STEP_LIMIT.scale.max_kw
# The number of each added block, as `_ADDED.meter`.
_ADDED = layout.block_of(**dict.fromkeys(layout.ADDED, 1)).at


@inner_kernel
def observe(row: Row, on_grid: bool | None, equipment: Equipment | None, out: Array) -> None:
    """Write every value of the row's observation into `out`, unless that is empty."""
    if len(out) == 0:  # The env shows tables instead.
        return
    if on_grid is None:
        _observe_paper(row, out)
    elif equipment is None:
        _observe_grid(row, out)
    else:
        _observe_grid(row, out[: equipment.starts[0]])
        _observe_features(row, equipment, out)


@inner_kernel
def _observe_paper(row: Row, out: Array) -> None:
    site, node, slots = row.site, row.nodes[0], out[_PAPER_SIZE:]
    for index in range(_PAPER_AT.base_load_kw):  # Progress and the clock.
        out[index] = row.template[site.step, index]
    out[_PAPER_AT.base_load_kw] = node.base_kw / _PAPER_SCALE.base_load_kw
    out[_PAPER_AT.headroom_kw] = node.headroom_kw / _PAPER_SCALE.headroom_kw
    out[_PAPER_AT.arrivals] = node.arrivals / _PAPER_SCALE.arrivals
    _clear(slots[node.end_slot * _EV_SIZE :])
    at, scale, chargers = _EV_AT, _EV_SCALE, row.chargers
    ends, now = row.labels[state.END, : node.end_slot], np.float32(site.step)
    per_step = site.step_hours / scale.hours_left
    left_kwh, max_kw = chargers[state.LEFT_KWH], chargers[state.MAX_KW]
    energy_kwh, penalty_per_kwh = chargers[state.ENERGY_KWH], chargers[state.PENALTY_PER_KWH]
    for slot in range(len(ends)):
        start, steps_left = slot * _EV_SIZE, max(ends[slot] - now, np.float32(0.0))
        slots[start + at.connected] = min(ends[slot], np.float32(1.0))
        slots[start + at.energy_left_kwh] = left_kwh[slot] / scale.energy_left_kwh
        slots[start + at.hours_left] = steps_left * per_step
        slots[start + at.max_kw] = max_kw[slot] / scale.max_kw
        slots[start + at.energy_kwh] = energy_kwh[slot] / scale.energy_kwh
        slots[start + at.penalty] = penalty_per_kwh[slot] * energy_kwh[slot] / scale.penalty


@inner_kernel
def _observe_grid(row: Row, out: Array) -> None:
    """Write the blocks of the site, the nodes and the slots, and then the prices ahead."""
    site, template = row.site, row.template[row.site.step]
    _copy(template, out)
    out[_SITE_AT.ambient_c] = row.steps[site.step].ambient_c / _SITE_SCALE.ambient_c
    slots, written = out[len(template) :], 0
    for index in range(row.node_count):
        node = row.nodes[index]
        _observe_node(site, node, out[_SITE_SIZE + index * _NODE_SIZE :])
        if node.end_slot > node.first_slot:
            _clear(slots[written : node.first_slot * _SLOT_SIZE])
            _observe_slots(row, index, slots[node.first_slot * _SLOT_SIZE :])
            written = node.end_slot * _SLOT_SIZE
    _clear(slots[written:])
    _copy(row.prices[site.step : site.steps], slots[len(row.slots) * _SLOT_SIZE :])


@inner_kernel
def _clear(values: Array) -> None:
    for index in range(len(values)):
        values[index] = 0.0


@inner_kernel
def _copy(values: Array, out: Array) -> None:
    """Copy as many values as fit to the start of `out`."""
    for index in range(min(len(values), len(out))):
        out[index] = values[index]


@inner_kernel
def _observe_node(site: Record, node: Record, out: Array) -> None:
    """Write what changes in a node's block. A node without any limit shows a headroom of 0."""
    at, scale = _NODE_AT, _NODE_SCALE
    out[at.base_load_kw] = node.base_kw / scale.base_load_kw
    out[at.arrivals] = node.arrivals / scale.arrivals
    if node.max_kw < np.inf:
        out[at.headroom_kw] = node.headroom_kw / scale.headroom_kw
    elif node.aging == THERMAL:
        out[at.headroom_kw] = min(node.headroom_kw, MAX_KW) / scale.headroom_kw
    if node.aging == THERMAL:
        out[at.top_oil_c] = node.top_oil_c / scale.top_oil_c
        out[at.hot_spot_c] = (node.top_oil_c + node.winding_k) / scale.hot_spot_c
    if not site.has_history:  # The present base load stands for the usual one, now and ahead.
        for index in range(at.usual_base_load_kw, at.arriving_ahead_kw):
            out[index] = out[at.base_load_kw]


@inner_kernel
def _observe_slots(row: Row, index: int, out: Array) -> None:
    """Write the blocks of one node's slots. They show what drivers state, and never the truth.

    The loop has no branches, so that it is vectorised: `connected` is 0 or 1, and zeroes the rest.
    """
    at, scale, now = _SLOT_AT, _SLOT_SCALE, np.float32(row.site.step)
    per_step = np.float32(row.site.step_hours / scale.hours_left)
    node = np.float32(index / scale.node)
    used = slice(row.nodes[index].first_slot, row.nodes[index].end_slot)
    chargers, labels = row.chargers, row.labels
    ends, stated_ends = labels[state.END, used], labels[state.STATED_END, used]
    arrivals, stated_kwh = labels[state.ARRIVAL, used], labels[state.STATED_KWH, used]
    per_kwh, left_kwh = chargers[state.PENALTY_PER_KWH, used], chargers[state.STATED_LEFT_KWH, used]
    max_kw, min_kw = chargers[state.MAX_KW, used], chargers[state.MIN_KW, used]
    for slot in range(len(ends)):
        start, connected = slot * _SLOT_SIZE, min(ends[slot], np.float32(1.0))
        out[start + at.connected] = connected
        out[start + at.node] = connected * node
        out[start + at.hours_connected] = (connected * now - arrivals[slot]) * per_step
        out[start + at.hours_left] = (stated_ends[slot] - connected * now) * per_step
        out[start + at.energy_kwh] = stated_kwh[slot] / np.float32(scale.energy_kwh)
        out[start + at.energy_left_kwh] = left_kwh[slot] / scale.energy_left_kwh
        out[start + at.max_kw] = max_kw[slot] / scale.max_kw
        out[start + at.min_kw] = min_kw[slot] / scale.min_kw
        out[start + at.penalty_per_kwh] = per_kwh[slot] / scale.penalty_per_kwh


@inner_kernel
def _observe_features(row: Row, equipment: Equipment, out: Array) -> None:
    """Write the added blocks, which follow the prices. One that the layout lacks has no length."""
    site, starts = row.site, equipment.starts
    _copy(equipment.templates[site.scenario, site.step], out[starts[0] :])
    meter, sun = _block(starts, _ADDED.meter, out), _block(starts, _ADDED.sun, out)
    lines, batteries = _block(starts, _ADDED.lines, out), _block(starts, _ADDED.batteries, out)
    if len(meter):
        _observe_meter(row, equipment, out)
    if len(sun):
        _observe_sun(row, equipment.solar_kw[row.number, site.step], sun)
    if len(lines):
        _observe_phases(row, equipment, lines, out[starts[_ADDED.slot_phases] :])
    if len(batteries):
        _observe_batteries(row, equipment.battery_blocks[row.number], batteries)


@inner_kernel(inline="source")
def _block(starts: Array, number: int, out: Array) -> Array:
    return out[starts[number] : starts[number + 1]]


@inner_kernel
def _observe_meter(row: Row, equipment: Equipment, out: Array) -> None:
    """Write the peaks, the headroom under the meter's limit, and export prices and limits ahead."""
    site, starts, meter = row.site, equipment.starts, equipment.sites[row.number]
    block, headroom_kw = _block(starts, _ADDED.meter, out), min(row.nodes[0].headroom_kw, MAX_KW)
    block[_METER_AT.peak_kw] = meter.peak_kw / _METER_SCALE.peak_kw
    block[_METER_AT.base_peak_kw] = meter.base_peak_kw / _METER_SCALE.base_peak_kw
    out[_SITE_SIZE + _NODE_AT.headroom_kw] = headroom_kw / _NODE_SCALE.headroom_kw
    ahead, steps = equipment.steps[row.number, site.step : site.steps], row.steps[site.step :]
    exports, limits = _block(starts, _ADDED.exports, out), _block(starts, _ADDED.limits, out)
    _clear(exports)
    for index in range(min(len(exports), len(ahead))):
        exports[index] = steps[index].price_per_kwh - ahead[index].export_loss_per_kwh
    for index in range(len(limits)):
        limit_kw = ahead[index].max_kw if index < len(ahead) else np.inf
        limits[index] = limit_kw / _LIMIT_SCALE if limit_kw < np.inf else -1.0


@inner_kernel
def _observe_sun(row: Row, solar_kw: Array, out: Array) -> None:
    """Write the sun at or below each node, from each node's own."""
    now = _SUN_AT.solar_kw
    for index in range(row.node_count - 1, -1, -1):
        block = out[index * _SUN_SIZE :]
        block[now] += solar_kw[index] / _SUN_SCALE.solar_kw
        if index > 0:
            out[row.nodes[index].parent * _SUN_SIZE + now] += block[now]
        if not row.site.has_history:  # The present sun stands for the usual one, now and ahead.
            for usual in range(_SUN_AT.usual_solar_kw, _SUN_SIZE):
                block[usual] = block[now]


@inner_kernel
def _observe_phases(row: Row, equipment: Equipment, nodes: Array, slots: Array) -> None:
    """Write each node's voltages and base load by phase, and each slot's phase and last power."""
    for index in range(row.node_count if equipment.sites[row.number].has_phases else 0):
        line, block = equipment.lines[row.number, index], nodes[index * _LINE_SIZE :]
        for p in range(3):
            block[_LINE_AT.voltage_pu + p] = min(line.voltage_pu[p], MOST_SHOWN_PU)
            block[_LINE_AT.base_load_kw + p] = line.base_kw[p] / _LINE_SCALE.base_load_kw
    for slot, ev in enumerate(row.slots):
        block, is_connected = slots[slot * _PHASE_SIZE :], ev != NOBODY
        block[_PHASE_AT.phase] = equipment.evs[row.number, ev].phase if is_connected else 0
        has_played = is_connected and row.evs[ev].arrival < row.site.step
        last_kw = row.chargers[state.POWER_KW, slot] if has_played else 0.0
        block[_PHASE_AT.last_kw] = last_kw / _PHASE_SCALE.last_kw


@inner_kernel
def _observe_batteries(row: Row, blocks: Array, out: Array) -> None:
    """Copy the blocks that were written as the batteries arrived, and add each state of charge."""
    for index in range(len(out)):
        out[index] = blocks.flat[index]
    at, left_kwh = _BATTERY_AT, row.chargers[state.LEFT_KWH]
    for slot in range(len(blocks)):  # It needs no branch: without a battery, the block is zeros.
        block = blocks[slot]
        capacity_kwh = block[at.capacity_kwh] * np.float32(_BATTERY_SCALE.capacity_kwh) + TINY
        below_target = np.float32(left_kwh[slot]) * block[at.efficiency] / capacity_kwh
        out[slot * _BATTERY_SIZE + at.soc] = max(block[at.target_soc] - below_target, np.float32(0))
