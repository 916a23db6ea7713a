"""The estimate of each car, from what its charger reports and what was known of it before.

A bad reading never fails a decision. It is replaced, with a warning that names the car and the
field. What a charger does not report comes from the scenario and from the site's past sessions.
"""

import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from numbers import Integral, Real
from typing import Any

import numpy as np

from baselines.live import counters
from baselines.live.readings import Instant, NodeNames, PluggedEV, Readings, is_missing, number_or
from baselines.live.state import RUNNING_KW, SiteState, Stay
from evtx_gym.core.draws import ANY_PHASE
from evtx_gym.core.state import BATTERY_INPUTS, columns, record_type
from evtx_gym.scenarios.periods import Site
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.errors import InputError
from evtx_gym.support.limits import MAX_KW, MAX_KWH, MAX_PENALTY, MAX_STATED_STEP

MIN_AMPERES = 6.0  # The least current that a charger can signal, by IEC 61851-1.
_MOST_ONE_PHASE_KW = 7.4
_TINY_KWH = 1e-9
_STORAGE_ARRIVAL_SECONDS = -1e12  # Storage counts as connected before any car.
_CLOCK_ERROR_SECONDS = 300  # Two clocks may differ by this much.
_LONGEST_STAY_SECONDS = 30 * 86400
# No car is this large, so a greater value is in W or Wh.
_MOST_CAR_KW = _MOST_CAR_KWH = 1000.0
_PAST_DAYS = 90
_CAUTIOUS_SHARE = 0.05  # An unstated stay is longer, and a need smaller, in all but this share.
_NO_COUNTER = "An EV has no delivered_kwh. It is assumed to take what it is allowed."

# One car or storage in this step.
CAR = record_type(
    # `slot` counts among its node's. `steps_left` is as stated, with this step, and is 0 or less
    # once the car is overdue.
    columns("i8", "node", "slot", "steps_connected", "steps_left", "phase"),
    # The agent is shown these. For a slow car, the two limits on power are cut to what it draws.
    columns("f8", "energy_kwh", "left_kwh", "max_kw", "min_kw", "last_kw", "penalty_per_kwh"),
    columns("f8", *BATTERY_INPUTS),
    # The charger obeys 0, and any power between these.
    columns("f8", "charger_min_kw", "charger_max_kw"),
    # The most that it may give without passing its reserve, and the most that it has been offered.
    columns("f8", "spare_kw", "tried_kw"),
    columns("f8", "measured_kw", "phase_count"),  # The first is NaN if it was not measured.
    columns("?", "must_run"),  # It has used its last start, so it must go on charging.
    columns("f8", "idle_kw"),  # What it is offered while it wants energy, but takes none.
    columns("?", "has_spare_start", "has_unknown_phase"),
)


@dataclass
class Plugged:
    """A reported EV with its estimate."""

    ev: PluggedEV
    car: Record  # Of type `CAR`.
    stay: Stay  # As it will be remembered, but for this step's power.
    before: Stay | None  # As it was at the last decision, or None if it has just come.
    notes: list[str]  # The warnings of this decision.

    def warn(self, field: str, instead: str = "It counts as not given.") -> None:
        """Say that a reading is replaced."""
        value = str(getattr(self.ev, field))[:40]
        self.notes.append(f"EV {self.ev.id!r}: {field} cannot be {value}. {instead}")

    def number(self, field: str, default: float, low: float, high: float) -> float:
        """A reading that lies from `low` to `high`, or else the default."""
        if (value := getattr(self.ev, field)) is None:
            return default
        with suppress(InputError):
            if not is_missing(value):
                return number_or(default, field, value, low, high)
        self.warn(field)
        return default

    def seconds(self, field: str, now: Instant) -> float:
        """A time that was reported, or NaN if it is missing or is no time."""
        if (value := getattr(self.ev, field)) is None:
            return math.nan
        try:
            return Instant.parse(field, value, now).seconds
        except InputError as error:
            self.notes.append(f"EV {self.ev.id!r}: {error} It counts as not given.")
            return math.nan


ById = dict[str, Plugged]  # By each EV's id, as text.


def phase_volts(site: Site) -> float:
    """The nominal voltage between a phase and neutral."""
    phases = site.scenario.phases
    return phases.nominal_v / math.sqrt(3) if phases else 230.0


class Fleet:
    """Checks the reported EVs, fills in what they leave out, and gives each a slot.

    Args:
        site: The site.
        max_starts: As for `Controller`.
        is_exact: Whether the readings are those of a replay, which need no doubt.
    """

    def __init__(self, site: Site, max_starts: int | None, is_exact: bool) -> None:
        self._site, self._nodes, self._is_exact = site, NodeNames(site.scenario), is_exact
        self._max_starts = max_starts or math.inf
        self._most_kw = MAX_KW if is_exact else _MOST_CAR_KW
        self._most_kwh = MAX_KWH if is_exact else _MOST_CAR_KWH
        self._one_phase_min_kw = MIN_AMPERES * phase_volts(site) / 1000
        self._recipes = {at.index: at.recipe()[0] for at in site.scenario.places if at.evs}

    def plug(self, before: SiteState | None, readings: Readings, notes: list[str]) -> ById:
        """Each EV's estimate by its id as text, the longest connected first."""
        known = before.stays if before else {}
        found: ById = {}
        for ev in readings.evs:
            if not isinstance(ev, PluggedEV) or not isinstance(ev.id, str | Integral):
                raise InputError(
                    f"An EV must be a PluggedEV with text or a whole number as its id, not {ev!r}."
                )
            if (key := str(ev.id)) in found:
                raise InputError(f"Two EVs have the id {key!r}. Give each its own.")
            try:
                found[key] = entry = self._identify(ev, known.get(key), readings.time, notes)
                if ev.stationary:
                    self._fill_storage(entry)
                else:
                    self._fill_car(entry, readings)
            except InputError as error:
                raise InputError(f"EV {key!r}: {error}") from None
            entry.stay.left_kwh = float(entry.car["left_kwh"])

        # Cars that came together keep their order. A new one takes its node's lowest free slot.
        rank = defaultdict(lambda: len(known), {key: number for number, key in enumerate(known)})
        keys = sorted(found, key=lambda key: (found[key].stay.arrival_seconds, rank[key]))
        taken = {(entry.stay.node, entry.stay.slot) for entry in found.values() if entry.before}
        for key in keys:
            stay = found[key].stay
            if found[key].before is None:
                stay.slot = next(slot for slot in count() if (stay.node, slot) not in taken)
                taken.add((stay.node, stay.slot))
            found[key].car["slot"] = stay.slot
        return {key: found[key] for key in keys}

    def _identify(
        self, ev: PluggedEV, before: Stay | None, now: Instant, notes: list[str]
    ) -> Plugged:
        """Decide whether an EV goes on with the stay that its id had `before`, or begins one."""
        node = self._nodes.index("node", ev.node)
        entry = Plugged(ev, np.zeros(1, CAR)[0], Stay(node, 0, now.seconds), None, notes)
        arrival = _STORAGE_ARRIVAL_SECONDS if ev.stationary else entry.seconds("arrival", now)
        is_same = before and abs(arrival - before.arrival_seconds) <= _CLOCK_ERROR_SECONDS
        is_odd = not -_CLOCK_ERROR_SECONDS <= now.seconds - arrival <= _LONGEST_STAY_SECONDS
        if is_odd and not (is_same or ev.stationary or self._is_exact or math.isnan(arrival)):
            entry.warn("arrival")
            arrival = math.nan
        if before is not None and before.node == node and (is_same or math.isnan(arrival)):
            entry.before, entry.stay = before, replace(before)
        elif not math.isnan(arrival):
            entry.stay.arrival_seconds = arrival
        entry.car["node"], entry.car["last_kw"] = node, entry.stay.power_kw
        entry.car["measured_kw"] = entry.number("power_kw", np.nan, -_MOST_CAR_KW, _MOST_CAR_KW)
        return entry

    def _fill_car(self, entry: Plugged, readings: Readings) -> None:
        if not self._recipes:
            raise InputError("the scenario has no `evs`, so it does not say what a kWh is worth.")
        car, stay = entry.car, entry.stay
        # Cars at a node for which the scenario has none are like those of its first node with any.
        like = stay.node if stay.node in self._recipes else min(self._recipes)
        place: Any = self._site.scenario.places[like]
        self._fill_charger(entry, place)
        energy_kwh = entry.number("stated_energy_kwh", np.nan, 0, self._most_kwh)
        soc = entry.number("soc", np.nan, 0, 1)
        has_battery = place.evs.battery is not None and not math.isnan(soc)
        if self._is_exact:
            stay.delivered_kwh = entry.ev.delivered_kwh or 0.0
        else:
            self._read_counter(entry, readings, energy_kwh, has_battery)

        self._fill_stay(entry, readings.time)
        if has_battery:
            energy_kwh, left_kwh = self._fill_battery(entry, place, soc, energy_kwh)
        else:
            if math.isnan(energy_kwh):
                energy_kwh = self._cautious_need_kwh(stay.delivered_kwh, car["max_kw"])
            left_kwh = energy_kwh - max(stay.delivered_kwh - stay.doubted_kwh, 0.0)
        car["energy_kwh"] = energy_kwh = max(energy_kwh, _TINY_KWH)
        car["left_kwh"] = left_kwh if left_kwh > _TINY_KWH and not entry.ev.full else 0.0
        usual = place.penalty if place.per_kwh else min(place.penalty / energy_kwh, MAX_PENALTY)
        car["penalty_per_kwh"] = entry.number("penalty_per_kwh", usual, 0, MAX_PENALTY)
        car["tried_kw"] = stay.tried_kw
        self._keep_to_max_starts(car, stay)
        if stay.draws_kw == 0 or car["max_kw"] == 0:
            # It may wake, so it keeps its minimum. A counter that has never moved may be dead.
            least_kw = min(car["charger_min_kw"] or self._one_phase_min_kw, car["max_kw"])
            if car["left_kwh"]:
                car["idle_kw"] = least_kw if stay.delivered_kwh else car["max_kw"]
            car["left_kwh"], car["must_run"] = 0.0, False
        elif stay.draws_kw is not None:
            car["max_kw"] = min(stay.draws_kw, car["max_kw"])
        car["max_kw"] = max(car["max_kw"], RUNNING_KW)  # The agent's action is a share of it.
        car["min_kw"] = min(car["charger_min_kw"], car["max_kw"])

    def _fill_stay(self, entry: Plugged, now: Instant) -> None:
        """Fill in the steps so far and those left, up to the most that an observation can hold."""
        step_seconds = 3600 * self._site.step_hours
        connected = round((now.seconds - entry.stay.arrival_seconds) / step_seconds)
        entry.car["steps_connected"] = connected = min(max(connected, 0), MAX_STATED_STEP)
        left = (entry.seconds("stated_departure", now) - now.seconds) / step_seconds
        if left * step_seconds > _LONGEST_STAY_SECONDS and not self._is_exact:
            entry.warn("stated_departure")
            left = math.nan
        if math.isnan(left):
            left = self._cautious_steps_left(connected, now)
        entry.car["steps_left"] = min(max(round(left), 1 - connected), MAX_STATED_STEP)

    def _fill_charger(self, entry: Plugged, place: Any) -> None:
        """Fill in the charger's phases and its range of power."""
        car, evs, phase = entry.car, place.evs, entry.ev.phase
        max_kw = entry.number("max_kw", entry.stay.charger_kw or evs.max_kw, 0, self._most_kw)
        car["max_kw"] = car["charger_max_kw"] = entry.stay.charger_kw = max_kw
        if not (phase is None or (isinstance(phase, Real) and phase in range(4))):
            entry.warn("phase")
            phase = None
        if phase is None and evs.phase is not None:
            phase = self._recipes[place.index]["phase"]
        is_single_phase = max_kw <= _MOST_ONE_PHASE_KW if phase is None else phase != 0
        if phase == ANY_PHASE or (phase is None and is_single_phase and self._site.scenario.phases):
            phase, car["has_unknown_phase"] = 1, True
            if not self._is_exact:
                entry.notes.append("An EV has no phase, so it must fit on each of the three.")
        car["phase"], car["phase_count"] = phase or 0, 1 if is_single_phase else 3
        usual_kw = self._one_phase_min_kw * car["phase_count"] if evs.min_kw is None else evs.min_kw
        car["charger_min_kw"] = min(entry.number("min_kw", usual_kw, 0, self._most_kw), max_kw)

    def _read_counter(
        self, entry: Plugged, readings: Readings, need_kwh: float, can_give: bool
    ) -> None:
        """Update what a car has taken and what it draws. `need_kwh` is NaN if it is not stated."""
        ev, stay, elapsed = entry.ev, entry.stay, readings.hours
        max_kw, measured_kw = float(entry.car["charger_max_kw"]), float(entry.car["measured_kw"])
        reading = entry.number("delivered_kwh", np.nan, -1e15, 1e15)
        if ev.delivered_kwh is None and not can_give and math.isnan(measured_kw):
            entry.notes.append(_NO_COUNTER)
        hours = max(readings.time.seconds - stay.arrival_seconds, 0) / 3600
        if entry.before is None:
            # Without a recent decision, nobody knows what the chargers have offered.
            was_unwatched = readings.is_first or elapsed > 2 * self._site.step_hours
            if ev.arrival is None and reading > 0:  # It came at least as long ago as that took.
                hours = min(reading / max(max_kw, RUNNING_KW), 24 if was_unwatched else elapsed)
                stay.arrival_seconds -= 3600 * hours
            is_believed = counters.first_reading(stay, reading, max_kw, hours, can_give)
            if was_unwatched:  # It may have taken more than its counter shows yet.
                unseen_hours = min(hours, counters.MAX_LAG_HOURS) if is_believed else hours
                most_kwh = max(need_kwh - stay.delivered_kwh, 0.0)
                stay.unconfirmed_kwh = float(np.fmin(max_kw * unseen_hours, most_kwh))
            stay.unoffered_kwh = max(stay.delivered_kwh, 0.0) + stay.unconfirmed_kwh
        else:
            hours = math.inf if ev.arrival is None else hours
            is_believed = counters.next_reading(stay, reading, max_kw, elapsed, can_give, hours)
            if stay.blind_hours and not math.isnan(measured_kw):
                stay.delivered_kwh = entry.before.delivered_kwh + measured_kw * elapsed
            if elapsed:
                counters.learn_draw(stay, elapsed, measured_kw)
        if not (is_believed or math.isnan(reading)):
            entry.warn("delivered_kwh", f"{stay.delivered_kwh:.1f} kWh is assumed.")

    def _fill_battery(
        self, entry: Plugged, place: Any, soc: float, stated_kwh: float
    ) -> tuple[float, float]:
        """Fill in a car's battery. Returns its whole need, and the rest by its charge."""
        car, recipe = entry.car, self._recipes[place.index]
        for name in ("target_soc", "reserve_soc", "taper_soc", "efficiency", "wear_per_kwh"):
            car[name] = recipe[name]
        if recipe["discharge_kw"] >= car["charger_min_kw"]:
            car["discharge_kw"] = recipe["discharge_kw"]
        usual_kwh = recipe["capacity_kwh"].mean()
        car["capacity_kwh"] = entry.number("capacity_kwh", usual_kwh, 1e-3, self._most_kwh)
        left_kwh = self._fill_charge(car, soc)
        if not self._is_exact:  # The simulator lets a battery give until it lacks its whole need.
            to_reserve = car["target_soc"] - car["reserve_soc"]
            stated_kwh = np.fmin(stated_kwh, to_reserve * car["capacity_kwh"] / car["efficiency"])
        return max(stated_kwh, left_kwh) if soc < car["reserve_soc"] else stated_kwh, left_kwh

    def _fill_charge(self, car: Record, soc: float) -> float:
        """Fill in what a battery can spare in this step, and return what it lacks."""
        spare_kwh = max(soc - car["reserve_soc"], 0.0) * car["capacity_kwh"] * car["efficiency"]
        car["spare_kw"] = spare_kwh / self._site.step_hours
        return (car["target_soc"] - soc) * car["capacity_kwh"] / car["efficiency"]

    def _fill_storage(self, entry: Plugged) -> None:
        car, storage = entry.car, self._site.storage
        evs, equipment = storage.pick(storage.evs["node"] == car["node"])
        if len(evs) == 0:
            raise InputError(f"the scenario has no storage at {self._nodes.names[car['node']]!r}.")
        for name in (*BATTERY_INPUTS, "phase"):
            car[name] = equipment[name][0]
        car["max_kw"] = car["charger_max_kw"] = car["tried_kw"] = evs["max_kw"][0]
        car["phase_count"] = 1 if car["phase"] else 3
        car["energy_kwh"] = evs["energy_kwh"][0]  # As in an episode, it came half full.
        if math.isnan(soc := entry.number("soc", np.nan, 0, 1)):
            entry.notes.append("A storage has no soc, and stays idle.")
            car["discharge_kw"] = 0.0
        else:
            car["left_kwh"] = self._fill_charge(car, soc)

    def _keep_to_max_starts(self, car: Record, stay: Stay) -> None:
        """A car discharges only with a start left to charge again. After its last, it runs on."""
        starts_left = self._max_starts - stay.starts
        car["has_spare_start"] = starts_left > 1 or stay.power_kw > RUNNING_KW
        if starts_left < (1 if stay.power_kw < -RUNNING_KW else 2):
            car["discharge_kw"] = 0.0
        if starts_left <= 0 and stay.power_kw > RUNNING_KW:
            car["must_run"] = True
            least_kw = min(self._one_phase_min_kw * car["phase_count"], car["max_kw"])
            car["charger_min_kw"] = car["charger_min_kw"] or least_kw

    @cached_property
    def _past(self) -> Array:
        """The site's last sessions, or some that its scenario draws."""
        days = self._site.days_between()[-_PAST_DAYS:]
        return self._site.cars(int(days[0]), int(days[-1] - days[0]) + 1).evs

    def _cautious_steps_left(self, steps_connected: int, now: Instant) -> float:
        """How much longer nearly all past cars stayed that came at this hour and stayed so long."""
        steps_per_day, past = self._site.steps_per_day, self._past
        arrival = now.clock_hours / self._site.step_hours - steps_connected
        steps_apart = (past["arrival"] - arrival + steps_per_day / 2) % steps_per_day
        is_alike = np.abs(steps_apart - steps_per_day / 2) <= steps_per_day / 12
        steps_left = (past["departure"] - past["arrival"] + 1)[is_alike] - steps_connected
        steps_left = steps_left[steps_left > 0]
        # With too few such cars to tell, it may leave at any time.
        are_enough = len(steps_left) > 1 / _CAUTIOUS_SHARE
        return np.quantile(steps_left, _CAUTIOUS_SHARE) if are_enough else 1

    def _cautious_need_kwh(self, delivered_kwh: float, max_kw: float) -> float:
        """A need that few past cars passed, of those that took this much. It is never used up."""
        larger_kwh = self._past["energy_kwh"][self._past["energy_kwh"] > delivered_kwh]
        usual_kwh = np.quantile(larger_kwh, 1 - _CAUTIOUS_SHARE) if len(larger_kwh) else 0.0
        least_hours = max(counters.MAX_LAG_HOURS, self._site.step_hours)
        return max(float(usual_kwh), delivered_kwh + max_kw * least_hours)
