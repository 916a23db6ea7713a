"""What a reader must know of how the study was set up."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import baselines
from evtx_bench.capacity.limits import AGING
from evtx_bench.capacity.side_by_side import DEAF, RULES, Cell
from evtx_bench.capacity.study import Finding
from evtx_bench.capacity.variants import has_sessions, raised_penalty, raised_per_kwh
from evtx_bench.capacity.voltage import has_voltage
from evtx_bench.report.reports.glossary import AGENTS
from evtx_bench.report.tables import listing
from evtx_bench.studies.file_notes import not_from_files
from evtx_gym import ThermalAging
from evtx_gym.scenarios.fields import GridFile
from evtx_gym.scenarios.scenario import DescribedScenario

_FORESEEING = {"optimum", "oracle"}
_CENTRAL = {*RULES, "urgency", "mpc"}


def terms(site: DescribedScenario) -> str:
    """The words that the report uses."""
    pu = " A voltage in pu is a share of the nominal one, between a phase and neutral."
    node = " A node's limit is that of the cable or transformer that feeds it."
    return (
        "The hot spot is the hottest point of the winding. The aging rate is the hours of "
        "insulation life lost per hour: at 1, the transformer lasts its normal life. Base load is "
        f"all load other than charging.{pu * has_voltage(site)} An agent decides how fast each EV "
        f"charges. A day starts at {site.fields.start_time} on the date that names it."
    ) + node * (site.transformer is None)


def caveats(site: DescribedScenario, findings: Collection[Finding]) -> Iterator[str]:
    """What belongs in the answer itself."""
    names = {one.case.agent.name for one in findings}
    yield from not_from_files(site)
    if has_voltage(site) and (central := sorted(names & _CENTRAL)):
        yield (
            f"With {listing(central)}, one controller knows every node's load on each phase, and "
            "can slow any charger. --agent droop shows chargers that cannot communicate."
        )
    is_misled = any(any(one.case.scenario.errors) for one in findings)
    if not is_misled and (trusting := sorted(names - {*DEAF, *_FORESEEING})):
        yield (
            "Drivers are assumed to state their plans truly. Real ones often leave early, which "
            f"can lower the count with {listing(trusting)}: set evs.stay_error to 0.5 to see."
        )
    if "droop" in names and has_voltage(site):
        yield (
            "droop reacts one step late, where a real charger takes seconds, and each step's "
            "voltage is judged. So its count is on the low side."
        )
    for name, days in {x.case.agent.name: x.days for x in findings if x.held_out}.items():
        yield (
            f"{name} was trained on this site, so it was judged on the {days} held-out day(s) "
            "only, and its count may be too high. The base load was checked on every day."
        )
    if has_voltage(site):
        yield "An AC power flow judges the voltages. Loads and heat are counted without losses."
    else:
        yield "Losses and voltages are not modelled. Either can lower these counts."
    if isinstance(site.fields.network, GridFile):
        yield (
            "The counts rest on what was assumed of the grid file, above all its homes' power and "
            "its cables' ratings and zero-sequence impedance. The last section lists that."
        )


def on_rules(best: Mapping[Cell, Finding]) -> Iterator[str]:
    """About the rules that a transformer's side-by-side shows."""
    ruled = [one for one in best.values() if one.case.agent.name in RULES]
    yield from _roles(one.case.agent.name for one in ruled)
    if any(limit.measure == AGING for one in ruled for limit in one.capacity.binding):
        yield (
            "These rules charge as early as the limit lets them. Where aging binds, a lower limit "
            "or a controller that plans ahead may take more."
        )


def on_agents(site: DescribedScenario, by_agent: Mapping[str, Finding]) -> Iterator[str]:
    """About the scenario as it is written, and its agents."""
    drivers = "misstate their plans" if any(site.errors) else "are truthful"
    if site.transformer:
        aging, own = site.nodes[0].aging, f"{site.transformer.max_kw:g} kW"
        own += f" and {aging.max_hot_spot_c:g} °C" if isinstance(aging, ThermalAging) else ""
        yield f"As written, the scenario holds charging to {own}, and drivers {drivers}."
    else:
        yield f"In this scenario drivers {drivers}."
    yield from _roles(by_agent)
    for name in sorted(by_agent.keys() & _FORESEEING):
        more = [x for x, one in by_agent.items() if one.capacity.evs > by_agent[name].capacity.evs]
        here = f", as {listing(more)} does here" if more else ""
        yield (
            f"{name} is the cheapest schedule, not the largest count: under some limits another "
            f"agent takes more{here}."
        )
    if site.extent.batteries["discharge_kw"].any():
        yield (
            "Batteries can give power back here. Only agents that plan, such as optimum and mpc, "
            "and peak-shaving do so. The other rules leave storage idle."
        )


def on_setup(site: DescribedScenario, findings: Sequence[Finding]) -> Iterator[str]:
    """About the days, the penalties and what agents have seen."""
    names = {one.case.agent.name for one in findings}
    if in_a_row := has_sessions(site):
        yield "Days are played in a row, with cars and heat carried over, so no stay is cut."
    elif site.grid_features:
        yield "Each day's heat starts from its first base load, with none left from charging."
    else:
        yield "Each day's heat starts as if the day before had been the same."
    yield (
        f"Intervals come from resampling the days{', and with them the sessions' * in_a_row}. "
        f"Hot spot{', voltage' * has_voltage(site)} and load are judged on the worst day: where "
        "they bind the count is 'at most', since more days may hold a worse one."
    )
    if site.phases and has_voltage(site):
        yield (
            f"Agents steer by a linear model of the voltage, so they aim at {site.phases.min_pu:g} "
            f"to {site.phases.max_pu:g} pu. That margin puts their counts on the low side."
        )
    if isinstance(site.fields.network, tuple):
        yield "Every node's EVs grow in the proportions that the scenario has."
    raised = (
        f"{raised_per_kwh(site):.6g} a kWh"
        if site.grid_features
        else f"{raised_penalty(site):.6g} an EV"
    )
    yield (
        f"For this study the penalty is raised to {raised}, so that agents would rather age the "
        "transformer than leave a driver short."
    )
    if site.recorded and any(name.startswith("mpc") for name in names):
        yield "mpc learns its forecasts from the days that it is judged on, which may flatter it."
    if any(name.startswith("ppo") or name not in baselines.NAMES for name in names):
        unseen = "that penalty or these counts" + ", nor days in a row" * in_a_row
        yield f"A trained model has not seen {unseen}, and may do badly."
    judged_on_all = {x.case.agent.name for x in findings if not x.held_out} - set(baselines.NAMES)
    if site.recorded and judged_on_all:
        yield (
            f"{listing(sorted(judged_on_all))}: judged on all days. A model that has learnt from "
            "them may look better than it is."
        )


def _roles(names: Iterable[str]) -> list[str]:
    return [f"{name}: {AGENTS[name]}" for name in dict.fromkeys(names) if name in AGENTS]
