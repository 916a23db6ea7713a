"""The paper's four figures and the trade-off curve, each drawn from the table saved beside it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from evtx_bench.report.reports.colors import agent_colors
from evtx_bench.report.reports.figures import WIDTH_INCHES
from evtx_bench.scoring.statistics import estimate
from evtx_bench.studies.paper.study import ALPHAS, BLIND, OFFLINE, ONLINE, PAPER_ALPHA, Study
from evtx_gym import load_scenario
from evtx_gym.rendering.style import INK, MUTED, clock_axis, styled
from evtx_gym.rendering.text import clock_text
from evtx_gym.scenarios.loading import PAPER, fields_of

_LABELS = {
    "aging_hours": "Aging proxy",
    "aging_hours_at_alpha_2": "Proxy at α = 2",
    "unmet_kwh": "Unmet (kWh a day)",
}
# Greys and shapes, since colours belong to agents.
_SCENARIO_LOOKS = {
    "S1": ("#9a9a9a", "o", ":"),
    "S2": ("#707070", "s", "-."),
    "S3": (INK, "^", "-"),
    "S4": (INK, "x", "--"),
}
_MARKERS = "osD^vH<>8phd"


class Exhibit(NamedTuple):
    """A figure and its numbers."""

    name: str
    description: str
    figure: Figure
    table: pd.DataFrame


@styled()
def exhibits(study: Study, seeds: Sequence[int]) -> list[Exhibit]:
    """All the figures. Bars and bands are 95% intervals of the mean."""
    means = _means(study.results)
    at_paper_alpha = means[means["alpha"] == PAPER_ALPHA]
    unchanged = at_paper_alpha[at_paper_alpha["penalty_scale"] == 1]
    term = {OFFLINE: "with the aging term", BLIND: "without it"}
    timing = {OFFLINE: "offline (optimum)", ONLINE: "online (urgency)"}
    sweep = means[(means["agent"] == OFFLINE) & (means["penalty_scale"] == 1)]
    return [
        _base_loads(seeds),
        _bars("fig2_aging_term", "Offline, with and without the aging term", unchanged, term),
        _bars("fig3_offline_online", "Offline against online", unchanged, timing),
        _alpha_sweep(sweep),
        _trade_off(at_paper_alpha),
    ]


def _means(results: pd.DataFrame) -> pd.DataFrame:
    keys = ["scenario", "agent", "penalty_scale", "alpha"]
    rows = []
    for setting, days in results.groupby(keys, sort=False):
        row = dict(zip(keys, setting, strict=True))
        for column in _LABELS:
            row[column], row[f"{column}_margin"] = estimate(days[column])
        rows.append(row)
    return pd.DataFrame(rows)


def _base_loads(seeds: Sequence[int]) -> Exhibit:
    figure = Figure((WIDTH_INCHES, 3.6), layout="constrained")
    axes = figure.subplots()
    tables = []
    for name, label in (("S3", "S3, S4"), ("S2", "S2"), ("S1", "S1")):
        scenario = load_scenario(name)
        loads_kw = np.array([scenario.episode(seed).base_load_kw for seed in seeds])
        mean, margin = np.array([estimate(step) for step in loads_kw.T]).T
        hours = scenario.start_hour + np.arange(scenario.steps) * scenario.step_hours
        scale = fields_of(scenario).model_dump(warnings=False)["base_load"]["scale"]
        color, _, dashes = _SCENARIO_LOOKS[name]
        axes.fill_between(hours, mean - margin, mean + margin, color=color, alpha=0.25, linewidth=0)
        axes.plot(hours, mean, dashes, color=color, label=f"c = {scale:.2f} ({label})")
        columns = {"clock": list(map(clock_text, hours)), "load_kw": mean, "load_kw_margin": margin}
        tables.append(pd.DataFrame({"scenario": label, "scale": scale, **columns}))
    axes.axhline(scenario.nodes[0].rated_kw or 0, color=MUTED, linewidth=0.8, label="rating")
    clock_axis(axes, scenario.start_hour, 24)
    axes.set(ylabel="Base load (kW)", ylim=(0, 108), title="Base-load profiles")
    axes.legend(loc="upper right", bbox_to_anchor=(1, 0.92))
    return Exhibit("fig1_base_load", "Base-load profiles", figure, pd.concat(tables))


def _bars(name: str, title: str, means: pd.DataFrame, labels: Mapping[str, str]) -> Exhibit:
    table, colors = means[means["agent"].isin(list(labels))], agent_colors(labels)
    figure = Figure((WIDTH_INCHES, 4.8), layout="constrained")
    panels = figure.subplots(2, sharex=True)
    for axes, column in zip(panels, ("aging_hours", "unmet_kwh"), strict=True):
        for shift, (agent, label) in zip((-0.2, 0.2), labels.items(), strict=True):
            rows = table[table["agent"] == agent]
            bars = axes.bar(
                np.arange(len(rows)) + shift,
                rows[column],
                0.38,
                yerr=rows[f"{column}_margin"],
                color=colors[agent],
                label=label,
                error_kw={"ecolor": "#888888", "capsize": 3},
            )
            axes.bar_label(
                bars, fmt="%.1f" if column == "aging_hours" else "%.0f", padding=2, size=9
            )
        axes.set_ylabel(_LABELS[column])
        axes.margins(y=0.15)
        axes.set_xticks(range(len(PAPER)), PAPER)
    panels[0].set_title(title)
    panels[1].set_xlabel("Scenario")
    panels[1].legend(loc="upper left")
    return Exhibit(name, title, figure, table)


def _alpha_sweep(table: pd.DataFrame) -> Exhibit:
    title = "Offline, as the aging exponent α grows"
    figure = Figure((WIDTH_INCHES, 6.4), layout="constrained")
    panels = figure.subplots(3, sharex=True)
    for axes, (column, label) in zip(panels, _LABELS.items(), strict=True):
        for name, rows in table.groupby("scenario"):
            color, marker, dashes = _SCENARIO_LOOKS[name]
            margins = rows[f"{column}_margin"]
            axes.errorbar(
                rows["alpha"],
                rows[column],
                margins,
                fmt=marker + dashes,
                color=color,
                label=name,
                capsize=2,
                linewidth=1.2,
                markersize=5,
            )
        axes.set_ylabel(label)
        axes.grid(axis="y")
    panels[0].set(title=title, ylabel="Proxy at own α")
    panels[-1].set_xticks(ALPHAS)
    panels[-1].set_xlabel("α")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return Exhibit("fig4_alpha", title, figure, table)


def _trade_off(table: pd.DataFrame) -> Exhibit:
    scales = table["penalty_scale"]
    title = (
        f"Aging proxy against unmet energy, as π goes from ×{scales.min():g} to ×{scales.max():g}"
    )
    figure = Figure((WIDTH_INCHES + 0.8, 7.0), layout="constrained")
    panels = figure.subplots(2, 2).ravel()
    colors = agent_colors(table["agent"])
    markers = dict(zip(table["agent"].unique(), _MARKERS, strict=False))
    handles = {}
    for axes, (name, rows) in zip(panels, table.groupby("scenario"), strict=True):
        for agent, points in rows.groupby("agent", sort=False):
            color, ours = colors[agent], points[points["penalty_scale"] == 1]
            width = 2.4 if agent == OFFLINE else 1.1
            axes.plot(points["unmet_kwh"], points["aging_hours"], ".-", color=color, lw=width, ms=3)
            handles[agent] = axes.errorbar(
                ours["unmet_kwh"],
                ours["aging_hours"],
                ours["aging_hours_margin"],
                ours["unmet_kwh_margin"],
                markers[agent],
                color=color,
                markersize=6,
                elinewidth=0.7,
                markeredgecolor="white",
                markeredgewidth=0.5,
                zorder=3,
            )[0]
        axes.set_title(name)
        axes.grid()
    for axes in panels[::2]:
        axes.set_ylabel(_LABELS["aging_hours"])
    for axes in panels[2:]:
        axes.set_xlabel(_LABELS["unmet_kwh"])
    figure.suptitle(title, fontsize=11)
    note = "Marks: π as in S1–S4. Lines: the agents that respond to π."
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, title=note)
    return Exhibit("fig5_trade_off", title, figure, table)
