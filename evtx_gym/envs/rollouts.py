"""Playing an agent through the dynamics: bare, or under the wrappers that it was trained under."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, nullcontext
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv

from evtx_gym.envs.agents import (
    AgentLike,
    adapted,
    as_policy,
    declared_features,
    foreseeing_among,
    parts_of,
    policy_with,
    reset_agent,
    traits,
)
from evtx_gym.envs.fit import (
    check_fit,
    check_shapes,
    observation_of,
    plays_on_grid,
    warn_of_another_site,
    widened_for,
)
from evtx_gym.envs.sb3_models import check_statistics, guarding, is_stock, own_statistics
from evtx_gym.envs.simulator import Simulator, checked_actions
from evtx_gym.envs.single import ChargingEnv, EVGridEnv, EVTransformerEnv
from evtx_gym.problem.episode import check_constraint
from evtx_gym.problem.trace import Trace
from evtx_gym.scenarios.loading import ScenarioLike, WritableScenario, resolve
from evtx_gym.scenarios.seeds import seed_array
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError, has_extra
from evtx_gym.support.seeding import repeatable

Wrapper = Callable[[Any], Any]


def rollout(
    agent: AgentLike, scenario: ScenarioLike = "S3", seed: int = 0, constraint: str | None = None
) -> Trace:
    """Play one episode.

    Args:
        agent: Anything with Stable-Baselines3's `predict()`, or a function from one observation
            to an action. Its `reset()` is called first, if it has one.
        scenario: Anything that `load_scenario` takes. The agent gets EVGrid-v0's observation
            if the scenario needs it, or if the agent does.
        seed: The episode to play. It also fixes what the global random generators give meanwhile.
        constraint: As for the envs. Under "limits" no power is cut. The trace's `constraint_cost`
            and `cost_under` then give the constraint's cost and minus the return.
    """
    return rollouts(agent, scenario, [seed], seeds_own_generators=False, constraint=constraint)[0]


def rollouts(
    agent: "AgentLike | Wrapped",
    scenario: ScenarioLike,
    seeds: Sequence[int],
    seeds_own_generators: bool = True,
    constraint: str | None = None,
) -> list[Trace]:
    """Play several episodes: side by side if the agent takes batches, and else one by one.

    Args:
        seeds_own_generators: Whether each batch also seeds the random generators that the agent
            holds, so that it plays alike in any order.
    """
    source, parts = widened_for(agent, resolve(scenario)), parts_of(agent)
    foreseeing, player = foreseeing_among(parts), adapted(agent, source)
    check_constraint(constraint, source.nodes)
    check_fit(agent, source)
    warn_of_another_site(agent, source)
    # Nothing says how a wrapper would pass a batch on to the agent that knows its episodes.
    together = traits(player).takes_batches and all(part is agent for part in foreseeing)
    traces = []
    for batch in [seeds] if together else [[seed] for seed in seeds]:
        episodes = [source.episode(seed) for seed in batch]
        # SB3's models draw nothing here, and a training in another thread must not be disturbed.
        seeding = repeatable(batch, parts if seeds_own_generators else ())
        with nullcontext(0) if is_stock(agent) else seeding as agents_seed, ExitStack() as playing:
            for part in foreseeing:
                playing.enter_context(part.foresee(episodes, source.node_slots))
            playing.enter_context(guarding(parts[1:]))
            if isinstance(agent, Wrapped):
                reset_agent(agent.agent, agents_seed)
                power_kw = [agent.play(source, int(batch[0]), constraint)]
            else:
                reset_agent(agent, agents_seed)
                power_kw = _play(adapted(agent, source), source, batch, constraint)
        traces += [Trace(*each, source.thermal) for each in zip(episodes, power_kw, strict=True)]
    return traces


def _play(
    agent: AgentLike, scenario: WritableScenario, seeds: Sequence[int], constraint: str | None
) -> list[Array]:
    """Play these episodes side by side. Returns the power delivered in each, as [EV, step]."""
    declared, policy, rows = traits(agent), as_policy(agent), np.arange(len(seeds))
    grid, shown = plays_on_grid(agent, scenario), observation_of(agent)
    simulator = Simulator([scenario], len(rows), "cost", grid, False, constraint, shown)
    simulator.batch.sites["ignores_limit"] |= declared.ignores_limit
    simulator.reset(rows, seed_array(seeds))
    observations = simulator.observe(rows)
    by_slot_kw = np.empty((scenario.steps, *simulator.action_shape))  # Far fewer than the EVs.
    for step in range(scenario.steps):
        if declared.takes_batches:
            actions = policy(observations)
        else:
            action = policy(simulator.row_of(observations, 0))
            actions = checked_actions(action, (scenario.slots,))[None]
        observations = simulator.step(actions)[0]
        by_slot_kw[step] = simulator.power_by_slot()
    steps = np.arange(scenario.steps)
    return [simulator.power_by_ev(row, by_slot_kw[:, row], steps) for row in range(len(rows))]


class Wrapped(NamedTuple):
    """An agent and its wrappers, innermost first. They are made anew for each episode."""

    agent: AgentLike
    wrappers: Sequence[Wrapper]

    @property
    def features(self) -> frozenset[str] | None:
        """The features that the agent declares."""
        return declared_features(self.agent)

    @property
    def ignores_limit(self) -> bool:
        """Whether the agent asks for all limits to be lifted."""
        return traits(self.agent).ignores_limit

    def play(self, scenario: WritableScenario, seed: int, constraint: str | None) -> Array:
        """Play one episode. Returns the power delivered, as [EV, step]."""
        bare, env = self._envs(scenario, constraint=constraint, full_info=True)
        policy = policy_with(self.agent, self._rescaling(env))
        bare._simulator.batch.sites["ignores_limit"] |= self.ignores_limit
        is_sb3, is_batch = not isinstance(env, gym.Env | VectorEnv), not isinstance(env, gym.Env)
        if is_sb3:
            env.seed(seed)
        observation, ended = env.reset() if is_sb3 else env.reset(seed=seed)[0], False
        while not ended and bare.last_trace is None:
            if bare.episode_seed != seed:
                raise InputError("A wrapper reset the env to another episode. Leave it out.")
            if is_batch:
                action: Any = np.asarray(policy(_first(observation)))[None]
            else:
                action = policy(observation)
            observation, _, *flags, _ = env.step(action)  # SB3 has one flag, and Gymnasium two.
            ended = bool(np.any(flags))
        if bare.last_trace is None:
            raise InputError("A wrapper, such as TimeLimit, ended the episode early. Leave it out.")
        return bare.last_trace.power_kw

    def _envs(self, scenario: WritableScenario, **options: Any) -> tuple[ChargingEnv, Any]:
        """The bare env and the wrapped one.

        Wrappers hide which observation an SB3 model was trained on, so the first that fits counts.
        """
        needs_grid = scenario.grid_features or traits(self.agent).needs_grid
        choices = [(EVTransformerEnv, "flat"), (EVGridEnv, "flat"), (EVGridEnv, "tables")]
        first = 2 if observation_of(self.agent) == "tables" else 1 if needs_grid else 0
        errors = []
        for kind, observation in choices[first:]:
            try:
                return self._around(kind(scenario, observation=observation, **options))
            except InputError as error:
                errors.append(error)
        raise errors[0]

    def _around(self, bare: ChargingEnv) -> tuple[ChargingEnv, Any]:
        """Wrap an env, and refuse the result if it does not give what a stock SB3 model takes."""
        env: Any = bare
        for wrapper in self.wrappers:
            env = _applied(wrapper, env)
        given = (
            env.single_observation_space if isinstance(env, VectorEnv) else env.observation_space
        )
        takes_any = getattr(getattr(self.agent, "policy", None), "takes_any_slots", False)
        if is_stock(self.agent) and not takes_any:
            check_shapes(self.agent, given, f"{bare.scenario.name} under these wrappers")
        return bare, env

    def _rescaling(self, env: Any) -> Callable[[Array], Array] | None:
        """Freeze the statistics of the wrappers that normalise observations.

        Returns:
            If there are none, the model's own normalisation, which is then applied last.
        """
        layers = [layer for layer in _layers(env) if "obs_rms" in vars(layer)]
        normalizers = [layer for layer in layers if vars(layer).get("norm_obs", True)]
        for layer in normalizers:
            if getattr(layer.obs_rms, "count", 1) < 1:
                raise InputError(
                    f"This {type(layer).__name__} has no statistics. Let the wrapper load those "
                    "of the training, with VecNormalize.load or by setting `obs_rms`."
                )
            if "norm_obs" in vars(layer):
                check_statistics(self.agent, layer)
            layer.training = layer.update_running_mean = False
        if normalizers or not (rescale := own_statistics(self.agent)):
            return None
        model: Any = self.agent
        if model.get_vec_normalize_env().observation_space.shape != model.observation_space.shape:
            raise InputError(
                "This model's VecNormalize lay below another wrapper. Put it among the wrappers, "
                "as `lambda envs: VecNormalize.load(statistics, envs)`."
            )
        return rescale


def _first(observations: Any) -> Any:
    """The observation of a vector env's one env, whatever its wrappers have made of it."""
    if isinstance(observations, dict):
        return {key: values[0] for key, values in observations.items()}
    return observations[0]


def _applied(wrapper: Wrapper, env: Any) -> Any:
    """Apply a wrapper to the first form of the env that it accepts."""
    errors = []
    for offered in _forms(env):
        try:
            wrapped = wrapper(offered)
        except (AssertionError, AttributeError, TypeError) as error:
            errors.append(error)
        else:
            if not hasattr(wrapped, "step"):
                raise InputError(f"A wrapper must return the wrapped env, not {wrapped!r}.")
            return wrapped
    reasons = " ".join(dict.fromkeys(f"{type(error).__name__}: {error}." for error in errors))
    name = getattr(wrapper, "__name__", repr(wrapper))
    raise InputError(f"{name} cannot wrap {type(env).__name__}. {reasons}") from errors[0]


def _forms(env: Any) -> Iterator[Any]:
    """The env itself, and a single env also as SB3's and as Gymnasium's vector env."""
    yield env
    if isinstance(env, gym.Env):
        if has_extra("rl"):
            from stable_baselines3.common.vec_env import DummyVecEnv

            yield DummyVecEnv([lambda: env])
        yield SyncVectorEnv([lambda: env], autoreset_mode=AutoresetMode.NEXT_STEP)


def _layers(env: Any) -> Iterator[Any]:
    """The env and all that it wraps, outermost first."""
    while env is not None:
        yield env
        inner = vars(env)
        env = inner.get("venv") or inner.get("env") or inner.get("envs", [None])[0]
