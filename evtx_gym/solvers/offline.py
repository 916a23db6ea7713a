"""The best schedule for an episode that is known in advance, from whichever solver fits it."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evtx_gym.core import state
from evtx_gym.core.state import Batch
from evtx_gym.problem.episode import GridEpisode, check_episode
from evtx_gym.problem.network import ProxyAging
from evtx_gym.problem.trace import Trace
from evtx_gym.solvers import by_descent, decomposition
from evtx_gym.solvers.descent.sweeps import SMALLEST_SITE_COST
from evtx_gym.support.arrays import Array

TOLERANCE = 1e-4  # The most by which a cost may pass its bound, as a share of the cost.
SITE_TOLERANCE = 8e-4  # The same with batteries, sun, a meter or phases.


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best schedule with perfect foresight, if chargers had no `min_kw` and heat no hard limit.

    A battery may also take and give in one step, which pays only where wasting energy does.

    Attributes:
        power_kw: The schedule, as [EV, step]. It is net of what a battery gives.
        cost: Its cost.
        price_per_kwh: Per EV, the dual price μ of its energy. With a battery, as it arrives.
        lower_bound: A cost that no agent that keeps the limits can beat. It is within 1e-4 of
            `cost`, and equals it on the paper's problem, which is solved exactly. With batteries,
            sun, a meter or phases, it is within 1e-3 of `cost`, or of 1% of all penalties.
    """

    power_kw: NDArray[np.float64]
    cost: float
    price_per_kwh: NDArray[np.float64]
    lower_bound: float


def optimum(episode: GridEpisode) -> Optimum:
    """Solve an episode with compiled code, or with the oracle in the rare case that it stalls."""
    check_episode(episode)
    if is_flow_problem(episode, not episode.price_per_kwh.any()):
        power_kw, cost, price_per_kwh = decomposition.schedule(episode)
        return Optimum(power_kw, cost, price_per_kwh, lower_bound=cost)
    batch, power_kw = state.batch_of(episode), np.zeros((len(episode.arrival), episode.steps))
    cost, bound, proved = by_descent.schedule_first_row(
        batch, tolerance_of(episode), by_descent.MOST_SWEEPS, power_kw
    )
    if not episode.features:
        cost = Trace(episode, power_kw).cost
    best = Optimum(power_kw, cost, batch.evs["price"][0].copy(), min(bound, cost))
    return best if proved else _with_the_oracle(episode, best)


def unproved_schedule(episode: GridEpisode, most_sweeps: int) -> Array:
    """The best power, as [EV, step], that block descent finds within so many sweeps."""
    power_kw = np.zeros((len(episode.arrival), episode.steps))
    by_descent.schedule_first_row(state.batch_of(episode), TOLERANCE, most_sweeps, power_kw)
    return power_kw


def tolerance_of(site: Any) -> float:
    """The gap that is proved on an episode or a scenario."""
    return SITE_TOLERANCE if site.features else TOLERANCE


def _with_the_oracle(episode: GridEpisode, best: Optimum) -> Optimum:
    """The better of the two solvers' schedules, and the higher of their bounds."""
    from evtx_gym.solvers import oracle  # Pyomo takes a second to import.

    with suppress(oracle.SolverError):
        solution = oracle.solve_oracle(episode)
        if solution.cost < best.cost:
            best = replace(best, power_kw=solution.power_kw, cost=solution.cost)
        bound = max(best.lower_bound, solution.lower_bound)
        best = replace(best, lower_bound=min(bound, best.cost))
    scale = max(abs(best.cost), SMALLEST_SITE_COST * episode.penalty.sum() * bool(episode.features))
    if not best.cost - best.lower_bound <= tolerance_of(episode) * scale + 1e-6:
        warnings.warn(
            f"The best schedule found costs {best.cost:.6g}, and the proved bound is "
            f"{best.lower_bound:.6g}, so regret may be overstated by their difference. Prices or "
            "penalties that lie many powers of ten apart cause this.",
            stacklevel=3,
        )
    return best


def is_flow_problem(site: Any, is_free: bool) -> bool:
    """Whether an episode or a scenario is the paper's problem, which the flow solver takes."""
    is_plain = is_free and not site.fairness and not site.features
    return is_plain and len(site.nodes) == 1 and isinstance(site.nodes[0].aging, ProxyAging)


def price_rows(
    batch: Batch,
    rows: Array,
    by_flow: bool,
    tolerance: float,
    episode_at: Callable[[int], GridEpisode],
) -> None:
    """Give rows what the regret reward needs. `episode_at` takes a position in `rows`."""
    if by_flow:
        decomposition.price_rows(batch, rows)
        return
    for position, row in enumerate(rows.tolist()):
        cost, proved = by_descent.price_row(batch, row, tolerance, by_descent.MOST_SWEEPS)
        if not proved and tolerance <= SITE_TOLERANCE:
            # The rewards sum to the plan's cost less the agent's, at any prices.
            last = batch.sites["steps"][row] - 1
            batch.steps["optimal_loss"][row, last] += optimum(episode_at(position)).cost - cost
