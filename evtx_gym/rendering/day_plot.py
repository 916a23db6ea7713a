"""The picture of one episode: its panels, above a bar for each EV's stay."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.trace import Trace
from evtx_gym.rendering import panels
from evtx_gym.rendering.style import (
    ALERT,
    FAINT,
    INK,
    MUTED,
    clock_axis,
    share_heights,
    shortened,
    step_edges,
)
from evtx_gym.support.arrays import Array

_MOST_BARS_WITH_GAPS = 70
_MOST_NODE_GROUPS = 12
_SMALLEST_NAMED_SHARE = 0.05  # Of the bars. A node with fewer has no room for its name.
_TITLE_INCHES, _LINE_INCHES, _BOTTOM_INCHES, _STAYS_INCHES = 0.4, 0.2, 0.85, 2.05


def height_inches(episode: GridEpisode, temperature: bool) -> float:
    """Return the height of figure that suits the episode's `DayPlot`."""
    panel_inches = sum(inches for inches, _ in panels.panels_of(episode, temperature)[0])
    return round(_TITLE_INCHES + panel_inches + _STAYS_INCHES + _bottom_inches(episode), 1)


def _bottom_inches(episode: GridEpisode) -> float:
    """Return the room for the clock times and the legend, each of which may need a second line."""
    has_several_days = episode.steps * episode.step_hours > 24
    return _BOTTOM_INCHES + _LINE_INCHES * sum([panels.has_supply(episode), has_several_days])


class DayPlot:
    """Lays out the picture of an episode once. `show` then fills in any part of its charging.

    Args:
        figure: Where to draw. `height_inches` gives a height that suits it.
        episode: The episode whose traces will be shown.
        color: The colour of the charging.
        temperature: Whether to add a panel for the hot spot.
    """

    def __init__(self, figure: Figure, episode: GridEpisode, color: str, temperature: bool) -> None:
        chosen, remark = panels.panels_of(episode, temperature)
        inch = figure.dpi / figure.bbox.height  # As a share of the figure's height.
        heights = [*(inches for inches, _ in chosen), _STAYS_INCHES]
        grid = figure.add_gridspec(len(heights), 2, height_ratios=heights, width_ratios=[5, 1])
        # Fixed margins, since an automatic layout would shift between the frames of an animation.
        top = 1 - (_TITLE_INCHES + (_LINE_INCHES if remark else 0)) * inch
        grid.update(top=top, bottom=_bottom_inches(episode) * inch, hspace=0.14)
        grid.update(left=0.13 if len(episode.nodes) == 1 else 0.16, right=0.97, wspace=0.16)
        stays = figure.add_subplot(grid[-1, 0])
        self._axes = [figure.add_subplot(grid[row, 0], sharex=stays) for row in range(len(chosen))]
        shortfalls = figure.add_subplot(grid[-1, 1], sharey=stays)
        self._updates = [_stays_panel(stays, shortfalls, episode, color)]
        for axes, (_, set_up) in zip(self._axes, chosen, strict=True):
            axes.tick_params(labelbottom=False)
            self._updates.append(set_up(axes, episode, color))
        self._title = figure.text(0.02, 1 - 0.2 * inch, "", fontsize=11, va="center")
        figure.text(0.02, 1 - 0.42 * inch, remark, fontsize=9, va="center", color=MUTED)
        figure.legend(handles=_legend_entries(episode, color), loc="lower center", ncols=4)

    def show(self, trace: Trace, title: str, steps_played: int | None = None) -> None:
        """Show the first `steps_played` steps of a trace, or all of it."""
        for update in self._updates:
            update(trace, trace.episode.steps if steps_played is None else steps_played)
        self._title.set_text(title)

    @staticmethod
    def share_scales(plots: Sequence["DayPlot"]) -> None:
        """Give the matching panels of plots that stand side by side the same range."""
        for matching_axes in zip(*(plot._axes for plot in plots), strict=True):
            share_heights(matching_axes)


def _stays_panel(stays: Axes, shortfalls: Axes, episode: GridEpisode, color: str) -> panels.Update:
    """Draw a bar for each EV's stay, and beside it the energy that the EV lacks as it leaves."""
    evs = np.flatnonzero(~episode.is_storage)
    is_grouped = 1 < len(np.unique(episode.node[evs])) <= _MOST_NODE_GROUPS
    sort_keys = [episode.departure, episode.arrival, *([episode.node] if is_grouped else [])]
    shown = panels.thinned(evs[np.lexsort([key[evs] for key in sort_keys])])
    edges, hours = step_edges(episode), episode.steps * episode.step_hours
    # The bars are the rows of one image, which draws much faster than a patch for each step.
    extent = (edges[0], edges[-1], max(len(shown), 1) - 0.5, -0.5)
    image = stays.imshow(np.ones((1, 1, 3)), extent=extent, aspect="auto", interpolation="nearest")
    (stars,) = stays.plot([], [], "*", color=INK, markersize=4.5, clip_on=False)
    clock_axis(stays, episode.start_hour, hours)
    count = f"{len(evs):,}" if len(shown) == len(evs) else f"{len(shown)} of {len(evs):,}"
    stays.set(yticks=[], ylabel=f"{count} EVs, by {'node' if is_grouped else 'arrival'}")
    if is_grouped:
        _name_node_groups(stays, episode, shown)

    rows = np.arange(len(shown) + 1) - 0.5
    unmet = shortfalls.stairs(0 * shown, rows, orientation="horizontal", fill=True, color=ALERT)
    most_kwh = episode.energy_kwh
    if batteries := episode.batteries:  # An EV that discharges may lack more than it came for.
        most_kwh = np.where(batteries.discharge_kw, batteries.deepest_kwh(most_kwh), most_kwh)
    shortfalls.set(xlabel="Unmet kWh", xlim=(0, most_kwh[shown].max(initial=1.0)), ylim=extent[2:])
    shortfalls.xaxis.set_major_locator(MaxNLocator(2))

    def update(trace: Trace, steps_played: int) -> None:
        if len(shown):
            image.set_data(_stay_pixels(trace, shown, steps_played, color))
        has_left = episode.departure[shown] < steps_played
        unmet.set_data(np.where(has_left, trace.shortfall_kwh[shown], 0.0))
        starred = np.flatnonzero(episode.critical[shown] & (episode.arrival[shown] < steps_played))
        stars.set_data(edges[episode.arrival[shown[starred]]] - 0.02 * hours, starred)

    return update


def _name_node_groups(stays: Axes, episode: GridEpisode, evs: Array) -> None:
    """Draw a line above each node's group of bars, and name the groups that have room."""
    at_the_right = stays.get_yaxis_transform()
    groups = np.unique(episode.node[evs], return_index=True, return_counts=True)
    for node, first_row, count in zip(*groups, strict=True):
        stays.axhline(first_row - 0.5, color=MUTED, linewidth=0.4)
        if count >= _SMALLEST_NAMED_SHARE * len(evs):
            name, middle = shortened(episode.nodes[node].name, 14), first_row + count / 2
            stays.text(1, middle, name, transform=at_the_right, ha="right", va="center", size=8)


def _stay_pixels(trace: Trace, evs: Array, steps_played: int, color: str) -> Array:
    """Return an RGB image with a row for each EV. A stay is grey, and coloured by its power."""
    episode = trace.episode
    steps = np.arange(episode.steps)
    arrival, departure = episode.arrival[evs, None], episode.departure[evs, None]
    is_parked = (arrival <= steps) & (steps <= departure) & (arrival < steps_played)
    power_share = (trace.power_kw[evs] / episode.max_kw[evs, None])[..., None]
    full_color = np.where(power_share < 0, to_rgb(panels.GIVING_COLOR), to_rgb(color))
    strength = np.minimum(abs(power_share), 1)
    blend = (1 - strength) * to_rgb(FAINT) + strength * full_color
    pixels = np.where(is_parked[..., None], blend, 1.0)
    if len(evs) <= _MOST_BARS_WITH_GAPS:  # Every fourth row of pixels is a white gap.
        pixels = np.repeat(pixels, 4, axis=0)
        pixels[3::4] = 1.0
    return np.clip(pixels, 0, 1)


def _legend_entries(episode: GridEpisode, color: str) -> list[Patch | Line2D]:
    fills = {"base load": panels.BASE_COLOR, "charging": color, "parked": FAINT}
    if episode.solar_kw is not None:
        fills["sun"] = panels.SUN_COLOR
    if panels.can_discharge(episode):
        fills["giving back"] = panels.GIVING_COLOR
    entries: list[Patch | Line2D] = [Patch(color=fill, label=name) for name, fill in fills.items()]
    if episode.critical.any():
        entries.append(Line2D([], [], marker="*", color=INK, linestyle="", label="critical EV"))
    if panels.has_supply(episode):
        entries.append(Line2D([], [], color=INK, linewidth=1, label="net load"))
    return entries
