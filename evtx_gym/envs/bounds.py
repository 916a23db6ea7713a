"""The bounds of EVGrid-v0's observation, which fit its scenarios."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from evtx_gym.core.draws import MOST_SHOCK, UNSTATED
from evtx_gym.core.equipment.observing import MOST_SHOWN_PU
from evtx_gym.problem.episode import at_or_below
from evtx_gym.problem.network import ThermalAging
from evtx_gym.problem.observations.grid_layout import ADDED, BATTERY, NODE, SITE, SLOT, Shape
from evtx_gym.problem.thermal import lag_targets
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array

_MARGIN = 1.001  # For rounding.


def observation_space(
    scenarios: Sequence[WritableScenario], shape: Shape, outlooks: tuple[Array, Array]
) -> Box:
    """Bounds that every observation of these scenarios keeps."""
    low, high = np.zeros((2, shape.size), np.float32)
    for start, tables in zip((0, shape.first_added), outlooks, strict=True):
        own = slice(start, start + tables.shape[2])
        low[own], high[own] = tables.min((0, 1)), tables.max((0, 1))
    for scenario in scenarios:
        ends = _MARGIN * _extremes(scenario, shape)
        low, high = np.minimum(low, ends.min(axis=0)), np.maximum(high, ends.max(axis=0))
    return box_around(low, high)


def box_around(low: Array, high: Array) -> Box:
    """A space that holds these extremes and the zeros of padding, and has no empty range."""
    return Box(np.minimum(low, 0), np.where(high > 0, high, 1).astype(np.float32))


def _extremes(scenario: WritableScenario, shape: Shape) -> Array:
    """Two observations: with the least and with the most of everything that episodes set."""
    ends, extent = np.zeros((2, shape.size), np.float32), scenario.extent
    site, nodes, slots, prices = shape.split(ends)
    most, battery = _most_by_slot(scenario), _most_by_battery(scenario)
    most["energy_left_kwh"] = max(most["energy_kwh"], battery["left_kwh"])
    SITE.write(site, ambient_c=np.array(extent.ambient_c))
    SLOT.write(slots[0], hours_left=-most["hours_connected"])
    SLOT.write(slots[1], connected=1 / _MARGIN, node=len(scenario.nodes) - 1, **most)
    prices[:] = np.array(extent.price_per_kwh)[:, None]

    parents = scenario.node_records["parent"].tolist()
    base_kw = at_or_below(parents, extent.base_load_kw)
    slots_below = at_or_below(parents, np.array(scenario.node_slots))
    chargers_kw, giving_kw = slots_below * most["max_kw"], slots_below * battery["discharge_kw"]
    for index, node in enumerate(scenario.nodes):
        own, (least_kw, most_kw) = nodes[:, index], base_kw[index]
        limit_kw = limits.MAX_KW if node.max_kw is None else node.max_kw
        NODE.write(own, base_load_kw=base_kw[index], arrivals=scenario.most_evs)
        if not scenario.has_training_days:
            NODE.write(own, usual_base_load_kw=base_kw[index])
            NODE.write(own, base_load_ahead_kw=base_kw[index, :, None])
        is_metered = index == 0 and "meter" in shape.features
        if node.max_kw is not None or isinstance(node.aging, ThermalAging) or is_metered:
            NODE.write(own, headroom_kw=limit_kw - min(least_kw, 0.0))
        if isinstance(node.aging, ThermalAging):
            model, charged_kw = node.aging.model, most_kw + chargers_kw[index]
            peak_kw = max(
                giving_kw[index] - least_kw, most_kw, min(charged_kw, node.max_kw or np.inf)
            )
            peak_pu = peak_kw * scenario.node_records["per_unit"][index]
            oil_c, rise_k, _ = lag_targets(model, np.array([0.0, peak_pu]), extent.ambient_c)
            NODE.write(own, top_oil_c=oil_c, hot_spot_c=oil_c + rise_k)
    _write_added(scenario, shape.added(ends), most, base_kw[0, 1] + chargers_kw[0])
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
            evs["penalty_per_kwh"],
        )
        most = np.maximum(most, [column.max(initial=0.0) for column in columns])
    return dict(zip(names, most.tolist(), strict=True))


def _most_by_battery(scenario: WritableScenario) -> dict[str, float]:
    batteries = scenario.extent.batteries
    batteries = batteries[batteries["capacity_kwh"] > 0]
    names = ("capacity_kwh", "discharge_kw", "wear_per_kwh")
    most = {name: batteries[name].max(initial=0.0) for name in names}
    return {**most, "left_kwh": most["capacity_kwh"] / batteries["efficiency"].min(initial=1.0)}


def _write_added(
    scenario: WritableScenario, added: dict[str, Array], most: dict[str, float], peak_kw: float
) -> None:
    """The extremes of the optional blocks. `most` is by slot, and `peak_kw` the site's."""
    extent, parents = scenario.extent, scenario.node_records["parent"].tolist()
    battery = _most_by_battery(scenario)
    solar_kw = at_or_below(parents, np.zeros(len(parents)) + extent.solar_kw)
    base_kw = at_or_below(parents, np.abs(extent.base_load_kw).max(axis=1))
    signs, peak_kw = np.array([[-1.0], [1.0]]), max(peak_kw, 0.0)
    peak_kw = max(peak_kw, scenario.meter.peak_from_kw) if scenario.meter else peak_kw
    last_kw = np.array([[-battery["discharge_kw"]], [most["max_kw"]]])
    limit_kw = np.minimum([[-np.inf], [extent.meter_max_kw[1]]], limits.MAX_KW)
    limit_kw[0] = -ADDED["limits"].block.scale.max_kw
    extremes: dict[str, dict[str, Any]] = {
        "meter": {"peak_kw": peak_kw, "base_peak_kw": peak_kw},
        "sun": {
            "solar_kw": solar_kw,
            "usual_solar_kw": solar_kw,
            "solar_ahead_kw": solar_kw[:, None],
        },
        "lines": {"voltage_pu": MOST_SHOWN_PU, "base_load_kw": (signs * base_kw)[..., None]},
        "batteries": {name: battery[name] for name in BATTERY.length if name in battery},
        "slot_phases": {"phase": 3, "last_kw": last_kw},
        "exports": {"export_price_per_kwh": np.array(extent.export_range)[:, None]},
        "limits": {"max_kw": limit_kw},
    }
    for name, values in extremes.items():
        if name in added:
            own = (
                added[name][:, : len(parents)] if ADDED[name].counted_by == "nodes" else added[name]
            )
            ADDED[name].block.write(own, **values)
