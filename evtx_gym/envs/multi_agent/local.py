"""What one charger sees with no message from any other: its EV, the clock, prices and its voltage.

A view is the `LOCAL` block, and then the prices as the site's observation has them. Its values keep
the names and the scales that they have there, and are 0 where the site lacks their feature.
`LOCAL.length` lists the names, and `LOCAL.read(view, "voltage_pu")` gives one in its own unit.
"""

import numpy as np
from gymnasium.spaces import Box

from evtx_gym.envs.templates import shape_of
from evtx_gym.problem.observations import grid_layout as layout
from evtx_gym.problem.observations.grid_layout import (
    BATTERY,
    LINE,
    PHASES,
    SITE,
    SLOT,
    SLOT_PHASE,
    Shape,
)
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.support.arrays import Array

# The values that a view copies, by the block of the site's observation that they come from.
_SOURCES = {
    "site": (SITE, ("clock_sin", "clock_cos", "step_hours", "hours_to_end")),
    "slots": (SLOT, tuple(name for name in SLOT.length if name != "node")),
    "batteries": (BATTERY, tuple(BATTERY.length)),
    "phases": (PHASES, ("min_pu", "max_pu")),
    "slot_phases": (SLOT_PHASE, ("last_kw",)),
}
LOCAL = layout.block_of(
    **{name: getattr(block.scale, name) for block, names in _SOURCES.values() for name in names},
    voltage_pu=1,  # In the last step, on its EV's phase or the lowest of three. 0 without an EV.
)


def local_views(observations: Array, shape: Shape, rows: Array, slots: Array) -> Array:
    """From observations as [row, value], the view of each slot `slots[i]` of row `rows[i]`."""
    site, _, by_slot, prices = shape.split(observations)
    blocks = {"site": site[:, None], "slots": by_slot, **shape.added(observations)}
    views = np.zeros((len(rows), LOCAL.size + shape.prices), np.float32)
    views[:, LOCAL.size :] = prices[rows]
    for source, (block, names) in _SOURCES.items():
        if source in blocks:
            values = blocks[source][rows, 0 if source in ("site", "phases") else slots]
            first = getattr(LOCAL.at, names[0])
            views[:, first : first + len(names)] = values[:, [getattr(block.at, n) for n in names]]
    if "phases" in shape.features:
        nodes = SLOT.read(by_slot[rows, slots], "node").astype(int)
        phases = SLOT_PHASE.read(blocks["slot_phases"][rows, slots], "phase")[:, None]
        is_used = (phases == 0) | (phases == [1, 2, 3])
        voltages = LINE.read(blocks["lines"][rows, nodes], "voltage_pu")
        lowest = voltages.min(axis=1, where=is_used, initial=np.inf)
        LOCAL.write(views, voltage_pu=lowest * LOCAL.read(views, "connected"))
    return views


class LocalViews:
    """The observations of a team in which each charger has the local view."""

    slots = 1

    def __init__(self, scenario: WritableScenario) -> None:
        self._shape, self._slots = shape_of([scenario]), np.arange(scenario.slots)

    def observe(self, observation: Array) -> Array:
        """Every charger's view of the site's observation, as [agent, value]."""
        return local_views(observation[None], self._shape, np.zeros_like(self._slots), self._slots)

    def bounds(self, whole: Box) -> tuple[Array, Array]:
        """The least and the most that each charger sees, from the site's observation space."""
        # A bound on a node or a phase is no index. So all read node 0, with the highest voltage.
        ends = np.stack([whole.low, whole.high])
        SLOT.write(self._shape.split(ends)[2], node=0)
        if "phases" in self._shape.features:
            added = self._shape.added(ends)
            SLOT_PHASE.write(added["slot_phases"], phase=0)
            LINE.write(added["lines"], voltage_pu=LINE.read(added["lines"][1], "voltage_pu").max())
        return self.observe(ends[0]), self.observe(ends[1])
