"""What an agent is, and what it may declare about itself."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from evtx_gym.problem.episode import AnyEpisode
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

Policy = Callable[[Array], ArrayLike]


class Agent(Protocol):
    """Anything with Stable-Baselines3's `predict()`. A plain function of the observation works too.

    An agent may also set these attributes, which are all False if it does not:

    - `takes_batches`: `predict` takes observations as [episode, value], so days play side by side.
    - `needs_grid`: it reads EVGrid-v0's observation, on the paper's scenarios too.
    - `ignores_limit`: `rollout` lifts all limits for it. It then gets no regret.
    """

    def predict(self, observation: Array, /) -> Any:
        """The action, or the action and a state.

        It gets `state`, `episode_start` and `deterministic` as keywords if it takes them.
        """


class Foreseeing(Protocol):
    """An agent that is shown the whole episodes before they are played."""

    def foresee(self, episodes: Sequence[AnyEpisode], node_slots: Sequence[int]) -> Policy:
        """The policy for a batch of these episodes."""


AgentLike = Agent | Policy


@dataclass(frozen=True)
class Traits:
    """What an agent declares; see `Agent` and `Foreseeing`."""

    takes_batches: bool
    needs_grid: bool
    ignores_limit: bool
    sees_future: bool


def traits(agent: object) -> Traits:
    """An agent's own declarations. What a wrapper only forwards does not let it skip `predict`."""

    def declares(name: str) -> bool:
        return inspect.getattr_static(agent, name, None) is not None and bool(getattr(agent, name))

    from_sb3 = any(base.__module__.startswith("stable_baselines3.") for base in type(agent).__mro__)
    return Traits(
        takes_batches=from_sb3 or declares("takes_batches"),
        needs_grid=bool(getattr(agent, "needs_grid", False)),
        ignores_limit=bool(getattr(agent, "ignores_limit", False)),
        sees_future=declares("foresee"),
    )


def as_policy(agent: AgentLike) -> Policy:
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
