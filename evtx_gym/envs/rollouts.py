"""Playing an agent through the dynamics."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from evtx_gym.envs.agents import AgentLike, Foreseeing, as_policy, traits
from evtx_gym.envs.outlook import shape_of
from evtx_gym.envs.simulator import Simulator, checked_actions
from evtx_gym.problem.trace import Trace
from evtx_gym.scenarios.loading import AnyScenario, ScenarioLike, resolve
from evtx_gym.scenarios.seeds import seed_array


def rollout(agent: AgentLike, scenario: ScenarioLike = "S3", seed: int = 0) -> Trace:
    """Play one episode.

    Args:
        agent: Anything with Stable-Baselines3's `predict()`, or a function from one observation
            to an action.
        scenario: Anything that `load_scenario` takes. The agent gets EVGrid-v0's observation
            if the scenario needs it, or if the agent does.
        seed: The episode to play.
    """
    return rollouts(agent, scenario, [seed])[0]


def rollouts(agent: AgentLike, scenario: ScenarioLike, seeds: Sequence[int]) -> list[Trace]:
    """Play several episodes: side by side if the agent takes batches, and else one by one."""
    source, declared = resolve(scenario), traits(agent)
    batched = declared.takes_batches
    if len(seeds) > 1 and not batched:
        return [rollout(agent, source, seed) for seed in seeds]

    episodes = [source.episode(seed) for seed in seeds]
    rows = np.arange(len(seeds))
    simulator = Simulator([source], len(seeds), grid=plays_on_grid(agent, source))
    simulator.batch.sites["ignores_limit"] = declared.ignores_limit
    simulator.reset(rows, seed_array(seeds))
    if declared.sees_future:
        policy = cast(Foreseeing, agent).foresee(episodes, source.node_slots)
    else:
        policy = as_policy(agent)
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


def plays_on_grid(agent: object, scenario: AnyScenario) -> bool:
    """Whether the scenario or the agent needs EVGrid-v0's observation."""
    shape = getattr(getattr(agent, "observation_space", None), "shape", None)
    fits_grid = shape == (shape_of([scenario]).size,)
    return bool(scenario.grid_features) or traits(agent).needs_grid or fits_grid
