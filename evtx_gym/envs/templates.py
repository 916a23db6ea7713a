"""Observation *templates*: the values that all episodes of a scenario share, step by step.

They are the site's settings, the clock, and forecasts from its training days. The kernels copy a
step's template, and then write what belongs to the episode over it.
"""

from collections.abc import Sequence
from dataclasses import astuple
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from evtx_gym.core.state import Batch, drivers_of
from evtx_gym.problem.episode import at_or_below
from evtx_gym.problem.network import Node, ThermalAging
from evtx_gym.problem.observations import grid_layout as layout
from evtx_gym.problem.observations.grid_layout import ADDED, HEADER, NODE, SITE, Shape
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.support.arrays import Array

_HISTORY_VALUES = 650_000  # The size of the sample of training episodes, in EVs and node-steps.
_FEWEST_STAYS = 60  # A period with fewer shows the stays of the whole day.
_FIRST_BY_SLOT = list(ADDED).index("batteries")  # The added blocks from here on share nothing.

_blocks_by_scenario: WeakKeyDictionary[WritableScenario, dict[str, Array]] = WeakKeyDictionary()


def shape_of(scenarios: Sequence[WritableScenario]) -> Shape:
    """The shape of EVGrid-v0's observation that holds all these scenarios, padded with zeros."""

    def steps_shown(series: str) -> int:
        """A series that never changes shows one value."""
        varying = [s.steps for s in scenarios if len(set(getattr(s.extent, series))) > 1]
        return min(max(varying, default=1), layout.MOST_PRICE_STEPS)

    features = frozenset().union(*(scenario.features for scenario in scenarios))
    nodes, slots = max(len(s.nodes) for s in scenarios), max(s.slots for s in scenarios)
    shape = Shape(nodes, slots, steps_shown("price_per_kwh"), features)
    if "meter" not in features:
        return shape
    return shape._replace(exports=steps_shown("export_range"), limits=steps_shown("meter_max_kw"))


def paper_templates(scenarios: Sequence[WritableScenario]) -> Array:
    """EVTransformer-v0's templates, as [scenario, step, value]: progress and the clock."""
    return np.array([np.column_stack([*_time(s).values()]) for s in scenarios], np.float32)


def grid_templates(scenarios: Sequence[WritableScenario]) -> tuple[Array, Array]:
    """EVGrid-v0's templates, with 0 for the values that episodes set.

    Returns:
        What comes before the slots, and the start of the added blocks, as [scenario, step, value].
    """
    whole, steps = shape_of(scenarios), max(scenario.steps for scenario in scenarios)
    shape = whole._replace(slots=0, prices=0)
    tables = np.zeros((len(scenarios), steps + 1, shape.starts[_FIRST_BY_SLOT]), np.float32)
    for table, scenario in zip(tables, scenarios, strict=True):
        if scenario not in _blocks_by_scenario:
            _blocks_by_scenario[scenario] = _shared_blocks(scenario)
        padded = _blocks(shape, table)
        for name, values in _blocks_by_scenario[scenario].items():
            padded[name][: len(values), : values.shape[1]] = values
    SITE.write(tables, node_count=whole.nodes, slot_count=whole.slots, price_count=whole.prices)
    if whole.features:
        counts = {"export_count": whole.exports, "limit_count": whole.limits}
        HEADER.write(shape.added(tables)["header"], **dict.fromkeys(whole.features, 1), **counts)
    first, added = np.split(tables, [shape.first_slot], axis=2)
    return np.ascontiguousarray(first), np.ascontiguousarray(added)


def _blocks(shape: Shape, table: Array) -> dict[str, Array]:
    """Views of a template's blocks by name, each as [step, count, value]."""
    site, nodes, _, _ = shape.split(table)
    return {"site": site[:, None], "nodes": nodes, **shape.added(table)}


def _time(scenario: WritableScenario) -> dict[str, Array]:
    """Progress and the clock as each step starts, and at the end."""
    steps = np.arange(scenario.steps + 1)
    angle = (scenario.start_hour + steps * scenario.step_hours) * np.pi / 12
    sine, cosine = np.round([np.sin(angle), np.cos(angle)], 9)  # The same on every machine.
    return {"progress": steps / scenario.steps, "clock_sin": sine, "clock_cos": cosine}


def _shared_blocks(scenario: WritableScenario) -> dict[str, Array]:
    """One scenario's template, without padding, as `_blocks`."""
    shape = Shape(len(scenario.nodes), 0, 0, scenario.features)
    blocks = _blocks(shape, np.zeros((scenario.steps + 1, shape.size), np.float32))
    site, hours = blocks["site"][:, 0], scenario.step_hours
    SITE.write(site, step_hours=hours, hours_to_end=np.arange(scenario.steps, -1, -1) * hours)
    SITE.write(site, fairness=scenario.fairness, **_time(scenario), **scenario.errors._asdict())
    NODE.write(blocks["nodes"], present=1.0, parent=scenario.node_records["parent"])
    for index, node in enumerate(scenario.nodes):
        _write_settings(node, blocks["nodes"][:, index])
    for name in scenario.features & {"meter", "phases"}:
        _write_attributes(ADDED[name].block, blocks[name], getattr(scenario, name))
    if scenario.phases is not None:
        ohms = [astuple(node.impedance) if node.impedance else (0,) * 4 for node in scenario.nodes]
        layout.LINE.write(blocks["lines"], impedance_ohm=np.array(ohms))
        low_pu, high_pu = scenario.phases.aim_pu
        layout.PHASES.write(blocks["phases"], min_pu=low_pu, max_pu=high_pu)
    if scenario.has_training_days:
        _write_forecasts(scenario, scenario.usual.history(_HISTORY_VALUES), blocks)
    return blocks


def _write_attributes(block: layout.Block, out: Array, source: Any) -> None:
    """Write those attributes of `source` that the block has a value for, unless they are None."""
    for name in block.length:
        if (value := getattr(source, name, None)) is not None:
            block.write(out, **{name: value})


def _write_settings(node: Node, out: Array) -> None:
    """Write a node's limit, its rating and the constants of its aging."""
    NODE.write(out, max_kw=node.max_kw or 0.0, has_max_kw=float(node.max_kw is not None))
    NODE.write(out, rated_kw=node.rated_kw or 0.0)
    _write_attributes(NODE, out, node.aging)
    if isinstance(node.aging, ThermalAging):
        model = node.aging.model
        _write_attributes(NODE, out, model)
        NODE.write(out, thermal=1.0, plain_paper=float(model.paper == "plain"))
        NODE.write(out, oil_lag_hours=model.lag_hours[0], winding_lag_hours=model.lag_hours[1])


def _write_forecasts(scenario: WritableScenario, history: Batch, blocks: dict[str, Array]) -> None:
    """Write what is usual, as means and quantiles over a batch of training episodes."""
    hours, drivers = scenario.step_hours, drivers_of(history)
    evs, counts = history.evs[drivers], drivers.sum(axis=1)

    def by_subtree(by_node: Array) -> Array:
        """Sum values given as [step, node] over everything at or below each node."""
        return at_or_below(scenario.node_records["parent"].tolist(), by_node.T).T

    def arriving(weights: Array | float) -> Array:
        """The mean of what arrives, as [step, node], if each EV counts with its weight."""
        totals = np.zeros((scenario.steps, len(scenario.nodes)))
        np.add.at(totals, (evs["arrival"], evs["node"]), weights)
        return by_subtree(totals / len(counts))

    base_kw, nodes = by_subtree(history.base_load_kw[:, :-1].mean(axis=0)), blocks["nodes"][:-1]
    arriving_kw = arriving(evs["energy_kwh"]) / hours
    NODE.write(nodes, usual_arrivals=arriving(1.0).cumsum(axis=0), usual_base_load_kw=base_kw)
    NODE.write(nodes, base_load_ahead_kw=_means_ahead(base_kw, hours, base_kw[-1]))
    NODE.write(nodes, arriving_ahead_kw=_means_ahead(arriving_kw, hours, 0 * arriving_kw[-1]))
    if len(evs):
        spread = round(counts.std() / counts.mean(), 9)
        SITE.write(blocks["site"], arrivals_spread=spread, **_usual_drivers(scenario, evs))
    if len(evs) and "drivers" in blocks:
        usual = round(evs["penalty_per_kwh"].mean(), 9)
        layout.DRIVERS.write(blocks["drivers"], usual_penalty_per_kwh=usual)
    if history.equipment is not None and history.equipment.solar_kw.size:
        solar_kw = by_subtree(history.equipment.solar_kw[:, :-1].mean(axis=0))
        ahead_kw = _means_ahead(solar_kw, hours, solar_kw[-1])
        layout.SUN.write(blocks["sun"][:-1], usual_solar_kw=solar_kw, solar_ahead_kw=ahead_kw)


def _usual_drivers(scenario: WritableScenario, evs: Array) -> dict[str, Array]:
    """Quantiles of these EVs' energies, of their stays by time of arrival, and of their errors."""

    def quantiles(values: Array) -> Array:
        return np.round(np.quantile(values, layout.QUANTILES), 9)

    stay, stated = (evs[end] - evs["arrival"] + 1 for end in ("departure", "stated_departure"))
    clock_hour = (scenario.start_hour + evs["arrival"] * scenario.step_hours + 1e-3) % 24
    period = (clock_hour * layout.ARRIVAL_PERIODS / 24).astype(int)
    by_period = [stay[period == number] for number in range(layout.ARRIVAL_PERIODS)]
    usual = [quantiles(stays if len(stays) >= _FEWEST_STAYS else stay) for stays in by_period]
    return {
        "stay_errors": quantiles(np.log(stated / stay)),
        "energy_errors": quantiles(np.log(evs["stated_energy_kwh"] / evs["energy_kwh"])),
        "usual_stay_hours": np.concatenate(usual) * scenario.step_hours,
        "usual_energy_kwh": quantiles(evs["energy_kwh"]),
    }


def _means_ahead(values: Array, step_hours: float, past_the_end: Array) -> Array:
    """The mean of [step, node] values over each span after each step, as [step, node, span].

    Spans need not be whole steps, so the means are differences of the running integral.
    """
    steps = len(values)
    held = np.vstack([values, past_the_end])
    running = np.vstack([np.zeros_like(past_the_end), values.cumsum(axis=0)])
    spans = np.array(layout.OUTLOOK_HOURS) / step_hours
    edges = np.arange(1, steps + 1)[:, None] + spans
    whole = np.minimum(edges.astype(int), steps)
    totals = running[whole] + (edges - whole)[..., None] * held[whole]
    return np.round(np.diff(totals, axis=1) / np.diff(spans)[:, None], 9).transpose(0, 2, 1)
