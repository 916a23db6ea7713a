"""Which env an agent plays, and the one place where an agent that cannot play is refused."""

import inspect
import warnings
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict

from evtx_gym.core.tables import TableArrays
from evtx_gym.envs.agents import adapted, declared_features, parts_of, traits
from evtx_gym.envs.sb3_models import is_stock
from evtx_gym.envs.simulator import Simulator
from evtx_gym.envs.templates import shape_of
from evtx_gym.problem.equipment import require
from evtx_gym.problem.observations.paper import observation_size
from evtx_gym.scenarios.fixed import FixedScenario
from evtx_gym.scenarios.loading import WritableScenario, resolve
from evtx_gym.scenarios.scenario import Scenario
from evtx_gym.support.errors import InputError


def observation_of(agent: object) -> str:
    """Whether an agent reads "tables" or the "flat" observation, by its word or by its space."""
    declared, space = getattr(agent, "observation", None), getattr(agent, "observation_space", None)
    if isinstance(declared, str) and declared in ("flat", "tables"):
        return declared
    is_tables = isinstance(space, Dict) and space.keys() <= set(TableArrays._fields)
    return "tables" if is_tables else "flat"


def plays_on_grid(agent: object, scenario: WritableScenario) -> bool:
    """Whether the scenario or the agent needs EVGrid-v0's observation."""
    fits_grid = shape_in(agent, "observation_space") == (shape_of([scenario]).size,)
    return bool(scenario.grid_features) or traits(agent).needs_grid or fits_grid


def widened_for(agent: object, scenario: WritableScenario) -> WritableScenario:
    """Give a lone `Episode` the empty slots that a model of EVTransformer-v0 expects, if any."""
    if not isinstance(scenario, FixedScenario) or scenario.grid_features:
        return scenario
    slots = (shape_in(agent, "action_space") or (0,))[0]
    is_paper_model = shape_in(agent, "observation_space") == (observation_size(slots),)
    return resolve(scenario, slots=slots) if is_paper_model and slots > scenario.slots else scenario


def check_fit(agent: Any, scenario: WritableScenario, any_spaces: bool = False) -> None:
    """Refuse an agent that was not made for a scenario's features or spaces, and say why.

    Only SB3's own `predict` is sure to need the spaces that it states. With `any_spaces`, every
    agent that states some is held to them.
    """
    player = adapted(agent, scenario)
    _check_features(player, scenario)
    # A wrapper that only forwards its spaces may change what its agent sees.
    states_own = inspect.getattr_static(player, "observation_space", None) is not None
    if is_stock(player) or (any_spaces and states_own):
        _check_spaces(player, scenario)


def _check_features(agent: Any, scenario: WritableScenario) -> None:
    """Check the `features` that an agent declares, or else those of every agent inside it."""
    if (declared := declared_features(agent)) is not None:
        require("this agent", declared, scenario)
    elif scenario.features:
        for part in parts_of(agent):
            if hasattr(type(part), "predict") and (held := declared_features(part)) is not None:
                advice = "If this agent makes up for that, give it a set of `features` of its own."
                require(f"the {type(part).__name__} in this agent", held, scenario, advice)


def warn_of_another_site(agent: object, scenario: WritableScenario) -> None:
    """Warn if an agent was made for other nodes or steps, with which it will go on reckoning."""
    home = getattr(agent, "scenario", None)
    site = scenario.nodes, scenario.step_hours
    if isinstance(home, Scenario) and (home.nodes, home.step_hours) != site:
        warnings.warn(
            f"This agent was made for {home.name}, whose network or steps are not those of "
            f"{scenario.name}, so it may score worse than it should. Make it for the scenario "
            "that it plays: baselines.make(name, scenario).",
            stacklevel=4,
        )


def shape_in(agent: object, space: str) -> tuple[int, ...] | None:
    """The shape of one of an agent's spaces, if it states one."""
    return getattr(getattr(agent, space, None), "shape", None)


def check_shapes(agent: Any, given: Any, source: str) -> None:
    """Refuse an agent whose `observation_space` has other shapes than the `given` space."""
    wanted, shapes = _shapes(agent.observation_space), _shapes(given)
    if wanted != shapes:
        raise InputError(
            f"This agent takes observations of shape {wanted}, but {source} gives {shapes}. Use a "
            "scenario with the slots, nodes and features that it was trained on. Give all the "
            "wrappers of its training to compare(wrappers=...), innermost first."
        )


def _shapes(space: Any) -> Any:
    return {key: space[key].shape for key in space} if isinstance(space, Dict) else space.shape


def _check_spaces(agent: Any, scenario: WritableScenario) -> None:
    """Refuse an agent whose observations or actions are not those of the scenario's env."""
    if observation_of(agent) == "tables":
        given = Simulator([scenario], 1, grid=True, observation="tables").observation_space
        check_shapes(agent, given, scenario.name)
    observed, on_grid = shape_in(agent, "observation_space"), plays_on_grid(agent, scenario)
    size = shape_of([scenario]).size if on_grid else observation_size(scenario.slots)
    policy = getattr(agent, "policy", agent)
    if getattr(policy, "takes_any_slots", False) and on_grid == traits(agent).needs_grid:
        return
    if observed is not None and observed != (size,):
        raise InputError(
            f"This agent takes observations of shape {observed}, but {scenario.name} gives "
            f"{(size,)}. {_advice(observed, shape_in(agent, 'action_space'), scenario)}"
        )
    actions: Any = getattr(agent, "action_space", None)
    is_bounded = isinstance(actions, Box) and actions.is_bounded()
    if is_bounded and ((actions.low != -1).any() or (actions.high != 1).any()):
        raise InputError(
            f"This agent gives actions in {actions}, and the env takes them from -1 to 1. "
            "Give the wrapper that rescaled them to compare(wrappers=...)."
        )


def _advice(
    observed: tuple[int, ...], acted: tuple[int, ...] | None, scenario: WritableScenario
) -> str:
    """Guess from the shapes of an agent's observations and actions why it does not fit."""
    give_wrappers = "give the wrappers of its training to compare(wrappers=...)."
    values = int(np.prod(observed))
    if acted in ((2,), ()) and values % 25 == 0:  # The sizes of SiteControl's spaces.
        return f"If it was trained under SiteControl and another wrapper, {give_wrappers}"
    for size in (observation_size(scenario.slots), shape_of([scenario]).size):
        if acted == (scenario.slots,) and values > size and values % size == 0:
            return f"It was trained with frame stacking, {values // size} deep, so {give_wrappers}"
    if scenario.grid_features and acted and observed == (observation_size(acted[0]),):
        return (
            f"It was trained on EVTransformer-v0, and {scenario.name} needs EVGrid-v0 for "
            f"{', '.join(scenario.grid_features)}."
        )
    if isinstance(scenario, FixedScenario):
        return "To replay a day, use load_scenario(episode, like=the scenario it was trained on)."
    features = " and ".join(sorted(scenario.features)) or "no optional features"
    return (
        f"{scenario.name} has {features}. Use a scenario with as many slots, and the same network, "
        f"tariff and features, as the model was trained on. Or {give_wrappers}"
    )
