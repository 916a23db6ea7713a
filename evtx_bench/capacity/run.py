"""The capacity study from start to end."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from evtx_bench.capacity.days import Days
from evtx_bench.capacity.limits import Limit
from evtx_bench.capacity.measures import BY_NODE
from evtx_bench.capacity.report.causes import causes
from evtx_bench.capacity.report.page import publish
from evtx_bench.capacity.side_by_side import SideBySide, by_chargers, side_by_side
from evtx_bench.capacity.study import Case, Finding, Study
from evtx_bench.capacity.variants import changed, in_whole_days
from evtx_bench.capacity.voltage import has_voltage, held_band, with_voltage_limits
from evtx_bench.report.run_folder import RESULTS, RunFolder, describe
from evtx_bench.scoring.contenders import named
from evtx_bench.scoring.parallel import workers
from evtx_bench.studies.file_notes import FileNotes
from evtx_gym import InputError, load_scenario
from evtx_gym.scenarios.scenario import DescribedScenario

_PAPER_AGENTS = ("uncontrolled", "urgency", "mpc", "optimum")
_GRID_AGENTS = ("uncontrolled", "urgency", "optimum")  # There, mpc takes minutes.
_STREET_AGENTS = ("uncontrolled", "llf")  # There, so does optimum.
_DAYS, _STREET_DAYS = 100, 40  # An AC flow makes a day ten times as dear.


def run_capacity(
    scenario_name: str,
    agents: Sequence[str],
    limits: Sequence[Limit],
    max_evs: int,
    seeds: Sequence[int],
    folder: RunFolder,
    jobs: str,
    controllers: Sequence[str] = (),
    fixed_kw: float | None = None,
) -> None:
    """Find each agent's capacity, and compare kinds of control or of chargers."""
    if max_evs < 1:
        raise InputError(f"--max-evs must be 1 or more, not {max_evs}.")
    written = load_scenario(scenario_name)
    assert isinstance(written, DescribedScenario)
    site, limits = in_whole_days(written), with_voltage_limits(written, limits)
    if all(limit.bound is None for limit in limits):
        raise InputError("All limits are off, so any number of EVs passes. Keep one on.")
    usual: Sequence[str] = _GRID_AGENTS if site.grid_features else _PAPER_AGENTS
    if site.phases and has_voltage(site):
        site, usual = changed(site, phases=held_band(site.phases, limits)), _STREET_AGENTS
    seeds = seeds or range(_STREET_DAYS if has_voltage(site) else _DAYS)
    contenders, comparison = named(agents or usual), SideBySide({}, [])
    if controllers or fixed_kw is not None or (site.transformer and not agents):
        comparison = side_by_side(site, limits, controllers, fixed_kw)
    elif has_voltage(site):
        comparison = by_chargers(site, contenders)
    own = [Case(agent, site) for agent in contenders]
    cases = list(dict.fromkeys(own + comparison.cases))
    for case in cases:  # One that cannot play fails here, at once.
        case.agent.make(Days.of(case.scenario, seeds, max_evs).scenario(case.scenario, max_evs))
    settings = {
        "scenario": describe(written),
        "agents": list(agents or usual),
        "seeds": list(seeds),
        "limits": {limit.measure: limit.bound for limit in limits},
        "max_evs": max_evs,
    }

    with workers(jobs) as pool, folder.running(settings):
        study = Study(site, limits, max_evs, seeds, pool)
        findings = {one.case: one for one in study.find(cases)}
        by_agent = {case.agent.name: findings[case] for case in own}
        folder.write_csv(RESULTS, _days(by_agent))
        folder.write_csv("curves.csv", _curves(by_agent))
        folder.write_csv("capacity.csv", pd.DataFrame(map(_as_row, by_agent.values())))
        if comparison.cells:
            best = comparison.best(findings)
            rows = [
                {"control": cell.control, comparison.columns_are: cell.column}
                | {**_as_row(findings[case]), "shown": best[cell].case == case}
                for cell, cases in comparison.cells.items()
                for case in cases
            ]
            folder.write_csv("side_by_side.csv", pd.DataFrame(rows))
        publish(study, FileNotes.of(written.notes), findings, by_agent, comparison, folder)


def _days(by_agent: Mapping[str, Finding]) -> pd.DataFrame:
    parts = (
        played.rows.drop(columns=[BY_NODE, "part"]).assign(agent=name)
        for name, finding in by_agent.items()
        for played in finding.sweep.played.values()
    )
    rows = pd.concat(parts, ignore_index=True)
    rows["keeps_limit"] = rows.groupby("agent")["keeps_limit"].transform("min")  # At 0 EVs too.
    return rows.sort_values(["agent", "evs_per_day"], kind="stable")


def _curves(by_agent: Mapping[str, Finding]) -> pd.DataFrame:
    curves = {name: finding.sweep.curves() for name, finding in by_agent.items()}
    return pd.concat(curves, names=["agent", None]).reset_index("agent")


def _as_row(finding: Finding) -> dict[str, Any]:
    found, why = finding.capacity, causes(finding)
    row = {
        "agent": finding.case.agent.name,
        "evs_per_day": max(found.evs, 0),
        "low": max(found.low, 0),
        "high": max(found.high, 0),
        "binding": " ".join(limit.measure for limit in found.binding),
        "base_load_passes": found.evs >= 0,
        "at_most": found.at_most,
        "worst_day": next((x.day for x in why if x.day), ""),
        "node": next((x.node for x in why if x.node), ""),
        "days": finding.days,
    }
    if has_voltage(finding.case.scenario):
        row["by_median_day"] = max((finding.typical or found).evs, 0)
    return row
