"""What an agent is, and what it may declare about itself."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from evtx_gym.envs.agents.parts import parts_of
from evtx_gym.envs.agents.sb3_models import is_from_sb3, is_stock, normalizer_of
from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.features import FEATURES, NO_FEATURES
from evtx_gym.scenarios.scenario import Scenario
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

Policy = Callable[[Array], ArrayLike]


class Agent(Protocol):
    """Anything with Stable-Baselines3's `predict()`. A plain function of the observation works too.

    An agent may also set these attributes, which are all False if it does not:

    - `takes_batches`: `predict` takes observations as [episode, value], so days play side by side.
    - `needs_grid`: it reads EVGrid-v0's observation, on the paper's scenarios too.
    - `ignores_limit`: `rollout` lifts all limits for it. It then gets no regret.

    And it may declare these:

    - `features`: the set of "batteries", "sun", "meter" and "phases" that it was made for. A
      scenario with others is refused. By default, those that all the agents that it holds declare.
    - `holds`: a list of the agents, models and random generators that it uses. By default, they
      are looked for among its attributes and the names in its code.

    If it has `reset()`, that is called before each episode or batch, with `seed` if it takes one.
    """

    def predict(self, observation: Array, /) -> Any:
        """The action, or the action and a state.

        It gets `state`, `episode_start` and `deterministic` as keywords if it takes them.
        """


class Foreseeing(Protocol):
    """An agent that is shown the whole episodes before they are played."""

    def foresee(
        self, episodes: Sequence[GridEpisode], node_slots: Sequence[int]
    ) -> AbstractContextManager[None]:
        """Inside this context, `predict` is asked about a batch of these episodes."""


AgentLike = Agent | Policy


@dataclass(frozen=True)
class Traits:
    """What an agent declares; see `Agent` and `Foreseeing`."""

    takes_batches: bool
    needs_grid: bool
    ignores_limit: bool
    sees_future: bool


def traits(agent: object) -> Traits:
    """An agent's declarations. It sees the future if it, or any agent that it holds, does."""
    # A wrapper that only forwards `takes_batches` may itself not take them.
    own_batches = inspect.getattr_static(agent, "takes_batches", None) is not None
    policy = getattr(agent, "policy", agent) if is_from_sb3(agent) else agent
    return Traits(
        takes_batches=bool(getattr(agent, "takes_batches", False))
        if own_batches
        else is_from_sb3(agent),
        needs_grid=any(getattr(one, "needs_grid", False) for one in (agent, policy)),
        ignores_limit=bool(getattr(agent, "ignores_limit", False)),
        sees_future=bool(seers_among(parts_of(agent))),
    )


def declared_features(agent: object) -> frozenset[str] | None:
    """The `features` of an agent or its SB3 policy, if that is a set of them, and no method."""
    policy = getattr(agent, "policy", agent) if is_stock(agent) else agent
    for one in (agent, policy):
        features = getattr(one, "features", None)
        if isinstance(features, set | frozenset) and features <= FEATURES:
            return frozenset(features)
    # Any other model gives itself away by the size of its observations.
    return NO_FEATURES if getattr(policy, "takes_any_slots", False) is True else None


def seers_among(parts: Sequence[Any]) -> list[Foreseeing]:
    """Those of an agent's parts that must be shown the episodes."""
    return [part for part in parts if hasattr(type(part), "foresee")]


def adapted(agent: Any, scenario: Scenario) -> Any:
    """The agent for the bare env, if it was trained inside a wrapper whose space can make one."""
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
    return asking(agent, normalizer_of(agent))


def asking(agent: Any, normalize: Callable[[Array], Array] | None) -> Policy:
    """The same, with the rescaling of its observations given."""
    if not hasattr(agent, "predict"):
        return agent
    parameters = inspect.signature(agent.predict).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    options: dict[str, Any] = {"state": None, "deterministic": True}

    def policy(observation: Array) -> Any:
        options["episode_start"] = np.full(
            observation.shape[:-1] or 1, "episode_start" not in options
        )
        wanted = {key: value for key, value in options.items() if key in parameters or takes_any}
        action = agent.predict(normalize(observation) if normalize else observation, **wanted)
        is_pair = isinstance(action, tuple) and len(action) == 2
        if is_pair and (np.ndim(action[0]) > 0 or isinstance(action[1], tuple | None)):
            action, options["state"] = action
        return action

    return policy
