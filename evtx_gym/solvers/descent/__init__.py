"""The planner: block coordinate descent on an augmented Lagrangian, with a proved lower bound.

Each EV has a probability of still being there in each step, and its plan is its power if it is. The
network carries the expected load, and each possible departure pays for the shortfall by then.
`optimum` is the case in which stays are certain. MPC and the ceiling use the general case.

The problem leaves out `min_kw` and the env's cut at the hot-spot limit, which makes it convex.
In this package, n is a node, c a constraint, t a step of the plan, and i a step of an EV's stay.
"""

import numpy as np

from evtx_gym.solvers.descent.constraints import EXPORT, LIMITS, new_constraints
from evtx_gym.solvers.descent.inputs import BATTERY_STEP, Fleet, Plans, Site
from evtx_gym.solvers.descent.node_costs import new_node_costs
from evtx_gym.solvers.descent.schedules import cut_to_limits, cut_to_phase_limits, true_cost
from evtx_gym.solvers.descent.sweeps import least_ev_costs, run_sweeps
from evtx_gym.support.arrays import Array

_SWEEPS_PER_CHECK = 10
_EXACT, _ROUGH = (1e-9, 1e-11), (1e-6, 1e-4)  # The fleet's `damping` and `precision`.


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
        self.constraints = new_constraints(site)
        base_kw = self.constraints.base[LIMITS : LIMITS + len(site.nodes)]
        self.costs = new_node_costs(site, base_kw)
        evs["offset"] = evs["steps"].cumsum() - evs["steps"]
        size = evs["steps"].sum()
        plans = Plans._make([*np.zeros((4, size)), np.zeros(size, BATTERY_STEP)])
        plans.staying[:] = staying
        self._penalties = evs["penalty_per_kwh"] @ evs["energy_kwh"]
        typical_value = self._penalties / max(evs["energy_kwh"].sum(), 1e-300)
        typical_price = site.step_hours[0] * (max(typical_value, -site.price_per_kwh.min()) or 0.1)
        accuracy = _ROUGH if rough else _EXACT
        self.fleet = self.best = Fleet(evs, plans, site.step_hours, typical_price, *accuracy)
        self.cost, self.bound = np.inf, -np.inf
        self._site, self._sweeps, self._intercept = site, 0, 0.0

    def sweep(self, count: int) -> None:
        """Run so many more sweeps."""
        first, self._sweeps = self._sweeps, self._sweeps + count
        self._intercept = run_sweeps(self.costs, self.constraints, self.fleet, first, self._sweeps)

    def solve(self, tolerance: float, smallest_share: float, most_sweeps: int) -> bool:
        """Run up to so many more sweeps until `cost` and `bound` meet, and say whether they did.

        They meet within `tolerance` times the cost, which counts as at least `smallest_share` of
        all penalties together.
        """
        # The meter does not bill the base load's own peak and export.
        site, base_kw = self._site, self.costs.base_kw[0]
        unbilled = site.peak_price_per_kw * max(base_kw.max() - site.peak_from_kw, 0.0)
        unbilled -= self.constraints.max_multiplier[EXPORT] @ np.minimum(base_kw, 0.0)
        last_sweep = self._sweeps + most_sweeps
        while self._sweeps < last_sweep:
            self.sweep(_SWEEPS_PER_CHECK * (1 + self._sweeps // 200))  # Long runs check less often.
            self.bound = max(self.bound, self._intercept - unbilled + self._least_ev_costs())
            self._update_cost()
            allowed = tolerance * max(abs(self.cost), smallest_share * self._penalties, 1e-9)
            if -allowed <= self.cost - self.bound <= allowed < np.inf:
                return True
        return False

    def restrict(self, directions: Array) -> None:
        """Let each battery only take or only give in each step, and forget the best plans."""
        self.fleet.plans.battery["direction"] = directions
        self.cost, self.bound = np.inf, -np.inf

    def evaluate(self, fleet: Fleet, excess_price: float = 0.0) -> tuple[float, Array, Array]:
        """The cost of a fleet's plans, the network's part by step, and the constraints' values.

        `excess_price` is paid for each kW and step by which the plans violate a hard limit.
        """
        values = np.empty_like(self.constraints.value)
        step_costs = np.empty(values.shape[1])
        cost = true_cost(self.costs, self.constraints, fleet, excess_price, values, step_costs)
        return cost, step_costs, values

    def _least_ev_costs(self) -> float:
        return least_ev_costs(self.costs, self.constraints, self.fleet)

    def _update_cost(self) -> None:
        """Cut a copy of the plans to the limits, and keep it if it is the cheapest so far."""
        plans = self.fleet.plans
        copies = plans._replace(taken_kw=plans.taken_kw.copy(), given_kw=plans.given_kw.copy())
        fleet = self.fleet._replace(plans=copies)
        if len(self._site.lines):
            cut_to_phase_limits(self.constraints, fleet, len(self._site.step_hours))
        if cut_to_limits(self.constraints, fleet) and (cost := self.evaluate(fleet)[0]) < self.cost:
            self.best, self.cost = fleet, cost
