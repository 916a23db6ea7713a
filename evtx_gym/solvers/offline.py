"""The best schedule for an episode that is known in advance, from whichever solver fits it."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from evtx_gym.core import state
from evtx_gym.core.state import Batch
from evtx_gym.problem.episode import AnyEpisode, as_grid
from evtx_gym.problem.network import Node, ProxyAging
from evtx_gym.problem.trace import Trace
from evtx_gym.solvers import by_descent, decomposition
from evtx_gym.support.arrays import Array

TOLERANCE = 1e-4  # The most by which a cost may pass its bound, as a share of the cost.


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best schedule with perfect foresight, if chargers had no `min_kw` and heat no hard limit.

    Attributes:
        power_kw: The schedule, as [EV, step].
        cost: Its cost.
        price_per_kwh: Per EV, the dual price μ of its energy.
        lower_bound: A cost that no agent that keeps the limits can beat. It is within 1e-4 of
            `cost`, and equals it on the paper's problem, which is solved exactly.
    """

    power_kw: NDArray[np.float64]
    cost: float
    price_per_kwh: NDArray[np.float64]
    lower_bound: float


def optimum(episode: AnyEpisode) -> Optimum:
    """Solve an episode with compiled code, or with the oracle in the rare case that it stalls."""
    grid, batch = as_grid(episode), state.batch_of(episode)
    power_kw, bound = np.zeros((len(grid.arrival), grid.steps)), np.inf
    if is_flow_problem(grid.nodes, grid.fairness, not grid.price_per_kwh.any()):
        decomposition.schedule_first_row(batch, power_kw)
    else:
        bound, proved = by_descent.schedule_first_row(
            batch, TOLERANCE, by_descent.MOST_SWEEPS, power_kw
        )
        if not proved:
            power_kw, bound = _with_the_oracle(episode, power_kw, bound)
    cost = Trace(episode, power_kw).cost
    return Optimum(power_kw, cost, batch.evs["price"][0].copy(), min(bound, cost))


def _with_the_oracle(episode: AnyEpisode, power_kw: Array, bound: float) -> tuple[Array, float]:
    """The better of the two solvers' schedules, and the higher of their bounds."""
    from evtx_gym.solvers import oracle  # Pyomo takes a second to import.

    cost = Trace(episode, power_kw).cost
    with suppress(oracle.SolverError):
        solution = oracle.solve_oracle(episode)
        bound = max(bound, solution.lower_bound)
        if solution.cost < cost:
            power_kw, cost = solution.power_kw, solution.cost
    if not cost - bound <= TOLERANCE * abs(cost) + 1e-6:
        warnings.warn(
            f"The best schedule found costs {cost:.6g}, and the proved bound is {bound:.6g}, so "
            "regret may be overstated by their difference. Prices or penalties that lie many "
            "powers of ten apart cause this.",
            stacklevel=3,
        )
    return power_kw, bound


def is_flow_problem(nodes: Sequence[Node], fairness: float, is_free: bool) -> bool:
    """Whether the offline problem is the paper's, which the exact flow solver takes."""
    return len(nodes) == 1 and isinstance(nodes[0].aging, ProxyAging) and not fairness and is_free


def price_rows(
    batch: Batch,
    rows: Array,
    by_flow: bool,
    tolerance: float,
    episode_at: Callable[[int], AnyEpisode],
) -> None:
    """Give rows what the regret reward needs. `episode_at` takes a position in `rows`."""
    if by_flow:
        decomposition.price_rows(batch, rows)
        return
    for position, row in enumerate(rows.tolist()):
        cost, proved = by_descent.price_row(batch, row, tolerance, by_descent.MOST_SWEEPS)
        if not proved and tolerance <= TOLERANCE:
            # The rewards sum to the plan's cost less the agent's, at any prices.
            last = batch.sites["steps"][row] - 1
            batch.steps["optimal_loss"][row, last] += optimum(episode_at(position)).cost - cost
