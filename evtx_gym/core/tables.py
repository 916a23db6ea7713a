"""Writing the observation as tables: one row of columns for the site, each slot and each node.

The tables show only what the flat observation of EVGrid-v0 shows, from the same state and the same
templates. Each value is divided by one of the site's own sizes, in `UNITS`, and then by the scale
that its column has here. The envs' docstring explains every column.
"""

from typing import Any, NamedTuple

import numpy as np

from evtx_gym.core import state
from evtx_gym.core.observing import TINY
from evtx_gym.core.state import PROXY, THERMAL, Batch, Equipment, Row, columns, record_type, row_of
from evtx_gym.problem.observations import grid_layout as flat
from evtx_gym.problem.observations.grid_layout import OUTLOOK_HOURS, Block, block_of
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import by_reference, inner_kernel, kernel

BOUND = 10.0  # No value is further from 0.
MOST_ROOM = 4.0  # A limit or a headroom shows as at most this, also where there is none.
_SPANS = len(OUTLOOK_HOURS) - 1
_HOURS, _CELSIUS, _MARGIN_PU = 4, 100, 0.05

SITE = block_of(
    clock_sin=1,
    clock_cos=1,
    hours_to_end=24,
    step_hours=1,
    ambient_c=_CELSIUS,
    fairness=1,
    stay_error=1,
    energy_error=1,
    price=1,
    price_ahead=(1, _SPANS),
    export_price=1,
    peak_price=1,
    peak_kw=1,
    max_kw_soon=1,
    has_phases=1,
)
EV = block_of(
    connected=1,
    hours_connected=_HOURS,
    hours_left=_HOURS,
    hours_needed=_HOURS,
    share_left=1,
    can_take=1,
    must_take=1,
    max_kw=1,
    min_kw=1,
    penalty_per_kwh=1,
    is_storage=1,
    discharge_kw=1,
    soc=1,
    taper_soc=1,
    hours_spare=_HOURS,
    wear_per_kwh=1,
    **dict.fromkeys(("phase_1", "phase_2", "phase_3", "last_kw"), 1),
    voltage_margin=_MARGIN_PU,
)
NODE = block_of(
    **dict.fromkeys(("size", "base_load_kw", "headroom_kw", "max_kw", "solar_kw"), 1),
    **dict.fromkeys(("top_oil_c", "hot_spot_c", "max_hot_spot_c"), _CELSIUS),
    life_price=0.01,
    proxy_price=0.1,
    alpha=4,
    **dict.fromkeys(("low_voltage_margin", "high_voltage_margin"), _MARGIN_PU),
    **dict.fromkeys(("arrivals", "usual_arrivals", "usual_base_load_kw", "usual_solar_kw"), 1),
    base_load_ahead_kw=(1, _SPANS),
    arriving_ahead_kw=(1, _SPANS),
)


def _column_names(block: Block) -> tuple[str, ...]:
    """A value that has a column for each span ahead gets the hour at which each ends."""
    spans = [f"_{hours:g}h" for hours in OUTLOOK_HOURS[1:]]
    suffixes = {name: spans if length > 1 else [""] for name, length in block.length.items()}
    return tuple(name + suffix for name in suffixes for suffix in suffixes[name])


COLUMNS = {"site": _column_names(SITE), "evs": _column_names(EV), "nodes": _column_names(NODE)}
"""The names of the columns of `observation="tables"`, under the keys "site", "evs" and "nodes"."""

# One over each of a node's sizes: its power, the site's money per kWh, and its EVs in an episode.
UNITS = record_type(columns("f8", "per_kw", "per_money", "per_ev"))
_SOON_HOURS = 3.0  # How far `max_kw_soon` looks.
_EDGES = np.array(OUTLOOK_HOURS)
# The loop over the EVs stays in float32, which is faster.
_ZERO, _ONE, _BOUND = np.array([0, 1, BOUND], np.float32)

_SITE_AT, _SITE_SCALE, _ = SITE.constants
_EV_AT, _EV_SCALE, _EV_SIZE = EV.constants
_NODE_AT, _NODE_SCALE, _NODE_SIZE = NODE.constants
_FLAT_SITE_AT, _, _FLAT_SITE_SIZE = flat.SITE.constants
_FLAT_NODE_AT, _FLAT_NODE_SCALE, _FLAT_NODE_SIZE = flat.NODE.constants
_BATTERY_AT, _BATTERY_SCALE, _ = flat.BATTERY.constants
_SUN_AT, _SUN_SCALE, _SUN_SIZE = flat.SUN.constants
_PHASES_AT = flat.PHASES.at
_SUN_BLOCK, _PHASES_BLOCK = map(list(flat.ADDED).index, ("sun", "phases"))


class TableArrays(NamedTuple):
    """The arrays of a batch's tables. The first axis of each is the row."""

    site: Array
    evs: Array
    nodes: Array
    mask: Array
    ev_node: Array
    node_parent: Array


@kernel(allocates=False)
def write_tables(
    batch: Batch, templates: Array, units: Array, price_steps: int, rows: Array, out: TableArrays
) -> None:
    """Write these rows' tables into `out`, which holds zeros there.

    Args:
        templates: Those of EVGrid-v0's flat observation, also for a batch of the paper's problem.
        units: `UNITS` records, as [scenario, node].
        price_steps: For how many steps the flat observation shows prices.
    """
    batch = by_reference(batch)
    for number in rows:
        row = row_of(batch, number)
        template, its_units = templates[row.site.scenario, row.site.step], units[row.site.scenario]
        site, evs, nodes = out.site[number], out.evs[number], out.nodes[number]
        mask, ev_node, parents = out.mask[number], out.ev_node[number], out.node_parent[number]
        for index in range(len(parents)):
            parents[index] = row.nodes[index].parent if index < row.node_count else -1
        _write_site(row, template, its_units[0], price_steps, site)
        for index in range(row.node_count):
            node, shared = row.nodes[index], template[_FLAT_SITE_SIZE + index * _FLAT_NODE_SIZE :]
            _write_node(row.site, node, shared, its_units[index], its_units[0], nodes[index])
            used = slice(node.first_slot, node.end_slot)
            _write_evs(row, batch.on_grid, used, its_units[index], evs[used], mask[used])
            for slot in range(node.first_slot, node.end_slot if index else 0):
                ev_node[slot] = index if row.slots[slot] != state.NOBODY else 0
        _write_equipment(row, batch.equipment, its_units, site, evs, nodes, mask)


@inner_kernel
def _put(out: Array, at: int, value: Any) -> None:
    """Store a value within the bounds. Written so, each bound takes one instruction."""
    capped = np.float32(value) if np.float32(value) < _BOUND else _BOUND
    out[at] = capped if capped > -_BOUND else -_BOUND


@inner_kernel
def _write_site(row: Row, template: Array, unit: Record, price_steps: int, out: Array) -> None:
    """Write the clock, the air, the drivers' errors and the prices, as if there were no meter."""
    at, scale, site, shown = _SITE_AT, _SITE_SCALE, row.site, _FLAT_SITE_AT
    out[at.clock_sin], out[at.clock_cos] = template[shown.clock_sin], template[shown.clock_cos]
    _put(out, at.hours_to_end, (site.steps - site.step) * site.step_hours / scale.hours_to_end)
    _put(out, at.step_hours, site.step_hours)
    _put(out, at.ambient_c, row.steps[site.step].ambient_c / scale.ambient_c)
    _put(out, at.stay_error, template[shown.stay_error])
    _put(out, at.energy_error, template[shown.energy_error])
    out[at.fairness], out[at.max_kw_soon] = site.fairness, MOST_ROOM
    prices = row.prices[site.step : min(site.steps, site.step + price_steps)]
    _put(out, at.price, prices[0] * unit.per_money if len(prices) else 0.0)
    out[at.export_price] = out[at.price]
    for span in range(_SPANS):
        out[at.price_ahead + span] = out[at.price]
    for span in range(_SPANS if len(prices) > 1 else 0):  # Past the end, the last price holds.
        first = min(1 + int(_EDGES[span] / site.step_hours + 0.5), len(prices) - 1)
        end = min(max(1 + int(_EDGES[span + 1] / site.step_hours + 0.5), first + 1), len(prices))
        total = 0.0
        for step in range(first, end):
            total += prices[step]
        _put(out, at.price_ahead + span, total / (end - first) * unit.per_money)


@inner_kernel
def _write_node(
    site: Record, node: Record, shared: Array, unit: Record, first_unit: Record, out: Array
) -> None:
    """Write a node's load, limits, aging and forecasts. `shared` is its block of the template."""
    at, scale, shown, shown_scale = _NODE_AT, _NODE_SCALE, _FLAT_NODE_AT, _FLAT_NODE_SCALE
    _put(out, at.size, first_unit.per_kw / unit.per_kw)
    _put(out, at.base_load_kw, node.base_kw * unit.per_kw)
    _put(out, at.headroom_kw, min(node.headroom_kw * unit.per_kw, MOST_ROOM))
    _put(out, at.max_kw, min(node.max_kw * unit.per_kw, MOST_ROOM))
    per_money_and_kw = unit.per_money * unit.per_kw
    if node.aging == THERMAL:
        _put(out, at.top_oil_c, node.top_oil_c / scale.top_oil_c)
        _put(out, at.hot_spot_c, (node.top_oil_c + node.winding_k) / scale.hot_spot_c)
        _put(out, at.max_hot_spot_c, node.max_hot_spot_c / scale.max_hot_spot_c)
        _put(out, at.life_price, node.life_price * per_money_and_kw / scale.life_price)
    elif node.aging == PROXY:
        _put(out, at.proxy_price, per_money_and_kw / (site.step_hours * scale.proxy_price))
        _put(out, at.alpha, node.alpha / scale.alpha)
    _put(out, at.arrivals, node.arrivals * unit.per_ev)
    usual_arrivals = shared[shown.usual_arrivals] * shown_scale.usual_arrivals
    _put(out, at.usual_arrivals, usual_arrivals * unit.per_ev)
    per_shown_kw = np.float32(shown_scale.usual_base_load_kw * unit.per_kw)  # For all forecasts.
    _put(out, at.usual_base_load_kw, shared[shown.usual_base_load_kw] * per_shown_kw)
    for span in range(_SPANS):
        base_kw, arriving_kw = shown.base_load_ahead_kw + span, shown.arriving_ahead_kw + span
        _put(out, at.base_load_ahead_kw + span, shared[base_kw] * per_shown_kw)
        _put(out, at.arriving_ahead_kw + span, shared[arriving_kw] * per_shown_kw)
    if not site.has_history:  # The present base load stands for the usual one, now and ahead.
        out[at.usual_base_load_kw] = out[at.base_load_kw]
        for span in range(_SPANS):
            out[at.base_load_ahead_kw + span] = out[at.base_load_kw]


@inner_kernel
def _write_evs(
    row: Row, on_grid: bool | None, used: slice, unit: Record, table: Array, mask: Array
) -> None:
    """Write what the drivers in some slots state, and whether each still wants energy."""
    at, chargers, labels = _EV_AT, row.chargers, row.labels
    # The paper's drivers state the truth, so its slots keep no statements.
    left_kwh = chargers[state.LEFT_KWH if on_grid is None else state.STATED_LEFT_KWH, used]
    ends = labels[state.END if on_grid is None else state.STATED_END, used]
    true_kwh, stated_kwh = chargers[state.ENERGY_KWH, used], labels[state.STATED_KWH, used]
    max_kw, penalty = chargers[state.MAX_KW, used], chargers[state.PENALTY_PER_KWH, used]
    min_kw, arrivals = chargers[state.MIN_KW, used], labels[state.ARRIVAL, used]
    # These are read once, since the compiler must assume that writing the table could change them.
    now, hours = np.float32(row.site.step), np.float32(row.site.step_hours)
    per_step = np.float32(hours / _HOURS)
    per_kw, per_money = np.float32(unit.per_kw), np.float32(unit.per_money)
    for slot, ev in enumerate(row.slots[used]):
        if ev == state.NOBODY:
            continue
        out, left, charger_kw = table[slot], np.float32(left_kwh[slot]), np.float32(max_kw[slot])
        energy = np.float32(true_kwh[slot]) if on_grid is None else stated_kwh[slot]
        steps_left, steps_needed = ends[slot] - now, left / (charger_kw * hours + TINY)
        mask[slot], out[at.connected] = left > _ZERO, _ONE
        _put(out, at.hours_connected, (now - arrivals[slot]) * per_step)
        _put(out, at.hours_left, steps_left * per_step)
        _put(out, at.hours_needed, steps_needed * per_step)
        _put(out, at.share_left, left / (energy + TINY))
        out[at.can_take] = min(steps_needed, _ONE)
        out[at.must_take] = min(max(steps_needed - max(steps_left - _ONE, _ZERO), _ZERO), _ONE)
        _put(out, at.max_kw, charger_kw * per_kw)
        _put(out, at.penalty_per_kwh, np.float32(penalty[slot]) * per_money)
        if on_grid is not None:
            _put(out, at.min_kw, np.float32(min_kw[slot]) / (charger_kw + TINY))


@inner_kernel
def _write_equipment(
    row: Row, equipment: Any, units: Array, site: Array, evs: Array, nodes: Array, mask: Array
) -> None:
    """Add the columns of the meter, the sun, batteries and phases, if the batch has any."""
    if equipment is None:
        return
    template, starts = equipment.templates[row.site.scenario, row.site.step], equipment.starts
    _write_meter(row, equipment, units[0], site)
    if equipment.solar_kw.shape[2]:
        _write_sun(row, equipment, template[starts[_SUN_BLOCK] - starts[0] :], units, nodes)
    for node in row.nodes[: row.node_count]:
        for slot in range(node.first_slot, node.end_slot):
            block = equipment.battery_blocks[row.number, slot]
            if block[_BATTERY_AT.capacity_kwh] > 0.0:
                _write_battery(row, slot, block, units[0], evs[slot])
                mask[slot] |= block[_BATTERY_AT.discharge_kw] > 0.0
    if equipment.sites[row.number].has_phases:
        site[_SITE_AT.has_phases] = 1.0
        _write_phases(row, equipment, template[starts[_PHASES_BLOCK] - starts[0] :], evs, nodes)


@inner_kernel
def _write_meter(row: Row, equipment: Equipment, unit: Record, out: Array) -> None:
    """Write what export earns, the peak and its price, and the lowest limit of the next hours."""
    at, site, meter = _SITE_AT, row.site, equipment.sites[row.number]
    ahead = equipment.steps[row.number, site.step : site.steps]
    if len(ahead):
        export_price = row.steps[site.step].price_per_kwh - ahead[0].export_loss_per_kwh
        _put(out, at.export_price, export_price * unit.per_money)
    if meter.peak_price_per_kw > 0.0:
        _put(out, at.peak_price, meter.peak_price_per_kw * unit.per_money)
        _put(out, at.peak_kw, meter.peak_kw * unit.per_kw)
    limit = MOST_ROOM
    for step in ahead[: 1 + int(_SOON_HOURS / site.step_hours + 0.5)]:
        limit = min(limit, step.max_kw * unit.per_kw)
    _put(out, at.max_kw_soon, limit)


@inner_kernel
def _write_sun(row: Row, equipment: Equipment, shared: Array, units: Array, out: Array) -> None:
    """Write the sun at or below each node, now and on a usual day."""
    at, solar_kw = _NODE_AT, equipment.solar_kw[row.number, row.site.step]
    for index in range(row.node_count - 1, -1, -1):  # Until its turn, a node's column sums kW.
        total_kw, per_kw = out[index, at.solar_kw] + solar_kw[index], units[index].per_kw
        if index > 0:
            out[row.nodes[index].parent, at.solar_kw] += total_kw
        usual_kw = shared[index * _SUN_SIZE + _SUN_AT.usual_solar_kw] * _SUN_SCALE.usual_solar_kw
        usual_kw = usual_kw if row.site.has_history else total_kw
        _put(out[index], at.solar_kw, total_kw * per_kw)
        _put(out[index], at.usual_solar_kw, usual_kw * per_kw)


@inner_kernel
def _write_battery(row: Row, slot: int, block: Array, unit: Record, out: Array) -> None:
    """Write an EV's battery from its block of the flat observation."""
    at, shown, scale = _EV_AT, _BATTERY_AT, _BATTERY_SCALE
    capacity_kwh = block[shown.capacity_kwh] * scale.capacity_kwh
    discharge_kw = block[shown.discharge_kw] * scale.discharge_kw
    below_target = row.chargers[state.LEFT_KWH, slot] * block[shown.efficiency] / capacity_kwh
    out[at.soc] = soc = max(block[shown.target_soc] - below_target, 0.0)
    out[at.is_storage], out[at.taper_soc] = block[shown.stationary], block[shown.taper_soc]
    _put(out, at.wear_per_kwh, block[shown.wear_per_kwh] * scale.wear_per_kwh * unit.per_money)
    if discharge_kw > 0.0:
        spare_kwh = (soc - block[shown.reserve_soc]) * capacity_kwh * block[shown.efficiency]
        _put(out, at.discharge_kw, discharge_kw / max(row.chargers[state.MAX_KW, slot], 1e-12))
        _put(out, at.hours_spare, spare_kwh / discharge_kw / _EV_SCALE.hours_spare)


@inner_kernel
def _write_phases(row: Row, equipment: Equipment, band: Array, evs: Array, nodes: Array) -> None:
    """Write how far the last step's voltages were inside their band, and each EV's phase."""
    min_pu, max_pu = band[_PHASES_AT.min_pu], band[_PHASES_AT.max_pu]
    for index in range(row.node_count):
        node, pu = row.nodes[index], equipment.lines[row.number, index].voltage_pu
        lowest, highest = min(pu[0], pu[1], pu[2]), max(pu[0], pu[1], pu[2])
        _put(nodes[index], _NODE_AT.low_voltage_margin, (lowest - min_pu) / _MARGIN_PU)
        _put(nodes[index], _NODE_AT.high_voltage_margin, (max_pu - highest) / _MARGIN_PU)
        for slot in range(node.first_slot, node.end_slot):
            if row.slots[slot] != state.NOBODY:
                out, phase = evs[slot], equipment.evs[row.number, row.slots[slot]].phase
                for p in range(3):
                    out[_EV_AT.phase_1 + p] = 1 / 3 if phase == 0 else phase == p + 1
                its_pu = lowest if phase == 0 else pu[phase - 1]
                _put(out, _EV_AT.voltage_margin, (its_pu - min_pu) / _MARGIN_PU)
                if row.labels[state.ARRIVAL, slot] < row.site.step:
                    max_kw = max(row.chargers[state.MAX_KW, slot], 1e-12)
                    _put(out, _EV_AT.last_kw, row.chargers[state.POWER_KW, slot] / max_kw)
