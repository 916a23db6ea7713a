"""Pictures of a network's AC voltages: along the feeder, through the day, and under its map."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure, SubFigure

from evtx_gym.problem.power_flow import ACFlow, Extreme, phases_of
from evtx_gym.rendering.style import ALERT, INK, MUTED, clock_axis, shortened, step_edges, subtrees
from evtx_gym.rendering.text import clock_at_step
from evtx_gym.support.arrays import Array

if TYPE_CHECKING:
    from evtx_gym.readers.grids.grid import Grid

HEIGHT_INCHES = 3.8
_PHASE_COLORS = ("#0072B2", "#E69F00", "#009E73")
_BALANCED_PU = 1e-4  # Phases that differ by less would hide each other.


def draw_feeder(figure: Figure | SubFigure, flow: ACFlow) -> None:
    """Draw the voltage along the feeder in its worst step, beside its range through the day.

    Call it inside `styled()`.
    """
    inch = figure.dpi / figure.bbox.height  # As a share of the figure's height.
    margins = {"left": 0.1, "right": 0.96, "top": 1 - 0.4 * inch, "bottom": 0.9 * inch}
    along, by_time = figure.subplots(1, 2, sharey=True, gridspec_kw=margins | {"wspace": 0.12})
    episode = flow.episode
    r_ohm = np.array([node.impedance.r_ohm if node.impedance else 0 for node in episode.nodes])
    _draw_profile(along, flow, 1000 * r_ohm @ subtrees(episode.parents))  # Summed along each path.
    title = f"Along the feeder at {clock_at_step(episode, worst_voltage(flow).step)}"
    along.set_title(title if flow.solved.any() else "No step has a solution")
    along.set_xlabel("Resistance from the source (mΩ)")
    _draw_range_by_time(by_time, flow)
    figure.legend(*by_time.get_legend_handles_labels(), loc="lower center", ncols=5)


def grid_figure(grid: "Grid", flow: ACFlow, title: str) -> Figure:
    """Draw a grid file's tree by cable length, above the voltage along it.

    Call it inside `styled()`. `flow` is that of the homes at their power in the file.
    """
    figure = Figure((9, 8), layout="constrained")
    tree, voltage = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    parents, length_m = flow.episode.parents, np.array(grid.length_m)
    x, y = _tree_positions(parents, length_m)
    cables = [[(x[p], y[p]), (x[p], y[n]), (x[n], y[n])] for n, p in enumerate(parents) if n]
    tree.add_collection(LineCollection(cables, colors=MUTED, linewidths=0.8))
    transformers = [index for index, node in enumerate(grid.nodes) if node.rated_kw]
    for label, nodes, marker, size, color in (
        ("transformer", transformers, "s", 8, "#0072B2"),
        ("generator", grid.solar["node"].tolist(), "o", 8, "#F0C419"),
        ("home", grid.homes["node"].tolist(), "o", 3, INK),
    ):
        if nodes:
            tree.plot(x[nodes], y[nodes], marker, markersize=size, color=color, label=label)
    tree.set(title=shortened(title, 70), yticks=[])
    tree.set_ylim(1.04 * y.max() + 0.5, -0.08 * y.max() - 0.5)
    tree.spines["left"].set_visible(False)
    _draw_profile(voltage, flow, x)
    subject = "AC voltage" if flow.solved.all() else "The AC flow has no solution"
    voltage.set_title(f"{subject} with all homes at their filed power, and no sun or EVs")
    voltage.set_xlabel("Cable from the source (m)")
    figure.legend(loc="outside lower center", ncols=7)
    return figure


def worst_voltage(flow: ACFlow) -> Extreme:
    """Choose between the lowest and the highest voltage.

    The highest is the worst if it has less room to its limit than the lowest, and it either
    passes that limit or lies further from the source's voltage.
    """
    phases, lowest, highest = phases_of(flow.episode), flow.lowest, flow.highest
    has_less_room = phases.max_pu - highest.pu < lowest.pu - phases.min_pu
    moves_further = highest.pu - phases.source_pu > phases.source_pu - lowest.pu
    return highest if has_less_room and (highest.pu > phases.max_pu or moves_further) else lowest


def _draw_profile(axes: Axes, flow: ACFlow, distance: Array) -> None:
    """Draw each phase's voltage in the worst step, over each node's distance from the source."""
    episode, worst = flow.episode, worst_voltage(flow)
    for phase, color, label in _phase_styles(flow):
        nodes = np.column_stack([distance, flow.voltage_pu[:, phase, worst.step]])
        # The first node's parent is -1, so the source goes last.
        parents = np.vstack([nodes, [0.0, phases_of(episode).source_pu]])[episode.parents]
        cables = list(np.stack([parents, nodes], axis=1))
        axes.add_collection(LineCollection(cables, colors=color, linewidths=1.3, label=label))
    if flow.solved.any():
        where = f"{worst.pu:.3f} at {shortened(episode.nodes[worst.node].name)}"
        (mark,) = axes.plot(distance[worst.node], worst.pu, "o", color=INK, markersize=4)
        axes.legend([mark], [where], loc="best", frameon=True)
    axes.set(ylabel="Voltage (pu)", xmargin=0.03)
    _draw_limits(axes, flow)


def _draw_range_by_time(axes: Axes, flow: ACFlow) -> None:
    """Draw each phase's lowest and highest voltage, and shade the steps without a solution."""
    episode, edges = flow.episode, step_edges(flow.episode)
    for phase, color, label in _phase_styles(flow):
        by_node = flow.voltage_pu[:, phase]
        axes.stairs(by_node.min(axis=0), edges, baseline=None, color=color, lw=1.3, label=label)
        axes.stairs(by_node.max(axis=0), edges, baseline=None, color=color, lw=1.3)
    for number, step in enumerate(np.flatnonzero(~flow.solved)):
        label = "" if number else "no solution: too much load"
        axes.axvspan(*edges[step : step + 2], color=ALERT, alpha=0.2, linewidth=0, label=label)
    axes.set_title("Lowest and highest of any node")
    _draw_limits(axes, flow)
    clock_axis(axes, episode.start_hour, episode.steps * episode.step_hours)


def _draw_limits(axes: Axes, flow: ACFlow) -> None:
    phases = phases_of(flow.episode)
    style: Any = {"color": ALERT, "linestyle": "--", "linewidth": 0.9}
    axes.axhline(phases.min_pu, label="limit", **style)
    if flow.highest.pu > phases.max_pu - 0.04:  # Further off, it would only flatten the curves.
        axes.axhline(phases.max_pu, **style)
    axes.grid(axis="y")
    axes.margins(y=0.12)


def _phase_styles(flow: ACFlow) -> list[tuple[int, str, str]]:
    """Return the index, colour and label of each phase. Balanced phases are drawn as one."""
    if not (np.ptp(flow.voltage_pu, axis=1) > _BALANCED_PU).any():
        return [(0, MUTED, "all three phases")]
    return [(phase, color, f"phase {phase + 1}") for phase, color in enumerate(_PHASE_COLORS)]


def _tree_positions(parents: list[int], length_m: Array) -> tuple[Array, Array]:
    """Lay the tree out by metres of cable from the source, with a row for each leaf."""
    below, rows, rows_taken = subtrees(parents), np.zeros(len(parents)), np.zeros(len(parents))
    distance_m, leaves = length_m @ below, below[:, below.sum(axis=1) == 1].sum(axis=1)
    # The branch that reaches furthest is placed first, and so stays in its parent's row.
    for node in np.argsort(-(below * distance_m).max(axis=1), kind="stable")[1:]:
        rows[node] = rows[parents[node]] + rows_taken[parents[node]]
        rows_taken[parents[node]] += leaves[node]
    return distance_m, rows
