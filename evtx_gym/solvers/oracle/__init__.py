"""The oracle: Kelley's cutting-plane method on the Pyomo model, with HiGHS for the linear programs.

Each round adds tangents where the last solution lies, until its true cost meets the bound.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.solvers.highs import Highs

from evtx_gym.problem.episode import GridEpisode, check_episode
from evtx_gym.problem.network import ThermalAging
from evtx_gym.problem.trace import Trace
from evtx_gym.solvers import one_way
from evtx_gym.solvers.oracle.model import PhaseCosts, build_model, network_cost
from evtx_gym.support.arrays import Array

_RELATIVE_GAP = 2e-7
_RELATIVE_GAP_WITH_HEAT = 1e-5
_MOST_ROUNDS = 200
_TIME_LIMIT_SECONDS = 120.0
_TOLERANCE = 1e-9
_SLACK_KELVIN = 1e-8
_OPTIONS = {
    "primal_feasibility_tolerance": _TOLERANCE,
    "dual_feasibility_tolerance": _TOLERANCE,
    "small_matrix_value": 1e-12,
}


class SolverError(RuntimeError):
    """HiGHS did not prove a solution optimal."""


@dataclass(frozen=True, eq=False)
class OracleSolution:
    """The best schedule with perfect foresight.

    Attributes:
        power_kw: The schedule, as [EV, step]. It is negative where a battery gives.
        cost: Its cost.
        lower_bound: A cost that no schedule within the limit can beat.
    """

    power_kw: NDArray[np.float64]
    cost: float
    lower_bound: float


def solve_oracle(episode: GridEpisode) -> OracleSolution:
    """Solve an episode with Pyomo and HiGHS. A solver failure raises a `RuntimeError`.

    It solves the same relaxed problem as `optimum`, so it bounds every agent.
    """
    check_episode(episode)
    heats = any(isinstance(node.aging, ThermalAging) for node in episode.nodes)
    return solve_within(episode, _RELATIVE_GAP_WITH_HEAT if heats else _RELATIVE_GAP)


def solve_within(episode: GridEpisode, gap: float, binding: Array | None = None) -> OracleSolution:
    """Solve to this relative gap. `binding` has the `PhaseCosts` limits that are likely to bind."""
    if len(episode.arrival) == 0:
        idle = Trace(episode, np.zeros((0, episode.steps)))
        return OracleSolution(idle.power_kw, idle.cost, idle.cost)
    model = build_model(episode)
    cost = network_cost(model, episode) + model.unmet_cost + model.battery_cost
    if episode.phases:
        model.phases = PhaseCosts(model, episode, binding)
        cost += model.phases.cost
    model.cost = pyo.Objective(expr=cost)
    trace, bound = _cutting_planes(episode, model, partial(_cost, model), gap)
    taken_kw, given_kw = _values(episode, model.power_kw), _values(episode, model.given_kw)
    if one_way.is_mixed(taken_kw, given_kw):
        directions = one_way.choose_directions(episode, taken_kw, given_kw)
        for j, t in model.givers:
            (model.given_kw if directions[j, t] > 0 else model.power_kw)[j, t].setub(0.0)
        trace, _ = _cutting_planes(episode, model, partial(_cost, model), gap)
    return OracleSolution(trace.power_kw, trace.cost, min(bound, trace.cost))


def _cost(model: Any, trace: Trace) -> float:
    """The solution's cost. A trace of the net power misses what taking and giving at once loses."""
    episode = trace.episode
    if not model.given_kw:
        return trace.cost
    short = np.array([left_kwh.value for left_kwh in model.unmet_kwh.values()]) / episode.energy_kwh
    unmet_costs = episode.penalty * short * (1 - episode.fairness + episode.fairness * short)
    ev_costs = unmet_costs[~episode.is_storage].sum() + pyo.value(model.battery_cost)
    return float(trace.cost - trace.unmet_cost - trace.wear_cost - trace.storage_cost + ev_costs)


def aging_blind_schedule(episode: GridEpisode) -> NDArray[np.float64]:
    """The schedule with the least penalties that, among ties, charges as early as it can.

    It never gives, leaves storage idle, and knows nothing of voltage.
    """
    if len(episode.arrival) == 0:
        return np.zeros((0, episode.steps))
    model = build_model(episode)
    model.given_kw.fix(0.0)
    for j in np.flatnonzero(episode.is_storage).tolist():
        model.power_kw[j, :].fix(0.0)
    model.goal = pyo.Objective(expr=model.unmet_cost)
    least = _cutting_planes(episode, model, lambda trace: trace.unmet_cost, _RELATIVE_GAP)[1]
    if model.pieces:  # With fairness, just one split of the shortfall is the best.
        for unmet_kwh in model.unmet_kwh.values():
            unmet_kwh.setub(max(unmet_kwh.value, 0.0) + 1e-6)
    elif episode.penalty.any():
        model.keep_least = pyo.Constraint(expr=model.unmet_cost <= least + _TOLERANCE * (1 + least))
    site = [(t, charging_kw) for (n, t), charging_kw in model.charging_kw.items() if n == 0]
    model.goal.expr = sum((t - episode.steps) * charging_kw for t, charging_kw in site)
    _solve(_solver(), model)
    return _schedule(episode, model)


def _cutting_planes(
    episode: GridEpisode, model: Any, cost_of: Callable[[Trace], float], relative_gap: float
) -> tuple[Trace, float]:
    """Solve, and add tangents where the solution lies, until its true cost meets the bound."""
    solver, pieces = _solver(), model.pieces
    for piece in pieces:
        for point in piece.first_points:
            model.rules.add(piece.tangent(point))
    for _ in range(_MOST_ROUNDS):
        try:
            bound = _solve(solver, model)
        except SolverError:  # A start from the last round's basis can go wrong on steep tangents.
            bound = _solve(solver := _solver(), model)
        trace = Trace(episode, _schedule(episode, model))
        cost = cost_of(trace)
        allowed_gap = max(relative_gap * abs(cost), 2 * _TOLERANCE * max(len(pieces), 1))
        if cost - bound <= allowed_gap:
            return trace, bound
        before = len(model.rules)
        if model.phases:
            model.phases.add_violated(trace.power_kw)
        for piece in pieces:
            point = pyo.value(piece.argument)
            slack = 0.1 * allowed_gap / len(pieces) if piece.is_cost else _SLACK_KELVIN
            if piece.curve(point)[0] - piece.variable.value > slack:
                model.rules.add(piece.tangent(point))
        if len(model.rules) == before:  # The rest is HiGHS's tolerance times a very high price.
            return trace, bound
    raise SolverError(f"After {_MOST_ROUNDS} rounds, cost {cost} is still above {bound}.")


def _solver() -> Any:
    """A persistent HiGHS solver, which keeps its basis between rounds."""
    solver = Highs()
    solver.config.time_limit = _TIME_LIMIT_SECONDS
    solver.config.load_solutions = solver.config.raise_exception_on_nonoptimal_result = False
    solver.config.solver_options.set_value(_OPTIONS)
    # Between rounds constraints are added, and nothing else changes.
    updates = solver.config.auto_updates
    updates.update_vars = updates.update_constraints = updates.update_parameters = False
    updates.update_named_expressions = False
    return solver


def _solve(solver: Any, model: Any) -> float:
    """Solve the linear program, load its solution into the model, and return its objective."""
    result = solver.solve(model)
    if result.termination_condition != TerminationCondition.convergenceCriteriaSatisfied:
        raise SolverError(f"HiGHS stopped without an optimum: {result.termination_condition.name}.")
    result.solution_loader.load_vars()
    return float(result.incumbent_objective)


def _schedule(episode: GridEpisode, model: Any) -> Array:
    """The solution's net power as [EV, step], clipped to take off the solver's tolerance."""
    power_kw = _values(episode, model.power_kw) - _values(episode, model.given_kw)
    least_kw = -episode.batteries.discharge_kw[:, None] if episode.batteries else 0.0
    return np.clip(power_kw, least_kw, episode.max_kw[:, None])


def _values(episode: GridEpisode, variables: Any) -> Array:
    """The values of variables that are indexed by EV and step, and else 0."""
    values = np.zeros((len(episode.arrival), episode.steps))
    for at, variable in variables.items():
        values[at] = variable.value
    return values
