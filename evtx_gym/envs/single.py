"""EVTransformer-v0 and EVGrid-v0."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from evtx_gym.core.dynamics import step_first_row
from evtx_gym.envs.simulator import NOT_FINITE, Simulator, checked_actions
from evtx_gym.problem.episode import AnyEpisode
from evtx_gym.rendering.renderer import FRAMES_PER_SECOND, Renderer
from evtx_gym.scenarios.loading import ScenarioLike, resolve
from evtx_gym.scenarios.scenario import Scenario
from evtx_gym.scenarios.seeds import draw_seeds, seed_array
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError, suggestion

_ROW = np.zeros(1, np.int64)


class ChargingEnv(gym.Env[Array, ArrayLike]):
    """What the two envs share, which is all but their observation and info."""

    _GRID: bool
    metadata = {  # noqa: RUF012 (Gymnasium declares it per instance)
        "render_modes": ["rgb_array", "human", "ansi"],
        "render_fps": FRAMES_PER_SECOND,
    }

    def __init__(
        self, scenario: ScenarioLike = "S3", reward: str = "cost", render_mode: str | None = None
    ) -> None:
        if render_mode not in (None, *(modes := self.metadata["render_modes"])):
            advice = suggestion(str(render_mode), modes)
            raise InputError(f"render_mode cannot be {render_mode!r}. {advice}")
        self.render_mode = render_mode
        self._simulator = Simulator([resolve(scenario)], 1, reward, self._GRID)
        self.action_space = self._simulator.action_space
        self.observation_space = self._simulator.observation_space
        self._action_shape = (self.scenario.slots,)
        self._observation_size = self._simulator.observation_shape[1]
        self._steps_left = 0
        self._seed: int | None = None
        self._renderer: Renderer | None = None
        if render_mode is not None:
            self._renderer = Renderer(render_mode, self.scenario.name)

    @property
    def scenario(self) -> Scenario:
        """Where the episodes come from."""
        return self._simulator.scenarios[0]

    @property
    def episode(self) -> AnyEpisode:
        """The episode being played, its future included."""
        if self._seed is None:
            raise gym.error.ResetNeeded("There is no episode yet. Call reset() first.")
        return self.scenario.episode(self._seed)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start episode `seed`, or a training episode if there is none. There are no options."""
        if seed is None:
            seeds = draw_seeds(self.np_random.bit_generator, 1)
        else:
            seeds = seed_array([seed])
            super().reset(seed=int(seed))
        self._steps_left = 0
        self._simulator.reset(_ROW, seeds)
        self._seed, self._steps_left = int(seeds[0]), self.scenario.steps
        if self._renderer is not None:
            self._renderer.begin(self.episode)
        return self._simulator.observe(_ROW)[0], {}

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, float]]:
        """Charge for one step."""
        if not self._steps_left:
            raise gym.error.ResetNeeded("No episode is running. Call reset() first.")
        sim = self._simulator
        action = checked_actions(action, self._action_shape)
        seen = np.empty(self._observation_size, np.float32)
        reward, *values = step_first_row(sim.batch, action, seen)
        if reward != reward:
            raise InputError(NOT_FINITE)
        if self._renderer is not None:
            self._renderer.record(sim.power_kw(self.scenario.steps - self._steps_left)[0])
        self._steps_left -= 1
        return (
            seen,
            reward,
            not self._steps_left,
            False,
            dict(zip(sim.info_keys, values, strict=False)),
        )

    def render(self) -> Any:
        """The episode so far: an RGB array, text, or None for "human" and for no mode."""
        return None if self._renderer is None else self._renderer.render()

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._renderer is not None:
            self._renderer.close()


class EVTransformerEnv(ChargingEnv):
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
    `np_random`. The last step sets `terminated`; `truncated` is never set. A step's info holds
    `load_kw`, `requested_kw`, `delivered_kw`, `aging_cost` and `unmet_cost`.

    Args:
        scenario: "S1" to "S4", the path of a YAML file, a `Scenario`, or one `Episode`.
        reward: "cost" or "regret".
        render_mode: None, "rgb_array", "human" or "ansi".
    """

    _GRID = False


class EVGridEnv(ChargingEnv):
    """Charge EVs on a network, with real heat, prices, and drivers who misreport.

    ## Action

    `Box(-1, 1, (slots,), float32)`. Each node with EVs owns a block of slots, and an arriving EV
    takes the lowest free one there. Slot i asks for (a_i + 1) / 2 of its charger's power. Under
    half of `min_kw` that becomes 0, and otherwise at least `min_kw`; then it is capped at what the
    EV truly still needs. Where requests pass a node's headroom, EVs with the smallest actions are
    paused until the others' `min_kw` fit, and the rest is scaled by one factor.

    ## Observation

    One flat `Box`, with bounds that fit the scenario. It holds what drivers state, never the truth,
    and nothing from the future but prices. `decode_observation` names its values in physical
    units, and `GridObservation` explains each.

    | Block  | Values   | Holds                                                                  |
    |--------|----------|------------------------------------------------------------------------|
    | Site   | 31       | counts, progress, clock, air, fairness, error sizes, usual stays       |
    | Nodes  | 42 each  | parent, base load, headroom, heat, settings, usual load and arrivals   |
    | Slots  | 9 each   | connected, node, hours connected and left, energy, min and max kW, v   |
    | Prices | 1 to 672 | this step's and the later ones'; just one if the price never changes   |

    ## Reward

    With `reward="cost"`: minus the step's aging, its energy bill, and the penalties of the EVs that
    leave after it. With `reward="regret"`: the same return, less the optimum's cost, but each
    mistake is charged in the step where it is made.

    ## Episodes

    As in EVTransformer-v0. A step's info adds `price_cost` and `overheat_kelvin_hours`, the hot
    spots' excess over their limits. Its loads are the whole site's.

    Args:
        scenario: A built-in name, the path of a YAML file, a dict of the same fields, a
            `Scenario`, or one `GridEpisode` or `Episode`.
        reward: "cost" or "regret".
        render_mode: None, "rgb_array", "human" or "ansi".
    """

    _GRID = True

    def __init__(
        self, scenario: ScenarioLike = "heat", reward: str = "cost", render_mode: str | None = None
    ) -> None:
        super().__init__(scenario, reward, render_mode)
