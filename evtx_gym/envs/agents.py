"""What an agent is, what it may declare about itself, and how it is asked for its actions."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from evtx_gym.envs.sb3_models import is_from_sb3, is_stock, normalizer_of
from evtx_gym.problem.equipment import FEATURES, NO_FEATURES
from evtx_gym.scenarios.scenario import Scenario
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

Policy = Callable[[Any], ArrayLike]

_MOST_PARTS, _MOST_ITEMS = 1000, 64  # Where the search through an agent, and each container, stops.
# What these packages define holds nothing of a user's agent.
_CLOSED = ("evtx_gym", "numba", "numpy", "pandas", "stable_baselines3", "sb3_contrib", "torch")


class Agent(Protocol):
    """Anything with Stable-Baselines3's `predict()`. A plain function of the observation works too.

    An agent may also set these attributes, which are all False if it does not:

    - `takes_batches`: `predict` takes observations as [episode, value], so days play side by side.
    - `needs_grid`: it reads EVGrid-v0's observation, on the paper's scenarios too.
    - `ignores_limit`: `rollout` lifts all limits for it. It then gets no regret.

    And it may declare these:

    - `features`: the set of "batteries", "sun", "meter" and "phases" that it was made for. A
      scenario with others is refused. By default, those that all the agents that it holds declare.
    - `observation`: "tables", if it reads those and not the flat observation. An agent whose
      `observation_space` is that of the tables, as an SB3 model's is, need not say so.
    - `holds`: a list of the agents, models and random generators that it uses. By default, they
      are looked for among its attributes and the names in its code.

    If it has `reset()`, that is called before each episode or batch, with `seed` if it takes one.

    If it has `foresee(episodes, node_slots)`, it sees the future: that returns a context manager,
    inside which `predict` is asked about a batch of these episodes.
    """

    def predict(self, observation: Array, /) -> Any:
        """The action, or the action and a state.

        It gets `state`, `episode_start` and `deterministic` as keywords if it takes them.
        """


AgentLike = Agent | Policy


@dataclass(frozen=True)
class Traits:
    """What an agent declares; see `Agent`."""

    takes_batches: bool
    needs_grid: bool
    ignores_limit: bool
    sees_future: bool


def traits(agent: Any) -> Traits:
    """An agent's declarations. It sees the future if it, or any agent that it holds, does."""
    # A wrapper that only forwards `takes_batches` may itself not take them.
    says_so = inspect.getattr_static(agent, "takes_batches", None) is not None
    policy = getattr(agent, "policy", agent) if is_from_sb3(agent) else agent
    return Traits(
        takes_batches=bool(agent.takes_batches) if says_so else is_from_sb3(agent),
        needs_grid=any(getattr(part, "needs_grid", False) for part in (agent, policy)),
        ignores_limit=bool(getattr(agent, "ignores_limit", False)),
        sees_future=bool(foreseeing_among(parts_of(agent))),
    )


def declared_features(agent: object) -> frozenset[str] | None:
    """The `features` of an agent or its SB3 policy, or None if it declares no such set."""
    policy = getattr(agent, "policy", agent) if is_stock(agent) else agent
    for part in (agent, policy):
        features = getattr(part, "features", None)
        if isinstance(features, set | frozenset) and features <= FEATURES:
            return frozenset(features)
    # Any other model gives itself away by the size of its observations.
    return NO_FEATURES if getattr(policy, "takes_any_slots", False) is True else None


def foreseeing_among(parts: Sequence[Any]) -> list[Any]:
    """Those of an agent's parts that must be shown the episodes."""
    return [part for part in parts if hasattr(type(part), "foresee")]


def adapted(agent: Any, scenario: Scenario) -> Any:
    """Return the agent in a form that plays the bare env.

    One that was trained under a wrapper such as `SiteControl` has that wrapper's observation space,
    whose `adapt_agent` gives this form. Any other agent is returned as it is.
    """
    adapt = getattr(getattr(agent, "observation_space", None), "adapt_agent", None)
    return agent if adapt is None else adapt(agent, scenario)


def reset_agent(agent: object, seed: int) -> None:
    """Call the agent's `reset`, if it has one."""
    if not callable(reset := getattr(agent, "reset", None)):
        return
    signature = inspect.signature(reset)
    keywords = {"seed": seed} if "seed" in signature.parameters else {}
    try:
        signature.bind(**keywords)
    except TypeError:
        warnings.warn(
            f"The agent's reset{signature} is not called. Let it take no arguments, or `seed`.",
            stacklevel=2,
        )
    else:
        reset(**keywords)


def check_agent(agent: object) -> None:
    """Refuse what cannot play."""
    if not hasattr(agent, "predict") and not callable(agent):
        raise InputError(
            f"An agent needs a predict() method or must be callable; {agent!r} is neither. "
            "For an agent by name, use baselines.make(name, scenario)."
        )


def as_policy(agent: Any) -> Policy:
    """The agent as a function, for one episode. A recurrent agent's state is carried along."""
    check_agent(agent)
    return policy_with(agent, normalizer_of(agent))


def policy_with(agent: Any, normalize: Callable[[Array], Array] | None) -> Policy:
    """`as_policy`, with `normalize` applied to each observation in place of the model's own."""
    if not hasattr(agent, "predict"):
        return agent
    parameters = inspect.signature(agent.predict).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    options: dict[str, Any] = {"state": None, "deterministic": True}

    def policy(observation: Any) -> Any:
        is_first = "episode_start" not in options
        flat = observation.get("site", 0) if isinstance(observation, dict) else observation
        options["episode_start"] = np.full(np.shape(flat)[:-1] or 1, is_first)
        wanted = {key: value for key, value in options.items() if key in parameters or takes_any}
        action = agent.predict(normalize(observation) if normalize else observation, **wanted)
        # SB3 returns (action, state). A pair of two numbers is an action for two slots.
        is_pair = isinstance(action, tuple) and len(action) == 2
        if is_pair and (np.ndim(action[0]) > 0 or isinstance(action[1], tuple | None)):
            action, options["state"] = action
        return action

    return policy


def parts_of(agent: object) -> list[Any]:
    """List the agent and the objects that it holds or its code names, by breadth-first search.

    This finds the models, random generators and other agents inside a user's own agent.
    """
    parts, found = [agent], {id(agent)}
    for part in parts:
        for held in _held_by(part):
            is_plain = isinstance(held, str | int | float | np.ndarray | type | ModuleType | None)
            if not is_plain and id(held) not in found and len(parts) < _MOST_PARTS:
                parts.append(held)
                found.add(id(held))
    return parts


def _held_by(part: Any) -> Iterable[Any]:
    """The objects that one part refers to directly. One that declares `holds` is believed."""
    declares = inspect.getattr_static(part, "holds", None) is not None
    if declares and isinstance(part.holds, list | tuple):
        return part.holds
    if isinstance(part, list | tuple | dict):
        return islice(part.values() if isinstance(part, dict) else part, _MOST_ITEMS)
    if isinstance(part, gym.Env | gym.vector.VectorEnv):
        return [getattr(part, "action_space", None)]
    if isinstance(part, gym.Space):
        return [part.np_random]
    if isinstance(part, MethodType):
        return [part.__self__, part.__func__]
    if isinstance(part, partial):
        return [part.func, part.args, part.keywords]
    is_function, kind = isinstance(part, FunctionType), type(part)
    if str((part if is_function else kind).__module__).partition(".")[0] in _CLOSED:
        return []
    if is_function:
        named = [part.__globals__.get(name) for name in _names_in(part.__code__)]
        return [*_enclosed_by(part), part.__defaults__, part.__kwdefaults__, *named]
    slotted = [getattr(part, name, None) for name in getattr(kind, "__slots__", ())]
    methods = [getattr(kind, name, None) for name in ("predict", "__call__")]
    return [*getattr(part, "__dict__", {}).values(), *slotted, *methods]


def _names_in(code: CodeType) -> Iterator[str]:
    """The global and attribute names that a function uses, with those of functions inside it."""
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def _enclosed_by(function: FunctionType) -> Iterator[Any]:
    """The values in a function's closure."""
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The variable has no value yet.
            yield cell.cell_contents
