"""The capacity study's figures."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from evtx_bench.capacity.limits import AGING, HIGH_VOLTAGE, LOW_VOLTAGE, Limit, worse
from evtx_bench.capacity.report.wording import count, interval
from evtx_bench.capacity.side_by_side import Cell
from evtx_bench.capacity.study import Finding
from evtx_bench.capacity.voltage import judged_band
from evtx_bench.report.reports.colors import agent_colors
from evtx_bench.report.reports.figures import PLAIN_NUMBERS, WIDTH_INCHES
from evtx_bench.report.tables import MISSING
from evtx_gym.rendering import feeder
from evtx_gym.rendering.style import ALERT, INK, shortened, styled

_COLORS = ("#0072B2", "#88CCEE", "#CCCCCC")
_BAR_HEIGHT = 0.27


@styled()
def side_by_side_figure(best: Mapping[Cell, Finding]) -> Figure:
    """A bar for each control and kind of driver or charger, with its interval."""
    controls = list(dict.fromkeys(cell.control for cell in best))
    columns = list(dict.fromkeys(cell.column for cell in best))
    figure = Figure((WIDTH_INCHES, 0.9 + 0.85 * len(controls)), layout="constrained")
    axes = figure.subplots()
    for (control, column), finding in best.items():
        found, row, number = finding.capacity, controls.index(control), columns.index(column)
        height = row + _BAR_HEIGHT * (number - (len(columns) - 1) / 2)
        end, label = max(found.evs, 0), None if row else column
        axes.barh(height, end, 0.9 * _BAR_HEIGHT, color=_COLORS[number], label=label)
        if interval(finding) != MISSING:
            end = found.high
            axes.plot([found.low, end], [height, height], color=INK, linewidth=1, marker="|")
        place: Any = {
            "xytext": (4, 0),
            "textcoords": "offset points",
            "va": "center",
            "fontsize": 9,
        }
        axes.annotate(count(found), (end, height), **place)
    names = [shortened(name.removeprefix("a "), 30).replace(" of ", "\nof ") for name in controls]
    axes.set_yticks(range(len(controls)), names)
    axes.invert_yaxis()
    axes.set(xlabel="EVs a day", xlim=(0, 1.2 * max(axes.get_xlim()[1], 1)))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside lower center", ncols=3)
    return figure


@styled()
def curve_figure(limit: Limit, findings: Mapping[str, Finding]) -> Figure:
    """A line and a band for each agent, with a ring at its capacity."""
    figure = Figure((WIDTH_INCHES, 3.8), layout="constrained")
    axes = figure.subplots()
    colors, name, has_unsolved = agent_colors(findings), limit.measure, False
    for position, (agent, finding) in enumerate(findings.items()):
        rows, color = finding.sweep.curves(), colors[agent]
        counts, label = rows["evs_per_day"], shortened(agent, 16)
        # Ever thinner, so that lines that coincide all stay visible.
        width = 3.2 - 2.2 * position / max(len(findings) - 1, 1)
        if name == LOW_VOLTAGE and (unsolved := rows[name] == 0).any():
            at_bottom: Any = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot(counts[unsolved], [0] * unsolved.sum(), "x", color=color, **at_bottom)
            rows, counts, has_unsolved = rows[~unsolved], counts[~unsolved], True
        axes.plot(counts, rows[name], ".-", color=color, lw=width, ms=width + 4, label=label)
        low, high = rows[f"{name}_low"], rows[f"{name}_high"]
        axes.fill_between(counts, low, high, color=color, alpha=0.18, linewidth=0)
        last = rows[counts == finding.capacity.evs]
        axes.plot(last["evs_per_day"], last[name], "o", color=color, mfc="white", mew=1.6, zorder=4)
    if limit.bound is not None:
        axes.axhline(limit.bound, color=ALERT, linestyle="--", linewidth=1, label="limit")
    if has_unsolved:
        axes.plot([], [], "x", color=INK, label="the grid cannot carry it")
    if name == AGING:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(PLAIN_NUMBERS)
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="EVs a day", ylabel=limit.label[0].upper() + limit.label[1:])
    axes.grid()
    figure.legend(loc="outside lower center", ncols=3)
    return figure


@styled()
def feeder_figure(finding: Finding, limits: Sequence[Limit]) -> tuple[str, Figure]:
    """The day with the worst voltage at one EV past the capacity, and a sentence about it."""
    is_high = any(limit.measure == HIGH_VOLTAGE for limit in finding.capacity.binding)
    measure, rows = HIGH_VOLTAGE if is_high else LOW_VOLTAGE, finding.failing.rows
    worst = rows.iloc[int((worse(measure) * rows[measure]).argmax())]
    flow = finding.failing_trace(int(worst["seed"])).ac_flow
    episode, parts = flow.episode, finding.played_on.parts
    assert episode.phases is not None
    judged = replace(episode, phases=replace(episode.phases, **judged_band(limits)))
    flow = replace(flow, episode=judged).part(worst["part"], parts)
    figure = Figure((1.35 * WIDTH_INCHES, feeder.HEIGHT_INCHES))
    feeder.draw_feeder(figure, flow)
    text = (
        f"The AC voltages under {finding.case.agent.name} with {finding.capacity.evs + 1} "
        f"single-phase EV(s), on their worst day: {worst['day'] or f'seed {worst.seed}'}."
    )
    return f"{text} {flow.caveat}".strip(), figure
