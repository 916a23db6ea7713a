"""The observation as tables, which have the same columns for every scenario."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from gymnasium.spaces import Box, Dict

from evtx_gym.core.state import Batch, drivers_of
from evtx_gym.core.tables import BOUND, COLUMNS, UNITS, TableArrays, write_tables
from evtx_gym.envs import templates
from evtx_gym.problem.episode import at_or_below
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.support.arrays import Array

_HISTORY_VALUES = 20_000  # The size of the sample of training episodes, in EVs and node-steps.
_KW_WITHOUT_LIMITS, _FEWEST_EVS = 100.0, 10.0

_units_by_scenario: WeakKeyDictionary[WritableScenario, Array] = WeakKeyDictionary()


class Tables:
    """Shows a batch of either env as tables.

    Attributes:
        space: The space of one row's tables.
    """

    def __init__(self, scenarios: Sequence[WritableScenario], batch: Batch) -> None:
        self._batch, self._templates, shape = batch, batch.templates, templates.shape_of(scenarios)
        if not batch.on_grid:  # The paper's own templates hold only the clock.
            self._templates = templates.grid_templates(scenarios)[0]
        self._price_steps, self._rows = shape.prices, np.arange(len(batch.sites))
        self._units = np.ones((len(scenarios), shape.nodes), UNITS)
        for units, scenario in zip(self._units, scenarios, strict=True):
            if scenario not in _units_by_scenario:
                _units_by_scenario[scenario] = _units_of(scenario)
            units[: len(scenario.nodes)] = _units_by_scenario[scenario]
        counts = {"site": (), "evs": (shape.slots,), "nodes": (shape.nodes,)}
        shapes = {key: (*counts[key], len(names)) for key, names in COLUMNS.items()}
        boxes: dict[str, Any] = {key: Box(-BOUND, BOUND, shapes[key]) for key in shapes}
        boxes["mask"] = Box(0, 1, (shape.slots,), np.bool_)
        # One more than the last index, since Gymnasium's checker warns about equal bounds.
        boxes["ev_node"] = Box(0, shape.nodes, (shape.slots,), np.int64)
        boxes["node_parent"] = Box(-1, shape.nodes, (shape.nodes,), np.int64)
        self.space = Dict(list(boxes.items()))
        self._forms = {key: ((len(self._rows), *s.shape), s.dtype) for key, s in boxes.items()}

    def observe(
        self, rows: Array | None = None, out: dict[str, Array] | None = None
    ) -> dict[str, Array]:
        """Write these rows, or all, into `out` or else into fresh arrays as [row, ...]."""
        rows = self._rows if rows is None else rows
        if out is None:
            out = {key: np.zeros(*form) for key, form in self._forms.items()}
        else:
            for values in out.values():
                values[rows] = 0
        arrays = TableArrays(**out)
        write_tables(self._batch, self._templates, self._units, self._price_steps, rows, arrays)
        return out


def _units_of(scenario: WritableScenario) -> Array:
    """Find the sizes that scale each node's values, as `UNITS` records.

    They come from the ratings and from training days, never from an episode that is played. A node
    without a rating or a limit takes the size of the node above it. If that is the first node, it
    takes the sum of the sizes just below it.
    """
    nodes, parents = scenario.node_records, scenario.node_records["parent"].tolist()
    size_kw = np.where(nodes["rated_kw"] > 0, nodes["rated_kw"], nodes["max_kw"])
    has_size, below_kw = (size_kw > 0) & (size_kw < np.inf), np.zeros(len(nodes))
    for index in range(len(nodes) - 1, 0, -1):
        below_kw[parents[index]] += size_kw[index] if has_size[index] else below_kw[index]
    for index in np.flatnonzero(~has_size).tolist():
        size_kw[index] = size_kw[parents[index]] if index else below_kw[0] or _KW_WITHOUT_LIMITS
    money, evs_a_day = 1.0, np.zeros(len(nodes))
    if scenario.has_training_days:
        history = scenario.usual.history(_HISTORY_VALUES)
        evs = history.evs[drivers_of(history)]
        money = round(evs["penalty_per_kwh"].sum() / max(len(evs), 1), 9) or money
        counts = np.bincount(evs["node"], minlength=len(nodes)) / len(history.sites)
        evs_a_day = at_or_below(parents, counts)
    units = np.zeros(len(nodes), UNITS)
    units["per_kw"], units["per_money"] = 1 / size_kw, 1 / money
    units["per_ev"] = 1 / np.maximum(evs_a_day, _FEWEST_EVS)
    return units
