"""Playing the counts that the searches ask for."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from baselines.foresight import Foresight
from evtx_bench.scoring.contenders import Contender, contender
from evtx_bench.scoring.matches import Match, score
from evtx_bench.scoring.parallel import Workers
from evtx_bench.studies.capacity.days import Days, was_trained_on
from evtx_bench.studies.capacity.limits import Limit
from evtx_bench.studies.capacity.measures import Played, measure_day
from evtx_bench.studies.capacity.search import Capacity, Sweep
from evtx_bench.studies.capacity.variants import with_evs, without_sessions
from evtx_gym import InputError
from evtx_gym.core.state import batch_of
from evtx_gym.problem.episode import AnyEpisode
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.solvers import by_descent, offline
from evtx_gym.support.arrays import Array

_NO_CHARGING = contender("uncharged", "uncharged")
_MOST_SWEEPS = 200  # More changed neither energy nor aging in the fourth digit.


class Case(NamedTuple):
    """One agent on one scenario."""

    agent: Contender
    scenario: DescribedScenario


@dataclass(frozen=True)
class Finding:
    """A case's capacity, and the episodes behind it."""

    case: Case
    held_out: bool  # Whether it was judged on the held-out days only.
    capacity: Capacity
    sweep: Sweep

    @property
    def days(self) -> int:
        """How many days it was judged on."""
        return self.sweep.days

    @property
    def passing(self) -> Played:
        """The episodes at its capacity, or without EVs if no count passes."""
        return self.sweep.played[max(self.capacity.evs, 0)]

    @property
    def failing(self) -> Played:
        """The episodes with one EV more. They exist if a limit binds."""
        return self.sweep.played[self.capacity.evs + 1]


class _Trial(NamedTuple):
    case: Case
    evs: int
    days: Days


class Study:
    """Finds capacities at one site.

    Attributes:
        base_load: The site without EVs, on every recorded day.
        metered: The same on every day of its meter or weather file, which may have more.
    """

    def __init__(
        self,
        site: DescribedScenario,
        limits: Sequence[Limit],
        max_evs: int,
        seeds: Sequence[int],
        pool: Workers,
        shows_progress: bool = True,
    ) -> None:
        self.site, self.limits, self.max_evs = site, list(limits), max_evs
        self._seeds, self._pool, self._shows_progress = seeds, pool, shows_progress
        self.base_load = self.metered = self._without_evs(site)
        if site.recorded and site.recorded.arrivals:
            with suppress(InputError):  # The other files hold no whole episode of their own.
                if (wider := DescribedScenario(without_sessions(site))).recorded:
                    self.metered = self._without_evs(wider)

    @property
    def overloaded(self) -> Played | None:
        """The days on which the base load alone breaks a limit, if it does."""
        return next((x for x in (self.base_load, self.metered) if x.broken(self.limits)), None)

    def find(self, cases: Sequence[Case], resamples_exports: bool = True) -> list[Finding]:
        """Each case's capacity. A model that was trained on the site gets only held-out days."""
        held_out = {case: was_trained_on(case.agent.name, self.site) for case in cases}
        days = {case: Days.of(case.scenario, self._seeds, held_out[case]) for case in cases}
        without_evs = self.overloaded or self.base_load
        sweeps = {case: Sweep(self.limits, self.max_evs, without_evs) for case in cases}
        self._search(sweeps, days)
        trials = [
            _Trial(case, count, export)
            for case, sweep in sweeps.items()
            if resamples_exports and (count := sweep.probe())
            for export in days[case].other_exports(case.scenario)
        ]
        played = self._play(trials, "Resampling the recorded days")
        for case, count in {trial[:2] for trial in trials}:
            sweeps[case].add_exports(count, [played[x] for x in trials if x.case == case])
        self._search(sweeps, days)
        return [Finding(x, held_out[x], sweeps[x].capacity(), sweeps[x]) for x in cases]

    def _without_evs(self, scenario: DescribedScenario) -> Played:
        trial = _Trial(Case(_NO_CHARGING, scenario), 0, Days.of(scenario, self._seeds))
        return self._play([trial], None)[trial]

    def _search(self, sweeps: dict[Case, Sweep], days: dict[Case, Days]) -> None:
        while trials := [_Trial(x, n, days[x]) for x in sweeps for n in sweeps[x].next_counts()]:
            least, most = (end(trial.evs for trial in trials) for end in (min, max))
            label = f"Trying {most} EVs" if least == most else f"Trying {least} to {most} EVs"
            for trial, played in self._play(trials, label).items():
                sweeps[trial.case].add(trial.evs, played)

    def _play(self, trials: Sequence[_Trial], label: str | None) -> dict[_Trial, Played]:
        @cache
        def variant(scenario: DescribedScenario, count: int, days: Days) -> DescribedScenario:
            return days.scenario(with_evs(scenario, count))

        by_seeds: dict[tuple[int, ...], list[Match]] = {}
        with warnings.catch_warnings(action="ignore"):  # They were shown once, at the start.
            for number, ((agent, scenario), count, days) in enumerate(trials):
                own = variant(scenario, count, days)
                labels = {"agent": agent.name, "evs_per_day": count, "trial": number}
                by_seeds.setdefault(days.seeds, []).append(Match(labels, own, _make(agent, own)))
        played, progress = {}, label if self._shows_progress else None
        for seeds, matches in by_seeds.items():
            results = score(matches, seeds, self._pool, measure_day, progress=progress)
            for number, rows in results.groupby("trial"):
                played[trials[number]] = Played(rows.drop(columns=["trial", "sees_future"]))
        return played


def _make(agent: Contender, scenario: DescribedScenario) -> Any:
    if agent.name == "optimum" and scenario.grid_features:
        return Foresight(scenario, cheapest_found)
    return agent.make(scenario)


def cheapest_found(episode: AnyEpisode) -> Array:
    """The schedule of `optimum`, without waiting for the proof.

    Where all EVs are served the cost is tiny beside the penalties, and a proof takes seconds.
    """
    power_kw = np.zeros((len(episode.arrival), episode.steps))
    by_descent.schedule_first_row(batch_of(episode), offline.TOLERANCE, _MOST_SWEEPS, power_kw)
    return power_kw
