"""Hosting capacity: how many EVs a day a transformer or a network can take.

`cases` sets up the agents and variants to compare. For each, a `search` asks for counts of EVs,
the `study` plays them, and the `limits` judge their `outcome`. `report` writes the answer.
"""

from collections.abc import Mapping, Sequence
from itertools import chain

from evtx_bench.capacity.cases import Case, Cells, by_chargers, by_control, under_limits, with_count
from evtx_bench.capacity.limits import has_voltage, limits_of
from evtx_bench.capacity.report import write_results
from evtx_bench.capacity.study import Study
from evtx_bench.report.run_folder import RunFolder, describe
from evtx_bench.scoring.contenders import Contender, named
from evtx_bench.scoring.parallel import workers
from evtx_gym import InputError, load_scenario
from evtx_gym.scenarios.loading import with_usual_errors
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.support.errors import checked_number
from evtx_gym.support.limits import MAX_EVS

_AGENTS = ("uncontrolled", "llf")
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
    checked_number("--max-evs", max_evs, 1, MAX_EVS)
    written = load_scenario(scenario_name)
    assert isinstance(written, DescribedScenario)
    limits = limits_of(written, limit_options)
    scenario = under_limits(with_usual_errors(written), limits)
    seeds = seeds or range(_STREET_DAYS if has_voltage(scenario) else _DAYS)
    contenders = named(agents or _AGENTS)
    side_by_side: Cells = {}
    if controllers or fixed_kw is not None or (scenario.transformer and not agents):
        side_by_side = by_control(scenario, limits, controllers, fixed_kw)
    elif has_voltage(scenario):
        side_by_side = by_chargers(scenario, contenders)
    as_written = [_case(agent, scenario, written) for agent in contenders]
    cases = list(dict.fromkeys(chain(as_written, *side_by_side.values())))
    for case in cases:  # An agent that cannot play is refused now, and not minutes later.
        case.agent.make(case.scenario)
    with_count(scenario, max_evs)  # So is a count that is too large.
    settings = {
        "scenario": describe(written),
        "agents": [[case.agent.name, case.agent.fingerprint] for case in cases],
        "side_by_side": list(side_by_side),
        "seeds": list(seeds),
        "limits": {limit.measure: limit.bound for limit in limits},
        "max_evs": max_evs,
    }
    with workers(jobs) as pool, folder.running(settings):
        study = Study(scenario, limits, max_evs, seeds, pool, folder)
        study.fill(side_by_side, as_written, races=not controllers)
        write_results(folder, study, as_written, side_by_side)


def _case(agent: Contender, scenario: DescribedScenario, written: DescribedScenario) -> Case:
    """Give an agent real drivers, unless it is made for the paper's problem, whose are truthful."""
    if not written.grid_features:
        try:
            agent.make(scenario)
        except InputError:
            return Case(agent, written)
    return Case(agent, scenario)
