"""One episode in detail: load, temperature, and a bar for each EV."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from evtx_gym.problem.episode import AnyEpisode, GridEpisode, as_grid
from evtx_gym.problem.network import ThermalAging
from evtx_gym.problem.trace import Trace
from evtx_gym.rendering.style import ALERT, FAINT, INK, MUTED, clock_axis, shortened
from evtx_gym.support.arrays import Array

_BASE_COLOR = "#b5b5b5"
_MOST_ROWS = 400  # With more EVs than this, evenly spaced ones stand for the rest.
_MOST_ROWS_WITH_GAPS = 70
_MOST_PANELS = 8
_PANEL_INCHES = 1.1


def panel_nodes(episode: AnyEpisode) -> list[int]:
    """The nodes that get a panel: the transformers or, if there is none, the first node."""
    rated = [index for index, node in enumerate(as_grid(episode).nodes) if node.rated_kw]
    return rated[:_MOST_PANELS] or [0]


def extra_inches(episode: AnyEpisode) -> float:
    """The height that a figure needs beyond that of one transformer."""
    return _PANEL_INCHES * (len(panel_nodes(episode)) - 1)


class DayPlot:
    """Draws an episode's frame once; `show` then fills in any part of its charging."""

    def __init__(
        self, figure: Figure | SubFigure, episode: AnyEpisode, color: str, temperature: bool = False
    ) -> None:
        episode = as_grid(episode)
        self._figure, self._episode, self._color = figure, episode, color
        self._edges = episode.start_hour + np.arange(episode.steps + 1) * episode.step_hours
        by_arrival = np.lexsort((episode.departure, episode.arrival, episode.node))
        self._evs = by_arrival[:: len(by_arrival) // _MOST_ROWS + 1]
        nodes = panel_nodes(episode)
        heights = [3.0 if len(nodes) == 1 else 2.0] * len(nodes) + [1.6] * temperature + [4]
        squeeze = 5 / (5 + extra_inches(episode))  # The margins keep their size in inches.
        grid = figure.add_gridspec(
            len(heights),
            2,
            height_ratios=heights,
            width_ratios=[5, 1],
            left=0.13,
            right=0.97,
            top=1 - 0.07 * squeeze,
            bottom=0.17 * squeeze,
            hspace=0.1 if len(nodes) == 1 else 0.15,
            wspace=0.16,
        )
        stays = figure.add_subplot(grid[-1, 0])
        self._loads = [
            _LoadPanel(
                figure.add_subplot(grid[row, 0], sharex=stays), episode, node, self._edges, color
            )
            for row, node in enumerate(nodes)
        ]
        self._heat = figure.add_subplot(grid[-2, 0], sharex=stays) if temperature else None
        self._frame_stays(stays, figure.add_subplot(grid[-1, 1], sharey=stays))
        self._title = figure.text(0.02, 1 - 0.035 * squeeze, "", fontsize=11, va="center")
        self._add_legend()

    def show(self, trace: Trace, title: str, played: int | None = None) -> None:
        """Show the first `played` steps of a trace, or all of it."""
        episode, evs = self._episode, self._evs
        played = episode.steps if played is None else played
        for panel in self._loads:
            panel.show(trace, played)
        self._stays.set_data(self._stay_pixels(trace, played))
        arrived, gone = episode.arrival[evs] < played, episode.departure[evs] < played
        self._shortfalls.set_data(np.where(gone, trace.shortfall_kwh[evs], 0.0))
        marked = np.flatnonzero(episode.critical[evs] & arrived)
        beside_hours = 0.02 * episode.steps * episode.step_hours
        self._stars.set_data(self._edges[episode.arrival[evs[marked]]] - beside_hours, marked)
        self._title.set_text(title)
        if self._heat is not None:
            self._draw_heat(self._heat, trace)

    @staticmethod
    def share_scales(plots: Sequence["DayPlot"]) -> None:
        """Give plots that stand side by side the same load and temperature axes."""
        loads = zip(*([panel.axes for panel in plot._loads] for plot in plots), strict=True)
        for panels in (*loads, [plot._heat for plot in plots if plot._heat]):
            ends = [end for axes in panels for end in axes.get_ylim()]
            for axes in panels:
                axes.set_ylim(min(ends), max(ends))

    def _frame_stays(self, stays: Axes, shortfalls: Axes) -> None:
        episode, rows = self._episode, max(len(self._evs), 1)
        extent = (self._edges[0], self._edges[-1], rows - 0.5, -0.5)
        self._stays = stays.imshow(
            np.ones((1, 1, 3)), extent=extent, aspect="auto", interpolation="nearest"
        )
        (self._stars,) = stays.plot([], [], "*", color=INK, markersize=4.5, clip_on=False)
        clock_axis(stays, episode.start_hour, episode.steps * episode.step_hours)
        shown = "" if len(self._evs) == len(episode.arrival) else f"{len(self._evs)} of "
        order = "arrival" if len(episode.nodes) == 1 else "node"
        stays.set_ylabel(f"{shown}{len(episode.arrival)} EVs, by {order}")
        stays.set_yticks([])
        self._shortfalls = shortfalls.stairs(
            np.zeros(len(self._evs)),
            np.arange(len(self._evs) + 1) - 0.5,
            orientation="horizontal",
            fill=True,
            color=ALERT,
        )
        shortfalls.set_xlim(0, episode.energy_kwh.max(initial=1.0))
        shortfalls.set_ylim(rows - 0.5, -0.5)
        shortfalls.xaxis.set_major_locator(MaxNLocator(2))
        shortfalls.set_xlabel("Short (kWh)")

    def _stay_pixels(self, trace: Trace, played: int) -> Array:
        episode, evs = self._episode, self._evs
        steps = np.arange(episode.steps)
        arrival, departure = episode.arrival[evs, None], episode.departure[evs, None]
        connected = (arrival <= steps) & (steps <= departure) & (arrival < played)
        share = np.clip(trace.power_kw[evs] / episode.max_kw[evs, None], 0, 1)[..., None]
        stay = (1 - share) * to_rgb(FAINT) + share * to_rgb(self._color)
        pixels = np.where(connected[..., None], stay, 1.0)
        if len(evs) <= _MOST_ROWS_WITH_GAPS:
            pixels = np.repeat(pixels, 4, axis=0)
            pixels[3::4] = 1.0
        return np.clip(pixels, 0, 1) if len(evs) else np.ones((1, 1, 3))

    def _draw_heat(self, axes: Axes, trace: Trace) -> None:
        axes.clear()
        axes.plot(self._edges[1:], trace.heat.hot_spot_c, color=self._color, label="hot spot")
        axes.plot(self._edges[1:], trace.heat.top_oil_c, ":", color=MUTED, label="top oil")
        limits_c = {
            one.aging.max_hot_spot_c
            for one in self._episode.nodes
            if isinstance(one.aging, ThermalAging)
        }
        if len(limits_c) == 1:
            axes.axhline(limits_c.pop(), color=INK, linewidth=0.9, label="limit")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1, borderpad=0)
        axes.set_ylabel("Temp. (°C)" if len(self._loads) == 1 else "Hottest (°C)")
        axes.tick_params(labelbottom=False)
        clock_axis(axes, self._edges[0], self._edges[-1] - self._edges[0])
        axes.set_xlabel("")

    def _add_legend(self) -> None:
        handles: list[Patch | Line2D] = [
            Patch(color=_BASE_COLOR, label="base load"),
            Patch(color=self._color, label="charging"),
            Patch(color=FAINT, label="parked"),
        ]
        if self._episode.critical.any():
            handles.append(Line2D([], [], marker="*", color=INK, linestyle="", label="critical EV"))
        self._figure.legend(handles=handles, loc="lower center", ncols=len(handles))


class _LoadPanel:
    """One node's base load and charging, against its rating and its limit."""

    def __init__(
        self, axes: Axes, episode: GridEpisode, index: int, edges: Array, color: str
    ) -> None:
        self.axes, self._index, node = axes, index, episode.nodes[index]
        zeros = np.zeros(episode.steps)
        self._base = axes.stairs(zeros, edges, fill=True, color=_BASE_COLOR)
        self._charging: Any = axes.stairs(zeros, edges, fill=True, color=color)
        self._highest_kw = max(node.max_kw or 0.0, node.rated_kw or 0.0)
        limit_is_higher = node.max_kw == self._highest_kw
        for name, level_kw, dashes, above in (
            ("limit", node.max_kw, "-", limit_is_higher),
            ("rating", node.rated_kw, "--", not limit_is_higher),
        ):
            if level_kw is not None:
                axes.axhline(level_kw, color=INK, linestyle=dashes, linewidth=0.9)
                _side_label(axes, f"{name} {level_kw:.5g}", level_kw, "bottom" if above else "top")
        alone = len(episode.nodes) == 1
        axes.set_ylabel("Load (kW)" if alone else f"{shortened(node.name, 11)}\n(kW)")
        axes.tick_params(labelbottom=False)

    def show(self, trace: Trace, played: int) -> None:
        own = trace.nodes[self._index]
        past = np.arange(len(own.load_kw)) < played
        base_kw = np.where(past, own.base_load_kw, np.nan)
        self._base.set_data(base_kw)
        self._charging.set_data(np.where(past, own.load_kw, np.nan), baseline=base_kw)
        top_kw = max(self._highest_kw, own.load_kw.max(), 1e-3)
        self.axes.set_ylim(min(0.0, 1.1 * own.base_load_kw.min()), 1.08 * top_kw)


def _side_label(axes: Axes, text: str, height: float, align: str) -> None:
    axes.text(1.02, height, text, transform=axes.get_yaxis_transform(), va=align, fontsize=9)
