"""The last step after any agent. It leaves only commands that are safe and that a charger can obey.

Every limit is a row of linear inequalities over the cars' powers: each node's load, each phase's
load, and each phase's voltage drop. Cars are served greedily within them, and each counts at what
it is offered, whatever it may draw.
"""

from typing import NamedTuple

import numpy as np

from baselines.live.counters import MAX_LAG_HOURS, PROBE_FACTOR
from baselines.live.estimate import Estimate
from baselines.live.state import RUNNING_KW
from evtx_gym.problem.episode import at_or_below
from evtx_gym.problem.equipment import Phases
from evtx_gym.problem.voltage import PHASE_SHARES
from evtx_gym.support.arrays import Array

# Requests are met in these shares, so that a cut falls on all cars and not on the last alone.
_ROUNDS = (0.25, 0.5, 0.75, 1.0)
_SLOWEST_KW = 1.38  # No car draws less than 6 A on one phase while it charges.
_ROUNDING = 1e-9


class Network(NamedTuple):
    """The simulator's records as a step begins, with the base load and the headroom for heat."""

    nodes: Array
    lines: Array | None  # None if the scenario has no phases.


def guarded(
    asked_kw: Array, spare_use_kw: Array, estimate: Estimate, network: Network, band: Phases
) -> Array:
    """The power to offer each car.

    Args:
        asked_kw: What the agent's action came to. It is negative to discharge.
        spare_use_kw: What each car may get beyond that, out of the room that is left.
        estimate: The site and its cars.
        network: Its limits.
        band: Holds the voltage band.
    """
    cars = estimate.cars
    least_kw, most_kw = cars["charger_min_kw"], cars["charger_max_kw"]
    offers = _Offers(estimate, network, band)
    # Those that must run go first, then those with the least laxity, and storage last.
    laxity = cars["steps_left"] * estimate.step_hours - cars["left_kwh"] / cars["max_kw"]
    order = np.lexsort([laxity, cars["stationary"], ~cars["must_run"]])

    # Discharge comes first, since charging may count on it. It never rounds up to the minimum.
    giving_kw = np.minimum(-asked_kw, np.minimum(cars["discharge_kw"], cars["spare_kw"]))
    offers.raise_to(np.where(giving_kw >= least_kw - _ROUNDING, giving_kw, 0.0), order, sign=-1)

    # A slow car that is asked for all that it draws is offered more, in case it has sped up. That
    # comes out of spare room, unless the car cannot be filled otherwise.
    probe_kw = np.where(asked_kw >= 0.98 * cars["max_kw"], PROBE_FACTOR * asked_kw, asked_kw)
    wanted_kw = np.where(laxity < -estimate.step_hours, probe_kw, asked_kw)
    wanted_kw = np.where(wanted_kw > RUNNING_KW, np.clip(wanted_kw, least_kw, most_kw), 0.0)
    spare_use_kw = np.maximum(spare_use_kw, probe_kw)
    offers.raise_to(np.minimum(wanted_kw, least_kw), order)
    for share in _ROUNDS:
        offers.raise_to(np.maximum(share * wanted_kw, least_kw * (wanted_kw > 0)), order)
    may_start = cars["has_spare_start"] | (offers.power_kw > 0)
    is_topped_up = (spare_use_kw > RUNNING_KW) & may_start
    offers.raise_to(np.where(is_topped_up, np.clip(spare_use_kw, least_kw, most_kw), 0.0), order)

    # What an idle car is offered counts as heat, so it must not overload a transformer.
    offers.keep_to_ratings()
    offers.raise_to(np.where(may_start, cars["idle_kw"], 0.0), order)
    return offers.power_kw


def full_power_kw(estimate: Estimate) -> Array:
    """All that each car can take. It is the `spare_use_kw` of a rule that never waits."""
    cars = estimate.cars
    most_kw = np.minimum(PROBE_FACTOR * cars["max_kw"], cars["left_kwh"] / estimate.step_hours)
    return np.where(cars["stationary"] > 0, 0.0, most_kw)


def with_time_in_hand(estimate: Estimate) -> Estimate:
    """The estimate with every stay an hour shorter, or a quarter if that is less, for a planner.

    A plan that ends as a driver leaves has no time to make up for a slow car or the guard's cuts.
    """
    cars = estimate.cars.copy()
    stay_steps = cars["steps_connected"] + cars["steps_left"]
    cars["steps_left"] -= np.minimum(int(MAX_LAG_HOURS / estimate.step_hours), stay_steps // 4)
    return estimate._replace(cars=cars)


def trial_kw(estimate: Estimate) -> Array:
    """Full power for the cars that cannot safely wait. It is the `spare_use_kw` of a planner.

    A plan counts on a car's full power, but a car shows what it draws only once it is offered
    that. So it is tried while there is still time to fill it at the most that it was offered so
    far. A need of under two steps is left to the plan, since a trial would be most of it.
    """
    cars, step_hours = estimate.cars, estimate.step_hours
    sure_kw = np.maximum(cars["tried_kw"], _SLOWEST_KW)
    sure_kwh = sure_kw * (cars["steps_left"] * step_hours - step_hours - MAX_LAG_HOURS)
    is_at_risk = cars["left_kwh"] > np.maximum(sure_kwh, 2 * cars["max_kw"] * step_hours)
    is_untried = sure_kw < 0.98 * cars["max_kw"]
    return np.where(is_at_risk & is_untried & (cars["penalty_per_kwh"] > 0), cars["max_kw"], 0.0)


class _Offers:
    """The power offered to each car so far, which only grows, and always fits the limits.

    The room that is left is one vector: how far each row of the limits may rise, and then fall.
    """

    def __init__(self, estimate: Estimate, network: Network, band: Phases) -> None:
        self._cars, self.power_kw = estimate.cars, np.zeros(len(estimate.cars))
        self._nodes, self._lines = nodes, lines = network
        self._parents = nodes["parent"].tolist()
        self._rows: dict[tuple[int, int], Array] = {}
        # Without phases in the scenario, the base load counts as balanced.
        base_kw = np.outer(nodes["base_kw"], PHASE_SHARES[0]) if lines is None else lines["base_kw"]
        third_kw = nodes["max_kw"][:, None] / 3
        measured_pu = estimate.readings.voltage_pu
        is_low, is_high = measured_pu < band.min_pu, measured_pu > band.max_pu
        up = [nodes["headroom_kw"], np.where(is_low, 0, third_kw - base_kw)]
        down = [nodes["max_kw"] + nodes["base_kw"], np.where(is_high, 0, third_kw + base_kw)]
        if lines is not None:
            # Where the voltage is measured, the model's error is taken off the room.
            drop = lines["base_drop"]
            error = measured_pu * (lines["source_pu"][:, None] - measured_pu) - drop
            error = np.nan_to_num(error - self._running_drop())
            up.append(np.where(is_low, 0, lines["most_drop"][:, None] - drop - error.clip(min=0)))
            down.append(
                np.where(is_high, 0, drop + error.clip(max=0) - lines["least_drop"][:, None])
            )
        # A limit that the base load alone has passed leaves no room, and takes none.
        self._room = np.concatenate([part.ravel() for part in (*up, *down)]).clip(min=0)

    def raise_to(self, sizes_kw: Array, order: Array, sign: int = 1) -> None:
        """Raise each car in turn towards a size of charge or, with a `sign` of -1, of discharge.

        A car that cannot reach its minimum gets nothing, and none is turned around.
        """
        for index in order[sizes_kw[order] > RUNNING_KW]:
            car, size_kw = self._cars[index], sign * self.power_kw[index]
            if not 0 <= size_kw < sizes_kw[index]:
                continue
            phases = (1, 2, 3) if car["has_unknown_phase"] else (int(car["phase"]),)
            rows = sign * np.array([self._row_per_kw(int(car["node"]), phase) for phase in phases])
            use = np.concatenate([rows.max(axis=0), (-rows).max(axis=0)])  # The room for each kW.
            takes_room = use > 1e-15  # Weights that should cancel may leave rounding error.
            fitting_kw = (self._room[takes_room] / use[takes_room]).min()
            new_kw = min(sizes_kw[index], size_kw + max(fitting_kw, 0.0))
            if new_kw >= max(car["charger_min_kw"] - _ROUNDING, RUNNING_KW):
                new_kw = max(new_kw, car["charger_min_kw"])
                self._room -= (new_kw - size_kw) * use
                self.power_kw[index] = sign * new_kw

    def keep_to_ratings(self) -> None:
        """From now on, leave no room above any transformer's rating."""
        nodes, rated = self._nodes, np.flatnonzero(self._nodes["rated_kw"])
        own_kw = np.bincount(self._cars["node"], self.power_kw, len(nodes))
        room_kw = nodes["rated_kw"] - nodes["base_kw"] - at_or_below(self._parents, own_kw)
        self._room[rated] = np.minimum(self._room[rated], room_kw[rated])

    def _row_per_kw(self, node: int, phase: int) -> Array:
        """What one kW on a phase of a node adds to every load and every drop."""
        if (node, phase) not in self._rows:
            is_above = at_or_below(self._parents, 1.0 * (np.arange(len(self._parents)) == node))
            phase_kw = np.outer(is_above, PHASE_SHARES[phase])
            parts = [is_above, phase_kw]
            if self._lines is not None:
                drop = np.einsum("npq,nq->np", self._lines["ev_weights"], phase_kw)
                for child, parent in enumerate(self._parents[1:], start=1):
                    drop[child] += drop[parent]
                parts.append(drop)
            self._rows[node, phase] = np.concatenate([part.ravel() for part in parts])
        return self._rows[node, phase]

    def _running_drop(self) -> Array:
        """The drops, as [node, phase], that the cars caused while the voltage was measured."""
        cars = self._cars
        assumed_kw = np.minimum(cars["last_kw"], np.where(cars["left_kwh"] > 0, cars["max_kw"], 0))
        power_kw = np.where(np.isnan(cars["measured_kw"]), assumed_kw, cars["measured_kw"])
        total = np.zeros(3 * len(self._nodes))
        for car, kw in zip(cars, power_kw, strict=True):
            total += kw * self._row_per_kw(int(car["node"]), int(car["phase"]))[-len(total) :]
        return total.reshape(-1, 3)
