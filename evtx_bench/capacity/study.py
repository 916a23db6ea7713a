"""Playing the counts that the searches ask for."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

from baselines.foresight import Foresight
from evtx_bench.capacity.days import Days, was_trained_on
from evtx_bench.capacity.limits import Limit
from evtx_bench.capacity.measures import by_day, measure_days
from evtx_bench.capacity.played import Played
from evtx_bench.capacity.search import Capacity, Sweep
from evtx_bench.capacity.variants import has_sessions, homes_of, without_sessions
from evtx_bench.capacity.voltage import has_voltage, is_unbalanced
from evtx_bench.scoring.contenders import Contender, contender
from evtx_bench.scoring.matches import Match, score
from evtx_bench.scoring.parallel import Workers
from evtx_gym import InputError, Trace, rollout
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.solvers import offline

_NO_CHARGING = contender("uncharged", "uncharged")
_CHUNK_EPISODES, _CHUNK_VALUES, _VALUES_PER_NODE = 100, 20_000_000, 8
_MOST_SWEEPS = 200  # More changed neither energy nor aging in the fourth digit.


@dataclass(frozen=True)
class Case:
    """One agent on one scenario."""

    agent: Contender = field(hash=False)
    scenario: DescribedScenario


@dataclass(frozen=True)
class Finding:
    """A case's capacity, and the episodes behind it."""

    case: Case
    played_on: Days
    held_out: bool  # Whether it was judged on the held-out days only.
    capacity: Capacity
    typical: Capacity | None  # By the median day, where a worst day binds on a site with voltage.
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

    def failing_trace(self, seed: int) -> Trace:
        """One of those episodes, played again."""
        scenario = self.played_on.scenario(self.case.scenario, self.capacity.evs + 1)
        return rollout(_make(self.case.agent, scenario), scenario, seed)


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
        if has_sessions(site):
            with suppress(InputError):  # The other files hold no whole episode of their own.
                if (wider := without_sessions(site)).recorded:
                    self.metered = self._without_evs(wider)

    @property
    def overloaded(self) -> Played | None:
        """The days on which the base load alone breaks a limit, if it does."""
        return next((x for x in (self.base_load, self.metered) if x.broken(self.limits)), None)

    def find(self, cases: Sequence[Case], resamples_exports: bool = True) -> list[Finding]:
        """Each case's capacity. A model that was trained on the site gets only held-out days."""
        held_out = {case: was_trained_on(case.agent.name, self.site) for case in cases}
        days = {x: Days.of(x.scenario, self._seeds, self.max_evs, held_out[x]) for x in cases}
        without_evs, homes = self.overloaded or self.base_load, homes_of(self.site)
        sweeps = {
            x: Sweep(self.limits, self.max_evs, without_evs, homes, is_unbalanced(x.scenario))
            for x in cases
        }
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
        found = {case: sweep.capacity() for case, sweep in sweeps.items()}
        # On a street, the worst day is one unlucky placement of the EVs.
        unlucky = [x for x in cases if found[x].at_most and found[x].evs >= 0]
        medians = {x: sweeps[x].by_median_day() for x in unlucky if has_voltage(self.site)}
        self._search(medians, days)
        typical = {case: sweep.capacity() for case, sweep in medians.items()}
        return [
            Finding(x, days[x], held_out[x], found[x], typical.get(x), sweeps[x]) for x in cases
        ]

    def _without_evs(self, scenario: DescribedScenario) -> Played:
        days = Days.of(scenario, self._seeds, self.max_evs)
        trial = _Trial(Case(_NO_CHARGING, scenario), 0, days)
        return self._play([trial], None)[trial]

    def _search(self, sweeps: dict[Case, Sweep], days: dict[Case, Days]) -> None:
        while trials := [_Trial(x, n, days[x]) for x in sweeps for n in sweeps[x].next_counts()]:
            least, most = (end(trial.evs for trial in trials) for end in (min, max))
            label = f"Trying {most} EVs" if least == most else f"Trying {least} to {most} EVs"
            for trial, played in self._play(trials, label).items():
                sweeps[trial.case].add(trial.evs, played)

    def _play(self, trials: Sequence[_Trial], label: str | None) -> dict[_Trial, Played]:
        if not trials:
            return {}
        variant, matches = cache(Days.scenario), []
        with warnings.catch_warnings(action="ignore"):  # They were shown once, at the start.
            for number, (case, count, days) in enumerate(trials):
                agent, own = case.agent, variant(days, case.scenario, count)
                labels = {"agent": agent.name, "evs_per_day": count, "trial": number}
                matches.append(Match(labels, own, _make(agent, own), days.seeds, _at_once(own)))
        measure = partial(measure_days, parts=trials[0].days.parts)
        progress = label if self._shows_progress else None
        results = by_day(score(matches, (), self._pool, measure, progress=progress))
        played = {}
        for number, rows in results.groupby("trial"):
            trial = trials[number]
            judged = trial.days.judged(trial.case.scenario, rows)
            played[trial] = Played(judged.drop(columns=["trial", "sees_future"]))
        return played


def _at_once(scenario: DescribedScenario) -> int:
    """How many episodes to play side by side: a step costs about as much for one as for fifty."""
    values = (scenario.most_evs + _VALUES_PER_NODE * len(scenario.nodes)) * scenario.steps
    return min(max(_CHUNK_VALUES // values, 1), _CHUNK_EPISODES)


def _make(agent: Contender, scenario: DescribedScenario) -> Any:
    if agent.name == "optimum" and scenario.grid_features:
        return Foresight(scenario, partial(offline.unproved_schedule, most_sweeps=_MOST_SWEEPS))
    return agent.make(scenario)
