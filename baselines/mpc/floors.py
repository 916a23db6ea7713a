"""From planned powers to ones that chargers with a `min_kw` can run at."""

import numpy as np

from evtx_gym.core.state import NO_AGING
from evtx_gym.problem.episode import at_or_below
from evtx_gym.problem.network import NO_PARENT
from evtx_gym.support.arrays import Array


def round_to_floors(nodes: Array, node: Array, power_kw: Array, floor_kw: Array) -> Array:
    """Lift powers that are under their floor to it, the nearest first, and drop the others.

    Nodes that age keep their planned load, as does the first, and the rest keep their headroom:
    each to within half a floor.

    Args:
        nodes: The node records, with the present headroom.
        node: Per EV, its node.
        power_kw: Per EV, its planned power.
        floor_kw: Per EV, the least power above zero.
    """
    is_low = (power_kw > 0) & (power_kw < floor_kw)
    if not is_low.any():
        return power_kw
    rounded_kw, parents = np.where(is_low, 0.0, power_kw), nodes["parent"].tolist()
    planned_kw, kept_kw = (
        at_or_below(parents, np.bincount(node, own_kw, len(nodes)))
        for own_kw in (power_kw, rounded_kw)
    )
    follows_plan = (nodes["aging"] != NO_AGING) | (nodes["parent"] == NO_PARENT)
    spare_kw = np.where(follows_plan, planned_kw, nodes["headroom_kw"]) - kept_kw
    low = np.flatnonzero(is_low)
    for ev in low[np.argsort(-power_kw[low] / floor_kw[low], kind="stable")]:
        path = [node[ev]]
        while path[-1] > 0:
            path.append(parents[path[-1]])
        if spare_kw[path].min() >= 0.5 * floor_kw[ev]:
            rounded_kw[ev] = floor_kw[ev]
            spare_kw[path] -= floor_kw[ev]
    return rounded_kw
