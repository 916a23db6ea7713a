"""Stands in for a real site: it reports to the controller, and its cars do as they are told.

A replay is played in *stretches* of up to a week, so that memory stays flat and it can be resumed.
Each stretch yields a `Trace`, and a `Carry` from which the next one goes on.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from baselines import Controller, PluggedEV
from baselines.live.controller import described_site
from baselines.live.state import from_json, to_json
from evtx_bench.scoring.options import Option
from evtx_bench.scoring.seed_lists import date_range
from evtx_gym import Trace
from evtx_gym.scenarios.loading import with_usual_errors
from evtx_gym.scenarios.periods import Cars, Site
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.support.arrays import Array
from evtx_gym.support.limits import MAX_NODE_STEPS

_STRETCH_DAYS = 7
_FULL_KWH = 1e-9
_MOST_WARNINGS = 20


class Stretch(NamedTuple):
    """Days that are played and kept together. Days are numbered from 1970."""

    first_day: int
    days: int
    is_last: bool = False  # It ends as soon as the cars from before it have left.


class Plan:
    """What a replay plays.

    Args:
        option: The scenario, with any values that `--vary` gave it.
        dates: The first and the last date that may count, as `--days` takes them.
        ev_scale: A factor on the number of EVs.
        load_scale: A factor on the base load.
        max_starts: As for `Controller`.

    Attributes:
        varied: The values that `--vary` gave the scenario, by field.
        scenario: The scenario as it was given.
        site: Its site, whose drivers misstate as real ones do unless the scenario says how.
        days: The days that count. Any holes between them are played, but not reported.
        stretch_days: The length of a stretch.
        stretches: All that is played: a lead-in, which warms the transformers and fills the site,
            then the days that count, and a lead-out in which their last drivers finish.
    """

    def __init__(
        self, option: Option, dates: str, ev_scale: float, load_scale: float, max_starts: int | None
    ) -> None:
        self.varied, self.max_starts = option.values, max_starts
        self.scenario = described_site(option.scenario)
        self.site = site = Site(with_usual_errors(self.scenario), ev_scale, load_scale)
        self.days = days = site.days_between(*date_range(dates))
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


class Run(NamedTuple):
    """One agent's replay of a plan, and the files of the run folder that keep its stretches."""

    plan: Plan
    name: str
    agent: Any
    files: list[str]


class Carry(NamedTuple):
    """The storage and the cars of the last days, with what they drew. It fits in an .npz file."""

    first_day: int  # Steps count from its midnight.
    evs: Array
    equipment: Array
    ids: Array  # Under which they are reported.
    left_kwh: Array  # Their true needs.
    power_kw: Array  # [EV, step]
    state: str  # The controller's, as JSON.


class ReplayController(Controller):
    """The controller for a plan's site. It believes its readings, and adds no rule of its own."""

    _is_replay = True

    def __init__(self, plan: Plan, agent: Any) -> None:
        self._site = plan.site
        super().__init__(plan.scenario, agent, max_starts=plan.max_starts)

    def _site_of(self, scenario: DescribedScenario) -> Site:
        return self._site


def play(run: Run, stretch: Stretch, before: Any) -> tuple[Trace, Carry, dict[str, Any]]:
    """Play one stretch through the controller.

    Args:
        run: The agent and its plan.
        stretch: The days to play.
        before: The carry of the stretch before, as it was kept. It is empty for the first.

    Returns:
        The trace from the new carry's first day to the end of the stretch, that carry, and the
        controller's warnings and some of its attributes.
    """
    plan, site = run.plan, run.plan.site
    carry = _storage_alone(site, stretch.first_day)
    if before:  # Its file holds even numbers and text as arrays.
        carry = Carry(**before | {name: before[name].item() for name in ("first_day", "state")})
    carry = _advanced(plan, carry, stretch)
    with warnings.catch_warnings(record=True, action="default") as caught:
        controller = ReplayController(plan, run.agent)
        controller.state = from_json(carry.state, site.scenario, "A kept stretch")
        _play_steps(plan, controller, stretch, carry)
    facts = {name: getattr(controller, name) for name in ("rolls", "lifts_limits", "failures")}
    facts["warnings"] = list(dict.fromkeys(str(each.message) for each in caught))[:_MOST_WARNINGS]
    days = stretch.first_day + stretch.days - carry.first_day
    episode = site.episode(carry.first_day, days, Cars(carry.evs, carry.equipment))
    trace = Trace(episode, carry.power_kw, site.scenario.thermal)
    return trace, carry._replace(state=to_json(controller.state, site.scenario)), facts


def _storage_alone(site: Site, first_day: int) -> Carry:
    """The site before anything is played."""
    ids, need_kwh = np.arange(len(site.storage.evs)), site.storage.evs["energy_kwh"]
    power_kw = np.zeros((len(ids), 0))
    return Carry(first_day, *site.storage, ids, need_kwh, power_kw, to_json(None, site.scenario))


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
    cars = Cars.joined([Cars(before.evs, before.equipment).pick(is_kept), new])
    for name in ("arrival", "departure", "stated_departure"):
        cars.evs[name][is_kept.sum() :] += now
        cars.evs[name] -= forgotten
    growth = [(0, len(new.evs)), (0, stretch.days * steps_per_day)]
    power_kw = np.pad(before.power_kw[is_kept, forgotten:], growth)
    storage = cars.evs[: is_storage.sum()]  # It comes first, and stays throughout.
    storage["arrival"] = 0
    storage["departure"] = storage["stated_departure"] = power_kw.shape[1] - 1
    ids = np.append(before.ids[is_kept], before.ids.max(initial=0) + 1 + np.arange(len(new.evs)))
    left_kwh = np.append(before.left_kwh[is_kept], new.evs["energy_kwh"])
    return Carry(before.first_day + forgotten_days, *cars, ids, left_kwh, power_kw, before.state)


def _play_steps(plan: Plan, controller: Controller, stretch: Stretch, carry: Carry) -> None:
    """Play the last steps of a carry, and fill in its `power_kw` and `left_kwh`."""
    site, evs, equipment, hours = plan.site, carry.evs, carry.equipment, plan.site.step_hours
    series = site.series(stretch.first_day, stretch.days)
    has_sun = "sun" in site.scenario.features
    first_step = (stretch.first_day - carry.first_day) * site.steps_per_day
    steps = np.arange(first_step, carry.power_kw.shape[1])
    if stretch.is_last:
        from_before = evs[(evs["arrival"] < first_step) & (equipment["stationary"] == 0)]
        steps = steps[steps <= from_before["departure"].max(initial=-1)]
    statements = _statements(plan, carry)
    has_battery = equipment["capacity_kwh"] > 0
    soc_per_kwh = equipment["efficiency"] / np.where(has_battery, equipment["capacity_kwh"], np.inf)
    delivered_kwh = carry.power_kw.sum(axis=1) * hours

    for row, time in enumerate(plan.times(carry.first_day, steps).tolist()):
        # A car with a battery reports its charge. Any other reports whether it is full.
        here = np.flatnonzero((evs["arrival"] <= steps[row]) & (steps[row] <= evs["departure"]))
        charge = (equipment["target_soc"] - carry.left_kwh * soc_per_kwh).clip(0)
        soc: Any = np.where(has_battery, charge, np.array(None))
        is_full = (carry.left_kwh == 0) & ~has_battery
        reports = []
        for ev in here:
            readings = {"delivered_kwh": delivered_kwh[ev], "full": is_full[ev], "soc": soc[ev]}
            reports.append(PluggedEV(**statements[ev], **readings))
        base_kw = dict(enumerate(series.base_load_kw[row].tolist()))
        sun_kw = dict(enumerate(series.solar_kw[row].tolist())) if has_sun else None
        air_c = series.ambient_c[row]
        allowed_kw = controller.decide(time, reports, base_kw, air_c, solar_kw=sun_kw)

        # A full car stops, whatever its driver stated. Energy that is given back must be charged
        # again, and so passes the losses twice.
        power_kw = np.minimum([allowed_kw[ev.id] for ev in reports], carry.left_kwh[here] / hours)
        round_trip = np.where(power_kw < 0, equipment["efficiency"][here] ** 2, 1.0)
        left_kwh = carry.left_kwh[here] - power_kw * hours / round_trip
        carry.left_kwh[here] = np.where(left_kwh > _FULL_KWH, left_kwh, 0.0)
        carry.power_kw[here, steps[row]] = power_kw
        delivered_kwh[here] += power_kw * hours


def _statements(plan: Plan, carry: Carry) -> list[dict[str, Any]]:
    """For each EV, those arguments of `PluggedEV` that do not change during its stay."""
    evs, equipment = carry.evs, carry.equipment
    same_name = ("node", "stated_energy_kwh", "max_kw", "min_kw", "penalty_per_kwh")
    columns = {name: evs[name].tolist() for name in same_name} | {
        "id": carry.ids.tolist(),
        "arrival": plan.times(carry.first_day, evs["arrival"]).tolist(),
        "stated_departure": plan.times(carry.first_day, evs["stated_departure"] + 1).tolist(),
        "capacity_kwh": [kwh or None for kwh in equipment["capacity_kwh"].tolist()],
        "stationary": (equipment["stationary"] > 0).tolist(),
    }
    if plan.scenario.phases:
        columns["phase"] = equipment["phase"].tolist()
    return [{name: values[ev] for name, values in columns.items()} for ev in range(len(evs))]
