"""What a statement says of a synthetic driver, by Bayes' rule on the scenario's own draws."""

import numpy as np

from evtx_gym import GridEpisode, InputError, Scenario
from evtx_gym.core.draws import MOST_SHOCK
from evtx_gym.scenarios.fields import GridFile, RecordedEVs, SyntheticEVs
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.scenarios.synthetic import whole_steps
from evtx_gym.solvers.ceiling import Belief
from evtx_gym.support.arrays import Array

_ENERGIES = 256  # Stand for the range that is still possible.
_STATED_KWH_STEP = 0.01  # Statements are rounded up to this.


def hides_the_truth(scenario: Scenario) -> bool:
    """Whether drivers misreport. If their odds are then unknown, the scenario is refused."""
    if not isinstance(scenario, DescribedScenario):
        day = scenario.episode(0)
        if not (
            np.array_equal(day.stated_departure, day.departure)
            and np.array_equal(day.stated_energy_kwh, day.energy_kwh)
        ):
            raise InputError(
                "One episode does not say what else its drivers might have done, so it has no "
                "ceiling. Give the scenario that it came from."
            )
        return False
    recorded = [place.evs for place in scenario.places if isinstance(place.evs, RecordedEVs)]
    misreport = any(scenario.errors) or any(evs.stated == "recorded" for evs in recorded)
    if recorded and misreport:
        raise InputError(
            f"{scenario.name} has no ceiling: its drivers are recorded, so the odds of their true "
            "stays and energies could only be estimated, and the result would be no bound. Use "
            "synthetic `evs` with stay_error and energy_error, or leave the ceiling out."
        )
    return misreport


def beliefs_of(scenario: DescribedScenario, day: GridEpisode) -> list[Belief]:
    """One for each EV of a scenario's episode. None of them depends on the hidden truth."""
    beliefs = []
    on_a_street = isinstance(scenario.fields.network, GridFile)  # Its EVs share one section.
    for j, node in enumerate(day.node):
        stated_steps = day.stated_departure[j] - day.arrival[j] + 1
        stated_kwh = day.stated_energy_kwh[j]
        leaving = np.eye(1, day.steps, day.steps - 1)[0]  # Storage stays to the end.
        energies = np.array([stated_kwh]), np.ones(1)
        if not (day.batteries and day.batteries.stationary[j]):
            place = scenario.places[0 if on_a_street else node]
            evs, (drivers,) = place.evs, place.drivers()
            assert isinstance(evs, SyntheticEVs)
            low, high = whole_steps("evs.stay_hours", *evs.stay_hours, day.step_hours)
            leaving = _leaving(low + 1, high + 1, stated_steps, drivers["stay_error"])
            if drivers["energy_error"]:
                energies = _energies(*evs.energy_kwh, stated_kwh, drivers["energy_error"])
        beliefs.append(Belief(leaving, *energies))
    return beliefs


def _leaving(fewest_steps: int, most_steps: int, stated_steps: int, error: float) -> Array:
    steps = np.arange(1, most_steps + 1)
    weights = (steps == stated_steps) * 1.0
    if error:
        above = (
            _chance_above(np.log((stated_steps - 0.5) / steps) / error) if stated_steps > 1 else 1
        )
        weights = above - _chance_above(np.log((stated_steps + 0.5) / steps) / error)
    weights = np.trim_zeros(np.maximum(weights, 0) * (steps >= fewest_steps), "b")
    return weights / weights.sum()


def _energies(
    low_kwh: float, high_kwh: float, stated_kwh: float, error: float
) -> tuple[Array, Array]:
    unrounded_kwh = max(stated_kwh - _STATED_KWH_STEP, low_kwh)
    low_kwh = max(low_kwh, unrounded_kwh * np.exp(-error * MOST_SHOCK))
    width_kwh = min(high_kwh, stated_kwh) - low_kwh
    if width_kwh <= 1e-9 * low_kwh:
        return np.array([low_kwh]), np.ones(1)
    energy_kwh = low_kwh + width_kwh * (np.arange(_ENERGIES) + 0.5) / _ENERGIES
    least, most = np.maximum(np.log([[unrounded_kwh], [stated_kwh]] / energy_kwh) / error, 0)
    weights = np.maximum(_chance_above(least) - _chance_above(most), 1e-300)
    return energy_kwh, weights / weights.sum()


def _chance_above(shock: Array) -> Array:
    """That a draw passes this value. It is a sum of four uniforms, scaled to a variance of 1."""
    from_end = np.maximum(2 - np.abs(shock) / np.sqrt(3), 0)
    tail = (from_end**4 - 4 * np.maximum(from_end - 1, 0) ** 4) / 24
    return np.where(shock > 0, tail, 1 - tail)
