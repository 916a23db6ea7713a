"""Playing an agent through the dynamics."""

from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from evtx_gym.envs.agents import AgentLike, adapted, as_policy, reset_agent, seers_among, traits
from evtx_gym.envs.outlook import shape_of
from evtx_gym.envs.sb3_models import guarding, is_stock
from evtx_gym.envs.simulator import Simulator, checked_actions
from evtx_gym.problem.observation import observation_size
from evtx_gym.problem.trace import Trace
from evtx_gym.scenarios.fixed import FixedScenario
from evtx_gym.scenarios.loading import AnyScenario, ScenarioLike, resolve
from evtx_gym.scenarios.seeds import seed_array
from evtx_gym.support.arrays import Array
from evtx_gym.support.chance import parts_of, repeatable
from evtx_gym.support.errors import InputError


def rollout(agent: AgentLike, scenario: ScenarioLike = "S3", seed: int = 0) -> Trace:
    """Play one episode.

    Args:
        agent: Anything with Stable-Baselines3's `predict()`, or a function from one observation
            to an action. Its `reset()` is called first, if it has one.
        scenario: Anything that `load_scenario` takes. The agent gets EVGrid-v0's observation
            if the scenario needs it, or if the agent does.
        seed: The episode to play. It also fixes what the global random generators give meanwhile.
    """
    return rollouts(agent, scenario, [seed], seeds_own_generators=False)[0]


def rollouts(
    agent: AgentLike,
    scenario: ScenarioLike,
    seeds: Sequence[int],
    seeds_own_generators: bool = True,
) -> list[Trace]:
    """Play several episodes: side by side if the agent takes batches, and else one by one.

    Each batch seeds the agent's own generators too, so that it plays alike in any order.
    """
    source, parts = widened_for(agent, resolve(scenario)), parts_of(agent)
    seers, player = seers_among(parts), adapted(agent, source)
    if is_stock(player):
        check_fit("The model", player, source)
    # Nothing says how a wrapper would pass a batch on to the agent that knows its episodes.
    together = traits(player).takes_batches and all(seer is agent for seer in seers)
    traces = []
    for batch in [seeds] if together else [[seed] for seed in seeds]:
        episodes = [source.episode(seed) for seed in batch]
        # SB3's models draw nothing here, and a training in another thread must not be disturbed.
        seeding = repeatable(batch, parts if seeds_own_generators else ())
        with nullcontext(0) if is_stock(agent) else seeding as agents_seed, ExitStack() as playing:
            for seer in seers:
                playing.enter_context(seer.foresee(episodes, source.node_slots))
            playing.enter_context(guarding(parts[1:]))
            reset_agent(agent, agents_seed)
            power_kw = _play(adapted(agent, source), source, batch)
        traces += [
            Trace(episode, power_kw[row, : len(episode.arrival)], source.thermal)
            for row, episode in enumerate(episodes)
        ]
    return traces


def _play(agent: AgentLike, scenario: AnyScenario, seeds: Sequence[int]) -> Array:
    """The power delivered, as [episode, EV, step]."""
    declared, policy, rows = traits(agent), as_policy(agent), np.arange(len(seeds))
    simulator = Simulator([scenario], len(seeds), grid=plays_on_grid(agent, scenario))
    simulator.batch.sites["ignores_limit"] = declared.ignores_limit
    simulator.reset(rows, seed_array(seeds))
    observations = simulator.observe(rows)
    power_kw = np.empty((len(seeds), scenario.most_evs, scenario.steps))
    for step in range(scenario.steps):
        if declared.takes_batches:
            actions = policy(observations)
        else:
            actions = checked_actions(policy(observations[0]), (scenario.slots,))[None]
        observations = simulator.step(actions)[0]
        power_kw[:, :, step] = simulator.power_kw(step)
    return power_kw


def plays_on_grid(agent: object, scenario: AnyScenario) -> bool:
    """Whether the scenario or the agent needs EVGrid-v0's observation."""
    fits_grid = _shape(agent, "observation_space") == (shape_of([scenario]).size,)
    return bool(scenario.grid_features) or traits(agent).needs_grid or fits_grid


def widened_for(agent: object, scenario: AnyScenario) -> AnyScenario:
    """A lone `Episode` with the empty slots that a model of EVTransformer-v0 expects."""
    if not isinstance(scenario, FixedScenario) or scenario.grid_features:
        return scenario
    slots = (_shape(agent, "action_space") or (0,))[0]
    is_wider = slots > scenario.slots
    if is_wider and _shape(agent, "observation_space") == (observation_size(slots),):
        return resolve(scenario, slots=slots)
    return scenario


def check_fit(name: str, agent: Any, scenario: AnyScenario) -> None:
    """Refuse an agent whose spaces are not those of the env that it would play, and say why."""
    seen, on_grid = _shape(agent, "observation_space"), plays_on_grid(agent, scenario)
    size = shape_of([scenario]).size if on_grid else observation_size(scenario.slots)
    policy = getattr(agent, "policy", agent)
    if getattr(policy, "takes_any_slots", False) and on_grid == traits(agent).needs_grid:
        return
    if seen is not None and seen != (size,):
        raise InputError(
            f"{name} takes observations of shape {seen}, but {scenario.name} gives {(size,)}. "
            + _advice(seen, _shape(agent, "action_space"), scenario)
        )
    actions: Any = getattr(agent, "action_space", None)
    is_bounded = isinstance(actions, Box) and actions.is_bounded()
    if is_bounded and ((actions.low != -1).any() or (actions.high != 1).any()):
        raise InputError(
            f"{name} gives actions in {actions}, and the env takes them from -1 to 1. "
            "Give a function that calls it and scales its action back."
        )


def _advice(seen: tuple[int, ...], acted: tuple[int, ...] | None, scenario: AnyScenario) -> str:
    values, paper_size = int(np.prod(seen)), observation_size(scenario.slots)
    in_own_agent = "Give an agent that does the same in its predict(), and starts anew in reset()."
    if acted in ((2,), ()) and values % 25 == 0:  # The sizes of SiteControl's spaces.
        return (
            "If it was trained under SiteControl and a wrapper that changes observations, give "
            "SiteControl.agent() a policy that changes them alike."
        )
    if scenario.grid_features and acted and seen == (observation_size(acted[0]),):
        return (
            f"It was trained on EVTransformer-v0, and {scenario.name} needs EVGrid-v0 for "
            f"{', '.join(scenario.grid_features)}."
        )
    if acted == (scenario.slots,):
        for size in (paper_size, shape_of([scenario]).size):
            if values > size and values % size == 0:
                return f"It was trained with frame stacking, {values // size} deep. {in_own_agent}"
    if isinstance(scenario, FixedScenario):
        return "To replay a day, use load_scenario(episode, like=the scenario it was trained on)."
    if acted == (scenario.slots,):
        return (
            "The slots agree, so it was trained on another network or tariff, or with a wrapper "
            f"that changes observations. For a wrapper: {in_own_agent}"
        )
    return "Use a scenario with as many slots as it was trained on."


def _shape(agent: object, space: str) -> tuple[int, ...] | None:
    return getattr(getattr(agent, space, None), "shape", None)
