"""What happened in one episode, and the metrics that follow from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from evtx_gym.problem.episode import Episode
from evtx_gym.problem.thermal import Heat, ThermalModel

# Actions are float32, so a controller cannot land closer than this to a target.
_RELATIVE_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Trace:
    """The charging that took place in an episode.

    Attributes:
        episode: The episode that was played.
        power_kw: The power delivered, as [EV, step].
        thermal: The model behind `heat`.
    """

    episode: Episode
    power_kw: NDArray[np.float64]
    thermal: ThermalModel = ThermalModel()  # noqa: RUF009 (it is immutable)

    @cached_property
    def load_kw(self) -> NDArray[np.float64]:
        """Base load plus charging, per step."""
        return self.episode.base_load_kw + self.power_kw.sum(axis=0)

    @cached_property
    def shortfall_kwh(self) -> NDArray[np.float64]:
        """Per EV, the energy that it wanted and did not get."""
        delivered_kwh = self.power_kw.sum(axis=1) * self.episode.step_hours
        return np.maximum(self.episode.energy_kwh - delivered_kwh, 0.0)

    @cached_property
    def heat(self) -> Heat:
        """Temperatures and life lost, from the state that repeating the episode would reach."""
        load_pu = self.load_kw / (self.episode.transformer.rated_kw * self.thermal.power_factor)
        episode = self.episode
        return self.thermal.run(load_pu, episode.ambient_c, episode.step_hours, start="periodic")

    @property
    def cost(self) -> float:
        """The paper's cost: `aging_cost + unmet_cost`."""
        return self.aging_cost + self.unmet_cost

    @property
    def aging_cost(self) -> float:
        """The sum over steps of `|load / rating| ** alpha`."""
        transformer = self.episode.transformer
        return float((np.abs(self.load_kw / transformer.rated_kw) ** transformer.alpha).sum())

    @property
    def unmet_cost(self) -> float:
        """The sum over EVs of penalty × the share of energy unmet."""
        return float((self.episode.penalty * self.shortfall_kwh / self.episode.energy_kwh).sum())

    @property
    def aging_hours(self) -> float:
        """The aging term, as hours at rated load."""
        return self.aging_cost * self.episode.step_hours

    @property
    def unmet_kwh(self) -> float:
        """Energy unmet, over all EVs."""
        return float(self.shortfall_kwh.sum())

    @property
    def critical_unmet_kwh(self) -> float:
        """Energy unmet, over the critical EVs."""
        return float(self.shortfall_kwh[self.episode.critical].sum())

    @property
    def served_share(self) -> float:
        """The share of EVs that got all their energy; 1 if none came."""
        served = self.shortfall_kwh <= _RELATIVE_TOLERANCE * self.episode.energy_kwh
        return float(served.mean()) if len(served) else 1.0

    @property
    def peak_kw(self) -> float:
        """The largest load, in either direction."""
        return float(np.abs(self.load_kw).max())

    @property
    def hours_above_rating(self) -> float:
        """The time with load above the rating, in either direction."""
        above_kw = self.episode.transformer.rated_kw * (1 + _RELATIVE_TOLERANCE)
        return float((np.abs(self.load_kw) > above_kw).sum() * self.episode.step_hours)
