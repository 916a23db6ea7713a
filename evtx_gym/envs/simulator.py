"""A batch of running episodes: the one gate to the compiled dynamics."""

from collections.abc import Sequence
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from evtx_gym.core import dynamics, state
from evtx_gym.envs import bounds, templates
from evtx_gym.envs.tables import Tables
from evtx_gym.problem.episode import GridEpisode, check_constraint, slots_needed
from evtx_gym.problem.observations import paper
from evtx_gym.problem.trace import FEATURE_COSTS, Trace
from evtx_gym.scenarios.loading import WritableScenario
from evtx_gym.scenarios.seeds import SeedStreams, split_of, validation_seeds
from evtx_gym.solvers import offline
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError, check_choice

REWARDS = ("cost", "regret", "vector")
Observations = Any  # An array as [row, value], or for tables a dict of arrays as [row, ...].
_CONSTRAINTS = {None: state.NO_CONSTRAINT, "life": state.LIFE, "limits": state.LIMITS}
NOT_FINITE = "An action holds NaN or infinity. Nothing was played; give numbers from -1 to 1."
NOT_RUNNING = "No episode is running. Call reset() first."
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
# The attributes of a `Trace` that `full_info` reports, each as `episode_<name>`.
_METRICS = (
    *("cost", "aging_cost", "price_cost", "unmet_cost", "aging_hours", "overheat_kelvin_hours"),
    *("unmet_kwh", "critical_unmet_kwh", "served_share", "under_half_share", "peak_kw"),
    *("hours_above_rating", "heat.peak_hot_spot_c", "heat.life_lost_hours"),
)
_METRIC_KEYS = tuple(f"episode_{name.removeprefix('heat.')}" for name in _METRICS)


class Simulator:
    """Holds the state of many episodes, one in each *row*, and steps them together.

    Args:
        scenarios: The rows take them in turn. With fewer rows than scenarios, each reset moves a
            row on by as many scenarios as there are rows, so that all are played.
        rows: The number of episodes.
        reward: "cost", "regret" or "vector". The envs turn outcomes into vectors with `rewards`.
        grid: Whether to show EVGrid-v0's observation, which scenarios of any shape can share.
        full_info: Whether a `Recorder` keeps the schedules, for traces and metrics.
        constraint: None, "life" or "limits". It adds "cost" to `info_keys`.
        observation: "flat" or "tables".
        split: None, "train" or "validation". It bears on `seed_of`, `in_split` and `restart`.

    Attributes:
        solver_tolerance: Raise it for rougher solves behind the regret reward.
        skips_idle: Whether a step plays on until some action matters again.
    """

    def __init__(
        self,
        scenarios: Sequence[WritableScenario],
        rows: int,
        reward: str = "cost",
        grid: bool = False,
        full_info: bool = False,
        constraint: str | None = None,
        observation: str = "flat",
        split: str | None = None,
    ) -> None:
        check_choice("reward", reward, REWARDS)
        check_choice("observation", observation, ("flat", "tables"))
        if not scenarios:
            raise InputError("Give at least one scenario.")
        for scenario in scenarios:
            check_constraint(constraint, scenario.nodes)
        self.scenarios, self.constraint = list(scenarios), constraint
        check_choice("split", split, (None, "train", "validation"))
        self.split = split
        self._pays_regret, self.pays_vector = reward == "regret", reward == "vector"
        self.solver_tolerance, self.skips_idle = 0.0, False
        shape = templates.shape_of(scenarios)
        size = shape.size if grid else _paper_size(scenarios)
        # With tables, the flat observation has no values, and the kernels skip it.
        self.observation_shape = rows, size if observation == "flat" else 0
        self.action_shape = rows, shape.slots
        self.info_keys: tuple[str, ...] = dynamics.PAPER_INFO_KEYS

        steps, evs = max(s.steps for s in scenarios), max(s.most_evs for s in scenarios)
        sizes = steps, evs, shape.nodes, shape.slots, self._pays_regret and grid, shape.features
        _check_memory(rows, state.allocate(1, *sizes), size)
        batch = state.allocate(rows, *sizes)
        if grid:
            self.info_keys = dynamics.GRID_INFO_KEYS + (FEATURE_COSTS if shape.features else ())
            first, added = templates.grid_templates(scenarios)
            starts, prices = np.array(shape.starts), np.zeros((rows, steps), np.float32)
            equipment = batch.equipment and batch.equipment._replace(templates=added, starts=starts)
            batch = batch._replace(templates=first, prices=prices, equipment=equipment)
        else:
            batch = batch._replace(templates=templates.paper_templates(scenarios), on_grid=None)
        self.batch, self.action_space = batch, paper.action_space(shape.slots)
        self.info_keys += ("cost",) if constraint else ()
        for index in range(min(len(scenarios), rows)):
            self._prepare(index, slice(index, None, len(scenarios)))
        # Each row's place in the endless repetition of the scenarios, at its next reset.
        self._turns = np.arange(rows)
        self.seeds, self.streams = np.zeros(rows, np.uint64), SeedStreams(rows)
        self.has_been_reset = self.is_running = False
        self.recorder = Recorder(self.batch, self.scenarios) if full_info else None
        self.tables = Tables(scenarios, batch) if observation == "tables" else None

    @cached_property
    def observation_space(self) -> Any:
        """The space of one row's observation."""
        if self.tables is not None:
            return self.tables.space
        if self.batch.on_grid:
            return bounds.observation_space(self.scenarios, self.constraint == "limits")
        return paper.observation_space(self.action_shape[1])

    def reset(self, rows: Array, seeds: Array) -> None:
        """Start each seed's episode in its row, in the scenario whose turn it is there."""
        batch, count = self.batch, len(self.scenarios)
        indices = self._turns[rows] % count
        if count > len(self.seeds):
            self._turns[rows] += len(self.seeds)
            for row, index in zip(rows.tolist(), indices.tolist(), strict=True):
                state.clear_rows(batch, slice(row, row + 1))
                self._prepare(index, slice(row, row + 1))
        # Marked as ended and empty first, so that a failed reset cannot be played.
        self.is_running = False
        batch.sites["step"][rows] = batch.sites["steps"][rows]
        batch.nodes["end_slot"][rows] = 0
        # One scenario is the usual case, and skipping the masks makes its resets faster.
        for index in np.unique(indices).tolist() if count > 1 else [0]:
            scenario = self.scenarios[index]
            chosen = indices == index if count > 1 else slice(None)
            scenario.write(batch, rows[chosen], seeds[chosen])
            if scenario.node_slots != scenario.most_connected:
                self._check_slots(scenario, rows[chosen], seeds[chosen])
            if self._pays_regret:
                self._price(scenario, rows[chosen], seeds[chosen])
        dynamics.start_rows(batch, rows)
        self.seeds[rows], self.has_been_reset, self.is_running = seeds, True, True
        if self.recorder is not None:
            self.recorder.begin(rows)

    def rewind(self, rows: Array, seed: int) -> None:
        """Let a seed choose where these rows begin in a list of more scenarios than rows."""
        if len(self.scenarios) > len(self.seeds):
            self._turns[rows] = rows + seed % len(self.scenarios)

    def restart(self, rows: Array, observations: Observations, seeds: Array | None = None) -> None:
        """Auto-reset: start each row's next drawn episode, or a given one, and observe it."""
        self.reset(rows, self.in_split(self.streams.draw(rows)) if seeds is None else seeds)
        self.observe(rows, observations)

    def in_split(self, seeds: Array) -> Array:
        """The episodes that these seeds, given or drawn, name. In validation they only count."""
        return validation_seeds(seeds) if self.split == "validation" else seeds

    def scenario_of(self, row: int) -> WritableScenario:
        """The scenario that a row plays."""
        return self.scenarios[self.batch.sites["scenario"][row]]

    def seed_of(self, row: int, day: Any) -> int:
        """The seed with which a row next plays a recorded date, if the split has that date."""
        seed = self.scenarios[self._turns[row] % len(self.scenarios)].seed_of(day)
        if self.split not in (None, split_of(seed)):
            raise InputError(
                f"{day} is held out for the {split_of(seed)} split, and this env has "
                f'split="{self.split}". Choose another day, or use gym.make without a split.'
            )
        return seed

    def observe(self, rows: Array, observations: Observations = None) -> Observations:
        """Write the rows' observations, into fresh arrays unless some are given."""
        if self.tables is not None:
            return self.tables.observe(rows, observations)
        if observations is None:
            observations = np.empty(self.observation_shape, np.float32)
        dynamics.observe_rows(self.batch, rows, observations)
        return observations

    def row_of(self, observations: Observations, row: int) -> Any:
        """One row's observation, as a single env gives it. It is a copy."""
        if self.tables is None:
            return observations[row].copy()
        return {key: table[row].copy() for key, table in observations.items()}

    def step(self, actions: ArrayLike) -> tuple[Observations, Array, Array]:
        """Step the running rows.

        Returns:
            The observations; the *outcomes*, as [the reward and then `info_keys`, row]; and whether
            each row's episode is over.
        """
        if not self.is_running:
            raise ResetNeeded(NOT_RUNNING)
        actions, rows = checked_actions(actions, self.action_shape), len(self.seeds)
        if not dynamics.take_actions(actions, self.batch.actions):
            raise InputError(NOT_FINITE)
        outcomes = np.zeros((1 + len(self.info_keys), rows))
        arrays = np.empty(self.observation_shape, np.float32), outcomes, np.empty(rows, np.bool_)
        dynamics.step_rows(self.batch, bool(self.skips_idle), *arrays)
        if self.recorder is not None:
            self.recorder.record(self.seeds)
        return arrays if self.tables is None else (self.tables.observe(), *arrays[1:])

    def rewards(self, outcomes: Array) -> Array:
        """The rewards in outcomes: by row, or for `reward="vector"` as [row, 3]."""
        if not self.pays_vector:
            return outcomes[0]
        return reward_vector(dict(zip(self.info_keys, outcomes[1:], strict=True)))

    def infos(self, outcomes: Array | None = None) -> dict[str, Array]:
        """Each info key's values by row, after a step with these outcomes or after a reset."""
        if outcomes is None:
            outcomes = np.zeros((1 + len(self.info_keys), len(self.seeds)))
        columns = {key: outcomes[index] for index, key in enumerate(self.info_keys, start=1)}
        return columns if self.recorder is None else columns | self.full_infos(self.recorder)

    def full_infos(self, recorder: "Recorder") -> dict[str, Array]:
        """What `full_info` adds to the infos. The metrics are 0 until an episode's last step."""
        # Torch refuses uint64. Drawn seeds all fit; a given one that does not shows as -1.
        seeds = np.maximum(self.seeds.astype(np.int64), -1)
        metrics = dict(zip(_METRIC_KEYS, recorder.metrics.copy(), strict=True))
        return {"action_mask": self.action_masks(), "episode_seed": seeds, **metrics}

    def power_by_ev(self, row: int, by_slot_kw: Array, steps: Array) -> Array:
        """Turn what a row's slots drew in these steps, as [step, slot], into [EV, step]."""
        evs = self.batch.evs[row, : self.batch.sites["ev_count"][row]]
        power_kw = np.ascontiguousarray(by_slot_kw.T)[evs["slot"]]
        power_kw[(steps < evs["arrival"][:, None]) | (steps > evs["departure"][:, None])] = 0.0
        return power_kw

    def power_by_slot(self) -> Array:
        """What each slot drew in the last step, as [row, slot]. The next step overwrites it."""
        return self.batch.chargers[:, state.POWER_KW]

    def action_masks(self, rows: slice = slice(None)) -> Array:
        """Whether each slot holds an EV that still wants energy or can give, as [row, slot]."""
        wants, equipment = self.batch.chargers[rows, state.LEFT_KWH] > 0, self.batch.equipment
        return wants | (equipment.batteries[rows, state.DISCHARGE_KW] > 0) if equipment else wants

    def _prepare(self, index: int, rows: slice) -> None:
        """Write what all episodes of a scenario share into fresh rows, which count as ended."""
        scenario, sites = self.scenarios[index], self.batch.sites[rows]
        scenario.prepare(self.batch, rows)
        sites["scenario"], sites["step"] = index, scenario.steps
        sites["has_history"], sites["pays_regret"] = scenario.has_training_days, self._pays_regret
        sites["constraint"] = _CONSTRAINTS[self.constraint]
        sites["ignores_limit"] = self.constraint == "limits"
        if self.constraint == "life":
            self.batch.nodes["life_price"][rows] = 0.0
        self.batch.slots[rows] = state.NOBODY

    def _price(self, scenario: WritableScenario, rows: Array, seeds: Array) -> None:
        """Solve the rows' episodes, and write the prices that the regret reward needs."""
        is_free = not any(scenario.extent.price_per_kwh)
        by_flow = offline.is_flow_problem(scenario, is_free)
        gap = max(self.solver_tolerance, offline.tolerance_of(scenario))

        def episode(position: int) -> GridEpisode:
            played = scenario.episode(seeds[position])
            return played.at_life_price(0.0) if self.constraint == "life" else played

        offline.price_rows(self.batch, rows, by_flow, gap, episode)

    def _check_slots(self, scenario: WritableScenario, rows: Array, seeds: Array) -> None:
        """Refuse an episode that needs more slots than its scenario was given."""
        for node in np.flatnonzero(np.less(scenario.node_slots, scenario.most_connected)):
            for row, seed in zip(rows, seeds, strict=True):
                evs = self.batch.evs[row, : self.batch.sites["ev_count"][row]]
                evs, slots = evs[evs["node"] == node], scenario.node_slots[node]
                if (needed := slots_needed(evs["arrival"], evs["departure"])) > slots:
                    place = f" at {scenario.nodes[node].name!r}" if len(scenario.nodes) > 1 else ""
                    raise InputError(
                        f"Episode {seed} of {scenario.name} needs {needed} slots{place}, but there "
                        f"are {slots}. Raise `slots`, or leave it out to have enough for any seed."
                    )


class Recorder:
    """Follows a batch's charging, and makes the `Trace` of each episode that ends.

    Attributes:
        traces: By row, the trace of the episode that ended last.
        metrics: Their metrics, as [metric, row]. A reset sets a row's to 0.
    """

    def __init__(self, batch: state.Batch, scenarios: Sequence[WritableScenario]) -> None:
        (rows, evs), steps = batch.evs.shape, batch.steps.shape[1] - 1
        if rows * evs * steps * 8 > limits.MAX_STATE_BYTES:
            raise InputError(f"full_info cannot keep the schedules of {rows:,} envs. Use fewer.")
        self._batch, self._scenarios = batch, scenarios
        self._charge_kwh = np.zeros((rows, steps, evs))
        self._left_kwh, self._step = np.zeros((rows, evs)), np.zeros(rows, np.int64)
        self.metrics = np.zeros((len(_METRICS), rows))
        self.traces: list[Trace | None] = [None] * rows

    def begin(self, rows: Array) -> None:
        """Note that these rows have been reset."""
        self._charge_kwh[rows] = self.metrics[:, rows] = self._step[rows] = 0
        self._left_kwh[rows] = self._batch.evs["energy_kwh"][rows]

    def record(self, seeds: Array) -> None:
        """Note the step that has been played. Idle steps that followed it charged nothing."""
        batch, step = self._batch, self._batch.sites["step"]
        rows, slots = np.nonzero(batch.slots != state.NOBODY)
        left_kwh = batch.evs["left_kwh"].copy()
        left_kwh[rows, batch.slots[rows, slots]] = batch.chargers[rows, state.LEFT_KWH, slots]
        moved = np.flatnonzero(step > self._step)
        self._charge_kwh[moved, self._step[moved]] = (self._left_kwh - left_kwh)[moved]
        self._left_kwh[:], self._step[:] = left_kwh, step
        for row in moved[step[moved] == batch.sites["steps"][moved]].tolist():
            scenario = self._scenarios[batch.sites["scenario"][row]]
            episode = scenario.episode(int(seeds[row]))
            charge_kwh = self._charge_kwh[row, : episode.steps, : len(episode.arrival)]
            if batteries := episode.batteries:  # Giving raised what is left by its losses too.
                charge_kwh = np.maximum(charge_kwh, charge_kwh * batteries.efficiency**2)
            trace = Trace(episode, charge_kwh.T / episode.step_hours, scenario.thermal)
            self.traces[row], self.metrics[:, row] = trace, attrgetter(*_METRICS)(trace)


def reward_space() -> Box:
    """The space of a vector reward. The rest has no bound, since prices may be negative."""
    return Box(-np.inf, np.array([0.0, 0.0, np.inf]), dtype=np.float64)


def reward_vector(info: dict[str, Any]) -> Array:
    """Minus the aging, the unmet penalties and the rest of the cost, along a last axis."""
    aging = info["aging_cost"]
    rest = sum((info.get(key, 0.0) for key in ("price_cost", *FEATURE_COSTS)), np.zeros_like(aging))
    return 0.0 - np.stack([aging, info["unmet_cost"], rest], axis=-1)


def checked_actions(actions: ArrayLike, shape: tuple[int, ...]) -> Array:
    """The actions as a contiguous float array of this shape. The kernels check the values."""
    try:
        array = np.asarray(actions, order="C")
        if array.dtype is not _FLOAT32 and array.dtype is not _FLOAT64:
            array = array.astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"An action must be an array of numbers of shape {shape}.") from None
    if array.shape != shape:
        raise InputError(f"The action has shape {array.shape}. It must have shape {shape}.")
    return array


def _paper_size(scenarios: Sequence[WritableScenario]) -> int:
    """The size of EVTransformer-v0's observation, if these scenarios can share that env."""
    for scenario in scenarios:
        if scenario.grid_features:
            raise InputError(
                f"{scenario.name} uses {', '.join(scenario.grid_features)}, which the paper's "
                "problem in EVTransformer-v0 does not have. Play it in EVGrid-v0."
            )
    if len({(scenario.steps, scenario.slots) for scenario in scenarios}) != 1:
        raise InputError(
            f"Scenarios that run together need the same steps and slots: {list(scenarios)}. "
            "Set `slots` in each to the largest, or use EVGrid-v0."
        )
    return paper.observation_size(scenarios[0].slots)


def _check_memory(rows: int, one_row: state.Batch, observation_size: int) -> None:
    """Refuse more rows than fit in memory, before any is allocated."""
    if isinstance(rows, bool) or not isinstance(rows, int | np.integer) or rows < 1:
        raise InputError(f"num_envs must be a whole number, 1 or more, not {rows!r}.")
    arrays = (*one_row, *(one_row.equipment or ()))
    row_bytes = sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))
    row_bytes += 4 * 3 * observation_size  # It and its bounds.
    if rows > (most := min(limits.MAX_ENVS, limits.MAX_STATE_BYTES // row_bytes)):
        raise InputError(f"num_envs is {rows:,}, past the limit of {most:,} for this scenario.")
