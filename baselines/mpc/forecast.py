"""What a scenario's training episodes say about the rest of a day: loads, sun, air and arrivals."""

import numpy as np

from baselines.mpc.drivers import Drivers, Needs, Statements, staying_probability
from evtx_gym.core.state import Batch, drivers_of
from evtx_gym.problem.observations.decoding import AnyObservation
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.solvers.descent.inputs import Site, ev_fields
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array

_STAND_INS = 100  # For every two days. A quiet site gets fewer, and a large network more.
_STAND_INS_PER_DAILY_EV = 3
_STAND_INS_PER_NODE = 4
_PAPER_STAND_INS = 400  # There, the luck of their choice is much of what MPC loses.


class SiteForecast:
    """Forecasts each node's load and sun, and the air, by regression on their values now.

    Without a history, it expects the present values to last.
    """

    def __init__(self, scenario: WritableScenario, history: Batch | None) -> None:
        self._scenario, self._mean = scenario, None
        if history is not None:
            loads_kw = [history.base_load_kw]
            if history.equipment is not None and history.equipment.solar_kw.size:
                solar_kw = history.equipment.solar_kw
                loads_kw = [history.base_load_kw + solar_kw, solar_kw]
            series = np.dstack([*loads_kw, history.steps["ambient_c"]])  # [episode, step, series].
            self._mean = series.mean(axis=0)
            self._deviations = np.ascontiguousarray((series - self._mean).T)

    def ahead(self, view: AnyObservation, row: int, nodes: Array, steps: range) -> Site:
        """The site of a batch's row in these steps, the first of which is now."""
        scenario, count = self._scenario, len(nodes)
        loads_kw = [_without_children(nodes, nodes["base_kw"])]
        if "sun" in scenario.features and view.sun is not None:
            solar_kw = _without_children(nodes, view.sun.solar_kw[row, :count])
            loads_kw = [loads_kw[0] + solar_kw, solar_kw]
        series = self._series_ahead(np.append(loads_kw, view.ambient_c[row]), steps)
        sun_kw = np.maximum(series[:, count:-1], 0.0) if len(loads_kw) > 1 else 0.0

        def announced(values: Array) -> Array:
            """What the observation shows of the steps ahead, continued by its last value."""
            return values[row].take(np.arange(len(steps)), mode="clip")

        prices = announced(view.prices_ahead)
        hours, base_load_kw = np.full(len(steps), scenario.step_hours), series[:, :count] - sun_kw
        site = Site(hours, nodes, base_load_kw, prices, series[:, -1], solar_kw=sun_kw)
        if scenario.line_records is not None:
            site = site._replace(lines=scenario.line_records)
        if (meter := view.meter) is None or scenario.meter is None:
            return site
        if scenario.meter.export_price_per_kwh is not None:
            site = site._replace(export_price_per_kwh=announced(meter.export_prices_ahead))
        return site._replace(
            meter_max_kw=announced(meter.max_kw_ahead),
            peak_price_per_kw=meter.peak_price_per_kw[row],
            peak_from_kw=meter.peak_kw[row],
        )

    def _series_ahead(self, now: Array, steps: range) -> Array:
        """The forecast as [step, series], given each series' value in the first of these steps."""
        if self._mean is None:
            return np.tile(now, (len(steps), 1))
        step, ahead = steps.start, slice(steps.start, steps.stop)
        slopes = _regression_slopes(self._deviations[:, step], self._deviations[:, ahead])
        forecast = self._mean[ahead] + slopes.T * (now - self._mean[step])
        forecast[0] = now
        return np.clip(forecast, -limits.MAX_KW, limits.MAX_KW)


class ArrivalForecast:
    """The EVs that are still to come. A sample of the training episodes' EVs stands in for them."""

    def __init__(self, scenario: WritableScenario, history: Batch, drivers: Drivers) -> None:
        rows, numbers = np.nonzero(drivers_of(history))
        evs, days = history.evs[rows, numbers], max(scenario.steps * scenario.step_hours / 24, 1)
        arriving = np.zeros((len(history.evs), scenario.steps))
        np.add.at(arriving, (rows, evs["arrival"]), 1)
        self._arrived = arriving.cumsum(axis=1)

        enough = np.clip(_STAND_INS_PER_DAILY_EV * len(evs) / len(arriving) / days, 25, _STAND_INS)
        enough = max(enough, _STAND_INS_PER_NODE * len(scenario.nodes)) * max(days / 2, 1)
        count = min(round(max(enough, 0 if scenario.grid_features else _PAPER_STAND_INS)), len(evs))
        evenly = ((np.arange(count) + 0.5) * len(evs) / count).astype(np.int64)
        chosen = np.lexsort((evs["arrival"], evs["node"]))[evenly]  # Stratified by place and time.
        fields = ev_fields(history, (rows[chosen], numbers[chosen]))
        fields["energy_kwh"] = fields["stated_energy_kwh"]
        stay_steps, energy_kwh = drivers.outcomes(Statements.of(evs[chosen]))
        staying = staying_probability(stay_steps, np.zeros(count), scenario.steps)
        is_in_episode = fields["arrival"][:, None] + np.arange(staying.shape[1]) < scenario.steps
        self._staying = staying * is_in_episode
        needs = Needs(fields, energy_kwh, fields["energy_kwh"])
        self._evs = needs.planned_evs(self._staying, scenario.fairness, scenario.step_hours)

    def after(self, step: int, arrived: float, within_steps: int) -> tuple[Array, Array]:
        """The stand-ins that arrive within so many steps, and their probabilities of staying.

        Their weights sum to the number of EVs expected, by regression on the number that `arrived`.
        """
        so_far = self._arrived[:, step]
        to_come = self._arrived[:, -1] - so_far
        slope = _regression_slopes(so_far - so_far.mean(), (to_come - to_come.mean())[None])[0]
        expected = to_come.mean() + slope * (arrived - so_far.mean())
        arrival = self._evs["arrival"] - step
        chosen = np.flatnonzero((arrival > 0) & (arrival < within_steps) & (expected > 0))
        evs, staying = self._evs.take(chosen), self._staying[chosen]
        evs["arrival"], evs["weight"] = arrival[chosen], expected / max((arrival > 0).sum(), 1)
        return evs, staying[staying > 0]


def _regression_slopes(cause: Array, effects: Array) -> Array:
    """Least-squares slopes between samples centred along the last axis; 0 if the cause is fixed."""
    spread = np.square(cause).sum(axis=-1, keepdims=True)
    return (effects @ cause[..., None])[..., 0] / np.where(spread > 1e-12, spread, np.inf)


def _without_children(nodes: Array, at_or_below: Array) -> Array:
    """Each node's own part of values that count everything at or below it."""
    return at_or_below - np.bincount(nodes["parent"][1:], at_or_below[1:], len(nodes))
