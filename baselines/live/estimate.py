"""The estimate of a site and its cars, from the last state and the new readings.

Agents see only this estimate. It fills in what the readings leave out, from the scenario or on the
safe side, and follows each transformer's heat however far apart the decisions are.
"""

import math
from collections import defaultdict
from dataclasses import replace
from itertools import count
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from baselines.live.readings import Instant, NodeNames, PluggedEV, Readings, is_missing, number_or
from baselines.live.state import RUNNING_KW, SiteState, Stay
from evtx_gym.core.draws import ANY_PHASE
from evtx_gym.core.state import BATTERY_INPUTS, columns, record_type
from evtx_gym.problem.episode import at_or_below
from evtx_gym.problem.thermal import lag_targets
from evtx_gym.scenarios.periods import Site
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.errors import InputError, checked_number
from evtx_gym.support.limits import MAX_KW, MAX_KWH, MAX_PENALTY, MAX_STATED_STEP

_EARLY_STEPS = 0.02  # A call that is this early counts as on time.
_WILD_FACTOR = 10  # No true base load is this many times the site's largest limit and usual load.
_SIX_AMPERES_KW = 1.4  # On one phase. It is the least that a car can be offered.
_TINY_KWH = 1e-9
_STORAGE_ARRIVAL_SECONDS = -1e12  # Storage counts as connected before any car.

# One car or storage, as the simulator needs it in this step.
CAR = record_type(
    # `slot` counts among its node's. `steps_left` is as stated, with this step, and is 0 or less
    # once the car is overdue.
    columns("i8", "node", "slot", "steps_connected", "steps_left", "phase"),
    columns("f8", "energy_kwh", "left_kwh", "max_kw", "min_kw", "last_kw", "penalty_per_kwh"),
    columns("f8", *BATTERY_INPUTS),
    columns("?", "must_run"),  # It has used its last start, so it must go on charging.
)


class Plugged(NamedTuple):
    """A reported EV with its estimate."""

    ev: PluggedEV
    car: Record  # Of type `CAR`.
    stay: Stay  # As it will be remembered, but for this step's power.
    before: Stay | None  # As it was at the last decision, or None if it has just come.


class Estimate(NamedTuple):
    """All that is known at one decision."""

    state: SiteState
    cars: Array  # `CAR` records, in the order of `state.stays`.
    ids: list[Any]  # Their ids, as the user gave them.
    readings: Readings


def billing_days(site: Site) -> int:
    """The days for which a peak is billed, which are those of one of the scenario's episodes."""
    return math.ceil(site.scenario.fields.horizon_hours / 24 - 1e-9)


class Estimator:
    """Works out the `Estimate` at each decision. It keeps nothing between them.

    Args:
        site: The site.
        nodes: Its nodes' names.
        max_starts: As for `Controller`.
    """

    def __init__(self, site: Site, nodes: NodeNames, max_starts: int | None) -> None:
        self._scenario = site.scenario
        self._extent = site.extent  # The range of its base loads and air temperatures.
        self._nodes = nodes
        self._fleet = _Fleet(site, nodes, max_starts)
        self._billing_steps = billing_days(site) * site.steps_per_day
        self._parents = site.scenario.node_records["parent"].tolist()
        sizes_kw = [kw for node in site.scenario.nodes for kw in (node.rated_kw, node.max_kw) if kw]
        usual_kw = float(np.abs(site.extent.base_load_kw).max())
        self._wild_kw = _WILD_FACTOR * max(*sizes_kw, usual_kw) if sizes_kw else math.inf

    def estimate(self, before: SiteState | None, readings: Readings, notes: list[str]) -> Estimate:
        """Combine the last state, which it leaves unchanged, with the readings.

        It adds a warning to `notes` for each value that it has to assume.
        """
        plugged = self._fleet.plug(before, readings, notes)
        cars = np.array([entry.car for entry in plugged.values()], CAR)
        load_kw, highest_kw = self._base_load_kw(before, readings.base_load_kw, cars, notes)
        state = SiteState(
            readings.time,
            math.floor(readings.time.clock_hours / self._scenario.step_hours + _EARLY_STEPS),
            load_kw.tolist(),
            highest_kw.tolist(),
            self._ambient_c(before, readings.ambient_c, notes),
            stays={key: entry.stay for key, entry in plugged.items()},
        )
        state.lags_c = self._thermal_state(before, state, plugged)
        for node in np.flatnonzero(~np.isnan(readings.top_oil_c)):
            if (name := self._nodes.names[node]) not in state.lags_c:
                raise InputError(f"top_oil_c: {name!r} is no transformer: it has no rated_kw.")
            state.lags_c[name] = (float(readings.top_oil_c[node]), *state.lags_c[name][1:])

        if before is not None:
            oldest_step = state.step - self._billing_steps
            state.arrivals = [(step, node) for step, node in before.arrivals if step > oldest_step]
            state.voltage_pu = before.voltage_pu
            if before.step // self._billing_steps == state.step // self._billing_steps:
                state.peaks_kw = before.peaks_kw
        for ev, car, _, known_as in plugged.values():
            if known_as is None and not ev.stationary:
                state.arrivals.append((state.step - int(car["steps_connected"]), int(car["node"])))
        return Estimate(state, cars, [entry.ev.id for entry in plugged.values()], readings)

    def _base_load_kw(
        self, before: SiteState | None, measured_kw: Array, cars: Array, notes: list[str]
    ) -> tuple[Array, Array]:
        """Each node's base load, and its highest so far. A doubtful load restricts the `cars`."""
        if (is_wild := np.abs(measured_kw) > self._wild_kw).any():
            # Remembered as heat, one such reading would stop all charging for a day.
            notes.append(
                f"base_load_kw of {self._nodes.listed(is_wild)} is over {_WILD_FACTOR} times what "
                "the site carries. Is it in kW? It counts as missing, and no car charges."
            )
            measured_kw = np.where(is_wild, np.nan, measured_kw)
            cars["left_kwh"] = cars["discharge_kw"] = 0.0
        usual_kw = self._extent.base_load_kw
        known_kw = before.highest_base_load_kw if before else usual_kw[:, 1]
        highest_kw = np.fmax(np.maximum(known_kw, 0.0), measured_kw)
        has_load = usual_kw.any(axis=1) | (highest_kw > 0)
        if (is_missed := np.isnan(measured_kw) & has_load).any():
            notes.append(
                f"base_load_kw is missing for {self._nodes.listed(is_missed)}. The highest known "
                "load is assumed, and no battery gives."
            )
            cars["discharge_kw"] = 0.0  # The true load may be low, with no room for export.
        return np.where(np.isnan(measured_kw), highest_kw, measured_kw), highest_kw

    def _ambient_c(self, before: SiteState | None, measured_c: float, notes: list[str]) -> float:
        """The air temperature as measured, or else the highest that is known."""
        if not math.isnan(measured_c):
            return measured_c
        coldest_c, hottest_c = self._extent.ambient_c
        assumed_c = max(hottest_c, before.ambient_c) if before else hottest_c
        if assumed_c > coldest_c:
            notes.append(f"ambient_c is missing. {assumed_c:.0f} °C is assumed.")
        return float(assumed_c)

    def _thermal_state(
        self, before: SiteState | None, now: SiteState, plugged: dict[str, Plugged]
    ) -> dict[str, Any]:
        """Each transformer's thermal state now, as in `SiteState.lags_c`.

        At the first decision, it is the steady state of the base load.
        """
        base_kw = np.array(now.base_load_kw)
        if before is None:
            return self._after_constant_load(None, base_kw, now.ambient_c, 0.0)
        hours = (now.time.seconds - before.time.seconds) / 3600
        if hours == 0:
            return dict(before.lags_c)
        step_hours = self._scenario.step_hours
        charging_kw = _charged_kwh(before, plugged, hours, step_hours) / hours
        last_kw = before.base_load_kw + charging_kw
        first_hours = min(hours, step_hours)
        lags_c = self._after_constant_load(before.lags_c, last_kw, before.ambient_c, first_hours)
        if hours < step_hours + 1e-6:
            return lags_c
        # Nothing was measured in the skipped steps, so the worse of their two ends stands for them.
        worse_kw = max(last_kw, base_kw + charging_kw, key=lambda load_kw: abs(load_kw.sum()))
        warmer_c = max(now.ambient_c, before.ambient_c)
        return self._after_constant_load(lags_c, worse_kw, warmer_c, hours - step_hours)

    def _after_constant_load(
        self, lags_c: dict[str, Any] | None, node_kw: Array, ambient_c: float, hours: float
    ) -> dict[str, Any]:
        """The thermal states after some hours of this load. From None, its steady states."""
        after_c, loads_kw = {}, at_or_below(self._parents, node_kw)
        for node, load_kw in zip(self._scenario.nodes, loads_kw, strict=True):
            if not node.rated_kw:
                continue
            model = getattr(node.aging, "model", self._scenario.thermal)  # Thermal aging has one.
            lags = lag_targets(model, load_kw / (node.rated_kw * model.power_factor), ambient_c)
            if lags_c is not None:
                lags += (lags_c[node.name] - lags) * np.exp(-hours / model.lag_hours)
            after_c[node.name] = tuple(lags.tolist())
        return after_c


def _charged_kwh(
    before: SiteState, plugged: dict[str, Plugged], hours: float, step_hours: float
) -> Array:
    """By node, the energy charged in the hours since the last decision. It errs high.

    A meter may lag, so a car that is not full counts with at least what it was allowed. A battery
    may have run empty, so it counts as discharging for one step at most.
    """
    charged_kwh = np.zeros(len(before.base_load_kw))
    for key, stay in before.stays.items():
        running_hours = hours if stay.power_kw > 0 else min(hours, step_hours)
        energy_kwh = min(stay.power_kw * running_hours, stay.left_kwh)
        if (entry := plugged.get(key)) and entry.before:
            metered_kwh = entry.stay.delivered_kwh - stay.delivered_kwh
            energy_kwh = metered_kwh if entry.ev.full else max(energy_kwh, metered_kwh)
        charged_kwh[stay.node] += energy_kwh
    for entry in plugged.values():
        if entry.before is None and entry.stay.arrival_seconds >= before.time.seconds:
            charged_kwh[entry.stay.node] += max(entry.stay.delivered_kwh, 0.0)
    return charged_kwh


class _Fleet:
    """Checks the reported EVs, fills in what they leave to the scenario, and gives each a slot."""

    def __init__(self, site: Site, nodes: NodeNames, max_starts: int | None) -> None:
        self._nodes = nodes
        self._max_starts = max_starts or math.inf
        self._step_seconds = 3600 * site.scenario.step_hours
        self._has_phases = site.scenario.phases is not None
        self._places = site.scenario.places
        self._recipes = {place.index: place.gear()[0] for place in self._places if place.evs}
        self._storage = site.storage

    def plug(
        self, before: SiteState | None, readings: Readings, notes: list[str]
    ) -> dict[str, Plugged]:
        """Each EV's estimate by its id as text, the longest connected first."""
        known = before.stays if before else {}
        hours = (readings.time.seconds - before.time.seconds) / 3600 if before else 0.0
        found: dict[str, Plugged] = {}
        for ev in readings.evs:
            if not isinstance(ev, PluggedEV) or not isinstance(ev.id, str | Integral):
                raise InputError(
                    f"An EV must be a PluggedEV with text or a whole number as its id, not {ev!r}."
                )
            if (key := str(ev.id)) in found:
                raise InputError(f"Two EVs have the id {key!r}. Give each its own.")
            try:
                found[key] = self._plugged(ev, readings.time, known.get(key), hours, notes)
            except InputError as error:
                raise InputError(f"EV {key!r}: {error}") from None

        # Cars that came together keep their order. A new one takes its node's lowest free slot.
        rank = defaultdict(lambda: len(known), {key: number for number, key in enumerate(known)})
        keys = sorted(found, key=lambda key: (found[key].stay.arrival_seconds, rank[key]))
        found = {key: found[key] for key in keys}
        taken = {(entry.stay.node, entry.stay.slot) for entry in found.values() if entry.before}
        for _, car, stay, known_as in found.values():
            if known_as is None:
                stay.slot = next(slot for slot in count() if (stay.node, slot) not in taken)
                taken.add((stay.node, stay.slot))
            car["slot"] = stay.slot
        return found

    def _plugged(
        self, ev: PluggedEV, now: Instant, before: Stay | None, hours: float, notes: list[str]
    ) -> Plugged:
        """Estimate one EV, which was `before` some `hours` ago."""
        node = self._nodes.index("node", ev.node)
        arrival_seconds = _STORAGE_ARRIVAL_SECONDS
        if not ev.stationary:
            arrival_seconds = Instant.parse("arrival", ev.arrival, now).seconds
        if before is not None and (before.node, before.arrival_seconds) != (node, arrival_seconds):
            before = None  # The id is the same, but this is a new stay.
        stay = replace(before) if before else Stay(node, 0, arrival_seconds)
        if is_missing(ev.delivered_kwh) and not ev.stationary and is_missing(ev.soc):
            notes.append("An EV has no delivered_kwh. It is assumed to take what it is allowed.")
        assumed_kwh = stay.delivered_kwh + min(stay.power_kw * hours, stay.left_kwh)
        stay.delivered_kwh = number_or(assumed_kwh, "delivered_kwh", ev.delivered_kwh, -1e12, 1e12)
        car = np.zeros(1, CAR)[0]
        car["node"], car["last_kw"] = node, stay.power_kw
        if ev.stationary:
            self._fill_storage(car, ev, notes)
        else:
            self._fill_car(car, ev, stay, now, notes)
            self._keep_to_max_starts(car, stay)
        stay.left_kwh = float(car["left_kwh"])
        return Plugged(ev, car, stay, before)

    def _fill_car(
        self, car: Record, ev: PluggedEV, stay: Stay, now: Instant, notes: list[str]
    ) -> None:
        if not self._recipes:
            raise InputError("the scenario has no `evs`, so it does not say what a kWh is worth.")
        # Cars at a node for which the scenario has none are like those of its first node with any.
        place: Any = self._places[stay.node if stay.node in self._recipes else min(self._recipes)]
        recipe = self._recipes[place.index]
        departure = Instant.parse("stated_departure", ev.stated_departure, now)
        car["steps_connected"] = steps = self._steps(now.seconds - stay.arrival_seconds, least=0)
        car["steps_left"] = self._steps(departure.seconds - now.seconds, least=1 - steps)
        car["max_kw"] = max_kw = number_or(place.evs.max_kw, "max_kw", ev.max_kw, 1e-3, MAX_KW)
        min_kw = number_or(place.evs.min_kw or 0.0, "min_kw", ev.min_kw, 0, MAX_KW)
        car["min_kw"] = min(min_kw, max_kw)

        energy_kwh = checked_number("stated_energy_kwh", ev.stated_energy_kwh, 0, MAX_KWH)
        left_kwh = energy_kwh - max(stay.delivered_kwh, 0.0)
        soc = number_or(np.nan, "soc", ev.soc, 0, 1)
        if place.evs.battery is not None and not math.isnan(soc):  # The charge tells the need.
            for name in ("target_soc", "reserve_soc", "taper_soc", "efficiency", "wear_per_kwh"):
                car[name] = recipe[name]
            if recipe["discharge_kw"] >= car["min_kw"]:
                car["discharge_kw"] = recipe["discharge_kw"]
            usual = sum(recipe["capacity_kwh"]) / 2
            car["capacity_kwh"] = number_or(usual, "capacity_kwh", ev.capacity_kwh, 1e-3, MAX_KWH)
            left_kwh = (car["target_soc"] - soc) * car["capacity_kwh"] / car["efficiency"]
            if soc < car["reserve_soc"]:  # The simulator lets no need grow past the reserve.
                energy_kwh = max(energy_kwh, left_kwh)
        car["energy_kwh"] = energy_kwh = max(energy_kwh, _TINY_KWH)
        car["left_kwh"] = left_kwh if left_kwh > _TINY_KWH and not ev.full else 0.0
        usual = place.penalty if place.per_kwh else min(place.penalty / energy_kwh, MAX_PENALTY)
        penalty = number_or(usual, "penalty_per_kwh", ev.penalty_per_kwh, 0, MAX_PENALTY)
        car["penalty_per_kwh"] = penalty

        if ev.phase not in (None, 0, 1, 2, 3):
            raise InputError(f"phase must be 1, 2 or 3, or 0 for all three, not {ev.phase!r}.")
        phase = recipe["phase"] if ev.phase is None else ev.phase
        car["phase"] = 1 if phase == ANY_PHASE else phase
        if phase == ANY_PHASE and self._has_phases:
            notes.append("An EV has no phase. All such are assumed to share phase 1.")

    def _fill_storage(self, car: Record, ev: PluggedEV, notes: list[str]) -> None:
        evs, equipment = self._storage.pick(self._storage.evs["node"] == car["node"])
        if len(evs) == 0:
            raise InputError(f"the scenario has no storage at {self._nodes.names[car['node']]!r}.")
        for name in (*BATTERY_INPUTS, "phase"):
            car[name] = equipment[name][0]
        # As in an episode, it counts as having come half full.
        car["max_kw"], car["energy_kwh"] = evs["max_kw"][0], evs["energy_kwh"][0]
        if math.isnan(soc := number_or(np.nan, "soc", ev.soc, 0, 1)):
            notes.append("A storage has no soc, and stays idle.")
            car["discharge_kw"] = 0.0
        else:
            car["left_kwh"] = (1 - soc) * car["capacity_kwh"] / car["efficiency"]

    def _keep_to_max_starts(self, car: Record, stay: Stay) -> None:
        """A car discharges only with a start left to charge again. After its last, it runs on."""
        starts_left = self._max_starts - stay.starts
        if starts_left < (1 if stay.power_kw < -RUNNING_KW else 2):
            car["discharge_kw"] = 0.0
        if starts_left <= 0 and stay.power_kw > RUNNING_KW:
            car["must_run"] = True
            car["min_kw"] = car["min_kw"] or min(_SIX_AMPERES_KW, car["max_kw"])

    def _steps(self, seconds: float, least: int) -> int:
        """A duration in whole steps, from `least` up to the most that an observation can hold."""
        return min(max(round(seconds / self._step_seconds), least), MAX_STATED_STEP)
