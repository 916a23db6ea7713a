"""The part of an observation that all of a scenario's episodes share, and the grid's bounds."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from gymnasium.spaces import Box

from evtx_gym.core.draws import MOST_SHOCK, UNSTATED
from evtx_gym.problem import grid_layout
from evtx_gym.problem.episode import at_or_below
from evtx_gym.problem.grid_layout import NODE, SITE, SLOT, Shape
from evtx_gym.problem.network import Node, ThermalAging
from evtx_gym.problem.thermal import lag_targets
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.scenarios.seeds import FIRST_FORECAST_SEED, scattered_seeds, seed_array
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array

_HISTORY_EPISODES = 256
_HISTORY_VALUES = 650_000  # Large scenarios get fewer episodes.
_FEWEST_STAYS = 60  # A period with fewer shows the stays of the whole day.
_MARGIN = 1.001  # For rounding.

_known: WeakKeyDictionary[WritableScenario, Array] = WeakKeyDictionary()


def shape_of(scenarios: Sequence[WritableScenario]) -> Shape:
    """The shape that holds them all. Smaller ones leave nodes, slots and prices at zero."""
    varying = [s.steps for s in scenarios if np.ptp(s.extent.price_per_kwh) > 0]
    return Shape(
        max(len(scenario.nodes) for scenario in scenarios),
        max(scenario.slots for scenario in scenarios),
        min(max(varying, default=1), grid_layout.MOST_PRICE_STEPS),
    )


def outlooks(scenarios: Sequence[WritableScenario]) -> Array:
    """The site's and the nodes' blocks as [scenario, step, value], with 0 for what episodes set."""
    shape, steps = shape_of(scenarios), max(scenario.steps for scenario in scenarios)
    tables = np.zeros((len(scenarios), steps + 1, shape.first_slot), np.float32)
    for table, scenario in zip(tables, scenarios, strict=True):
        own = _outlook(scenario)
        table[: len(own), : own.shape[1]] = own
    SITE.write(tables, node_count=shape.nodes, slot_count=shape.slots, price_count=shape.prices)
    return tables


def clocks(scenarios: Sequence[WritableScenario]) -> Array:
    """All that the paper's episodes share, as [scenario, step, sine and cosine]."""
    return np.array([np.column_stack([*_clock(one).values()]) for one in scenarios], np.float32)


def _clock(scenario: WritableScenario) -> dict[str, Array]:
    """The sine and cosine of the clock time at each step's start, and at the end."""
    hours = scenario.start_hour + np.arange(scenario.steps + 1) * scenario.step_hours
    angle = hours * np.pi / 12
    return {"clock_sin": np.round(np.sin(angle), 9), "clock_cos": np.round(np.cos(angle), 9)}


def _outlook(scenario: WritableScenario) -> Array:
    if scenario not in _known:
        steps = np.arange(scenario.steps + 1)
        site = np.zeros((len(steps), SITE.size), np.float32)
        nodes = np.zeros((len(steps), len(scenario.nodes), NODE.size), np.float32)
        SITE.write(
            site,
            progress=steps / scenario.steps,
            step_hours=scenario.step_hours,
            hours_to_end=(scenario.steps - steps) * scenario.step_hours,
            fairness=scenario.fairness,
            **_clock(scenario),
            **scenario.errors._asdict(),
        )
        NODE.write(nodes, present=1.0, parent=scenario.node_records["parent"])
        for index, node in enumerate(scenario.nodes):
            NODE.write(nodes[:, index], **_settings(node))
        if scenario.has_training_days:
            _write_history(scenario.usual, site, nodes)
        _known[scenario] = np.hstack([site, nodes.reshape(len(steps), -1)])
    return _known[scenario]


def _settings(node: Node) -> dict[str, Any]:
    settings = {
        "has_max_kw": float(node.max_kw is not None),
        "max_kw": node.max_kw or 0.0,
        "rated_kw": node.rated_kw or 0.0,
        "alpha": getattr(node.aging, "alpha", 0.0),
    }
    if not isinstance(node.aging, ThermalAging):
        return settings
    model = node.aging.model
    named = {**vars(node.aging), **vars(model)}
    return {
        **settings,
        **{name: value for name, value in named.items() if name in NODE.length},
        "thermal": 1.0,
        "oil_lag_hours": model.k11 * model.oil_minutes / 60,
        "winding_lag_hours": model.k22 * model.winding_minutes / 60,
        "plain_paper": float(model.paper == "plain"),
    }


def _write_history(scenario: WritableScenario, site: Array, nodes: Array) -> None:
    """What training episodes say is usual."""
    steps, count, hours = scenario.steps, len(scenario.nodes), scenario.step_hours
    affordable = _HISTORY_VALUES // (scenario.most_evs + steps * count)
    episodes = min(max(affordable, 8), _HISTORY_EPISODES)
    evs, counts, own_kw = _history(scenario, episodes)
    parents = scenario.node_records["parent"].tolist()

    def arriving(weights: Array | None) -> Array:
        own = np.bincount(evs["node"] * steps + evs["arrival"], weights, count * steps)
        return at_or_below(parents, own.reshape(count, steps) / episodes).T

    base_kw = at_or_below(parents, own_kw.T).T
    NODE.write(
        nodes[:-1],
        usual_arrivals=arriving(None).cumsum(axis=0),
        usual_base_load_kw=base_kw,
        base_load_ahead_kw=_means_ahead(base_kw, hours, base_kw[-1]),
        arriving_ahead_kw=_means_ahead(arriving(evs["energy_kwh"]) / hours, hours, 0 * base_kw[-1]),
    )
    if len(evs):
        SITE.write(site, arrivals_spread=round(counts.std() / counts.mean(), 9))
        SITE.write(site, **_usual_drivers(scenario, evs))


def _history(scenario: WritableScenario, episodes: int) -> tuple[Array, Array, Array]:
    """All EVs of some training episodes, each episode's count, and the mean base loads."""
    batch = scenario.batch(seed_array(scattered_seeds(FIRST_FORECAST_SEED, episodes)))
    counts = batch.sites["ev_count"].copy()  # A view would keep the whole batch in memory.
    evs = batch.evs[np.arange(scenario.most_evs) < counts[:, None]]
    return evs, counts, batch.base_load_kw[:, :-1].mean(axis=0)


def _usual_drivers(scenario: WritableScenario, evs: Array) -> dict[str, Array]:
    def quantiles(values: Array) -> Array:
        return np.round(np.quantile(values, grid_layout.QUANTILES), 9)

    stay, stated = (evs[end] - evs["arrival"] + 1 for end in ("departure", "stated_departure"))
    clock_hour = (scenario.start_hour + evs["arrival"] * scenario.step_hours + 1e-3) % 24
    period = (clock_hour * grid_layout.ARRIVAL_PERIODS / 24).astype(int)
    by_period = [stay[period == number] for number in range(grid_layout.ARRIVAL_PERIODS)]
    usual = [quantiles(own if len(own) >= _FEWEST_STAYS else stay) for own in by_period]
    return {
        "stay_errors": quantiles(np.log(stated / stay)),
        "energy_errors": quantiles(np.log(evs["stated_energy_kwh"] / evs["energy_kwh"])),
        "usual_stay_hours": np.concatenate(usual) * scenario.step_hours,
        "usual_energy_kwh": quantiles(evs["energy_kwh"]),
    }


def _means_ahead(values: Array, step_hours: float, past_the_end: Array) -> Array:
    """From [step, node], the mean over each span after each step, as [step, node, span]."""
    steps = len(values)
    held = np.vstack([values, past_the_end])
    running = np.vstack([np.zeros_like(past_the_end), values.cumsum(axis=0)])
    spans = np.array(grid_layout.OUTLOOK_HOURS) / step_hours
    edges = np.arange(1, steps + 1)[:, None] + spans
    whole = np.minimum(edges.astype(int), steps)
    totals = running[whole] + (edges - whole)[..., None] * held[whole]
    return np.round(np.diff(totals, axis=1) / np.diff(spans)[:, None], 9).transpose(0, 2, 1)


def observation_space(scenarios: Sequence[WritableScenario], tables: Array) -> Box:
    """Bounds that every observation of these scenarios keeps. `tables` is their `outlooks`."""
    shape = shape_of(scenarios)
    low, high = np.zeros((2, shape.size), np.float32)
    low[: shape.first_slot], high[: shape.first_slot] = tables.min((0, 1)), tables.max((0, 1))
    for scenario in scenarios:
        ends = _MARGIN * _extremes(scenario, shape)
        low, high = np.minimum(low, ends.min(axis=0)), np.maximum(high, ends.max(axis=0))
    low = np.minimum(low, 0)
    return Box(low, np.where(high > 0, high, 1).astype(np.float32))


def _extremes(scenario: WritableScenario, shape: Shape) -> Array:
    """Two observations: with the least and with the most of everything that episodes set."""
    ends, extent = np.zeros((2, shape.size), np.float32), scenario.extent
    site, nodes, slots, prices = shape.split(ends)
    most = _most_by_slot(scenario)
    SITE.write(site, ambient_c=np.array(extent.ambient_c))
    SLOT.write(slots[0], hours_left=-most["hours_connected"])
    SLOT.write(slots[1], connected=1 / _MARGIN, node=len(scenario.nodes) - 1, **most)
    prices[:] = np.array(extent.price_per_kwh)[:, None]

    parents = scenario.node_records["parent"].tolist()
    base_kw = at_or_below(parents, extent.base_load_kw)
    chargers_kw = at_or_below(parents, np.array(scenario.node_slots)) * most["max_kw"]
    for index, node in enumerate(scenario.nodes):
        own, (least_kw, most_kw) = nodes[:, index], base_kw[index]
        limit_kw = limits.MAX_KW if node.max_kw is None else node.max_kw
        NODE.write(own, base_load_kw=base_kw[index], arrivals=scenario.most_evs)
        if not scenario.has_training_days:
            NODE.write(own, usual_base_load_kw=base_kw[index])
            NODE.write(own, base_load_ahead_kw=base_kw[index, :, None])
        if node.max_kw is not None or isinstance(node.aging, ThermalAging):
            NODE.write(own, headroom_kw=limit_kw - min(least_kw, 0.0))
        if isinstance(node.aging, ThermalAging):
            model, charged_kw = node.aging.model, most_kw + chargers_kw[index]
            peak_kw = max(-least_kw, most_kw, min(charged_kw, node.max_kw or np.inf))
            peak_pu = peak_kw * scenario.node_records["per_unit"][index]
            oil_c, rise_k, _ = lag_targets(model, np.array([0.0, peak_pu]), extent.ambient_c)
            NODE.write(own, top_oil_c=oil_c, hot_spot_c=oil_c + rise_k)
    return ends


def _most_by_slot(scenario: WritableScenario) -> dict[str, float]:
    names = ("hours_connected", "hours_left", "energy_kwh", "max_kw", "min_kw", "penalty_per_kwh")
    most = np.zeros(len(names))
    for evs, (drivers,) in scenario.extent.evs:
        stay = evs["departure"] - evs["arrival"] + 1
        drawn_stay = stay * np.exp(MOST_SHOCK * drivers["stay_error"]) + 0.5
        stated_stay = evs["stated_departure"] - evs["arrival"] + 1
        drawn_kwh = evs["energy_kwh"] * np.exp(MOST_SHOCK * drivers["energy_error"]) + 0.01
        columns = (
            stay * scenario.step_hours,
            np.where(evs["stated_departure"] == UNSTATED, drawn_stay, stated_stay)
            * scenario.step_hours,
            np.where(evs["stated_energy_kwh"] == UNSTATED, drawn_kwh, evs["stated_energy_kwh"]),
            evs["max_kw"],
            np.minimum(evs["max_kw"], drivers["min_kw"]),
            evs["penalty"] / (1.0 if drivers["per_kwh"] else evs["energy_kwh"]),
        )
        most = np.maximum(most, [column.max(initial=0.0) for column in columns])
    by_name = dict(zip(names, most.tolist(), strict=True))
    return {**by_name, "energy_left_kwh": by_name["energy_kwh"]}
