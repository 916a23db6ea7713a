"""The controller: measurements in, kW out."""

import copy
import math
import os
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baselines.live import guard
from baselines.live.cars import phase_volts
from baselines.live.estimate import Estimate, Estimator, billing_days
from baselines.live.readings import (
    ByNode,
    Instant,
    NodeNames,
    PluggedEV,
    Readings,
    Time,
    number_or,
)
from baselines.live.simulation import Simulation
from baselines.live.state import SiteState, read_state, to_json
from baselines.mpc import MPC
from baselines.registry import NAMES, PACKAGED_MODEL, make
from baselines.rules import EarliestDeadline, LeastLaxity
from evtx_gym.envs.agents import adapted, check_agent, declared_features, traits
from evtx_gym.envs.fit import check_fit
from evtx_gym.problem.equipment import Phases
from evtx_gym.problem.thermal import AMBIENT_RANGE_C
from evtx_gym.scenarios.fields.values import names_a_file
from evtx_gym.scenarios.loading import ScenarioLike, resolve, with_usual_errors
from evtx_gym.scenarios.periods import Site
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.scenarios.series import site_sections
from evtx_gym.support.arrays import Array, checked_array
from evtx_gym.support.errors import InputError, has_extra
from evtx_gym.support.files import write_atomically
from evtx_gym.support.limits import MAX_KW, MAX_PENALTY

BACKUP = "llf"  # The rule that answers when the agent fails.
_MAX_OIL_C = 300
_CLOCK_ERROR_HOURS = 1 / 60  # A time that is this little before the last one counts as the same.
_MOST_CLOCK_CHANGE_HOURS = 2.0
# For this long after the first decision, and after a jump ahead, the clock may still be put back.
_FIRST_DOUBT_HOURS, _JUMP_DOUBT_HOURS = 1.0, 24.0
_JUMP_STEPS = 1.5
# Each argument of `decide` that looks ahead, with its field in `Series` and its range.
_AHEAD = (
    ("price_per_kwh", "price_per_kwh", -MAX_PENALTY, MAX_PENALTY),
    ("export_price_per_kwh", "export_price_per_kwh", -MAX_PENALTY, MAX_PENALTY),
    ("meter_max_kw", "max_kw", 0, math.inf),
)


class Controller:
    """Runs an agent at a real site, step after step, with no end of the day.

    It speaks no charger protocol and replaces no protection device.

    Args:
        scenario: The site: its limits, its step, and the days that forecasts learn from.
        agent: One of `NAMES`, a model folder, or anything that `rollout` takes.
        state: A file that `save` wrote, to go on from.
        max_starts: How often one stay's charging or giving may start. After that the car keeps
            charging, at its least power if need be. Only a limit can still pause it.

    Attributes:
        rolls: Whether the agent's horizon rolls. If it is an object, or a model with a fixed
            observation, it is shown the scenario's own episodes, and may hurry as each one ends.
        failures: How many decisions the backup rule has made since this controller was made.
        amperes: The last answer as the current on each of a car's phases, by id.
    """

    # A replay has exact readings and the scenario's own physics, so it needs no doubt and no guard.
    _is_replay = False

    def __init__(
        self,
        scenario: ScenarioLike,
        agent: Any = "mpc",
        state: str | os.PathLike[str] | None = None,
        max_starts: int | None = None,
    ) -> None:
        if max_starts is not None and not (isinstance(max_starts, Integral) and max_starts >= 1):
            raise InputError(f"max_starts must be a whole number, 1 or more, not {max_starts!r}.")
        described = described_site(scenario)
        self._site = site = self._site_of(described)
        self._nodes = NodeNames(site.scenario)
        self._estimator = Estimator(site, max_starts, self._is_replay)
        self.state = None if state is None else read_state(Path(state), site.scenario)
        sections = site_sections(site.scenario.fields)
        self._recorded_series = {name for name, value in sections.items() if names_a_file(value)}
        self._agent = agent
        self.failures = 0
        self.amperes: dict[Any, float] = {}

        is_named = isinstance(agent, str | os.PathLike)
        episodes = _as_trained_on(agent, described) if is_named else described
        player = make(agent, episodes) if is_named else agent  # `make` warns of what does not fit.
        check_agent(player)
        check_fit(player, episodes, any_spaces=True)
        if traits(player).sees_future:
            raise InputError(
                f"{agent if is_named else 'This agent'} needs the whole future, which a running "
                "site does not know. Use `mpc`, which plans on forecasts."
            )
        self.lifts_limits = self._is_replay and traits(player).ignores_limit
        # To an agent that does not know of batteries, the action -1 means no power.
        self._may_discharge = "batteries" in (declared_features(adapted(player, episodes)) or ())
        self._agent_type = type(player)
        self._rolling: dict[tuple[Any, int], Simulation] = {}
        self.rolls = False
        if is_named:
            with suppress(InputError):  # That it takes observations of one size only.
                self._rolling_simulation(agent, 1)
                self.rolls = True
        if not self.rolls:
            self._fixed = Simulation(site, episodes, player, billing_days(site), self.lifts_limits)

    def decide(
        self,
        time: Time,
        evs: Iterable[PluggedEV],
        base_load_kw: ByNode = None,
        ambient_c: float | None = None,
        *,
        total_load_kw: ByNode = None,
        top_oil_c: ByNode = None,
        solar_kw: ByNode = None,
        voltage_pu: ByNode = None,
        price_per_kwh: ArrayLike | None = None,
        export_price_per_kwh: ArrayLike | None = None,
        meter_max_kw: ArrayLike | None = None,
    ) -> dict[Any, float]:
        """Each EV's power for the next step, by id. It is negative where the EV is to give.

        Call it once a step. If it raises, nothing has changed.

        Args:
            time: Now, on the site's clock. With its zone, it may cross a clock change.
            evs: All that are plugged in.
            base_load_kw: By node, its own load other than charging, less its sun. A missing one
                is assumed to be the highest known, with a warning.
            ambient_c: The air temperature. If it is missing, the scenario's highest.
            total_load_kw: By node and in place of its base load, a meter of all load at or below
                it, chargers included. Give each EV's `power_kw` with it.
            top_oil_c: By transformer, a measured oil temperature, which replaces the computed one.
            solar_kw: By node, its sun, which sharpens the forecasts.
            voltage_pu: By node, the measured voltage, as one number or one for each phase.
            price_per_kwh: One price, or one for each step from now on, in place of the scenario's.
            export_price_per_kwh: Likewise, if the scenario has a `meter`.
            meter_max_kw: Likewise, the limit on import.
        """
        notes, nodes = list[str](), self._nodes
        now, before = self._checked_time(time, notes)
        readings = Readings(
            now,
            before is None,
            (now.seconds - before.time.seconds) / 3600 if before else 0.0,
            evs,
            nodes.values("base_load_kw", base_load_kw, -MAX_KW, MAX_KW),
            nodes.values("total_load_kw", total_load_kw, -MAX_KW, MAX_KW),
            number_or(np.nan, "ambient_c", ambient_c, *AMBIENT_RANGE_C),
            nodes.values("top_oil_c", top_oil_c, AMBIENT_RANGE_C[0], _MAX_OIL_C),
            nodes.values("solar_kw", solar_kw, -MAX_KW, MAX_KW).clip(0),
            nodes.values("voltage_pu", voltage_pu, 0, 2, phases=3),
            self._checked_ahead([price_per_kwh, export_price_per_kwh, meter_max_kw], now, notes),
        )
        estimate = self._estimator.estimate(before, readings, notes)
        power_kw, has_failed = self._answer(estimate, notes)
        for note in dict.fromkeys(notes):  # Before anything changes, since a warning may raise.
            warnings.warn(note, stacklevel=2)

        self.state = state = estimate.state
        state.doubt_hours = before.doubt_hours - readings.hours if before else _FIRST_DOUBT_HOURS
        if readings.hours > _MOST_CLOCK_CHANGE_HOURS:
            state.doubt_hours = _JUMP_DOUBT_HOURS
        if before and readings.hours > _JUMP_STEPS * self._site.step_hours:
            state.before_jump = replace(before, before_jump=None)
        self.failures += has_failed
        for stay, allowed_kw in zip(state.stays.values(), power_kw.tolist(), strict=True):
            stay.allow(allowed_kw)
        amperes = 1000 * power_kw / (estimate.cars["phase_count"] * phase_volts(self._site))
        self.amperes = dict(zip(estimate.ids, amperes.round(6).tolist(), strict=True))
        return dict(zip(estimate.ids, power_kw.tolist(), strict=True))

    @property
    def hot_spot_c(self) -> dict[str, float]:
        """Each transformer's hot spot at the last decision."""
        lags_c = self.state.lags_c if self.state else {}
        return {name: sum(lags) for name, lags in lags_c.items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state as JSON. An interruption leaves the earlier file whole."""
        write_atomically(Path(path), to_json(self.state, self._site.scenario))

    def _site_of(self, scenario: DescribedScenario) -> Site:
        """The site, whose drivers misstate as real ones do unless the scenario says how."""
        return Site(with_usual_errors(scenario))

    def _checked_time(self, time: Time, notes: list[str]) -> tuple[Instant, SiteState | None]:
        """The time and the state to go on from, which is older if the last time was wrong."""
        last = self.state
        now = Instant.parse("time", time, last.time if last else None)
        if last is None or now.seconds >= last.time.seconds:
            return now, last
        hours_back = (last.time.seconds - now.seconds) / 3600
        if hours_back <= _CLOCK_ERROR_HOURS:
            return last.time, last
        earlier = last.before_jump
        if earlier and now.seconds >= earlier.time.seconds:
            earlier = copy.deepcopy(earlier)
            for key, stay in earlier.stays.items():  # It has had two offers since then.
                stay.power_kw = max(stay.power_kw, last.stays.get(key, stay).power_kw)
        elif last.doubt_hours > 0 and hours_back > _MOST_CLOCK_CHANGE_HOURS:
            # The wrong clock has run on, so the state is right but for its date.
            step_ago = now._replace(seconds=now.seconds - 3600 * self._site.step_hours)
            earlier = replace(last, time=step_ago, before_jump=None)
        else:
            raise InputError(
                f"time is {time}, {hours_back:g} h before the last decision. Time cannot run "
                "backwards. If the clocks went back, give times with their zone."
            )
        notes.append(
            f"time is {hours_back:,.4g} h before the last, which is taken to have been wrong."
        )
        return now, earlier

    def _checked_ahead(self, given: list[Any], now: Instant, notes: list[str]) -> dict[str, Array]:
        """Check the arguments that `_AHEAD` lists, and return them by their field in `Series`."""
        ahead, days = {}, () if self._site.days is None else self._site.days
        for (name, series, low, high), values in zip(_AHEAD, given, strict=True):
            if values is not None:
                if name != "price_per_kwh" and self._site.scenario.meter is None:
                    raise InputError(f"{name} needs a `meter` in the scenario. Add `meter: {{}}`.")
                ahead[series] = checked_array(name, values, np.shape(values)[:1], low, high)
            elif series in self._recorded_series and now.clock_hours // 24 not in days:
                notes.append(
                    f"{name} is missing, and the scenario's file does not reach today. Its "
                    "nearest day is assumed."
                )
        return ahead

    def _answer(self, estimate: Estimate, notes: list[str]) -> tuple[Array, bool]:
        """Each car's power, and whether the agent failed, so that the backup rule answered."""
        cars, size, has_failed = estimate.cars, 1, False
        while (cars["slot"] >= self._node_slots(size)[cars["node"]]).any():
            size *= 2
        if not (self._may_discharge or self._is_replay):
            cars["discharge_kw"] = 0.0
        is_planner = self._agent_type is MPC and not self._is_replay
        shown = guard.with_time_in_hand(estimate) if is_planner else estimate
        try:
            simulation = self._rolling_simulation(self._agent, size) if self.rolls else self._fixed
            asked_kw, network = simulation.play(shown)
        except Exception as error:
            cause, has_failed = f"{type(error).__name__}: {error}", True
            notes.append(f"The agent failed, so `{BACKUP}` answers: {cause}")
            asked_kw, network = self._rolling_simulation(BACKUP, size).play(estimate)
        if self._is_replay:
            return asked_kw, has_failed
        # Only the agents that mean to serve every car use the room that the guard has left.
        spare_use_kw = guard.trial_kw(estimate) if is_planner else np.zeros(len(cars))
        if has_failed or self._agent_type in (LeastLaxity, EarliestDeadline):
            spare_use_kw = guard.full_power_kw(estimate)
        band = self._site.scenario.phases or Phases()
        return guard.guarded(asked_kw, spare_use_kw, estimate, network, band), has_failed

    def _node_slots(self, size: int) -> Array:
        """Each node's slots at `size` times the usual number. From 2 on, every node has some."""
        return np.maximum(size * np.array(self._site.node_slots), size // 2)

    def _rolling_simulation(self, name: Any, size: int) -> Simulation:
        """The named agent in a window of two days that moves on each midnight."""
        if (name, size) not in self._rolling:
            window = self._site.window(tuple(self._node_slots(size).tolist()))
            with warnings.catch_warnings(action="ignore"):  # That no model was trained on two days.
                agent = make(name, window)
            lifts_limits = self.lifts_limits and name == self._agent
            self._rolling[name, size] = Simulation(self._site, window, agent, 1, lifts_limits)
        return self._rolling[name, size]


def described_site(scenario: ScenarioLike) -> DescribedScenario:
    """Load a scenario, and refuse it unless it can run on from day to day."""
    if not isinstance(described := resolve(scenario), DescribedScenario):
        raise InputError(
            "One episode does not say what other days are like. Give the scenario that it came "
            "from, or a file with its nodes."
        )
    if not math.isclose(round(24 / described.step_hours) * described.step_hours, 24):
        raise InputError(
            f"{described.name}: steps of {described.step_hours:g} h do not fill a day, so they "
            "cannot run on from day to day. Use a step_hours such as 0.25."
        )
    return described


def _as_trained_on(name: Any, scenario: DescribedScenario) -> DescribedScenario:
    """The scenario, with episodes that start when those of a paper's-env model's training did."""
    folder = PACKAGED_MODEL if name == "ppo" else Path(name)
    if (name in NAMES and name != "ppo") or not folder.is_dir() or not has_extra("rl"):
        return scenario
    from baselines.learned.model_folder import read_card  # It loads torch.

    if (trained := read_card(folder).site) is not None:
        scenario = copy.copy(scenario)
        vars(scenario)["start_hour"] = trained.start_hour  # Scenarios refuse plain assignment.
    return scenario
