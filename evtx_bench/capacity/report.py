"""A study's CSV files, and the tables and figures of its report. The prose is in the template."""

from collections.abc import Mapping, Sequence
from typing import Any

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
)
from evtx_bench.capacity.outcome import CSV_COLUMNS
from evtx_bench.capacity.study import MARGIN_UNITS, Finding, Study
from evtx_bench.report.agents import agent_colors
from evtx_bench.report.figures import LIMIT_LINE, new_figure
from evtx_bench.report.metrics import METRICS
from evtx_bench.report.page import publish
from evtx_bench.report.run_folder import RESULTS, RunFolder
from evtx_gym.rendering.style import INK, shortened, styled
from evtx_gym.scenarios.periods import Site

# Each measure's entry in the catalogue of metrics, which labels it in tables and figures.
_METRICS = {measure: METRICS[measure] for measure in ("peak_kw", AGING, OVERLOAD)}
_METRICS |= {HOT_SPOT: METRICS["peak_hot_spot_c"], DELIVERED: METRICS["delivered_share"]}
_METRICS |= {LOW_VOLTAGE: METRICS["lowest_voltage_pu"], HIGH_VOLTAGE: METRICS["highest_voltage_pu"]}
_RECENT_DAYS = 28  # The template calls them the last four weeks.
_BAR_COLORS = ("#0072B2", "#88CCEE", "#CCCCCC")


@styled()
def write_results(
    folder: RunFolder, study: Study, as_written: Sequence[Case], side_by_side: Cells
) -> None:
    """Write the CSV files and report.html, and print the verdict.

    Args:
        folder: The running run's folder.
        study: The study, which has found all the cases.
        as_written: A case for each agent on the scenario as the user wrote it.
        side_by_side: The kinds of control or of chargers that were compared, if any.
    """
    scenario, findings = study.scenario, study.findings
    by_agent = {case.agent.name: findings[case] for case in as_written}
    agent_cells = {(case.agent.name, "EVs a day"): [case] for case in as_written}
    agent_rows = _cell_rows(agent_cells, findings)
    rows = _cell_rows(side_by_side, findings) if side_by_side else agent_rows
    last_csv_column = "by_median_day" if has_voltage(scenario) else "days"
    curves = {agent: finding.search.curves() for agent, finding in by_agent.items()}
    folder.write_csv(RESULTS, pd.concat(_day_rows(by_agent[agent]) for agent in sorted(by_agent)))
    folder.write_csv("curves.csv", pd.concat(curves, names=["agent", None]).reset_index("agent"))
    folder.write_csv("capacity.csv", agent_rows.loc[:, "agent":last_csv_column])
    if side_by_side:
        kind = "chargers" if rows["column"][0].endswith("-phase") else "drivers"
        table = rows.loc[:, :last_csv_column].rename(columns={"column": kind})
        folder.write_csv("side_by_side.csv", table.assign(shown=rows["shown"]))

    best = rows[rows["shown"]]
    leading = best.drop_duplicates("control").set_index("control")  # The answer's first column.
    counts = best.pivot(index="control", columns="column", values="EVs a day")
    counts = counts.loc[leading.index, best["column"].unique()]
    measured = [limit for limit in study.limits if pd.notna(study.base_load.value(limit.measure))]
    publish(
        folder,
        "capacity/report.html.jinja",
        scenario.notes,
        study=study,
        site=Site(scenario, all_series_days=True) if scenario.recorded else None,
        mean_count=sum(cases.usual_counts(scenario)),
        recent_count=sum(cases.usual_counts(scenario, _RECENT_DAYS)),
        counts=counts,
        leading=leading,
        side_by_side=best if side_by_side else None,
        by_agent=agent_rows,
        bars=_bar_figure(best, counts),
        curves={_METRICS[x.measure].label: curve_figure(x, by_agent) for x in measured},
    )


def _cell_rows(cells: Cells, findings: Mapping[Case, Finding]) -> pd.DataFrame:
    """Make a row for each case of each cell. `shown` marks the one with the most EVs."""
    rows = pd.DataFrame(
        {"control": control, "column": column} | _finding_row(findings[case])
        for (control, column), rivals in cells.items()
        for case in rivals
        if case in findings  # A rule that lost the race has no count.
    )
    best = rows.groupby(["control", "column"])["evs_per_day"].idxmax()
    return rows.assign(shown=rows.index.isin(best))


def _finding_row(finding: Finding) -> dict[str, Any]:
    """Give a finding's columns of capacity.csv, and then those of the report's tables."""
    found, outcome = finding.capacity, finding.passing
    text = f"{found} ({found.low} to {found.high})" if finding.has_interval else str(found)
    if finding.by_median_day:
        text = f"{found} (median day {max(finding.by_median_day.evs, 0)})"
    # Each kind of safety margin is shown for the node at which it is widest.
    margins = zip(finding.margins.max(axis=1), MARGIN_UNITS.values(), strict=True)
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
        "EVs a day": text,
        "With one EV more": finding.cause_text,
        "Safety margin": ", ".join(f"{size:.2g} {unit}" for size, unit in margins if size) or None,
        **{metric.key: outcome.value(measure) for measure, metric in _METRICS.items()},
        "worst_day_share": outcome.by_day(DELIVERED).min(),
    }


def _day_rows(finding: Finding) -> pd.DataFrame:
    """Make an agent's rows of results.csv, one for each count and day."""
    tables = []
    for count, outcome in sorted(finding.search.outcomes.items()):
        table = {"agent": finding.case.agent.name, "evs_per_day": count, "seed": outcome.seeds}
        table |= {key: outcome.by_row(key) for key in CSV_COLUMNS if key in outcome.nodes}
        table["keeps_limit"] = finding.case.keeps_limit
        tables.append(pd.DataFrame(table | {"day": outcome.days if finding.days.dates else ""}))
    return pd.concat(tables)


def _bar_figure(best: pd.DataFrame, counts: pd.DataFrame) -> Figure:
    """Draw a bar with its interval for each row of `best`, laid out as the table `counts` is."""
    height, columns = 1 / (counts.shape[1] + 0.7), counts.columns
    figure, (axes,) = new_figure(0.9 + 0.2 * len(counts) / height)
    for place, column in enumerate(columns):
        rows = best[best["column"] == column]
        ys = np.arange(len(rows)) + (place - (len(columns) - 1) / 2) * height
        axes.barh(ys, rows["evs_per_day"], 0.9 * height, color=_BAR_COLORS[place], label=column)
        for y, row in zip(ys, rows.itertuples(), strict=True):
            if row.finding.has_interval:
                axes.plot([row.low, row.high], [y, y], color=INK, linewidth=1, marker="|")
    axes.set_yticks(range(len(counts)), [shortened(name) for name in counts.index])
    axes.set(xlabel="EVs a day", xlim=(0, None), ylim=(len(counts) - 0.5, -0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(columns) > 1:
        figure.legend(loc="outside lower center", ncols=3)
    return figure


def curve_figure(limit: Limit, by_agent: Mapping[str, Finding]) -> Figure:
    """Draw a measure against the count: for each agent a line, a band, and a ring at its answer."""
    figure, (axes,) = new_figure()
    colors, measure = agent_colors(by_agent), limit.measure
    for position, (agent, finding) in enumerate(by_agent.items()):
        curve, color = finding.search.curves().set_index("evs_per_day"), colors[agent]
        if measure == LOW_VOLTAGE:  # 0 is no voltage, but an AC flow without a solution.
            curve = curve[curve[measure] > 0]
        width = 3.2 - 2.2 * position / len(by_agent)  # Ever thinner, so that none hides another.
        label = shortened(agent, 16)
        axes.plot(curve[measure], ".-", color=color, lw=width, ms=width + 4, label=label)
        band = curve[f"{measure}_low"], curve[f"{measure}_high"]
        axes.fill_between(curve.index, *band, color=color, alpha=0.18, linewidth=0)
        answer = curve.loc[curve.index == finding.capacity.evs, measure]
        axes.plot(answer, "o", color=color, mfc="white", mew=1.6, zorder=4)
    if limit.bound is not None:
        axes.axhline(limit.bound, label="limit", **LIMIT_LINE)
    if measure == AGING:
        axes.set_yscale("log")
        axes.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    metric = _METRICS[measure]
    axes.set(xlabel="EVs a day", ylabel=f"{metric.label} ({metric.unit.replace('%', 'share')})")
    axes.grid()
    figure.legend(loc="outside lower center", ncols=3)
    return figure
