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

from evtx_gym.problem.episode import Episode
from evtx_gym.problem.trace import Trace
from evtx_gym.rendering.style import ALERT, FAINT, INK, MUTED, clock_axis
from evtx_gym.support.arrays import Array

_BASE_COLOR = "#b5b5b5"
_MOST_ROWS = 400  # With more EVs than this, evenly spaced ones stand for the rest.
_MOST_ROWS_WITH_GAPS = 70


class DayPlot:
    """Draws an episode's frame once; `show` then fills in any part of its charging."""

    def __init__(
        self, figure: Figure | SubFigure, episode: Episode, color: str, temperature: bool = False
    ) -> None:
        self._figure, self._episode, self._color = figure, episode, color
        self._edges = episode.start_hour + np.arange(episode.steps + 1) * episode.step_hours
        by_arrival = np.lexsort((episode.departure, episode.arrival))
        self._evs = by_arrival[:: len(by_arrival) // _MOST_ROWS + 1]
        grid = figure.add_gridspec(
            3 if temperature else 2,
            2,
            height_ratios=[3, 1.6, 4] if temperature else [3, 4],
            width_ratios=[5, 1],
            left=0.13,
            right=0.97,
            top=0.93,
            bottom=0.17,
            hspace=0.1,
            wspace=0.16,
        )
        stays = figure.add_subplot(grid[-1, 0])
        self._load = figure.add_subplot(grid[0, 0], sharex=stays)
        self._heat = figure.add_subplot(grid[1, 0], sharex=stays) if temperature else None
        self._frame_load()
        self._frame_stays(stays, figure.add_subplot(grid[-1, 1], sharey=stays))
        self._title = figure.text(0.02, 0.965, "", fontsize=11, va="center")
        self._add_legend()

    def show(self, trace: Trace, title: str, played: int | None = None) -> None:
        """Show the first `played` steps of a trace, or all of it."""
        episode, evs = self._episode, self._evs
        played = episode.steps if played is None else played
        past = np.arange(episode.steps) < played
        base_kw = np.where(past, episode.base_load_kw, np.nan)
        self._base.set_data(base_kw)
        self._charging.set_data(np.where(past, trace.load_kw, np.nan), baseline=base_kw)
        top_kw = max(episode.transformer.max_kw, episode.transformer.rated_kw, trace.load_kw.max())
        self._load.set_ylim(min(0.0, 1.1 * episode.base_load_kw.min()), 1.08 * top_kw)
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
        for panels in ([plot._load for plot in plots], [p._heat for p in plots if p._heat]):
            ends = [end for axes in panels for end in axes.get_ylim()]
            for axes in panels:
                axes.set_ylim(min(ends), max(ends))

    def _frame_load(self) -> None:
        axes, transformer = self._load, self._episode.transformer
        zeros = np.zeros(self._episode.steps)
        self._base = axes.stairs(zeros, self._edges, fill=True, color=_BASE_COLOR)
        self._charging: Any = axes.stairs(zeros, self._edges, fill=True, color=self._color)
        limit_is_higher = transformer.max_kw >= transformer.rated_kw
        for name, level_kw, dashes, above in (
            ("limit", transformer.max_kw, "-", limit_is_higher),
            ("rating", transformer.rated_kw, "--", not limit_is_higher),
        ):
            axes.axhline(level_kw, color=INK, linestyle=dashes, linewidth=0.9)
            _side_label(axes, f"{name} {level_kw:.5g}", level_kw, "bottom" if above else "top")
        axes.set_ylabel("Load (kW)")
        axes.tick_params(labelbottom=False)

    def _frame_stays(self, stays: Axes, shortfalls: Axes) -> None:
        episode, rows = self._episode, max(len(self._evs), 1)
        extent = (self._edges[0], self._edges[-1], rows - 0.5, -0.5)
        self._stays = stays.imshow(
            np.ones((1, 1, 3)), extent=extent, aspect="auto", interpolation="nearest"
        )
        (self._stars,) = stays.plot([], [], "*", color=INK, markersize=4.5, clip_on=False)
        clock_axis(stays, episode.start_hour, episode.steps * episode.step_hours)
        shown = "" if len(self._evs) == len(episode.arrival) else f"{len(self._evs)} of "
        stays.set_ylabel(f"{shown}{len(episode.arrival)} EVs, by arrival")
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
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1, borderpad=0)
        axes.set_ylabel("Temp. (°C)")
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


def _side_label(axes: Axes, text: str, height: float, align: str) -> None:
    axes.text(1.02, height, text, transform=axes.get_yaxis_transform(), va=align, fontsize=9)
