"""The offline problem as a readable Pyomo model, solved by HiGHS.

HiGHS's QP solver stalls on this problem, and would only cover alpha = 2. So the aging term is
held up by tangents, and more are added where the solution lies until cost and bound meet.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.solvers.highs import Highs

from evtx_gym import Episode, InputError, Trace

_RELATIVE_GAP = 2e-7
_FIRST_TANGENTS = 6
_MOST_ROUNDS = 200
_TIME_LIMIT_SECONDS = 120.0
_TOLERANCE = 1e-9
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
        power_kw: The schedule, as [EV, step].
        cost: Its true cost.
        lower_bound: A cost that no schedule within the limit can beat.
    """

    power_kw: NDArray[np.float64]
    cost: float
    lower_bound: float


def build_model(episode: Episode) -> Any:
    """The feasible schedules `power_kw[j, t]`, with `charging_kw[t]` and `unmet_cost`."""
    stays = [range(a, d + 1) for a, d in zip(episode.arrival, episode.departure, strict=True)]
    present: dict[int, list[int]] = {}
    for j, stay in enumerate(stays):
        for t in stay:
            present.setdefault(t, []).append(j)
    headroom_kw = np.maximum(episode.transformer.max_kw - episode.base_load_kw, 0).tolist()
    max_kw, energy_kwh = episode.max_kw.tolist(), episode.energy_kwh.tolist()

    model = pyo.ConcreteModel()
    model.evs = pyo.Set(initialize=range(len(stays)))
    model.steps = pyo.Set(initialize=sorted(present))  # Only those in which an EV is connected.
    pairs = [(j, t) for j, stay in enumerate(stays) for t in stay]
    model.power_kw = pyo.Var(pairs, bounds=lambda _, j, t: (0, max_kw[j]))
    model.unmet_kwh = pyo.Var(model.evs, bounds=(0, None))
    model.charging_kw = pyo.Var(model.steps, bounds=lambda _, t: (0, headroom_kw[t]))
    model.energy_balance = pyo.Constraint(
        model.evs,
        rule=lambda m, j: (
            episode.step_hours * sum(m.power_kw[j, t] for t in stays[j]) + m.unmet_kwh[j]
            == energy_kwh[j]
        ),
    )
    model.power_balance = pyo.Constraint(
        model.steps, rule=lambda m, t: sum(m.power_kw[j, t] for j in present[t]) == m.charging_kw[t]
    )
    value_per_kwh = (episode.penalty / episode.energy_kwh).tolist()
    model.unmet_cost = pyo.Expression(
        expr=sum(value_per_kwh[j] * model.unmet_kwh[j] for j in model.evs)
    )
    return model


def solve_oracle(episode: Episode) -> OracleSolution:
    """Solve an episode with Pyomo and HiGHS. A solver failure raises a `RuntimeError`."""
    if not isinstance(episode, Episode):
        raise InputError("solve_oracle() takes an Episode, such as scenario.episode(seed=0).")
    idle = Trace(episode, np.zeros((len(episode.arrival), episode.steps)))
    if len(episode.arrival) == 0:
        return OracleSolution(idle.power_kw, idle.cost, idle.cost)

    model, solver = build_model(episode), _solver()
    model.aging = pyo.Var(model.steps, bounds=(0, None))
    model.tangents = pyo.ConstraintList()
    idle_aging = _aging(episode, episode.base_load_kw)
    unaffected = idle_aging.sum() - idle_aging[list(model.steps)].sum()
    model.cost = pyo.Objective(expr=sum(model.aging.values()) + model.unmet_cost + unaffected)
    for t, most_kw in _useful_charging_kw(episode, model).items():
        for charging_kw in np.linspace(0, most_kw, _FIRST_TANGENTS if most_kw else 1):
            _add_tangent(episode, model, t, charging_kw)

    for _ in range(_MOST_ROUNDS):
        bound = _solve(solver, model)
        trace = Trace(episode, _schedule(episode, model))
        allowed_gap = max(_RELATIVE_GAP * trace.cost, 2 * _TOLERANCE * len(model.steps))
        if trace.cost - bound <= allowed_gap:
            return OracleSolution(trace.power_kw, trace.cost, min(bound, trace.cost))
        true_aging = _aging(episode, trace.load_kw)
        for t in model.steps:
            if true_aging[t] - model.aging[t].value > 0.1 * allowed_gap / len(model.steps):
                _add_tangent(episode, model, t, model.charging_kw[t].value)
    raise SolverError(f"After {_MOST_ROUNDS} rounds, cost {trace.cost} is still above {bound}.")


def oracle_schedule(episode: Episode) -> NDArray[np.float64]:
    """The schedule of `solve_oracle`."""
    return solve_oracle(episode).power_kw


def aging_blind_schedule(episode: Episode) -> NDArray[np.float64]:
    """The schedule with the least penalties that, among ties, charges as early as it can."""
    if len(episode.arrival) == 0:
        return np.zeros((0, episode.steps))
    model = build_model(episode)
    model.goal = pyo.Objective(expr=model.unmet_cost)
    least = _solve(_solver(), model)
    if episode.penalty.any():
        model.keep_least = pyo.Constraint(expr=model.unmet_cost <= least + _TOLERANCE * (1 + least))
    model.goal.expr = sum((t - episode.steps) * model.charging_kw[t] for t in model.steps)
    _solve(_solver(), model)
    return _schedule(episode, model)


def _aging(episode: Episode, load_kw: Any) -> Any:
    return np.abs(load_kw / episode.transformer.rated_kw) ** episode.transformer.alpha


def _useful_charging_kw(episode: Episode, model: Any) -> dict[int, float]:
    """Per step, the most charging worth a tangent. Steeper ones only hurt the LP's numerics."""
    rated_kw, alpha = episode.transformer.rated_kw, episode.transformer.alpha
    best_value = (episode.penalty / episode.energy_kwh).max()
    with np.errstate(over="ignore"):
        break_even_pu = (best_value * rated_kw * episode.step_hours / alpha) ** (1 / (alpha - 1))
    useful = {}
    for t in model.steps:
        connected = (episode.arrival <= t) & (t <= episode.departure)
        worth_kw = max(break_even_pu * rated_kw - episode.base_load_kw[t], 0.0)
        useful[t] = min(model.charging_kw[t].ub, episode.max_kw[connected].sum(), worth_kw)
    return useful


def _add_tangent(episode: Episode, model: Any, t: int, charging_kw: float) -> None:
    rated_kw, alpha = episode.transformer.rated_kw, episode.transformer.alpha
    load_kw = episode.base_load_kw[t] + charging_kw
    slope = float(alpha * np.sign(load_kw) * abs(load_kw / rated_kw) ** (alpha - 1) / rated_kw)
    intercept = float(_aging(episode, load_kw) - slope * charging_kw)
    model.tangents.add(model.aging[t] >= intercept + slope * model.charging_kw[t])


def _solver() -> Any:
    solver = Highs()
    solver.config.time_limit = _TIME_LIMIT_SECONDS
    solver.config.load_solutions = solver.config.raise_exception_on_nonoptimal_result = False
    for option, value in _OPTIONS.items():
        solver.config.solver_options[option] = value
    # Between rounds constraints are added, and nothing else changes.
    updates = solver.config.auto_updates
    updates.update_vars = updates.update_constraints = updates.update_parameters = False
    updates.update_named_expressions = False
    return solver


def _solve(solver: Any, model: Any) -> float:
    result = solver.solve(model)
    if result.termination_condition != TerminationCondition.convergenceCriteriaSatisfied:
        raise SolverError(f"HiGHS stopped without an optimum: {result.termination_condition.name}.")
    result.solution_loader.load_vars()
    return float(result.incumbent_objective)


def _schedule(episode: Episode, model: Any) -> NDArray[np.float64]:
    power_kw = np.zeros((len(episode.arrival), episode.steps))
    for (j, t), variable in model.power_kw.items():
        power_kw[j, t] = variable.value
    return np.clip(power_kw, 0, episode.max_kw[:, None])
