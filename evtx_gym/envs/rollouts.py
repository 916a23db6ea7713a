"""Playing an agent through the dynamics."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from evtx_gym.envs.simulator import Simulator, checked_actions
from evtx_gym.problem.trace import Trace
from evtx_gym.scenarios.loading import ScenarioLike, resolve
from evtx_gym.scenarios.seeds import seed_array
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

Policy = Callable[[Array], Any]


def rollout(agent: Any, scenario: ScenarioLike = "S3", seed: int = 0) -> Trace:
    """Play one episode.

    Args:
        agent: Anything with Stable-Baselines3's `predict()`, or a function from one observation
            to an action.
        scenario: "S1" to "S4", the path of a YAML file, a `Scenario`, or one `Episode`.
        seed: The episode to play.
    """
    return rollouts(agent, scenario, [seed])[0]


def rollouts(agent: Any, scenario: ScenarioLike, seeds: Sequence[int]) -> list[Trace]:
    """Play several episodes: side by side if the agent takes batches, and else one by one."""
    source = resolve(scenario)
    batched = _takes_batches(agent)
    if len(seeds) > 1 and not batched:
        return [rollout(agent, source, seed) for seed in seeds]

    episodes = [source.episode(seed) for seed in seeds]
    rows = np.arange(len(seeds))
    simulator = Simulator([source], len(seeds))
    simulator.sites["ignores_limit"] = getattr(agent, "ignores_limit", False)
    simulator.reset(rows, seed_array(seeds))
    foresees = hasattr(agent, "foresee")
    policy = agent.foresee(episodes, source.slots) if foresees else as_policy(agent)
    observations = simulator.observe(rows)
    power_kw = np.empty((len(seeds), source.most_evs, source.steps))
    for step in range(source.steps):
        if batched:
            actions = policy(observations)
        else:
            actions = checked_actions(policy(observations[0]), (source.slots,))[None]
        observations = simulator.step(actions)[0]
        power_kw[:, :, step] = simulator.power_kw(step)
    return [
        Trace(episode, power_kw[row, : len(episode.arrival)], source.thermal)
        for row, episode in enumerate(episodes)
    ]


def as_policy(agent: Any) -> Policy:
    """The agent as a function, for one episode. A recurrent agent's state is carried along."""
    if not hasattr(agent, "predict"):
        if not callable(agent):
            raise InputError(
                f"An agent needs a predict() method or must be callable; {agent!r} is neither. "
                "For an agent by name, use baselines.make(name, scenario)."
            )
        return agent
    parameters = inspect.signature(agent.predict).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    options: dict[str, Any] = {"state": None, "deterministic": True}

    def policy(observation: Array) -> Any:
        options["episode_start"] = np.full(
            observation.shape[:-1] or 1, "episode_start" not in options
        )
        wanted = {key: value for key, value in options.items() if key in parameters or takes_any}
        action = agent.predict(observation, **wanted)
        if isinstance(action, tuple) and len(action) == 2 and np.ndim(action[0]) > 0:
            action, options["state"] = action
        return action

    return policy


def _takes_batches(agent: Any) -> bool:
    from_sb3 = any(base.__module__.startswith("stable_baselines3.") for base in type(agent).__mro__)
    return from_sb3 or getattr(agent, "takes_batches", False)
