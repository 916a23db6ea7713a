"""The `bench` study: play agents on the same seeded episodes, and report how they compare."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from typing import Any

import pandas as pd

import baselines
from evtx_bench.report.comparison import Comparison, Standing
from evtx_bench.report.figures import sweep_figure
from evtx_bench.report.metrics import Metric
from evtx_bench.report.run_folder import RunFolder, describe
from evtx_bench.scoring.comparison import pair_up, quick_on
from evtx_bench.scoring.contenders import REFERENCE, installed, named
from evtx_bench.scoring.matches import score
from evtx_bench.scoring.options import Option
from evtx_bench.scoring.parallel import workers
from evtx_bench.scoring.seed_lists import seeds_on
from evtx_bench.scoring.statistics import paired_change
from evtx_bench.studies.ceiling import ceiling_tables, hides_the_truth
from evtx_gym import Scenario

# A bound, a planner, the reference, two rules and no control. They play every scenario.
_DEFAULT_AGENTS = ("optimum", "mpc", REFERENCE, "llf", "proportional", "uncontrolled")


def run_bench(
    options: Sequence[Option],
    agents: Sequence[str],
    episodes: list[int] | str,
    folder: RunFolder,
    jobs: str,
    ceiling: bool,
    constraint: str | None,
) -> None:
    """Play a benchmark, and write its results and report into the folder.

    Args:
        options: The scenarios, or with `--vary` each of their options.
        agents: As `--agent` takes them. "all" stands for every baseline that fits.
        episodes: The seeds to play, or recorded dates as `--days` takes them.
        folder: Where the run is written, or resumed from.
        jobs: A number of processes, or the address of a Dask scheduler.
        ceiling: Whether to bound what an agent can score by drivers' statements alone.
        constraint: "life" or "limits", as the envs take it.
    """
    scenarios = [option.scenario for option in options]
    contenders, matches = named(_agent_names(agents, folder, scenarios)), []
    for option in options:
        if ceiling:
            hides_the_truth(option.scenario)  # It refuses one without a ceiling, before any play.
        seeds = seeds_on(option.scenario, episodes) if isinstance(episodes, str) else episodes
        matches += pair_up([option], contenders, seeds, constraint)
    settings = {
        "scenarios": [describe(scenario) for scenario in scenarios],
        "agents": [[contender.name, contender.fingerprint] for contender in contenders],
        "seeds": episodes,
        "ceiling": ceiling,
        "constraint": constraint,
    }
    with workers(jobs) as pool, folder.running(settings):
        comparison = Comparison(score(matches, pool, keep_in=folder), matches)
        context: dict[str, Any] = {}
        if ceiling:
            ceiling_days, context["ceiling"] = ceiling_tables(scenarios, comparison.results, pool)
            folder.write_csv("ceiling.csv", ceiling_days)
        if varied := list(options[0].values):
            context["fields"] = [Metric(field, field, is_exact=True) for field in varied]
            context |= {"sweep": _sweep(comparison, options), "varied": varied}
            context |= {"template": "studies/bench_options.html.jinja", "draw": sweep_figure}
        comparison.publish(folder, **context)


def _sweep(comparison: Comparison, options: Sequence[Option]) -> pd.DataFrame:
    """A row for each option and agent, with the paired change from its scenario's first option."""
    boards = []
    firsts: dict[str, Standing] = {}
    for option, standing in zip(options, comparison.standings, strict=True):
        first = firsts.setdefault(option.base, standing)
        boards.append(board := standing.board.assign(base_name=option.base, **option.values))
        if standing is not first:
            for agent, key in product(board.index, ("cost", "life_lost_hours", "unmet_kwh")):
                change = paired_change(standing.episodes_of(agent), first.episodes_of(agent), key)
                board.loc[agent, [f"{key}_change", f"{key}_change_margin"]] = list(change)
    return pd.concat(boards, ignore_index=True)


def _agent_names(given: Sequence[str], folder: RunFolder, scenarios: list[Scenario]) -> list[str]:
    """Return the agents to play. By default, a resumed run has the baselines that it began with."""
    if "all" in given:
        fitting = installed(quick_on(scenarios, baselines.NAMES), scenarios)
        given = [*(name for name in given if name != "all"), *fitting]
    if given:
        return [*given, REFERENCE]
    with suppress(KeyError, TypeError, ValueError):
        earlier = [name for name, _ in folder.earlier_settings["agents"]]
        if set(earlier) <= set(baselines.NAMES):  # A record does not get to name code to run.
            return earlier
    return list(_DEFAULT_AGENTS)
