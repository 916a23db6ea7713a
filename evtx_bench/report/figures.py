"""What every report's figures share, and the figures that compare agents.

Draw them inside `styled()`, as `publish` does.
"""

import io
from collections.abc import Collection, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from evtx_bench.report.metrics import amount, number
from evtx_gym import Node, ThermalAging, Trace
from evtx_gym.problem.power_flow import ACFlow
from evtx_gym.rendering.day_plot import DayPlot, height_inches
from evtx_gym.rendering.feeder import HEIGHT_INCHES, draw_feeder
from evtx_gym.rendering.style import ALERT, FAINT, shortened, styled

WIDTH_INCHES = 5.2  # Narrow, so that text stays legible on a phone.
LIMIT_LINE: Any = {"color": ALERT, "linestyle": "--", "linewidth": 1}
_NO_DATES = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}
_LINE_STYLES = ("-", "--", ":", "-.")
_MOST_LEGEND_ENTRIES = 24

Colors = Mapping[str, str]


def new_figure(height_inches: float = 3.6, rows: int = 1) -> tuple[Figure, Any]:
    """Start a figure as wide as the page's column, with panels that share their x axis."""
    figure = Figure((WIDTH_INCHES, height_inches), layout="constrained")
    return figure, figure.subplots(rows, sharex=True, squeeze=False)[:, 0]


@styled()
def figure_bytes(figure: Figure, kind: str) -> bytes:
    """Save a figure as "svg", "pdf" or "png", with no date, so that a run repeats exactly."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=160, metadata=_NO_DATES[kind])
    return buffer.getvalue()


def load_figure(
    played: Mapping[str, tuple[Any, Any]], base_kw: Any, edges: Any, node: Node, colors: Colors
) -> Figure:
    """Draw the load under each agent, and below it the hot spot if there is a transformer.

    Args:
        played: Each agent's load in kW and hot spot in °C, by step. The first is drawn on top.
        base_kw: The base load.
        edges: When each step starts, and when the last one ends.
        node: The node whose limits are drawn.
        colors: Each agent's colour.
    """
    has_heat = any(np.isfinite(hot_spot_c).any() for _, hot_spot_c in played.values())
    figure, panels = new_figure(rows=2 if has_heat else 1)
    load, heat = panels[0], panels[-1]
    load.stairs(base_kw, edges, fill=True, color=FAINT, label="base load")
    for agent, (load_kw, hot_spot_c) in reversed(list(played.items())):
        line = {"color": colors[agent], "linewidth": 1.2}
        load.stairs(load_kw, edges, baseline=None, label=shortened(agent, 16), **line)
        if has_heat:
            heat.plot(edges[1:], hot_spot_c, **line)
            heat.set_ylabel("Hot spot (°C)")
    if node.max_kw is not None:
        if load.get_ylim()[0] < -node.max_kw / 2:  # The limit holds for export too.
            load.axhline(-node.max_kw, **LIMIT_LINE)
        load.axhline(node.max_kw, label="limit", **LIMIT_LINE)
    if isinstance(node.aging, ThermalAging):
        heat.axhline(node.aging.max_hot_spot_c, **LIMIT_LINE)
    load.set(ylabel="Load (kW)", xlim=(edges[0], edges[-1]))
    figure.legend(loc="outside lower center", ncols=5, fontsize=8, columnspacing=0.8)
    return figure


def sweep_figure(sweep: pd.DataFrame, fields: Sequence[str], colors: Colors) -> Figure:
    """Draw each agent's score against a varied field, and its trade-off of wear against the rest.

    The field with the most values is the axis. Each combination of the others has a line style.
    """
    field = max(fields, key=lambda name: sweep[name].nunique())
    others = [key for key in ("base_name", *fields) if key != field and sweep[key].nunique() > 1]
    has_heat = sweep["life_lost_hours"].notna().any()
    figure = Figure((1.15 * WIDTH_INCHES, 3.9), layout="constrained")
    panels = figure.subplots(1, 2 if has_heat else 1, squeeze=False)[0]
    is_number = pd.api.types.is_numeric_dtype(sweep[field])
    sweep = sweep.sort_values(field) if is_number else sweep.astype({field: str})
    for agent, lines in sweep.query("keeps_limit").groupby("agent", sort=False):
        for style, (values, rows) in zip(cycle(_LINE_STYLES), lines.groupby(["agent", *others])):
            is_front = agent == "optimum" and field.endswith("life_price")
            label = ", ".join(map(str, values)) + (" (best front)" if is_front else "")
            line: dict[str, Any] = {"color": colors[agent], "linestyle": style, "marker": "."}
            if is_front:  # Broad, so that it shows behind an agent that comes close.
                line |= {"linewidth": 6, "alpha": 0.35}
            panels[0].plot(rows[field], rows["gap_closed"], label=shortened(label, 30), **line)
            if has_heat:
                panels[1].plot(rows["life_lost_hours"], rows["cost"] - rows["aging_cost"], **line)
                panels[1].set(xlabel="Life lost (h)", ylabel="All cost other than aging")
    panels[0].set(xlabel=shortened(field, 30), ylabel="Gap closed")
    if is_number and sweep[field].max() > 10 * sweep[field].min() > 0:
        panels[0].set_xscale("log")
        panels[0].set_xticks(sweep[field].unique(), [f"{x:g}" for x in sweep[field].unique()])
        panels[0].minorticks_off()
    if len(panels[0].lines) <= _MOST_LEGEND_ENTRIES:
        figure.legend(loc="outside lower center", ncols=3, fontsize=8)
    return figure


def day_figures(
    traces: Mapping[str, Trace], colors: Colors, same_scale: Collection[str]
) -> dict[str, Figure]:
    """Draw each agent's play of one episode, EV by EV. The agents in `same_scale` share axes."""
    figures, plots = {}, {}
    for agent, trace in traces.items():
        figures[agent] = Figure((WIDTH_INCHES, height_inches(trace.episode, temperature=True)))
        plots[agent] = DayPlot(figures[agent], trace.episode, colors[agent], temperature=True)
        outcome = f"cost {amount(trace.cost)}, {number(trace.unmet_kwh, 0)} kWh unmet"
        plots[agent].show(trace, f"{shortened(agent, 22)}: {outcome}")
    DayPlot.share_scales([plot for agent, plot in plots.items() if agent in same_scale])
    return figures


def feeder_figure(flow: ACFlow, title: str) -> Figure:
    """Draw the AC voltages along the feeder and through the day, under a title."""
    title_inches = 0.35
    figure = Figure((1.35 * WIDTH_INCHES, HEIGHT_INCHES + title_inches))
    heights = [title_inches, HEIGHT_INCHES]
    grid = figure.add_gridspec(2, 2, height_ratios=heights, width_ratios=[1, 40])
    figure.add_subfigure(grid[0, :]).text(0.02, 0.3, shortened(title, 60), fontsize=13)
    draw_feeder(figure.add_subfigure(grid[1, 1]), flow)
    return figure
