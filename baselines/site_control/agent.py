"""SiteControl's spaces, their translation to either env's, and policies that were trained on them.

Users' SB3 zips hold the path of `SummarySpace`, so it must stay importable from here.
"""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike

from baselines.agent import without_discharge
from baselines.shaving import PeakShaving
from baselines.site_control import kernels
from baselines.site_control.equipment import ADDED_VALUES, added_summary, slot_actions
from baselines.site_control.kernels import SUMMARY_BOUND
from evtx_gym.envs.agents import AgentLike, as_policy, check_agent, reset_agent, traits
from evtx_gym.envs.simulator import NOT_FINITE, NOT_RUNNING, Simulator, checked_actions
from evtx_gym.problem.equipment import FEATURES, require
from evtx_gym.problem.observations.decoding import decode, decode_lazily, shape_of
from evtx_gym.problem.observations.paper import observation_size
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

SUPPORTED = FEATURES - {"phases"}  # Its summary shows no voltage, and its action cannot mind one.
_MAX_LOAD_PU = 2.0  # No load target is above this many times the rating.
_SIZE_WITHOUT_LIMITS_KW = 128.0
_TARGETS = (-1, -0.6, -0.45, -0.3, -0.15, 0, 0.3, 0.6, 1)
_THRESHOLDS = (-1, 0, 0.25, 0.5)
_DISCRETE_CONTROLS = np.array([(load, value) for value in _THRESHOLDS for load in _TARGETS], float)


def action_space(discrete: bool, equipment: bool = False) -> Box | Discrete:
    """A load target and a value threshold, the number of such a pair, or equipment's controls."""
    if discrete and equipment:
        raise InputError("SiteControl has no discrete actions for equipment. Leave one out.")
    if discrete:
        return Discrete(len(_DISCRETE_CONTROLS))
    return Box(-1.0, 1.0, (3 if equipment else 2,), np.float32)


class SummarySpace(Box):
    """SiteControl's observation space. Its class marks the models that were trained on it."""

    def __init__(self, equipment: bool = False) -> None:
        size = kernels.SUMMARY_SIZE + (ADDED_VALUES if equipment else 0)
        super().__init__(-SUMMARY_BOUND, SUMMARY_BOUND, (size,), np.float32)

    def adapt_agent(self, agent: AgentLike, scenario: WritableScenario) -> "SlotAgent":
        """Let such a model play the bare env. `evtx_gym.envs.agents.adapted` calls this."""
        return SlotAgent(agent, scenario)


class Translator:
    """Turns a batch of envs' observations into summaries, and the answers into slots' actions.

    Args:
        scenarios: What the envs play.
        discrete: As for `SiteControl`.
        equipment: As for `SiteControl`.
        simulator: Tells which scenario each env plays now. Without it, env i plays number i.
    """

    def __init__(
        self,
        scenarios: Sequence[WritableScenario],
        discrete: bool,
        equipment: bool,
        simulator: Simulator | None = None,
    ) -> None:
        self.observation_space = SummarySpace(equipment)
        self.action_space = action_space(discrete, equipment)
        for scenario in () if equipment else scenarios:
            require("SiteControl", SUPPORTED, scenario, "Give it equipment=True.")
        self._scenarios, self._discrete, self._equipment = scenarios, discrete, equipment
        self._simulator = simulator if len(scenarios) > 1 else None
        self._observations: Array | None = None

    def observe(self, observations: ArrayLike) -> Array:
        """The summaries of all envs' observations, which the next `act` then answers."""
        values = np.array(observations, np.float32)
        is_new = self._observations is None or self._observations.shape != values.shape
        if self._simulator is not None:  # With more scenarios than envs, each takes them in turn.
            is_new = is_new or (self._simulator.batch.sites["scenario"] != self._numbers).any()
        if is_new:
            self._make_records(values)
        self._observations = values
        return self._summarize(values, slice(None))

    def summarize_final(self, row: int, observation: Array) -> Array:
        """The summary of an ended episode's last observation. Call it before `observe`."""
        return self._summarize(np.array([observation], np.float32), slice(row, row + 1))[0]

    def act(self, actions: ArrayLike) -> Array:
        """Every slot's action, as [env, slot]."""
        if self._observations is None:
            raise gym.error.ResetNeeded(NOT_RUNNING)
        controls = self._controls(actions)
        if self._equipment:
            return self._act_with_equipment(self._observations, controls)
        records, charging = (self._sites, self._nodes, self._evs), np.full(self._evs.shape, -1.0)
        kernels.allocate(records, self._capacity_kw, controls, charging)
        if "batteries" in self._shape.features:
            return without_discharge(charging, self._observations)
        return charging

    def _act_with_equipment(self, observations: Array, controls: Array) -> Array:
        """Play each scenario's rows by its own peak-shaving rule."""
        if not np.isfinite(controls).all():
            raise InputError(NOT_FINITE)
        actions = np.empty(self._evs.shape)
        for number in np.unique(self._numbers):
            scenario, rows = self._scenarios[number], self._numbers == number
            size_kw = _capacity_kw(scenario.node_records)
            size_kw[0] = _size_kw(scenario.node_records)
            obs: Any = decode_lazily(observations[rows])
            # The rule is quick to make, since what it has picked for a scenario is remembered.
            rule = PeakShaving(scenario)
            actions[rows] = slot_actions(rule, obs, controls[rows].clip(-1, 1), size_kw)
        return actions

    def _make_records(self, observations: Array) -> None:
        """Make the kernels' records for a batch of this shape, with each scenario's constants."""
        self._shape, envs = shape_of(observations), len(observations)
        if any(len(scenario.nodes) > self._shape.nodes for scenario in self._scenarios):
            raise InputError(f"These observations are not from {self._scenarios[0].name}.")
        if self._equipment and not self._shape.prices:
            raise InputError("SiteControl with equipment=True needs EVGrid-v0.")
        self._numbers = np.arange(envs) % len(self._scenarios)
        if self._simulator is not None:
            self._numbers = self._simulator.batch.sites["scenario"].copy()
        self._sites = np.zeros(envs, kernels.SITE)
        self._nodes = np.zeros((envs, self._shape.nodes), self._scenarios[0].node_records.dtype)
        self._evs = np.zeros((envs, self._shape.slots), kernels.EV)
        for number in np.unique(self._numbers):
            scenario, rows = self._scenarios[number], self._numbers == number
            self._nodes[rows, : len(scenario.nodes)] = scenario.node_records
            self._sites["step_hours"][rows] = scenario.step_hours
            self._sites["node_count"][rows] = len(scenario.nodes)
            self._sites["size_kw"][rows] = _size_kw(scenario.node_records)
        self._capacity_kw = _capacity_kw(self._nodes)

    def _summarize(self, observations: Array, rows: slice) -> Array:
        """Load observations into these rows of the kernels' records, and summarise them."""
        obs = decode(observations, self._shape)
        records = self._sites[rows], self._nodes[rows], self._evs[rows]
        if "batteries" in self._shape.features:  # SiteControl steers only cars.
            obs.slots["connected"][obs.added("batteries")["stationary"] > 0.5] = 0
        summary = np.zeros((len(observations), self.observation_space.shape[0]), np.float32)
        if self._shape.prices:
            kernels.summarize_grid(records, obs.site, obs.slots, obs.nodes, obs.prices, summary)
        else:
            kernels.summarize_paper(records, obs.site, obs.slots, summary)
        if self._equipment:
            named: Any = decode_lazily(observations)
            added = added_summary(named, self._sites["size_kw"][rows])
            summary[:, -ADDED_VALUES:] = added.clip(-SUMMARY_BOUND, SUMMARY_BOUND)
        return summary

    def _controls(self, actions: Any) -> Array:
        """Check the envs' actions, and return each one's controls."""
        envs = len(self._sites)
        if not self._discrete:
            return checked_actions(actions, (envs, 3 if self._equipment else 2)).astype(np.float64)
        chosen = np.asarray(actions)
        are_whole = chosen.shape == (envs,) and chosen.dtype.kind in "iu"
        if not are_whole or chosen.min() < 0 or chosen.max() >= len(_DISCRETE_CONTROLS):
            raise InputError(
                f"With discrete=True, each env's action is one whole number from 0 to "
                f"{len(_DISCRETE_CONTROLS) - 1}. These are not: {actions!r}."
            )
        return _DISCRETE_CONTROLS[chosen]


def _capacity_kw(nodes: Array) -> Array:
    """Each transformer's highest load target, and 0 for a node without a rating."""
    return np.minimum(nodes["max_kw"], _MAX_LOAD_PU * nodes["rated_kw"])


def _size_kw(nodes: Array) -> float:
    """The power by which the summary is scaled: what the topmost limits let through together."""
    limit_kw = np.where(nodes["rated_kw"] > 0, _capacity_kw(nodes), nodes["max_kw"])
    has_limit = limit_kw < np.inf
    size_kw = np.where(has_limit, limit_kw, 0.0)
    for node in range(len(nodes) - 1, 0, -1):  # Children come after their parents.
        if not has_limit[parent := nodes["parent"][node]]:
            size_kw[parent] += size_kw[node]
    return float(size_kw[0]) or _SIZE_WITHOUT_LIMITS_KW


class SitePolicy:
    """Any library's policy, marked with SiteControl's spaces. `SiteControl.agent` makes it."""

    def __init__(self, policy: AgentLike, discrete: bool, equipment: bool) -> None:
        check_agent(policy)
        self.observation_space = SummarySpace(equipment)
        self.action_space = action_space(discrete, equipment)
        self.inner = policy

    def __call__(self, observation: Array) -> Any:
        return as_policy(self.inner)(observation)

    def reset(self, seed: int = 0) -> None:
        """Tell the policy that an episode starts."""
        reset_agent(self.inner, seed)


class SlotAgent:
    """A policy for SiteControl, as an agent for the bare env. It plays one batch of episodes."""

    def __init__(self, agent: Any, scenario: WritableScenario) -> None:
        equipment = agent.observation_space.shape == SummarySpace(equipment=True).shape
        self.features, self.needs_grid = FEATURES if equipment else SUPPORTED, equipment
        actions = getattr(agent, "action_space", None)
        discrete = actions == action_space(True) and not equipment
        if actions != action_space(discrete, equipment):
            raise InputError(
                f"This agent reads SiteControl's observations, but its action_space is {actions}, "
                "which is not SiteControl's. Give SiteControl and the other wrappers of its "
                "training to compare(wrappers=...)."
            )
        agent = agent.inner if isinstance(agent, SitePolicy) else agent
        self.takes_batches = traits(agent).takes_batches
        self._policy = as_policy(agent)
        self._translator = Translator([scenario], discrete, equipment)

    def predict(self, observation: Array) -> Array:
        """Every slot's action."""
        if self.takes_batches:
            return self._translator.act(self._policy(self._translator.observe(observation)))
        action: Any = self._policy(self._translator.observe([observation])[0])
        if isinstance(action, tuple) and len(action) == 2 and action[1] is None:
            action = action[0]  # A discrete action, and the state that SB3's predict adds.
        return self._translator.act([action])[0]


def translator_for(
    env: Any, observations: gym.Space[Any], actions: gym.Space[Any], discrete: bool, equipment: bool
) -> Translator:
    """Make the `Translator` between SiteControl's spaces and an env's, whatever its kind.

    It refuses an env whose observations or actions another wrapper has changed.

    Args:
        env: A single env, a Gymnasium vector env or a Stable-Baselines3 `VecEnv`.
        observations: The observation space of one env in it.
        actions: The action space of one env in it.
        discrete: As for `SiteControl`.
        equipment: As for `SiteControl`.
    """
    for name, value in ("discrete", discrete), ("equipment", equipment):
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {value!r}.")
    if isinstance(observations, gym.spaces.Dict):
        raise InputError('SiteControl reads the flat observation. Leave out observation="tables".')
    if isinstance(observations, SummarySpace):
        raise InputError("This env is under SiteControl already. Wrap it only once.")
    bare = env.unwrapped
    # Our SB3 env and our Gymnasium envs hold their simulator under different names.
    simulator = getattr(bare, "simulator", None) or getattr(bare, "_simulator", None)
    if isinstance(simulator, Simulator):
        scenarios, shown = simulator.scenarios, simulator
    else:  # A vector env that loops over single ones. A new simulator shows their bare spaces.
        scenarios, simulator = _scenarios_of(bare), None
        grid = observations.shape != (observation_size(scenarios[0].slots),)
        shown = Simulator(scenarios[:1], 1, grid=grid)
    if observations != shown.observation_space or actions != shown.action_space:
        raise wrapped_too_late_error(inner_wrapper="A wrapper")
    return Translator(scenarios, discrete, equipment, simulator)


def wrapped_too_late_error(inner_wrapper: str) -> InputError:
    """The error for a wrapper that belongs outside SiteControl, and is inside it."""
    return InputError(
        f"{inner_wrapper} has changed this env's observations or actions, so SiteControl cannot "
        "read it. Apply SiteControl first, and that wrapper around it."
    )


def summarize_finals(translator: Translator, infos: Sequence[dict[str, Any]], key: str) -> None:
    """In each env's info that has a final observation under `key`, replace it by its summary."""
    for row, info in enumerate(infos):
        if key in info:
            info[key] = translator.summarize_final(row, info[key])


def _scenarios_of(envs: Any) -> list[Any]:
    try:
        scenarios = list(envs.get_attr("scenario"))
    except AttributeError:
        scenarios = [None]
    if not all(isinstance(scenario, WritableScenario) for scenario in scenarios):
        raise InputError(f"SiteControl needs EVTransformer-v0 or EVGrid-v0, not {envs}.")
    return scenarios
