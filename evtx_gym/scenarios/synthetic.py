"""EVs, base load, sun and weather that are drawn from a scenario's ranges."""

import math

import numpy as np

from evtx_gym.core import draws
from evtx_gym.core.state import EV, Batch
from evtx_gym.scenarios.fields import ScenarioFields, SyntheticEVs, SyntheticLoad, SyntheticSolar
from evtx_gym.scenarios.fields.values import clock_hour
from evtx_gym.scenarios.places import Place
from evtx_gym.scenarios.seeds import DatesOf, day_of_year
from evtx_gym.scenarios.series import step_edges
from evtx_gym.support import limits
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import InputError

_BUILT_IN_SLOTS = 35  # Smaller fleets get as many, so that one model plays them and S1–S4.
_SLACK_STEPS = 1e-6
_NEGLIGIBLE_PROBABILITY = 1e-15
_SUNRISE_HOUR, _NOON_HOUR, _DAYLIGHT_HOURS = 6, 13, 14
_TILT = math.radians(23.45)  # Of the earth's axis.
ASSUMED_LATITUDE = 50.0
THINNING_STREAM = draws.STREAMS_PER_NODE - 1  # Of the draws that leave EVs out.

Steps = tuple[int, int]  # The ends of a range, both included.


class DrawnEVs:
    """An `EVSource` that draws `evs.count` EVs a day from uniform ranges.

    Args:
        fields: The scenario's fields.
        place: The node.
        whole_stays: Whether it writes one day's stays from midnight, which may last past the next.
    """

    def __init__(self, fields: ScenarioFields, place: Place, whole_stays: bool = False) -> None:
        evs = place.evs
        assert isinstance(evs, SyntheticEVs)
        arrival, stay, days = (_steps_in_a_day if whole_stays else _steps_in_episodes)(fields, evs)
        steps_per_day = 24 / fields.exact_step_hours
        days_overlapping = 1 + int((arrival[1] + stay[1] - arrival[0]) / int(steps_per_day))
        count = fields.drawn_count(evs.count)
        critical_count = round(evs.critical_count * count / max(evs.count, 1))
        self.most_evs = count * days
        limits.check_size(self.most_evs, fields.steps)
        self.most_connected = count * min(days, days_overlapping)
        self.default_slots = max(self.most_connected, 0 if fields.network else _BUILT_IN_SLOTS)
        present_share = (sum(stay) / 2 + 1) / (arrival[1] - arrival[0] + 1)
        self.ample_slots = _ample_slots(self.most_connected, present_share, fields.steps)

        recipe = (count, critical_count, days, steps_per_day, arrival, stay, evs.energy_kwh)
        penalties = place.penalty, place.critical_penalty
        self._recipe = np.array([(*recipe, evs.max_kw, *penalties)], draws.EV_RECIPE)
        self.drivers = place.drivers()
        self.extremes = extremes = np.zeros(2, EV)
        extremes["energy_kwh"], extremes["max_kw"] = evs.energy_kwh, evs.max_kw
        extremes["departure"] = stay[1]
        most = max(penalties) if evs.critical_count else place.penalty
        extremes["penalty_per_kwh"] = most if place.per_kwh else most / extremes["energy_kwh"]
        extremes["stated_departure"] = extremes["stated_energy_kwh"] = draws.UNSTATED

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Add each seed's EVs to its row."""
        draws.draw_evs(self._recipe, self.drivers, batch.sites, batch.evs, rows, seeds)


def _steps_in_episodes(fields: ScenarioFields, evs: SyntheticEVs) -> tuple[Steps, Steps, int]:
    """The first day's steps of arrival, the stays in steps, and the days with room for any stay."""
    step_hours = fields.exact_step_hours
    opens, closes = ((clock_hour(time) - fields.start_hour) % 24 for time in evs.arrival)
    if closes < opens:
        problem = f"evs.arrival runs across the episode's start_time of {fields.start_time}"
        raise InputError(f"{problem}. Set start_time to {evs.arrival[0]} or earlier.")
    arrival = whole_steps("evs.arrival", opens, closes, step_hours)
    stay = whole_steps("evs.stay_hours", *evs.stay_hours, step_hours)
    if (spare_steps := fields.steps - 1 - arrival[1] - stay[1]) < 0:
        needed_hours = (fields.steps - spare_steps) * step_hours
        last_ev = f"An EV that arrives at {evs.arrival[1]} and stays {evs.stay_hours[1]:g} h"
        advice = f"Raise horizon_hours to {needed_hours:g}, shorten evs.stay_hours, or move"
        raise InputError(f"{last_ev} would outlast the episode. {advice} start_time.")
    return arrival, stay, 1 + int(spare_steps * step_hours / 24 + _SLACK_STEPS)


def _steps_in_a_day(fields: ScenarioFields, evs: SyntheticEVs) -> tuple[Steps, Steps, int]:
    """The same for one day from midnight. Its EVs may come after the next one, and stay past it."""
    opens, closes = map(clock_hour, evs.arrival)
    hours = opens, opens + (closes - opens) % 24, *evs.stay_hours
    first, last, shortest, longest = (round(hour / fields.exact_step_hours) for hour in hours)
    return (first, last), (shortest, longest), 1


class DrawnLoad:
    """A `SeriesSource` for a base load: a floor and bell-shaped peaks, times AR(1) noise."""

    def __init__(self, fields: ScenarioFields, load: SyntheticLoad, node: int) -> None:
        self._node = node
        hours, shape_kw = step_edges(fields)[:-1], np.full(fields.steps, float(load.floor_kw))
        for peak in load.peaks:
            distance_hours = (hours - clock_hour(peak.time) + 12) % 24 - 12
            shape_kw += peak.kw * np.exp(-0.5 * (distance_hours / peak.width_hours) ** 2)
        # exp() may differ in its last bit between machines; rounding removes that.
        self._mean_kw = load.scale * np.round(shape_kw, 6)
        self._noise, self._correlation = float(load.noise), float(load.noise_correlation)
        # No shock passes 3.5, and this bounds what the process can add up from them.
        most_noise = self._noise * 3.5 * math.sqrt(2 / (1 - self._correlation))
        reach_kw = np.outer([1 - most_noise, 1 + most_noise], self._mean_kw)
        self.range = reach_kw.min(), reach_kw.max()
        if np.abs(reach_kw).max() > limits.MAX_KW:
            raise InputError(f"base_load can pass {limits.MAX_KW:g} kW. Lower its scale or noise.")

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Write each seed's base load into its row."""
        recipe = self._mean_kw, self._noise, self._correlation, self._node
        draws.draw_base_load(*recipe, batch.base_load_kw, rows, seeds)


class DrawnSun:
    """A `SeriesSource` for the sun: a clear day's arc, dimmed by haze and by passing clouds.

    Undated days all have one arc. With `dates_of`, which gives each seed's date, the arc is the
    sine of the sun's elevation, and `peak_kw` is reached at the highest noon of the year.
    """

    def __init__(
        self, fields: ScenarioFields, sun: SyntheticSolar, node: int, dates_of: DatesOf | None
    ) -> None:
        if sun.peak_kw is None:
            raise InputError("solar.peak_kw is missing. Add it.")
        days, clock = np.divmod(step_edges(fields)[:-1], 24)
        arcs = np.sin(np.pi * np.clip((clock - _SUNRISE_HOUR) / _DAYLIGHT_HOURS, 0, 1))[None] ** 2
        if dates_of is not None:
            latitude = np.radians(ASSUMED_LATITUDE if sun.latitude is None else sun.latitude)
            # Cooper's equation gives the declination, for each day of the year as a start.
            declination = _TILT * np.sin(2 * np.pi * (285 + np.arange(365)[:, None] + days) / 365)
            hour_angle = np.pi * (clock + fields.exact_step_hours / 2 - _NOON_HOUR) / 12
            height = np.sin(latitude) * np.sin(declination)
            height += np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
            arcs = np.maximum(height, 0) / np.cos(max(abs(latitude) - _TILT, 0))
        # sin() may differ in its last bit between machines; rounding removes that.
        self._clear_kw, self._days = sun.peak_kw * np.round(arcs, 6), days.astype(np.int64)
        self._node, self._dates_of, self.range = node, dates_of, (0.0, self._clear_kw.max())

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Write each seed's sun into its row."""
        assert batch.equipment is not None
        out, steps = batch.equipment.solar_kw, len(self._days)
        if self._dates_of is None:
            draws.draw_sun(self._clear_kw[0], self._days, self._node, out, rows, seeds)
        else:
            draws.draw_sun(np.ones(steps), self._days, self._node, out, rows, seeds)
            out[rows, :steps, self._node] *= self._clear_kw[day_of_year(self._dates_of(seeds))]


class DrawnAmbient:
    """A `SeriesSource` for an air temperature that is drawn once a day."""

    def __init__(self, low_c: float, high_c: float) -> None:
        self.range = float(low_c), float(high_c)

    def write(self, batch: Batch, rows: Array, seeds: Array) -> None:
        """Write each seed's air temperature into its row."""
        draws.draw_ambient(*self.range, batch.sites, batch.steps, rows, seeds)


def _ample_slots(evs: int, present_share: float, steps: int) -> int:
    """Enough slots for all but a negligible share of episodes.

    Of n EVs that are each present with probability p, k or more are present with a probability of
    at most (n p)^k / k!. The union bound multiplies that by the number of steps.
    """
    probability = float(steps)
    for slots in range(evs):
        probability *= evs * present_share / (slots + 1)
        if probability < _NEGLIGIBLE_PROBABILITY:
            return slots
    return evs


def whole_steps(field: str, low_hours: float, high_hours: float, step: float) -> tuple[int, int]:
    """The fewest and the most whole steps in a range of hours. `field` names it in an error."""
    low = math.ceil(low_hours / step - _SLACK_STEPS)
    high = math.floor(high_hours / step + _SLACK_STEPS)
    if low > high:
        raise InputError(f"{field} holds no whole step of {step:g} h. Widen it, or shorten steps.")
    return low, high
