"""EVTransformer-v0 and EVGrid-v0."""

import json
from dataclasses import fields, replace
from typing import Any

import gymnasium as gym
import numba
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike

from evtx_gym.core.dynamics import step_first_row
from evtx_gym.envs.simulator import (
    NOT_FINITE,
    NOT_RUNNING,
    Simulator,
    check_choice,
    checked_actions,
    reward_space,
    reward_vector,
)
from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.trace import FEATURE_COSTS, Trace
from evtx_gym.rendering.renderer import FRAMES_PER_SECOND, Renderer
from evtx_gym.scenarios.fixed import FixedScenario
from evtx_gym.scenarios.loading import ScenarioLike, resolve
from evtx_gym.scenarios.scenario import Scenario
from evtx_gym.scenarios.seeds import checked_split, day_asked, draw_seeds, seed_array
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_ROW = np.zeros(1, np.int64)
_FLOAT = np.float64  # TorchRL needs a dtype of every value in an info.
# `step_first_row` as compiled for each kind of arguments. Calling that skips numba's look at their
# types, which is a third of a step. It is not kept on the env, which must pickle.
_COMPILED_STEPS: dict[tuple[Any, ...], Any] = {}


class PortableSpec(EnvSpec):
    """A spec that writes its scenario as a dict of fields. Recorded files are named, not held."""

    def to_json(self) -> str:
        kwargs = {**self.kwargs, "scenario": resolve(self.kwargs["scenario"]).as_dict()}
        return EnvSpec.to_json(replace(self, kwargs=kwargs))


class EpisodeFacts:
    """What an env tells about its episodes, beyond observations and rewards.

    A single env has these on `env.unwrapped`, and a vector env gives them through `get_attr`.
    """

    def __init__(self, simulator: Simulator, row: int = 0) -> None:
        self._simulator, self._row = simulator, row

    @property
    def scenario(self) -> Scenario:
        """Where the episodes come from."""
        return self._simulator.scenario_of(self._row)

    @property
    def episode_seed(self) -> int:
        """The seed that names the episode being played, as `rollout` and `Scenario` take it."""
        if not self._simulator.has_been_reset:
            raise gym.error.ResetNeeded("There is no episode yet. Call reset() first.")
        return int(self._simulator.seeds[self._row])

    @property
    def episode(self) -> GridEpisode:
        """The episode being played, its future included."""
        return self.scenario.episode(self.episode_seed)

    @property
    def day(self) -> str | None:
        """The recorded date being played, or None if the scenario has no dates."""
        seed = self.episode_seed
        return None if isinstance(self.scenario, FixedScenario) else self.scenario.day(seed)

    @property
    def last_trace(self) -> Trace | None:
        """What happened in the episode that finished last; None until one has."""
        if self._simulator.recorder is None:
            raise InputError("Make the env with full_info=True to keep finished episodes.")
        return self._simulator.recorder.traces[self._row]

    def action_mask(self) -> Array:
        """For each slot, whether its action matters: its EV wants energy, or can give."""
        return self._simulator.action_masks(slice(self._row, self._row + 1))[0]


class ChargingEnv(EpisodeFacts, gym.Env[Array, ArrayLike]):
    """What the two envs share, which is all but their observation, info and default scenario.

    Each names `gym.Env` again, since skrl knows an env's kind by its direct bases alone.
    """

    _GRID: bool
    _DEFAULT_SCENARIO: str
    _spec = None
    metadata = {  # noqa: RUF012 (Gymnasium declares it per instance)
        "render_modes": ["rgb_array", "human", "ansi"],
        "render_fps": FRAMES_PER_SECOND,
    }

    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        reward: str = "cost",
        render_mode: str | None = None,
        split: str | None = None,
        full_info: bool = False,
        constraint: str | None = None,
    ) -> None:
        check_choice("render_mode", render_mode, (None, *self.metadata["render_modes"]))
        self.render_mode, self._split = render_mode, checked_split(split)
        source = resolve(self._DEFAULT_SCENARIO if scenario is None else scenario)
        super().__init__(Simulator([source], 1, reward, self._GRID, full_info, constraint))
        self.action_space = self._simulator.action_space
        self.observation_space = self._simulator.observation_space
        self._action_shape = (source.slots,)
        self._observation_size = self._simulator.observation_shape[1]
        self._steps_left = 0
        self._renderer = Renderer(render_mode, source.name) if render_mode else None
        if reward == "vector":  # As MO-Gymnasium has them.
            self.reward_space, self.reward_dim = reward_space(), 3
        # One flag, so that a plain step asks only once.
        self._has_extras = bool(render_mode or full_info or constraint or reward == "vector")

    @property
    def spec(self) -> Any:
        """How `gym.make` made this env. It can be stored as JSON, whatever the scenario."""
        return self._spec

    @spec.setter
    def spec(self, spec: Any) -> None:
        try:  # Minari stores the spec as JSON, to make a dataset's env again.
            json.dumps(spec and spec.kwargs.get("scenario"))
        except TypeError:
            spec = PortableSpec(**{f.name: getattr(spec, f.name) for f in fields(spec) if f.init})
        self._spec = spec

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start episode `seed`, a training episode, or the recorded date `options["day"]`."""
        day, simulator = day_asked(options), self._simulator
        if seed is not None:
            seeds = seed_array([seed])
            super().reset(seed=int(seed))
        if day is not None:
            seeds = seed_array([simulator.seed_of(0, day, self._split)])
        elif seed is None or self._split == "train":
            seeds = draw_seeds(self.np_random.bit_generator, 1)
        self._steps_left = 0
        simulator.reset(_ROW, seeds)
        self._steps_left = self.scenario.steps
        if self._renderer is not None:
            self._renderer.begin(self.episode)
        return simulator.observe(_ROW)[0], _first_row(simulator.infos())

    def step(self, action: ArrayLike) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        """Charge for one step."""
        if not self._steps_left:
            raise gym.error.ResetNeeded(NOT_RUNNING)
        action = checked_actions(action, self._action_shape)
        batch, observation = self._simulator.batch, np.empty(self._observation_size, np.float32)
        kind = action.dtype, batch.on_grid, batch.equipment is None
        if (step := _COMPILED_STEPS.get(kind)) is None:
            types = tuple(map(numba.typeof, (batch, np.empty(0, action.dtype), observation)))
            step = _COMPILED_STEPS[kind] = step_first_row.compile(types)  # type: ignore[attr-defined]
        outcome = step(batch, action, observation)
        reward, load_kw, requested_kw, delivered_kw, aging, unmet, price, overheat = outcome
        if reward != reward:  # NaN.
            raise InputError(NOT_FINITE)
        # Spelt out, since zipping `info_keys` with the values takes three times as long.
        info = {
            "load_kw": _FLOAT(load_kw),
            "requested_kw": _FLOAT(requested_kw),
            "delivered_kw": _FLOAT(delivered_kw),
            "aging_cost": _FLOAT(aging),
            "unmet_cost": _FLOAT(unmet),
        }
        if batch.on_grid:
            info["price_cost"], info["overheat_kelvin_hours"] = _FLOAT(price), _FLOAT(overheat)
            if batch.equipment is not None:
                info.update(zip(FEATURE_COSTS, batch.equipment.costs[0], strict=True))
        if self._has_extras:
            self._record(info)
            reward = reward_vector(info) if self._simulator.pays_vector else reward
        self._steps_left -= 1
        return observation, reward, not self._steps_left, False, info

    def _record(self, info: dict[str, Any]) -> None:
        """Show the step to the renderer and the recorder, and complete `info`."""
        simulator = self._simulator
        if simulator.constraint:
            info["cost"] = simulator.batch.sites["constraint_cost"][0]
        if self._renderer is not None:
            self._renderer.record(simulator.power_kw(self.scenario.steps - self._steps_left)[0])
        if simulator.recorder is not None:
            simulator.recorder.record(simulator.seeds)
            info |= _first_row(simulator.full_infos(simulator.recorder))

    def render(self) -> Any:
        """The episode so far: an RGB array, text, or None for "human" and for no mode."""
        return None if self._renderer is None else self._renderer.render()

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._renderer is not None:
            self._renderer.close()


def _first_row(columns: dict[str, Array]) -> dict[str, Any]:
    return {key: column[0] for key, column in columns.items()}


class EVTransformerEnv(ChargingEnv, gym.Env[Array, ArrayLike]):
    """Share a distribution transformer among charging EVs, step by step.

    ## Action

    `Box(-1, 1, (slots,), float32)`. Slot i asks for (a_i + 1) / 2 of its charger's power. Values
    are clipped to the box, capped at what the EV still wants, and ignored for empty slots. If the
    requests pass the headroom, all are scaled by one factor. NaN, infinity or a wrong shape raises
    and leaves the state as it was. An arriving EV takes the lowest free slot until it leaves.

    ## Observation

    Six site values, then six for each slot, which are zero while it is empty.
    `decode_observation` turns them back into physical units.

    | Index    | Value                                  | Divided by |
    |----------|----------------------------------------|------------|
    | 0        | share of the episode gone              |            |
    | 1, 2     | sine and cosine of the clock time      |            |
    | 3        | base load                              | 128 kW     |
    | 4        | headroom, max(max_kw - base load, 0)   | 128 kW     |
    | 5        | arrivals so far                        | 32         |
    | 6 + 6i   | 1 if an EV is connected                |            |
    | 7 + 6i   | energy left                            | 32 kWh     |
    | 8 + 6i   | time left, this step included          | 8 h        |
    | 9 + 6i   | charger power                          | 8 kW       |
    | 10 + 6i  | energy wanted on arrival               | 32 kWh     |
    | 11 + 6i  | penalty                                | 8          |

    ## Reward

    With `reward="cost"`: minus `|load / rated_kw| ** alpha`, and minus `penalty × share of energy
    unmet` for each EV that leaves after this step. The return is minus the episode's cost.
    With `reward="regret"`: minus the step's share of cost - optimal cost. The best policy is the
    same, but each mistake is charged in the step where it is made.

    ## Episodes

    `reset(seed=s)` plays episode s. An unseeded reset draws a training seed, 2**32 or more, from
    `np_random`, and `options={"day": date}` plays a recorded date. The last step sets
    `terminated`; `truncated` is never set. An info holds `load_kw`, `requested_kw`,
    `delivered_kw`, `aging_cost` and `unmet_cost`, which are 0 after a reset. See also
    `action_mask()`, `episode_seed`, `day` and `episode`.

    Args:
        scenario: "S1" to "S4", the path of a YAML file, a dict of the same fields, a `Scenario`,
            or one `Episode`. By default, "S3".
        reward: "cost" or "regret".
        render_mode: None, "rgb_array", "human" or "ansi".
        split: With "train", a seed only seeds `np_random`, so none reaches a benchmark episode.
        full_info: Add `action_mask`, `episode_seed` and the finished episode's metrics to the
            infos, and keep `last_trace`. Steps take longer.
    """

    _GRID, _DEFAULT_SCENARIO = False, "S3"


class EVGridEnv(ChargingEnv, gym.Env[Array, ArrayLike]):
    """Charge EVs on a network, with real heat, prices, and drivers who misreport.

    ## Action

    `Box(-1, 1, (slots,), float32)`. Each node with EVs owns a block of slots, and an arriving EV
    takes the lowest free one there. Slot i asks for (a_i + 1) / 2 of its charger's power. Under
    half of `min_kw` that becomes 0, and otherwise at least `min_kw`; then it is capped at what the
    EV truly still needs. Where requests pass a node's headroom, EVs with the smallest actions are
    paused until the others' `min_kw` fit, and the rest is scaled by one factor.

    Where a battery can give, -1 asks for its `discharge_kw` back and 1 for full power, so 0 kW lies
    in between. Discharge is scaled into every limit on export first, and then widens the headrooms.

    ## Observation

    One flat `Box`, with bounds that fit the scenario. It holds what drivers state, never the truth,
    and nothing from the future but prices. `decode_observation` names its values in physical
    units, and `GridObservation` explains each.

    | Block  | Values   | Holds                                                                  |
    |--------|----------|------------------------------------------------------------------------|
    | Site   | 113      | counts, progress, clock, air, fairness, error sizes, usual stays       |
    | Nodes  | 42 each  | parent, base load, headroom, heat, settings, usual load and arrivals   |
    | Slots  | 9 each   | connected, node, hours connected and left, energy, min and max kW, v   |
    | Prices | 1 to 672 | this step's and the later ones'; just one if the price never changes   |

    Batteries, sun, a meter and phases each add blocks after these. Without them there are none.

    ## Reward

    With `reward="cost"`: minus the step's aging, its energy bill, and the penalties of the EVs that
    leave after it. With `reward="regret"`: the same return, less the optimum's cost, but each
    mistake is charged in the step where it is made.

    ## Episodes

    As in EVTransformer-v0. A step's info adds `price_cost` and `overheat_kelvin_hours`, the hot
    spots' excess over their limits. Its loads are the whole site's. With any optional feature it
    also has `export_cost`, `peak_cost`, `wear_cost`, `storage_cost`, `voltage_cost` and
    `overload_cost`, which the reward pays too.

    Args:
        scenario: A built-in name, the path of a YAML file, a dict of the same fields, a
            `Scenario`, or one `GridEpisode` or `Episode`. By default, "heat".
        reward: "cost" or "regret".
        render_mode: None, "rgb_array", "human" or "ansi".
        split: As in EVTransformer-v0.
        full_info: As in EVTransformer-v0.
    """

    _GRID, _DEFAULT_SCENARIO = True, "heat"
