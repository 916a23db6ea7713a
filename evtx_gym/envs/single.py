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
from evtx_gym.scenarios.seeds import day_asked, draw_seeds, seed_array
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError, check_choice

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
        observation: str = "flat",
    ) -> None:
        check_choice("render_mode", render_mode, (None, *self.metadata["render_modes"]))
        self.render_mode = render_mode
        source = resolve(self._DEFAULT_SCENARIO if scenario is None else scenario)
        options = reward, self._GRID, full_info, constraint, observation, split
        super().__init__(Simulator([source], 1, *options))
        self.action_space = self._simulator.action_space
        self.observation_space = self._simulator.observation_space
        self._action_shape = (source.slots,)
        self._observation_size = self._simulator.observation_shape[1]
        self._steps_left = 0
        self._renderer = Renderer(render_mode, source.name) if render_mode else None
        if reward == "vector":  # As MO-Gymnasium has them.
            self.reward_space, self.reward_dim = reward_space(), 3
        # One flag, so that a plain step asks only once.
        is_plain = reward != "vector" and observation == "flat"
        self._has_extras = bool(render_mode or full_info or constraint or not is_plain)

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
    ) -> tuple[Any, dict[str, Any]]:
        """Start episode `seed`, a training episode, or the recorded date `options["day"]`."""
        day, simulator = day_asked(options), self._simulator
        if seed is not None:
            seeds = seed_array([seed])
            super().reset(seed=int(seed))
        if day is not None:
            seeds = seed_array([simulator.seed_of(0, day)])
        elif seed is None or simulator.split == "train":
            seeds = simulator.in_split(draw_seeds(self.np_random.bit_generator, 1))
        else:
            seeds = simulator.in_split(seeds)
        self._steps_left = 0
        simulator.reset(_ROW, seeds)
        self._steps_left = self.scenario.steps
        if self._renderer is not None:
            self._renderer.begin(self.episode)
        return simulator.row_of(simulator.observe(_ROW), 0), _first_row(simulator.infos())

    def step(self, action: ArrayLike) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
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
            if self._simulator.tables is not None:
                observation = self._simulator.row_of(self._simulator.observe(_ROW), 0)
        self._steps_left -= 1
        return observation, reward, not self._steps_left, False, info

    def _record(self, info: dict[str, Any]) -> None:
        """Show the step to the renderer and the recorder, and complete `info`."""
        simulator = self._simulator
        if simulator.constraint:
            info["cost"] = simulator.batch.sites["constraint_cost"][0]
        if self._renderer is not None:
            step = np.array([self.scenario.steps - self._steps_left])
            self._renderer.record(simulator.power_by_ev(0, simulator.power_by_slot(), step)[:, 0])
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
    With `reward="vector"`: minus the aging, minus the unmet penalties, and minus all other costs.
    The three add up to the cost reward, and the env has MO-Gymnasium's `reward_space` and
    `reward_dim`.

    ## Constraint

    With a `constraint`, each info has a `cost`, as safe-RL libraries read it. An agent keeps the
    constraint if an episode's sum of it is, on average, at most `episode.budget(constraint)`.

    | Constraint | The env                       | `info["cost"]`              | Budget       |
    |------------|-------------------------------|-----------------------------|--------------|
    | "limits"   | cuts no power                 | kWh past each node's limits | 0            |
    | "life"     | leaves life out of the reward | hours of insulation life    | normal aging |

    Normal aging is 24 hours a day for each transformer. "life" needs thermal aging, and so
    EVGrid-v0. Overheating stays in its reward.

    ## Episodes

    `reset(seed=s)` plays episode s. An unseeded reset draws a training seed, 2**32 or more, from
    `np_random`, and `options={"day": date}` plays a recorded date. The last step sets
    `terminated`; `truncated` is never set. An info holds `load_kw`, `requested_kw`,
    `delivered_kw`, `aging_cost` and `unmet_cost`, which are 0 after a reset. See also
    `action_mask()`, `episode_seed`, `day` and `episode`.

    Args:
        scenario: "S1" to "S4", the path of a YAML file, a dict of the same fields, a `Scenario`,
            or one `Episode`. By default, "S3".
        reward: "cost", "regret" or "vector".
        render_mode: None, "rgb_array", "human" or "ansi".
        split: With "train", a seed only seeds `np_random`, so none reaches a benchmark episode.
            With "validation", seed s names validation episode s, which neither training nor the
            benchmark plays, and an unseeded reset draws one of those.
        full_info: Add `action_mask`, `episode_seed` and the finished episode's metrics to the
            infos, and keep `last_trace`. Steps take longer.
        constraint: None or "limits".
        observation: "flat", as above, or "tables", which EVGrid-v0 explains.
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

    ## Tables

    With `observation="tables"`, either env gives a `Dict` that shows no more than the above. Its
    columns are the same for every scenario, and `evtx_gym.COLUMNS` lists them in order.

    | Key           | Shape          | Holds                                                    |
    |---------------|----------------|----------------------------------------------------------|
    | `site`        | [column]       | The clock, the air, prices and the meter                 |
    | `evs`         | [slot, column] | Each EV or storage; zeros in an empty slot               |
    | `nodes`       | [node, column] | Load, headroom, heat, voltage and forecasts              |
    | `mask`        | [slot]         | Whether the slot's action matters                        |
    | `ev_node`     | [slot]         | The index of its EV's node; 0 in an empty slot           |
    | `node_parent` | [node]         | The index of its parent; -1 for the first and in padding |

    Power is a share of the node's *size*: its rating, or else its limit, or else the size above it.
    Money is in units of v, the drivers' mean penalty per kWh on training days. Values are clipped
    to ±10, and what a site lacks is 0. A name that ends in `_1h` stands for eight columns: the
    means over spans that end 1, 2, 3, 5, 7, 10, 14 and 20 hours after this step.

    | `site`                                   | Meaning                                          |
    |------------------------------------------|--------------------------------------------------|
    | `clock_sin`, `clock_cos`                 | The time of day                                  |
    | `hours_to_end`, `step_hours`             | In days, and in hours                            |
    | `ambient_c`                              | The air, in 100 °C                               |
    | `fairness`, `stay_error`, `energy_error` | The scenario's                                   |
    | `price`, `price_ahead_1h`                | Per kWh                                          |
    | `export_price`, `peak_price`             | Per kWh, and per kW of peak                      |
    | `peak_kw`                                | The peak so far, if it has a price               |
    | `max_kw_soon`                            | The meter's lowest limit in 3 hours; at most 4   |
    | `has_phases`                             | 1 or 0                                           |

    | `evs`                             | Meaning                                                 |
    |-----------------------------------|---------------------------------------------------------|
    | `connected`, `is_storage`         | 1 or 0                                                  |
    | `hours_connected`, `hours_left`   | So far, and until the stated departure, in 4 h          |
    | `hours_needed`                    | At full power for the stated energy left, in 4 h        |
    | `hours_spare`                     | Of discharging down to the reserve, in 4 h              |
    | `share_left`                      | Of the stated energy                                    |
    | `can_take`, `must_take`           | The share of full power that it can take in this step,  |
    |                                   | and that it must take to be full in time                |
    | `max_kw`                          | The charger's power                                     |
    | `min_kw`, `discharge_kw`          | As shares of that                                       |
    | `last_kw`                         | Its last power as such a share, on a site with phases   |
    | `penalty_per_kwh`, `wear_per_kwh` | Money                                                   |
    | `soc`, `taper_soc`                | The battery's                                           |
    | `phase_1`, `phase_2`, `phase_3`   | Its share of power on each phase                        |
    | `voltage_margin`                  | Its phase's last voltage above `min_pu`, in 0.05 pu     |

    | `nodes`                                     | Meaning                                       |
    |---------------------------------------------|-----------------------------------------------|
    | `size`                                      | Over the first node's; 0 in padding           |
    | `base_load_kw`, `solar_kw`                  | In this step                                  |
    | `headroom_kw`, `max_kw`                     | At most 4, also where there is no limit       |
    | `top_oil_c`, `hot_spot_c`, `max_hot_spot_c` | In 100 °C                                     |
    | `life_price`                                | An hour of life, in 1% of v × size            |
    | `proxy_price`, `alpha`                      | An hour at rated load under the proxy, in 10% |
    |                                             | of v × size; and its exponent over 4          |
    | `low_voltage_margin`, `high_voltage_margin` | The last voltages inside the band, in 0.05 pu |
    | `arrivals`, `usual_arrivals`                | EVs so far, over a usual day's or over 10     |
    | `usual_base_load_kw`, `usual_solar_kw`      | Means on training days                        |
    | `base_load_ahead_kw_1h`                     | The usual base load in each span              |
    | `arriving_ahead_kw_1h`                      | The energy that usually arrives, per hour     |

    ## Reward

    With `reward="cost"`: minus the step's aging, its energy bill, and the penalties of the EVs that
    leave after it. With `reward="regret"`: the same return, less the optimum's cost, but each
    mistake is charged in the step where it is made. `reward="vector"` and `constraint` are as in
    EVTransformer-v0, and the aging includes the price of overheating.

    ## Episodes

    As in EVTransformer-v0. A step's info adds `price_cost` and `overheat_kelvin_hours`, the hot
    spots' excess over their limits. Its loads are the whole site's. With any optional feature it
    also has `export_cost`, `peak_cost`, `wear_cost`, `storage_cost`, `voltage_cost` and
    `overload_cost`, which the reward pays too.

    Args:
        scenario: A built-in name, the path of a YAML file, a dict of the same fields, a
            `Scenario`, or one `GridEpisode` or `Episode`. By default, "heat".
        reward: "cost", "regret" or "vector".
        render_mode: None, "rgb_array", "human" or "ansi".
        split: As in EVTransformer-v0.
        full_info: As in EVTransformer-v0.
        constraint: None, "life" or "limits".
        observation: "flat" or "tables".
    """

    _GRID, _DEFAULT_SCENARIO = True, "heat"
