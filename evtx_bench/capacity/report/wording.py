"""Findings as sentences, for someone who has not read the docs."""

from collections.abc import Mapping

import numpy as np

from evtx_bench.capacity.limits import HOT_SPOT, LOW_VOLTAGE, VOLTAGES
from evtx_bench.capacity.played import Played
from evtx_bench.capacity.report.causes import cause, causes
from evtx_bench.capacity.search import Capacity
from evtx_bench.capacity.side_by_side import REAL, SINGLE, THREE, TRUTHFUL, Cell
from evtx_bench.capacity.study import Finding, Study
from evtx_bench.capacity.variants import homes_of, usual_counts
from evtx_bench.capacity.voltage import has_voltage
from evtx_bench.report.tables import MISSING, listing
from evtx_gym.scenarios.days import covered
from evtx_gym.scenarios.fields import GridFile, RecordedEVs
from evtx_gym.scenarios.scenario import DescribedScenario

_MOST_DAYS_NAMED = 5
_WARMER_K = 1.0
_MOST_OF_THE_DROP = 0.7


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


def can_take(site: DescribedScenario, findings: Mapping[str, Finding]) -> str:
    """The answer, for findings by the words that follow "with"."""
    first, *others = ((count(one.capacity), name) for name, one in findings.items())
    parts = ["{} EVs a day with {}".format(*first), *("{} with {}".format(*x) for x in others)]
    subject = "network" if site.transformer is None else "transformer"
    sentence = f"The {subject} of {site.name} can take {listing(parts)}"
    sentence = sentence.replace(" 1 EVs a day", " 1 EV a day")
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
    return [f"The node that binds is {listing(parts)}."] if parts else []


def side_by_side_answer(site: DescribedScenario, best: Mapping[Cell, Finding]) -> list[str]:
    """The counts with real drivers and then with truthful ones, or by the kind of charger."""

    def column(name: str) -> dict[str, Finding]:
        return {cell.control: one for cell, one in best.items() if cell.column == name}

    def counts(name: str) -> str:
        return listing([count(one.capacity) for one in column(name).values()])

    if real := column(REAL):
        return [
            can_take(site, real),
            "That is with real drivers, who misjudge their plans. If they all told the truth, it "
            f"would be {counts(TRUTHFUL)}.",
            *worst_days(real),
        ]
    single = column(SINGLE)
    first = [f"With {name}, {why[0].text}." for name, x in single.items() if (why := causes(x))]
    sentences = [
        can_take(site, single),
        f"That is with single-phase chargers. With three-phase ones it is {counts(THREE)}.",
    ]
    sentences += [" ".join(["One single-phase EV more is too many.", *first])] * bool(first)
    if medians := [
        f"{count(one.typical).removeprefix('at most ')} ({cell.control}, {cell.column})"
        for cell, one in best.items()
        if one.typical and one.typical.evs > one.capacity.evs
    ]:
        sentences.append(
            "The worst day is the one whose EVs happen to crowd one phase or the far end. By the "
            f"median day, the count would be {listing(medians)}."
        )
    return sentences


def overloaded_answer(study: Study, days: Played) -> str:
    """Why no count passes."""
    reasons = []
    for limit in days.broken(study.limits):
        text, worst = cause(limit, days, study.site).text, days.value(limit.measure)
        if limit.by_worst_day:
            by_day = days.by_day(limit.measure)
            past = by_day.index[~limit.kept_by(by_day.to_numpy())][1:]
            named = sorted(past[:_MOST_DAYS_NAMED])
            named += [f"{len(past) - len(named)} more days"] * (len(past) > len(named))
            size = f"{worst:.3f} pu" if limit.measure in VOLTAGES else f"{worst:.0f} °C"
            text += f", when it reaches {size}" if worst else ", when the AC flow has no solution"
            text += f", and also on {listing(named)}" if named else ""
        else:
            text += f": it is {worst:.3g}"
        reasons.append(f"{text[0].upper()}{text[1:]}.")
    start = f"No count passes on {study.site.name}: the base load alone breaks a limit."
    return " ".join([start, *reasons, _lower_loads(study.site)]).strip()


def _lower_loads(site: DescribedScenario) -> str:
    network = site.fields.network
    return (
        "The homes all peak at once at their power in the grid file, which is often more than "
        "real homes do together. network.home_kw sets another peak, such as 1 to 2 kW."
    ) * (isinstance(network, GridFile) and network.home_kw is None)


def criteria(study: Study) -> str:
    """What a count must pass, and on which days."""
    days = f"{len(study.base_load.days)} drawn day(s), which go by their seeds"
    if study.site.recorded:
        dates = study.site.recorded.calendar.days
        days = f"all {len(dates)} recorded days {covered(dates)}"
    kept = listing([str(limit) for limit in study.limits if limit.bound is not None])
    return f"A count passes if {kept}. That is judged on {days}."


def context(study: Study) -> list[str]:
    """What a count must be set against: today's EVs, and what the base load takes by itself."""
    site, sentences = study.site, []
    exported = all(isinstance(place.evs, RecordedEVs | None) for place in site.places)
    if site.recorded and exported:
        by_day = np.sum(list(site.recorded.arrivals.values()), axis=0)
        sentences.append(
            f"The export has {by_day.mean():.1f} arrivals a day, and {by_day.max()} on its busiest "
            "day. A count above means that many arrivals on every single day."
        )
    elif not isinstance(site.fields.network, GridFile):
        sentences.append(f"The scenario itself has {sum(usual_counts(site)):.4g} EVs a day.")
    if homes := homes_of(site):
        sentences.append(f"The grid has {homes:,} homes. Past that count, some have several EVs.")
    if site.phases and has_voltage(site):
        source_pu, lowest_pu = site.phases.source_pu, study.base_load.value(LOW_VOLTAGE)
        sentences.append(f"Without EVs the lowest voltage is {lowest_pu:.3f} pu.")
        if source_pu - lowest_pu > _MOST_OF_THE_DROP * (source_pu - site.phases.min_pu):
            sentences += [f"That leaves little for EVs. {_lower_loads(site)}".strip()]
    judged, metered = (days.by_day(HOT_SPOT) for days in (study.base_load, study.metered))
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
