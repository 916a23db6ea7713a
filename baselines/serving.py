"""The allocator under every priority rule: EVs in turn take all that their path allows."""

import numpy as np

from evtx_gym.core.aging import step_slope
from evtx_gym.problem.decoding import GridObservation, Observation
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError
from evtx_gym.support.jit import kernel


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
            if wanted_kw[row, slot] <= 0.0:
                continue
            given_kw, cost, above = wanted_kw[row, slot], hours * price[row], node[row, slot]
            while above >= 0:
                one = nodes[row, above]
                given_kw = min(given_kw, max(one.headroom_kw - one.above_kw, 0.0))
                if benefit[row, slot] < np.inf:
                    load_kw = one.base_kw + (one.above_kw if update_cost else 0.0)
                    cost += step_slope(one, load_kw, ambient_c[row], hours)
                above = one.parent
            if benefit[row, slot] < cost or given_kw < min(wanted_kw[row, slot], min_kw[row, slot]):
                continue
            # The env would round a small last request down to nothing; it caps this at the need.
            power_kw[row, slot], above = max(given_kw, min_kw[row, slot]), node[row, slot]
            while above >= 0:
                nodes[row, above].above_kw += given_kw
                above = nodes[row, above].parent
    return power_kw
