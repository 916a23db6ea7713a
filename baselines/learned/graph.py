"""The graph that the grid policy's network reads: EVs, the nodes above them, and their paths.

It holds only nodes that limit or age and that have an EV below them. Power is per unit of a node's
size and money is in units of the penalty v, so nothing depends on the size of the site in kW or in
money, nor on the order of the slots. Saved weights depend on the features' order and scaling.
"""

from typing import Any, NamedTuple

import numpy as np

from baselines.learned.equipment_features import describe_equipment
from baselines.learned.ev_features import (
    DEMAND,
    EV_FEATURES,
    PLAIN_FEATURES,
    SPAN_EDGES,
    describe_ev,
    sum_prices,
    usual_stays,
)
from baselines.learned.market import Market
from baselines.learned.records import as_matrix, clip, feature_record, log_cost
from baselines.learned.step import Step
from evtx_gym.core import aging
from evtx_gym.core.state import NO_AGING, PROXY, THERMAL, columns, record_type
from evtx_gym.problem.observations.grid_layout import QUANTILES
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel, kernel

NODE_FEATURES = feature_record(
    # These are the same for all nodes of a site.
    "step_hours hours_to_end fairness stay_spread energy_error next_stays*3 price price_rises*8 "
    "is_thermal is_proxy base_load max_load headroom can_take must_take need room_after_can "
    "room_after_must base_load_ahead*8 arriving_ahead*8 aging_cost*2*4 hot_spot*2*3 top_oil "
    "oil_lag arrivals_spread busyness extra_arrivals",
)

_BANDS = 32  # Of urgency, on a log scale: they rank EVs without a sort.
# A node's place in the graph, and the `DEMAND` of the EVs below it. `home` is the nearest node at
# or above it that limits or ages, and `above` is the next such node, or -1. `ahead_kw` is, for each
# band of urgency, what the EVs in higher bands can take.
_TREE = record_type(
    columns("f8", f"unit_kw can_take_kw must_take_kw need_kwh max_kw ahead_kw*{_BANDS + 1}"),
    columns("i8", "home above"),
)
_LOADS_PU = (0.7, 1.0, 1.3, 1.6)  # At which a node's aging is shown.
_LOW, _MEDIAN, _HIGH = map(QUANTILES.index, (0.12, 0.5, 0.88))


class Graph(NamedTuple):
    """The network's input for a batch of sites, as arrays or as tensors.

    Attributes:
        evs: The `EV_FEATURES`, as [EV, feature]. Where no site has equipment, its columns, which
            would be 0, are left off.
        homes: Per EV, the nearest node above it.
        weights: Per EV, its charger's power over that node's size.
        nodes: The `NODE_FEATURES`, as [node, feature].
        lower: Each node is paired with itself and with every node above it. This is the lower
            node of each pair.
        upper: The upper node of each pair.
        shares: Per pair, the lower node's size over the upper one's.
    """

    evs: Any
    homes: Any
    weights: Any
    nodes: Any
    lower: Any
    upper: Any
    shares: Any


def graph_of(step: Step) -> Graph:
    """Compute the features of a step's EVs and nodes, and link them."""
    records, evs = step.records, step.market.evs
    observed = records.site, records.nodes, records.prices
    ev_features, demands = (np.zeros(len(evs), kind) for kind in (EV_FEATURES, DEMAND))
    by_node, tree = (np.zeros(records.nodes.shape, kind) for kind in (NODE_FEATURES, _TREE))
    outputs = ev_features, demands, by_node, tree
    _describe(step.market, observed, step.heat_models, step.value, outputs)
    ev_matrix = as_matrix(ev_features)
    if records.shape.features:
        ev_features[evs["is_storage"]] = 0
        describe_equipment(step, ev_features)
    else:
        ev_matrix = ev_matrix[:, :PLAIN_FEATURES]

    is_used = tree["max_kw"] > 0
    numbers = is_used.cumsum().reshape(is_used.shape) - 1  # Each used node's index in the graph.
    sizes_kw = (tree["unit_kw"] + 0.25 * tree["max_kw"])[is_used]
    homes = numbers[step.rows, tree["home"][step.rows, evs["node"]]]
    rows, above = is_used.nonzero()[0], tree["above"][is_used]
    parents = np.where(above < 0, -1, numbers[rows, above])
    lowers, uppers = [np.arange(len(rows))], [np.arange(len(rows))]
    while (goes_on := parents[uppers[-1]] >= 0).any():
        lowers.append(lowers[-1][goes_on])
        uppers.append(parents[uppers[-1][goes_on]])
    lower, upper = np.concatenate(lowers), np.concatenate(uppers)
    weights = (evs["top_kw"] / sizes_kw[homes]).astype(np.float32)
    shares = (sizes_kw[lower] / sizes_kw[upper]).astype(np.float32)
    nodes = as_matrix(by_node.ravel())[is_used.ravel()]
    return Graph(ev_matrix, homes, weights, nodes, lower, upper, shares)


@kernel
def _describe(market: Market, observed: Any, models: Array, values: Array, outputs: Any) -> None:
    """Fill zeros with each EV's features and `DEMAND`, and each node's features and `_TREE`."""
    (sites, nodes, prices), (ev_features, demands, node_features, trees) = observed, outputs
    for row, site in enumerate(sites):
        fleet = range(market.starts[row], market.starts[row + 1])
        if len(fleet) == 0:
            continue
        tree, value = trees[row], values[row]
        _link(market.lines[row], models[row], tree)
        steps_left = max(site.hours_to_end / site.step_hours + 0.5, 1.0)
        known = prices[row, : int(min(steps_left, prices.shape[1]))]
        price_sums = sum_prices(known, prices.shape[1], site.step_hours, value)
        for j in fleet:
            describe_ev(market.evs[j], site, value, price_sums, demands[j], ev_features[j])
            _add_to_path(demands[j], tree, tree[market.evs[j].node].home)
        for n, below in enumerate(tree):
            if below.max_kw > 0.0:
                model, out = models[row, n], node_features[row, n]
                _finish_node(model, below)
                _describe_site(site, known, value, out)
                _describe_load(nodes[row, n], model, below, site, out)
                _describe_aging(nodes[row, n], model, site, value, out)
        for j in fleet:
            home, out = tree[market.evs[j].node].home, ev_features[j]
            main = _describe_path(demands[j], tree, home, models[row], site, value, out)
            _describe_stay(demands[j].stay_hours, nodes[row, main], tree[main], site, out)


@inner_kernel(inline="never")
def _link(lines: Array, models: Array, tree: Array) -> None:
    """Set each node's `home` and `above`, which skip the nodes that neither limit nor age."""
    for n, model in enumerate(models):
        tree[n].above = tree[lines[n].parent].home if n else -1
        matters = n == 0 or model.aging != NO_AGING or model.max_kw < np.inf
        tree[n].home = n if matters else tree[n].above


@inner_kernel
def _band(demand: Record) -> tuple[int, float]:
    """The band of urgency just below an EV, and the share of it that counts in the next one."""
    band = (np.log(demand.urgency + 1e-3) + 7.0) * (_BANDS / 9.0)
    band = min(band, _BANDS - 1.001) if band > 0.0 else 0.0
    return int(band), band - int(band)


@inner_kernel(inline="never")
def _add_to_path(demand: Record, tree: Array, n: int) -> None:
    """Add an EV's demand to node `n` and to every node above it."""
    band, upper_share = _band(demand)
    while n >= 0:
        below = tree[n]
        below.can_take_kw += demand.can_take_kw
        below.must_take_kw += demand.must_take_kw
        below.need_kwh += demand.need_kwh
        below.max_kw += demand.max_kw
        below.ahead_kw[band] += demand.can_take_kw * (1.0 - upper_share)
        below.ahead_kw[band + 1] += demand.can_take_kw * upper_share
        n = below.above


@inner_kernel(inline="never")
def _finish_node(model: Record, below: Record) -> None:
    """Turn the power in each band into the power ahead of it, and choose the node's unit."""
    higher_kw = 0.0
    for band in range(_BANDS, -1, -1):
        band_kw = below.ahead_kw[band]
        below.ahead_kw[band] = higher_kw + 0.5 * band_kw
        higher_kw += band_kw
    limit_kw = max(min(model.max_kw, 10.0 * below.max_kw + abs(model.base_kw)), 1e-3)
    below.unit_kw = limit_kw if model.aging == NO_AGING else model.rated_kw


@inner_kernel(allocates=True)
def _describe_site(site: Record, prices: Array, value: float, out: Record) -> None:
    """Write the features that all nodes of a site share. `prices` ends with the episode."""
    out.step_hours = clip(np.log(site.step_hours / 0.25), 1.5)
    out.hours_to_end = min(site.hours_to_end, 16.0) / 8.0 - 1.0
    out.fairness = 2.0 * site.fairness - 1.0
    out.stay_spread = min(site.stay_errors[_HIGH] - site.stay_errors[_LOW], 2.0) - 0.5
    out.energy_error = min(1.5 * site.energy_errors[_HIGH], 2.0) - 0.5
    out.arrivals_spread = min(3.0 * site.arrivals_spread, 3.0)
    stays = usual_stays(site, -1.0)  # Of those who come in an hour.
    for index, level in enumerate((_LOW, _MEDIAN, _HIGH)):
        out.next_stays[index] = clip(np.log(stays[level] / 6.0), 2.0) if stays[level] else 0.0
    out.price = clip(6.0 * prices[0] / value, 4.0)
    for span in range(len(out.price_rises)):
        first = min(1 + int(SPAN_EDGES[span] / site.step_hours + 0.5), len(prices) - 1)
        end = max(1 + int(SPAN_EDGES[span + 1] / site.step_hours + 0.5), first + 1)
        out.price_rises[span] = clip(12.0 * (prices[first:end].mean() - prices[0]) / value, 4.0)


@inner_kernel
def _busyness(node: Record, site: Record) -> float:
    """By what factor to expect more arrivals than usual, given how many have come so far.

    It is the posterior mean of a gamma-distributed rate of Poisson arrivals.
    """
    variance = site.arrivals_spread**2
    return (1.0 + variance * node.arrivals) / (1.0 + variance * node.usual_arrivals)


@inner_kernel(inline="never")
def _describe_load(node: Record, model: Record, below: Record, site: Record, out: Record) -> None:
    """Write a node's limits, the demand of its EVs, and the load that is forecast."""
    unit_kw, busyness = below.unit_kw, _busyness(node, site)
    out.base_load = clip(3.0 * model.base_kw / unit_kw - 1.5, 5.0)
    out.max_load = 2.0 * min(model.max_kw / unit_kw, 2.5) - 3.0
    out.headroom = 3.0 * min(model.headroom_kw / unit_kw, 2.0) - 2.5
    out.can_take = 1.5 * np.log1p(min(below.can_take_kw / unit_kw, 20.0)) - 1.0
    out.must_take = 1.5 * np.log1p(min(below.must_take_kw / unit_kw, 20.0)) - 1.0
    out.need = 1.5 * np.log1p(min(below.need_kwh / unit_kw, 20.0)) - 1.0
    out.room_after_can = clip(2.0 * (model.headroom_kw - below.can_take_kw) / unit_kw, 3.0)
    out.room_after_must = clip(2.0 * (model.headroom_kw - below.must_take_kw) / unit_kw, 3.0)
    out.busyness = clip(2.0 * np.log(busyness), 3.0)
    extra = node.arrivals - node.usual_arrivals
    out.extra_arrivals = clip(0.5 * extra / np.sqrt(1.0 + node.usual_arrivals), 2.0)
    surprise_kw = model.base_kw - node.usual_base_load_kw  # It fades in the forecast.
    for span in range(len(out.base_load_ahead)):
        base_kw = node.base_load_ahead_kw[span] + surprise_kw * 0.7 / (1.0 + SPAN_EDGES[span])
        out.base_load_ahead[span] = clip(3.0 * base_kw / unit_kw - 1.5, 5.0)
        arriving_kw = busyness * node.arriving_ahead_kw[span]
        out.arriving_ahead[span] = 2.0 * np.log1p(min(arriving_kw / unit_kw, 10.0))


@inner_kernel(inline="never")
def _describe_aging(node: Record, model: Record, site: Record, value: float, out: Record) -> None:
    """Write a kWh's aging cost and the hot spot at some loads: after one step, and if they last."""
    out.is_thermal, out.is_proxy = model.aging == THERMAL, model.aging == PROXY
    if model.aging == NO_AGING:
        return
    decays = model.oil_decay, model.winding_decay
    for lasts in range(2):
        for index, load_pu in enumerate(_LOADS_PU):
            load_kw = load_pu * model.rated_kw
            cost = aging.step_slope(model, load_kw, site.ambient_c, site.step_hours)
            out.aging_cost[lasts, index] = log_cost(cost / (site.step_hours * value))
            if model.aging == THERMAL and index > 0:
                hot_spot_c = aging.hot_spot_after(model, load_kw, site.ambient_c)[0]
                out.hot_spot[lasts, index - 1] = clip((hot_spot_c - node.max_hot_spot_c) / 25, 4.0)
        model.oil_decay = model.winding_decay = 0.0  # Without lags, a step gives the steady state.
    model.oil_decay, model.winding_decay = decays
    if model.aging == THERMAL:
        oil_rise = (node.top_oil_c - site.ambient_c) / max(node.top_oil_rise_k, 1.0)
        out.top_oil = clip(3.0 * oil_rise - 2.5, 4.0)
        out.oil_lag = clip(np.log(node.oil_lag_hours / 3.0), 2.0)


@inner_kernel(inline="never")
def _describe_path(
    demand: Record, tree: Array, n: int, models: Array, site: Record, value: float, out: Record
) -> int:
    """Write what is left for an EV at node `n`, and at what cost, after the more urgent ones.

    Returns its main node: the nearest that ages, or else the nearest that limits.
    """
    band, upper_share = _band(demand)
    main, main_ahead_kw = n, 0.0
    room_kw, room_pu, cost = np.inf, np.inf, 0.0
    while n >= 0:
        model, bands_kw = models[n], tree[n].ahead_kw
        ahead_kw = bands_kw[band] * (1 - upper_share) + bands_kw[band + 1] * upper_share
        room_kw = min(room_kw, model.headroom_kw - ahead_kw)
        room_pu = min(room_pu, (model.headroom_kw - ahead_kw) / tree[n].unit_kw)
        cost += aging.step_slope(model, model.base_kw + ahead_kw, site.ambient_c, site.step_hours)
        if n == main or (models[main].aging == NO_AGING and model.aging != NO_AGING):
            main, main_ahead_kw = n, ahead_kw
        n = tree[n].above
    unit_kw = tree[main].unit_kw
    out.room_in_chargers = clip(0.5 * room_kw / demand.max_kw, 1.5)
    out.room = clip(3.0 * room_pu, 3.0)
    out.aging_cost = log_cost(cost / (site.step_hours * value))
    out.load_before = clip(2.0 * (models[main].base_kw + main_ahead_kw) / unit_kw - 2.0, 4.0)
    out.rank = 3.0 * main_ahead_kw / max(tree[main].can_take_kw, 1e-9) - 1.5
    out.charger_size = clip(0.7 * np.log(demand.max_kw / (0.1 * unit_kw)), 2.0)
    return main


@inner_kernel(inline="never")
def _describe_stay(hours: float, node: Record, below: Record, site: Record, out: Record) -> None:
    """Write the base load and the demand that an EV's main node expects in these next hours."""
    hours, base_kwh, arriving_kwh = min(hours, SPAN_EDGES[-1]), 0.0, 0.0
    for span in range(len(SPAN_EDGES) - 1):
        inside = max(min(hours, SPAN_EDGES[span + 1]) - SPAN_EDGES[span], 0.0)
        base_kwh += inside * node.base_load_ahead_kw[span]
        arriving_kwh += inside * node.arriving_ahead_kw[span]
    rise_kw = base_kwh / hours - node.usual_base_load_kw
    out.base_load_rise = clip(6.0 * rise_kw / below.unit_kw, 4.0)
    demand_kwh = arriving_kwh * _busyness(node, site) + below.need_kwh
    out.demand = 2.0 * np.log1p(min(demand_kwh / (hours * below.unit_kw), 10.0)) - 1.5
