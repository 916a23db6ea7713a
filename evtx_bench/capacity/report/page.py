"""The report and what is printed: the answer first, and then what stands behind it."""

import math
from collections.abc import Mapping, Sequence

from evtx_bench.capacity.report import figures, notes, tables, wording
from evtx_bench.capacity.side_by_side import SINGLE, Cell, SideBySide
from evtx_bench.capacity.study import Case, Finding, Study
from evtx_bench.capacity.voltage import has_voltage
from evtx_bench.report.reports.page import Section, write_report
from evtx_bench.report.run_folder import RunFolder
from evtx_bench.report.tables import Table
from evtx_bench.report.terminal import print_table
from evtx_bench.studies.file_notes import FileNotes

_CURVES = (
    "Each agent, as the count grows. Only the dots were played, and a ring marks the capacity. A "
    "band shows how much the choice of days matters, with the same sessions to draw from."
)
_NOT_COMPARED = (
    "Leave --agent out to see no control, a fixed limit and a limit on temperature side by side, "
    "with real and with truthful drivers."
)


def publish(
    study: Study,
    file_notes: FileNotes,
    findings: Mapping[Case, Finding],
    by_agent: Mapping[str, Finding],
    comparison: SideBySide,
    folder: RunFolder,
) -> None:
    """Write report.html, and print its main parts."""
    site, best = study.site, comparison.best(findings)
    printed: list[Table] = []
    sections: list[Section] = []
    setup = file_notes.others
    remarks: list[str] = []
    if overloaded := study.overloaded:
        answer = [wording.overloaded_answer(study, overloaded), wording.criteria(study)]
    else:
        if best:
            answer = wording.side_by_side_answer(site, best)
            remarks = [*comparison.notes, *(notes.on_rules(best) if site.transformer else ())]
            printed, sections = _side_by_side(study, best, remarks)
        else:
            answer = [wording.can_take(site, by_agent), *wording.worst_days(by_agent)]
            answer += wording.binding_nodes(by_agent) * (site.transformer is None)
        answer += [wording.criteria(study), *wording.context(study)]
        answer += notes.caveats(site, findings.values())
        own = [
            *notes.on_agents(site, by_agent),
            *[_NOT_COMPARED] * bool(site.transformer and not best),
        ]
        details = []
        if not {one.case for one in by_agent.values()} <= set(comparison.cases):
            printed.append(tables.binding_table("Capacity by agent", "agent", by_agent))
            details = [printed[-1], tables.state_table("agent", by_agent)]
        if site.transformer is None:
            details += map(tables.node_table, by_agent.values())
        sections += [
            Section("The scenario as it is written", own, details),
            _curves(study, by_agent),
        ]
        remarks, setup = [*remarks, *own], [*notes.on_setup(site, list(findings.values())), *setup]
    answer += file_notes.warnings
    sections.append(Section("How the study was set up", [notes.terms(site), *setup]))
    write_report(folder, "Hosting capacity", answer, sections)
    print(*answer, sep="\n")
    for table in printed:
        print_table(table)
    print("", *remarks, *setup, sep="\n")


def _side_by_side(
    study: Study, best: Mapping[Cell, Finding], remarks: Sequence[str]
) -> tuple[list[Table], list[Section]]:
    """The tables to print, and the sections."""
    rows, overview = tables.by_row(best), tables.side_by_side_table(best)
    binding = tables.binding_table("What binds", "control", rows)
    bars = ("EVs a day under each control", figures.side_by_side_figure(best))
    sections = [
        Section("Side by side", tables=[overview], figures=[bars]),
        Section("Behind the side-by-side", remarks, [binding, tables.state_table("control", rows)]),
    ]
    bound = [one for cell, one in best.items() if cell.column == SINGLE and one.capacity.binding]
    if bound:
        text, figure = figures.feeder_figure(bound[0], study.limits)
        sections.append(Section("Along the feeder", [text], figures=[(text, figure)]))
    return [overview, binding], sections


def _curves(study: Study, by_agent: Mapping[str, Finding]) -> Section:
    drawn = [x for x in study.limits if not math.isnan(study.base_load.value(x.measure))]
    kinds = {place.evs.phase or "three" for place in study.site.places if place.evs}
    text = _CURVES
    if has_voltage(study.site) and kinds in ({"single"}, {"three"}):
        text += f" Chargers are {kinds.pop()}-phase, as the scenario has them."
    return Section(
        "Curves", [text], figures=[(x.label, figures.curve_figure(x, by_agent)) for x in drawn]
    )
