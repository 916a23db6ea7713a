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

from evtx_gym.core.state import batch_of, columns, record_type
from evtx_gym.problem.episode import GridEpisode
from evtx_gym.solvers.descent import Planner
from evtx_gym.solvers.descent.constraints import Active, add_scaled
from evtx_gym.solvers.descent.inputs import (
    CURVATURE,
    GRADIENT,
    LOAD_KW,
    Fleet,
    read_episode,
    stay_of,
)
from evtx_gym.solvers.descent.node_costs import NodeCosts
from evtx_gym.solvers.descent.sweeps import add_load, write_model
from evtx_gym.solvers.offline import SMALLEST_SITE_COST
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import by_reference, inner_kernel, kernel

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


# What an EV that hides its energy has beside its arrays in `_Mixtures`.
_MIXTURE = record_type(
    columns("i8", "ev", "points", "stride"),  # Its index in the fleet, and see `_offer_table`.
    columns(("f8", _TAIL_VALUES), "tail_values"),
    columns(("f8", _PLANS), "shortfall", "probability"),  # By plan. A shortfall is a penalty.
)


class _Mixtures(NamedTuple):
    """The plans of the EVs that hide their energy, which are the first axis up to `load_kw`."""

    evs: Array  # `_MIXTURE` records.
    tables: Array  # From `_offer_table`, with zeros after its `points`.
    load_kw: Array  # [EV, plan, step]: expected.
    cost_to_go: Array  # Room for `_best_plan`, as [step, offer], with one more step.
    best_gains: Array  # The same, as [step, tail value].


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
        offers = [_offer_table(day, j, beliefs[j]) for j in hiding]
        points = max((table.shape[1] for table, *_ in offers), default=0)
        steps = evs["steps"][hiding].max(initial=0)
        self._mixtures = mixtures = _Mixtures(
            evs=np.zeros(len(hiding), _MIXTURE),
            tables=np.zeros((len(hiding), _TAILS + _TAIL_VALUES, points)),
            load_kw=np.zeros((len(hiding), _PLANS, steps)),
            cost_to_go=np.empty((steps + 1, points)),
            best_gains=np.empty((steps + 1, _TAIL_VALUES)),
        )
        only_first = np.arange(_PLANS) == 0  # Each starts with one plan, to take nothing.
        for m, (table, values, stride) in enumerate(offers):
            shortfall, mixtures.tables[m, :, : table.shape[1]] = table[_SHORTFALL, 0], table
            mixtures.evs[m] = hiding[m], table.shape[1], stride, values, shortfall, only_first

    def sweep(self, count: int) -> None:
        for _ in range(count):
            if self._sweeps and len(self._mixtures.evs):  # The first sweep builds the model.
                network = self.costs, self.constraints.active, self.penalty_scale
                _remix(*network, self.fleet, self._mixtures, self._sweeps)
            super().sweep(1)

    def _least_ev_costs(self, fleet: Fleet, is_exact: bool) -> float:
        least, mixtures = super()._least_ev_costs(fleet, is_exact), self._mixtures
        self._priced, load_kw = fleet, np.empty(mixtures.load_kw.shape[2])
        for m, j in enumerate(mixtures.evs["ev"]):
            least += _best_plan(mixtures, m, _plan_of(fleet, j), load_kw)[0]
        return least

    def _update_cost(self, fleet: Fleet) -> None:
        """An expected load cannot be cut to the limits, so it pays dearly for passing them."""
        highest = np.abs(fleet.plans["gradient"]).max(initial=fleet.typical_price)
        shortfall = np.vdot(self._mixtures.evs["probability"], self._mixtures.evs["shortfall"])
        self.cost = self.evaluate(self.fleet, excess_price=2 * highest)[0] + shortfall

    def luck(self, day: GridEpisode, j: int, belief: Belief) -> float:
        """What EV j's plan costs with its true stay and energy, less what it expects to cost."""
        ev, plan, hours = self.fleet.evs[j], _plan_of(self._priced, j), day.step_hours
        given_kw, wear_per_kwh, round_trip = plan["given_kw"], 0.0, 1.0
        if ev["capacity_kwh"] > 0:
            wear_per_kwh, round_trip = ev["wear_per_kwh"], ev["efficiency"] ** 2
        offered_kwh = np.cumsum(plan["taken_kw"] - given_kw / round_trip) * hours
        if ev["hides_energy"]:  # Its plan has what it expects to take.
            offers_kwh = np.linspace(0, belief.energy_kwh.max(), _CELLS)
            taken_kwh = np.minimum(offers_kwh[:, None], belief.energy_kwh) @ belief.probability
            offered_kwh = np.interp(offered_kwh, taken_kwh, offers_kwh)
        # From here on, arrays are [energy, last step], with the true energy last.
        energy_kwh = np.append(belief.energy_kwh, day.energy_kwh[j])[:, None]
        gained_kwh = np.minimum(offered_kwh, energy_kwh)
        net_kw = np.diff(gained_kwh, prepend=0) / hours + given_kw * (1 / round_trip - 1)
        bills = plan["gradient"] * net_kw + wear_per_kwh * given_kw * hours
        cost = bills.cumsum(axis=1) + _penalty(day, j, energy_kwh, energy_kwh - gained_kwh)
        true_cost = cost[-1, min(day.departure[j] - day.arrival[j], ev["steps"] - 1)]
        return true_cost - belief.probability @ cost[:-1] @ belief.leaving


def _plan_of(fleet: Fleet, j: int) -> Array:
    return fleet.plans[fleet.evs["offset"][j] :][: fleet.evs["steps"][j]]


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


@kernel(allocates=False)
def _remix(
    costs: NodeCosts, active: Active, scale: float, fleet: Fleet, mixtures: _Mixtures, sweep: int
) -> None:
    """One sweep over the EVs that hide their energy. Now and then each gets a new best plan."""
    costs, active, fleet = by_reference(costs), by_reference(active), by_reference(fleet)
    for m in range(len(mixtures.evs)):
        mixture, load_kw = mixtures.evs[m], mixtures.load_kw[m]
        ev = fleet.evs[mixture.ev]
        plan, model = fleet.plans[stay_of(ev)], fleet.model
        write_model(costs, active, ev, scale, model)
        for i in range(len(plan)):
            plan[i].gradient, model[LOAD_KW, ev.arrival + i] = model[GRADIENT, ev.arrival + i], 0.0
        if (sweep + mixture.ev) % _SWEEPS_PER_NEW_PLAN == 0:
            k = _spare_plan(load_kw, mixture.shortfall, mixture.probability)
            mixture.shortfall[k] = _best_plan(mixtures, m, plan, load_kw[k])[1]
        for _ in range(_FRANK_WOLFE_STEPS):
            _shift_probability(mixture, load_kw, model[:, ev.arrival : ev.arrival + ev.steps])
        for i in range(len(plan)):
            plan[i].taken_kw += model[LOAD_KW, ev.arrival + i] / plan[i].staying
        add_load(costs, active, ev, model)


@kernel(allocates=False)
def _best_plan(mixtures: _Mixtures, m: int, plan: Array, load_kw: Array) -> tuple[float, float]:
    """Write the expected load of mixture m's best plan at the prices `gradient`.

    Returns:
        Its expected cost, and the penalty in that.
    """
    mixture, table, hours = mixtures.evs[m], mixtures.tables[m], plan[0].hours
    points, best_gains, next_price = mixture.points, mixtures.best_gains, 0.0
    later = mixtures.cost_to_go[-1][:points]
    for k in range(points):
        later[k] = 0.0
    for i in range(len(plan) - 1, -1, -1):
        # What has been taken by now was bought in this step or before, and not in the next.
        price = plan[i].staying * plan[i].gradient / hours
        # A kWh of tail is bought in the step that gains most of all those that are still to come.
        for v in range(_TAIL_VALUES):
            before = best_gains[i + 1, v] if i + 1 < len(plan) else 0.0
            best_gains[i, v] = max(plan[i].staying * mixture.tail_values[v] - price, before)
            if best_gains[i, v] > before:
                add_scaled(later, before - best_gains[i, v], table[_TAILS + v][:points])
        for k in range(points):
            later[k] += (price - next_price) * table[_TAKEN, k]
            later[k] += plan[i].leaving * table[_SHORTFALL, k]
            mixtures.cost_to_go[i, k] = later[k]
        _sliding_minimum(later, mixture.stride)
        next_price = price
    k, shortfall, bought_kwh = 0, 0.0, best_gains[-1]
    for v in range(_TAIL_VALUES):
        bought_kwh[v] = 0.0
    for i in range(len(plan)):
        before, cost_to_go = k, mixtures.cost_to_go[i]
        for reached in range(before, min(before + mixture.stride + 1, points)):
            k = reached if cost_to_go[reached] < cost_to_go[k] else k
        taken_kwh = table[_TAKEN, k] - table[_TAKEN, before]
        shortfall += plan[i].leaving * table[_SHORTFALL, k]
        for v in range(_TAIL_VALUES):
            if best_gains[i, v] > (best_gains[i + 1, v] if i + 1 < len(plan) else 0.0):
                tail_kwh, bought_kwh[v] = table[_TAILS + v, k] - bought_kwh[v], table[_TAILS + v, k]
                taken_kwh += tail_kwh
                shortfall -= plan[i].staying * mixture.tail_values[v] * tail_kwh
        load_kw[i] = plan[i].staying * taken_kwh / hours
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


@inner_kernel
def _spare_plan(load_kw: Array, shortfall: Array, probability: Array) -> int:
    """A plan of a mixture that may be replaced. If all are in use, the two rarest become one."""
    rarest = int(np.argmin(probability))
    if probability[rarest] > 0.0:
        rare, probability[rarest] = probability[rarest], np.inf
        second = np.argmin(probability)
        probability[rarest], probability[second] = 0.0, probability[second] + rare
        share = rare / probability[second]
        for i in range(load_kw.shape[1]):
            load_kw[second, i] += share * (load_kw[rarest, i] - load_kw[second, i])
        shortfall[second] += share * (shortfall[rarest] - shortfall[second])
    return rarest


@inner_kernel
def _shift_probability(mixture: Record, load_kw: Array, model: Array) -> None:
    """A pairwise Frank-Wolfe step: move probability from the dearest plan in use to the cheapest.

    It adds the change of expected load to the model of the EV's stay, and moves the gradient.
    """
    cheapest = dearest = 0
    least, most, probability = np.inf, -np.inf, mixture.probability
    for k in range(_PLANS):
        cost = mixture.shortfall[k]
        for i in range(model.shape[1]):
            cost += model[GRADIENT, i] * load_kw[k, i]
        if cost < least:
            cheapest, least = k, cost
        if cost > most and probability[k] > 0.0:
            dearest, most = k, cost
    second_derivative = 1e-300
    for i in range(model.shape[1]):
        difference_kw = load_kw[cheapest, i] - load_kw[dearest, i]
        second_derivative += model[CURVATURE, i] * difference_kw * difference_kw
    moved = min((most - least) / second_derivative, probability[dearest])
    probability[dearest] -= moved
    probability[cheapest] += moved
    for i in range(model.shape[1]):
        change_kw = moved * (load_kw[cheapest, i] - load_kw[dearest, i])
        model[LOAD_KW, i] += change_kw
        model[GRADIENT, i] += model[CURVATURE, i] * change_kw
