"""A study's CSV files, and the tables and figures of its report. The prose is in the template."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from evtx_bench.capacity import cases
from evtx_bench.capacity.cases import Case, Cells
from evtx_bench.capacity.limits import (
    AGING,
    DELIVERED,
    HIGH_VOLTAGE,
    HOT_SPOT,
    LOW_VOLTAGE,
    OVERLOAD,
    Limit,
    has_voltage,
    judged_band,
    worse_sign,
)
from evtx_bench.capacity.outcome import CSV_COLUMNS
from evtx_bench.capacity.study import Finding, Study, make
from evtx_bench.report.agents import agent_colors
from evtx_bench.report.figures import PLAIN_NUMBERS, feeder_figure, new_axes
from evtx_bench.report.page import publish
from evtx_bench.report.run_folder import RESULTS, RunFolder
from evtx_gym import rollout
from evtx_gym.problem.power_flow import phases_of
from evtx_gym.rendering.style import ALERT, INK, shortened, styled
from evtx_gym.scenarios.periods import Site

_AXIS_LABELS = {
    AGING: "Mean aging rate (h/h)",
    HOT_SPOT: "Hot spot (°C)",
    OVERLOAD: "Charging above the limit (kW)",
    DELIVERED: "Share of energy delivered",
    LOW_VOLTAGE: "Lowest voltage (pu)",
    HIGH_VOLTAGE: "Highest voltage (pu)",
}
# The measures of an outcome, by their keys in the catalogue of metrics.
_METRIC_KEYS = {
    "peak_kw": "peak_kw",
    "peak_hot_spot_c": HOT_SPOT,
    "aging_rate": AGING,
    "delivered_share": DELIVERED,
}
_CSV_COLUMNS = (
    *("agent", "evs_per_day", "low", "high", "binding", "base_load_passes", "at_most"),
    *("worst_day", "node", "days"),
)
_BAR_COLORS = ("#0072B2", "#88CCEE", "#CCCCCC")
_FULLEST_CABLES = 5


def write_results(
    folder: RunFolder,
    study: Study,
    findings: Mapping[Case, Finding],
    as_written: Sequence[Case],
    side_by_side: Cells,
) -> None:
    """Write the CSV files and report.html, and print the verdict.

    Args:
        folder: The running run's folder.
        study: The study that gave the findings.
        findings: Those of all cases.
        as_written: A case for each agent on the scenario as the user wrote it.
        side_by_side: The kinds of control or of chargers that were compared, if any.
    """
    scenario = study.scenario
    by_agent = {case.agent.name: findings[case] for case in as_written}
    agent_rows = _cell_rows(
        {(case.agent.name, "EVs a day"): [case] for case in as_written}, findings
    )
    rows = _cell_rows(side_by_side, findings) if side_by_side else agent_rows
    columns = [*_CSV_COLUMNS, *(["by_median_day"] if has_voltage(scenario) else [])]
    curves = {agent: finding.search.curves() for agent, finding in by_agent.items()}
    folder.write_csv(RESULTS, pd.concat(_day_rows(by_agent[agent]) for agent in sorted(by_agent)))
    folder.write_csv("curves.csv", pd.concat(curves, names=["agent", None]).reset_index("agent"))
    folder.write_csv("capacity.csv", agent_rows[columns])
    if side_by_side:
        kind = "chargers" if rows["column"][0] == "single-phase" else "drivers"
        table = rows[["control", "column", *columns, "shown"]].rename(columns={"column": kind})
        folder.write_csv("side_by_side.csv", table)

    best = rows[rows["shown"]]
    leading = best.drop_duplicates("control").set_index("control")  # The answer's first column.
    counts = best.pivot(index="control", columns="column", values="EVs a day")
    counts = counts.loc[leading.index, best["column"].unique()]
    measured = [limit for limit in study.limits if pd.notna(study.base_load.value(limit.measure))]
    failing = leading.query("base_load_passes and binding != ''")["finding"]
    publish(
        folder,
        "capacity/report.html.jinja",
        scenario.notes,
        study=study,
        site=Site(scenario) if scenario.recorded else None,
        usual_count=sum(cases.usual_counts(scenario)),
        penalty=cases.raised_penalty(scenario),
        findings=list(findings.values()),
        counts=counts,
        leading=leading,
        side_by_side=best if side_by_side else None,
        by_agent=agent_rows,
        nodes={agent: _node_rows(finding) for agent, finding in by_agent.items()},
        bars=_bar_figure(best, counts),
        curves={_AXIS_LABELS[limit.measure]: curve_figure(limit, by_agent) for limit in measured},
        feeder=_feeder_figure(failing.iloc[0]) if has_voltage(scenario) and len(failing) else None,
    )


def _cell_rows(cells: Cells, findings: Mapping[Case, Finding]) -> pd.DataFrame:
    """Make a row for each case of each cell. `shown` marks the one with the most EVs."""
    rows = pd.DataFrame(
        {"control": control, "column": column} | _finding_row(findings[case])
        for (control, column), rivals in cells.items()
        for case in rivals
    )
    best = rows.groupby(["control", "column"])["evs_per_day"].idxmax()
    return rows.assign(shown=rows.index.isin(best))


def _finding_row(finding: Finding) -> dict[str, Any]:
    """Give a finding's columns of capacity.csv, and then those of the report's tables."""
    found, outcome = finding.capacity, finding.passing
    return {
        "agent": finding.case.agent.name,
        "evs_per_day": max(found.evs, 0),
        "low": max(found.low, 0),
        "high": max(found.high, 0),
        "binding": " ".join(limit.measure for limit in found.binding),
        "base_load_passes": found.evs >= 0,
        "at_most": found.at_most,
        "worst_day": next((cause.day for cause in finding.causes if cause.day), ""),
        "node": next((cause.node for cause in finding.causes if cause.node), ""),
        "days": finding.search.day_count,
        "by_median_day": max((finding.by_median_day or found).evs, 0),
        "finding": finding,
        "EVs a day": finding.count_text,
        "With one EV more": finding.cause_text,
        **{key: outcome.value(measure) for key, measure in _METRIC_KEYS.items()},
        "lowest_voltage_pu": outcome.value(LOW_VOLTAGE) if LOW_VOLTAGE in outcome.nodes else None,
        "worst_day_share": outcome.by_day(DELIVERED).min(),
        "worst_node_share": outcome.by_node(DELIVERED).min(),
    }


def _day_rows(finding: Finding) -> pd.DataFrame:
    """Make an agent's rows of results.csv, one for each count and day."""
    outcomes, tables = finding.search.outcomes, []
    for count, outcome in sorted(outcomes.items()):
        table = {"agent": finding.case.agent.name, "evs_per_day": count, "seed": outcome.seeds}
        table |= {key: outcome.by_row(key) for key in CSV_COLUMNS if key in outcome.nodes}
        table["keeps_limit"] = outcomes[max(outcomes)].keeps_limit  # No agent plays the count 0.
        tables.append(pd.DataFrame(table | {"day": outcome.days if finding.days.dates else ""}))
    return pd.concat(tables)


def _node_rows(finding: Finding) -> pd.DataFrame:
    """Show the nodes at a capacity. Of a grid file's, show the transformers and fullest cables."""
    scenario, count = finding.case.scenario, max(finding.capacity.evs, 0)
    rows = pd.DataFrame({key: finding.passing.by_node(name) for key, name in _METRIC_KEYS.items()})
    rows["node"] = [node.name for node in scenario.nodes]
    rows["limit_kw"] = [node.max_kw or np.nan for node in scenario.nodes]
    if isinstance(scenario.fields.network, tuple):
        return rows.assign(own_evs=cases.apportioned(cases.usual_counts(scenario), count))
    transformers = rows.dropna(subset="peak_hot_spot_c")
    loading = (rows["peak_kw"] / rows["limit_kw"]).drop(transformers.index).dropna()
    return pd.concat([transformers, rows.loc[loading.nlargest(_FULLEST_CABLES).index]])


@styled()
def _bar_figure(best: pd.DataFrame, counts: pd.DataFrame) -> Figure:
    """Draw a bar with its interval for each row of `best`, laid out as the table `counts` is."""
    height, columns = 1 / (counts.shape[1] + 0.7), counts.columns
    axes = new_axes(0.9 + 0.2 * len(counts) / height)
    for place, column in enumerate(columns):
        rows = best[best["column"] == column]
        ys = np.arange(len(rows)) + (place - (len(columns) - 1) / 2) * height
        axes.barh(ys, rows["evs_per_day"], 0.9 * height, color=_BAR_COLORS[place], label=column)
        for y, row in zip(ys, rows.itertuples(), strict=True):
            end = row.high if row.finding.has_interval else row.evs_per_day
            axes.text(end, y, f" {row.finding.capacity}", va="center", fontsize=9)
            if row.finding.has_interval:
                axes.plot([row.low, row.high], [y, y], color=INK, linewidth=1, marker="|")
    names = [
        shortened(name.removeprefix("a "), 30).replace(" of ", "\nof ") for name in counts.index
    ]
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel="EVs a day", xlim=(0, 1.2 * max(axes.get_xlim()[1], 1)))
    axes.invert_yaxis()
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(columns) > 1:
        axes.figure.legend(loc="outside lower center", ncols=3)
    return cast(Figure, axes.figure)


@styled()
def curve_figure(limit: Limit, by_agent: Mapping[str, Finding]) -> Figure:
    """Draw a measure against the count: for each agent a line, a band, and a ring at its answer."""
    axes, colors, measure = new_axes(), agent_colors(by_agent), limit.measure
    for position, (agent, finding) in enumerate(by_agent.items()):
        curve, color = finding.search.curves().set_index("evs_per_day"), colors[agent]
        if measure == LOW_VOLTAGE and len(unsolved := curve.index[curve[measure] == 0]):
            at_the_bottom: Any = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            label = f"the grid cannot carry {shortened(agent, 16)}"
            axes.plot(unsolved, 0 * unsolved, "x", color=color, label=label, **at_the_bottom)
            curve = curve.drop(unsolved)
        width = 3.2 - 2.2 * position / len(by_agent)  # Ever thinner, so that none hides another.
        label = shortened(agent, 16)
        axes.plot(curve[measure], ".-", color=color, lw=width, ms=width + 4, label=label)
        band = curve[f"{measure}_low"], curve[f"{measure}_high"]
        axes.fill_between(curve.index, *band, color=color, alpha=0.18, linewidth=0)
        answer = curve.loc[curve.index == finding.capacity.evs, measure]
        axes.plot(answer, "o", color=color, mfc="white", mew=1.6, zorder=4)
    if limit.bound is not None:
        axes.axhline(limit.bound, color=ALERT, linestyle="--", linewidth=1, label="limit")
    if measure == AGING:
        axes.set_yscale("log")
        axes.yaxis.set(major_formatter=PLAIN_NUMBERS, minor_formatter=NullFormatter())
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="EVs a day", ylabel=_AXIS_LABELS[measure])
    axes.grid()
    axes.figure.legend(loc="outside lower center", ncols=3)
    return cast(Figure, axes.figure)


def _feeder_figure(finding: Finding) -> Figure:
    """Play again, and draw, the day with the worst voltage at one EV past the capacity."""
    is_too_high = any(limit.measure == HIGH_VOLTAGE for limit in finding.capacity.binding)
    measure, outcome = HIGH_VOLTAGE if is_too_high else LOW_VOLTAGE, finding.failing
    row = (worse_sign(measure) * outcome.by_row(measure)).argmax()
    case, count, seed = finding.case, finding.capacity.evs + 1, int(outcome.seeds[row])
    episodes = finding.days.episodes(cases.with_count(case.scenario, count))
    flow = rollout(make(case.agent, episodes), episodes, seed).ac_flow
    phases = replace(phases_of(flow.episode), **judged_band(finding.search.limits))
    flow = replace(flow, episode=replace(flow.episode, phases=phases))
    if finding.days.dates:
        day_in_period = np.datetime64(outcome.days[row]) - np.datetime64(episodes.day(seed))
        flow = flow.part(day_in_period.astype(int), finding.days.period_days)
    return feeder_figure(flow, f"{case.agent.name} at a count of {count}, on {outcome.days[row]}")
