"""Many episodes of either env in one compiled call."""

import secrets
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from evtx_gym.envs.simulator import Simulator, reward_space
from evtx_gym.envs.single import EpisodeFacts
from evtx_gym.scenarios.loading import ScenarioLike, WritableScenario, resolve
from evtx_gym.scenarios.seeds import day_asked, seed_array
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError, check_choice, require_extra

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

Seeds = int | Sequence[int | None] | None


def resolve_each(scenario: ScenarioLike | Sequence[ScenarioLike]) -> list[WritableScenario]:
    """One scenario or a list of them, as a list."""
    given: Any = scenario if isinstance(scenario, list | tuple) else [scenario]
    return [resolve(item) for item in given]


class EVTransformerVectorEnv(VectorEnv[Array, ArrayLike, Array]):
    """Gives what `SyncVectorEnv` over single envs gives, step for step, without the loop.

    Args:
        num_envs: The number of episodes that run side by side.
        scenario: As for the single env. With a list, the envs take its scenarios in turn. If there
            are more scenarios than envs, each env moves on at every reset, so that all are played.
        reward: As for the single env. A vector reward is [env, 3].
        autoreset_mode: One of Gymnasium's three `AutoresetMode`s, or its value.
        render_mode: None. To render, make the envs with `vectorization_mode="sync"`.
        split: As for the single env.
        full_info: As for the single env.
        constraint: As for the single env.
        observation: As for the single env. Each table gains a first axis, the env.
    """

    _GRID, _DEFAULT_SCENARIO = False, "S3"

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike | Sequence[ScenarioLike] | None = None,
        reward: str = "cost",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: None = None,
        split: str | None = None,
        full_info: bool = False,
        constraint: str | None = None,
        observation: str = "flat",
    ) -> None:
        if render_mode is not None:
            raise InputError('This vector env does not render. Use vectorization_mode="sync".')
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        check_choice("autoreset_mode", mode, [choice.value for choice in AutoresetMode])
        self.autoreset_mode = AutoresetMode(mode)
        scenarios = resolve_each(self._DEFAULT_SCENARIO if scenario is None else scenario)
        options = reward, self._GRID, full_info, constraint, observation, split
        self.num_envs, self._simulator = num_envs, Simulator(scenarios, num_envs, *options)
        self.metadata = {"autoreset_mode": self.autoreset_mode, "render_modes": []}
        self.single_action_space = self._simulator.action_space
        self.single_observation_space = self._simulator.observation_space
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        if reward == "vector":  # As in MO-Gymnasium's vector envs, they describe one env.
            self.reward_space, self.reward_dim = reward_space(), 3
        self._stream_seeds: dict[int, int] = {}  # By env, what seeded its draws of episodes.
        self._sub_envs: dict[int, SubEnv] = {}
        self._ended = np.zeros(0, np.int64)  # The envs that wait for a reset.
        self._all = np.ones(num_envs, bool)

    @property
    def np_random_seed(self) -> Any:
        """For each env, the seed of the generator from which it draws its episodes."""
        return self.get_attr("np_random_seed")

    def reset(
        self, *, seed: Seeds = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start new episodes.

        Args:
            seed: None, one seed for each env, or an int that gives env i the seed `seed + i`.
            options: "reset_mask" resets only the envs where that boolean array is set. "day" is
                a recorded date for all envs, or a list with a date or None for each.
        """
        days, mask = self._for_each(day_asked(options), "day"), self._mask(options)
        given = self._for_each(seed, "seed")
        if np.isscalar(seed):
            first = int(seed_array([seed])[0])
            given = list(range(first, first + self.num_envs))
        # As in a single env, a day comes before a seed, which comes before a drawn episode.
        rows = np.flatnonzero(mask)
        seeded = np.array([given[row] is not None for row in rows], bool)
        dated = np.array([days[row] is not None for row in rows], bool)
        drawn = ~dated if self._simulator.split == "train" else ~dated & ~seeded
        seeds = np.empty(len(rows), np.uint64)
        seeds[seeded] = seed_array(given[row] for row in rows[seeded])
        self._seed_streams(rows[seeded], seeds[seeded])
        if seeded.any():
            self._simulator.rewind(rows[seeded], int(seeds[seeded][0]))
        seeds[dated] = [self._simulator.seed_of(i, days[i]) for i in rows[dated]]
        seeds[drawn] = self._simulator.streams.draw(rows[drawn])
        seeds[~dated] = self._simulator.in_split(seeds[~dated])
        if isinstance(seed, int):
            super().reset(seed=seed)
        self._simulator.reset(rows, seeds)
        self._ended = np.setdiff1d(self._ended, rows)
        observations = self._simulator.observe(np.arange(self.num_envs))
        return observations, _masked(mask, self._simulator.infos())

    def step(self, actions: ArrayLike) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        """Charge for one step in every env."""
        waiting = self._ended
        if len(waiting) and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(
                f"Env {waiting[0]} has ended and autoreset is disabled. "
                "Call reset(options={'reset_mask': terminated}) first."
            )
        observations, outcomes, terminated = self._simulator.step(actions)
        rewards = self._simulator.rewards(outcomes)
        if len(waiting):
            terminated[waiting] = False
            self._simulator.restart(waiting, observations)
        self._ended = terminated.nonzero()[0]
        infos: dict[str, Any] = {}
        if len(self._ended) and self.autoreset_mode is AutoresetMode.SAME_STEP:
            final = np.full(self.num_envs, None, object)
            for row in self._ended.tolist():
                final[row] = self._simulator.row_of(observations, row)
            final_info = _masked(terminated, self._simulator.infos(outcomes))
            for key, value in (("final_obs", final), ("final_info", final_info)):
                infos[key], infos["_" + key] = value, terminated.copy()
            outcomes[1:, terminated] = 0.0
            self._simulator.restart(self._ended, observations)
            self._ended = self._ended[:0]
        for key, column in self._simulator.infos(outcomes).items():
            infos[key], infos["_" + key] = column, self._all.copy()
        return observations, rewards, terminated, np.zeros(self.num_envs, bool), infos

    def action_mask(self) -> Array:
        """As [env, slot], whether the slot's EV still wants energy, or can give."""
        return self._simulator.action_masks()

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """As in `SyncVectorEnv`: each env's attribute, or what its method returns."""
        return tuple(self._sub_env(row).call(name, *args, **kwargs) for row in range(self.num_envs))

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Each env's attribute, such as "episode_seed", "day" or "last_trace"."""
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Give each env an attribute of your own: one value for all, or a list with one each."""
        if not isinstance(values, list | tuple):
            values = [values] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(f"Give one value or {self.num_envs} values, not {len(values)}.")
        for row, value in enumerate(values):
            self._sub_env(row).set(name, value)

    def render(self) -> Any:
        """Nothing for each env, as from single envs without a render mode."""
        return (None,) * self.num_envs

    def _sub_env(self, row: int) -> "SubEnv":
        return self._sub_envs.setdefault(row, SubEnv(self, row))

    def _seed_streams(self, rows: Array, seeds: Array) -> None:
        self._simulator.streams.seed(rows, seeds)
        self._stream_seeds.update(zip(rows.tolist(), seeds.tolist(), strict=True))

    def _mask(self, options: dict[str, Any] | None) -> Array:
        """Which envs a reset with these options is for."""
        # Read, not popped: RecordEpisodeStatistics looks for the mask after we return.
        if options is None or "reset_mask" not in options:
            return np.ones(self.num_envs, bool)
        mask = np.asarray(options["reset_mask"])
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be a boolean array of shape ({self.num_envs},).")
        if not self._simulator.is_running and not mask.all():
            raise gym.error.ResetNeeded("Reset every env once before using reset_mask.")
        return mask

    def _for_each(self, given: Any, noun: str) -> list[Any]:
        """One value for all envs, or a list with one for each, as such a list."""
        if np.ndim(given) == 0:
            return [given] * self.num_envs
        if len(given) != self.num_envs:
            raise InputError(f"Give one {noun} or {self.num_envs} {noun}s, not {len(given)}.")
        return list(given)


class SubEnv(EpisodeFacts):
    """One env of a vector env, as `call`, `get_attr` and `set_attr` see it."""

    def __init__(self, envs: EVTransformerVectorEnv, row: int) -> None:
        super().__init__(envs._simulator, row)
        self._envs = envs

    @property
    def np_random_seed(self) -> int:
        """As in a single env, asking for it seeds a generator that has no seed yet."""
        if self._row not in self._envs._stream_seeds:
            self._envs._seed_streams(np.array([self._row]), seed_array([secrets.randbits(63)]))
        return self._envs._stream_seeds[self._row]

    def render(self) -> None:
        """Nothing, as from a single env without a render mode."""

    def get(self, name: str) -> Any:
        """Its own attribute, or else the one that all envs share."""
        if name in dir(self):
            return getattr(self, name)
        single = f"single_{name}"
        return getattr(self._envs, single if hasattr(self._envs, single) else name)

    def set(self, name: str, value: Any) -> None:
        """Refuses the env's own attributes, since setting them would change nothing."""
        if hasattr(SubEnv, name) or name in dir(self._envs):
            raise InputError(f"{name} cannot be set, as the envs share one batch. Make new envs.")
        setattr(self, name, value)

    def call(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        """The attribute, or what it returns if it is a method."""
        found = self.get(name)
        if getattr(found, "__self__", None) is self._envs:
            raise NotImplementedError(f"The envs share one batch. Call {name}() on all of them.")
        return found(*args, **kwargs) if callable(found) else found


def _masked(reported: Array, columns: dict[str, Array]) -> dict[str, Array]:
    """Infos in which only some envs report. As in Gymnasium, each key has a mask under `_key`."""
    infos = {}
    for key, column in columns.items() if reported.any() else ():
        infos[key], infos["_" + key] = column.copy(), reported.copy()
        infos[key][~reported] = 0
    return infos


# skrl knows an env's kind by its direct bases alone.
class EVGridVectorEnv(EVTransformerVectorEnv, VectorEnv[Array, ArrayLike, Array]):
    """EVGrid-v0's vector env. Scenarios in a list may differ in their networks, slots and steps."""

    _GRID, _DEFAULT_SCENARIO = True, "heat"


def make_sb3_env(
    scenario: ScenarioLike | Sequence[ScenarioLike] = "S3",
    num_envs: int = 1,
    reward: str = "cost",
    skip_idle: bool = False,
    grid: bool = False,
    split: str = "train",
    full_info: bool = False,
    constraint: str | None = None,
    observation: str = "flat",
) -> "VecEnv":
    """The native vector env as a Stable-Baselines3 `VecEnv`. It plays no benchmark episode.

    It reports returns as `Monitor` does, and runs with different seeds share no episodes.

    Args:
        scenario: As for the single env, or a list of them. All are played, even on fewer envs.
        num_envs: The number of episodes that run side by side.
        reward: "cost" or "regret".
        skip_idle: Play through steps in which no EV wants energy or can give, without asking for
            an action. Their reward is added to the step before, so returns stay the same.
        grid: Give EVGrid-v0 even for the paper's scenarios. Those that need it always get it.
            Scenarios in a list may then differ in their networks, slots and steps.
        split: "train", or "validation" for `EvalCallback` and `evaluate_policy`: each `reset()`
            then starts the same series of episodes again.
        full_info: As for the single env.
        constraint: As for the single env.
        observation: As for the single env. "tables" suits SB3's `MultiInputPolicy`.
    """
    if reward == "vector":
        raise InputError(
            'Stable-Baselines3 needs one number as its reward. Use "cost" or "regret", or weigh '
            "the vector with MO-Gymnasium's LinearReward around gym.make."
        )
    require_extra("rl", "The Stable-Baselines3 adapter")
    from evtx_gym.envs.sb3 import SB3Adapter

    scenarios = resolve_each(scenario)
    needs_grid = grid or any(source.grid_features for source in scenarios)
    kind = EVGridVectorEnv if needs_grid else EVTransformerVectorEnv
    check_choice("split", split, ("train", "validation"))
    options: Any = {"full_info": full_info, "constraint": constraint, "observation": observation}
    return SB3Adapter(kind(num_envs, scenarios, reward, split=split, **options), skip_idle)
