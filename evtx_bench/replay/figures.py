"""A replay's pictures: the worst week, and a calendar of all days."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure

from evtx_bench.replay.tables import Result
from evtx_bench.report.agents import agent_colors
from evtx_bench.report.figures import LIMIT_LINE, WIDTH_INCHES, new_axes
from evtx_gym import ThermalAging
from evtx_gym.rendering.style import FAINT, INK, shortened, styled


@styled()
def worst_week(results: Collection[Result]) -> Figure:
    """Draw each agent's load and hot spot in the worst week of any, at the most worn node."""
    worst = max(results, key=lambda result: result.worst_week_days()[result.worst_by].sum())
    nodes, start = worst.plan.site.scenario.nodes, worst.worst_week_days()["date"].iloc[0]
    node = nodes[worst.nodes["life_years"].fillna(np.inf).argmin()]
    colors = agent_colors(result.agent for result in results)
    figure = Figure((WIDTH_INCHES, 3.6), layout="constrained")
    panels = figure.subplots(2 if node.rated_kw else 1, sharex=True, squeeze=False)[:, 0]
    load, heat = panels[0], panels[-1]
    for result in results:
        steps = pd.concat(
            piece[(piece["node"] == node.name) & (piece["time"] - start).dt.days.between(0, 6)]
            for piece in result.steps()
        )
        line: Any = {"color": colors[result.agent], "linewidth": 1}
        load_kw = steps["base_kw"] + steps["charging_kw"]
        load.step(steps["time"], load_kw, where="post", label=shortened(result.agent, 16), **line)
        if node.rated_kw:
            heat.plot(steps["time"], steps["hot_spot_c"], **line)
            heat.set_ylabel("Hot spot (°C)")
    # The base load is the same under every agent, so the last one's steps give it.
    load.fill_between(steps["time"], steps["base_kw"], step="post", color=FAINT, label="base load")
    if node.max_kw is not None:
        if load.get_ylim()[0] < -node.max_kw / 2:
            load.axhline(-node.max_kw, **LIMIT_LINE)
        load.axhline(node.max_kw, label="limit", **LIMIT_LINE)
    if isinstance(node.aging, ThermalAging):
        heat.axhline(node.aging.max_hot_spot_c, **LIMIT_LINE)
    place = f" at {shortened(node.name, 14)}" if len(nodes) > 1 else ""
    load.set(title=f"The worst week{place}, from {start:%Y-%m-%d}", ylabel="Load (kW)", xmargin=0)
    load.xaxis.set_major_locator(dates.DayLocator())
    load.xaxis.set_major_formatter(dates.DateFormatter("%a %d"))
    figure.legend(loc="outside lower center", ncols=5, fontsize=8, columnspacing=0.8)
    return figure


@styled()
def calendar(result: Result, all_days: pd.DataFrame) -> Figure:
    """Draw a cell for each of an agent's days, on the colour scale of all agents' days."""
    column, label = "peak_hot_spot_c", "Peak hot spot (°C)"
    if result.worst_by == "peak_kw":
        column, label = "peak_kw", "Peak load (kW)"
    date = result.days["date"].dt
    days = result.days.assign(month=date.to_period("M"), day=date.day)
    cells = days.pivot(index="month", columns="day", values=column).reindex(columns=range(1, 32))
    axes = new_axes(1.75 + 0.15 * len(cells))
    scale: Any = {"cmap": "YlOrRd", "vmin": all_days[column].min(), "vmax": all_days[column].max()}
    edges = np.arange(32) + 0.5, np.arange(len(cells) + 1) - 0.5
    mesh = axes.pcolormesh(*edges, cells, edgecolors="white", linewidth=0.6, **scale)
    short = days[days["sessions_short"] > 0]
    axes.scatter(short["day"], cells.index.get_indexer(short["month"]), 14, INK, edgecolors="white")
    axes.set_yticks(range(len(cells)), cells.index.strftime("%b %Y"), fontsize=8)
    axes.set(title=shortened(result.agent, 40), ylim=(len(cells) - 0.5, -0.5))
    axes.figure.colorbar(mesh, location="bottom", label=label, aspect=40)
    return axes.figure  # type: ignore[return-value]
