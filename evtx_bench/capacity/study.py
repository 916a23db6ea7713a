"""Playing the counts that the searches ask for, and keeping what was played."""

import itertools
import math
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

import baselines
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
from evtx_bench.capacity.search import Capacity, Search
from evtx_bench.report.run_folder import UNFINISHED, RunFolder
from evtx_bench.scoring.contenders import Contender, contender
from evtx_bench.scoring.measures import Columns, hot_spot_limits_c, joined
from evtx_bench.scoring.parallel import Workers
from evtx_bench.scoring.progress import Advance, progress_bar
from evtx_gym import Node, ThermalAging
from evtx_gym.envs.rollouts import rollouts
from evtx_gym.scenarios.scenario import DescribedScenario, WritableScenario
from evtx_gym.solvers.offline import unproved_schedule
from evtx_gym.support.arrays import Array

_MOST_SWEEPS = 100  # Of the optimum's descent. Twice as many served about 0.01% more energy.
_BATCH_VALUES, _VALUES_PER_NODE, _SHARES_OF_A_USERS_AGENT = 20_000_000, 8, 4
_HALF_A_SEARCH = 5  # Counts played. The progress bar goes by it.
_GROWTH_FROM_A_GUESS = 1.4
MARGIN_UNITS = {HOT_SPOT: "K", OVERLOAD: "kW", LOW_VOLTAGE: "pu", HIGH_VOLTAGE: "pu"}
# The factors on an overshoot by which a margin widens in each round. They grow, since a limit that
# is lowered only a little may still lie above all that the agent asks for.
_CORRECTIONS = (1.2, 3.0, 9.0)
_MOST_VOLTAGE_ERROR_PU = 0.02


@dataclass(frozen=True)
class Finding:
    """A case's capacity, and what was played to find it.

    Attributes:
        case: The agent and its scenario.
        days: The days that it was judged on.
        search: Its finished search.
        capacity: The answer.
        by_median_day: The answer by the median day, where a worst day binds on a site with voltage.
        margins: How far under the limits the agent aims at its capacity, as
            [`MARGIN_UNITS`, node].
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
        """Whether its interval has two ends: some count passes, and several days together bind."""
        found, has_days = self.capacity, self.search.day_count > 1
        return has_days and found.evs >= 0 and bool(found.binding) and not found.at_most


@dataclass
class Study:
    """Finds the capacities of cases at one site. It plays the base load as it is made.

    A *trial* plays one case with one count on all days. The workers share each trial's days.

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
        self._to_search: set[Case] = set()  # Those that the progress bar counts.
        self._advance: Advance = lambda _done, _remark="": None
        self.homes = len(self.scenario.street.home_node) if self.scenario.street else 0
        case = Case(contender("uncharged", "uncharged"), self.scenario)
        days = Days.of(self.scenario, self.seeds, self.max_evs)
        self.base_load = self._trial(case, 0, days, _no_margins(self.scenario))

    def fill(self, cells: Cells, others: Sequence[Case], races: bool) -> None:
        """Find the cases of a table and some others.

        A cell's search starts from the count to its left or the one above, whichever is higher.

        Args:
            cells: The table.
            others: Cases to find in any event.
            races: Whether to drop a cell's later cases if they fail at one EV past its best.
        """
        self._to_search.update(others, *(cases[:1] if races else cases for cases in cells.values()))
        with progress_bar("Searching", len(self._to_search)) as self._advance:
            in_row: dict[str, int] = {}  # The latest count in each row, and in each column.
            in_column: dict[str, int] = {}
            for (row, column), (leader, *rivals) in cells.items():
                best = self.find(leader, max(in_row.get(row, 0), in_column.get(column, 0)))
                for rival in rivals:
                    best = max(best, self.find(rival, best, rival not in self._to_search))
                in_row[row] = in_column[column] = best
            for case in others:
                self.find(case)

    def find(self, case: Case, near: int = 0, must_beat: bool = False) -> int:
        """Add a case to `findings`, unless it is there already, and return its count.

        Args:
            case: The case.
            near: The count of another case, which is likely to be close. With 0, none is known.
            must_beat: Whether to drop the case, and return -1, if it fails at one EV past that.
        """
        if case in self.findings:
            return self.findings[case].capacity.evs
        held_out = was_trained_on(case.agent.name, self.scenario)
        days = Days.of(case.scenario, self.seeds, self.max_evs, held_out)
        margins = {0: _no_margins(case.scenario)}

        def play(count: int) -> Outcome:
            share = len(margins) / (len(margins) + _HALF_A_SEARCH)
            ended = len(self._to_search & self.findings.keys())
            self._advance(ended + share, f"{case.agent.name} with {count} EVs")
            # It starts from the margins that sufficed for fewer EVs.
            first_margins = margins[max(n for n in margins if n < count)]
            outcome, margins[count] = self._within_limits(case, count, days, first_margins)
            return outcome

        phases = {place.evs.phase for place in case.scenario.places if place.evs}
        search = Search(
            self.limits,
            self.max_evs,
            {0: self.base_load},
            first_count=max(self.homes, Search.first_count, near + 1),
            growth=_GROWTH_FROM_A_GUESS if near > 0 else 2.0,
            is_unbalanced=bool(phases - {None, "three"}),
            energy_margin=days.energy_margin(case.scenario),
            are_dates=bool(days.dates),
        )
        if must_beat:
            if not 0 <= near < self.max_evs or (first := play(near + 1)).broken(self.limits):
                return -1
            search.outcomes[near + 1] = first
        found, by_median_day = search.run(play), None
        if not self.findings:
            print(f"A first count, with {case.agent.name}: {found} a day.", file=sys.stderr)
        # On a street the worst day is one unlucky placement of the EVs, so the median is given too.
        if has_voltage(self.scenario) and found.at_most and found.evs >= 0:
            by_median_day = search.by_median_day().run(play)
        needed = margins[max(found.evs, 0)]
        self.findings[case] = Finding(case, days, search, found, by_median_day, needed)
        return found.evs

    def _within_limits(
        self, case: Case, count: int, days: Days, margins: Array
    ) -> tuple[Outcome, Array]:
        """Play a trial, and again with wider margins while its agent overshoots a limit.

        Agents steer by kW, one step ahead. But base load can heat warm oil further after charging
        has been cut, AC currents include losses, and a car that fills early stops balancing the
        phases. Returns the last outcome and its margins.
        """
        outcome = self._trial(case, count, days, margins)
        for correction in _CORRECTIONS if case.keeps_limit else ():
            overshoots = self._overshoots(case.scenario, outcome)
            if not overshoots.any():
                break
            margins = margins + correction * overshoots
            outcome = self._trial(case, count, days, margins)
        return outcome, margins

    def _overshoots(self, scenario: DescribedScenario, outcome: Outcome) -> Array:
        """Return how far each node passed the limits that its agent steers by, like `margins`."""
        overshoots = _no_margins(scenario)
        for limit in outcome.broken(self.limits):
            values = outcome.by_node(limit.measure)
            if limit.measure == HOT_SPOT:  # Under a fixed limit, that on heat is out of reach.
                steers = values > hot_spot_limits_c(scenario.nodes)
            elif limit.measure == OVERLOAD and scenario.phases:
                steers = np.array([node.max_kw is not None for node in scenario.nodes])
            elif limit.measure in VOLTAGES and scenario.phases:
                # An agent that ignores voltage goes far past the band. No margin would help it.
                steers = np.abs(values - limit.bound) < _MOST_VOLTAGE_ERROR_PU
            else:
                continue
            row = list(MARGIN_UNITS).index(limit.measure)
            past_bound = worse_sign(limit.measure) * (limit.leveled(values) - limit.bound)
            overshoots[row] = np.fmax(past_bound, 0) * steers
        return overshoots

    def _trial(self, case: Case, count: int, days: Days, margins: Array) -> Outcome:
        """Return the outcome of a trial: the one that an interrupted run kept, or a new one."""
        # A run asks for the same trials in the same order each time, so their number names them.
        name = f"{UNFINISHED}{next(self._trial_numbers)}.npz"
        if self.folder and self.folder.has_kept(name):
            return days.outcome(self.folder.kept(name, "days"))
        tasks = dict(enumerate(_batches(case, count, days, margins, self.pool.count)))
        batches = dict(self.pool.run(tasks, None if count else "Playing the base load"))
        columns = joined([day for number in tasks for day in batches[number]])
        if self.folder:
            self.folder.keep(name, {"days": columns})
        return days.outcome(columns)


def _no_margins(scenario: DescribedScenario) -> Array:
    return np.zeros((len(MARGIN_UNITS), len(scenario.nodes)))


def _batches(
    case: Case, count: int, days: Days, margins: Array, workers: int
) -> list[Callable[[], list[Columns]]]:
    """Split a trial into batches of episodes, each of which any worker can play."""
    scenario, (margins_k, margins_kw, low_margins_pu, high_margins_pu) = case.scenario, margins
    with warnings.catch_warnings(action="ignore"):  # They were shown once, at the start.
        if (phases := scenario.phases) and (low_margins_pu.any() or high_margins_pu.any()):
            most_pu = (phases.max_pu - phases.min_pu) / 4
            band = {"min_pu": phases.min_pu + min(low_margins_pu.max(), most_pu)}
            band["max_pu"] = phases.max_pu - min(high_margins_pu.max(), most_pu)
            scenario = changed(scenario, phases=band)
        episodes = days.episodes(with_count(scenario, count))
        judged_nodes = episodes.nodes
        if margins_k.any() or margins_kw.any():
            episodes = episodes.with_nodes(list(map(_lowered, judged_nodes, margins_k, margins_kw)))
        agent = _make(case.agent, episodes)
    # A step of a rule costs about as much for one episode as for fifty, so batches are large. Only
    # baselines are known to play alike in any batch, so only theirs depend on the workers.
    values = (episodes.most_evs + _VALUES_PER_NODE * len(episodes.nodes)) * episodes.steps
    shares = workers if case.agent.name in baselines.NAMES else _SHARES_OF_A_USERS_AGENT
    size = min(max(_BATCH_VALUES // values, 1), math.ceil(len(days.seeds) / shares))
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
) -> list[Columns]:
    """Play these episodes, and return the measures of each one's days."""
    return [measure_days(trace, days, nodes) for trace in rollouts(agent, episodes, seeds)]


def _make(agent: Contender, scenario: WritableScenario) -> Any:
    """Make an agent for a trial. `optimum` does not wait for the proof of its schedule.

    Where all EVs are served the cost is tiny beside the penalties, and a proof takes seconds.
    """
    if agent.name == "optimum" and scenario.grid_features:
        return Foresight(scenario, partial(unproved_schedule, most_sweeps=_MOST_SWEEPS))
    return agent.make(scenario)
