"""The capacity study from start to end."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

import baselines
from evtx_bench.output.reports.glossary import AGENTS
from evtx_bench.output.reports.page import Section, write_report
from evtx_bench.output.run_folder import RESULTS, RunFolder, describe
from evtx_bench.output.terminal import print_table
from evtx_bench.scoring.contenders import named
from evtx_bench.scoring.parallel import workers
from evtx_bench.studies.capacity import wording
from evtx_bench.studies.capacity.days import Days
from evtx_bench.studies.capacity.figures import curve_figure, side_by_side_figure
from evtx_bench.studies.capacity.limits import Limit
from evtx_bench.studies.capacity.measures import BY_NODE
from evtx_bench.studies.capacity.side_by_side import RULES, Cell, SideBySide, side_by_side
from evtx_bench.studies.capacity.study import Case, Finding, Study
from evtx_bench.studies.capacity.variants import raised_penalty, raised_per_kwh, with_evs
from evtx_gym import InputError, ThermalAging, load_scenario
from evtx_gym.scenarios.days import covered
from evtx_gym.scenarios.scenario import DescribedScenario

_PAPER_AGENTS = ("uncontrolled", "urgency", "mpc", "optimum")
_GRID_AGENTS = ("uncontrolled", "urgency", "optimum")  # There, mpc takes minutes.
_TERMS = (
    "The hot spot is the hottest point of the winding. The aging rate is the hours of insulation "
    "life lost per hour: at 1, the transformer lasts its normal life. Base load is all load other "
    "than charging. An agent decides how fast each EV charges."
)
_NOT_MODELLED = "Losses and voltages are not modelled. Either can lower these counts."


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
    """Find each agent's capacity. Unless only agents are named, compare kinds of control too."""
    if max_evs < 1:
        raise InputError(f"--max-evs must be 1 or more, not {max_evs}.")
    site = load_scenario(scenario_name)
    assert isinstance(site, DescribedScenario)
    comparison = SideBySide({}, [])
    if controllers or fixed_kw is not None or (site.transformer and not agents):
        comparison = side_by_side(site, limits, controllers, fixed_kw)
    agents = agents or (_GRID_AGENTS if site.grid_features else _PAPER_AGENTS)
    own = [Case(agent, site) for agent in named(agents)]
    for agent, scenario in own + comparison.cases:  # One that cannot play fails here, at once.
        agent.make(Days.of(scenario, seeds).scenario(with_evs(scenario, max_evs)))
    settings = {
        "scenario": describe(site),
        "agents": list(agents),
        "seeds": list(seeds),
        "limits": {limit.measure: limit.bound for limit in limits},
        "max_evs": max_evs,
    }

    with workers(jobs) as pool, folder.running(settings):
        study = Study(site, limits, max_evs, seeds, pool)
        findings = {one.case: one for one in study.find(own + comparison.cases)}
        by_agent = {case.agent.name: findings[case] for case in own}
        curves = pd.concat(x.sweep.curves().assign(agent=name) for name, x in by_agent.items())
        curves.insert(0, "agent", curves.pop("agent"))
        folder.write_csv(RESULTS, _episodes(by_agent))
        folder.write_csv("curves.csv", curves)
        folder.write_csv("capacity.csv", pd.DataFrame(map(_as_row, by_agent.values())))
        if comparison.cells:
            best = comparison.best(findings)
            rows = [
                {**cell._asdict(), **_as_row(findings[case]), "shown": best[cell].case == case}
                for cell, cases in comparison.cells.items()
                for case in cases
            ]
            folder.write_csv("side_by_side.csv", pd.DataFrame(rows))
        _publish(study, findings, by_agent, comparison, curves, folder)


def _publish(
    study: Study,
    findings: Mapping[Case, Finding],
    by_agent: Mapping[str, Finding],
    comparison: SideBySide,
    curves: pd.DataFrame,
    folder: RunFolder,
) -> None:
    site, best = study.site, comparison.best(findings)
    tables, sections, remarks, setup = [], [], [], []
    if overloaded := study.overloaded:
        answer = [wording.overloaded_answer(study, overloaded), _criteria(study)]
    else:
        answer = wording.side_by_side_answer(site, best) if best else []
        answer = answer or [wording.can_take(site, by_agent), *wording.worst_days(by_agent)]
        answer += wording.binding_nodes(by_agent) * (site.transformer is None)
        answer += [_criteria(study), *wording.context(study), *_held_out(findings), _NOT_MODELLED]
        setup = _setup_notes(site, list(findings.values()))
        compared = [*comparison.notes, *_rule_notes(best)]
        if best:
            rows, overview = wording.by_row(best), wording.side_by_side_table(best)
            tables += [overview, wording.binding_table("What binds", "control", rows)]
            figure = ("EVs a day under each control", side_by_side_figure(best))
            details = [tables[-1], wording.state_table("control", rows)]
            sections.append(Section("Side by side", tables=[overview], figures=[figure]))
            sections.append(Section("Behind the side-by-side", compared, details))
        remarks = _agent_notes(by_agent, bool(best))
        tables.append(wording.binding_table("Capacity by agent", "agent", by_agent))
        details = [tables[-1], wording.state_table("agent", by_agent)]
        if site.transformer is None:
            details += map(wording.node_table, by_agent.values())
        sections.append(Section("The scenario as it is written", remarks, details))
        remarks = [*compared, *remarks]
        capacities = {name: one.capacity for name, one in by_agent.items()}
        drawn = [x for x in study.limits if curves[x.measure].notna().any()]
        figures = [(x.label, curve_figure(x, curves, capacities)) for x in drawn]
        legend = (
            "Each agent, as the count grows. A ring marks its capacity. A band shows how much the "
            "choice of days matters, with the same sessions to draw from."
        )
        sections.append(Section("Curves", [legend], figures=figures))
    terms = f"{_TERMS} A day starts at {site.fields.start_time} on the date that names it."
    sections.append(Section("How the study was set up", [terms, *setup, *_file_notes(site)]))
    write_report(folder, "Hosting capacity", answer, sections)
    print(*answer, sep="\n")
    for table in tables:
        print_table(table)
    print("", *remarks, *setup, *_file_notes(site), sep="\n")


def _episodes(by_agent: Mapping[str, Finding]) -> pd.DataFrame:
    parts = (
        played.rows.drop(columns=BY_NODE).assign(agent=name)
        for name, finding in by_agent.items()
        for played in finding.sweep.played.values()
    )
    rows = pd.concat(parts, ignore_index=True)
    rows["keeps_limit"] = rows.groupby("agent")["keeps_limit"].transform("min")  # At 0 EVs too.
    return rows.sort_values(["agent", "evs_per_day"], kind="stable")


def _as_row(finding: Finding) -> dict[str, Any]:
    found, causes = finding.capacity, wording.causes(finding)
    return {
        "agent": finding.case.agent.name,
        "evs_per_day": max(found.evs, 0),
        "low": max(found.low, 0),
        "high": max(found.high, 0),
        "binding": " ".join(limit.measure for limit in found.binding),
        "base_load_passes": found.evs >= 0,
        "at_most": found.at_most,
        "worst_day": next((x.day for x in causes if x.day), ""),
        "node": next((x.node for x in causes if x.node), ""),
        "days": finding.days,
    }


def _held_out(findings: Mapping[Case, Finding]) -> list[str]:
    days = {x.case.agent.name: x.days for x in findings.values() if x.held_out}
    return [
        f"{name} was trained on this site, so it was judged on the {count} held-out day(s) only, "
        "and its count may be too high. The base load was checked on every day."
        for name, count in days.items()
    ]


def _roles(names: Iterable[str]) -> list[str]:
    return [f"{name}: {AGENTS[name]}" for name in dict.fromkeys(names) if name in AGENTS]


def _rule_notes(best: Mapping[Cell, Finding]) -> list[str]:
    ruled = [one for one in best.values() if one.case.agent.name in RULES]
    notes = _roles(one.case.agent.name for one in ruled)
    if any(limit.measure == "aging_rate" for one in ruled for limit in one.capacity.binding):
        notes.append(
            "These rules charge as early as the limit lets them. Where aging binds, a lower limit "
            "or a controller that plans ahead may take more."
        )
    return notes


def _agent_notes(by_agent: Mapping[str, Finding], compared: bool) -> list[str]:
    notes, site = _roles(by_agent), next(iter(by_agent.values())).case.scenario
    if site.transformer:
        aging, own = site.nodes[0].aging, f"{site.transformer.max_kw:g} kW"
        own += f" and {aging.max_hot_spot_c:g} °C" if isinstance(aging, ThermalAging) else ""
        drivers = "misstate their plans" if any(site.errors) else "are truthful"
        notes.insert(0, f"As written, the scenario holds charging to {own}, and drivers {drivers}.")
    for name in ("optimum", "oracle"):
        if name in by_agent:
            more = [
                x for x, one in by_agent.items() if one.capacity.evs > by_agent[name].capacity.evs
            ]
            here = f", as {wording.listed(more)} does here" if more else ""
            notes.append(
                f"{name} is the cheapest schedule, not the largest count: under some limits "
                f"another agent takes more{here}."
            )
    if site.transformer and not compared:
        notes.append(
            "Leave --agent out to see no control, a fixed limit and a limit on temperature side by "
            "side, with real and with truthful drivers."
        )
    return notes


def _criteria(study: Study) -> str:
    days = f"{len(study.base_load.days)} drawn day(s), which go by their seeds"
    if study.site.recorded:
        dates = study.site.recorded.calendar.days
        days = f"all {len(dates)} recorded days {covered(dates)}"
    kept = wording.listed([str(limit) for limit in study.limits if limit.bound is not None])
    return f"A count passes if {kept}. That is judged on {days}."


def _setup_notes(site: DescribedScenario, findings: Sequence[Finding]) -> list[str]:
    names, notes = {one.case.agent.name for one in findings}, []
    drawn = ", and with them the sessions" if site.recorded and site.recorded.arrivals else ""
    notes.append(
        f"Intervals come from resampling the days{drawn}. Hot spot and load are judged on the "
        "worst day: where they bind the count is 'at most', since more days may hold a worse one."
    )
    if site.transformer is None:
        notes.append("Every node's EVs grow in the proportions that the scenario has.")
    raised = (
        f"{raised_per_kwh(site):.6g} a kWh"
        if site.grid_features
        else f"{raised_penalty(site):.6g} an EV"
    )
    notes.append(
        f"For this study the penalty is raised to {raised}, so that agents would rather age the "
        "transformer than leave a driver short."
    )
    if site.recorded and any(name.startswith("mpc") for name in names):
        notes.append(
            "mpc learns its forecasts from three in four of these days, which may flatter it."
        )
    if any(name.startswith("ppo") or name not in baselines.NAMES for name in names):
        notes.append("A trained model has not seen that penalty or these counts, and may do badly.")
    judged_on_all = {x.case.agent.name for x in findings if not x.held_out} - set(baselines.NAMES)
    if site.recorded and judged_on_all:
        notes.append(
            f"{wording.listed(sorted(judged_on_all))}: judged on all days. A model that has learnt "
            "from them may look better than it is."
        )
    return notes


def _file_notes(site: DescribedScenario) -> list[str]:
    """The scenario's notes, but for its split into days for training and for benchmarks."""
    return [note for note in site.notes if "held out for benchmarks" not in note]
