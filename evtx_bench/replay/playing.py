"""Standing in for a real site: it reports to the controller, and its cars do as they are told."""

import json
import warnings
from dataclasses import asdict, dataclass
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from baselines import Controller, PluggedEV
from baselines.live.fleet import is_start
from baselines.live.memory import as_json, from_json
from evtx_bench.replay.plan import Plan, Stretch
from evtx_gym.problem.voltage import PHASE_SHARES
from evtx_gym.scenarios.recorded.timeline import BASE_LOAD, SUN, Cars
from evtx_gym.scenarios.series import AMBIENT
from evtx_gym.support.arrays import Array

_EPOCH = datetime(1970, 1, 1)
_FULL_KWH = 1e-9
_MOST_WARNINGS = 20


class ReplayController(Controller):
    """It lifts the limits for an agent with `ignores_limit`, and its state is passed as text."""

    _may_lift_limits = True

    @property
    def state(self) -> str:
        """What `save` writes."""
        return as_json(self._memory, self._site)

    @state.setter
    def state(self, text: str) -> None:
        self._memory = from_json(text, self._site, "A kept stretch")


@dataclass
class Session:
    """The truth about one car or storage. Steps count from 1970, and an end is the step after."""

    id: str
    node: int
    arrival: int
    end: int
    stated_end: int
    energy_kwh: float
    stated_energy_kwh: float
    max_kw: float
    min_kw: float
    penalty_per_kwh: float
    gear: dict[str, float]
    left_kwh: float
    taken_kwh: float = 0.0
    given_kwh: float = 0.0
    last_kw: float = 0.0
    starts: int = 0

    def report(self, times: tuple[datetime, datetime]) -> PluggedEV:
        """What the site knows of it."""
        gear, soc = self.gear, None
        if capacity_kwh := gear["capacity_kwh"]:
            soc = max(gear["target_soc"] - self.left_kwh * gear["efficiency"] / capacity_kwh, 0.0)
        return PluggedEV(
            self.id,
            self.node,
            *times,
            self.stated_energy_kwh,
            self.taken_kwh - self.given_kwh,
            self.max_kw,
            self.min_kw,
            self.penalty_per_kwh,
            full=self.left_kwh == 0 and soc is None,
            soc=soc,
            capacity_kwh=capacity_kwh or None,
            phase=int(gear["phase"]),
            stationary=bool(gear["stationary"]),
        )

    def follow(self, allowed_kw: float, hours: float) -> float:
        """The power that it draws. It stops when it is full, whatever its driver asked for."""
        power_kw = min(allowed_kw, self.left_kwh / hours)
        if power_kw < 0:
            self.given_kwh -= power_kw * hours
            self.left_kwh -= power_kw * hours / self.gear["efficiency"] ** 2
        else:
            self.taken_kwh += power_kw * hours
            self.left_kwh -= power_kw * hours
        self.left_kwh *= self.left_kwh > _FULL_KWH
        self.starts += is_start(self.last_kw, power_kw)
        self.last_kw = power_kw
        return power_kw


class Played(NamedTuple):
    """One agent's stretch."""

    series: dict[str, Array]
    charging_kw: Array  # [step, node, phase]: each node's own, net of what was given.
    given_kw: Array  # By step, as is the next.
    wear_per_hour: Array
    sessions: list[Session]  # Those that have ended.
    carry: str  # The controller's state and the cars that stay on, as JSON.
    facts: dict[str, Any]  # Whether the horizon rolled, the agent's failures, and warnings.


def play(plan: Plan, agent: Any, stretch: Stretch, carry: str | None) -> Played:
    """Go on from the last stretch's carry."""
    site, hours = plan.site, plan.site.step_hours
    series = site.series(stretch.first_day, stretch.days)
    first, (steps, nodes) = stretch.first_day * site.steps_per_day, series[BASE_LOAD].shape
    coming = _sessions(site.cars(stretch.first_day, stretch.days), first)[::-1]
    charging_kw, (given_kw, wear) = np.zeros((steps, nodes, 4)), np.zeros((2, steps))
    has_sun, times, ended = "sun" in site.scenario.features, {}, []
    with warnings.catch_warnings(record=True, action="default") as caught:
        controller = ReplayController(site, agent, max_starts=plan.max_starts)
        here = _sessions(site.storage, first)
        if carry is not None:
            controller.state, kept = json.loads(carry)
            here = [Session(**one) for one in kept]
        for row, step in enumerate(range(first, first + steps)):
            if stretch.is_last and all(one.arrival >= first for one in _cars(here)):
                break
            while coming and coming[-1].arrival == step:
                here.append(coming.pop())
            for one in here:
                if one.id not in times:
                    times[one.id] = _time(one.arrival, hours), _time(one.stated_end, hours)
            allowed_kw = controller.decide(
                _time(step, hours),
                [one.report(times[one.id]) for one in here],
                dict(enumerate(series[BASE_LOAD][row].tolist())),
                series[AMBIENT][row],
                solar_kw=dict(enumerate(series[SUN][row].tolist())) if has_sun else None,
            )
            for one in here:
                power_kw = one.follow(allowed_kw[one.id], hours)
                charging_kw[row, one.node, int(one.gear["phase"])] += power_kw
                if power_kw < 0:
                    given_kw[row] -= power_kw
                    wear[row] -= power_kw * one.gear["wear_per_kwh"]
            ended += [one for one in _cars(here) if one.end <= step + 1]
            here = [one for one in here if one.end > step + 1 or one.gear["stationary"]]
    said = list(dict.fromkeys(str(one.message) for one in caught))[:_MOST_WARNINGS]
    return Played(
        series,
        charging_kw @ PHASE_SHARES,
        given_kw,
        wear,
        ended + _cars(here) * stretch.is_last,
        json.dumps([controller.state, [asdict(one) for one in here]]),
        {"rolls": controller.rolls, "failures": controller.failures, "warnings": said},
    )


def _sessions(cars: Cars, first_step: int) -> list[Session]:
    names = cars.gear.dtype.names or ()
    amounts = ("energy_kwh", "stated_energy_kwh", "max_kw", "min_kw", "penalty_per_kwh")
    return [
        Session(
            f"{'storage' if gear['stationary'] else first_step}/{number}",
            int(ev["node"]),
            first_step + int(ev["arrival"]),
            first_step + int(ev["departure"]) + 1,
            first_step + int(ev["stated_departure"]) + 1,
            gear=dict(zip(names, gear.tolist(), strict=True)),
            left_kwh=float(ev["energy_kwh"]),
            **{name: ev[name].item() for name in amounts},
        )
        for number, (ev, gear) in enumerate(zip(*cars, strict=True))
    ]


def _cars(sessions: list[Session]) -> list[Session]:
    return [one for one in sessions if not one.gear["stationary"]]


def _time(step: int, step_hours: float) -> datetime:
    return _EPOCH + timedelta(seconds=round(step * step_hours * 3600, 3))
