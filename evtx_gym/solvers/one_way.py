"""From batteries that share a step between taking and giving to ones that do so in turns.

Under negative prices a battery earns by its losses. The solvers' convex problem lets it share a
step for that, but a real one goes one way in each. So they choose the ways here, and solve again.
"""

from typing import cast

import numpy as np

from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.equipment import Batteries
from evtx_gym.support.arrays import Array

_NOTABLE_SHARE = 1e-4  # Of all that is taken. Less mixing than this is the solver's tolerance.


def is_mixed(taken_kw: Array, given_kw: Array) -> bool:
    """Whether a schedule takes and gives in the same steps."""
    return bool(np.minimum(taken_kw, given_kw).sum() > _NOTABLE_SHARE * taken_kw.sum())


def most_powers_kw(episode: GridEpisode) -> tuple[Array, Array]:
    """The most that each battery can take and give in one step. It cannot pass its whole range."""
    batteries = cast(Batteries, episode.batteries)
    range_kw = batteries.deepest_kwh(episode.energy_kwh) / episode.step_hours
    most_given_kw = np.fmin(batteries.discharge_kw, range_kw * batteries.efficiency**2)
    return np.fmin(episode.max_kw, range_kw), most_given_kw


def choose_directions(episode: GridEpisode, taken_kw: Array, given_kw: Array) -> Array:
    """Round a schedule, as [EV, step], to 1 where a battery takes and -1 where it gives.

    A step that goes one way keeps it. Going backwards through the mixed steps, each spends its busy
    time on the way that stays within the battery's range, and else nearest to its planned course.
    """
    assert episode.batteries is not None
    hours, directions = episode.step_hours, np.where(given_kw > taken_kw, -1, 1)
    max_kw, discharge_kw = most_powers_kw(episode)
    deepest_kwh = episode.batteries.deepest_kwh(episode.energy_kwh)
    mixes = np.minimum(taken_kw, given_kw) > _NOTABLE_SHARE * np.maximum(taken_kw, given_kw)
    # Without losses, a mixed step is the same as its net power.
    for j in np.flatnonzero(mixes.any(axis=1) & (episode.batteries.efficiency < 1)):
        round_trip = episode.batteries.efficiency[j] ** 2
        gained_kwh = hours * (taken_kw[j] - given_kw[j] / round_trip)
        course_kwh = episode.energy_kwh[j] - np.append(0, gained_kwh.cumsum())  # What it lacks.
        busy_hours = hours * (taken_kw[j] / max_kw[j] + given_kw[j] / discharge_kw[j])
        gains_kw, off_course_kwh = np.array([max_kw[j], -discharge_kw[j] / round_trip]), 0.0
        for t in np.flatnonzero(mixes[j])[::-1]:
            before_kwh = course_kwh[t + 1] + off_course_kwh + busy_hours[t] * gains_kw
            possible_kwh = before_kwh.clip(0, deepest_kwh[j])
            way = (10 * abs(before_kwh - possible_kwh) + abs(possible_kwh - course_kwh[t])).argmin()
            directions[j, t], off_course_kwh = (1, -1)[way], possible_kwh[way] - course_kwh[t]
    return directions
