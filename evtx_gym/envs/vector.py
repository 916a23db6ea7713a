"""Many episodes of either env in one compiled call."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from evtx_gym.envs.facts import EpisodeFacts, Recorder
from evtx_gym.envs.simulator import Simulator
from evtx_gym.scenarios.loading import ScenarioLike, resolve
from evtx_gym.scenarios.seeds import SeedStreams, checked_split, day_asked, seed_array
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError, suggestion


class EVTransformerVectorEnv(VectorEnv[Array, ArrayLike, Array]):
    """Gives what `SyncVectorEnv` over single envs gives, step for step, without the loop.

    Args:
        num_envs: The number of episodes that run side by side.
        scenario: As for the single env. With a list, the envs take its scenarios in turn.
        reward: "cost" or "regret".
        autoreset_mode: One of Gymnasium's three `AutoresetMode`s, or its value.
        render_mode: None. To render, make the envs with `vectorization_mode="sync"`.
        split: As for the single env.
        full_info: As for the single env.
    """

    _GRID = False

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike | Sequence[ScenarioLike] = "S3",
        reward: str = "cost",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: None = None,
        split: str | None = None,
        full_info: bool = False,
    ) -> None:
        if render_mode is not None:
            raise InputError(
                'The native vector env does not render. Use vectorization_mode="sync".'
            )
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            advice = suggestion(str(autoreset_mode), (mode.value for mode in AutoresetMode))
            raise InputError(f"autoreset_mode cannot be {autoreset_mode!r}. {advice}") from None
        given: Any = scenario if isinstance(scenario, list | tuple) else [scenario]
        self._simulator = Simulator([resolve(one) for one in given], num_envs, reward, self._GRID)
        self._recorder = Recorder(self._simulator) if full_info else None
        self.num_envs, self._split = num_envs, checked_split(split)
        self.metadata = {"autoreset_mode": self.autoreset_mode, "render_modes": []}
        self.single_action_space = self._simulator.action_space
        self.single_observation_space = self._simulator.observation_space
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self._streams = SeedStreams(num_envs)
        self._ended = np.zeros(0, np.int64)
        self._all = np.ones(num_envs, bool)
        self._started = False

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Start new episodes.

        Args:
            seed: None, one seed for each env, or an int that gives env i the seed `seed + i`.
            options: "reset_mask" resets only the envs where that boolean array is set. "day" is
                a recorded date for all envs, or a list with a date or None for each.
        """
        days, mask = self._for_each(day_asked(options), "day"), self._mask(options)
        everyone, given = np.arange(self.num_envs), self._given_seeds(seed)
        rows = everyone[mask]
        seeded = np.array([given[row] is not None for row in rows], bool)
        dated = np.array([days[row] is not None for row in rows], bool)
        seeds = np.empty(len(rows), np.uint64)
        seeds[seeded] = seed_array(given[row] for row in rows[seeded])
        self._streams.seed(rows[seeded], seeds[seeded])
        seeds[dated] = [self._simulator.seed_of(i, days[i], self._split) for i in rows[dated]]
        drawn = ~dated if self._split == "train" else ~dated & ~seeded
        seeds[drawn] = self._streams.draw(rows[drawn])
        if isinstance(seed, int):
            super().reset(seed=seed)
        self._start(rows, seeds)
        self._ended = np.setdiff1d(self._ended, rows)
        return self._simulator.observe(everyone), _only(mask, self._reset_columns())

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Charge for one step in every env."""
        waiting = self._ended
        if len(waiting) and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(
                f"Env {waiting[0]} has ended and autoreset is disabled. "
                "Call reset(options={'reset_mask': terminated}) first."
            )
        observations, outcomes, terminated = self._play(actions)
        if len(waiting):
            terminated[waiting] = False
            self._restart(waiting, observations)
        self._ended = terminated.nonzero()[0]
        infos: dict[str, Any] = {}
        if len(self._ended) and self.autoreset_mode is AutoresetMode.SAME_STEP:
            infos = self._final_infos(observations, outcomes, terminated)
            outcomes[1:, terminated] = 0.0
            self._restart(self._ended, observations)
            self._ended = self._ended[:0]
        for key, column in self._columns(outcomes).items():
            infos[key], infos["_" + key] = column, self._all.copy()
        return observations, outcomes[0], terminated, np.zeros(self.num_envs, bool), infos

    def action_mask(self) -> Array:
        """As [env, slot], whether the slot holds an EV that still wants energy."""
        return self._simulator.action_masks()

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """As in `SyncVectorEnv`: each env's attribute, or what its method returns."""
        return tuple(self._call(row, name, args, kwargs) for row in range(self.num_envs))

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Each env's attribute, such as "episode_seed", "day" or "last_trace"."""
        return self.call(name)

    def render(self) -> Any:
        """Nothing for each env, as from single envs without a render mode."""
        return (None,) * self.num_envs

    def _call(self, row: int, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if name == "render":
            return None
        found = self._attribute(row, name)
        if getattr(found, "__self__", None) is self:
            raise NotImplementedError(f"The envs share one batch. Call {name}() on all of them.")
        return found(*args, **kwargs) if callable(found) else found

    def _attribute(self, row: int, name: str) -> Any:
        if hasattr(EpisodeFacts, name):
            return getattr(EpisodeFacts(self._simulator, self._recorder, row), name)
        return getattr(self, f"single_{name}" if hasattr(self, f"single_{name}") else name)

    def _play(self, actions: ArrayLike) -> tuple[Array, Array, Array]:
        if not self._started:
            raise gym.error.ResetNeeded("No episode is running. Call reset() first.")
        played = self._simulator.step(actions)
        if self._recorder is not None:
            self._recorder.record()
        return played

    def _start(self, rows: Array, seeds: Array) -> None:
        self._started = False  # It stays so if an episode does not fit.
        self._simulator.reset(rows, seeds)
        self._started = True
        if self._recorder is not None:
            self._recorder.begin(rows)

    def _restart(self, rows: Array, observations: Array, seeds: Array | None = None) -> None:
        self._start(rows, self._streams.draw(rows) if seeds is None else seeds)
        self._simulator.observe(rows, observations)

    def _columns(self, outcomes: Array) -> dict[str, Array]:
        columns = {key: outcomes[i] for i, key in enumerate(self._simulator.info_keys, start=1)}
        return columns if self._recorder is None else columns | self._recorder.columns()

    def _reset_columns(self) -> dict[str, Array]:
        return self._columns(np.zeros((1 + len(self._simulator.info_keys), self.num_envs)))

    def _final_infos(self, observations: Array, outcomes: Array, ended: Array) -> dict[str, Any]:
        final = np.full(self.num_envs, None, object)
        for row, seen in zip(self._ended.tolist(), observations[ended], strict=True):
            final[row] = seen
        return {
            "final_obs": final,
            "_final_obs": ended.copy(),
            "final_info": _only(ended, self._columns(outcomes)),
            "_final_info": ended.copy(),
        }

    def _mask(self, options: dict[str, Any] | None) -> Array:
        # Read, not popped: RecordEpisodeStatistics looks for the mask after we return.
        if options is None or "reset_mask" not in options:
            return np.ones(self.num_envs, bool)
        mask = np.asarray(options["reset_mask"])
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be a boolean array of shape ({self.num_envs},).")
        if not self._started and not mask.all():
            raise gym.error.ResetNeeded("Reset every env once before using reset_mask.")
        return mask

    def _given_seeds(self, seed: Any) -> Sequence[int | None]:
        if seed is None or np.ndim(seed) > 0:
            return self._for_each(seed, "seed")
        first = int(seed_array([seed])[0])
        return range(first, first + self.num_envs)

    def _for_each(self, given: Any, noun: str) -> list[Any]:
        if np.ndim(given) == 0:
            return [given] * self.num_envs
        if len(given) != self.num_envs:
            raise InputError(f"Give one {noun} or {self.num_envs} {noun}s, not {len(given)}.")
        return list(given)


def _only(reported: Array, columns: dict[str, Array]) -> dict[str, Array]:
    """Infos in which only some envs report, as Gymnasium gathers them."""
    infos = {}
    for key, column in columns.items() if reported.any() else ():
        infos[key], infos["_" + key] = column.copy(), reported.copy()
        infos[key][~reported] = 0
    return infos


# skrl knows an env's kind by its direct bases alone.
class EVGridVectorEnv(EVTransformerVectorEnv, VectorEnv[Array, ArrayLike, Array]):
    """The same for EVGrid-v0. Scenarios in a list may differ in their networks, slots and steps."""

    _GRID = True

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike | Sequence[ScenarioLike] = "heat",
        reward: str = "cost",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: None = None,
        split: str | None = None,
        full_info: bool = False,
    ) -> None:
        super().__init__(num_envs, scenario, reward, autoreset_mode, render_mode, split, full_info)
