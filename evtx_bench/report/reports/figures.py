"""Figures that compare agents."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from evtx_bench.report.tables import amount, number
from evtx_bench.scoring.contenders import REFERENCE
from evtx_bench.scoring.statistics import by_day
from evtx_gym import Trace
from evtx_gym.rendering.day_plot import DayPlot, height_inches
from evtx_gym.rendering.feeder import HEIGHT_INCHES, draw_feeder
from evtx_gym.rendering.style import INK, share_heights, shortened, styled

WIDTH_INCHES = 5.2  # Narrow, so that text stays legible on a phone.
_TITLE_INCHES = 0.35
_MOST_LINEAR_SPAN = 30
PLAIN_NUMBERS = FuncFormatter(lambda value, _: f"{value:g}")


@styled()
def regret_figure(rows: pd.DataFrame, board: pd.DataFrame, colors: Mapping[str, str]) -> Figure:
    """A dot for each day's regret, and a bar at each agent's mean."""
    agents = list(board.loc[board["keeps_limit"], "agent"])
    figure = Figure((WIDTH_INCHES, 1.2 + 0.3 * len(agents)), layout="constrained")
    axes = figure.subplots()
    least, most = np.inf, 0.0
    for height, agent in enumerate(agents):
        regret = by_day(rows[rows["agent"] == agent])["regret"].clip(lower=0)
        spread = height + np.linspace(-0.25, 0.25, len(regret) + 2)[1:-1]
        axes.scatter(regret, spread, 12, colors[agent], alpha=0.6, linewidths=0, rasterized=True)
        axes.plot([regret.mean()] * 2, [height - 0.38, height + 0.38], color=INK)
        least, most = min(least, regret.min()), max(most, regret.max())
    is_log = not least > most / _MOST_LINEAR_SPAN
    if is_log:
        linear_below = 10.0 ** np.ceil(np.log10(max(most, 1e-2)) - 3.5)
        axes.set_xscale("symlog", linthresh=linear_below, linscale=0.6)
        axes.set_xlim(-0.15 * linear_below, 1.5 * max(most, linear_below))
    else:
        axes.set_xlim(0, 1.05 * most)
    axes.xaxis.set_major_formatter(PLAIN_NUMBERS)
    axes.set_yticks(range(len(agents)), [shortened(agent, 20) for agent in agents])
    axes.set_ylim(len(agents) - 0.5, -0.5)
    axes.set_xlabel("Regret: cost above the bound" + " (log scale)" * is_log)
    axes.set_title(shortened(board["scenario"].iloc[0]))
    axes.grid(axis="x")
    return figure


@styled()
def day_figures(
    traces: Mapping[str, Trace], colors: Mapping[str, str], alike: Collection[str]
) -> list[tuple[str, Figure]]:
    """Each agent's play of one day. Those that are `alike` get the same scales."""
    figures, plots = [], []
    for agent, trace in traces.items():
        cost, short_kwh = amount(trace.cost), number(trace.unmet_kwh, 0)
        figure = Figure((WIDTH_INCHES, height_inches(trace.episode, temperature=True)))
        plots.append(DayPlot(figure, trace.episode, colors[agent], temperature=True))
        plots[-1].show(trace, f"{shortened(agent, 22)}: cost {cost}, {short_kwh} kWh unmet")
        figures.append((f"Charging under {agent}", figure))
    DayPlot.share_scales([one for one, name in zip(plots, traces, strict=True) if name in alike])
    return figures


@styled()
def feeder_figures(traces: Mapping[str, Trace]) -> list[tuple[str, Figure]]:
    """`feeder_figure` by title, on one scale, so that a slight dip does not look deep."""
    figures = {title: feeder_figure(trace, title) for title, trace in traces.items()}
    share_heights([figure.axes[0] for figure in figures.values()])
    return [(f"The voltage under {title}", figure) for title, figure in figures.items()]


@styled()
def feeder_figure(trace: Trace, title: str) -> Figure:
    """The AC voltages of a played episode, under a title."""
    figure = Figure((1.35 * WIDTH_INCHES, HEIGHT_INCHES + _TITLE_INCHES))
    grid = figure.add_gridspec(
        2, 2, height_ratios=[_TITLE_INCHES, HEIGHT_INCHES], width_ratios=[1, 40]
    )
    figure.add_subfigure(grid[0, :]).text(0.02, 0.3, shortened(title, 60), fontsize=13)
    draw_feeder(figure.add_subfigure(grid[1, 1]), trace.ac_flow)
    return figure


@styled()
def learning_figure(curve: pd.DataFrame, colors: Mapping[str, str]) -> Figure:
    """Gap closed on one scenario's validation days: curves for models, levels for baselines."""
    figure = Figure((WIDTH_INCHES, 3.8), layout="constrained")
    axes = figure.subplots()
    levels = {"optimum": 1.0, REFERENCE: 0.0}
    floor = -0.25
    for agent, rows in curve.groupby("agent", sort=False):
        if len(rows) == 1:
            levels[agent] = rows["gap_closed"].iloc[0]
            continue
        label = shortened(agent, 18)
        axes.plot(rows["steps"] / 1e6, rows["gap_closed"], ".-", color=colors[agent], label=label)
        floor = min(floor, 1.3 * rows["gap_closed"].iloc[len(rows) // 2 :].min())
    for agent, level in sorted(levels.items(), key=lambda item: -item[1]):
        label = agent if level >= floor else f"{agent} ({level:.1f}, below)"
        axes.axhline(level, color=colors[agent], linestyle="--", linewidth=1, label=label)
    axes.set(xlabel="Training steps (millions)", ylabel="Gap closed", xlim=(0, None))
    axes.set_ylim(floor, 1 + 0.05 * (1 - floor))
    axes.set_title(shortened(curve["scenario"].iloc[0]))
    figure.legend(loc="outside lower center", ncols=2)
    return figure
