"""Putting the simulator into the state of a real site, to let an agent play one step of it."""

from typing import Any, NamedTuple

import numpy as np

from baselines.agent import to_action
from baselines.live.fleet import Car
from baselines.live.memory import Memory
from baselines.live.window import write_series
from evtx_gym.core import dynamics, state
from evtx_gym.core.equipment import records
from evtx_gym.envs.agents import adapted, as_policy, reset_agent
from evtx_gym.envs.agents.fit import plays_on_grid
from evtx_gym.envs.simulator import Simulator, checked_actions
from evtx_gym.problem.episode import at_or_below
from evtx_gym.scenarios.recorded.timeline import Timeline
from evtx_gym.scenarios.series import EXPORT_PRICE, PRICE
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_ROW = np.zeros(1, np.int64)
# Added to a seniority, it outweighs any action, so the simulator pauses such an EV last.
_PAUSED_LAST = 2.0**52 + 2.0**27


class Situation(NamedTuple):
    """All that is known at one decision."""

    site: Memory
    cars: Car  # All of them, the longest connected first.
    ahead: dict[str, Array]  # Series that the user gave, from this step on.
    solar_kw: Array  # By node, as is the next. Both are NaN where they were not measured.
    voltage_pu: Array


class Answer(NamedTuple):
    """What the simulator made of the agent's action."""

    power_kw: Array  # By car.
    voltage_pu: list[Any]
    peaks_kw: tuple[float, float]


class Stage:
    """An agent, and the episode that it is shown, which starts anew every few days.

    Args:
        timeline: The site.
        view: The scenario that the agent was made for.
        agent: The agent.
        every_days: How often the episode starts anew.
        lifts_limits: Whether the simulator grants all that is asked.
    """

    def __init__(
        self, timeline: Timeline, view: Any, agent: Any, every_days: int, lifts_limits: bool
    ) -> None:
        self._timeline, self._view, self._agent = timeline, view, agent
        self._simulator = Simulator([view], 1, grid=plays_on_grid(agent, view))
        self._simulator.batch.sites["ignores_limit"] = lifts_limits
        self._period = every_days * timeline.steps_per_day
        self._offset = round(view.start_hour / view.step_hours)
        self._parents = view.node_records["parent"].tolist()
        self._first_step: int | None = None

    def play(self, now: Situation) -> Answer:
        """Ask the agent, and fit its action into every limit."""
        view, simulator, cars = self._view, self._simulator, now.cars
        batch, node = simulator.batch, cars.node.astype(int)
        if (cars.slot >= np.take(view.node_slots, node)).any() or len(node) > view.most_evs:
            raise InputError("more cars are plugged in than its observation has slots for")
        slots = view.node_records["first_slot"][node] + cars.slot.astype(int)
        step = self._write_site(now)
        self._write_cars(now, step, slots)
        actions = np.full(view.slots, -1.0)
        if cars.left_kwh.any() or cars.discharge_kw.any():
            actions[:] = checked_actions(self._policy(simulator.observe(_ROW)[0]), actions.shape)
        if (held := cars.is_held > 0).any():
            least = to_action(cars.min_kw[held], cars.max_kw[held])
            actions[slots[held]] = np.maximum(actions[slots[held]], least)
        simulator.is_running = True
        simulator.step(actions[None])
        power_kw = batch.chargers[0, state.POWER_KW, slots]
        if batch.equipment is None:
            return Answer(power_kw, [], (0.0, 0.0))
        peaks_kw = batch.equipment.sites[["peak_kw", "base_peak_kw"]][0].tolist()
        return Answer(power_kw, batch.equipment.lines["voltage_pu"][0].tolist(), peaks_kw)

    def _begin(self, first_step: int) -> None:
        """Start the episode that holds a step."""
        day, skipped = divmod(first_step, self._timeline.steps_per_day)
        own = slice(skipped, skipped + self._view.steps)
        days = self._timeline.series(day, own.stop // self._timeline.steps_per_day + 1)
        self._series = {name: values[own] for name, values in days.items()}
        reset_agent(self._agent, day % 2**31)
        self._policy = as_policy(adapted(self._agent, self._view))
        self._first_step = first_step

    def _write_site(self, now: Situation) -> int:
        """Write all but the cars. Returns the step's number in the episode."""
        batch, site = self._simulator.batch, now.site
        step = (site.step - self._offset) % self._period
        if site.step - step != self._first_step:
            self._begin(site.step - step)
        step, series = min(step, self._view.steps - 1), dict(self._series)
        for name, given in now.ahead.items():
            series[name] = self._overlaid(series[name], step, given)
        write_series(batch, 0, series)
        # A reset takes its first voltages from the first step.
        batch.base_load_kw[0, 0] = batch.base_load_kw[0, step] = site.base_load_kw
        batch.steps["ambient_c"][0, step], batch.sites["ev_count"] = site.ambient_c, 0
        if (equipment := batch.equipment) is not None and self._view.meter is not None:
            has_own = self._view.meter.export_price_per_kwh is not None
            equipment.sites["has_export_price"] = has_own or EXPORT_PRICE in now.ahead
        dynamics.start_rows(batch, _ROW)
        batch.sites["step"] = step
        for index, node in enumerate(self._view.nodes):
            if lags_c := site.lags_c.get(node.name):
                batch.nodes["top_oil_c"][0, index] = lags_c[0]
                batch.nodes["winding_k"][0, index] = lags_c[1] + lags_c[2]
        if equipment is not None:
            for name, peak_kw in zip(("peak_kw", "base_peak_kw"), site.peaks_kw, strict=True):
                equipment.sites[name] = max(equipment.sites[name][0], peak_kw)
            if equipment.solar_kw.size:
                _measured(equipment.solar_kw[0, step], now.solar_kw)
            if equipment.lines.size:
                voltage_pu = equipment.lines["voltage_pu"][0]
                voltage_pu[:] = site.voltage_pu or voltage_pu
                _measured(voltage_pu, now.voltage_pu)
        return step

    def _overlaid(self, usual: Array, step: int, given: Array) -> Array:
        """What was given, and then its last whole day over again, or else what is usual."""
        values, day = usual.copy(), self._timeline.steps_per_day
        ahead = values[step:]
        if given.ndim == 0:
            ahead[:] = given
            return values
        if day <= len(given) < len(ahead):
            given = np.append(given, np.resize(given[-day:], len(ahead)))
        ahead[: len(given)] = given[: len(ahead)]
        return values

    def _write_cars(self, now: Situation, step: int, slots: Array) -> None:
        """Let the simulator admit the cars as if they came now, and then give them their past."""
        batch, cars, count = self._simulator.batch, now.cars, len(slots)
        order, is_storage = np.argsort(slots), cars.stationary > 0
        connected = np.where(is_storage, step, cars.steps_connected)
        last_step = np.where(is_storage, self._view.steps, step + cars.steps_left) - 1
        mean_price = max(batch.steps[PRICE][0, : self._view.steps].mean(), 0.0)
        worth = np.where(is_storage, mean_price, cars.penalty_per_kwh)
        evs = batch.evs[0, :count]
        for name, values in {
            "node": cars.node,
            "energy_kwh": cars.energy_kwh,
            "stated_energy_kwh": cars.energy_kwh,
            "max_kw": cars.max_kw,
            "min_kw": cars.min_kw,
            "penalty_per_kwh": worth,
            "departure": np.maximum(last_step, step),
            "stated_departure": last_step,
        }.items():
            evs[name] = values[order]
        for name in (records.EV.names or ()) if batch.equipment else ():
            batch.equipment.evs[name][0, :count] = getattr(cars, name)[order]  # type: ignore[union-attr]
        evs["arrival"], evs["next_arriving"] = step, np.arange(1, count + 1)
        site = batch.sites[0]
        if count:
            evs["next_arriving"][-1], site["next_ev"], site["next_arrival"] = state.NOBODY, 0, step
        site["ev_count"], site["has_floors"] = count, cars.min_kw.any()
        # Each takes the lowest free slot of its node, so all others must seem taken meanwhile.
        is_empty = np.ones(batch.slots.shape[1], bool)
        is_empty[slots] = False
        batch.slots[0, is_empty] = 0
        dynamics.reopen_rows(batch, _ROW)
        batch.slots[0, is_empty] = state.NOBODY

        chargers = batch.chargers[0]
        chargers[state.LEFT_KWH, slots] = chargers[state.STATED_LEFT_KWH, slots] = cars.left_kwh
        chargers[state.POWER_KW, slots] = cars.last_kw
        chargers[state.SENIORITY, slots] = _PAUSED_LAST * cars.is_held - np.arange(count)
        batch.labels[0, state.ARRIVAL, slots] = step - connected
        evs["arrival"] = step - connected[order]
        nodes = [node for came, node in now.site.arrivals if came >= now.site.step - step]
        own = np.bincount(nodes, minlength=len(self._parents))
        batch.nodes["arrivals"][0] = at_or_below(self._parents, own)


def _measured(values: Array, readings: Array) -> None:
    np.copyto(values, readings, where=~np.isnan(readings))
