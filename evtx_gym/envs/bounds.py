"""The bounds of EVGrid-v0's observation, which fit its scenarios."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from gymnasium.spaces import Box

from evtx_gym.core.draws import MOST_SHOCK, UNSTATED
from evtx_gym.core.observing import MOST_SHOWN_PU
from evtx_gym.envs.templates import grid_templates, shape_of
from evtx_gym.problem.episode import at_or_below
from evtx_gym.problem.network import ThermalAging
from evtx_gym.problem.observations.grid_layout import ADDED, NODE, SITE, SLOT, Shape
from evtx_gym.problem.thermal import lag_targets
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array

_MARGIN = 1.001  # For rounding.


def observation_space(scenarios: Sequence[WritableScenario], lifts_limits: bool = False) -> Box:
    """Return bounds that every observation of these scenarios keeps, with or without limits."""
    shape = shape_of(scenarios)
    low, high = np.zeros((2, shape.size), np.float32)
    for start, tables in zip((0, shape.first_added), grid_templates(scenarios), strict=True):
        shared = slice(start, start + tables.shape[2])
        low[shared], high[shared] = tables.min((0, 1)), tables.max((0, 1))
    for scenario in scenarios:
        ends = _MARGIN * _extremes(scenario, shape, lifts_limits)
        low, high = np.minimum(low, ends.min(axis=0)), np.maximum(high, ends.max(axis=0))
    return box_around(low, high)


def box_around(low: Array, high: Array) -> Box:
    """A space that holds these extremes and the zeros of padding, and has no empty range."""
    return Box(np.minimum(low, 0), np.where(high > 0, high, 1).astype(np.float32))


def _extremes(scenario: WritableScenario, shape: Shape, lifts_limits: bool) -> Array:
    """Two observations: with the least and with the most of everything that episodes set."""
    ends, extent = np.zeros((2, shape.size), np.float32), scenario.extent
    site, nodes, slots, prices = shape.split(ends)
    most, battery = _most_by_slot(scenario), _most_by_battery(scenario)
    deepest_kwh = battery["capacity_kwh"] / battery.pop("least_efficiency")
    SITE.write(site, ambient_c=np.array(extent.ambient_c))
    SLOT.write(slots[0], hours_left=-most["hours_connected"])
    SLOT.write(slots[1], connected=1 / _MARGIN, node=len(scenario.nodes) - 1, **most)
    SLOT.write(slots[1], energy_left_kwh=max(most["energy_kwh"], deepest_kwh))
    prices[:] = np.array(extent.price_per_kwh)[:, None]

    parents = scenario.node_records["parent"].tolist()
    base_kw = at_or_below(parents, extent.base_load_kw)  # As [node, least and most].
    slots_below = at_or_below(parents, np.array(scenario.node_slots))
    charged_kw = base_kw[:, 1] + slots_below * most["max_kw"]
    exported_kw = slots_below * battery["discharge_kw"] - base_kw[:, 0]
    for index, node in enumerate(scenario.nodes):
        block, (least_kw, most_kw) = nodes[:, index], base_kw[index]
        NODE.write(block, base_load_kw=base_kw[index], arrivals=scenario.most_evs)
        if not scenario.has_training_days:
            NODE.write(block, usual_base_load_kw=base_kw[index])
            NODE.write(block, base_load_ahead_kw=base_kw[index, :, None])
        is_metered = index == 0 and "meter" in shape.features
        if node.max_kw is not None or isinstance(node.aging, ThermalAging) or is_metered:
            limit_kw = limits.MAX_KW if node.max_kw is None else node.max_kw
            NODE.write(block, headroom_kw=limit_kw - min(least_kw, 0.0))
        if isinstance(node.aging, ThermalAging):
            cut_at_kw = np.inf if lifts_limits or node.max_kw is None else node.max_kw
            taken_kw = max(most_kw, min(charged_kw[index], cut_at_kw))
            peak_pu = max(taken_kw, exported_kw[index]) * scenario.node_records["per_unit"][index]
            targets = lag_targets(node.aging.model, [0.0, peak_pu], extent.ambient_c)
            # Each lag stays between its targets and where it started.
            starts = [(heat.top_oil_c[index], heat.winding_k[index]) for heat in extent.start_heat]
            lags = np.array([*targets[:2].T, *starts])
            oil_c, rise_k = np.transpose([np.nanmin(lags, axis=0), np.nanmax(lags, axis=0)])
            NODE.write(block, top_oil_c=oil_c, hot_spot_c=oil_c + rise_k)

    added = shape.added(ends)

    def write(name: str, **values: Array | float) -> None:
        """Write the extremes of an optional block, if the shape has it."""
        if name in added:
            count = len(parents) if ADDED[name].counted_by == "nodes" else None
            ADDED[name].block.write(added[name][:, :count], **values)

    solar_kw = at_or_below(parents, np.zeros(len(parents)) + extent.solar_kw)
    own_kw = np.abs(extent.base_load_kw).max(axis=1)
    if phases := scenario.phases:  # One phase may carry more than the sum of the three.
        own_kw *= np.abs(phases.base_shares).max(axis=1, initial=1.0)
        own_kw += np.abs(phases.base_shares - phases.sun_by_phase).max(axis=1) * extent.solar_kw
    phase_kw = at_or_below(parents, own_kw)[:, None]
    peak_kw = max(charged_kw[0], scenario.meter.peak_from_kw if scenario.meter else 0.0)
    no_limit_kw = -ADDED["limits"].block.scale.max_kw  # It is shown as -1.
    write("meter", peak_kw=peak_kw, base_peak_kw=peak_kw)
    write("sun", solar_kw=solar_kw, usual_solar_kw=solar_kw, solar_ahead_kw=solar_kw[:, None])
    write("lines", voltage_pu=MOST_SHOWN_PU, base_load_kw=np.array([-phase_kw, phase_kw]))
    write("batteries", **battery)
    write("slot_phases", phase=3, last_kw=np.array([[-battery["discharge_kw"]], [most["max_kw"]]]))
    write("exports", export_price_per_kwh=np.array(extent.export_range)[:, None])
    write("limits", max_kw=np.array([[no_limit_kw], [min(extent.meter_max_kw[1], limits.MAX_KW)]]))
    return ends


def _most_by_slot(scenario: WritableScenario) -> dict[str, float]:
    """The most that any EV shows in its slot, with the largest error that a driver can draw."""
    most: dict[str, float] = defaultdict(float)
    for evs, (drivers,) in scenario.extent.evs:
        stay, stated = (evs[end] - evs["arrival"] + 1 for end in ("departure", "stated_departure"))
        drawn_stay = stay * np.exp(MOST_SHOCK * drivers["stay_error"]) + 0.5
        stated = np.where(evs["stated_departure"] == UNSTATED, drawn_stay, stated)
        stated_kwh = evs["stated_energy_kwh"]
        drawn_kwh = evs["energy_kwh"] * np.exp(MOST_SHOCK * drivers["energy_error"]) + 0.01
        for name, values in {
            "hours_connected": stay * scenario.step_hours,
            "hours_left": stated * scenario.step_hours,
            "energy_kwh": np.where(stated_kwh == UNSTATED, drawn_kwh, stated_kwh),
            "max_kw": evs["max_kw"],
            "min_kw": np.minimum(evs["max_kw"], drivers["min_kw"]),
            "penalty_per_kwh": evs["penalty_per_kwh"],
        }.items():
            most[name] = float(values.max(initial=most[name]))
    return most


def _most_by_battery(scenario: WritableScenario) -> dict[str, float]:
    """The most that any battery shows of the values that may pass 1, and the least efficiency."""
    batteries = scenario.extent.batteries[scenario.extent.batteries["capacity_kwh"] > 0]
    names = ("capacity_kwh", "discharge_kw", "wear_per_kwh")
    most = {name: batteries[name].max(initial=0.0) for name in names}
    return {**most, "least_efficiency": batteries["efficiency"].min(initial=1.0)}
