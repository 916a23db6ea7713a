"""The estimate of a site and its cars, from the last state and the new readings.

Agents see only this estimate. It fills in what the readings leave out, from the scenario or on the
safe side, and follows each transformer's heat however far apart the decisions are.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from baselines.live.cars import CAR, ById, Fleet
from baselines.live.readings import NodeNames, Readings
from baselines.live.state import HEAT_RANGES, SiteState
from evtx_gym.problem.episode import at_or_below
from evtx_gym.problem.thermal import ThermalModel, lag_targets
from evtx_gym.scenarios.periods import Site
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_EARLY_STEPS = 0.02  # A call that is this early counts as on time.
_WILD_FACTOR = 10  # No true base load is this many times the site's largest limit and usual load.
_SURPRISE_K = 5.0  # Oil that is this much hotter than computed shows that some load was missed.
_MOST_LOAD_PU = 3.0
_DOUBTFUL_GAP_HOURS = 24.0


class Estimate(NamedTuple):
    """All that is known at one decision."""

    state: SiteState
    cars: Array  # `CAR` records, in the order of `state.stays`.
    ids: list[Any]  # Their ids, as the user gave them.
    readings: Readings
    step_hours: float


def billing_days(site: Site) -> int:
    """The days for which a peak is billed, which are those of one of the scenario's episodes."""
    return math.ceil(site.scenario.fields.horizon_hours / 24 - 1e-9)


class Estimator:
    """Works out the `Estimate` at each decision. It keeps nothing between them.

    Args:
        site: The site.
        max_starts: As for `Controller`.
        is_exact: Whether the readings are those of a replay, which need no doubt.
    """

    def __init__(self, site: Site, max_starts: int | None, is_exact: bool) -> None:
        self._scenario, self._is_exact = site.scenario, is_exact
        self._extent = site.extent  # The range of its base loads and air temperatures.
        self._nodes = NodeNames(site.scenario)
        self._fleet = Fleet(site, max_starts, is_exact)
        self._billing_steps = billing_days(site) * site.steps_per_day
        self._at_or_below = partial(at_or_below, site.scenario.node_records["parent"].tolist())
        sizes_kw = [kw for node in site.scenario.nodes for kw in (node.rated_kw, node.max_kw) if kw]
        usual_kw = float(np.abs(site.extent.base_load_kw).max())
        self._wild_kw = _WILD_FACTOR * max(*sizes_kw, usual_kw) if sizes_kw else math.inf

    def estimate(self, before: SiteState | None, readings: Readings, notes: list[str]) -> Estimate:
        """Combine the last state, which it leaves unchanged, with the readings.

        It adds a warning to `notes` for each value that it has to assume.
        """
        plugged = self._fleet.plug(before, readings, notes)
        cars = np.array([entry.car for entry in plugged.values()], CAR)
        load_kw, highest_kw = self._base_load_kw(before, readings, cars, notes)
        state = SiteState(
            readings.time,
            math.floor(readings.time.clock_hours / self._scenario.step_hours + _EARLY_STEPS),
            load_kw.tolist(),
            highest_kw.tolist(),
            self._ambient_c(before, readings.ambient_c, notes),
            stays={key: entry.stay for key, entry in plugged.items()},
        )
        state.lags_c = self._thermal_state(before, state, plugged, readings)

        if before is not None:
            oldest_step = state.step - self._billing_steps
            state.arrivals = [at for at in before.arrivals if oldest_step < at[0] <= state.step]
            state.voltage_pu = before.voltage_pu
            if before.step // self._billing_steps == state.step // self._billing_steps:
                state.peaks_kw = before.peaks_kw
        for entry in plugged.values():
            if entry.before is None and not entry.ev.stationary:
                came = state.step - int(entry.car["steps_connected"])
                state.arrivals.append((came, entry.stay.node))
        ids = [entry.ev.id for entry in plugged.values()]
        return Estimate(state, cars, ids, readings, self._scenario.step_hours)

    def _base_load_kw(
        self, before: SiteState | None, readings: Readings, cars: Array, notes: list[str]
    ) -> tuple[Array, Array]:
        """Each node's base load, and its highest so far. A doubtful load restricts the `cars`."""
        has_total = ~np.isnan(readings.total_load_kw)
        if (has_both := has_total & ~np.isnan(readings.base_load_kw)).any():
            nodes = self._nodes.listed(has_both)
            raise InputError(f"Give {nodes} either a base_load_kw or a total_load_kw, not both.")
        measured_kw = np.where(has_total, readings.total_load_kw, readings.base_load_kw)
        if (is_wild := np.abs(measured_kw) > self._wild_kw).any():
            # Remembered as heat, one such reading would stop all charging for a day.
            name = "total_load_kw" if has_total[is_wild].any() else "base_load_kw"
            notes.append(
                f"{name} of {self._nodes.listed(is_wild)} is over {_WILD_FACTOR} times what "
                "the site carries. Is it in kW? It counts as missing, and no car charges."
            )
            measured_kw = np.where(is_wild, np.nan, measured_kw)
            cars["left_kwh"] = cars["discharge_kw"] = cars["idle_kw"] = 0
        usual_kw = self._extent.base_load_kw
        known_kw = np.maximum(before.highest_base_load_kw if before else usual_kw[:, 1], 0.0)
        has_load = usual_kw.any(axis=1) | (known_kw > 0)
        if (is_missed := np.isnan(measured_kw) & has_load).any():
            notes.append(
                f"base_load_kw is missing for {self._nodes.listed(is_missed)}. The highest known "
                "load is assumed, and no battery gives."
            )
            cars["discharge_kw"] = 0.0  # The true load may be low, with no room for export.
        load_kw = np.where(np.isnan(measured_kw), known_kw, measured_kw)
        if has_total.any():
            self._take_off_what_is_below(load_kw, has_total & ~is_wild, cars, notes)
        return load_kw, np.maximum(known_kw, load_kw)

    def _take_off_what_is_below(
        self, load_kw: Array, is_total: Array, cars: Array, notes: list[str]
    ) -> None:
        """Turn totals into base loads, in place, by taking off charging and the nodes below.

        A car may have stopped, so only its measured power can safely be taken off.
        """
        is_unmeasured = np.isnan(cars["measured_kw"])
        if (is_unmeasured & (cars["last_kw"] > 0)).any():
            notes.append(
                "total_load_kw needs each EV's power_kw. Without it, an EV's charging counts as "
                "base load too, which leaves less room than there is."
            )
        power_kw = np.where(is_unmeasured, cars["last_kw"].clip(max=0), cars["measured_kw"])
        charging_kw = np.bincount(cars["node"], power_kw, len(load_kw))
        for node in np.flatnonzero(is_total)[::-1]:  # Children come after their parents.
            total_kw = load_kw[node]
            load_kw[node] -= self._at_or_below(load_kw + charging_kw)[node] - total_kw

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
        self, before: SiteState | None, now: SiteState, plugged: ById, readings: Readings
    ) -> dict[str, Any]:
        """Each transformer's thermal state now, as in `SiteState.lags_c`. It errs high."""
        spans = self._spans(before, now, plugged, readings.hours)
        burst_kw, burst_hours = self._burst(now, plugged, sum(span.hours for span in spans))
        states = {}
        for index, node in enumerate(self._scenario.nodes):
            is_measured = not math.isnan(readings.top_oil_c[index])
            if is_measured and not node.rated_kw:
                raise InputError(f"top_oil_c: {node.name!r} is no transformer: it has no rated_kw.")
            if not node.rated_kw:
                continue
            model = getattr(node.aging, "model", self._scenario.thermal)  # Thermal aging has one.
            rated_kw = node.rated_kw * model.power_factor
            if before is None:  # It begins in the steady state of the base load.
                first_lags = lag_targets(model, spans[0].load_kw[index] / rated_kw, now.ambient_c)
            else:
                first_lags = np.array(before.lags_c[node.name])
            lags, hours_to_go = first_lags, sum(span.hours for span in spans)
            for hours, load_kw, air_c in spans:  # The burst comes at the very end.
                hours_to_go -= hours
                late_hours = min(max(burst_hours[index] - hours_to_go, 0.0), hours)
                for part, extra_kw in (hours - late_hours, 0.0), (late_hours, burst_kw[index]):
                    if part > 0:
                        targets = lag_targets(model, (load_kw[index] + extra_kw) / rated_kw, air_c)
                        lags = targets + (lags - targets) * np.exp(-part / model.lag_hours)
            if readings.hours > _DOUBTFUL_GAP_HOURS:  # The clock may be wrong, and no time gone.
                lags = max(lags, first_lags, key=sum)
            if is_measured:
                lags = _with_oil(model, lags, readings.top_oil_c[index], now.ambient_c)
            lags = lags if self._is_exact else lags.clip(*HEAT_RANGES)
            states[node.name] = tuple(lags.tolist())
        return states

    def _spans(
        self, before: SiteState | None, now: SiteState, plugged: ById, hours: float
    ) -> list["_Span"]:
        """The load since the last decision, with each car at what it was offered.

        At the first decision, it is the base load since the first car came.
        """
        base_kw, step_hours = np.array(now.base_load_kw), self._scenario.step_hours
        if before is None:
            steps = max((entry.car["steps_connected"] for entry in plugged.values()), default=0)
            return [_Span((steps + 1) * step_hours, self._at_or_below(base_kw), now.ambient_c)]
        charging_kw = np.zeros(len(base_kw))
        for key, stay in before.stays.items() if hours else ():
            power_kw, entry = stay.power_kw, plugged.get(key)
            if self._is_exact and entry and entry.before and not entry.ev.stationary:
                power_kw = (entry.stay.delivered_kwh - stay.delivered_kwh) / hours
            elif power_kw < 0:  # A battery may run empty, so it counts as giving for one step.
                power_kw *= min(step_hours / hours, 1.0)
            elif entry and entry.car["measured_kw"] > power_kw:
                power_kw = entry.car["measured_kw"]
            charging_kw[stay.node] += power_kw
        last_kw = self._at_or_below(before.base_load_kw + charging_kw)
        spans = [_Span(min(hours, step_hours), last_kw, before.ambient_c)]
        if hours > step_hours + 1e-6:
            # Nothing was measured in the skipped steps, so the worse of their ends stands for them.
            now_kw = self._at_or_below(base_kw + charging_kw)
            worse_kw = np.where(np.abs(now_kw) > np.abs(last_kw), now_kw, last_kw)
            spans.append(_Span(hours - step_hours, worse_kw, max(now.ambient_c, before.ambient_c)))
        return spans

    def _burst(self, now: SiteState, plugged: ById, hours: float) -> tuple[Array, Array]:
        """The energy that cars took unasked in some hours, as a power and a duration for each node.

        It leaves the most heat if it came last, as fast as the chargers and the node's limit allow.
        """
        energy_kwh, chargers_kw = np.zeros((2, len(now.base_load_kw)))
        for entry in plugged.values():
            if entry.stay.unoffered_kwh > 0:
                energy_kwh[entry.stay.node] += entry.stay.unoffered_kwh
                chargers_kw[entry.stay.node] += entry.car["charger_max_kw"]
        if not (hours and chargers_kw.any()):
            return np.zeros_like(energy_kwh), np.zeros_like(energy_kwh)
        by_node = (energy_kwh, chargers_kw, np.array(now.base_load_kw))
        energy_kwh, chargers_kw, base_kw = map(self._at_or_below, by_node)
        room_kw = np.maximum(self._scenario.node_records["max_kw"] - base_kw, energy_kwh / hours)
        power_kw = np.minimum(chargers_kw, room_kw)
        return power_kw, energy_kwh / np.where(power_kw > 0, power_kw, 1.0)


class _Span(NamedTuple):
    """Some hours of constant load, at or below each node."""

    hours: float
    load_kw: Array
    ambient_c: float


def _with_oil(model: ThermalModel, lags: Array, oil_c: float, ambient_c: float) -> Array:
    """A thermal state with its oil as measured.

    If that is much hotter than computed, the winding is at least as hot as under the lasting load
    that would explain the oil.
    """
    if oil_c > lags[0] + _SURPRISE_K:
        steady = lag_targets(model, np.linspace(0, _MOST_LOAD_PU, 301), ambient_c)
        explaining = steady[:, min(np.searchsorted(steady[0], oil_c), steady.shape[1] - 1)]
        lags = max(lags, explaining, key=lambda each: each[1:].sum())
    return np.array([oil_c, *lags[1:]])
