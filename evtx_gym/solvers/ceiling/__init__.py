"""A bound on what a day costs an agent that cannot see how long drivers stay or what they need.

The agent is shown all else: the arrivals, the statements, the loads and the weather. The network's
cost is convex, so it is at least the cost of the expected load. Against prices on that load, each
EV plans by itself, and any prices give a true bound. docs/leaderboard.md has the argument.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evtx_gym.core import state
from evtx_gym.problem.episode import GridEpisode
from evtx_gym.problem.equipment import Batteries
from evtx_gym.solvers.ceiling import energy_plan, mixing
from evtx_gym.solvers.ceiling.energy_plan import energy_table, shortfall_cost
from evtx_gym.support.arrays import Array

_TOLERANCE = 1e-3
_MOST_SWEEPS = 1500


class Belief(NamedTuple):
    """What may be true of one EV, given its statement. Stay and energy are independent."""

    leaving: (
        Array  # The chance that each step from its arrival on is its last. The last is above 0.
    )
    energy_kwh: Array
    chance: Array  # Of each of those energies.


class OnlineBound(NamedTuple):
    """What `online_bound` finds.

    Attributes:
        cost: No agent that keeps the limits expects to pay less.
        open_gap: About how much higher the best such bound could be.
        luck: What the drivers' true stays and energies add to the plans' cost, at the last prices.
            Its mean is 0, and with it a day can be compared with what agents paid on that day.
    """

    cost: float
    open_gap: float
    luck: float


def online_bound(episode: GridEpisode, beliefs: Sequence[Belief]) -> OnlineBound:
    """The bound for a day, with a belief for each of its EVs."""
    # With equipment in every batch, the descent is compiled once.
    day = episode if episode.batteries else replace(episode, batteries=Batteries(np.nan))
    staying = [np.cumsum(one.leaving[::-1])[::-1] for one in beliefs]
    tables = {
        j: energy_table(
            *(one.energy_kwh, one.chance, day.penalty_per_kwh[j], day.fairness),
            *(day.max_kw[j] * day.step_hours, len(one.leaving)),
        )
        for j, one in enumerate(beliefs)
        if len(one.energy_kwh) > 1
    }
    fleet, batch = mixing.new_fleet(staying, tables), state.batch_of(day)
    # The descent must not see the truth, which would make `luck` depend on it.
    evs = batch.evs[0, : len(beliefs)]
    evs["energy_kwh"] = [one.energy_kwh @ one.chance for one in beliefs]
    cost, open_gap, prices = mixing.descend(batch, fleet, _TOLERANCE, _MOST_SWEEPS)
    luck = sum(_luck(day, fleet, prices, j, one) for j, one in enumerate(beliefs))
    return OnlineBound(cost, open_gap, float(luck))


def _luck(day: GridEpisode, fleet: mixing.Fleet, prices: Array, j: int, belief: Belief) -> float:
    assert day.batteries is not None
    steps, first, hours = fleet.steps[j], day.arrival[j], day.step_hours
    (taken_kw, given_kw), round_trip = fleet.plan_kw[j, :, :steps], day.batteries.efficiency[j] ** 2
    offered_kwh = np.cumsum(taken_kw - given_kw / round_trip) * hours
    if fleet.points[j]:
        table = fleet.tables[j, :, : fleet.points[j]]
        taken_kw = fleet.chance[j] @ fleet.load_kw[j, :, :steps] / fleet.staying[j, :steps]
        taken_kwh = np.cumsum(taken_kw) * hours
        offered_kwh = np.interp(taken_kwh, table[energy_plan.TAKEN], table[energy_plan.OFFERED])
    energy_kwh = np.append(belief.energy_kwh, day.energy_kwh[j])[:, None]
    gained_kwh = np.minimum(offered_kwh, energy_kwh)
    net_kw = np.diff(gained_kwh, prepend=0) / hours + given_kw * (1 / round_trip - 1)
    price = prices[day.node[j], day.phases.ev_phase[j] if day.phases else 0, first : first + steps]
    bill = np.cumsum(price * net_kw + day.batteries.wear_per_kwh[j] * given_kw * hours, axis=1)
    lacks = shortfall_cost(
        day.penalty_per_kwh[j], day.fairness, energy_kwh, energy_kwh - gained_kwh
    )
    cost = bill + lacks  # As [energy, last step], with the true energy last.
    return (
        cost[-1, min(day.departure[j] - first, steps - 1)]
        - belief.chance @ cost[:-1] @ belief.leaving
    )
