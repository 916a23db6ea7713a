"""What a replay plays: the site, the days that count, and the stretches that it is played in."""

import math
from datetime import date
from typing import NamedTuple

import numpy as np

from baselines.live.window import Site
from evtx_gym import InputError
from evtx_gym.scenarios.days import covered
from evtx_gym.scenarios.loading import resolve
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.support.arrays import Array

_STRETCH_DAYS = 7
_FEWEST_EDGE_DAYS, _MOST_EDGE_DAYS = 2, 14
_DRAWN_FROM, _DRAWN_DAYS = np.datetime64("2025-01-01"), 28  # For a scenario without files.
_DRAWN_YEARS = range(1900, 2200)


class Stretch(NamedTuple):
    """Days that are played and kept together."""

    first_day: int
    days: int
    is_last: bool = False  # It ends as soon as the cars that count have left.


class Plan:
    """A replay's settings.

    Attributes:
        site: The scenario's timeline, scaled.
        days: The days that count, numbered from 1970. Holes between them are played unreported.
        lead_days: How many days before them are played, to warm up and fill the site.
        stretches: All that is played, in order.
    """

    def __init__(
        self,
        scenario: str,
        dates: tuple[date, date],
        ev_scale: float = 1.0,
        load_scale: float = 1.0,
        max_starts: int | None = None,
    ) -> None:
        loaded = resolve(scenario)
        assert isinstance(loaded, DescribedScenario)
        self.site = Site(loaded, ev_scale=ev_scale, load_scale=load_scale)
        self.max_starts, self.days = max_starts, _chosen_days(self.site, *dates)
        first, end = int(self.days[0]), int(self.days[-1]) + 1
        edge = math.ceil(_longest_stay_hours(loaded) / 24)
        self.lead_days = min(max(edge, _FEWEST_EDGE_DAYS), _MOST_EDGE_DAYS)
        starts = range(first, end, _STRETCH_DAYS)
        self.stretches = [
            Stretch(first - self.lead_days, self.lead_days),
            *(Stretch(day, min(_STRETCH_DAYS, end - day)) for day in starts),
            Stretch(end, self.lead_days, is_last=True),
        ]

    def counts(self, steps: Array) -> Array:
        """Whether each of these steps, counted from 1970, lies on a day that counts."""
        return np.isin(steps // self.site.steps_per_day, self.days)

    def times(self, steps: Array) -> Array:
        """When those steps start, on the site's clock."""
        return np.rint(steps * self.site.step_hours * 3600).astype("datetime64[s]")


def _chosen_days(site: Site, first: date, last: date) -> Array:
    low, high = (int(np.datetime64(day).astype(np.int64)) for day in (first, last))
    if site.days is not None:
        if len(days := site.days[(low <= site.days) & (site.days <= high)]) == 0:
            raise InputError(
                f"--days holds none of the days that the files cover: {covered(site.days)}."
            )
        return days
    if any(
        day not in (date.min, date.max) and day.year not in _DRAWN_YEARS for day in (first, last)
    ):
        raise InputError(f"--days must lie in the years {_DRAWN_YEARS[0]} to {_DRAWN_YEARS[-1]}.")
    if first == date.min:
        low = int(_DRAWN_FROM.astype(np.int64)) if last == date.max else high + 1 - _DRAWN_DAYS
    return np.arange(low, low + _DRAWN_DAYS if last == date.max else high + 1)


def _longest_stay_hours(scenario: DescribedScenario) -> float:
    files = scenario.recorded.stays.values() if scenario.recorded else ()
    drawn = [getattr(place.evs, "stay_hours", (0.0,))[-1] for place in scenario.places]
    return max([*drawn, *(float((stays.end - stays.begin).max()) for stays in files)])
