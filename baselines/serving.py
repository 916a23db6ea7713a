"""The allocator under every priority rule: EVs in turn take all that their path allows."""

import numpy as np

from evtx_gym.core.aging import step_slope
from evtx_gym.problem.decoding import GridObservation, Observation
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError
from evtx_gym.support.jit import inner_kernel, kernel


def nodes_now(scenario: WritableScenario, seen: Observation) -> Array:
    """Node records as [row, node], with the base load, headroom and heat that a batch shows."""
    count = len(scenario.nodes)
    nodes = np.repeat(scenario.node_records[None], len(seen.progress), axis=0)
    if not isinstance(seen, GridObservation):
        nodes["base_kw"] = seen.base_load_kw[:, None]
        nodes["headroom_kw"] = seen.headroom_kw[:, None]
        return nodes
    view = seen.nodes
    if view.parent.shape[1] < count or not ((seen.node >= 0) & (seen.node < count)).all():
        raise InputError(f"These observations are not from {scenario.name}, which it was made for.")
    nodes["base_kw"] = view.base_load_kw[:, :count]
    nodes["headroom_kw"] = view.headroom_kw[:, :count]
    nodes["top_oil_c"] = view.top_oil_c[:, :count]
    nodes["winding_k"] = (view.hot_spot_c - view.top_oil_c)[:, :count]
    return nodes


def serve_in_order(
    scenario: WritableScenario,
    seen: Observation,
    priority: Array,
    benefit: Array | None = None,
    update_cost: bool = True,
) -> Array:
    """Each slot's power, for a batch. The highest priority goes first; in a tie, the lowest slot.

    An EV is skipped if its share would be under its floor, or if it has a `benefit` and that is
    under the cost of one more kW: at the load so far or, without `update_cost`, at the base load.
    """
    if isinstance(seen, GridObservation):
        node, min_kw, price, ambient_c = seen.node, seen.min_kw, seen.price_per_kwh, seen.ambient_c
    else:
        node, min_kw = np.zeros(priority.shape, np.int64), np.zeros_like(priority)
        price = ambient_c = np.zeros(len(priority))
    return _serve(
        nodes_now(scenario, seen),
        np.argsort(-priority, axis=1, kind="stable"),
        node,
        np.minimum(seen.max_kw, seen.energy_left_kwh / scenario.step_hours),
        min_kw,
        np.full_like(priority, np.inf) if benefit is None else benefit,
        price,
        ambient_c,
        scenario.step_hours,
        update_cost,
    )


@kernel
def _serve(
    nodes: Array,
    order: Array,
    node: Array,
    wanted_kw: Array,
    min_kw: Array,
    benefit: Array,
    price: Array,
    ambient_c: Array,
    hours: float,
    update_cost: bool,
) -> Array:
    power_kw = np.zeros(order.shape)
    for row in range(len(order)):
        for slot in order[row]:
            given_kw = serve_one(
                nodes[row],
                node[row, slot],
                wanted_kw[row, slot],
                min(wanted_kw[row, slot], min_kw[row, slot]),
                benefit[row, slot] - hours * price[row],
                ambient_c[row],
                hours,
                update_cost,
            )
            power_kw[row, slot] = request_kw(given_kw, min_kw[row, slot])
    return power_kw


@inner_kernel
def serve_one(
    nodes: Array,
    node: int,
    wanted_kw: float,
    least_kw: float,
    benefit: float,
    ambient_c: float,
    hours: float,
    update_cost: bool,
) -> float:
    """Give an EV at this node what its path allows, and add that to each `above_kw` on the path.

    It gets nothing if that is under `least_kw`, or if one more kW ages the path by more than
    `benefit`.
    """
    if wanted_kw <= 0.0:
        return 0.0
    given_kw, cost, above = wanted_kw, 0.0, node
    while above >= 0:
        one = nodes[above]
        given_kw = min(given_kw, one.headroom_kw - one.above_kw)
        if given_kw <= 0.0 or given_kw < least_kw:
            return 0.0
        if benefit < np.inf:
            load_kw = one.base_kw + (one.above_kw if update_cost else 0.0)
            cost += step_slope(one, load_kw, ambient_c, hours)
        above = one.parent
    if benefit < cost:
        return 0.0
    while node >= 0:
        nodes[node].above_kw += given_kw
        node = nodes[node].parent
    return given_kw


@inner_kernel
def request_kw(given_kw: float, min_kw: float) -> float:
    """What to ask for. The env would round a small last request down; it caps this at the need."""
    return max(given_kw, min_kw) if given_kw > 0.0 else 0.0
