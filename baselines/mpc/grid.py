"""MPC on any network, for drivers who may misstate their stay and their energy."""

import numpy as np

from baselines.agent import Baseline, to_action
from baselines.mpc.demand import Needs, chance_of_staying, demand_of
from baselines.mpc.drivers import Drivers, LearnedDrivers, Statements
from baselines.mpc.floors import round_to_floors
from baselines.mpc.forecast import ArrivalForecast, SeriesForecast, evs_by_episode, training_history
from baselines.mpc.planner import plan
from baselines.serving import nodes_now
from evtx_gym import Scenario, decode_observation
from evtx_gym.core import state
from evtx_gym.problem.decoding import GridObservation
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_STAND_INS = 100  # For each day. A large network gets more.
_STAND_INS_PER_NODE = 4
_COOLING_HOURS = 6.0  # The plan runs on past the last departure, since heat lingers.


class _Arrivals:
    """A few EVs of the training episodes, which stand for all those still to come."""

    def __init__(self, scenario: WritableScenario, history: state.Batch, drivers: Drivers) -> None:
        self._count = ArrivalForecast(history)
        evs = np.concatenate(evs_by_episode(history))
        evs = evs[np.lexsort((evs["arrival"], evs["node"]))]
        per_day = max(_STAND_INS, _STAND_INS_PER_NODE * len(scenario.nodes))
        count = min(round(per_day * max(scenario.steps * scenario.step_hours / 24, 1)), len(evs))
        evs = evs[((np.arange(count) + 0.5) * len(evs) / count).astype(np.int64)]
        stay_steps, energy_kwh = drivers.outcomes(Statements.of(evs))
        self._staying = chance_of_staying(stay_steps, np.zeros(count), scenario.steps)
        self._demand = demand_of(
            Needs(energy_kwh, np.zeros(count), evs["stated_energy_kwh"]),
            evs["node"],
            evs["max_kw"],
            evs["penalty_per_kwh"],
            scenario.fairness,
            scenario.step_hours,
        )
        self._demand["first"] = evs["arrival"]

    def coming(self, step: int, arrived: float, within_steps: int) -> tuple[Array, Array]:
        """The demand that arrives within some steps after `step`, and its chances of staying."""
        first = self._demand["first"] - step
        chosen = (first > 0) & (first < within_steps)
        demand = self._demand[chosen]
        demand["first"] = first[chosen]
        demand["weight"] = self._count.after(step, arrived) / max((first > 0).sum(), 1)
        return demand, self._staying[chosen]


class GridMPC(Baseline):
    """Plans for the least expected cost. See `make_mpc`."""

    needs_grid = True

    def __init__(self, scenario: Scenario, myopic: bool = False, trusting: bool = False) -> None:
        super().__init__(scenario)
        self._drivers, self._arrivals = Drivers(), None
        self._series: list[SeriesForecast] = []
        if (history := training_history(self.scenario)) is None:
            return
        series = [*np.moveaxis(history.base_load_kw, 2, 0), history.steps["ambient_c"]]
        self._series = [SeriesForecast(values[:, :-1]) for values in series]
        evs = np.concatenate(evs_by_episode(history))
        if len(evs) and not trusting:
            self._drivers = LearnedDrivers(self.scenario, evs)
        if len(evs) and not myopic:
            self._arrivals = _Arrivals(self.scenario, history, self._drivers)

    def act(self, observations: Array) -> Array:
        seen = decode_observation(observations)
        if not isinstance(seen, GridObservation):
            raise InputError(f"This MPC was made for {self.scenario.name}, which needs EVGrid-v0.")
        nodes, power_kw = nodes_now(self.scenario, seen), np.zeros_like(seen.max_kw)
        wanting = seen.connected & (seen.energy_left_kwh > limits.SMALLEST_AMOUNT)
        for row in np.flatnonzero(wanting.any(axis=1) & (seen.headroom_kw > 0)).tolist():
            slots = np.flatnonzero(wanting[row])
            power_kw[row, slots] = self._first_step_kw(seen, row, slots, nodes[row])
        return to_action(power_kw, seen.max_kw)

    def _first_step_kw(self, seen: GridObservation, row: int, slots: Array, nodes: Array) -> Array:
        scenario, hours, at = self.scenario, self.scenario.step_hours, (row, slots)
        step = min(round(seen.progress[row] * scenario.steps), scenario.steps - 1)
        so_far = np.rint(seen.hours_connected[at] / hours)
        stated_steps = np.maximum(so_far + np.rint(seen.hours_left[at] / hours), 1)
        stated = Statements(seen.node[at], step - so_far, stated_steps, seen.energy_kwh[at])
        stay_steps, energy_kwh = self._drivers.outcomes(stated)
        staying = chance_of_staying(stay_steps, so_far, scenario.steps - step)
        left_kwh = seen.energy_left_kwh[at]
        needs = Needs(energy_kwh, stated.energy_kwh - left_kwh, left_kwh)
        demand = demand_of(
            needs, stated.node, seen.max_kw[at], seen.penalty_per_kwh[at], scenario.fairness, hours
        )
        if self._arrivals is not None:
            coming, later = self._arrivals.coming(step, seen.arrivals[row], staying.shape[1])
            demand, staying = np.concatenate([demand, coming]), _stacked(staying, later)
        demand["steps"] = np.minimum(
            (staying > 0).sum(axis=1), scenario.steps - step - demand["first"]
        )
        end = step + (demand["first"] + demand["steps"]).max() + round(_COOLING_HOURS / hours)
        batch = self._site_ahead(seen, row, nodes, step, min(end, scenario.steps))
        worth = max(seen.penalty_per_kwh[at].mean(), -batch.steps["price_per_kwh"].min()) or 1e-3
        power_kw = plan(batch, nodes, demand, staying, worth * hours)[: len(slots), 0]

        floor_kw = needs.taken_kwh(seen.min_kw[at] * hours) / hours
        power_kw = round_to_floors(nodes, stated.node, power_kw, floor_kw)
        offer_kw = needs.offer_kwh(power_kw * hours) / hours
        return np.where(power_kw > 0, np.maximum(offer_kw, seen.min_kw[at]), 0.0)

    def _site_ahead(
        self, seen: GridObservation, row: int, nodes: Array, step: int, end: int
    ) -> state.Batch:
        """The network, with the base loads, air and prices from `step` to before `end`."""
        scenario, steps = self.scenario, end - step
        batch = state.allocate(1, steps, 0, len(nodes))
        state.write_site(batch, slice(None), nodes, scenario.step_hours, steps, scenario.fairness)
        below_kw = np.bincount(nodes["parent"][1:], nodes["base_kw"][1:], len(nodes))
        ahead = np.tile([*(nodes["base_kw"] - below_kw), seen.ambient_c[row]], (steps, 1))
        for values, forecast in zip(ahead.T, self._series, strict=False):
            values[:] = forecast.ahead(step, values[0], end)
        batch.base_load_kw[0, :-1], batch.steps["ambient_c"][0, :-1] = ahead[:, :-1], ahead[:, -1]
        batch.steps["price_per_kwh"][0, :-1] = seen.prices_ahead[row].take(
            range(steps), mode="clip"
        )
        return batch


def _stacked(upper: Array, lower: Array) -> Array:
    """One table above the other, with zeros where one is narrower."""
    both = np.zeros((len(upper) + len(lower), max(upper.shape[1], lower.shape[1])))
    both[: len(upper), : upper.shape[1]], both[len(upper) :, : lower.shape[1]] = upper, lower
    return both
