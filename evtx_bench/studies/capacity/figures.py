"""Each limit's measure against the number of EVs."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from evtx_bench.output.reports.colors import agent_colors
from evtx_bench.output.reports.figures import PLAIN_NUMBERS, WIDTH_INCHES
from evtx_bench.studies.capacity.limits import Limit
from evtx_bench.studies.capacity.search import Capacity
from evtx_gym.rendering.style import ALERT, shortened, styled


@styled()
def curve_figure(limit: Limit, curves: pd.DataFrame, capacities: Sequence[Capacity]) -> Figure:
    """A line and a band for each agent, with a ring at its capacity."""
    figure = Figure((WIDTH_INCHES, 3.8), layout="constrained")
    axes = figure.subplots()
    colors, name = agent_colors(curves["agent"]), limit.measure
    for position, capacity in enumerate(capacities):
        rows, color = curves[curves["agent"] == capacity.agent], colors[capacity.agent]
        counts, label = rows["evs_per_day"], shortened(capacity.agent, 16)
        # Ever thinner, so that lines that coincide all stay visible.
        width = 3.2 - 2.2 * position / max(len(capacities) - 1, 1)
        axes.plot(counts, rows[name], color=color, linewidth=width, label=label)
        low, high = rows[f"{name}_low"], rows[f"{name}_high"]
        axes.fill_between(counts, low, high, color=color, alpha=0.18, linewidth=0)
        last = rows[counts == capacity.evs]
        axes.plot(last["evs_per_day"], last[name], "o", color=color, mfc="white", mew=1.6, zorder=4)
    if limit.bound is not None:
        axes.axhline(limit.bound, color=ALERT, linestyle="--", linewidth=1, label="limit")
    if name == "aging_rate":
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(PLAIN_NUMBERS)
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="EVs a day", ylabel=limit.label[0].upper() + limit.label[1:])
    axes.grid()
    figure.legend(loc="outside lower center", ncols=3)
    return figure
