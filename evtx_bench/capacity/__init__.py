"""Hosting capacity: how many EVs a day a transformer or a network can take.

`cases` sets up the agents and variants to compare. For each, a `search` asks for counts of EVs,
the `study` plays them, and the `limits` judge their `outcome`. `report` writes the answer.
"""

from collections.abc import Mapping, Sequence
from itertools import chain

from evtx_bench.capacity.cases import Case, Cells, by_chargers, by_control, changed, with_count
from evtx_bench.capacity.limits import has_voltage, limits_of, steering_band
from evtx_bench.capacity.report import write_results
from evtx_bench.capacity.study import Days, Study
from evtx_bench.report.run_folder import RunFolder, describe
from evtx_bench.scoring.contenders import named
from evtx_bench.scoring.parallel import workers
from evtx_gym import InputError, load_scenario
from evtx_gym.scenarios.scenario import DescribedScenario

_PAPER_AGENTS = ("uncontrolled", "urgency", "mpc", "optimum")
_GRID_AGENTS = ("uncontrolled", "urgency", "optimum")  # Beyond the paper, mpc takes minutes.
_STREET_AGENTS = ("uncontrolled", "llf")  # With voltage, so does optimum.
_DAYS, _STREET_DAYS = 100, 40  # An AC flow makes a day ten times as slow.


def run_capacity(
    scenario_name: str,
    agents: Sequence[str],
    limit_options: Mapping[str, str | None],
    max_evs: int,
    seeds: Sequence[int],
    folder: RunFolder,
    jobs: str,
    controllers: Sequence[str],
    fixed_kw: float | None,
) -> None:
    """Find each agent's capacity, and compare kinds of control or of chargers.

    The arguments are the command's options. An empty list asks for the default.
    """
    if max_evs < 1:
        raise InputError(f"--max-evs must be 1 or more, not {max_evs}.")
    scenario = written = load_scenario(scenario_name)
    assert isinstance(scenario, DescribedScenario)
    limits = limits_of(scenario, limit_options)
    default_agents: Sequence[str] = _GRID_AGENTS if scenario.grid_features else _PAPER_AGENTS
    if scenario.phases and has_voltage(scenario):
        scenario = changed(scenario, phases=steering_band(scenario.phases, limits))
        default_agents = _STREET_AGENTS
    seeds = seeds or range(_STREET_DAYS if has_voltage(scenario) else _DAYS)
    contenders = named(agents or default_agents)
    side_by_side: Cells = {}
    if controllers or fixed_kw is not None or (scenario.transformer and not agents):
        side_by_side = by_control(scenario, limits, controllers, fixed_kw)
    elif has_voltage(scenario):
        side_by_side = by_chargers(scenario, contenders)
    as_written = [Case(agent, scenario) for agent in contenders]
    cases = list(dict.fromkeys(chain(as_written, *side_by_side.values())))
    for case in cases:  # An agent that cannot play is refused now, and not minutes later.
        days = Days.of(case.scenario, seeds, max_evs)
        case.agent.make(days.episodes(with_count(case.scenario, max_evs)))
    settings = {
        "scenario": describe(written),
        "agents": list(agents or default_agents),
        "seeds": list(seeds),
        "limits": {limit.measure: limit.bound for limit in limits},
        "max_evs": max_evs,
    }
    with workers(jobs) as pool, folder.running(settings):
        study = Study(scenario, limits, max_evs, seeds, pool)
        study.find(cases)
        write_results(folder, study, as_written, side_by_side)
