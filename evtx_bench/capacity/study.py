"""Choosing the days to judge, and playing on them the counts that the searches ask for."""

import json
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from baselines.foresight import Foresight
from evtx_bench.capacity.cases import Case, with_count, without_sessions
from evtx_bench.capacity.limits import Limit, has_voltage
from evtx_bench.capacity.outcome import COLUMNS, Cause, Outcome, measure_days
from evtx_bench.capacity.search import Capacity, Search, bootstrap_picks
from evtx_bench.report.run_folder import describe
from evtx_bench.scoring.contenders import Contender, contender
from evtx_bench.scoring.matches import Match, score
from evtx_bench.scoring.parallel import Workers
from evtx_gym import InputError
from evtx_gym.scenarios.periods import Site
from evtx_gym.scenarios.scenario import DescribedScenario, WritableScenario
from evtx_gym.scenarios.seeds import FIRST_TRAINING_SEED
from evtx_gym.solvers.offline import unproved_schedule
from evtx_gym.support.limits import MAX_EV_STEPS, MAX_NODE_STEPS

_MOST_JUDGED_DAYS = 5  # Of a period. A schedule grows with the square of a period's length.
_LEAD_DAYS = 1  # Played but not judged, at each end of a period.
_EXPORTS = 12  # Each is played in full, so they are few, and Student's t makes up for that.
_MOST_SWEEPS = 200  # Of the optimum's descent. More changed no result in its fourth digit.
_BATCH_EPISODES, _BATCH_VALUES, _VALUES_PER_NODE = 100, 20_000_000, 8


@dataclass(frozen=True)
class Days:
    """The days on which a count is judged. Without files, they are one episode for each seed.

    Recorded dates are played in overlapping periods. A period's first day only brings in parked
    cars and heat, its last lets stays end, and those between are judged.

    Attributes:
        seeds: The episodes to play. They take the periods in turn.
        dates: The dates that are judged, and whose sessions are drawn from. They may repeat.
        first_dates: Where each period starts.
        period_days: How long each period is.
    """

    seeds: tuple[int, ...]
    dates: tuple[int, ...] = ()
    first_dates: tuple[int, ...] = ()
    period_days: int = 1

    @classmethod
    def of(
        cls, scenario: DescribedScenario, seeds: Sequence[int], max_evs: int, held_out: bool = False
    ) -> Self:
        """Choose periods that judge each recorded date, or each held-out one.

        All periods are played at least once. If `seeds` has several for each date, they are played
        that many times over, each time with other EVs.
        """
        if scenario.recorded is None:
            return cls(tuple(seeds))
        site, nodes = Site(scenario), len(scenario.nodes)
        # An episode's size is limited in [node, step] and in [EV, step]. Both its EVs and its steps
        # grow with its days, hence the square root.
        most_days = min(
            MAX_NODE_STEPS // (nodes * site.steps_per_day),
            math.isqrt(MAX_EV_STEPS // ((max_evs + nodes) * site.steps_per_day)),
        )
        judged_days = min(max(most_days - 2 * _LEAD_DAYS, 1), _MOST_JUDGED_DAYS)
        dates = np.asarray(site.held_out_days if held_out else site.days_between()).tolist()
        first_judged = [dates[0]]
        for date in dates:  # The first date that a period leaves unjudged starts the next.
            if date >= first_judged[-1] + judged_days:
                first_judged.append(date)
        first_dates = tuple(date - _LEAD_DAYS for date in first_judged)
        # Each value of the first seed names its own block of seeds, which begins with the first
        # period and stays under the training seeds.
        block = len(first_dates) * max(len(seeds) // len(dates), 1)
        start = seeds[0] % (FIRST_TRAINING_SEED // block) * block
        period_days = judged_days + 2 * _LEAD_DAYS
        return cls(tuple(range(start, start + block)), tuple(dates), first_dates, period_days)

    def episodes(self, scenario: DescribedScenario) -> WritableScenario:
        """Return a scenario in which `seeds` play these days of the given one."""
        if not self.dates:
            return scenario
        site = Site(scenario, session_days=np.array(self.dates))
        return site.periods(self.first_dates, self.period_days, self.seeds)

    def outcome(self, results: pd.DataFrame) -> Outcome:
        """Collect the judged days from the results of `seeds`, which have a row for each."""
        seeds = np.repeat(self.seeds, self.period_days)
        columns = results.filter(COLUMNS).items()
        nodes = {key: np.concatenate(by_seed.tolist()) for key, by_seed in columns}
        keeps_limit = bool(results["keeps_limit"].all())
        if not self.dates:
            return Outcome(np.array([f"seed {seed}" for seed in seeds]), seeds, nodes, keeps_limit)
        day_in_period = np.arange(len(seeds)) % self.period_days
        dates = np.array(self.first_dates)[seeds % len(self.first_dates)] + day_in_period
        is_judged = (day_in_period >= _LEAD_DAYS) & (day_in_period < self.period_days - _LEAD_DAYS)
        # For each of `self.dates`, repeats included, the rows of all its draws.
        rows = (
            pd.Series(np.flatnonzero(is_judged), dates[is_judged]).loc[list(self.dates)].to_numpy()
        )
        names = dates[rows].astype("datetime64[D]").astype(str)
        nodes = {key: values[rows] for key, values in nodes.items()}
        return Outcome(names, seeds[rows], nodes, keeps_limit)

    def resampled_exports(self, scenario: DescribedScenario) -> list[Self]:
        """Draw the dates with replacement, for charging exports that the site might have given."""
        if not (scenario.recorded and scenario.recorded.stays):
            return []
        site, dates, exports = Site(scenario), np.array(self.dates), []
        for picks in bootstrap_picks(len(dates), _EXPORTS):
            for on_all_dates in site.arrivals.values():
                arrivals = on_all_dates[np.searchsorted(site.days_between(), dates)]
                if not arrivals[picks].any():  # A quiet node still needs sessions to draw from.
                    picks = np.append(picks, arrivals.argmax())
            exports.append(replace(self, dates=tuple(dates[picks].tolist())))
        return exports


class Trial(NamedTuple):
    """A case to play with one count on some days."""

    case: Case
    evs: int
    days: Days


@dataclass(frozen=True)
class Finding:
    """A case's capacity, and what was played to find it.

    Attributes:
        case: The agent and its scenario.
        days: The days that it was judged on.
        held_out: Whether those are only the held-out ones, since the agent trained on the rest.
        search: Its finished search.
        capacity: The answer.
        by_median_day: The answer by the median day, where a worst day binds on a site with voltage.
    """

    case: Case
    days: Days
    held_out: bool
    search: Search
    capacity: Capacity
    by_median_day: Capacity | None

    @property
    def passing(self) -> Outcome:
        """The outcome at its capacity, or without EVs if no count passes."""
        return self.search.outcomes[max(self.capacity.evs, 0)]

    @cached_property
    def causes(self) -> list[Cause]:
        """Why one EV more is too many."""
        outcomes, found = self.search.outcomes, self.capacity
        return [outcomes[found.evs + 1].cause(limit, self.case.scenario) for limit in found.binding]

    @property
    def cause_text(self) -> str:
        """The causes as one phrase."""
        return " and ".join(c.text for c in self.causes) or "every count passes: raise --max-evs"

    @property
    def has_interval(self) -> bool:
        """Whether the days can give an interval with two ends."""
        return self.capacity.is_two_sided and self.search.day_count > 1

    @property
    def count_text(self) -> str:
        """The count with its interval, or with the count by the median day."""
        found = self.capacity
        if self.by_median_day:
            return f"{found} (median day {max(self.by_median_day.evs, 0)})"
        return f"{found} ({found.low} to {found.high})" if self.has_interval else str(found)


@dataclass
class Study:
    """Finds the capacities of cases at one site. It plays the base load as it is made.

    Attributes:
        scenario: The site as the user wrote it.
        limits: What a count must keep.
        max_evs: The largest count to try.
        seeds: The days to draw. With files, their number says how often each day is played.
        pool: Where the trials are played.
        base_load: The site without EVs, on every day that is judged.
        metered: The same on every day of its meter or weather file, which may have more.
        overloaded: The first of those two that breaks a limit, if either does.
        findings: What has been found so far, by case.
        homes: How many homes its grid file has, or 0 without one.
    """

    scenario: DescribedScenario
    limits: list[Limit]
    max_evs: int
    seeds: Sequence[int]
    pool: Workers

    def __post_init__(self) -> None:
        scenario, limits = self.scenario, self.limits
        self.findings: dict[Case, Finding] = {}
        self._outcomes: dict[Trial, Outcome] = {}
        self.base_load = self.metered = self._without_evs(scenario)
        if scenario.recorded and scenario.recorded.stays:
            with suppress(InputError):  # The other files may hold no whole day of their own.
                if (wider := without_sessions(scenario)).recorded:
                    self.metered = self._without_evs(wider)
        failing = (outcome for outcome in (self.base_load, self.metered) if outcome.broken(limits))
        self.overloaded = next(failing, None)
        self.homes = len(scenario.street.home_node) if scenario.street else 0

    def find(self, cases: Sequence[Case]) -> dict[Case, Finding]:
        """Search for all cases in step, so that the workers always have several trials to play."""
        searches = [self._search(case) for case in cases]
        while trials := [trial for search in searches for trial in next(search, [])]:
            self._play(trials, f"Trying up to {max(trial.evs for trial in trials)} EVs")
        return {case: self.findings[case] for case in cases}

    def _search(self, case: Case) -> Iterator[list[Trial]]:
        """Add a case to `findings`. It yields trials, and goes on once they have been played."""
        held_out = was_trained_on(case.agent.name, self.scenario)
        days = Days.of(case.scenario, self.seeds, self.max_evs, held_out)

        def finish(search: Search) -> Iterator[list[Trial]]:
            while trials := [Trial(case, count, days) for count in search.next_counts()]:
                yield trials
                search.outcomes |= {trial.evs: self._outcomes[trial] for trial in trials}

        phases = {place.evs.phase or "three" for place in case.scenario.places if place.evs}
        without_evs = {0: self.overloaded or self.base_load}
        search = Search(self.limits, self.max_evs, without_evs, self.homes, phases != {"three"})
        yield from finish(search)
        count = search.export_count = search.count_for_exports()
        if count and (exports := days.resampled_exports(case.scenario)):
            yield (trials := [Trial(case, count, export) for export in exports])
            search.exports = [self._outcomes[trial] for trial in trials]
            yield from finish(search)
        found, by_median_day = search.capacity(), None
        # On a street the worst day is one unlucky placement of the EVs, so the median is given too.
        if has_voltage(self.scenario) and found.at_most and found.evs >= 0:
            yield from finish(median_search := search.by_median_day())
            by_median_day = median_search.capacity()
        self.findings[case] = Finding(case, days, held_out, search, found, by_median_day)

    def _without_evs(self, scenario: DescribedScenario) -> Outcome:
        case = Case(contender("uncharged", "uncharged"), scenario)
        trial = Trial(case, 0, Days.of(scenario, self.seeds, self.max_evs))
        self._play([trial], None)
        return self._outcomes[trial]

    def _play(self, trials: list[Trial], progress: str | None) -> None:
        """Play trials on the workers, and keep their outcomes."""
        # Trials of several agents share their episodes, and a case's exports share its variant.
        variant_of, episodes_of, matches = cache(with_count), cache(Days.episodes), []
        with warnings.catch_warnings(action="ignore"):  # They were shown once, at the start.
            for number, (case, count, days) in enumerate(trials):
                episodes = episodes_of(days, variant_of(case.scenario, count))
                labels = {"agent": case.agent.name, "trial": number}
                agent = _make(case.agent, episodes)
                matches.append(Match(labels, episodes, agent, days.seeds, _batch_size(episodes)))
        measure = partial(measure_days, days=trials[0].days.period_days)
        results = score(matches, (), self.pool, measure, progress=progress)
        for trial, (_, rows) in zip(trials, results.groupby("trial"), strict=True):
            self._outcomes[trial] = trial.days.outcome(rows)


def _batch_size(scenario: WritableScenario) -> int:
    """Choose how many episodes to play at once. A step costs about as much for one as for fifty."""
    values = (scenario.most_evs + _VALUES_PER_NODE * len(scenario.nodes)) * scenario.steps
    return min(max(_BATCH_VALUES // values, 1), _BATCH_EPISODES)


def _make(agent: Contender, scenario: WritableScenario) -> Any:
    """Make an agent for a trial. `optimum` does not wait for the proof of its schedule.

    Where all EVs are served the cost is tiny beside the penalties, and a proof takes seconds.
    """
    if agent.name == "optimum" and scenario.grid_features:
        return Foresight(scenario, partial(unproved_schedule, most_sweeps=_MOST_SWEEPS))
    return agent.make(scenario)


def was_trained_on(agent: str, scenario: DescribedScenario) -> bool:
    """Tell whether `agent` is a model folder that has seen the scenario's sessions or base load."""
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):  # It is no model.
        card = json.loads((Path(agent) / "model.json").read_bytes())
        files = set(_file_identities(describe(scenario)))
        return any(files & set(_file_identities(one)) for one in card["training"]["scenarios"])
    return False


def _file_identities(described: Mapping[str, Any]) -> Iterator[tuple[str, ...]]:
    """Identify each file by its content and, since exports grow, by its name and its scenario's."""
    network = described.get("network")
    for node_fields in network if isinstance(network, list) else [described]:
        for section in (node_fields.get("evs"), node_fields.get("base_load")):
            if section and "file" in section:
                rows = json.dumps((section.get("read") or {}).get("where"), sort_keys=True)
                yield section["sha256"], rows
                yield described["name"], section["file"], rows
