"""Playing agents on seeded episodes, in chunks that any worker can take."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from evtx_bench.scoring.parallel import Workers
from evtx_bench.scoring.progress import progress_bar
from evtx_gym import InputError, Scenario, Trace, optimum
from evtx_gym.envs.rollouts import rollouts
from evtx_gym.support.files import write_atomically

Row = dict[str, Any]
Measure = Callable[[Trace], Row]

# Chunks do not depend on the number of workers, so neither do the results.
_CHUNK_EPISODES = 25
_CHUNK_VALUES = 2_000_000


@dataclass(frozen=True)
class Match:
    """One agent on one scenario. `labels` become the first columns of its rows."""

    labels: Row
    scenario: Scenario
    agent: Any


def measure_episode(trace: Trace) -> Row:
    """The columns of results.csv."""
    return {
        "cost": trace.cost,
        "aging_hours": trace.aging_hours,
        "unmet_kwh": trace.unmet_kwh,
        "peak_kw": trace.peak_kw,
        "regret": trace.cost - optimum(trace.episode).cost,
        "aging_cost": trace.aging_cost,
        "unmet_cost": trace.unmet_cost,
        "critical_unmet_kwh": trace.critical_unmet_kwh,
        "served_share": trace.served_share,
        "hours_above_rating": trace.hours_above_rating,
        "peak_hot_spot_c": trace.heat.peak_hot_spot_c,
        "life_lost_hours": trace.heat.life_lost_hours,
    }


def score(
    matches: Iterable[Match],
    seeds: Sequence[int],
    workers: Workers,
    measure: Measure = measure_episode,
    progress: str | None = None,
    keep_in: Path | None = None,
) -> pd.DataFrame:
    """A row for each match and seed.

    `progress` labels a progress bar. `keep_in` is a folder that keeps each finished chunk, and
    chunks that it already holds are not played again.
    """
    tasks: dict[int, Callable[[], list[Row]]] = {}
    for match in matches:
        fitting = _CHUNK_VALUES // (match.scenario.slots * match.scenario.steps)
        size = min(max(fitting, 1), _CHUNK_EPISODES)
        for start in range(0, len(seeds), size):
            tasks[len(tasks)] = partial(_play, match, seeds[start : start + size], measure)
    chunks = _kept_chunks(keep_in, tasks) if keep_in else {}
    remaining = {number: task for number, task in tasks.items() if number not in chunks}
    with progress_bar(progress, len(tasks), len(chunks)) as advance:
        for number, rows in workers.run(remaining):
            chunks[number] = rows
            if keep_in is not None:
                write_atomically(keep_in / f"{number}.json", json.dumps(rows))
            advance(len(chunks), "")
    return pd.DataFrame([row for number in tasks for row in chunks[number]])


def _kept_chunks(folder: Path, numbers: Iterable[int]) -> dict[int, list[Row]]:
    chunks = {}
    for number in numbers:
        try:
            chunks[number] = json.loads((folder / f"{number}.json").read_bytes())
        except (FileNotFoundError, ValueError):
            continue  # Not finished, or damaged: it is played again.
    return chunks


def _play(match: Match, seeds: Sequence[int], measure: Measure) -> list[Row]:
    try:
        traces = rollouts(match.agent, match.scenario, seeds)
    except InputError as error:
        raise InputError(f"{match.labels['agent']} on {match.scenario.name}: {error}") from None
    keeps_limit = not getattr(match.agent, "ignores_limit", False)
    rows = []
    for seed, trace in zip(seeds, traces, strict=True):
        row = {**match.labels, "seed": seed, **measure(trace)}
        if "regret" in row and not keeps_limit:
            row["regret"] = float("nan")  # The optimum is no bound for it.
        rows.append({**row, "keeps_limit": keeps_limit, "day": match.scenario.day(seed) or ""})
    return rows
