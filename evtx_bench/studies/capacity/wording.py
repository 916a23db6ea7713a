"""Findings as sentences and tables, for someone who has not read the docs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from evtx_bench.output.tables import MISSING, Table, number
from evtx_bench.studies.capacity.limits import Limit
from evtx_bench.studies.capacity.measures import HOLDERS, Played
from evtx_bench.studies.capacity.search import Capacity
from evtx_bench.studies.capacity.side_by_side import FORESEEN, REAL, TRUTHFUL, Cell
from evtx_bench.studies.capacity.study import Finding, Study
from evtx_bench.studies.capacity.variants import shared_out, usual_counts
from evtx_gym.scenarios.fields import RecordedEVs
from evtx_gym.scenarios.scenario import DescribedScenario

_MOST_DAYS_NAMED = 5
_WARMER_K = 1.0


class Cause(NamedTuple):
    """Where and when a limit breaks. Either is empty if nothing can be named."""

    node: str
    day: str
    text: str


def cause(limit: Limit, played: Played, scenario: DescribedScenario) -> Cause:
    """Why these episodes break a limit."""
    if limit.measure == "delivered":
        return _cause_of_shortfall(limit, played, scenario)
    node = scenario.nodes[np.nanargmax(played.by_node(limit.measure))]
    day = str(played.by_day(limit.measure).idxmax()) if limit.by_worst_day else ""
    of = f" of {node.name}" if scenario.transformer is None else ""
    if limit.measure == "aging_rate":
        text = f"the mean aging rate{of} passes {limit.bound:g} h/h"
    elif limit.measure == "hot_spot_c":
        text = f"the hot spot{of} passes {limit.bound:g} °C on {day}"
    else:
        text = f"the load{of} passes {(node.max_kw or 0) + (limit.bound or 0):g} kW on {day}"
    return Cause(node.name, day, text)


def causes(finding: Finding) -> list[Cause]:
    """Why one more EV is too many."""
    return [cause(x, finding.failing, finding.case.scenario) for x in finding.capacity.binding]


def _cause_of_shortfall(limit: Limit, played: Played, scenario: DescribedScenario) -> Cause:
    text = f"drivers get under {100 * (limit.bound or 0):g}% of their energy"
    held_kwh = played.nodes["held_kwh"].sum(axis=0)
    short_kwh = (played.rows["deliverable_kwh"] - played.rows["delivered_kwh"]).sum()
    if held_kwh.sum() < short_kwh / 2:
        return Cause("", "", f"{text}, though there is room for it")
    index, holder = divmod(int(held_kwh.argmax()), len(HOLDERS))
    node = scenario.nodes[index]
    size = f"{getattr(node.aging, HOLDERS[1]):g} °C" if holder else f"{node.max_kw:g} kW"
    of = f" of {node.name}" if scenario.transformer is None else ""
    mostly = "mostly " * bool(held_kwh.max() < 0.9 * short_kwh)
    return Cause(node.name, "", f"{text}, held back {mostly}by the {size} limit{of}")


def count(capacity: Capacity) -> str:
    """The number of EVs, with what qualifies it."""
    if capacity.evs <= 0:
        return "0"
    qualifier = "at most " if capacity.at_most else "" if capacity.binding else "at least "
    return f"{qualifier}{capacity.evs}"


def interval(finding: Finding) -> str:
    """The 95% interval, where the days can give one."""
    found = finding.capacity
    if found.at_most or not found.binding or found.evs < 0 or finding.days < 2:
        return MISSING
    return f"{found.low} to {found.high}"


def listed(parts: Sequence[str]) -> str:
    """`a, b and c`."""
    return ", ".join(parts[:-1]) + " and " * (len(parts) > 1) + parts[-1]


def can_take(site: DescribedScenario, findings: Mapping[str, Finding]) -> str:
    """The answer, for findings by the words that follow "with"."""
    first, *others = ((count(one.capacity), name) for name, one in findings.items())
    parts = ["{} EVs a day with {}".format(*first), *("{} with {}".format(*x) for x in others)]
    subject = "network" if site.transformer is None else "transformer"
    sentence = f"The {subject} of {site.name} can take {listed(parts)}"
    if any(not one.capacity.binding for one in findings.values()):
        sentence += "; where it says 'at least', every count tried passes"
    if any(one.capacity.evs <= 0 for one in findings.values()):
        sentence += "; 0 means that no count passes"
    return f"{sentence}."


def worst_days(findings: Mapping[str, Finding]) -> list[str]:
    """A sentence that names the day behind each "at most", if there is any."""
    parts = [
        f"with {name}, {next(x.text for x in causes(one) if x.day)}"
        for name, one in findings.items()
        if one.capacity.at_most
    ]
    return [f"One day decides against one EV more: {'; '.join(parts)}."] if parts else []


def binding_nodes(findings: Mapping[str, Finding]) -> list[str]:
    """A sentence that names the node which stops each agent, if any does."""
    nodes = {name: [x.node for x in causes(one) if x.node] for name, one in findings.items()}
    parts = [f"{found[0]} with {name}" for name, found in nodes.items() if found]
    return [f"The node that binds is {listed(parts)}."] if parts else []


def side_by_side_answer(site: DescribedScenario, best: Mapping[Cell, Finding]) -> list[str]:
    """The counts with real drivers, and then with truthful ones."""
    real = {cell.control: one for cell, one in best.items() if cell.drivers == REAL}
    truthful = [count(best[Cell(control, TRUTHFUL)].capacity) for control in real]
    return [
        can_take(site, real),
        "That is with real drivers, who misjudge their stay and their need. If they all told the "
        f"truth, it would be {listed(truthful)}.",
        *worst_days(real),
    ]


def overloaded_answer(study: Study, days: Played) -> str:
    """Why no count passes."""
    reasons = []
    for limit in days.broken(study.limits):
        text, worst = cause(limit, days, study.site).text, days.value(limit.measure)
        if limit.by_worst_day:
            by_day = days.by_day(limit.measure).sort_values(ascending=False)
            past = by_day.index[~limit.kept_by(by_day.to_numpy())][1:]
            named = sorted(past[:_MOST_DAYS_NAMED])
            named += [f"{len(past) - len(named)} more days"] * (len(past) > len(named))
            text += f", when it reaches {worst:.0f} °C" + (
                f", and also on {listed(named)}" if named else ""
            )
        else:
            text += f": it is {worst:.3g}"
        reasons.append(f"{text[0].upper()}{text[1:]}.")
    start = f"No count passes on {study.site.name}: the base load alone breaks a limit."
    return " ".join([start, *reasons])


def context(study: Study) -> list[str]:
    """What a count must be set against: today's EVs, and what the base load takes by itself."""
    site, sentences = study.site, []
    exported = all(isinstance(place.evs, RecordedEVs | None) for place in site.places)
    if site.recorded and exported and site.fields.horizon_hours == 24:
        by_day = np.sum(list(site.recorded.arrivals.values()), axis=0)
        sentences.append(
            f"The export has {by_day.mean():.1f} arrivals a day, and {by_day.max()} on its busiest "
            "day. A count above means that many arrivals on every single day."
        )
    else:
        sentences.append(f"The scenario itself has {sum(usual_counts(site)):.4g} EVs a day.")
    judged, metered = (days.by_day("hot_spot_c") for days in (study.base_load, study.metered))
    if judged.notna().any():
        sentences.append(
            f"Without EVs the load peaks at {study.base_load.by_node('peak_kw')[0]:.0f} kW, and "
            f"the hottest day is {judged.idxmax()}, with a hot spot of {judged.max():.0f} °C."
        )
        if metered.max() > judged.max() + _WARMER_K and metered.idxmax() not in judged:
            sentences.append(
                f"The true counts may be lower: without EVs the hot spot reaches "
                f"{metered.max():.0f} °C on {metered.idxmax()}, which lies outside the days of the "
                "charging export. Give sessions from that time of year too."
            )
    return sentences


def side_by_side_table(best: Mapping[Cell, Finding]) -> Table:
    """A row for each control, and a column for each kind of driver."""

    def cell(one: Finding) -> str:
        return count(one.capacity) + f" ({interval(one)})" * (interval(one) != MISSING)

    columns = (REAL, TRUTHFUL, FORESEEN)
    rows = [
        [control.removeprefix("a "), *(cell(best[Cell(control, x)]) for x in columns)]
        for control in dict.fromkeys(one.control for one in best)
    ]
    return Table("EVs a day, with 95% intervals", ["control", *columns], rows)


def by_row(best: Mapping[Cell, Finding]) -> dict[str, Finding]:
    """The distinct findings of the side-by-side, by a name for a table's row."""
    rows: dict[str, Finding] = {}
    for (control, drivers), one in best.items():
        alike = {x.case for cell, x in best.items() if cell.control == control} == {one.case}
        name = f"{control.removeprefix('a ')}, {drivers} ({one.case.agent.name})"
        rows[control if alike else name] = one
    return rows


def binding_table(title: str, heading: str, findings: Mapping[str, Finding]) -> Table:
    """Each count, and why one more is too many."""

    def why(one: Finding) -> str:
        alone = "even without EVs, " * (one.capacity.evs < 0)
        return alone + "; ".join(x.text for x in causes(one)) or "nothing: raise --max-evs"

    rows = [[name, why(x), count(x.capacity), interval(x)] for name, x in findings.items()]
    header = [heading, "with one EV more", "EVs a day", "95% interval"]
    return Table(title, header, rows, text_columns=2)


def state_table(heading: str, findings: Mapping[str, Finding]) -> Table:
    """How the site fares at each count."""
    header = [heading, "EVs a day", "peak kW", "hot spot °C", "aging h/h", "energy %"]
    rows = [
        [
            name,
            str(max(one.capacity.evs, 0)),
            *_state(one.passing, None),
            number(100 * one.passing.by_day("delivered").min(), 0),
        ]
        for name, one in findings.items()
    ]
    note = (
        "Peak and hot spot are the worst day's, and aging is the mean. Energy is the share that "
        "drivers get of what their chargers could deliver: over all days, and on the worst."
    )
    return Table("At those counts", [*header, "worst day %"], rows, note)


def node_table(finding: Finding) -> Table:
    """How each node fares at an agent's capacity."""
    scenario, evs = finding.case.scenario, max(finding.capacity.evs, 0)
    counts = shared_out(usual_counts(scenario), evs)
    header = ["node", "own EVs", "limit kW", "peak kW", "hot spot °C", "aging h/h", "energy %"]
    rows = [
        [
            node.name,
            str(counts[index]),
            MISSING if node.max_kw is None else f"{node.max_kw:g}",
            *_state(finding.passing, index),
        ]
        for index, node in enumerate(scenario.nodes)
    ]
    return Table(f"Each node with {finding.case.agent.name}, at {evs} EVs a day", header, rows)


def _state(played: Played, node: int | None) -> list[str]:
    def value(measure: str) -> float:
        return played.value(measure) if node is None else played.by_node(measure)[node]

    return [
        number(played.by_node("peak_kw")[node or 0], 0),
        number(value("hot_spot_c"), 0),
        number(value("aging_rate")),
        number(100 * value("delivered"), 1),
    ]
