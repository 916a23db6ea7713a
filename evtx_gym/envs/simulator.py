"""A batch of running episodes: the one gate to the compiled dynamics."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from evtx_gym.core import dynamics, state
from evtx_gym.problem.episode import slots_needed
from evtx_gym.problem.observation import SLOT_VALUES, observation_size
from evtx_gym.scenarios.loading import AnyScenario
from evtx_gym.solvers.decomposition import price_rows
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError, suggestion

REWARDS = ("cost", "regret")
NOT_FINITE = "An action holds NaN or infinity. Nothing was played; give numbers from -1 to 1."
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


class Simulator:
    """Holds the state of `rows` episodes. With several scenarios, the rows take them in turn."""

    def __init__(self, scenarios: Sequence[AnyScenario], rows: int, reward: str = "cost") -> None:
        if reward not in REWARDS:
            raise InputError(f"reward cannot be {reward!r}. {suggestion(str(reward), REWARDS)}")
        if len({(scenario.steps, scenario.slots) for scenario in scenarios}) != 1:
            raise InputError(
                f"Scenarios that run together need the same steps and slots: {list(scenarios)}. "
                "Set `slots` in each to the largest."
            )
        self.scenarios = list(scenarios)
        steps, slots = scenarios[0].steps, scenarios[0].slots
        most_evs = max(scenario.most_evs for scenario in scenarios)
        self.observation_shape = (rows, observation_size(slots))
        _check_memory(rows, steps, most_evs, slots)

        self._pays_regret = reward == "regret"
        self.sites, self.steps, self.evs = state.allocate(rows, steps, most_evs)
        self.slots = np.full((rows, slots), state.NOBODY, np.int32)
        self.sites["pays_regret"] = self._pays_regret
        self.sites["step"] = steps  # Ended, until a reset.
        for first, scenario in enumerate(scenarios):
            own = slice(first, None, len(scenarios))
            state.write_transformer(self.sites[own], scenario.transformer, scenario.step_hours)
            angle = (scenario.start_hour + np.arange(steps + 1) * scenario.step_hours) * np.pi / 12
            self.steps["clock_sin"][own] = np.round(np.sin(angle), 9)
            self.steps["clock_cos"][own] = np.round(np.cos(angle), 9)

    def reset(self, rows: Array, seeds: Array) -> None:
        """Start each seed's episode in its row."""
        # Marked as ended first, so that a failed reset cannot be played.
        self.sites["step"][rows] = self.steps.shape[1] - 1
        self.sites["slots_in_use"][rows] = 0
        for number, scenario in enumerate(self.scenarios):
            own = rows % len(self.scenarios) == number if len(self.scenarios) > 1 else slice(None)
            scenario.write(self.sites, self.steps, self.evs, rows[own], seeds[own])
            if scenario.slots < scenario.most_connected:
                self._check_slots(scenario, rows[own], seeds[own])
        if self._pays_regret:
            price_rows(self.sites, self.steps, self.evs, rows)
        dynamics.start_rows(self.sites, self.steps, self.evs, self.slots, rows)

    def observe(self, rows: Array, observations: Array | None = None) -> Array:
        """Write the rows' observations, into a fresh array unless one is given."""
        if observations is None:
            observations = np.empty(self.observation_shape, np.float32)
        dynamics.observe_rows(self.sites, self.steps, self.evs, self.slots, rows, observations)
        return observations

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array]:
        """Step the running rows. Returns observations, [Outcome, row] and who has ended."""
        checked = checked_actions(actions, self.slots.shape)
        rows = len(self.sites)
        observations = np.empty(self.observation_shape, np.float32)
        outcomes, ended = np.empty((1 + len(dynamics.INFO_KEYS), rows)), np.empty(rows, np.bool_)
        if not dynamics.step_rows(
            self.sites, self.steps, self.evs, self.slots, checked, observations, outcomes, ended
        ):
            raise InputError(NOT_FINITE)
        return observations, outcomes, ended

    def power_kw(self, step: int) -> Array:
        """What each EV drew in the step that all rows have just played, as [row, EV]."""
        connected = (self.evs["arrival"] <= step) & (step <= self.evs["departure"])
        return np.where(connected, self.evs["power_kw"], 0.0)

    def _check_slots(self, scenario: AnyScenario, rows: Array, seeds: Array) -> None:
        for row, seed in zip(rows, seeds, strict=True):
            evs = self.evs[row, : self.sites["ev_count"][row]]
            if (needed := slots_needed(evs["arrival"], evs["departure"])) > scenario.slots:
                raise InputError(
                    f"Episode {seed} of {scenario.name} needs {needed} slots, but there are "
                    f"{scenario.slots}. Raise `slots`, or leave it out to have enough for any seed."
                )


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


def _check_memory(rows: int, steps: int, evs: int, slots: int) -> None:
    if isinstance(rows, bool) or not isinstance(rows, int | np.integer) or rows < 1:
        raise InputError(f"num_envs must be a whole number, 1 or more, not {rows!r}.")
    slot_bytes = 4 + 4 * SLOT_VALUES * 3  # Itself, its observation and that observation's bounds.
    row_bytes = steps * state.STEP.itemsize + evs * state.EV.itemsize + slots * slot_bytes
    if rows > (most := min(limits.MAX_ENVS, limits.MAX_STATE_BYTES // row_bytes)):
        raise InputError(f"num_envs is {rows:,}, past the limit of {most:,} for this scenario.")
