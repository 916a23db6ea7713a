"""Stands in for a real site: it reports to the controller, and its cars do as they are told.

A replay is played in *stretches* of up to a week, so that memory stays flat and it can be resumed.
Each stretch yields a `Trace`, and a `Carry` from which the next one goes on.
"""

import warnings
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from baselines import Controller, PluggedEV
from baselines.live.state import from_json, to_json
from evtx_gym import Trace
from evtx_gym.scenarios.periods import Cars, Site
from evtx_gym.support.arrays import Array
from evtx_gym.support.limits import MAX_NODE_STEPS

_STRETCH_DAYS = 7
_FULL_KWH = 1e-9
_MOST_WARNINGS = 20
_STEP_FIELDS = ("arrival", "departure", "stated_departure")
# What changes as a car charges, beside the id under which it is reported.
_ACCOUNT = np.dtype([("id", "i8"), ("left_kwh", "f8"), ("delivered_kwh", "f8")])


class Stretch(NamedTuple):
    """Days that are played and kept together. Days are numbered from 1970."""

    first_day: int
    days: int
    is_last: bool = False  # It ends as soon as the cars from before it have left.


class Plan:
    """What a replay plays.

    Args:
        site: The site.
        days: The days that count. Any holes between them are played, but not reported.
        max_starts: As for `Controller`.

    Attributes:
        stretch_days: The length of a stretch.
        stretches: All that is played: a lead-in, which warms the transformers and fills the site,
            then the days that count, and a lead-out in which their last drivers finish.
    """

    def __init__(self, site: Site, days: Array, max_starts: int | None = None) -> None:
        self.site, self.days, self.max_starts = site, days, max_starts
        # A trace holds two stretches, and must fit in an episode.
        fitting_days = MAX_NODE_STEPS // (len(site.scenario.nodes) * site.steps_per_day)
        self.stretch_days = length = min(max(fitting_days // 2, 1), _STRETCH_DAYS)
        first, end = int(days[0]), int(days[-1]) + 1
        self.stretches = [
            Stretch(first - site.lead_days, site.lead_days),
            *(Stretch(day, min(length, end - day)) for day in range(first, end, length)),
            Stretch(end, site.lead_days, is_last=True),
        ]

    def times(self, first_day: int, steps: Array) -> Array:
        """When these steps start on the site's clock. They count from the midnight of a day."""
        seconds = np.rint(steps * self.site.step_hours * 3600).astype("timedelta64[s]")
        return np.datetime64(int(first_day), "D") + seconds


class Carry(NamedTuple):
    """The storage and the cars of the last days, with what they drew. It fits in an .npz file."""

    first_day: int  # Steps count from its midnight.
    evs: Array
    equipment: Array
    accounts: Array
    power_kw: Array  # [EV, step]
    state: str  # The controller's, as JSON.


class Played(NamedTuple):
    """One agent's stretch."""

    trace: Trace  # From the carry's first day to the end of the stretch.
    carry: Carry
    facts: dict[str, Any]  # About the agent: see `play`.


class ReplayController(Controller):
    """The controller of a real site, except that it lifts the limits for `uncontrolled`."""

    _may_lift_limits = True

    @property
    def state(self) -> str:
        """The text that `save` would write."""
        return to_json(self._state, self._site.scenario)

    @state.setter
    def state(self, text: str) -> None:
        self._state = from_json(text, self._site.scenario, "A kept stretch")

    def facts(self) -> dict[str, Any]:
        """Whether the agent's horizon rolls, whether it keeps the limits, and its failures."""
        return {
            "rolls": self.rolls,
            "keeps_limits": not self._lifts_limits,
            "failures": self.failures,
        }


def play(plan: Plan, agent: Any, stretch: Stretch, before: Carry | None) -> Played:
    """Play one stretch through the controller, going on from the carry of the one before."""
    site = plan.site
    carry = _advanced(plan, before or _storage_alone(site, stretch.first_day), stretch)
    with warnings.catch_warnings(record=True, action="default") as caught:
        controller = ReplayController(site, agent, max_starts=plan.max_starts)
        controller.state = carry.state
        _play_steps(plan, controller, stretch, carry)
    said = list(dict.fromkeys(str(warning.message) for warning in caught))[:_MOST_WARNINGS]
    days = stretch.first_day + stretch.days - carry.first_day
    episode = site.episode(carry.first_day, days, Cars(carry.evs, carry.equipment))
    trace = Trace(episode, carry.power_kw, site.scenario.thermal)
    return Played(
        trace, carry._replace(state=controller.state), controller.facts() | {"warnings": said}
    )


def _storage_alone(site: Site, first_day: int) -> Carry:
    """The site before anything is played."""
    accounts = _new_accounts(site.storage, first_id=0)
    power_kw = np.zeros((len(accounts), 0))
    return Carry(first_day, *site.storage, accounts, power_kw, to_json(None, site.scenario))


def _new_accounts(cars: Cars, first_id: int) -> Array:
    accounts = np.zeros(len(cars.evs), _ACCOUNT)
    accounts["id"] = first_id + np.arange(len(accounts))
    accounts["left_kwh"] = cars.evs["energy_kwh"]
    return accounts


def _advanced(plan: Plan, before: Carry, stretch: Stretch) -> Carry:
    """Forget the oldest days of a carry, and add a stretch's cars and its steps, still at 0 kW.

    One stretch of history is kept, by when a transformer has long forgotten how warm it started.
    More is kept if a car that is still here came earlier, so that its whole stay is in the trace.
    """
    steps_per_day = plan.site.steps_per_day
    now = before.power_kw.shape[1]
    is_storage = before.equipment["stationary"] > 0
    staying = before.evs[(before.evs["departure"] >= now) & ~is_storage]
    oldest_step = staying["arrival"].min(initial=now - plan.stretch_days * steps_per_day)
    forgotten_days = max(int(oldest_step) // steps_per_day, 0)
    forgotten = forgotten_days * steps_per_day
    is_kept = is_storage | (before.evs["departure"] >= forgotten)

    new = plan.site.cars(stretch.first_day, stretch.days)
    for name in _STEP_FIELDS:
        new.evs[name] += now
    cars = Cars.joined([Cars(before.evs, before.equipment).pick(is_kept), new])
    for name in _STEP_FIELDS:
        cars.evs[name] -= forgotten
    power_kw = before.power_kw[is_kept, forgotten:]
    power_kw = np.pad(power_kw, [(0, len(new.evs)), (0, stretch.days * steps_per_day)])
    storage = cars.evs[: is_storage.sum()]  # It comes first, and stays throughout.
    storage["arrival"] = 0
    storage["departure"] = storage["stated_departure"] = power_kw.shape[1] - 1
    new_accounts = _new_accounts(new, first_id=before.accounts["id"].max(initial=0) + 1)
    accounts = np.concatenate([before.accounts[is_kept], new_accounts])
    return Carry(before.first_day + forgotten_days, *cars, accounts, power_kw, before.state)


def _play_steps(plan: Plan, controller: Controller, stretch: Stretch, carry: Carry) -> None:
    """Play the last steps of a carry, and fill in its `power_kw` and `accounts`."""
    site, evs, step_hours = plan.site, carry.evs, plan.site.step_hours
    series = site.series(stretch.first_day, stretch.days)
    has_sun = "sun" in site.scenario.features
    first_step = (stretch.first_day - carry.first_day) * site.steps_per_day
    steps = np.arange(first_step, carry.power_kw.shape[1])
    if stretch.is_last:
        from_before = evs[(evs["arrival"] < first_step) & (carry.equipment["stationary"] == 0)]
        steps = steps[steps <= from_before["departure"].max(initial=-1)]
    chargers = _chargers(plan, carry)
    for row, time in enumerate(plan.times(carry.first_day, steps).tolist()):
        step = first_step + row
        here = [
            chargers[ev]
            for ev in np.flatnonzero((evs["arrival"] <= step) & (step <= evs["departure"]))
        ]
        allowed_kw = controller.decide(
            time,
            [charger.report() for charger in here],
            dict(enumerate(series.base_load_kw[row].tolist())),
            series.ambient_c[row],
            solar_kw=dict(enumerate(series.solar_kw[row].tolist())) if has_sun else None,
        )
        for charger in here:
            carry.power_kw[charger.index, step] = charger.draw(allowed_kw[charger.id], step_hours)
    carry.accounts[:] = [(each.id, each.left_kwh, each.delivered_kwh) for each in chargers]


def _chargers(plan: Plan, carry: Carry) -> list["_Charger"]:
    arrivals = plan.times(carry.first_day, carry.evs["arrival"]).tolist()
    stated_ends = plan.times(carry.first_day, carry.evs["stated_departure"] + 1).tolist()
    return [
        _Charger(carry, ev, *times)
        for ev, times in enumerate(zip(arrivals, stated_ends, strict=True))
    ]


class _Charger:
    """The charger of one stay. It knows the car's true need, and reports what a real one would."""

    def __init__(self, carry: Carry, index: int, arrival: datetime, stated_end: datetime) -> None:
        ev, equipment = carry.evs[index], carry.equipment[index]
        self.index = index
        self.id, self.left_kwh, self.delivered_kwh = carry.accounts[index].tolist()
        self._capacity_kwh = float(equipment["capacity_kwh"])
        self._efficiency = float(equipment["efficiency"])
        self._target_soc = float(equipment["target_soc"])
        statements = ("node", "stated_energy_kwh", "max_kw", "min_kw", "penalty_per_kwh")
        self._constants = {name: ev[name].item() for name in statements} | {
            "arrival": arrival,
            "stated_departure": stated_end,
            "capacity_kwh": self._capacity_kwh or None,
            "phase": int(equipment["phase"]),
            "stationary": bool(equipment["stationary"]),
        }

    def report(self) -> PluggedEV:
        """What the site knows of the car: its charge if it has a battery, or else if it is full."""
        soc = None
        if self._capacity_kwh:
            soc = max(self._target_soc - self.left_kwh * self._efficiency / self._capacity_kwh, 0.0)
        is_full = self.left_kwh == 0 and soc is None
        return PluggedEV(
            self.id, delivered_kwh=self.delivered_kwh, full=is_full, soc=soc, **self._constants
        )

    def draw(self, allowed_kw: float, hours: float) -> float:
        """Run for one step, and return the power. A full car stops, whatever its driver stated."""
        power_kw = min(allowed_kw, self.left_kwh / hours)
        self.delivered_kwh += power_kw * hours
        # Energy that is given back must be charged again, and passes the losses twice.
        self.left_kwh -= power_kw * hours / (self._efficiency**2 if power_kw < 0 else 1.0)
        if self.left_kwh <= _FULL_KWH:
            self.left_kwh = 0.0
        return power_kw
