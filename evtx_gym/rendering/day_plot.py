"""One episode in detail: its panels, and a bar for each EV."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.trace import Trace
from evtx_gym.rendering import panels
from evtx_gym.rendering.style import ALERT, FAINT, INK, MUTED, clock_axis, share_heights, shortened
from evtx_gym.support.arrays import Array

_MOST_ROWS = 200  # With more EVs than this, evenly spaced ones stand for the rest.
_MOST_ROWS_WITH_GAPS = 70
_MOST_GROUPS = 12
_SMALLEST_NAMED_SHARE = 0.05  # Of the rows. A node with fewer has no room for its name.
_TOP_INCHES, _REMARK_INCHES, _BOTTOM_INCHES = 0.4, 0.2, 0.85


def _row_inches(episode: GridEpisode, temperature: bool) -> dict[int | str, float]:
    """The panels from the top, with the heights that suit them. A number is a node's index."""
    nodes = panels.load_panels(episode)[0]
    rows: dict[int | str, float] = dict.fromkeys(nodes, 1.5 if len(nodes) == 1 else 0.9)
    if panels.has_supply(episode):
        rows = {node: 1.3 * inches for node, inches in rows.items()}
    if temperature and any(node.rated_kw for node in episode.nodes):
        rows["heat"] = 0.9
    if episode.phases:
        rows["voltage"] = 0.9
    if episode.batteries:
        rows["charge"] = 1.0
    if np.ptp(panels.prices_of(episode), axis=1).any():
        rows["price"] = 0.6
    return rows | {"stays": 2.05 if len(nodes) == 1 else 2.35}


def _bottom_inches(episode: GridEpisode) -> float:
    """Clock times take two lines past one day, and so does the legend with more than charging."""
    has_more = panels.has_supply(episode) or panels.has_meter_limit(episode)
    return _BOTTOM_INCHES + _REMARK_INCHES * (has_more + (episode.steps * episode.step_hours > 24))


def height_inches(episode: GridEpisode, temperature: bool) -> float:
    """The height that suits the episode's `DayPlot`."""
    rows = _row_inches(episode, temperature)
    return round(_TOP_INCHES + sum(rows.values()) + _bottom_inches(episode), 1)


class DayPlot:
    """Draws an episode's frame once; `show` then fills in any part of its charging."""

    def __init__(
        self,
        figure: Figure | SubFigure,
        episode: GridEpisode,
        color: str,
        temperature: bool = False,
    ) -> None:
        self._figure, self._episode, self._color = figure, episode, color
        edges = self._edges = episode.start_hour + np.arange(episode.steps + 1) * episode.step_hours
        self._by_node = 1 < len(np.unique(episode.node[~episode.is_storage])) <= _MOST_GROUPS
        order = np.lexsort((episode.departure, episode.arrival, episode.node * self._by_node))
        order = order[~episode.is_storage[order]]
        self._ev_count, self._evs = len(order), order[:: len(order) // _MOST_ROWS + 1]
        rows, remark = _row_inches(episode, temperature), panels.load_panels(episode)[1]
        inch = figure.dpi / figure.bbox.height
        grid = figure.add_gridspec(
            len(rows),
            2,
            height_ratios=list(rows.values()),
            width_ratios=[5, 1],
            left=0.13 if len(episode.nodes) == 1 else 0.16,
            right=0.97,
            top=1 - (_TOP_INCHES + _REMARK_INCHES * bool(remark)) * inch,
            bottom=_bottom_inches(episode) * inch,
            hspace=0.1 if len(rows) < 4 else 0.16,
            wspace=0.16,
        )
        stays = figure.add_subplot(grid[-1, 0])
        self._panels: list[Any] = []
        for position, row in enumerate(list(rows)[:-1]):
            axes = figure.add_subplot(grid[position, 0], sharex=stays)
            axes.tick_params(labelbottom=False)
            if isinstance(row, int):
                self._panels.append(panels.LoadPanel(axes, episode, row, edges, color))
            elif row == "heat":
                self._panels.append(panels.HeatPanel(axes, episode, edges, color))
            elif row == "voltage":
                self._panels.append(panels.VoltagePanel(axes, episode, edges, color))
            elif row == "charge":
                self._panels.append(panels.ChargePanel(axes, episode, self._evs, edges, color))
            else:
                panels.draw_prices(axes, episode, edges)
        self._frame_stays(stays, figure.add_subplot(grid[-1, 1], sharey=stays))
        self._title = figure.text(0.02, 1 - 0.2 * inch, "", fontsize=11, va="center")
        figure.text(0.02, 1 - 0.42 * inch, remark, fontsize=9, va="center", color=MUTED)
        self._add_legend()

    def show(self, trace: Trace, title: str, played: int | None = None) -> None:
        """Show the first `played` steps of a trace, or all of it."""
        episode, evs = self._episode, self._evs
        played = episode.steps if played is None else played
        for panel in self._panels:
            panel.show(trace, played)
        self._stays.set_data(self._stay_pixels(trace, played))
        arrived, gone = episode.arrival[evs] < played, episode.departure[evs] < played
        self._shortfalls.set_data(np.where(gone, trace.shortfall_kwh[evs], 0.0))
        marked = np.flatnonzero(episode.critical[evs] & arrived)
        beside_hours = 0.02 * episode.steps * episode.step_hours
        self._stars.set_data(self._edges[episode.arrival[evs[marked]]] - beside_hours, marked)
        self._title.set_text(title)

    @staticmethod
    def share_scales(plots: Sequence["DayPlot"]) -> None:
        """Give plots that stand side by side the same axes."""
        for alike in zip(*([one.axes for one in plot._panels] for plot in plots), strict=True):
            share_heights(alike)

    def _frame_stays(self, stays: Axes, shortfalls: Axes) -> None:
        episode, rows = self._episode, max(len(self._evs), 1)
        extent = (self._edges[0], self._edges[-1], rows - 0.5, -0.5)
        self._stays = stays.imshow(
            np.ones((1, 1, 3)), extent=extent, aspect="auto", interpolation="nearest"
        )
        (self._stars,) = stays.plot([], [], "*", color=INK, markersize=4.5, clip_on=False)
        clock_axis(stays, episode.start_hour, episode.steps * episode.step_hours)
        shown = "" if len(self._evs) == self._ev_count else f"{len(self._evs)} of "
        stays.set_yticks([])
        if self._by_node:
            self._mark_nodes(stays)
        order = "node" if self._by_node else "arrival"
        stays.set_ylabel(f"{shown}{self._ev_count:,} EVs, by {order}")
        self._shortfalls = shortfalls.stairs(
            np.zeros(len(self._evs)),
            np.arange(len(self._evs) + 1) - 0.5,
            orientation="horizontal",
            fill=True,
            color=ALERT,
        )
        most_kwh = episode.energy_kwh
        if batteries := episode.batteries:  # One that gives may lack more than it came for.
            most_kwh = np.where(batteries.discharge_kw, batteries.deepest_kwh(most_kwh), most_kwh)
        shortfalls.set_xlim(0, most_kwh[self._evs].max(initial=1.0))
        shortfalls.set_ylim(rows - 0.5, -0.5)
        shortfalls.xaxis.set_major_locator(MaxNLocator(2))
        shortfalls.set_xlabel("Unmet kWh")

    def _mark_nodes(self, stays: Axes) -> None:
        owners, at_the_right = self._episode.node[self._evs], stays.get_yaxis_transform()
        groups = np.unique(owners, return_index=True, return_counts=True)
        for node, first, count in zip(*groups, strict=True):
            stays.axhline(first - 0.5, color=MUTED, linewidth=0.4)
            if count >= _SMALLEST_NAMED_SHARE * len(owners):
                name, middle = shortened(self._episode.nodes[node].name, 14), first + count / 2
                stays.text(1, middle, name, transform=at_the_right, ha="right", va="center", size=8)

    def _stay_pixels(self, trace: Trace, played: int) -> Array:
        episode, evs = self._episode, self._evs
        steps = np.arange(episode.steps)
        arrival, departure = episode.arrival[evs, None], episode.departure[evs, None]
        connected = (arrival <= steps) & (steps <= departure) & (arrival < played)
        signed = (trace.power_kw[evs] / episode.max_kw[evs, None])[..., None]
        full = np.where(signed < 0, to_rgb(panels.GIVING_COLOR), to_rgb(self._color))
        share = np.minimum(abs(signed), 1)
        stay = (1 - share) * to_rgb(FAINT) + share * full
        pixels = np.where(connected[..., None], stay, 1.0)
        if len(evs) <= _MOST_ROWS_WITH_GAPS:
            pixels = np.repeat(pixels, 4, axis=0)
            pixels[3::4] = 1.0
        return np.clip(pixels, 0, 1) if len(evs) else np.ones((1, 1, 3))

    def _add_legend(self) -> None:
        handles: list[Patch | Line2D] = [
            Patch(color=panels.BASE_COLOR, label="base load"),
            Patch(color=self._color, label="charging"),
            Patch(color=FAINT, label="parked"),
        ]
        if self._episode.critical.any():
            handles.append(Line2D([], [], marker="*", color=INK, linestyle="", label="critical EV"))
        if self._episode.solar_kw is not None:
            handles.append(Patch(color=panels.SUN_COLOR, label="sun"))
        if panels.can_give(self._episode):
            handles.append(Patch(color=panels.GIVING_COLOR, label="giving back"))
        if panels.has_supply(self._episode):
            handles.append(Line2D([], [], color=INK, linewidth=1, label="net load"))
        if panels.has_meter_limit(self._episode):
            handles.append(Line2D([], [], color=ALERT, linewidth=1.2, label="meter's limit"))
        self._figure.legend(handles=handles, loc="lower center", ncols=min(len(handles), 4))
