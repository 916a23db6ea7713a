"""A bound on what a day costs an agent that cannot see how long drivers stay or what they need.

This is an information relaxation: the agent is shown the arrivals, statements, loads and weather.
The network's cost is convex, so it is at least the cost of the expected load. Against prices on
that load each EV plans by itself, and any prices give a true bound. The planner finds good ones.

An EV's hidden energy comes out before it is full. The env caps a request at the true need before it
shares a shortage, so what an EV gets depends on its need once that is less than one step's energy.
Its need is therefore split. The *tail*, its last step's worth, counts as known as soon as it is
reached, and is then bought when it pays best. For the part before, a plan says how much the EV is
offered by the end of each step. The best plan at given prices is found by dynamic programming on a
grid of offers. Its cost is not convex in the plan, so the EV follows a random mixture of such
plans, which pairwise Frank-Wolfe steps improve.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evtx_gym.core.state import batch_of
from evtx_gym.problem.episode import GridEpisode
from evtx_gym.solvers.descent import Planner
from evtx_gym.solvers.descent.constraints import Constraints, add_penalty_terms, add_scaled
from evtx_gym.solvers.descent.inputs import Fleet, leaving, plan_of, read_episode
from evtx_gym.solvers.descent.node_costs import NodeCosts
from evtx_gym.solvers.descent.sweeps import add_load, model_node_costs, penalty_scale
from evtx_gym.solvers.offline import SMALLEST_SITE_COST
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import inner_kernel, kernel

_TOLERANCE = 1e-3
_MOST_SWEEPS = 1500
_CELLS = 128  # About so many make up an EV's grid of offers.
_PLANS = 16  # In a mixture.
_SWEEPS_PER_NEW_PLAN = 3
_FRANK_WOLFE_STEPS = 4
_TAKEN, _SHORTFALL, _TAILS = range(3)  # The rows of `_offer_table`. There are several for the tail.
_TAIL_VALUES = 6


class Belief(NamedTuple):
    """What may be true of one EV, given its statement. Stay and energy are independent."""

    leaving: Array  # The probability that each step is its last, up to the last one possible.
    energy_kwh: Array
    probability: Array  # Of each of those energies.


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


class _Mixtures(NamedTuple):
    """The plans of the EVs that hide their energy. The first axis is the EV."""

    tables: Array  # From `_offer_table`, with zeros after its `points`.
    tail_values: Array
    points: Array
    stride: Array
    load_kw: Array  # [EV, plan, step]: expected.
    shortfall: Array  # [EV, plan]: the expected penalty.
    probability: Array  # [EV, plan].


def online_bound(episode: GridEpisode, beliefs: Sequence[Belief]) -> OnlineBound:
    """The bound for a day, with a belief for each of its EVs."""
    planner = _MixingPlanner(episode, beliefs)
    planner.solve(_TOLERANCE, SMALLEST_SITE_COST, _MOST_SWEEPS)
    luck = sum(planner.luck(episode, j, belief) for j, belief in enumerate(beliefs))
    return OnlineBound(planner.bound, planner.cost - planner.bound, float(luck))


class _MixingPlanner(Planner):
    """The planner for drivers of whom there are only beliefs. It never sees the truth."""

    def __init__(self, day: GridEpisode, beliefs: Sequence[Belief]) -> None:
        batch = batch_of(day)
        batch.evs["energy_kwh"][0] = [belief.energy_kwh @ belief.probability for belief in beliefs]
        site, evs = read_episode(batch, 0)
        evs["steps"] = [len(belief.leaving) for belief in beliefs]
        evs["hides_energy"] = [len(belief.energy_kwh) > 1 for belief in beliefs]
        staying = np.concatenate([[], *(b.leaving[::-1].cumsum()[::-1] for b in beliefs)])
        super().__init__(site, evs, staying)

        hiding = np.flatnonzero(evs["hides_energy"]).tolist()
        tables = {j: _offer_table(day, j, beliefs[j]) for j in hiding}
        most_points = max((table.shape[1] for table, *_ in tables.values()), default=0)
        most_steps = evs["steps"][hiding].max(initial=0)
        self._mixtures = mixtures = _Mixtures(
            tables=np.zeros((len(evs), _TAILS + _TAIL_VALUES, most_points)),
            tail_values=np.zeros((len(evs), _TAIL_VALUES)),
            points=np.zeros(len(evs), np.int64),
            stride=np.zeros(len(evs), np.int64),
            load_kw=np.zeros((len(evs), _PLANS, most_steps)),
            shortfall=np.zeros((len(evs), _PLANS)),
            probability=np.zeros((len(evs), _PLANS)),
        )
        for j, (
            table,
            tail_values,
            stride,
        ) in tables.items():  # Each starts with one plan, to take nothing.
            mixtures.points[j], mixtures.stride[j] = table.shape[1], stride
            mixtures.tables[j, :, : table.shape[1]], mixtures.tail_values[j] = table, tail_values
            mixtures.shortfall[j], mixtures.probability[j, 0] = table[_SHORTFALL, 0], 1.0

    def sweep(self, count: int) -> None:
        for _ in range(count):
            if self._sweeps and self._mixtures.tables.size:  # The first sweep builds the model.
                _remix(self.costs, self.constraints, self.fleet, self._mixtures, self._sweeps)
            super().sweep(1)

    def _least_ev_costs(self) -> float:
        least = super()._least_ev_costs()
        load_kw = np.empty(self._mixtures.load_kw.shape[2])
        for j in np.flatnonzero(self._mixtures.points).tolist():
            prices = self.fleet.plans.price_per_kw[self.fleet.evs["offset"][j] :]
            least += _best_plan(self.fleet, self._mixtures, j, prices, load_kw)[0]
        return least

    def _update_cost(self) -> None:
        """An expected load cannot be cut to the limits, so it pays dearly for passing them."""
        highest = np.abs(self.fleet.plans.price_per_kw).max(initial=self.fleet.typical_price)
        shortfall = np.vdot(self._mixtures.probability, self._mixtures.shortfall)
        self.cost = self.evaluate(self.fleet, excess_price=2 * highest)[0] + shortfall

    def luck(self, day: GridEpisode, j: int, belief: Belief) -> float:
        """What EV j's plan costs with its true stay and energy, less what it expects to cost."""
        ev, plans, hours = self.fleet.evs[j], self.fleet.plans, day.step_hours
        stay = slice(ev["offset"], ev["offset"] + ev["steps"])
        given_kw, wear_per_kwh, round_trip = plans.given_kw[stay], 0.0, 1.0
        if ev["capacity_kwh"] > 0:
            wear_per_kwh, round_trip = ev["wear_per_kwh"], ev["efficiency"] ** 2
        offered_kwh = np.cumsum(plans.taken_kw[stay] - given_kw / round_trip) * hours
        if ev["hides_energy"]:  # Its plan has what it expects to take.
            offers_kwh = np.linspace(0, belief.energy_kwh.max(), _CELLS)
            taken_kwh = np.minimum(offers_kwh[:, None], belief.energy_kwh) @ belief.probability
            offered_kwh = np.interp(offered_kwh, taken_kwh, offers_kwh)
        # From here on, arrays are [energy, last step], with the true energy last.
        energy_kwh = np.append(belief.energy_kwh, day.energy_kwh[j])[:, None]
        gained_kwh = np.minimum(offered_kwh, energy_kwh)
        net_kw = np.diff(gained_kwh, prepend=0) / hours + given_kw * (1 / round_trip - 1)
        bills = plans.price_per_kw[stay] * net_kw + wear_per_kwh * given_kw * hours
        cost = bills.cumsum(axis=1) + _penalty(day, j, energy_kwh, energy_kwh - gained_kwh)
        true_cost = cost[-1, min(day.departure[j] - day.arrival[j], ev["steps"] - 1)]
        return true_cost - belief.probability @ cost[:-1] @ belief.leaving


def _penalty(day: GridEpisode, j: int, energy_kwh: Array, left_kwh: Array) -> Array:
    """What EV j costs if it needed so much energy, and leaves with so much to go."""
    unfairness = 1 - day.fairness + day.fairness * left_kwh / energy_kwh
    return day.penalty_per_kwh[j] * left_kwh * unfairness


def _offer_table(day: GridEpisode, j: int, belief: Belief) -> tuple[Array, Array, int]:
    """What EV j can expect from each offer on a grid, for the part of its need before the tail.

    That part is rounded down to the grid, and a step at full power spans a whole number of cells.
    So no plan off the grid beats the best one on it. Every rounding here is in the EV's favour.

    Returns:
        A table with a column for each offer. Its rows are the energy that the EV takes, its penalty
        if it buys no tail, and the kWh of tail that it has reached, by their value. Then those
        values, and the number of cells in a step.
    """
    step_kwh, energy_kwh = day.max_kw[j] * day.step_hours, belief.energy_kwh
    most_kwh = np.clip(energy_kwh.max() - step_kwh, 1e-9, step_kwh * len(belief.leaving))
    stride = math.ceil(_CELLS * min(step_kwh / most_kwh, 1))
    cell_kwh = min(step_kwh, most_kwh) / stride
    before_tail = np.maximum(energy_kwh - step_kwh, 0) // cell_kwh  # In cells, as are the offers.
    offers = np.arange(math.ceil(most_kwh / cell_kwh) + 1)[:, None]
    taken_kwh = np.minimum(offers, before_tail) * cell_kwh
    # Between two offers the penalty is a parabola, which dips under its chord by this at the most.
    dip = day.penalty_per_kwh[j] * day.fairness * cell_kwh**2 / (4 * energy_kwh)
    penalties = _penalty(day, j, energy_kwh, energy_kwh - taken_kwh) - dip

    # A kWh of tail is worth more, the larger the share that is unmet. Each is split between the two
    # nearest of a few such shares, by integrating their hat functions. That keeps its mean value.
    tail_shares = 1 - before_tail * cell_kwh / energy_kwh
    spacing = tail_shares.max() / (_TAIL_VALUES - 1)
    shares = spacing * np.arange(-1, _TAIL_VALUES + 1)
    hats = np.diff(np.maximum(tail_shares[:, None] - shares, 0) ** 2, 2) / (2 * spacing)
    hats[:, 0] -= spacing / 2
    tails_kwh = (offers >= before_tail) @ (hats * (energy_kwh * belief.probability)[:, None])
    values = day.penalty_per_kwh[j] * (1 - day.fairness + 2 * day.fairness * shares[1:-1])
    return np.vstack([[taken_kwh, penalties] @ belief.probability, tails_kwh.T]), values, stride


@kernel
def _remix(
    costs: NodeCosts, constraints: Constraints, fleet: Fleet, mixtures: _Mixtures, sweep: int
) -> None:
    """One sweep over the EVs that hide their energy. Now and then each gets a new best plan."""
    for j, ev in enumerate(fleet.evs):
        if not ev.hides_energy:
            continue
        plan = plan_of(fleet, ev)
        gradient, curvature, change_kw = np.zeros((3, ev.steps))
        model_node_costs(costs, ev, gradient, curvature)
        add_penalty_terms(constraints, ev, penalty_scale(sweep), gradient, curvature)
        if (sweep + j) % _SWEEPS_PER_NEW_PLAN == 0:
            k = _spare_plan(mixtures.load_kw[j], mixtures.shortfall[j], mixtures.probability[j])
            found = _best_plan(fleet, mixtures, j, gradient, mixtures.load_kw[j, k])
            mixtures.shortfall[j, k] = found[1]
        for _ in range(_FRANK_WOLFE_STEPS):
            _shift_probability(mixtures, j, gradient, curvature, change_kw)
        for i in range(ev.steps):
            plan.taken_kw[i] += change_kw[i] / plan.staying[i]
        add_load(costs, constraints, ev, change_kw)


@kernel
def _best_plan(
    fleet: Fleet, mixtures: _Mixtures, j: int, price_per_kw: Array, load_kw: Array
) -> tuple[float, float]:
    """Write the expected load of EV j's best plan at these prices, by dynamic programming.

    Returns:
        Its expected cost, and the penalty in that.
    """
    staying, hours = plan_of(fleet, fleet.evs[j]).staying, fleet.step_hours[0]
    table, points, stride = mixtures.tables[j], mixtures.points[j], mixtures.stride[j]
    cost_to_go, later, next_price = np.empty((len(staying), points)), np.zeros(points), 0.0
    # A kWh of tail is bought in the step that gains most of all those that are still to come.
    best_gains, buys = np.zeros(_TAIL_VALUES), np.zeros((len(staying), _TAIL_VALUES))
    for i in range(len(staying) - 1, -1, -1):
        # What has been taken by now was bought in this step or before, and not in the next.
        price = staying[i] * price_per_kw[i] / hours
        add_scaled(later, price - next_price, table[_TAKEN, :points])
        add_scaled(later, leaving(staying, i), table[_SHORTFALL, :points])
        for m, value in enumerate(mixtures.tail_values[j]):
            gain = staying[i] * value - price
            if gain > best_gains[m]:
                add_scaled(later, best_gains[m] - gain, table[_TAILS + m, :points])
                best_gains[m], buys[i, m] = gain, True
        for k in range(points):
            cost_to_go[i, k] = later[k]
        _sliding_minimum(later, stride)
        next_price = price
    k, shortfall, bought_kwh = 0, 0.0, np.zeros(_TAIL_VALUES)
    for i in range(len(staying)):
        before = k
        for reached in range(before, min(before + stride + 1, points)):
            k = reached if cost_to_go[i, reached] < cost_to_go[i, k] else k
        taken_kwh = table[_TAKEN, k] - table[_TAKEN, before]
        shortfall += leaving(staying, i) * table[_SHORTFALL, k]
        for m, value in enumerate(mixtures.tail_values[j]):
            tail_kwh = buys[i, m] * (table[_TAILS + m, k] - bought_kwh[m])
            bought_kwh[m] += tail_kwh
            taken_kwh += tail_kwh
            shortfall -= staying[i] * value * tail_kwh
        load_kw[i] = staying[i] * taken_kwh / hours
    return later[0], shortfall


@inner_kernel
def _sliding_minimum(values: Array, reach: int) -> None:
    """Replace each value by the least of it and the next `reach`, by doubling the window."""
    window = 1
    while window <= reach:
        shift = min(window, reach + 1 - window)
        ahead = values[shift:]
        for k in range(len(ahead)):
            values[k] = min(values[k], ahead[k])
        window += shift


@inner_kernel(allocates=True)
def _spare_plan(load_kw: Array, shortfall: Array, probability: Array) -> int:
    """A plan of a mixture that may be replaced. If all are in use, the two rarest become one."""
    rarest, second = np.argsort(probability)[:2]
    if probability[rarest] > 0.0:
        probability[second] += probability[rarest]
        share = probability[rarest] / probability[second]
        for i in range(load_kw.shape[1]):
            load_kw[second, i] += share * (load_kw[rarest, i] - load_kw[second, i])
        shortfall[second] += share * (shortfall[rarest] - shortfall[second])
        probability[rarest] = 0.0
    return rarest


@inner_kernel(inline="never")
def _shift_probability(
    mixtures: _Mixtures, j: int, gradient: Array, curvature: Array, change_kw: Array
) -> None:
    """A pairwise Frank-Wolfe step: move probability from the dearest plan in use to the cheapest.

    It adds to `change_kw`, the change in EV j's expected load since `gradient` was taken.
    """
    load_kw, probability = mixtures.load_kw[j], mixtures.probability[j]
    cheapest = dearest = 0
    least, most = np.inf, -np.inf
    for k, cost in enumerate(mixtures.shortfall[j]):
        for i in range(len(gradient)):
            cost += (gradient[i] + curvature[i] * change_kw[i]) * load_kw[k, i]
        if cost < least:
            cheapest, least = k, cost
        if cost > most and probability[k] > 0.0:
            dearest, most = k, cost
    second_derivative = 1e-300
    for i in range(len(gradient)):
        second_derivative += curvature[i] * (load_kw[cheapest, i] - load_kw[dearest, i]) ** 2
    moved = min((most - least) / second_derivative, probability[dearest])
    probability[dearest] -= moved
    probability[cheapest] += moved
    for i in range(len(gradient)):
        change_kw[i] += moved * (load_kw[cheapest, i] - load_kw[dearest, i])
