"""Puts the simulator into the estimated state of a real site, and lets an agent play one step.

So the agent sees the observation that it knows, and the dynamics' own code fits its action into
the limits.
"""

from typing import Any

import numpy as np

from baselines.agent import to_action
from baselines.live.estimate import Estimate
from baselines.live.guard import Network
from evtx_gym.core import dynamics, state
from evtx_gym.envs.agents import adapted, as_policy, reset_agent
from evtx_gym.envs.fit import observation_of, plays_on_grid
from evtx_gym.envs.simulator import Simulator, checked_actions
from evtx_gym.problem.episode import at_or_below
from evtx_gym.scenarios.periods import Site
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_ROW = np.zeros(1, np.int64)  # The simulator's batch has one row.
# Added to a seniority, it outweighs any action, so the simulator pauses such an EV last.
_PAUSED_LAST = 2.0**52 + 2.0**27


class Simulation:
    """An agent, and the episode that it is shown, which starts anew every few days.

    Args:
        site: Gives the prices, weather and limits of each date.
        scenario: The scenario that the agent was made for. It sets the episode's length and slots.
        agent: The agent.
        every_days: How often the episode starts anew.
        lifts_limits: Whether the simulator grants all that is asked.
    """

    def __init__(
        self, site: Site, scenario: Any, agent: Any, every_days: int, lifts_limits: bool
    ) -> None:
        self._site, self._scenario, self._agent = site, scenario, agent
        grid, observation = plays_on_grid(agent, scenario), observation_of(agent)
        self._simulator = Simulator([scenario], 1, grid=grid, observation=observation)
        self._simulator.batch.sites["ignores_limit"] = lifts_limits
        self._every_steps = every_days * site.steps_per_day
        self._parents = scenario.node_records["parent"].tolist()
        self._first_step: int | None = None  # Of the running episode, counted from 1970.

    def play(self, estimate: Estimate) -> tuple[Array, Network]:
        """Ask the agent. Returns each car's power within the limits on load and heat, and those.

        It also writes the voltages and the peaks that result into the estimate's state.
        """
        scenario, simulator, cars = self._scenario, self._simulator, estimate.cars
        has_slots = cars["slot"] < np.take(scenario.node_slots, cars["node"])
        if not has_slots.all() or len(cars) > scenario.most_evs:
            raise InputError("more cars are plugged in than its observation has slots for")
        slots = scenario.node_records["first_slot"][cars["node"]] + cars["slot"]
        step = self._move_to(estimate.state.step)
        self._write_site(estimate, step)
        self._write_cars(estimate, step, slots)

        equipment = simulator.batch.equipment
        lines = equipment.lines[0].copy() if equipment and equipment.lines.size else None
        network = Network(simulator.batch.nodes[0].copy(), lines)

        actions = np.full(scenario.slots, -1.0)
        if cars["left_kwh"].any() or cars["discharge_kw"].any():
            observation = simulator.row_of(simulator.observe(_ROW), 0)
            actions[:] = checked_actions(self._policy(observation), actions.shape)
        if (must_run := cars["must_run"]).any():
            least = to_action(cars["min_kw"][must_run], cars["max_kw"][must_run])
            actions[slots[must_run]] = np.maximum(actions[slots[must_run]], least)
        simulator.is_running = True
        simulator.step(actions[None])

        if equipment is not None:
            estimate.state.peaks_kw = equipment.sites[["peak_kw", "base_peak_kw"]][0].tolist()
            estimate.state.voltage_pu = equipment.lines["voltage_pu"][0].tolist()
        return simulator.batch.chargers[0, state.POWER_KW, slots], network

    def _move_to(self, site_step: int) -> int:
        """Start the episode that holds a step counted from 1970, and return its step in there."""
        scenario, steps_per_day = self._scenario, self._site.steps_per_day
        step = (site_step - round(scenario.start_hour / scenario.step_hours)) % self._every_steps
        if site_step - step != self._first_step:
            day, start = divmod(site_step - step, steps_per_day)
            end = start + scenario.steps
            self._series = self._site.series(day, end // steps_per_day + 1).between(start, end)
            reset_agent(self._agent, day % 2**31)
            self._policy = as_policy(adapted(self._agent, scenario))
            self._first_step = site_step - step
        # An episode may be shorter than a day. Its last step then stands for the rest.
        return min(step, scenario.steps - 1)

    def _write_site(self, estimate: Estimate, step: int) -> None:
        """Reset the simulator to this step, with the estimated loads and heat, and no cars."""
        batch, site, readings = self._simulator.batch, estimate.state, estimate.readings
        equipment, meter = batch.equipment, self._scenario.meter
        given = {name: self._overlaid(name, step, ahead) for name, ahead in readings.ahead.items()}
        self._series._replace(**given).write(batch, 0)
        # The reset takes its first voltages from step 0.
        batch.base_load_kw[0, 0] = batch.base_load_kw[0, step] = site.base_load_kw
        batch.steps["ambient_c"][0, step] = site.ambient_c
        batch.sites["ev_count"] = 0
        if equipment is not None and meter is not None:
            has_price = meter.export_price_per_kwh is not None or "export_price_per_kwh" in given
            equipment.sites["has_export_price"] = has_price
        dynamics.start_rows(batch, _ROW)

        batch.sites["step"] = step
        top_oil_c, h1_k, minus_h2_k = np.reshape(list(site.lags_c.values()), (-1, 3)).T
        is_transformer = batch.nodes["rated_kw"] > 0
        batch.nodes["top_oil_c"][is_transformer] = top_oil_c
        batch.nodes["winding_k"][is_transformer] = h1_k + minus_h2_k
        if equipment is None:
            return
        for name, peak_kw in zip(("peak_kw", "base_peak_kw"), site.peaks_kw, strict=True):
            equipment.sites[name] = max(equipment.sites[name][0], peak_kw)
        if equipment.solar_kw.size:
            _copy_measured(equipment.solar_kw[0, step], readings.solar_kw)
        if equipment.lines.size:
            voltage_pu = equipment.lines["voltage_pu"][0]
            voltage_pu[:] = site.voltage_pu or voltage_pu
            _copy_measured(voltage_pu, readings.voltage_pu)

    def _overlaid(self, name: str, step: int, given: Array) -> Array:
        """One of the episode's series, with the user's values in it from this step on.

        Where those end, their last day repeats if they hold a whole one. Otherwise the scenario's
        values follow.
        """
        values, steps_per_day = getattr(self._series, name).copy(), self._site.steps_per_day
        ahead = values[step:]
        if given.ndim == 0:
            given = np.full(len(ahead), given)
        elif len(given) >= steps_per_day:
            given = np.append(given, np.resize(given[-steps_per_day:], len(ahead)))
        ahead[: len(given)] = given[: len(ahead)]
        return values

    def _write_cars(self, estimate: Estimate, step: int, slots: Array) -> None:
        """Let the simulator admit the cars as if they came now, and then give them their past."""
        batch, steps, count = self._simulator.batch, self._scenario.steps, len(slots)
        order = np.argsort(slots)
        cars = estimate.cars[order]
        evs = batch.evs[0, :count]
        for name in ("node", "energy_kwh", "max_kw", "min_kw"):
            evs[name] = cars[name]
        if batch.equipment is not None:
            for name in batch.equipment.evs.dtype.names or ():
                batch.equipment.evs[name][0, :count] = cars[name]
        # Storage stays for the whole episode, and what it holds is worth the mean price.
        is_storage = cars["stationary"] > 0
        mean_price = max(batch.steps["price_per_kwh"][0, :steps].mean(), 0.0)
        evs["penalty_per_kwh"] = np.where(is_storage, mean_price, cars["penalty_per_kwh"])
        evs["stated_energy_kwh"] = cars["energy_kwh"]
        evs["stated_departure"] = np.where(is_storage, steps, step + cars["steps_left"]) - 1
        evs["departure"] = np.maximum(evs["stated_departure"], step)
        evs["arrival"] = step
        self._admit(step, slots, has_floors=bool(cars["min_kw"].any()))

        slots, chargers = slots[order], batch.chargers[0]
        chargers[state.LEFT_KWH, slots] = chargers[state.STATED_LEFT_KWH, slots] = cars["left_kwh"]
        chargers[state.POWER_KW, slots] = cars["last_kw"]
        chargers[state.SENIORITY, slots] = _PAUSED_LAST * cars["must_run"] - order
        evs["arrival"] = np.where(is_storage, 0, step - cars["steps_connected"])
        batch.labels[0, state.ARRIVAL, slots] = evs["arrival"]
        first_step = estimate.state.step - step
        arrived_at = [node for came, node in estimate.state.arrivals if came >= first_step]
        arrivals = np.bincount(arrived_at, minlength=len(self._parents))
        batch.nodes["arrivals"][0] = at_or_below(self._parents, arrivals)

    def _admit(self, step: int, slots: Array, has_floors: bool) -> None:
        """Plug the batch's first EVs into these slots, from the lowest slot up."""
        batch, count = self._simulator.batch, len(slots)
        site = batch.sites[0]
        site["ev_count"], site["has_floors"] = count, has_floors
        if count:  # The EVs that are still to come are a linked list.
            site["next_ev"], site["next_arrival"] = 0, step
            batch.evs["next_arriving"][0, :count] = [*range(1, count), state.NOBODY]
        # Each takes the lowest free slot of its node, so all others must seem taken meanwhile.
        is_empty = np.ones(batch.slots.shape[1], bool)
        is_empty[slots] = False
        batch.slots[0, is_empty] = 0
        dynamics.reopen_rows(batch, _ROW)
        batch.slots[0, is_empty] = state.NOBODY


def _copy_measured(values: Array, readings: Array) -> None:
    """Overwrite the values for which there is a reading."""
    np.copyto(values, readings, where=~np.isnan(readings))
