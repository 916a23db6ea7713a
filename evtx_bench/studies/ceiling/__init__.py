"""The ceiling: the most of the gap that an agent can close if it must go by statements."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial

import pandas as pd

import baselines
from evtx_bench.scoring.contenders import REFERENCE
from evtx_bench.scoring.kept_chunks import Row
from evtx_bench.scoring.parallel import Workers, workers
from evtx_bench.scoring.progress import progress_bar
from evtx_bench.scoring.seed_lists import benchmark_seeds
from evtx_bench.scoring.statistics import summarize
from evtx_bench.studies.ceiling.beliefs import beliefs_of, hides_the_truth
from evtx_gym import Scenario, load_scenario, optimum, rollout
from evtx_gym.scenarios.loading import ScenarioLike
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.solvers.ceiling import online_bound

CEILING = "ceiling"
_NOTABLE_OPEN_GAP = 0.01  # Of urgency's regret.


@dataclass(frozen=True, eq=False)
class Ceiling:
    """What `ceiling` finds.

    Attributes:
        gap_closed: No agent that sees only statements and keeps the limits can expect more. It is
            1 where drivers tell the truth, and NaN where urgency leaves no gap.
        margin: Half the width of its 95% interval.
        cost: The mean cost at that score.
        days: Its `cost` and `regret` for each seed, as rows of `compare`'s results. They include
            each day's luck, to pair with agents' rows, so only their mean is a bound. `open_gap`
            is about how much cost the solver left unproved.
    """

    gap_closed: float
    margin: float
    cost: float
    days: pd.DataFrame = field(repr=False)


def ceiling(
    scenario: ScenarioLike,
    seeds: Iterable[int] = range(200),
    *,
    jobs: int | str = 1,
    progress: bool = False,
) -> Ceiling:
    """Bound the gap closed of every agent that does not know drivers' true stays and energies.

    It assumes that all else is known in advance, so real agents may fall short of it.

    Args:
        scenario: Anything that `load_scenario` takes. Drivers who misreport must be synthetic.
        seeds: The episodes, each below 2**32.
        jobs: A number of processes, or the address of a Dask scheduler.
        progress: Show a progress bar.
    """
    loaded, valid_seeds = load_scenario(scenario), benchmark_seeds(seeds)
    with workers(jobs) as pool:
        return find_ceiling(loaded, valid_seeds, pool, progress)


def find_ceiling(
    scenario: Scenario, seeds: Sequence[int], pool: Workers, progress: bool
) -> Ceiling:
    """`ceiling` for checked arguments."""
    hides, found = hides_the_truth(scenario), {}
    tasks = {seed: partial(_rows_of_a_day, scenario, seed, hides) for seed in seeds}
    with progress_bar(f"Ceiling of {scenario.name}" if progress else None, len(seeds)) as advance:
        for seed, rows in pool.run(tasks):
            found[seed] = rows
            advance(len(found), "")
    results = pd.DataFrame([row for seed in seeds for row in found[seed]])
    board = summarize(results).set_index("agent")
    own, gap = board.loc[CEILING], board.loc[REFERENCE, "regret"]
    if own["open_gap"] > _NOTABLE_OPEN_GAP * gap and not pd.isna(own["gap_closed"]):
        warnings.warn(
            f"The ceiling of {scenario.name} holds, but its solver stopped early. The tightest "
            f"one may be {own['open_gap'] / gap:.2f} lower.",
            stacklevel=3,
        )
    days = results[results["agent"] == CEILING].reset_index(drop=True)
    closed, margin, cost = map(float, own[["gap_closed", "gap_closed_margin", "cost"]])
    margin = margin if hides else 0.0  # It is then the bound itself, however few the days.
    return Ceiling(min(closed, 1.0), margin, cost, days)  # Luck alone can lift it past 1.


def _rows_of_a_day(scenario: Scenario, seed: int, hides: bool) -> list[Row]:
    usual = rollout(baselines.make(REFERENCE, scenario), scenario, seed)
    cost = bound = optimum(usual.episode).lower_bound  # With nothing hidden, that is it.
    open_gap = 0.0
    if hides:
        assert isinstance(scenario, DescribedScenario)
        day = usual.episode
        expected, open_gap, luck = online_bound(day, beliefs_of(scenario, day))
        cost = expected + luck
    shared = {"seed": seed, "day": scenario.day(seed) or "", "keeps_limit": True}
    return [
        {"scenario": scenario.name, "agent": agent, "cost": own, "regret": own - bound}
        | {**shared, "open_gap": open_gap}
        for agent, own in ((CEILING, cost), (REFERENCE, usual.cost))
    ]
