"""From a batch of grid observations to what the network reads: EVs, nodes, and paths.

Only EVs that still want energy count, and only nodes above them that limit or age. Nothing depends
on the order of slots, or on the size of the site in kW or in money.
"""

from typing import NamedTuple

import numpy as np

from baselines.learned.grid import ev_features as ev
from baselines.learned.grid.node_features import (
    NODE_FEATURES,
    SPAN_EDGES,
    busyness,
    clip,
    describe_node,
    describe_site,
    log_cost,
    read_node,
)
from evtx_gym.core import aging, state
from evtx_gym.problem.observations.grid_layout import NODE, SITE, SLOT, Shape, stated_shape
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError
from evtx_gym.support.jit import called_kernel, inner_kernel, kernel

EV_FEATURES = ev.OWN_FEATURES + 8
_SITE_FEATURES = 17
_BANDS = 32  # Of urgency, on a log scale: they rank EVs without a sort.
_SITE_AT, _SITE_SCALE, _NODE_AT, _NODE_SCALE = SITE.at, SITE.scale, NODE.at, NODE.scale
_SLOT_AT, _SLOT_SCALE = SLOT.at, SLOT.scale
_RECORD = state.NODE


class Features(NamedTuple):
    """Each node is paired with itself and with every node above it."""

    evs: Array
    rows: Array
    slots: Array
    values: Array  # Per EV, a step of its charger in money.
    homes: Array  # Per EV, the nearest node above it.
    weights: Array  # Per EV, its charger as a share of that node.
    powers_kw: Array  # Per EV: its charger's most and least, and the most that it can take.
    nodes: Array
    parents: Array  # Per node, the next one above it, or -1.
    headroom_kw: Array
    lower: Array  # Per pair.
    upper: Array
    shares: Array  # Per pair, the lower node's size over the upper one's.


class _Tree(NamedTuple):
    """One row's nodes."""

    records: Array
    counts: Array  # The nearest node at or above that limits or ages.
    above: Array  # The next one above that does, or -1.
    place: Array  # In `Features.nodes`.
    demand: Array  # The EVs' summaries, summed.
    ahead_kw: Array  # [node, band]: the power of the EVs in higher bands.
    unit_kw: Array


def extract(observations: Array) -> Features:
    """The features of observations as [row, value]."""
    seen, shape = checked(observations)
    if shape.features:
        raise InputError(
            f"This site has {' and '.join(sorted(shape.features))}, which this grid model was not "
            "made for. Use `ppo-site`, or train on this scenario."
        )
    blocks = shape.split(seen)
    return describe(*blocks, *(SLOT.read(blocks[2], "energy_left_kwh") > 0).nonzero())


def checked(observations: Array) -> tuple[Array, Shape]:
    """The observations and their shape, if compiled code, which checks no bounds, can read them."""
    seen = np.ascontiguousarray(observations, np.float32)
    if seen.ndim != 2 or (shape := stated_shape(seen)) is None:
        raise InputError(
            "The grid policy reads EVGrid-v0's observation as the env gives it, without "
            "normalising or stacking. Use that env, or make_sb3_env(..., grid=True)."
        )
    sites, nodes, slots, _ = shape.split(seen)
    parents, homes = NODE.read(nodes, "parent"), SLOT.read(slots, "node")
    is_tree = (parents[:, 1:] >= 0).all() and (parents < np.arange(shape.nodes)).all()
    is_whole = np.isfinite(seen).all() and (SITE.read(sites, "step_hours") > 0).all()
    if not (is_tree and is_whole and homes.min() >= 0 and homes.max() < shape.nodes):
        raise InputError("These observations were changed after EVGrid-v0 gave them.")
    return seen, shape


def describe(*arrays: Array) -> Features:
    """The features of some EVs, from an observation's four blocks and the EVs' rows and slots."""
    return _describe(*map(np.ascontiguousarray, arrays))  # One layout, so it is compiled once.


@kernel
def _describe(
    sites: Array, nodes: Array, slots: Array, prices: Array, rows: Array, own_slots: Array
) -> Features:
    count, size = len(rows), nodes.shape[1]
    evs, summaries = (
        np.empty((count, EV_FEATURES), np.float32),
        np.empty((count, ev.SUMMARY_VALUES)),
    )
    homes, by_ev = np.empty(count, np.int64), np.empty((2, count), np.float32)
    node_features = np.empty((len(sites) * size, NODE_FEATURES), np.float32)
    uppers, sizes_kw = np.empty(len(node_features), np.int64), np.empty(len(node_features))
    headroom_kw = np.empty_like(sizes_kw)
    powers_kw = np.empty((count, 3))
    links = np.empty((3, size), np.int64)
    tree = _Tree(
        np.zeros(size, _RECORD),
        links[0],
        links[1],
        links[2],
        np.empty((size, ev.SUMMARY_VALUES)),
        np.empty((size, _BANDS + 1)),
        np.empty(size),
    )
    scratch = ev.new_scratch(prices.shape[1])
    first = used = 0
    while first < count:
        row, end, value = rows[first], first, 0.0
        site, hours = sites[row], sites[row, _SITE_AT.step_hours]
        while end < count and rows[end] == row:
            value += slots[row, own_slots[end], _SLOT_AT.penalty_per_kwh]
            end += 1
        value = max(value * _SLOT_SCALE.penalty_per_kwh / (end - first), 1e-9)
        steps_left = site[_SITE_AT.hours_to_end] * _SITE_SCALE.hours_to_end / hours
        known = prices[row, : int(min(max(steps_left + 0.5, 1.0), prices.shape[1]))]
        ev.read_row(site, known, value, scratch)
        coming = scratch.usual_hours[ev.arrival_period(scratch, -1.0)]
        _read_tree(nodes[row], hours, tree)
        for j in range(first, end):
            slot = slots[row, own_slots[j]]
            ev.describe_ev(slot, site, value, scratch, evs[j], summaries[j])
            homes[j] = tree.counts[int(slot[_SLOT_AT.node] * _SLOT_SCALE.node)]
            powers_kw[j, 0], powers_kw[j, 2] = summaries[j, ev.MAX_KW], summaries[j, ev.CAN_KW]
            powers_kw[j, 1] = slot[_SLOT_AT.min_kw] * _SLOT_SCALE.min_kw
            _add_to_path(tree, homes[j], summaries[j])
        for n in range(size):
            if tree.demand[n, ev.MAX_KW] > 0.0:
                tree.place[n], out = used, node_features[used]
                sizes_kw[used] = _finish_node(tree, n)
                uppers[used] = tree.place[tree.above[n]] if n else -1
                headroom_kw[used] = tree.records[n].headroom_kw
                describe_site(site, known, coming, value, out)
                record, unit_kw, own = tree.records[n], tree.unit_kw[n], out[_SITE_FEATURES:]
                describe_node(nodes[row, n], record, unit_kw, site, value, tree.demand[n], own)
                used += 1
        for j in range(first, end):
            out = evs[j, ev.OWN_FEATURES :]
            _describe_path(nodes[row], site, value, tree, homes[j], summaries[j], out)
            homes[j] = tree.place[homes[j]]
            by_ev[0, j] = value * summaries[j, ev.MAX_KW] * hours
            by_ev[1, j] = summaries[j, ev.MAX_KW] / sizes_kw[homes[j]]
        first = end
    lower, upper, shares = _pairs(uppers[:used], sizes_kw)
    return Features(
        evs,
        rows,
        own_slots,
        by_ev[0],
        homes,
        by_ev[1],
        powers_kw,
        node_features[:used],
        uppers[:used],
        headroom_kw[:used],
        lower,
        upper,
        shares,
    )


@called_kernel
def _read_tree(nodes: Array, hours: float, tree: _Tree) -> None:
    for n in range(len(nodes)):
        record = tree.records[n]
        read_node(nodes[n], hours, record)
        tree.above[n] = (
            tree.counts[int(nodes[n, _NODE_AT.parent] * _NODE_SCALE.parent)] if n else -1
        )
        matters = n == 0 or record.aging != state.NO_AGING or record.max_kw < np.inf
        tree.counts[n] = n if matters else tree.above[n]
        tree.demand[n], tree.ahead_kw[n] = 0.0, 0.0


@inner_kernel
def _band(summary: Array) -> float:
    band = (np.log(summary[ev.URGENCY] + 1e-3) + 7.0) * (_BANDS / 9.0)
    return min(band, _BANDS - 1.001) if band > 0.0 else 0.0


@inner_kernel
def _add_to_path(tree: _Tree, n: int, summary: Array) -> None:
    band = _band(summary)
    low, high_share = int(band), band - int(band)
    while n >= 0:
        for index in range(len(summary)):
            tree.demand[n, index] += summary[index]
        tree.ahead_kw[n, low] += summary[ev.CAN_KW] * (1.0 - high_share)
        tree.ahead_kw[n, low + 1] += summary[ev.CAN_KW] * high_share
        n = tree.above[n]


@inner_kernel
def _finish_node(tree: _Tree, n: int) -> float:
    """Sum a node's bands and set its unit. Returns the size by which its EVs are pooled."""
    higher_kw, record, chargers_kw = 0.0, tree.records[n], tree.demand[n, ev.MAX_KW]
    for band in range(_BANDS, -1, -1):
        own_kw = tree.ahead_kw[n, band]
        tree.ahead_kw[n, band], higher_kw = higher_kw + 0.5 * own_kw, higher_kw + own_kw
    tree.unit_kw[n] = max(min(record.max_kw, 10.0 * chargers_kw + abs(record.base_kw)), 1e-3)
    if record.aging != state.NO_AGING:
        tree.unit_kw[n] = record.rated_kw
    return tree.unit_kw[n] + 0.25 * chargers_kw


@called_kernel
def _describe_path(
    nodes: Array, site: Array, value: float, tree: _Tree, n: int, summary: Array, out: Array
) -> None:
    """What is left for an EV, and at what cost, once the more urgent ones are served."""
    hours, ambient_c = site[_SITE_AT.step_hours], site[_SITE_AT.ambient_c] * _SITE_SCALE.ambient_c
    band, main = _band(summary), n
    low, high_share = int(band), band - int(band)
    room_kw, room_pu, cost, rank = np.inf, np.inf, 0.0, 0.0
    while n >= 0:
        record = tree.records[n]
        ahead_kw = tree.ahead_kw[n, low] * (1 - high_share) + tree.ahead_kw[n, low + 1] * high_share
        room_kw = min(room_kw, record.headroom_kw - ahead_kw)
        room_pu = min(room_pu, (record.headroom_kw - ahead_kw) / tree.unit_kw[n])
        cost += aging.step_slope(record, record.base_kw + ahead_kw, ambient_c, hours)
        if n == main or (tree.records[main].aging == state.NO_AGING and record.aging):
            main, rank = n, ahead_kw
        n = tree.above[n]
    unit_kw, seen = tree.unit_kw[main], nodes[main]
    out[0], out[1] = clip(0.5 * room_kw / summary[ev.MAX_KW], 1.5), clip(3.0 * room_pu, 3.0)
    out[2] = log_cost(cost / (hours * value))
    out[3] = clip(2.0 * (tree.records[main].base_kw + rank) / unit_kw - 2.0, 4.0)
    out[4] = 3.0 * rank / max(tree.demand[main, ev.CAN_KW], 1e-9) - 1.5
    out[5] = clip(0.7 * np.log(summary[ev.MAX_KW] / (0.1 * unit_kw)), 2.0)
    base_kwh = arriving_kwh = 0.0
    stay = min(summary[ev.STAY_HOURS], SPAN_EDGES[-1])
    for span in range(len(SPAN_EDGES) - 1):
        inside = max(min(stay, SPAN_EDGES[span + 1]) - SPAN_EDGES[span], 0.0)
        base_kwh += inside * seen[_NODE_AT.base_load_ahead_kw + span]
        arriving_kwh += inside * seen[_NODE_AT.arriving_ahead_kw + span]
    rise_kw = base_kwh / stay - seen[_NODE_AT.usual_base_load_kw]
    out[6] = clip(6.0 * rise_kw * _NODE_SCALE.base_load_ahead_kw / unit_kw, 4.0)
    arriving_kwh *= busyness(seen, site) * _NODE_SCALE.arriving_ahead_kw
    demand_kwh = arriving_kwh + tree.demand[main, ev.NEED_KWH]
    out[7] = 2.0 * np.log1p(min(demand_kwh / (stay * unit_kw), 10.0)) - 1.5


@kernel
def _pairs(uppers: Array, sizes_kw: Array) -> tuple[Array, Array, Array]:
    depths, total = np.ones(len(uppers), np.int64), 0
    for n in range(len(uppers)):
        depths[n] += depths[uppers[n]] if uppers[n] >= 0 else 0
        total += depths[n]
    lower, upper = np.empty(total, np.int64), np.empty(total, np.int64)
    shares, pair = np.empty(total, np.float32), 0
    for n in range(len(uppers)):
        above = n
        while above >= 0:
            lower[pair], upper[pair], shares[pair] = n, above, sizes_kw[n] / sizes_kw[above]
            pair, above = pair + 1, uppers[above]
    return lower, upper, shares
