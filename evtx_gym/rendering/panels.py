"""The panels above the EVs in the picture of a day: load, temperature, voltage, charge and price.

Each function here draws what is fixed for the episode onto its axes, and returns an `Update` that
draws the charging. An animation calls only the update for each frame, which keeps it fast.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from evtx_gym.problem.episode import GridEpisode, at_or_below
from evtx_gym.problem.equipment import Batteries
from evtx_gym.problem.network import ThermalAging
from evtx_gym.problem.trace import Trace
from evtx_gym.problem.voltage import phases_of
from evtx_gym.rendering.style import ALERT, INK, MUTED, shortened, step_edges, subtrees
from evtx_gym.support.arrays import Array

BASE_COLOR, SUN_COLOR, GIVING_COLOR = "#b5b5b5", "#F5DE6B", "#EE3377"
_MOST_LOAD_PANELS, _MOST_EVS = 4, 200

Update = Callable[[Trace, int], None]  # Draws that many of a trace's first steps.
# A panel's height in inches, and the function that sets it up from axes, an episode and a colour.
Panel = tuple[float, Callable[[Axes, GridEpisode, str], Update]]


def panels_of(episode: GridEpisode, temperature: bool) -> tuple[list[Panel], str]:
    """Choose an episode's panels, from the top. The text says which nodes they leave out."""
    nodes, remark = _nodes_with_a_panel(episode)
    load_inches = (1.5 if len(nodes) == 1 else 0.9) * (1.3 if has_supply(episode) else 1)
    panels: list[Panel] = [(load_inches, partial(_load_panel, node)) for node in nodes]
    if temperature and any(node.rated_kw for node in episode.nodes):
        panels.append((0.9, _heat_panel))
    if episode.phases:
        panels.append((0.9, _voltage_panel))
    if episode.batteries:
        panels.append((1.0, partial(_charge_panel, episode.batteries)))
    if np.ptp(_prices(episode), axis=1).any():
        panels.append((0.6, _price_panel))
    return panels, remark


def can_discharge(episode: GridEpisode) -> bool:
    """Tell whether any battery can give power back."""
    return episode.batteries is not None and bool(episode.batteries.discharge_kw.any())


def has_supply(episode: GridEpisode) -> bool:
    """Tell whether the sun or a battery can supply power."""
    return episode.solar_kw is not None or can_discharge(episode)


def _nodes_with_a_panel(episode: GridEpisode) -> tuple[list[int], str]:
    """Choose the nodes whose load is drawn, with a remark if others of their kind are not.

    They are the transformers or, where there is none, the nodes with a limit. A limit on the whole
    site has a panel too. The choice does not depend on the agent, so that pictures can be compared.
    """
    nodes = episode.nodes
    rated = [index for index, node in enumerate(nodes) if node.rated_kw]
    limited = [index for index, node in enumerate(nodes) if node.max_kw is not None]
    shown, remark = rated or limited or [0], ""
    if len(shown) > _MOST_LOAD_PANELS:
        kind = f"{len(shown)} transformers" if rated else f"{len(shown)} nodes with a limit"
        remark = f"The {_MOST_LOAD_PANELS} of {kind} that have the most demand for their size"
        base_kwh = episode.node_load_kw.sum(axis=1) * episode.step_hours
        ev_kwh = np.bincount(episode.node, episode.energy_kwh, len(nodes))
        demand_kwh = at_or_below(episode.parents, base_kwh + ev_kwh)
        shown.sort(key=lambda n: -abs(demand_kwh[n]) / (nodes[n].rated_kw or nodes[n].max_kw or 1))
    whole_site = [0] if 0 in limited else []
    return sorted({*shown[:_MOST_LOAD_PANELS], *whole_site}), remark


def _load_panel(index: int, axes: Axes, episode: GridEpisode, color: str) -> Update:
    """Stack the base load and charging of one node, against its rating and its limits.

    What the sun and batteries supply is stacked below 0, and a line then shows the net load.
    """
    node, edges, zeros = episode.nodes[index], step_edges(episode), np.zeros(episode.steps)
    colors = (BASE_COLOR, color, SUN_COLOR, GIVING_COLOR)
    layers: list[Any] = [axes.stairs(zeros, edges, fill=True, color=fill) for fill in colors]
    net_line = axes.stairs(zeros, edges, baseline=None, color=INK, visible=has_supply(episode))
    is_below = subtrees(episode.parents)[index]
    sun_kw = zeros if episode.solar_kw is None else episode.solar_kw[is_below].sum(axis=0)

    for name, kw, dashes in (("limit", node.max_kw, "-"), ("rating", node.rated_kw, "--")):
        if kw is not None:
            axes.axhline(kw, color=MUTED, linestyle=dashes, linewidth=0.9, label=f"{name} {kw:.5g}")
            axes.axhline(-kw, color=MUTED, linestyle=dashes, linewidth=0.9)
    if index == 0 and episode.meter and np.isfinite(episode.meter.max_kw).any():
        limit_kw = np.where(np.isfinite(episode.meter.max_kw), episode.meter.max_kw, np.nan)
        axes.stairs(limit_kw, edges, baseline=None, color=ALERT, linewidth=1.2, label="meter")
    _label(axes, "Load (kW)" if len(episode.nodes) == 1 else f"{shortened(node.name, 11)}\n(kW)")

    def update(trace: Trace, steps_played: int) -> None:
        node_trace, power_kw = trace.nodes[index], trace.power_kw[is_below[episode.node]]
        base_kw = node_trace.base_load_kw + sun_kw  # A trace's base load is net of the sun.
        demand_kw = base_kw + power_kw.clip(min=0).sum(axis=0)
        supply_kw = -sun_kw + power_kw.clip(max=0).sum(axis=0)
        spans = (0, base_kw), (base_kw, demand_kw), (0, -sun_kw), (-sun_kw, supply_kw)
        for layer, (from_kw, to_kw) in zip(layers, spans, strict=True):
            layer.set_data(_so_far(to_kw, steps_played), baseline=from_kw)
        net_line.set_data(_so_far(node_trace.load_kw, steps_played))
        lowest_kw = min(0.0, base_kw.min(), supply_kw.min(), node_trace.load_kw.min())
        highest_kw = max(node.max_kw or 0.0, node.rated_kw or 0.0, demand_kw.max(), 1e-3)
        axes.set_ylim(1.1 * lowest_kw, 1.1 * highest_kw)

    return update


def _heat_panel(axes: Axes, episode: GridEpisode, color: str) -> Update:
    """Draw the air, and the hot spot of whichever transformer is hottest at each time."""
    agings = [node.aging for node in episode.nodes if node.rated_kw]
    limits_c = {aging.max_hot_spot_c if isinstance(aging, ThermalAging) else 0 for aging in agings}
    limit_c = max(limits_c)
    if limit_c and len(limits_c) == 1:  # One line can only stand for a limit that all share.
        axes.axhline(limit_c, color=INK, linewidth=0.9, label=f"limit {limit_c:g}")
    (hot_spot,) = axes.plot([], [], color=color, label="hottest" if len(agings) > 1 else "hot spot")
    (air,) = axes.plot([], [], ":", color=MUTED, label="air")
    _label(axes, "Temp. (°C)")

    def update(trace: Trace, steps_played: int) -> None:
        step_ends = step_edges(episode)[1:]
        hot_spot.set_data(step_ends, _so_far(trace.heat.hot_spot_c, steps_played))
        air.set_data(step_ends, _so_far(episode.ambient_c, steps_played))
        top_c = max(limit_c, trace.heat.hot_spot_c.max(), 1.0)
        axes.set_ylim(min(0.0, episode.ambient_c.min()) - 0.03 * top_c, 1.1 * top_c)

    return update


def _voltage_panel(axes: Axes, episode: GridEpisode, color: str) -> Update:
    """Fill the range from the lowest to the highest AC voltage of any node and phase."""
    phases, zeros = phases_of(episode), np.zeros(episode.steps)
    band: Any = axes.stairs(zeros, step_edges(episode), fill=True, color=color, label="range")
    axes.axhline(phases.min_pu, color=INK, linewidth=0.9, label="limit")
    axes.axhline(phases.max_pu, color=INK, linewidth=0.9)
    _label(axes, "Volt. (pu)")

    def update(trace: Trace, steps_played: int) -> None:
        voltage_pu = trace.ac_voltage_pu  # NaN in a step that has no solution.
        lowest_pu, highest_pu = voltage_pu.min(axis=(0, 1)), voltage_pu.max(axis=(0, 1))
        band.set_data(_so_far(highest_pu, steps_played), baseline=np.nan_to_num(lowest_pu))
        bottom_pu = np.fmin.reduce(lowest_pu, initial=phases.min_pu)
        axes.set_ylim(bottom_pu - 0.01, np.fmax.reduce(highest_pu, initial=1) + 0.01)

    return update


def _charge_panel(batteries: Batteries, axes: Axes, episode: GridEpisode, color: str) -> Update:
    """Draw each battery's state of charge while it is connected."""
    edges = step_edges(episode)
    cars = np.flatnonzero(~episode.is_storage & ~np.isnan(batteries.capacity_kwh))
    stores = np.flatnonzero(episode.is_storage)
    groups = [(cars, LineCollection([], label="EVs", color=color, lw=0.7, alpha=0.6))]
    groups += [(stores, LineCollection([], label="storage", color=INK, lw=1.5))]
    for lines in (lines for evs, lines in groups if len(evs)):
        axes.add_collection(lines)
    axes.set_ylim(-3, 103)
    _label(axes, "Charge (%)")

    def update(trace: Trace, steps_played: int) -> None:
        percent = 100 * np.column_stack([batteries.soc(episode.energy_kwh), trace.soc])
        ends = np.minimum(episode.departure + 1, steps_played) + 1
        for evs, lines in groups:
            stays = [(ev, slice(episode.arrival[ev], ends[ev])) for ev in thinned(evs)]
            lines.set_segments([np.c_[edges[stay], percent[ev, stay]] for ev, stay in stays])

    return update


def _price_panel(axes: Axes, episode: GridEpisode, _color: str) -> Update:
    """Draw the whole episode's prices at once, since every agent knows them from the start."""
    prices, edges = _prices(episode), step_edges(episode)
    import_price, export_price = prices
    axes.stairs(import_price, edges, baseline=None, color=INK, linewidth=1.1, label="per kWh")
    axes.stairs(import_price, edges, fill=True, color="#efe6cf", zorder=0)
    if (export_price != import_price).any():
        axes.stairs(export_price, edges, baseline=None, color=INK, linestyle=":", label="export")
    axes.set_ylim(min(0.0, 1.15 * prices.min()), max(0.0, 1.15 * prices.max()))
    _label(axes, "Price", ticks=2)
    return lambda _trace, _steps_played: None


def _prices(episode: GridEpisode) -> Array:
    """Return the prices per kWh as [import and export, step]."""
    export = episode.meter.export_price_per_kwh if episode.meter else episode.price_per_kwh
    return np.array([episode.price_per_kwh, export])


def thinned(evs: Array) -> Array:
    """Pick evenly spaced EVs to stand for the rest, where there are too many to draw."""
    return evs[:: len(evs) // _MOST_EVS + 1]


def _label(axes: Axes, label: str, ticks: int = 3) -> None:
    """Label a low panel, with a few ticks and a compact legend at its right."""
    if axes.get_legend_handles_labels()[0]:
        compact: Any = {"handlelength": 0.8, "handletextpad": 0.4, "labelspacing": 0.1}
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), borderpad=0, **compact)
    axes.set_ylabel(label, fontsize=9)
    axes.yaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))


def _so_far(values: Array, steps_played: int) -> Array:
    """Blank the steps that have not been played. matplotlib does not draw NaN."""
    return np.where(np.arange(len(values)) < steps_played, values, np.nan)
