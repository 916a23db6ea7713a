"""A replay's pictures: the worst week, and a calendar of all days."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure

from evtx_bench.replay.tables import Result
from evtx_bench.report.agents import agent_colors
from evtx_bench.report.figures import load_figure, new_figure
from evtx_gym.rendering.style import INK, shortened


def worst_week(results: Collection[Result]) -> Figure:
    """Draw each agent's load and hot spot in the worst week of any, at the most worn node."""
    worst = max(results, key=lambda result: result.worst_week_days()[result.worst_by].sum())
    site, start = worst.plan.site, worst.worst_week_days()["date"].iloc[0]
    node, played = site.scenario.nodes[worst.nodes["life_years"].fillna(np.inf).argmin()], {}
    for result in reversed(list(results)):  # The last is usually the control, and goes on top.
        steps = pd.concat(
            piece[(piece["node"] == node.name) & (piece["time"] - start).dt.days.between(0, 6)]
            for piece in result.steps()
        )
        played[result.agent] = steps["base_kw"] + steps["charging_kw"], steps["hot_spot_c"]
    # The times and the base load are the same under every agent, so the last one's steps give them.
    edges = [*steps["time"], steps["time"].iloc[-1] + pd.Timedelta(hours=site.step_hours)]
    figure = load_figure(played, steps["base_kw"], edges, node, agent_colors(played))
    place = f" at {shortened(node.name, 14)}" if len(worst.nodes) > 1 else ""
    figure.axes[0].set_title(f"The worst week{place}, from {start:%Y-%m-%d}")
    time_axis = figure.axes[0].xaxis
    time_axis.set(major_locator=dates.DayLocator(), major_formatter=dates.DateFormatter("%a %d"))
    return figure


def calendar(result: Result, all_days: pd.DataFrame) -> Figure:
    """Draw a cell for each of an agent's days, on the colour scale of all agents' days."""
    column, label = "peak_hot_spot_c", "Peak hot spot (°C)"
    if result.worst_by == "peak_kw":
        column, label = "peak_kw", "Peak load (kW)"
    date = result.days["date"].dt
    days = result.days.assign(month=date.to_period("M"), day=date.day)
    cells = days.pivot(index="month", columns="day", values=column).reindex(columns=range(1, 32))
    figure, (axes,) = new_figure(1.75 + 0.15 * len(cells))
    scale: Any = {"cmap": "YlOrRd", "vmin": all_days[column].min(), "vmax": all_days[column].max()}
    edges = np.arange(32) + 0.5, np.arange(len(cells) + 1) - 0.5
    mesh = axes.pcolormesh(*edges, cells, edgecolors="white", linewidth=0.6, **scale)
    short = days[days["sessions_short"] > 0]
    axes.scatter(short["day"], cells.index.get_indexer(short["month"]), 14, INK, edgecolors="white")
    axes.set_yticks(range(len(cells)), cells.index.strftime("%b %Y"), fontsize=8)
    axes.set(title=shortened(result.agent, 40), ylim=(len(cells) - 0.5, -0.5))
    figure.colorbar(mesh, location="bottom", label=label, aspect=40)
    return figure
