"""Playing the counts that the searches ask for, and keeping what was played."""

import itertools
import sys
import warnings
import zipfile
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from baselines.foresight import Foresight
from evtx_bench.capacity.cases import Case, Cells, changed, with_count
from evtx_bench.capacity.days import Days, was_trained_on
from evtx_bench.capacity.limits import (
    HIGH_VOLTAGE,
    HOT_SPOT,
    LOW_VOLTAGE,
    OVERLOAD,
    VOLTAGES,
    Limit,
    has_voltage,
    worse_sign,
)
from evtx_bench.capacity.outcome import Cause, Outcome, measure_days
from evtx_bench.capacity.search import FIRST_COUNT, Capacity, Search
from evtx_bench.report.run_folder import RunFolder
from evtx_bench.scoring.contenders import Contender, contender
from evtx_bench.scoring.kept_chunks import UNFINISHED
from evtx_bench.scoring.measures import Columns
from evtx_bench.scoring.parallel import Workers
from evtx_bench.scoring.progress import Advance, progress_bar
from evtx_gym import Node, ThermalAging
from evtx_gym.envs.agents import traits
from evtx_gym.envs.rollouts import rollouts
from evtx_gym.scenarios.scenario import DescribedScenario, WritableScenario
from evtx_gym.solvers.offline import unproved_schedule
from evtx_gym.support.arrays import Array

_MOST_SWEEPS = 100  # Of the optimum's descent. Twice as many served about 0.01% more energy.
_BATCH_EPISODES, _BATCH_VALUES, _VALUES_PER_NODE = 100, 20_000_000, 8
_GROWTH_FROM_A_GUESS = 1.4
_MARGIN_UNITS = {HOT_SPOT: "K", OVERLOAD: "kW", LOW_VOLTAGE: "pu", HIGH_VOLTAGE: "pu"}
# The factors on an overshoot by which a margin widens in each round. They grow, since a limit that
# is lowered only a little may still lie above all that the agent asks for.
_CORRECTIONS = (1.2, 3.0, 9.0)
_MOST_VOLTAGE_ERROR_PU = 0.02


class Trial(NamedTuple):
    """A case to play with one count.

    `margins` says how far under each node's limits the agent aims, as [`_MARGIN_UNITS`, node].
    """

    case: Case
    evs: int
    days: Days
    margins: Array


Result = TypeVar("Result")
Playing = Generator[Trial, Outcome, Result]  # A routine that yields trials and gets their outcomes.


@dataclass(frozen=True)
class Finding:
    """A case's capacity, and what was played to find it.

    Attributes:
        case: The agent and its scenario.
        days: The days that it was judged on.
        search: Its finished search.
        capacity: The answer.
        by_median_day: The answer by the median day, where a worst day binds on a site with voltage.
        margins: How far under the limits the agent aims at its capacity; see `Trial`.
    """

    case: Case
    days: Days
    search: Search
    capacity: Capacity
    by_median_day: Capacity | None
    margins: Array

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
    def margin_text(self) -> str | None:
        """How far under the limits the agent must aim, at the node where that is furthest."""
        largest = zip(self.margins.max(axis=1), _MARGIN_UNITS.values(), strict=True)
        return ", ".join(f"{margin:.2g} {unit}" for margin, unit in largest if margin) or None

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
        scenario: The site.
        limits: What a count must keep.
        max_evs: The largest count to try.
        seeds: The days to draw. With files, their number says how often each day is played.
        pool: Where the trials are played.
        folder: The running run's folder, in which each trial is kept for `--resume`.
        base_load: The site without EVs, on every day.
        findings: What has been found so far, by case.
        homes: How many homes its grid file has, or 0 without one.
    """

    scenario: DescribedScenario
    limits: list[Limit]
    max_evs: int
    seeds: Sequence[int]
    pool: Workers
    folder: RunFolder | None = None

    def __post_init__(self) -> None:
        self.findings: dict[Case, Finding] = {}
        self._trial_numbers = itertools.count()
        self._advance: Advance = lambda _done, _remark: None
        self.homes = len(self.scenario.street.home_node) if self.scenario.street else 0
        case = Case(contender("uncharged", "uncharged"), self.scenario)
        days = Days.of(self.scenario, self.seeds, self.max_evs)
        (self.base_load,) = self._play([Trial(case, 0, days, _no_margins(self.scenario))])

    def fill(self, cells: Cells, others: Sequence[Case], races: bool) -> None:
        """Find the cases of a table and some others, in the order that needs the fewest trials.

        The first cell goes first, so that there is soon a count to show, and then column by
        column. Each search starts from the count of the cell to its left.

        Args:
            cells: The table.
            others: Cases to find in any event.
            races: Whether to drop a cell's later cases if they fail at one EV past its first.
        """
        columns: dict[str, list[Case]] = {}
        near: dict[Case, Case | None] = {}
        last_in_row: dict[str, Case] = {}
        for (row, column), (leader, *rivals) in cells.items():
            columns.setdefault(column, []).extend([leader] if races else [leader, *rivals])
            near |= dict.fromkeys([leader, *rivals], last_in_row.get(row))
            near |= dict.fromkeys(rivals if races else (), leader)
            last_in_row[row] = leader
        stages = [[*near, *others][:1], *columns.values(), others]
        with progress_bar("Searching", len(set(itertools.chain(*stages)))) as self._advance:
            for stage in stages:
                self.find(stage, near)
            self.find(list(near), near, must_beat=True)

    def find(
        self, cases: Sequence[Case], near: Mapping[Case, Any] = {}, must_beat: bool = False
    ) -> None:
        """Add cases to `findings`. They search in step, so that workers have several trials.

        Args:
            cases: Those that are found already are skipped.
            near: For some cases, another whose count is likely near, if that has been found.
            must_beat: Whether to drop a case that takes no more than that one.
        """
        searches = [
            self._search(case, self.findings.get(near.get(case, case)), must_beat)
            for case in dict.fromkeys(cases)
            if case not in self.findings
        ]
        # Each search is sent the outcome of the trial that it last asked for, until it ends.
        replies: dict[Any, Outcome | None] = dict.fromkeys(searches)
        while replies:
            trials = {}
            for search, outcome in replies.items():
                with suppress(StopIteration):
                    trials[search] = search.send(outcome)
            replies = dict(zip(trials, self._play(list(trials.values())), strict=True))
            self._advance(len(self.findings), "")

    def _search(self, case: Case, near: Finding | None, must_beat: bool) -> Playing[None]:
        """Add a case to `findings`. See `find` for the arguments."""
        held_out = was_trained_on(case.agent.name, self.scenario)
        days = Days.of(case.scenario, self.seeds, self.max_evs, held_out)
        margins = {0: _no_margins(case.scenario)}

        def play(search: Search, count: int) -> Playing[None]:
            # It starts from the margins that sufficed for fewer EVs.
            trial = Trial(case, count, days, margins[max(n for n in margins if n < count)])
            search.outcomes[count], margins[count] = yield from self._aimed(trial)

        def finish(search: Search) -> Playing[Capacity]:
            while counts := search.next_counts():
                yield from play(search, counts[0])
            return search.capacity()

        search = Search(
            self.limits, self.max_evs, {0: self.base_load}, max(self.homes, FIRST_COUNT)
        )
        search.is_unbalanced = any(
            p.evs and p.evs.phase not in (None, "three") for p in case.scenario.places
        )
        search.are_dates, search.energy_margin = bool(days.dates), days.energy_margin(case.scenario)
        if near:
            search.first_count, search.growth = max(near.capacity.evs, 0) + 1, _GROWTH_FROM_A_GUESS
        if near and must_beat:
            if not 0 <= near.capacity.evs < self.max_evs:
                return
            yield from play(search, search.first_count)
            if search.outcomes[search.first_count].broken(self.limits):
                return
        found, by_median_day = (yield from finish(search)), None
        # On a street the worst day is one unlucky placement of the EVs, so the median is given too.
        if has_voltage(self.scenario) and found.at_most and found.evs >= 0:
            by_median_day = yield from finish(search.by_median_day())
        needed = margins[max(found.evs, 0)]
        self.findings[case] = Finding(case, days, search, found, by_median_day, needed)
        if len(self.findings) == 1:
            print(f"A first count, with {case.agent.name}: {found} a day.", file=sys.stderr)

    def _aimed(self, trial: Trial) -> Playing[tuple[Outcome, Array]]:
        """Play a trial, and again with wider margins while its agent overshoots a limit.

        Agents steer by kW, one step ahead. But base load can heat warm oil further after charging
        has been cut, AC currents include losses, and a car that fills early stops balancing the
        phases. Returns the last outcome and its margins.
        """
        outcome = yield trial
        for correction in _CORRECTIONS:
            overshoots = self._overshoots(trial.case.scenario, outcome)
            if not overshoots.any():
                break
            trial = trial._replace(margins=trial.margins + correction * overshoots)
            outcome = yield trial
        return outcome, trial.margins

    def _overshoots(self, scenario: DescribedScenario, outcome: Outcome) -> Array:
        """Return how far each node passed the limits that its agent steers by, like `margins`."""
        overshoots = _no_margins(scenario)
        for limit in outcome.broken(self.limits) if outcome.keeps_limit else ():
            values = outcome.by_node(limit.measure)
            if limit.measure == HOT_SPOT:  # Under a fixed limit, that on heat is out of reach.
                steers = values > [
                    getattr(n.aging, "max_hot_spot_c", np.inf) for n in scenario.nodes
                ]
            elif limit.measure == OVERLOAD and scenario.phases:
                steers = np.array([node.max_kw is not None for node in scenario.nodes])
            elif limit.measure in VOLTAGES and scenario.phases:
                # An agent that ignores voltage goes far past the band. No margin would help it.
                steers = np.abs(values - limit.bound) < _MOST_VOLTAGE_ERROR_PU
            else:
                continue
            row = list(_MARGIN_UNITS).index(limit.measure)
            past_bound = worse_sign(limit.measure) * (limit.leveled(values) - limit.bound)
            overshoots[row] = np.fmax(past_bound, 0) * steers
        return overshoots

    def _play(self, trials: Sequence[Trial]) -> list[Outcome]:
        """Return the outcome of each trial: the one that an interrupted run kept, or a new one."""
        # A run asks for the same trials in the same order each time, so their number names them.
        names = [f"{UNFINISHED}{next(self._trial_numbers)}.npz" for _ in trials]
        outcomes = [self._kept(name) for name in names]
        tasks = {
            (number, batch): task
            for number, trial in enumerate(trials)
            if outcomes[number] is None
            for batch, task in enumerate(_tasks(trial))
        }
        results = dict(self.pool.run(tasks))
        for number, (trial, name) in enumerate(zip(trials, names, strict=True)):
            if batches := [results[key] for key in tasks if key[0] == number]:
                outcomes[number] = outcome = trial.days.outcome(batches)
                if self.folder:
                    self.folder.write(name, outcome.as_bytes())
        return cast(list[Outcome], outcomes)

    def _kept(self, name: str) -> Outcome | None:
        if self.folder and name in self.folder.files:
            with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):  # Damaged.
                return Outcome.load(self.folder.path / name)
        return None


def _no_margins(scenario: DescribedScenario) -> Array:
    return np.zeros((len(_MARGIN_UNITS), len(scenario.nodes)))


def _tasks(trial: Trial) -> list[Callable[[], tuple[Columns, bool]]]:
    """Split a trial into batches of episodes, each of which any worker can play."""
    case, days, scenario = trial.case, trial.days, trial.case.scenario
    margins_k, margins_kw, low_margins_pu, high_margins_pu = trial.margins
    with warnings.catch_warnings(action="ignore"):  # They were shown once, at the start.
        if (phases := scenario.phases) and (low_margins_pu.any() or high_margins_pu.any()):
            most_pu = (phases.max_pu - phases.min_pu) / 4
            band = {"min_pu": phases.min_pu + min(low_margins_pu.max(), most_pu)}
            band["max_pu"] = phases.max_pu - min(high_margins_pu.max(), most_pu)
            scenario = changed(scenario, phases=band)
        episodes = days.episodes(with_count(scenario, trial.evs))
        judged_nodes = episodes.nodes
        if margins_k.any() or margins_kw.any():
            episodes = episodes.with_nodes(list(map(_lowered, judged_nodes, margins_k, margins_kw)))
        agent = _make(case.agent, episodes)
    size = _batch_size(episodes)
    play = partial(_play_batch, agent, episodes, days.period_days, judged_nodes)
    return [partial(play, days.seeds[n : n + size]) for n in range(0, len(days.seeds), size)]


def _lowered(node: Node, margin_k: float, margin_kw: float) -> Node:
    """Take margins off a node's limits, but never more than half of one."""
    if isinstance(aging := node.aging, ThermalAging):
        aim_c = max(aging.max_hot_spot_c - margin_k, aging.max_hot_spot_c / 2)
        node = replace(node, aging=replace(aging, max_hot_spot_c=aim_c))
    return replace(node, max_kw=node.max_kw and max(node.max_kw - margin_kw, node.max_kw / 2))


def _play_batch(
    agent: Any, episodes: WritableScenario, days: int, nodes: Sequence[Node], seeds: Sequence[int]
) -> tuple[Columns, bool]:
    """Return the measures of these episodes' days, and whether the agent keeps the limits."""
    measured = [measure_days(trace, days, nodes) for trace in rollouts(agent, episodes, seeds)]
    columns = {key: np.concatenate([episode[key] for episode in measured]) for key in measured[0]}
    return columns, not traits(agent).ignores_limit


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
