"""The paper's four figures and the trade-off curve, each drawn from the table saved beside it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from evtx_bench.report.agents import agent_colors
from evtx_bench.report.figures import WIDTH_INCHES, new_figure
from evtx_bench.scoring.statistics import estimate
from evtx_bench.studies.paper.claims import ALPHAS, BLIND, OFFLINE, ONLINE, PAPER_ALPHA
from evtx_gym import load_scenario
from evtx_gym.rendering.style import INK, MUTED, clock_axis, styled
from evtx_gym.rendering.text import clock_text
from evtx_gym.scenarios.loading import PAPER, fields_of

_LABELS = {
    "aging_hours": "Aging proxy",
    "aging_hours_at_alpha_2": "Proxy at α = 2",
    "unmet_kwh": "Unmet (kWh a day)",
}
# Scenarios differ by greys and shapes, since colours belong to agents.
_GREYS = {"S1": "#9a9a9a", "S2": "#707070", "S3": INK, "S4": INK}
_LINE_FORMATS = {"S1": "o:", "S2": "s-.", "S3": "^-", "S4": "x--"}
_AGENT_MARKERS = "osD^vH<>8phd"


class Exhibit(NamedTuple):
    """A figure, its title, and the numbers that it shows."""

    title: str
    figure: Figure
    table: pd.DataFrame


@styled()
def exhibits(results: pd.DataFrame, seeds: Sequence[int]) -> dict[str, Exhibit]:
    """Draw all the figures, by their files' names. Bars and bands are 95% intervals of the mean."""
    means = _means(results)
    at_paper_alpha = means[means["alpha"] == PAPER_ALPHA]
    published = at_paper_alpha[at_paper_alpha["penalty_scale"] == 1]
    term = {OFFLINE: "with the aging term", BLIND: "without it"}
    timing = {OFFLINE: "offline (optimum)", ONLINE: "online (urgency)"}
    return {
        "fig1_base_load": _base_loads(seeds),
        "fig2_aging_term": _bars("Offline, with and without the aging term", published, term),
        "fig3_offline_online": _bars("Offline against online", published, timing),
        "fig4_alpha": _alpha_sweep(means.query("agent == @OFFLINE and penalty_scale == 1")),
        "fig5_trade_off": _trade_off(at_paper_alpha),
    }


def _means(results: pd.DataFrame) -> pd.DataFrame:
    """Average over the seeds of each setting. A `_margin` is half the width of the interval."""
    keys, rows = ["scenario", "agent", "penalty_scale", "alpha"], []
    for setting, days in results.groupby(keys, sort=False):
        row = dict(zip(keys, setting, strict=True))
        for column in _LABELS:
            row[column], row[f"{column}_margin"] = estimate(days[column])
        rows.append(row)
    return pd.DataFrame(rows)


def _base_loads(seeds: Sequence[int]) -> Exhibit:
    title, tables = "Base-load profiles", []
    figure, (axes,) = new_figure()
    for name, label, dashes in (("S3", "S3, S4", "-"), ("S2", "S2", "-."), ("S1", "S1", ":")):
        scenario = load_scenario(name)
        loads_kw = np.array([scenario.episode(seed).base_load_kw for seed in seeds])
        mean, margin = np.array([estimate(step) for step in loads_kw.T]).T
        hours = scenario.start_hour + np.arange(scenario.steps) * scenario.step_hours
        scale = fields_of(scenario).model_dump(warnings=False)["base_load"]["scale"]
        axes.fill_between(hours, mean - margin, mean + margin, color=MUTED, alpha=0.25, lw=0)
        axes.plot(hours, mean, dashes, color=_GREYS[name], label=f"c = {scale:.2f} ({label})")
        columns = {"clock": list(map(clock_text, hours)), "load_kw": mean, "load_kw_margin": margin}
        tables.append(pd.DataFrame({"scenario": label, "scale": scale, **columns}))
    axes.axhline(scenario.nodes[0].rated_kw or 0, color=MUTED, linewidth=0.8, label="rating")
    clock_axis(axes, scenario.start_hour, 24)
    axes.set(ylabel="Base load (kW)", ylim=(0, 108), title=title)
    axes.legend(loc="upper right", bbox_to_anchor=(1, 0.92))
    return Exhibit(title, figure, pd.concat(tables))


def _bars(title: str, means: pd.DataFrame, labels: Mapping[str, str]) -> Exhibit:
    """Compare two agents, which `labels` names, in aging above and in unmet energy below."""
    table, colors = means[means["agent"].isin(list(labels))], agent_colors(labels)
    figure, (aging, unmet) = new_figure(3.8, rows=2)
    for axes, column, digits in ((aging, "aging_hours", "%.1f"), (unmet, "unmet_kwh", "%.0f")):
        for shift, (agent, label) in zip((-0.2, 0.2), labels.items(), strict=True):
            rows, x = table[table["agent"] == agent], np.arange(len(PAPER)) + shift
            look: Any = {"color": colors[agent], "label": label, "ecolor": "#888888", "capsize": 3}
            bars = axes.bar(x, rows[column], 0.38, yerr=rows[f"{column}_margin"], **look)
            axes.bar_label(bars, fmt=digits, padding=2, size=9)
        axes.set(ylabel=_LABELS[column], ymargin=0.2, xticks=range(len(PAPER)), xticklabels=PAPER)
    aging.set_title(title)
    unmet.legend(loc="upper left")
    return Exhibit(title, figure, table)


def _alpha_sweep(table: pd.DataFrame) -> Exhibit:
    title = "Offline, as the aging exponent α grows"
    figure, panels = new_figure(6.4, rows=3)
    for axes, (column, label) in zip(panels, _LABELS.items(), strict=True):
        for name, rows in table.groupby("scenario"):
            look = {"fmt": _LINE_FORMATS[name], "color": _GREYS[name], "capsize": 2, "ms": 5}
            axes.errorbar(rows["alpha"], rows[column], rows[f"{column}_margin"], label=name, **look)
        axes.set_ylabel(label)
        axes.grid(axis="y")
    panels[0].set(title=title, ylabel="Proxy at own α")
    panels[-1].set(xlabel="α", xticks=ALPHAS)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return Exhibit(title, figure, table)


def _trade_off(table: pd.DataFrame) -> Exhibit:
    """Draw a line through each agent's results at all penalty scales, with a mark at scale 1."""
    least, most = table["penalty_scale"].agg(["min", "max"])
    title = f"Aging proxy against unmet energy, as π goes from ×{least:g} to ×{most:g}"
    figure = Figure((WIDTH_INCHES + 0.8, 7.0), layout="constrained")
    panels, colors, marks = figure.subplots(2, 2), agent_colors(table["agent"]), {}
    for axes, (name, rows) in zip(panels.flat, table.groupby("scenario"), strict=True):
        for number, (agent, points) in enumerate(rows.groupby("agent", sort=False)):
            is_published = (points["penalty_scale"] == 1).tolist()
            look = {"marker": _AGENT_MARKERS[number], "markevery": is_published, "mec": "white"}
            x, y = points["unmet_kwh"], points["aging_hours"]
            (marks[agent],) = axes.plot(x, y, color=colors[agent], lw=1.2, mew=0.5, **look)
        axes.set(title=name, xlabel=_LABELS["unmet_kwh"], ylabel=_LABELS["aging_hours"])
        axes.grid()
    figure.suptitle(title, fontsize=11)
    note = "Marks: π as in S1–S4. Lines: the agents that respond to π."
    figure.legend(marks.values(), marks, loc="outside lower center", ncols=4, title=note)
    return Exhibit(title, figure, table)
