"""`compare`, which plays every agent on the same seeded episodes."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import pandas as pd

from baselines import NAMES
from evtx_bench.scoring.contenders import REFERENCE, Contender, contender, named
from evtx_bench.scoring.matches import Match, score
from evtx_bench.scoring.measures import measure_episode
from evtx_bench.scoring.options import Option, Vary, options_of
from evtx_bench.scoring.parallel import workers
from evtx_bench.scoring.seed_lists import benchmark_seeds, episode_seeds
from evtx_gym import InputError, Scenario, load_scenario
from evtx_gym.envs.rollouts import Wrapper
from evtx_gym.problem.episode import check_constraint
from evtx_gym.scenarios.loading import ScenarioLike

Wrappers = Wrapper | Sequence[Wrapper]

USUAL_BASELINES = ("oracle", "urgency", "llf", "edf", "proportional", "uncharged", "uncontrolled")


def compare(
    agents: Mapping[str, Any] | Iterable[str] = (),
    scenarios: Iterable[ScenarioLike] | ScenarioLike = ("S3",),
    seeds: Iterable[int] = range(30),
    *,
    baselines: Iterable[str] = USUAL_BASELINES,
    jobs: int | str = 1,
    wrappers: Wrappers | Mapping[str, Wrappers] = (),
    split: str | None = None,
    constraint: str | None = None,
    vary: Vary | None = None,
) -> pd.DataFrame:
    """Play agents and baselines on the same episodes. Returns a row for each agent and episode.

    Args:
        agents: Agents by the name to show: each has `predict()`, is a function from an observation
            to an action, or is text as for `evtx-gym bench --agent`. Or a list of such texts.
            A list of agents under one name is several training runs of one method.
        scenarios: Built-in names, YAML paths, `Scenario`s or `Episode`s.
        seeds: The episodes, each below 2**32.
        baselines: The baselines to add. `urgency` is always among them. By default, grid
            scenarios get `optimum` in place of `oracle`, which takes seconds a day on them.
        jobs: A number of processes, or the address of a Dask scheduler.
        wrappers: What your agents were trained under: a function that wraps an env, a list of
            those with the innermost first, or a dict of either by agent. Each may wrap a
            Gymnasium env, a Gymnasium vector env or a Stable-Baselines3 `VecEnv`.
        split: "validation" makes the seeds name validation episodes, which neither training nor the
            benchmark plays. The `seed` column then holds their own, larger seeds.
        constraint: "life" or "limits", as the envs take it. The results gain `return`,
            `constraint_cost` and `budget`, and `cost` and `regret` are the constrained problem's.
        vary: Fields of the scenarios by their dotted paths, each with values to try. Every
            combination is played as a scenario of its own, and each field becomes a column.
    """
    if not isinstance(agents, Mapping):
        agents = {text: text for text in _as_list(agents)}
    options = load_options(_as_list(scenarios), vary or {})
    if baselines is USUAL_BASELINES:
        baselines = quick_on((option.scenario for option in options), baselines)
    added = list(dict.fromkeys([*_as_list(baselines), REFERENCE]))
    for name, agent in agents.items():
        if not isinstance(name, str):
            raise InputError(f"Give agents by name, as in {{'mine': model}}, not as {name!r}.")
        if name in added and agent != name:
            raise InputError(f"{name!r} is a baseline's name. Give your agent another.")
    wrapping = _wrappers_by_agent(wrappers, agents)
    contenders = [contender(name, agent, wrapping.get(name, ())) for name, agent in agents.items()]
    contenders += named(name for name in added if name not in agents)
    matches = pair_up(options, contenders, episode_seeds(benchmark_seeds(seeds), split), constraint)
    with workers(jobs) as pool:
        return score(matches, pool, measure_episode)


def quick_on(scenarios: Iterable[Scenario], names: Iterable[str]) -> list[str]:
    """Baselines, with `optimum` in place of the Pyomo oracles if any scenario is a grid."""
    if any(scenario.grid_features for scenario in scenarios):
        names = ("optimum" if name.startswith("oracle") else name for name in names)
    return list(dict.fromkeys(names))


def load_options(scenarios: Iterable[ScenarioLike], vary: Vary) -> list[Option]:
    """Load each scenario once, and return every option of each.

    Two scenarios with one name are refused, since results go by name.
    """
    given = list(scenarios)  # Dicts of fields cannot be hashed.
    loaded = [load_scenario(item) for index, item in enumerate(given) if item not in given[:index]]
    names = [scenario.name for scenario in loaded]
    if not loaded:
        raise InputError("Give at least one scenario.")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"Two scenarios are named {repeated[0]!r}. Give each its own `name`, in its file or "
            "with load_scenario(..., name=...)."
        )
    return [option for scenario in loaded for option in options_of(scenario, vary)]


def pair_up(
    options: Iterable[Option],
    contenders: Sequence[Contender],
    seeds: Sequence[int],
    constraint: str | None = None,
) -> list[Match]:
    """Make a match for each contender on each option, and for each of its training runs."""
    matches = []
    for (values, scenario, _), entry in product(options, contenders):
        check_constraint(constraint, scenario.nodes)
        for name, run in (entry.runs or {"": entry}).items():
            labels = {"scenario": scenario.name, "agent": entry.name, **values}
            labels |= {"run": name} if name else {}
            matches.append(Match(labels, scenario, run.make(scenario), seeds, constraint))
    return matches


def _wrappers_by_agent(wrappers: Any, agents: Mapping[str, Any]) -> dict[str, list[Wrapper]]:
    """Each agent's list of wrappers. Those given for all apply to all but the baselines."""
    if not isinstance(wrappers, Mapping):
        own = (name for name, one in agents.items() if not (isinstance(one, str) and one in NAMES))
        wrappers = dict.fromkeys(own, wrappers)
    listed = {name: _as_list(given) for name, given in wrappers.items()}
    for name, given in listed.items():
        if name not in agents:
            raise InputError(f"wrappers names {name!r}, which is not among the agents.")
        if not all(map(callable, given)):
            raise InputError(
                "Each of the wrappers must be a function that wraps an env, such as "
                f"`lambda envs: VecFrameStack(envs, 4)`. These are not: {given}."
            )
    return listed


def _as_list(given: Any) -> list[Any]:
    """An argument that takes one value or several, as a list."""
    is_several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    return list(given) if is_several else [given]
