"""The kinds of site that a grid model was trained on, so that it can tell when it meets another.

A site is described by named facts, such as its step length. Model folders store those names.
"""

from collections.abc import Iterable

import numpy as np

from evtx_gym.core.state import Batch, drivers_of
from evtx_gym.problem.episode import at_or_below
from evtx_gym.problem.network import ProxyAging, ThermalAging
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.scenarios.seeds import FIRST_FORECAST_SEED, scattered_seeds, seed_array

Ranges = dict[str, tuple[float, float]]
Facts = Iterable[tuple[str, float]]

_EPISODES = 16
_MARGIN = 0.2  # Of a range's end. A site that is this near counts as inside.
_THERMAL_CONSTANTS = ("top_oil_rise_k", "hot_spot_rise_k", "oil_minutes")


def ranges_of(scenarios: Iterable[WritableScenario]) -> Ranges:
    """Find the lowest and highest value of each fact about these sites, to three digits."""
    found: dict[str, list[float]] = {}
    for scenario in scenarios:
        for name, value in _facts(scenario):
            found.setdefault(name, []).append(float(f"{value:.3g}"))
    return {name: (min(values), max(values)) for name, values in found.items()}


def outside(trained: Ranges, scenario: WritableScenario) -> list[str]:
    """Return a phrase for each fact in which the scenario lies outside the trained ranges."""
    phrases = []
    for name, ends in ranges_of([scenario]).items():
        if name not in trained:
            phrases.append(f"it has {name}, and no training site did")
            continue
        low, high = trained[name]
        slack = 0.02 * (high - low)
        least, most = low - _MARGIN * abs(low) - slack, high + _MARGIN * abs(high) + slack
        if strays := [value for value in ends if not least <= value <= most]:
            usual = f"{low:g}" if low == high else f"{low:g} to {high:g}"
            phrases.append(f"{name} is {strays[0]:g}, not {usual}")
    return phrases


def _facts(scenario: WritableScenario) -> Facts:
    """Yield a site's facts from some of its training days. One with several values repeats."""
    hours, parents = scenario.step_hours, scenario.node_records["parent"].tolist()
    seeds = scattered_seeds(FIRST_FORECAST_SEED, _EPISODES)
    batch = scenario.batch(seed_array(seeds if scenario.has_training_days else [0]))
    evs = batch.evs[drivers_of(batch)]
    yield "step_hours", hours
    yield "horizon_hours", hours * scenario.steps
    yield "fairness", scenario.fairness
    yield "stay_error", scenario.errors.stay_error
    yield "energy_error", scenario.errors.energy_error
    if len(evs) == 0:
        return
    value = max(evs["penalty_per_kwh"].mean(), 1e-9)
    yield "the median stay in hours", np.median(evs["departure"] - evs["arrival"] + 1) * hours
    yield "the median charge in hours at full power", np.median(evs["energy_kwh"] / evs["max_kw"])
    yield "min_kw over charger power", np.median(evs["min_kw"] / evs["max_kw"])
    yield from (("price over v", price / value) for price in scenario.extent.price_per_kwh)
    yield from _equipment_facts(scenario, batch, value)

    days = len(batch.sites) * hours * scenario.steps / 24
    count = at_or_below(parents, np.bincount(evs["node"], None, len(parents))) / days
    energy_kwh = at_or_below(parents, np.bincount(evs["node"], evs["energy_kwh"], len(parents)))
    base_kw = at_or_below(parents, batch.base_load_kw[:, :-1].mean(axis=0).T)
    for n, node in enumerate(scenario.nodes):
        if count[n] == 0 or not (size_kw := node.rated_kw or node.max_kw):
            continue
        yield "daily charging in hours of a node's size", energy_kwh[n] / days / size_kw
        yield "peak base load over a node's size", np.abs(base_kw[n]).max() / size_kw
        if node.rated_kw is not None:
            yield "EVs a day under a transformer", count[n]
            yield "max_kw over rated_kw", min((node.max_kw or np.inf) / node.rated_kw, 9.0)
        if isinstance(node.aging, ProxyAging):
            yield "proxy aging's alpha", node.aging.alpha
            yield "proxy aging's v × rated_kw × step_hours", value * size_kw * hours
        elif isinstance(node.aging, ThermalAging):
            yield "thermal aging's max_hot_spot_c", node.aging.max_hot_spot_c
            yield "life_price over v × rated_kw", (node.aging.life_price or 0) / (value * size_kw)
            yield from (("air in °C", air_c) for air_c in scenario.extent.ambient_c)
            yield from ((name, getattr(node.aging.model, name)) for name in _THERMAL_CONSTANTS)


def _equipment_facts(scenario: WritableScenario, batch: Batch, value: float) -> Facts:
    """Yield the facts about batteries, sun, the meter and phases. `value` is the drivers' v."""
    if batch.equipment is None:
        return
    root, batteries, extent = scenario.nodes[0], batch.equipment.evs, scenario.extent
    size_kw = root.rated_kw or root.max_kw or batch.evs["max_kw"][0].sum() or 1.0
    if (has_battery := drivers_of(batch) & (batteries["capacity_kwh"] > 0)).any():
        cars, max_kw = batteries[has_battery], batch.evs["max_kw"][has_battery]
        yield "cars' discharge_kw over charger power", np.median(cars["discharge_kw"] / max_kw)
        yield "cars' taper_soc", np.median(cars["taper_soc"])
        yield "cars' efficiency", np.median(cars["efficiency"])
        yield "cars' wear_per_kwh over v", np.median(cars["wear_per_kwh"]) / value
    if len(stores := batteries[0, batteries[0]["stationary"] > 0]):
        power_kw = stores["discharge_kw"].sum()
        yield "storage's power over the first node's size", power_kw / size_kw
        yield "storage in hours at full power", stores["capacity_kwh"].sum() / max(power_kw, 1e-9)
        yield "storage's efficiency", stores["efficiency"].mean()
        yield "storage's wear_per_kwh over v", stores["wear_per_kwh"].mean() / value
    if "sun" in scenario.features:
        yield "peak sun over the first node's size", np.sum(extent.solar_kw) / size_kw
    if (meter := scenario.meter) is not None:
        yield "peak_price_per_kw over v", meter.peak_price_per_kw / value
        yield from (("export price over v", price / value) for price in extent.export_range)
        if (limit_kw := extent.meter_max_kw[0]) < np.inf:
            yield "a meter's max_kw over the first node's size", limit_kw / size_kw
    if (phases := scenario.phases) is not None:
        yield "source_pu less min_pu", phases.source_pu - phases.min_pu
        yield "voltage_price over v", phases.voltage_price / value
        yield "overload_price over v", phases.overload_price / value
        yield "the count of nodes with phases", len(scenario.nodes)
