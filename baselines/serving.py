"""The allocator under every priority rule: EVs in turn take all that their path allows."""

import numpy as np

from evtx_gym.core.aging import step_slope
from evtx_gym.problem.decoding import GridObservation, Observation
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError
from evtx_gym.support.jit import kernel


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
    rows, count = len(priority), len(scenario.nodes)
    nodes = np.repeat(scenario.node_records[None], rows, axis=0)
    if isinstance(seen, GridObservation):
        view = seen.nodes
        nodes["base_kw"], nodes["headroom_kw"] = (
            view.base_load_kw[:, :count],
            view.headroom_kw[:, :count],
        )
        nodes["top_oil_c"] = view.top_oil_c[:, :count]
        nodes["winding_k"] = (view.hot_spot_c - view.top_oil_c)[:, :count]
        node, min_kw, price, ambient_c = seen.node, seen.min_kw, seen.price_per_kwh, seen.ambient_c
    else:
        nodes["base_kw"], nodes["headroom_kw"] = (
            seen.base_load_kw[:, None],
            seen.headroom_kw[:, None],
        )
        node, min_kw = np.zeros(priority.shape, np.int64), np.zeros_like(priority)
        price = ambient_c = np.zeros(rows)
    if not ((node >= 0) & (node < count)).all():
        raise InputError(f"These observations are not from {scenario.name}, which it was made for.")
    return _serve(
        nodes,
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
