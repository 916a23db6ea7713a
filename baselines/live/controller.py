"""The controller: measurements in, kW out."""

import copy
import math
import os
import warnings
from collections.abc import Iterable
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baselines.live.fleet import Car, Fleet, Plugged, is_start
from baselines.live.heat import lags_now
from baselines.live.memory import Memory, as_json, from_json
from baselines.live.readings import (
    ByNode,
    Instant,
    NodeNames,
    PluggedEV,
    Time,
    number_or,
    steps_ahead,
)
from baselines.live.stage import Answer, Situation, Stage
from baselines.live.window import Site
from baselines.registry import NAMES, PACKAGED_MODEL, make
from evtx_gym.envs.agents import check_agent, traits
from evtx_gym.envs.agents.fit import check_fit
from evtx_gym.problem.thermal import AMBIENT_RANGE_C
from evtx_gym.scenarios.fields.values import names_a_file
from evtx_gym.scenarios.loading import ScenarioLike, resolve
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.scenarios.series import EXPORT_PRICE, LIMIT, PRICE, site_sections
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError
from evtx_gym.support.extras import has_extra
from evtx_gym.support.files import write_atomically
from evtx_gym.support.limits import MAX_KW, MAX_PENALTY

BACKUP = "llf"
_EARLY_STEPS = 0.02  # A call that is this early counts as on time.
_MOST_OIL_C = 300
_WILD_FACTOR = 10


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
    """

    _may_lift_limits = False

    def __init__(
        self,
        scenario: ScenarioLike | Site,
        agent: Any = "mpc",
        state: str | os.PathLike[str] | None = None,
        max_starts: int | None = None,
    ) -> None:
        if max_starts is not None and not (isinstance(max_starts, Integral) and max_starts >= 1):
            raise InputError(f"max_starts must be a whole number, 1 or more, not {max_starts!r}.")
        self._timeline = timeline = _timeline_of(scenario)
        self._site = site = timeline.scenario
        self._nodes = NodeNames([node.name for node in site.nodes])
        self._fleet = Fleet(timeline, self._nodes, max_starts)
        self._billed_days = timeline.episode_days
        self._memory = None if state is None else _read_state(Path(state), site)
        self._agent, self.failures = agent, 0
        self._rolling: dict[tuple[Any, int], Stage] = {}

        is_named = isinstance(agent, str | os.PathLike)
        site = _as_trained_on(agent, site) if is_named else site
        own = make(agent, site) if is_named else agent  # This one warns of what does not fit.
        check_agent(own)
        check_fit(own, site, any_spaces=True)
        if traits(own).sees_future:
            raise InputError(
                f"{agent if is_named else 'This agent'} needs the whole future, which a running "
                "site does not know. Use `mpc`, which plans on forecasts."
            )
        self._lifts = self._may_lift_limits and traits(own).ignores_limit
        self._fixed: Stage | None = None
        if not (is_named and self._can_roll()):
            self._fixed = Stage(timeline, site, own, self._billed_days, self._lifts)
        self.rolls = self._fixed is None

    def decide(
        self,
        time: Time,
        evs: Iterable[PluggedEV],
        base_load_kw: ByNode = None,
        ambient_c: float | None = None,
        *,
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
            top_oil_c: By transformer, a measured oil temperature, which replaces the computed one.
            solar_kw: By node, its sun, which sharpens the forecasts.
            voltage_pu: By node, the measured voltage, as one number or one for each phase.
            price_per_kwh: One price, or one for each step from now on, in place of the scenario's.
            export_price_per_kwh: Likewise, if the scenario has a `meter`.
            meter_max_kw: Likewise, the limit on import.
        """
        before, cautions = self._memory, list[str]()
        now = Instant.of("time", time, before.time if before else None)
        hours = (now.seconds - before.time.seconds) / 3600 if before else 0.0
        if hours < 0:
            raise InputError(
                f"time is {time}, {-hours:g} h before the last decision. Time cannot run "
                "backwards. If the clocks went back, give times with their zone."
            )
        plugged = self._fleet.plug(evs, now, before.stays if before else {}, hours, cautions)
        load_kw = self._nodes.readings("base_load_kw", base_load_kw, -MAX_KW, MAX_KW)
        if (is_wild := np.abs(load_kw) > self._most_load_kw).any():
            # Remembered as heat, one such reading would stop all charging for a day.
            cautions.append(
                f"base_load_kw of {self._nodes.listed(is_wild)} is over {_WILD_FACTOR} times what "
                "the site carries. Is it in kW? It counts as missing, and no car charges."
            )
            load_kw[is_wild] = np.nan
        site, is_guess = self._measured(now, load_kw, ambient_c, cautions)
        site.lags_c = lags_now(self._site, before, site, plugged)
        self._take_oil(site, top_oil_c)
        self._carry_over(site, plugged)
        table = np.array([one.car for one in plugged.values()], float)
        cars = Car(*table.reshape(-1, len(Car._fields)).T)
        if is_guess or is_wild.any():  # The true load may be low, with no room for export.
            cars.discharge_kw[:] = 0.0
        if is_wild.any():
            cars.left_kwh[:] = 0.0
        given = {PRICE: price_per_kwh, EXPORT_PRICE: export_price_per_kwh, LIMIT: meter_max_kw}
        situation = Situation(
            site,
            cars,
            self._ahead(given, site.step, cautions),
            self._nodes.readings("solar_kw", solar_kw, -MAX_KW, MAX_KW).clip(0),
            self._nodes.readings("voltage_pu", voltage_pu, 0, 2, each=3),
        )
        answer, has_failed = self._answer(situation, cautions)
        for caution in dict.fromkeys(cautions):
            warnings.warn(caution, stacklevel=2)

        site.voltage_pu, site.peaks_kw = answer.voltage_pu, answer.peaks_kw
        for stay, power_kw in zip(site.stays.values(), answer.power_kw.tolist(), strict=True):
            stay.starts += is_start(stay.power_kw, power_kw)
            stay.power_kw = power_kw
        self._memory, self.failures = site, self.failures + has_failed
        return {one.ev.id: one.stay.power_kw for one in plugged.values()}

    @property
    def hot_spot_c(self) -> dict[str, float]:
        """Each transformer's hot spot at the last decision."""
        lags_c = self._memory.lags_c if self._memory else {}
        return {name: sum(lags) for name, lags in lags_c.items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state as JSON. An interruption leaves the earlier file whole."""
        write_atomically(Path(path), as_json(self._memory, self._site))

    @cached_property
    def _most_load_kw(self) -> float:
        """No true reading is larger."""
        sizes = [kw for node in self._site.nodes for kw in (node.rated_kw, node.max_kw) if kw]
        usual_kw = float(np.abs(self._timeline.window().extent.base_load_kw).max())
        return _WILD_FACTOR * max(*sizes, usual_kw) if sizes else math.inf

    def _measured(
        self, now: Instant, load_kw: Array, ambient_c: float | None, cautions: list[str]
    ) -> tuple[Memory, bool]:
        """A new memory with the loads and the air, and whether a load had to be guessed."""
        extent = self._timeline.window().extent
        known_kw = self._memory.highest_base_load_kw if self._memory else extent.base_load_kw[:, 1]
        highest_kw = np.fmax(np.maximum(known_kw, 0.0), load_kw)
        missing = np.isnan(load_kw) & (extent.base_load_kw.any(axis=1) | (highest_kw > 0))
        if is_guess := bool(missing.any()):
            cautions.append(
                f"base_load_kw is missing for {self._nodes.listed(missing)}. The highest known "
                "load is assumed, and no battery gives."
            )
        coldest_c, hottest_c = extent.ambient_c
        air_c = number_or(np.nan, "ambient_c", ambient_c, *AMBIENT_RANGE_C)
        if math.isnan(air_c):
            air_c = max(hottest_c, self._memory.ambient_c) if self._memory else hottest_c
            if air_c > coldest_c:
                cautions.append(f"ambient_c is missing. {air_c:.0f} °C is assumed.")
        load_kw = np.where(np.isnan(load_kw), highest_kw, load_kw)
        step = math.floor(now.clock_hours / self._site.step_hours + _EARLY_STEPS)
        return Memory(now, step, load_kw.tolist(), highest_kw.tolist(), float(air_c)), is_guess

    def _take_oil(self, site: Memory, oil: ByNode) -> None:
        oil_c = self._nodes.readings("top_oil_c", oil, AMBIENT_RANGE_C[0], _MOST_OIL_C)
        for node in np.flatnonzero(~np.isnan(oil_c)):
            if (name := self._nodes.names[node]) not in site.lags_c:
                raise InputError(
                    f"top_oil_c: {name!r} is no transformer, since it has no rated_kw."
                )
            site.lags_c[name] = (float(oil_c[node]), *site.lags_c[name][1:])

    def _carry_over(self, site: Memory, plugged: dict[str, Plugged]) -> None:
        site.stays = {key: one.stay for key, one in plugged.items()}
        new = [one.car for one in plugged.values() if not (one.before or one.ev.stationary)]
        site.arrivals = [(site.step - car.steps_connected, car.node) for car in new]
        if (before := self._memory) is None:
            return
        period = self._billed_days * self._timeline.steps_per_day
        site.arrivals[:0] = [one for one in before.arrivals if one[0] > site.step - period]
        site.voltage_pu = before.voltage_pu
        if before.step // period == site.step // period:
            site.peaks_kw = before.peaks_kw

    def _ahead(self, given: dict[str, Any], step: int, cautions: list[str]) -> dict[str, Array]:
        ahead = {}
        for key, values in given.items():
            name = "meter_max_kw" if key == LIMIT else key
            if values is None:
                if key in self._from_files and not self._is_recorded(step):
                    cautions.append(
                        f"{name} is missing, and the scenario's file does not reach today. Its "
                        "nearest day is assumed."
                    )
            elif key != PRICE and self._site.meter is None:
                raise InputError(f"{name} needs a `meter` in the scenario. Add `meter: {{}}`.")
            else:
                low, high = (0, math.inf) if key == LIMIT else (-MAX_PENALTY, MAX_PENALTY)
                ahead[key] = steps_ahead(name, values, low, high)
        return ahead

    @cached_property
    def _from_files(self) -> set[Any]:
        return {key for key, one in site_sections(self._site.fields).items() if names_a_file(one)}

    def _is_recorded(self, step: int) -> bool:
        days = self._timeline.days
        return days is not None and step // self._timeline.steps_per_day in days

    def _answer(self, situation: Situation, cautions: list[str]) -> tuple[Answer, bool]:
        """The agent's or, if it fails, the backup rule's."""
        room, nodes = 1, situation.cars.node.astype(int)
        while (situation.cars.slot >= self._timeline.slots(room)[nodes]).any():
            room *= 2
        try:
            return (self._fixed or self._stage(self._agent, room)).play(situation), False
        except Exception as error:
            cautions.append(
                f"The agent failed, so `{BACKUP}` answers: {type(error).__name__}: {error}"
            )
            return self._stage(BACKUP, room).play(situation), True

    def _can_roll(self) -> bool:
        try:
            self._stage(self._agent, 1)
        except InputError:  # Its observation has one size.
            return False
        return True

    def _stage(self, name: Any, room: int) -> Stage:
        if (name, room) not in self._rolling:
            window = self._timeline.window(room)
            with warnings.catch_warnings(action="ignore"):  # Of two days, which no model trains on.
                agent = make(name, window)
            lifts = self._lifts and name == self._agent
            self._rolling[name, room] = Stage(self._timeline, window, agent, 1, lifts)
        return self._rolling[name, room]


def _timeline_of(scenario: ScenarioLike | Site) -> Site:
    if isinstance(scenario, Site):
        return scenario
    if not isinstance(site := resolve(scenario), DescribedScenario):
        raise InputError(
            "One episode does not say what other days are like. Give the scenario that it came "
            "from, or a file with its nodes."
        )
    return Site(site)


def _as_trained_on(name: Any, site: DescribedScenario) -> DescribedScenario:
    """For a model of the paper's env, episodes start when those of its training did."""
    folder = PACKAGED_MODEL if name == "ppo" else None if name in NAMES else Path(name)
    if folder is None or not folder.is_dir() or not has_extra("rl"):
        return site
    from baselines.learned.model_folder import read_card  # It loads torch.

    if (trained := read_card(folder).site) is not None:
        site = copy.copy(site)
        vars(site)["start_hour"] = trained.start_hour
    return site


def _read_state(path: Path, site: DescribedScenario) -> Memory | None:
    try:
        return from_json(path.read_bytes(), site, path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Leave `state` out to start anew.") from None
