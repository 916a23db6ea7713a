"""The `bench` study: play agents on the same seeded episodes, and report how they compare."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import pandas as pd

import baselines
from evtx_bench.report.comparison import Comparison, Standing, publish_comparison
from evtx_bench.report.figures import sweep_figure
from evtx_bench.report.metrics import Metric
from evtx_bench.report.run_folder import RunFolder, describe
from evtx_bench.scoring.comparison import load_options, pair_up, quick_on
from evtx_bench.scoring.contenders import REFERENCE, installed, named
from evtx_bench.scoring.matches import score
from evtx_bench.scoring.options import Option, Vary
from evtx_bench.scoring.parallel import workers
from evtx_bench.scoring.seed_lists import seeds_on
from evtx_bench.scoring.statistics import by_day, estimate
from evtx_bench.studies.ceiling import ceiling_tables, hides_the_truth
from evtx_gym import Scenario

# A bound, a planner, the reference, two rules and no control. They play every scenario.
_DEFAULT_AGENTS = ("optimum", "mpc", REFERENCE, "llf", "proportional", "uncontrolled")


def run_bench(
    scenario_names: Sequence[str],
    agents: Sequence[str],
    seeds: Sequence[int],
    folder: RunFolder,
    jobs: str,
    *,
    days: str | None = None,
    ceiling: bool = False,
    vary: Vary | None = None,
    constraint: str | None = None,
) -> None:
    """Play a benchmark, and write its results and report into the folder.

    Args:
        scenario_names: Built-in names or YAML paths.
        agents: As `--agent` takes them. "all" stands for every baseline that fits.
        seeds: The episodes to play.
        folder: Where the run is written, or resumed from.
        jobs: A number of processes, or the address of a Dask scheduler.
        days: Recorded dates to play in place of the seeds, as `--days` takes them.
        ceiling: Whether to bound what an agent can score by drivers' statements alone.
        vary: Fields of the scenarios, each with values to try. Every combination is played.
        constraint: "life" or "limits", as the envs take it.
    """
    options = load_options(scenario_names, vary or {})
    scenarios = [option.scenario for option in options]
    if ceiling:
        for scenario in scenarios:
            hides_the_truth(scenario)  # Refuses one without a ceiling, before anything is played.
    seeds_of_days = {one.name: seeds_on(one, days) for one in scenarios if days is not None}
    contenders = named(_agent_names(agents, folder, scenarios))
    matches = pair_up(options, contenders, constraint)
    for match in matches:
        match.seeds = seeds_of_days.get(match.scenario.name, ())
    settings = {
        "scenarios": [describe(scenario) for scenario in scenarios],
        "agents": [[contender.name, contender.fingerprint] for contender in contenders],
        "seeds": seeds_of_days or list(seeds),
        "ceiling": ceiling or None,  # None equals the missing key of an earlier release.
        "constraint": constraint,
    }
    with workers(jobs) as pool, folder.running(settings):
        results = score(matches, seeds, pool, keep_in=folder)
        context: dict[str, Any] = {}
        if ceiling:
            ceiling_days, context["ceiling"] = ceiling_tables(scenarios, results, pool)
            folder.write_csv("ceiling.csv", ceiling_days)
        if vary:
            context["template"] = "studies/bench_options.html.jinja"
            context["fields"] = [Metric(field, field, is_exact=True) for field in vary]
            context |= {"sweep_of": partial(_sweep, options=options), "draw": sweep_figure}
        publish_comparison(folder, results, matches, **context)


def _sweep(comparison: Comparison, options: list[Option]) -> pd.DataFrame:
    """A row for each option and agent, with the paired change from its scenario's first option."""
    boards = []
    firsts: dict[str, Standing] = {}
    for option, standing in zip(options, comparison.standings, strict=True):
        first = firsts.setdefault(option.base, standing)
        board = standing.board.assign(base_name=option.base, **option.values)
        if standing is not first:
            changes = {agent: _changes(agent, standing, first) for agent in board.index}
            board = board.join(pd.DataFrame(changes).T)
        boards.append(board)
    return pd.concat(boards, ignore_index=True)


def _changes(agent: str, option: Standing, first: Standing) -> dict[str, float]:
    """An agent's mean change from the first option, paired by training run and by day."""
    runs, first_runs = (
        [by_day(rows) for _, rows in episodes.groupby(episodes.get("run", episodes["agent"]))]
        for episodes in (option.episodes_of(agent), first.episodes_of(agent))
    )
    dates = runs[0].index if option.episodes["is_dated"].all() else None
    changes = {}
    for key in ("cost", "life_lost_hours", "unmet_kwh"):
        paired = [run[key] - before[key] for run, before in zip(runs, first_runs, strict=True)]
        changes[f"{key}_change"], changes[f"{key}_change_margin"] = estimate(paired, dates)
    return changes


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
