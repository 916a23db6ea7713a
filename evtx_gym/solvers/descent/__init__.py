"""The planner: block coordinate descent on an augmented Lagrangian, with a proved lower bound.

Each EV has a probability of still being there in each step, and its plan is its power if it is. The
network carries the expected load, and each possible departure pays for the shortfall by then.
`optimum` is the case in which stays are certain. MPC and the ceiling use the general case.

The problem leaves out `min_kw` and the env's cut at the hot-spot limit, which makes it convex.
In this package, n is a node, c a constraint, t a step of the plan, and i a step of an EV's stay.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from evtx_gym.solvers.descent.constraints import BASE, CAP, EXPORT, LIMITS, Constraints
from evtx_gym.solvers.descent.inputs import PLAN_STEP, POINT, Fleet, Site
from evtx_gym.solvers.descent.node_costs import new_node_costs
from evtx_gym.solvers.descent.schedules import cut_to_limits, true_cost
from evtx_gym.solvers.descent.sweeps import (
    SWEEPS_PER_CHECK,
    least_ev_costs,
    run_sweeps,
    write_prices,
)
from evtx_gym.support.arrays import Array

_SWEEPS_PER_ACTIVATION, _SWEEPS_PER_PRUNING = 5, 20
# Most days are proved within so many sweeps. On the others, plans and multipliers circle around
# the optimum, so that their means are several times nearer to it than their last values.
_EARLY_SWEEPS = 150
# An EV that has settled stops minding slack constraints, and may then jump far across one. Where
# many bind, such jumps never end, so in late sweeps its reach is at least this share of its power.
_LATE_REACH = 0.15
# Early sweeps skip the EVs that have settled, except where many limits on phases would then swing.
# A rough plan is played without a proof, so it starts skipping later.
_SKIP, _FIRST_SKIP, _FIRST_ROUGH_SKIP = 0.3, 5, 25
# A factor on all penalty weights. Most days are solved at 1. Higher ones find cheaper plans and
# lower ones higher bounds, so it rises several times, each time over a wider range.
_RISES = (1, 1, 3), (1, 10, 7), (1, 30, 9), (0.1, 100, 11), (1e-3, 1e3, 20)
_PENALTY_SCALES = np.concatenate([np.geomspace(*rise) for rise in _RISES])
_SWEEPS_PER_SCALE = 100
_EXACT, _ROUGH = (1e-9, 1e-11), (1e-6, 1e-4)  # The fleet's `damping` and `precision`.
_FIRST_POINTS = 2**13


class Planner:
    """Improves the plans of a fleet, starting from no charging.

    Args:
        site: The network, and its series over the steps to plan.
        evs: `PLANNED_EV` records. The planner writes their `offset` and `price`.
        staying: The probability that an EV is there, for each step of each stay in turn.
        rough: Solve each EV's plan only roughly, which is faster and enough for a controller.

    Attributes:
        best: The fleet with the cheapest plans that `solve` has found within the limits.
        cost: Their cost.
        bound: The highest lower bound that `solve` has proved.
    """

    def __init__(self, site: Site, evs: Array, staying: Array | float, rough: bool = False) -> None:
        self.constraints = Constraints(site)
        base_kw = self.constraints.cells[BASE, LIMITS : LIMITS + len(site.nodes)]
        self.costs = new_node_costs(site, base_kw)
        evs["offset"] = evs["steps"].cumsum() - evs["steps"]
        plans, points = np.zeros(evs["steps"].sum(), PLAN_STEP), np.empty(_FIRST_POINTS, POINT)
        plans["staying"], model = staying, np.empty((3, len(site.step_hours)))
        self._penalties = evs["penalty_per_kwh"] @ evs["energy_kwh"]
        typical_value = self._penalties / max(evs["energy_kwh"].sum(), 1e-300)
        typical_price = site.step_hours[0] * (max(typical_value, -site.price_per_kwh.min()) or 0.1)
        accuracy = _ROUGH if rough else _EXACT
        self.fleet = self.best = Fleet(evs, plans, model, points, typical_price, *accuracy)
        self.cost, self.bound = np.inf, -np.inf
        self._skipping = range(_FIRST_ROUGH_SKIP if rough else _FIRST_SKIP, _EARLY_SWEEPS)
        self._site, self._sweeps, self._intercept = site, 0, 0.0

    @property
    def penalty_scale(self) -> float:
        """The factor on all penalty weights in the next sweep."""
        return _PENALTY_SCALES[self._sweeps // _SWEEPS_PER_SCALE % len(_PENALTY_SCALES)]

    def sweep(self, count: int) -> None:
        """Run so many more sweeps. After the first few, constraints are activated less often."""
        last = self._sweeps + count
        while (first := self._sweeps) < last:
            period = 1 if first < _SWEEPS_PER_ACTIVATION else _SWEEPS_PER_ACTIVATION
            if first % period == 0:
                self.constraints.activate(self.fleet, prune=first % _SWEEPS_PER_PRUNING == 0)
            end = min(first - first % period + period, last)
            skips = first in self._skipping and not self.constraints.has_phases
            settings = first, end, self.penalty_scale, _SKIP * skips
            network = self.costs, self.constraints.active
            self._intercept, self._sweeps = self._with_room(run_sweeps, *network, *settings), end

    def solve(self, tolerance: float, smallest_share: float, most_sweeps: int) -> bool:
        """Run up to so many more sweeps until `cost` and `bound` meet, and say whether they did.

        They meet within `tolerance` times the cost, which counts as at least `smallest_share` of
        all penalties together.
        """
        # The meter does not bill the base load's own peak and export.
        site, export = self._site, self.constraints.cells[:, EXPORT]
        unbilled = site.peak_price_per_kw * max(export[BASE].max() - site.peak_from_kw, 0.0)
        unbilled -= export[CAP] @ np.minimum(export[BASE], 0.0)
        last_sweep = self._sweeps + most_sweeps
        least_cost = max(smallest_share * self._penalties, 1e-9)
        while self._sweeps < last_sweep:
            is_late = self._sweeps >= _EARLY_SWEEPS
            intercept, fleet = self._sweep_to_mean() if is_late else self._sweep_to_tangent()
            bound = intercept - unbilled + self._least_ev_costs(fleet, is_late)
            self.bound = max(self.bound, bound)
            # No plan can be proved yet while the EVs could save much by themselves.
            is_near = fleet.evs["gap"].sum() < 2 * tolerance * max(abs(self.bound), least_cost)
            if is_near or self._sweeps >= last_sweep:
                self._update_cost(fleet)
            allowed = tolerance * max(abs(self.cost), least_cost)
            if -allowed <= self.cost - self.bound <= allowed < np.inf:
                return True
        return False

    def restrict(self, directions: Array) -> None:
        """Let each battery only take or only give in each step, and forget the best plans."""
        self.fleet.plans["direction"], self.fleet.evs["reach_kwh"] = directions, np.inf
        self.cost, self.bound = np.inf, -np.inf

    def evaluate(self, fleet: Fleet, excess_price: float = 0.0) -> tuple[float, Array]:
        """The cost of a fleet's plans, and the network's part of it by step.

        `excess_price` is paid for each kW and step by which the plans violate a hard limit.
        """
        self.constraints.measure(fleet)
        step_costs = np.empty(len(self._site.step_hours))
        own = true_cost(self.costs, self.constraints.active, fleet, excess_price, step_costs)
        return own + step_costs.sum(), step_costs

    def _sweep_to_tangent(self, count: int = SWEEPS_PER_CHECK) -> tuple[float, Fleet]:
        """Run sweeps. Returns the network's tangent: its intercept, and a fleet with gradients."""
        self.sweep(count)
        write_prices(self.fleet, self.costs, self.constraints.active)
        return self._intercept, self.fleet

    def _sweep_to_mean(self) -> tuple[float, Fleet]:
        """Run a quarter more sweeps, and return the means of their tangents and of their plans.

        A mean of tangents also lies under the cost, so it gives a true lower bound.
        """
        count = 2 * (self._sweeps // (4 * SWEEPS_PER_CHECK))
        intercept, evs, mean = 0.0, self.fleet.evs, self.fleet.copy()
        for done in range(1, count + 1):
            evs["reach_kw"] = np.maximum(evs["reach_kw"], _LATE_REACH * evs["max_kw"])
            intercept += self._sweep_to_tangent(SWEEPS_PER_CHECK // 2)[0]
            for name in ("taken_kw", "given_kw", "gradient", "share_price"):
                mean.plans[name] += (self.fleet.plans[name] - mean.plans[name]) / done
        return intercept / count, mean

    def _least_ev_costs(self, fleet: Fleet, is_exact: bool) -> float:
        plans = (fleet.copy() if is_exact or fleet.evs["capacity_kwh"].any() else fleet).plans
        return self._with_room(least_ev_costs, plans, is_exact)

    def _with_room(self, kernel: Callable[..., float], *arguments: Any) -> float:
        """Call a kernel on the fleet, and again with more room if a battery's curves outgrow it."""
        while True:
            try:
                return kernel(self.fleet, *arguments)
            except BufferError:
                self.fleet = self.fleet._replace(points=np.empty(4 * len(self.fleet.points), POINT))

    def _update_cost(self, fleet: Fleet) -> None:
        """Cut a copy of the plans to the limits, and keep it if it is the cheapest so far."""
        fleet = fleet.copy()
        keeps_limits = cut_to_limits(self.constraints, fleet, len(self._site.step_hours))
        if keeps_limits and (cost := self.evaluate(fleet)[0]) < self.cost:
            self.best, self.cost = fleet, cost
