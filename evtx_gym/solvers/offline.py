"""The best schedule for an episode that is known in advance, from whichever solver fits it."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evtx_gym.core import aging, regret
from evtx_gym.core.state import THERMAL, Batch, Equipment, Row, batch_of, row_of
from evtx_gym.problem.episode import GridEpisode, check_constraint, check_episode
from evtx_gym.problem.network import ProxyAging
from evtx_gym.solvers import decomposition, one_way
from evtx_gym.solvers.descent import Planner
from evtx_gym.solvers.descent.battery_plan import battery_in, left_after
from evtx_gym.solvers.descent.constraints import BASE, LIMITS, MULTIPLIER, PEAK, UPPER, VALUE
from evtx_gym.solvers.descent.inputs import Fleet, read_episode, stay_of
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import inner_kernel, kernel

TOLERANCE = 1e-4  # The most by which a cost may pass its bound, as a share of the cost.
SITE_TOLERANCE = 8e-4  # The same with batteries, sun, a meter or phases.
# A cost counts as at least this share of all penalties together. With equipment the share is
# larger, since earnings can bring a cost near 0.
_SMALLEST_COST, SMALLEST_SITE_COST = 2e-7, 0.01
MOST_SWEEPS = 5000
_MOST_ONE_WAY_SWEEPS = 300
_LIFE_PRICES = 1e-4, 1e4  # The range in which `constrained_bounds` searches, per hour of life.
_SEARCH_EPISODES = 32

_EpisodeAt = Callable[[int], GridEpisode]


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best schedule with perfect foresight, if chargers had no `min_kw` and heat no hard limit.

    Attributes:
        power_kw: The schedule, as [EV, step]. It is negative where a battery gives.
        cost: Its cost.
        price_per_kwh: Per EV, the dual price μ of its energy. With a battery, as it arrives.
        lower_bound: A cost that no agent that keeps the limits can beat. It is within 1e-4 of
            `cost`, and equals it on the paper's problem, which is solved exactly. With batteries,
            sun, a meter or phases, it is within 1e-3 of `cost`, or of 1% of all penalties.
            The gap can be wider where a battery earns by its losses, under negative prices: the
            bound lets it share a step between taking and giving.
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
    planner, is_proved = _descend(batch_of(episode), 0, lambda: episode, tolerance_of(episode))
    prices, bound = planner.fleet.evs["price"].copy(), float(min(planner.bound, planner.cost))
    best = Optimum(_power_kw(planner.best, episode), planner.cost, prices, bound)
    return best if is_proved else _with_the_oracle(episode, best, planner)


def unproved_schedule(episode: GridEpisode, most_sweeps: int) -> Array:
    """The best power, as [EV, step], that block descent finds within so many sweeps."""
    planner, _ = _descend(batch_of(episode), 0, lambda: episode, TOLERANCE, most_sweeps)
    return _power_kw(planner.best, episode)


def constrained_bounds(episodes: Sequence[GridEpisode], constraint: str) -> Array:
    """Bound the cost that stays in the reward, for agents that keep an env's `constraint`.

    Under "limits" that is each episode's lower bound. Under "life" it is the bound at a price λ for
    life, less λ times the budget. By weak duality the mean of these is a bound at any λ, for agents
    whose mean loss of life keeps the budget. The best λ is searched for on the first episodes.
    """
    from scipy.optimize import minimize_scalar

    check_constraint(constraint, episodes[0].nodes)
    if constraint == "limits":
        return np.array([optimum(episode).lower_bound for episode in episodes])

    def bounds(chosen: Sequence[GridEpisode], price: float) -> Array:
        budgets = np.array([episode.budget("life") for episode in chosen])
        return [optimum(e.at_life_price(price)).lower_bound for e in chosen] - price * budgets

    found = minimize_scalar(
        lambda log_price: -bounds(episodes[:_SEARCH_EPISODES], np.exp(log_price)).mean(),
        bounds=np.log(_LIFE_PRICES),
        options={"xatol": 0.1},
    )
    return bounds(episodes, float(np.exp(found.x)))


def _descend(
    batch: Batch, row: int, episode: Callable[[], GridEpisode], tolerance: float, sweeps: int = 0
) -> tuple[Planner, bool]:
    """Plan a batch's row with certain stays. Returns the planner, and whether it has a proof.

    `episode` gives the row's episode, which is seldom needed. `sweeps` replaces the usual limit.
    """
    planner = Planner(*read_episode(batch, row), staying=1.0)
    share = _SMALLEST_COST if batch.equipment is None else SMALLEST_SITE_COST
    is_proved, bound = planner.solve(tolerance, share, sweeps or MOST_SWEEPS), planner.bound
    plans = planner.best.plans
    if batch.equipment is not None and one_way.is_mixed(plans["taken_kw"], plans["given_kw"]):
        day = episode()
        taken_kw, given_kw = (_by_step(kw, day) for kw in (plans["taken_kw"], plans["given_kw"]))
        planner.restrict(one_way.choose_directions(day, taken_kw, given_kw)[_is_there(day)])
        planner.solve(tolerance, share, _MOST_ONE_WAY_SWEEPS)
        planner.bound = bound  # The new one holds only for these directions.
    return planner, is_proved


def _is_there(episode: GridEpisode) -> Array:
    steps = np.arange(episode.steps)
    return (episode.arrival[:, None] <= steps) & (steps <= episode.departure[:, None])


def _by_step(by_stay: Array, episode: GridEpisode) -> Array:
    """Spread the values of all stays, one after the other, into [EV, step]."""
    values = np.zeros((len(episode.arrival), episode.steps))
    values[_is_there(episode)] = by_stay
    return values


def _power_kw(fleet: Fleet, episode: GridEpisode) -> Array:
    return _by_step(fleet.plans["taken_kw"] - fleet.plans["given_kw"], episode)


def tolerance_of(site: Any) -> float:
    """The relative gap between cost and bound that is proved on an episode or a scenario."""
    return SITE_TOLERANCE if site.features else TOLERANCE


def _with_the_oracle(episode: GridEpisode, best: Optimum, planner: Planner) -> Optimum:
    """The better of the two solvers' schedules, and the higher of their bounds."""
    from evtx_gym.solvers import oracle  # Pyomo takes a second to import.

    with suppress(oracle.SolverError):
        binding = np.sign(planner.constraints.by_phase(MULTIPLIER))
        solution = oracle.solve_within(episode, 0.5 * tolerance_of(episode), binding)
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
    """Whether an episode or a scenario is the paper's problem, given whether its energy is free."""
    is_plain = is_free and not site.fairness and not site.features
    return is_plain and len(site.nodes) == 1 and isinstance(site.nodes[0].aging, ProxyAging)


def price_rows(
    batch: Batch, rows: Array, by_flow: bool, tolerance: float, episode_at: _EpisodeAt
) -> None:
    """Give a batch's rows what the regret reward needs: dual prices, and the optimum's losses.

    Args:
        batch: The batch, with the rows' episodes written.
        rows: The rows to solve.
        by_flow: Whether they are flow problems.
        tolerance: The gap to prove. A looser one than `optimum`'s never calls the oracle.
        episode_at: Gives the episode at a position in `rows`.
    """
    if by_flow:
        decomposition.price_rows(batch, rows)
        return
    for position, row in enumerate(rows.tolist()):
        planner, is_proved = _descend(batch, row, partial(episode_at, position), tolerance)
        _, step_costs = planner.evaluate(planner.best)
        if not is_proved and tolerance <= SITE_TOLERANCE:
            # The rewards sum to the plan's cost less the agent's, at any prices.
            step_costs[-1] += optimum(episode_at(position)).cost - planner.cost
        _write_network_prices(batch, row, planner)
        limits = planner.constraints.cells[:, LIMITS : LIMITS + len(planner.costs.nodes)]
        load_kw = limits[BASE] + limits[VALUE]
        _write_optimal_losses(batch, batch.equipment, row, planner.best, load_kw, step_costs)


def _write_network_prices(batch: Batch, row: int, planner: Planner) -> None:
    """Copy the dual prices of heat and of the peak into a batch's row."""
    heat, peak = planner.costs.heat.T, planner.constraints.cells[:, PEAK]
    steps, nodes = heat.shape
    for lag, name in enumerate(("oil_price", "winding_price")):
        batch.heat_prices[row, :steps, :nodes, lag] = heat[name]
    if (equipment := batch.equipment) is not None:
        from_then_on = peak[MULTIPLIER, ::-1].cumsum()[::-1]
        equipment.steps["peak_worth"][row, : steps + 1] = np.append(from_then_on, 0.0)
        meter = equipment.sites[row]
        meter["best_peak_kw"] = peak[UPPER, 0] + peak[BASE, 0]
        meter["peak_kw"] = meter["peak_from_kw"]


@kernel(allocates=False)
def _write_optimal_losses(
    batch: Batch, equipment: Equipment | None, number: int, fleet: Fleet, kw: Array, costs: Array
) -> None:
    """Write each step's loss along the best plans: its cost, plus the change in the potential.

    `kw` is the load as [node, step], and `costs` has the network's cost in each step. The
    batch's `equipment` is an argument, since numba drops the code for None only then.
    """
    row = row_of(batch, number)
    for t, cost in enumerate(costs):
        loss = cost - regret.stored_cost(row, equipment, t)
        for n, node in enumerate(row.nodes[: len(kw)]):  # The planner left them at the start.
            if node.aging == THERMAL:
                aging.heat_up(node, kw[n, t], row.steps[t].ambient_c, row.site.step_hours)
        if equipment is not None:
            meter = equipment.sites[number]
            meter.peak_kw = max(meter.peak_kw, kw[0, t])
        row.steps[t].optimal_loss = loss + regret.stored_cost(row, equipment, t + 1)
    for j in range(len(fleet.evs)):
        _add_ev_losses(row, equipment, fleet, j)


@inner_kernel
def _add_ev_losses(row: Row, equipment: Equipment | None, fleet: Fleet, j: int) -> None:
    """Give EV j its dual prices, and add its wear and the change in its potential to the losses."""
    ev, hours = fleet.evs[j], row.site.step_hours
    plan, battery, left_kwh = fleet.plans[stay_of(ev)], battery_in(ev), ev.need_kwh
    row.evs[j].price = ev.price
    if equipment is not None and ev.capacity_kwh > 0.0:
        for i, step in enumerate(plan):
            equipment.prices[row.number, j, ev.arrival + i] = step.kwh_value
    for t, step in enumerate(plan, ev.arrival):
        before_kwh, left_kwh = left_kwh, left_after(battery, step, left_kwh)
        if equipment is not None and ev.capacity_kwh > 0.0:
            loss = battery.wear_per_kwh * step.given_kw * hours
            loss -= regret.battery_worth(row, equipment, j, t, before_kwh)
            loss += regret.battery_worth(row, equipment, j, t + 1, left_kwh)
        else:
            loss = regret.ev_term(row.site, row.evs[j], t, before_kwh, step.taken_kw * hours)
        row.steps[t].optimal_loss += loss
