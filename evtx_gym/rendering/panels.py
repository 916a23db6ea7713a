"""The panels above the EVs in a day's picture: load, temperature and price."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.network import ThermalAging
from evtx_gym.problem.trace import Trace
from evtx_gym.rendering.style import INK, MUTED, shortened
from evtx_gym.support.arrays import Array

BASE_COLOR = "#b5b5b5"
_MOST_PANELS = 4


def load_panels(episode: GridEpisode) -> tuple[list[int], str]:
    """The nodes that get a panel, and a remark if others like them do not.

    Those are the transformers or, where there is none, the nodes with a limit. A limit on the
    whole site has a panel too. The choice does not depend on the agent.
    """
    nodes = episode.nodes
    rated = [index for index, node in enumerate(nodes) if node.rated_kw]
    limited = [index for index, node in enumerate(nodes) if node.max_kw is not None]
    shown, remark = rated or limited or [0], ""
    if len(shown) > _MOST_PANELS:
        kind = "transformers" if rated else "nodes with a limit"
        remark = f"The {_MOST_PANELS} of {len(shown)} {kind} that would be most loaded uncontrolled"
        unchecked = Trace(episode, _full_power_kw(episode)).nodes
        shown.sort(
            key=lambda n: -unchecked[n].peak_kw / (nodes[n].rated_kw or nodes[n].max_kw or 1)
        )
    return sorted({*shown[:_MOST_PANELS], *(index for index in limited if index == 0)}), remark


def _full_power_kw(episode: GridEpisode) -> Array:
    steps = np.arange(episode.steps)
    since = steps - episode.arrival[:, None]
    max_kw = episode.max_kw[:, None]
    left_kw = episode.energy_kwh[:, None] / episode.step_hours - since * max_kw
    return np.clip(left_kw, 0, max_kw) * ((since >= 0) & (steps <= episode.departure[:, None]))


class LoadPanel:
    """One node's base load and charging, against its rating and its limit."""

    def __init__(
        self, axes: Axes, episode: GridEpisode, index: int, edges: Array, color: str
    ) -> None:
        self.axes, self._index, node = axes, index, episode.nodes[index]
        zeros = np.zeros(episode.steps)
        self._base = axes.stairs(zeros, edges, fill=True, color=BASE_COLOR)
        self._charging: Any = axes.stairs(zeros, edges, fill=True, color=color)
        self._highest_kw = max(node.max_kw or 0.0, node.rated_kw or 0.0)
        limit_is_higher = node.max_kw == self._highest_kw
        for name, level_kw, dashes, above in (
            ("limit", node.max_kw, "-", limit_is_higher),
            ("rating", node.rated_kw, "--", not limit_is_higher),
        ):
            if level_kw is not None:
                axes.axhline(level_kw, color=INK, linestyle=dashes, linewidth=0.9)
                align = "center" if None in (node.max_kw, node.rated_kw) else "top"
                align = "baseline" if above and align == "top" else align
                _side_label(axes, f"{name} {level_kw:.5g}", level_kw, align)
        if len(episode.nodes) == 1:
            axes.set_ylabel("Load (kW)")
        else:
            axes.set_ylabel(f"{shortened(node.name, 10)}\n(kW)", fontsize=9)
            axes.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))

    def show(self, trace: Trace, played: int) -> None:
        """Draw the first `played` steps."""
        own = trace.nodes[self._index]
        base_kw = _so_far(own.base_load_kw, played)
        self._base.set_data(base_kw)
        self._charging.set_data(_so_far(own.load_kw, played), baseline=base_kw)
        top_kw = max(self._highest_kw, own.load_kw.max(), 1e-3)
        self.axes.set_ylim(min(0.0, 1.1 * own.base_load_kw.min()), 1.1 * top_kw)


class HeatPanel:
    """The hot spot of the transformer that is hottest at each time, and the air."""

    def __init__(self, axes: Axes, episode: GridEpisode, edges: Array, color: str) -> None:
        self.axes, self._times, self._air_c = axes, edges[1:], episode.ambient_c
        several = sum(node.rated_kw is not None for node in episode.nodes) > 1
        label = "hottest" if several else "hot spot"
        agings = [node.aging for node in episode.nodes if node.rated_kw]
        limits_c = {one.max_hot_spot_c if isinstance(one, ThermalAging) else None for one in agings}
        self._top_c = max(limit_c or 0.0 for limit_c in limits_c)
        if len(limits_c) == 1 and None not in limits_c:
            axes.axhline(self._top_c, color=INK, linewidth=0.9, label=f"limit {self._top_c:g}")
        (self._hot_spot,) = axes.plot([], [], color=color, label=label)
        (self._air,) = axes.plot([], [], ":", color=MUTED, label="air")
        axes.legend(
            loc="center left",
            bbox_to_anchor=(1.02, 0.5),
            handlelength=0.8,
            handletextpad=0.4,
            borderpad=0,
            borderaxespad=0,
            labelspacing=0.1,
        )
        axes.set_ylabel("Temp. (°C)", fontsize=9)
        axes.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))

    def show(self, trace: Trace, played: int) -> None:
        """Draw the first `played` steps."""
        hot_spot_c = trace.heat.hot_spot_c
        self._hot_spot.set_data(self._times, _so_far(hot_spot_c, played))
        self._air.set_data(self._times, _so_far(self._air_c, played))
        top_c = max(self._top_c, hot_spot_c.max(), 1.0)
        self.axes.set_ylim(min(0.0, self._air_c.min()) - 0.03 * top_c, 1.1 * top_c)


def draw_prices(axes: Axes, price_per_kwh: Array, edges: Array) -> None:
    """The whole episode's prices, which every agent knows from the start."""
    axes.stairs(price_per_kwh, edges, baseline=None, color=INK, linewidth=1.1)
    axes.stairs(price_per_kwh, edges, fill=True, color="#efe6cf", zorder=0)
    axes.set_ylim(min(0.0, 1.15 * price_per_kwh.min()), max(0.0, 1.15 * price_per_kwh.max()))
    axes.yaxis.set_major_locator(MaxNLocator(2))
    axes.set_ylabel("Price", fontsize=9)
    axes.text(1.02, 0.5, "per kWh", transform=axes.transAxes, va="center", fontsize=9)


def _so_far(values: Array, played: int) -> Array:
    return np.where(np.arange(len(values)) < played, values, np.nan)


def _side_label(axes: Axes, text: str, height: float, align: str) -> None:
    axes.text(1.02, height, text, transform=axes.get_yaxis_transform(), va=align, fontsize=9)
