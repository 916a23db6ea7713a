"""Playing agents on seeded episodes, in chunks that any worker can take."""

import json
import warnings
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import baselines
from evtx_bench.scoring.kept_chunks import KeptChunks, Row, change_in_play
from evtx_bench.scoring.measures import measure_with_nodes
from evtx_bench.scoring.parallel import Workers
from evtx_bench.scoring.progress import progress_bar
from evtx_gym import InputError, Scenario, Trace
from evtx_gym.envs.agents import traits
from evtx_gym.envs.rollouts import rollouts
from evtx_gym.problem.episode import episode_dict
from evtx_gym.solvers.offline import constrained_bounds
from evtx_gym.support.arrays import Array

Measure = Callable[[Trace], Row]

# Chunks do not depend on the number of workers, so neither do the results.
_CHUNK_EPISODES = 25
_CHUNK_VALUES = 2_000_000


@dataclass(frozen=True)
class Match:
    """One agent on one scenario. `labels` become columns of its rows."""

    labels: Row
    scenario: Scenario
    agent: Any
    seeds: Sequence[int] = ()  # Its own, in place of those that all others play.
    chunk_episodes: int = 0  # How many it plays side by side, if not the usual number.
    constraint: str | None = None  # As the envs take it.


class ChangedAgentError(InputError):
    """An agent no longer gives the results that were kept for it."""


def score(
    matches: Sequence[Match],
    seeds: Sequence[int],
    workers: Workers,
    measure: Measure = measure_with_nodes,
    progress: str | None = None,
    keep_in: KeptChunks | None = None,
) -> pd.DataFrame:
    """Play each match on each seed, and return a row of metrics for each episode.

    Args:
        matches: The agents, each with its scenario.
        seeds: The episodes, for matches that name none of their own.
        workers: Where the chunks of episodes are played.
        measure: Turns an episode's trace into the row's metrics.
        progress: The label of a progress bar, if one is wanted.
        keep_in: Keeps each finished chunk. Those that it already holds are used, if their agent
            still plays as it did.
    """
    tasks: dict[int, Callable[[], list[Row]]] = {}
    labels: dict[int, list[Row]] = {}
    groups = []  # The numbers of each match's chunks.
    site_ids, site_id = [], cache(_site_id)
    for match in matches:
        first = len(tasks)
        for number, chunk in enumerate(_chunks(match, match.seeds or seeds), first):
            tasks[number] = partial(_play, match, chunk, measure)
            site_ids.append(site_id(match.scenario, match.constraint))
            if keep_in is not None:
                labels[number] = [{**match.labels, "seed": seed} for seed in chunk]
        groups.append(range(first, len(tasks)))
    chunks = _still_valid(keep_in, labels, groups, tasks, workers) if keep_in else {}
    remaining = {number: task for number, task in tasks.items() if number not in chunks}
    with progress_bar(progress, len(tasks), len(chunks)) as advance:
        for number, rows in workers.run(remaining):
            chunks[number] = rows
            if keep_in is not None:
                keep_in.save(number, rows)
            advance(len(chunks), "")
    results = pd.DataFrame([row for number in tasks for row in chunks[number]])
    if any(match.constraint for match in matches):
        results["regret"] = results["cost"] - _constrained_bounds(matches, seeds)
        results.loc[~results["keeps_limit"], "regret"] = np.nan
    results["site_id"] = np.repeat(site_ids, [len(chunks[number]) for number in tasks])
    if "run" in results:  # It goes last, so that the other columns stand where they always do.
        results["run"] = results.pop("run").fillna("")
    return results


def _constrained_bounds(matches: Sequence[Match], seeds: Sequence[int]) -> Array:
    """The bound for each row of the results. A budget holds for all of a match's days together."""

    @cache
    def bounds(scenario: Scenario, seeds: tuple[int, ...], constraint: str) -> Array:
        return constrained_bounds([scenario.episode(seed) for seed in seeds], constraint)

    return np.concatenate(
        [bounds(match.scenario, tuple(match.seeds or seeds), match.constraint) for match in matches]
    )


def _site_id(scenario: Scenario, constraint: str | None) -> str:
    """A short hash of a scenario's first episode, which tells apart two that share a name."""
    text = json.dumps([episode_dict(scenario.episode(0)), constraint])
    rounded = json.loads(text, parse_float=lambda number: f"{float(number):.5g}")
    return f"site-{zlib.crc32(json.dumps(rounded).encode()):08x}"


def _chunks(match: Match, seeds: Sequence[int]) -> list[Sequence[int]]:
    """Split the seeds into batches that are played side by side. A large site gets smaller ones."""
    fitting = _CHUNK_VALUES // (match.scenario.slots * match.scenario.steps)
    size = match.chunk_episodes or min(max(fitting, 1), _CHUNK_EPISODES)
    return [seeds[start : start + size] for start in range(0, len(seeds), size)]


def _still_valid(
    store: KeptChunks,
    labels: dict[int, list[Row]],
    groups: Sequence[range],
    tasks: dict[int, Callable[[], list[Row]]],
    workers: Workers,
) -> dict[int, list[Row]]:
    """The kept chunks that can be used, judged by playing the first of each match again.

    No hash of files can see the weights that a user's function loads.
    """
    kept = store.load(labels)
    kept_groups = [[number for number in group if number in kept] for group in groups]
    probes = {group[0]: group for group in kept_groups if group}
    valid: dict[int, list[Row]] = {}
    with progress_bar("Checking kept episodes" if probes else None, len(probes)) as advance:
        replays = workers.run({number: tasks[number] for number in probes})
        for done, (probe, rows) in enumerate(replays, 1):
            if change := change_in_play(kept[probe], rows):
                agent, scenario = rows[0]["agent"], rows[0]["scenario"]
                message = f"{agent} no longer plays {scenario} as it did: {change}."
                if agent not in baselines.NAMES:
                    raise ChangedAgentError(message)
                # A baseline cannot have been swapped, but a library that it uses can.
                warnings.warn(f"{message} Its episodes are played again.", stacklevel=2)
                for number in reversed(probes[probe]):
                    store.drop(number)
            else:
                for number in probes[probe]:
                    if all(row.keys() == rows[0].keys() for row in kept[number]):  # Or damaged.
                        valid[number] = kept[number]
            if probe not in valid:
                store.save(probe, rows)
                valid[probe] = rows
            advance(done, "")
    return valid


def _play(match: Match, seeds: Sequence[int], measure: Measure) -> list[Row]:
    """Play one chunk, and give each episode's labels and metrics."""
    try:
        traces = rollouts(match.agent, match.scenario, seeds, constraint=match.constraint)
    except InputError as error:
        raise InputError(f"{match.labels['agent']} on {match.scenario.name}: {error}") from None
    declared = traits(match.agent)
    # Under "limits" the env cuts nobody, and the budget says who kept them.
    keeps_limit = match.constraint == "limits" or not declared.ignores_limit
    rows = []
    for seed, trace in zip(seeds, traces, strict=True):
        row = {**match.labels, "seed": seed, **measure(trace)}
        if match.constraint:
            row |= _under_constraint(trace, match.constraint)
        if "regret" in row and not keeps_limit:
            row["regret"] = float("nan")  # The optimum is no bound for it.
        row |= {"keeps_limit": keeps_limit, "day": match.scenario.day(seed) or ""}
        rows.append({**row, "sees_future": declared.sees_future})
    return rows


def _under_constraint(trace: Trace, constraint: str) -> Row:
    """An episode's costs in the constrained problem, whose reward may leave out some aging."""
    cost = trace.cost_under(constraint)
    return {
        "cost": cost,
        "aging_cost": trace.aging_cost + cost - trace.cost,
        "return": -cost,
        "constraint_cost": trace.constraint_cost(constraint),
        "budget": trace.episode.budget(constraint),
    }
