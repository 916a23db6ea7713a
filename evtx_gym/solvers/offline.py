"""The exact optimum of an episode that is known in advance."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from evtx_gym.core import state
from evtx_gym.problem.episode import Episode
from evtx_gym.problem.trace import Trace
from evtx_gym.solvers.decomposition import schedule_first_row
from evtx_gym.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best schedule with perfect foresight.

    Attributes:
        power_kw: The schedule, as [EV, step].
        cost: Its cost, which no agent that keeps the limit can beat.
        price_per_kwh: Per EV, the dual price μ of its energy. These prove the schedule optimal.
    """

    power_kw: NDArray[np.float64]
    cost: float
    price_per_kwh: NDArray[np.float64]


def optimum(episode: Episode) -> Optimum:
    """Solve an episode exactly, with a compiled flow solver."""
    if not isinstance(episode, Episode):
        raise InputError("optimum() takes an Episode, such as load_scenario('S3').episode(seed=0).")
    sites, steps, evs = state.allocate(1, episode.steps, len(episode.arrival))
    state.write_transformer(sites, episode.transformer, episode.step_hours)
    state.write_episode(episode, sites, steps, evs, 0)
    power_kw = np.zeros((len(episode.arrival), episode.steps))
    schedule_first_row(sites, steps, evs, power_kw)
    return Optimum(power_kw, Trace(episode, power_kw).cost, evs["price"][0].copy())
