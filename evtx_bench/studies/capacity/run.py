"""The capacity study from start to end."""

import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

import baselines
from evtx_bench.output.reports.page import Section, write_report
from evtx_bench.output.run_folder import RESULTS, RunFolder, describe
from evtx_bench.output.tables import MISSING, Table
from evtx_bench.output.terminal import print_table
from evtx_bench.scoring.contenders import Contender, named
from evtx_bench.scoring.matches import Match, score
from evtx_bench.scoring.parallel import Workers, workers
from evtx_bench.studies.capacity.figures import curve_figure
from evtx_bench.studies.capacity.limits import Limit, measure_day
from evtx_bench.studies.capacity.search import Capacity, Sweep
from evtx_gym import InputError, Scenario, load_scenario
from evtx_gym.scenarios.fields import SyntheticEVs
from evtx_gym.scenarios.loading import fields_of
from evtx_gym.scenarios.places import default_penalty, places_of
from evtx_gym.support.limits import MAX_PENALTY

_PENALTY_FACTOR = 1000


def run_capacity(
    scenario_name: str,
    agents: Sequence[str],
    limits: Sequence[Limit],
    max_evs: int,
    seeds: Sequence[int],
    folder: RunFolder,
    jobs: str,
) -> None:
    """Sweep the number of EVs for each agent, and give the answer."""
    if max_evs < 1:
        raise InputError(f"--max-evs must be 1 or more, not {max_evs}.")
    scenario, contenders = load_scenario(scenario_name), named(agents)
    largest = _with_evs(scenario, max_evs)
    for one in contenders:
        one.make(largest)  # An agent that is tied to one number of slots fails here, at once.
    settings = {
        "scenario": describe(scenario),
        "agents": list(agents),
        "seeds": list(seeds),
        "limits": {limit.measure: limit.bound for limit in limits},
        "max_evs": max_evs,
    }

    with workers(jobs) as pool, folder.running(settings):
        sweeps = [Sweep(one.name, limits, max_evs) for one in contenders]
        results = _search(scenario, contenders, sweeps, seeds, pool)
        capacities = [sweep.capacity() for sweep in sweeps]
        curves = pd.concat(sweep.curves() for sweep in sweeps)
        folder.write_csv(RESULTS, results)
        folder.write_csv("curves.csv", curves)
        folder.write_csv("capacity.csv", pd.DataFrame(map(_as_row, capacities)))

        days = len({scenario.day(seed) or seed for seed in seeds})
        answer, table = _answer(scenario.name, capacities), _table(capacities, days)
        notes = _notes(scenario, largest, limits, agents)
        figures = [(limit.label, curve_figure(limit, curves, capacities)) for limit in limits]
        legend = "A ring marks an agent's capacity, and a band is a 95% interval."
        sections = [
            Section("What binds", tables=[table]),
            Section("Curves", [legend], figures=figures),
            Section("How the study was set up", notes),
        ]
        write_report(folder, "Hosting capacity", [answer], sections)
        print(answer)
        print_table(table)
        print("", *notes, sep="\n")


def _with_evs(scenario: Scenario, count: int) -> Scenario:
    """The scenario with this many EVs a day, and penalties so high that agents serve all."""
    fields = fields_of(scenario)
    (place,) = places_of(fields)
    usual = max(place.penalty, default_penalty(fields.transformer.rated_kw, scenario.step_hours))
    evs: dict[str, Any] = {"count": count, "penalty": min(_PENALTY_FACTOR * usual, MAX_PENALTY)}
    if isinstance(fields.evs, SyntheticEVs):
        critical = _PENALTY_FACTOR * max(place.critical_penalty, usual)
        evs["critical_penalty"] = min(critical, MAX_PENALTY)
        evs["critical_count"] = round(count * fields.evs.critical_count / max(fields.evs.count, 1))
    return load_scenario(scenario, evs=evs, slots=None)


def _search(
    scenario: Scenario,
    contenders: Sequence[Contender],
    sweeps: Sequence[Sweep],
    seeds: Sequence[int],
    pool: Workers,
) -> pd.DataFrame:
    played: list[pd.DataFrame] = []
    by_agent = {sweep.agent: sweep for sweep in sweeps}
    while wanted := [(one, n) for one in contenders for n in by_agent[one.name].next_counts()]:
        counts = sorted({count for _, count in wanted})
        variants = {count: _with_evs(scenario, count) for count in counts}
        with warnings.catch_warnings(action="ignore"):  # They were shown once, at the start.
            matches = [
                Match({"agent": one.name, "evs_per_day": n}, variants[n], one.make(variants[n]))
                for one, n in wanted
            ]
        label = f"Trying {', '.join(map(str, counts))} EVs"
        played.append(score(matches, seeds, pool, measure_day, progress=label))
        for (agent, count), rows in played[-1].groupby(["agent", "evs_per_day"]):
            by_agent[agent].add(int(count), rows)
    return pd.concat(played).sort_values(["agent", "evs_per_day"], kind="stable")


def _answer(name: str, capacities: Sequence[Capacity]) -> str:
    if all(capacity.evs < 0 for capacity in capacities):
        broken = " and ".join(map(str, capacities[0].binding))
        return f"No count passes on {name}: the base load alone breaks a limit ({broken})."
    parts = [f"{_count(capacity)} with {capacity.agent}" for capacity in capacities]
    parts[0] = parts[0].replace(" with ", " EVs a day with ", 1)
    listed = ", ".join(parts[:-1]) + " and " * (len(parts) > 1) + parts[-1]
    sentence = f"The transformer of {name} can take {listed}"
    if any(not capacity.binding for capacity in capacities):
        sentence += "; where it says 'at least', every count tried passes"
    if any(capacity.evs == 0 for capacity in capacities):
        sentence += "; 0 means that no count passes"
    return f"{sentence}."


def _count(capacity: Capacity) -> str:
    return f"{'' if capacity.binding else 'at least '}{max(capacity.evs, 0)}"


def _table(capacities: Sequence[Capacity], days: int) -> Table:
    rows = [
        [
            one.agent,
            "; ".join(map(str, one.binding)) or "none: raise --max-evs",
            _count(one),
            f"{max(one.low, 0)} to {max(one.high, 0)}" if days > 1 else MISSING,
        ]
        for one in capacities
    ]
    note = (
        f"The interval comes from resampling the {days} day(s). Hot spot and overload are judged "
        "on the worst of them, so more days can only lower a count that they bind."
    )
    return Table(
        "Capacity", ["agent", "the limit that binds", "EVs a day", "95% interval"], rows, note, 2
    )


def _as_row(capacity: Capacity) -> dict[str, Any]:
    return {
        "agent": capacity.agent,
        "evs_per_day": max(capacity.evs, 0),
        "low": max(capacity.low, 0),
        "high": max(capacity.high, 0),
        "binding": " ".join(limit.measure for limit in capacity.binding),
        "base_load_passes": capacity.evs >= 0,
    }


def _notes(
    scenario: Scenario, raised: Scenario, limits: Sequence[Limit], agents: Sequence[str]
) -> list[str]:
    notes = [
        f"Limits: {'; '.join(map(str, limits))}. Energy counts only what a charger could deliver "
        "within the stay.",
        f"For this study the penalty is raised from "
        f"{places_of(fields_of(scenario))[0].penalty:.4g} to "
        f"{places_of(fields_of(raised))[0].penalty:.6g}, so that agents serve all they can.",
    ]
    if any(agent == "ppo" or agent not in baselines.NAMES for agent in agents):
        notes.append("A trained model has not seen that penalty or these counts, and may do badly.")
    return [*notes, *scenario.notes]
