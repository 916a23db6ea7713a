"""A replay's pictures: a calendar of all days, and the worst week."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, patheffects
from matplotlib.figure import Figure

from evtx_bench.replay.results import Result
from evtx_bench.report.reports.colors import agent_colors
from evtx_bench.report.reports.figures import WIDTH_INCHES
from evtx_gym import ThermalAging
from evtx_gym.rendering.style import ALERT, FAINT, INK, MUTED, shortened, styled

_SHORT_COLOR = "#0072B2"
_HALO = [patheffects.withStroke(linewidth=3.5, foreground="white")]


@styled()
def calendars(results: Sequence[Result]) -> list[tuple[str, Figure]]:
    """For each agent a row for each month, all on one scale."""
    column, label = "peak_hot_spot_c", "Hottest hot spot (°C)"
    if results[0].strain == "peak_kw":
        column, label = "peak_kw", "Peak load (kW)"
    every = np.concatenate([result.days[column] for result in results])
    figures = []
    for result in results:
        days = result.days
        month = days["date"].to_numpy().astype("datetime64[M]")
        months, row = np.unique(month, return_inverse=True)
        date, cells = days["date"].dt.day.to_numpy(), np.full((len(months), 31), np.nan)
        cells[row, date - 1] = days[column]
        figure = Figure((WIDTH_INCHES, 1.75 + 0.15 * len(months)), layout="constrained")
        axes = figure.subplots()
        edges = np.arange(32) + 0.5, np.arange(len(months) + 1) - 0.5
        scale = {"cmap": "YlOrRd", "vmin": every.min(), "vmax": every.max()}
        mesh = axes.pcolormesh(*edges, cells, edgecolors="white", linewidth=0.6, **scale)
        short = days["sessions_short"].to_numpy() > 0
        marks: Any = {"color": _SHORT_COLOR, "edgecolors": "white", "linewidths": 0.5}
        axes.scatter(date[short], row[short], 14, label="A driver left short", **marks)
        worst = int(days[result.strain].to_numpy().argmax())
        frame: Any = {"marker": "s", "facecolors": "none", "edgecolors": INK, "clip_on": False}
        axes.scatter(date[worst], row[worst], 85, label="Worst day", path_effects=_HALO, **frame)
        axes.set_yticks(range(len(months)), pd.DatetimeIndex(months).strftime("%b %Y"), fontsize=8)
        axes.set(
            xticks=[1, 5, 10, 15, 20, 25, 30], ylim=(len(months) - 0.5, -0.5), xlim=(0.5, 31.5)
        )
        axes.tick_params(length=0, labeltop=True, labelbottom=False)
        axes.spines[:].set_visible(False)
        axes.set_title(shortened(result.agent, 40))
        size: Any = {"fraction": 0.13 / (figure.get_figheight() - 0.8), "aspect": 40, "pad": 0.02}
        figure.colorbar(mesh, location="bottom", label=label, **size)
        figure.legend(loc="outside lower center", ncols=2)
        figures.append((f"{label} on each day under {result.agent}", figure))
    return figures


@styled()
def worst_weeks(results: Sequence[Result]) -> list[tuple[str, Figure]]:
    """Each agent's own, at the transformer that wore fastest, all on the same scales."""
    colors, figures = agent_colors(result.agent for result in results), []
    for result in results:
        life_years, week = result.nodes["life_years"], result.worst_week
        node = result.plan.site.scenario.nodes[life_years.fillna(np.inf).argmin()]
        first = week["date"].to_numpy().astype("datetime64[D]").astype(int)[0]
        steps = pd.concat(one[one["node"] == node.name] for one in result.steps(first, first + 7))
        time, color = steps["time"], colors[result.agent]
        figure = Figure((WIDTH_INCHES, 4.2 if node.rated_kw else 2.8), layout="constrained")
        panels = figure.subplots(1 + bool(node.rated_kw), sharex=True, squeeze=False)[:, 0]
        base_kw, load = steps["base_kw"], panels[0]
        load.fill_between(time, base_kw, step="post", color=FAINT, label="Base load")
        whole = {"step": "post", "color": color, "alpha": 0.7, "linewidth": 0, "label": "Charging"}
        load_kw = base_kw + steps["charging_kw"]
        load.fill_between(time, base_kw, load_kw, **whole)
        load.step(time, load_kw, where="post", color=INK, linewidth=0.4, label="Load")
        if node.rated_kw:
            load.axhline(node.rated_kw, color=MUTED, linestyle=":", linewidth=1, label="Rating")
            panels[1].plot(time, steps["hot_spot_c"], color=color, linewidth=1)
            panels[1].set_ylabel("Hot spot (°C)")
        limit = {"color": ALERT, "linestyle": "--", "linewidth": 1}
        if node.max_kw is not None:
            load.axhline(node.max_kw, label="Limit", **limit)
            if load_kw.min() < -node.max_kw / 2:
                load.axhline(-node.max_kw, **limit)
        if isinstance(node.aging, ThermalAging):
            panels[1].axhline(node.aging.max_hot_spot_c, **limit)
        at = f" at {shortened(node.name, 14)}" * (len(life_years) > 1)
        load.set_title(f"{shortened(result.agent, 22)}{at}, from {time.iloc[0]:%Y-%m-%d}")
        load.set(ylabel="Load (kW)", xmargin=0)
        load.xaxis.set_major_locator(dates.DayLocator())
        load.xaxis.set_major_formatter(dates.DateFormatter("%a\n%d"))
        figure.legend(loc="outside lower center", ncols=5)
        figures.append((f"The worst week under {result.agent}", figure))
    for alike in zip(*(figure.axes for _, figure in figures), strict=True):
        ends = np.array([axes.get_ylim() for axes in alike])
        for axes in alike:
            axes.set_ylim(ends.min(), ends.max())
            axes.grid(axis="x")
    return figures
