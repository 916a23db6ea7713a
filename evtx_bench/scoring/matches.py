"""Playing agents on seeded episodes, in chunks that any worker can take."""

import json
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from baselines.foresight import Foresight
from baselines.mpc import MPC
from evtx_bench.report.run_folder import UNFINISHED, RunFolder
from evtx_bench.scoring.kept_chunks import Chunk, Row, kept_chunks
from evtx_bench.scoring.measures import measure_with_nodes
from evtx_bench.scoring.parallel import Workers
from evtx_gym import InputError, Scenario, Trace, optimum, rollout
from evtx_gym.envs.agents import traits
from evtx_gym.envs.rollouts import rollouts
from evtx_gym.problem.episode import episode_dict
from evtx_gym.solvers.offline import constrained_bounds
from evtx_gym.support.arrays import Array

Measure = Callable[[Trace], Row]

# Chunks do not depend on the number of workers, so neither do the results.
_CHUNK_EPISODES = 25
_CHUNK_VALUES = 2_000_000
# A planner solves a network's episodes one by one. Small chunks then cost nothing, share the work
# evenly among workers, and soon give an estimate of the time left.
_PLANNED_EPISODES = 3
_KEPT_TRACES = 3


@dataclass(eq=False)
class Match:
    """One agent on one scenario.

    Attributes:
        labels: The first columns of its rows.
        scenario: What is played.
        agent: Who plays it.
        seeds: The episodes.
        constraint: As the envs take it.
        traces: A few episodes that this process has played, by seed, for the report's pictures.
    """

    labels: Row
    scenario: Scenario
    agent: Any
    seeds: Sequence[int]
    constraint: str | None = None
    traces: dict[int, Trace] = field(default_factory=dict, init=False)

    def trace(self, seed: int) -> Trace:
        """Return an episode's trace, and play it again if it is not at hand."""
        if seed not in self.traces:
            self.traces[seed] = rollout(self.agent, self.scenario, seed, self.constraint)
        return self.traces[seed]


def score(
    matches: Sequence[Match],
    workers: Workers,
    measure: Measure = measure_with_nodes,
    keep_in: RunFolder | None = None,
) -> pd.DataFrame:
    """Play the matches, and return a row of metrics for each episode.

    Args:
        matches: The agents, each with its scenario.
        workers: Where the chunks of episodes are played.
        measure: Turns an episode's trace into the row's metrics.
        keep_in: The folder that keeps each finished chunk. Those that it already holds are used,
            if their agent still plays as it did.
    """
    chunks: list[Chunk] = []
    for match in matches:
        parts = _split(match.seeds, match.scenario, plans=isinstance(match.agent, MPC | Foresight))
        for position, part in enumerate(parts):
            name, play = f"{UNFINISHED}{len(chunks)}.json", partial(_play, match, part, measure)
            chunks.append(Chunk(name, match.labels, part, position / len(parts), play))
    played = kept_chunks(keep_in, chunks, workers) if keep_in else {}
    # All matches advance together, so that the time so far is a fair sample of the time left.
    in_turn = sorted(chunks, key=lambda chunk: chunk.position)
    tasks = {chunk.name: chunk.play for chunk in in_turn if chunk.name not in played}
    for name, rows in workers.run(tasks, "Playing"):
        played[name] = rows
        if keep_in:
            keep_in.write(name, json.dumps(rows))

    results = pd.DataFrame([row for chunk in chunks for row in played[chunk.name]])
    # The bound does not hold for an agent that ignores the limits.
    results["regret"] = (results["cost"] - bounds(matches, workers)).where(results["keeps_limit"])
    site_id = cache(_site_id)
    results["site_id"] = [site_id(m.scenario, m.constraint) for m in matches for _ in m.seeds]
    if "run" in results:  # It goes last, so that the other columns stand where they always do.
        results["run"] = results.pop("run").fillna("")
    return results


def bounds(matches: Sequence[Match], workers: Workers) -> Array:
    """Return the lower bound for each row of the results. Each episode is solved only once."""
    groups = []
    for match in matches:
        own = tuple(match.seeds)
        # A budget on life holds for all days together, so they cannot be split.
        parts = [own] if match.constraint == "life" else _split(own, match.scenario, plans=True)
        groups += [(match.scenario, part, match.constraint) for part in parts]
    tasks = {group: partial(lower_bounds, *group) for group in groups}
    solved = dict(workers.run(tasks, "Solving for the bounds"))
    return np.concatenate([solved[group] for group in groups])


@lru_cache(maxsize=256)  # For a program that compares one agent after another.
def lower_bounds(scenario: Scenario, seeds: tuple[int, ...], constraint: str | None) -> Array:
    """Return a proved lower bound on the cost of each of these episodes."""
    episodes = [scenario.episode(seed) for seed in seeds]
    if constraint:
        return constrained_bounds(episodes, constraint)
    return np.array([optimum(episode).lower_bound for episode in episodes])


def _site_id(scenario: Scenario, constraint: str | None) -> str:
    """A short hash of a scenario's first episode, which tells apart two that share a name."""
    text = json.dumps([episode_dict(scenario.episode(0)), constraint])
    rounded = json.loads(text, parse_float=lambda number: f"{float(number):.5g}")
    return f"site-{zlib.crc32(json.dumps(rounded).encode()):08x}"


def _split(seeds: Sequence[int], scenario: Scenario, plans: bool) -> list[Sequence[int]]:
    """Split seeds into chunks, which are smaller for a large site or an agent that `plans`."""
    most = _PLANNED_EPISODES if plans and scenario.grid_features else _CHUNK_EPISODES
    size = min(max(_CHUNK_VALUES // (scenario.slots * scenario.steps), 1), most)
    return [seeds[start : start + size] for start in range(0, len(seeds), size)]


def _play(match: Match, seeds: Sequence[int], measure: Measure) -> list[Row]:
    """Play one chunk, and give each episode's labels and metrics."""
    try:
        traces = rollouts(match.agent, match.scenario, seeds, constraint=match.constraint)
    except InputError as error:
        raise InputError(f"{match.labels['agent']} on {match.scenario.name}: {error}") from None
    match.traces = dict(zip(seeds[:_KEPT_TRACES], traces, strict=False))
    declared = traits(match.agent)
    # Under "limits" the env cuts nobody, and the budget says who kept them.
    keeps_limit = match.constraint == "limits" or not declared.ignores_limit
    rows = []
    for seed, trace in zip(seeds, traces, strict=True):
        row = {**match.labels, "seed": seed, **measure(trace)}
        if match.constraint:
            row |= _under_constraint(trace, match.constraint)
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
