"""Writing a row's observation, in the paper's layout or the grid's."""

import numpy as np

from evtx_gym.core.state import NOBODY, THERMAL, Row
from evtx_gym.problem import observation as paper
from evtx_gym.problem.grid_layout import NODE, SITE, SLOT
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import called_kernel, inner_kernel
from evtx_gym.support.limits import MAX_KW

_SITE_AT, _SITE_SCALE, _SITE_SIZE = SITE.at, SITE.scale, SITE.size
_NODE_AT, _NODE_SCALE, _NODE_SIZE = NODE.at, NODE.scale, NODE.size
_SLOT_AT, _SLOT_SCALE, _SLOT_SIZE = SLOT.at, SLOT.scale, SLOT.size


@inner_kernel
def observe(row: Row, out: Array) -> None:
    """Write all of the observation."""
    if row.site.sees_grid:
        _observe_grid(row, out)
    else:
        _observe_paper(row, out)


@inner_kernel
def _observe_paper(row: Row, out: Array) -> None:
    site, node = row.site, row.nodes[0]
    step = row.steps[site.step]
    for index in range(len(out)):
        out[index] = 0.0
    out[0] = site.step / site.steps
    out[1] = step.clock_sin
    out[2] = step.clock_cos
    out[3] = node.base_kw / paper.LOAD_SCALE_KW
    out[4] = node.headroom_kw / paper.LOAD_SCALE_KW
    out[5] = node.arrivals / paper.ARRIVALS_SCALE
    for slot in range(node.end_slot):
        if row.slots[slot] != NOBODY:
            ev = row.evs[row.slots[slot]]
            hours_left = (ev.departure - site.step + 1) * site.step_hours
            start = paper.SITE_VALUES + slot * paper.SLOT_VALUES
            out[start] = 1.0
            out[start + 1] = ev.left_kwh / paper.ENERGY_SCALE_KWH
            out[start + 2] = hours_left / paper.TIME_SCALE_HOURS
            out[start + 3] = ev.max_kw / paper.CHARGER_SCALE_KW
            out[start + 4] = ev.energy_kwh / paper.ENERGY_SCALE_KWH
            out[start + 5] = ev.penalty / paper.PENALTY_SCALE


@called_kernel
def _observe_grid(row: Row, out: Array) -> None:
    site = row.site
    outlook = row.outlook[site.step]
    for index in range(len(outlook)):
        out[index] = outlook[index]
    rest = out[len(outlook) :]
    for index in range(len(rest)):
        rest[index] = 0.0
    out[_SITE_AT.ambient_c] = row.steps[site.step].ambient_c / _SITE_SCALE.ambient_c
    for index in range(site.node_count):
        node = row.nodes[index]
        _observe_node(site, node, out[_SITE_SIZE + index * _NODE_SIZE :])
        for slot in range(node.first_slot, node.end_slot):
            if row.slots[slot] != NOBODY:
                _observe_ev(site, row.evs[row.slots[slot]], rest[slot * _SLOT_SIZE :])
    prices, ahead = rest[len(row.slots) * _SLOT_SIZE :], row.steps[site.step : site.steps]
    for index in range(min(len(prices), len(ahead))):
        prices[index] = ahead[index].price_per_kwh


@inner_kernel
def _observe_node(site: Record, node: Record, out: Array) -> None:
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
    if not site.has_history:
        for index in range(at.usual_base_load_kw, at.arriving_ahead_kw):
            out[index] = out[at.base_load_kw]


@inner_kernel
def _observe_ev(site: Record, ev: Record, out: Array) -> None:
    at, scale, hours = _SLOT_AT, _SLOT_SCALE, site.step_hours
    out[at.connected] = 1.0
    out[at.node] = ev.node / scale.node
    out[at.hours_connected] = (site.step - ev.arrival) * hours / scale.hours_connected
    out[at.hours_left] = (ev.stated_departure - site.step + 1) * hours / scale.hours_left
    out[at.energy_kwh] = ev.stated_energy_kwh / scale.energy_kwh
    out[at.energy_left_kwh] = ev.stated_left_kwh / scale.energy_left_kwh
    out[at.max_kw] = ev.max_kw / scale.max_kw
    out[at.min_kw] = ev.min_kw / scale.min_kw
    out[at.penalty_per_kwh] = ev.penalty_per_kwh / scale.penalty_per_kwh
