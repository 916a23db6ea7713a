"""The posterior of a synthetic driver's true stay and energy, given what the driver stated.

A scenario draws both from uniform ranges, and a driver states each times exp(error × shock). Bayes'
rule inverts that exactly, including how `evtx_gym.core.draws` rounds a statement.
"""

import numpy as np

from evtx_gym import GridEpisode, InputError, Scenario
from evtx_gym.core.draws import MOST_SHOCK
from evtx_gym.scenarios.fields import GridFile, RecordedEVs, SyntheticEVs
from evtx_gym.scenarios.scenario import DescribedScenario
from evtx_gym.scenarios.synthetic import whole_steps
from evtx_gym.solvers.ceiling import Belief
from evtx_gym.support.arrays import Array

_ENERGIES = 256  # So many evenly spaced values stand for the energies that are possible.
_STATED_KWH_STEP = 0.01  # Statements are rounded up to this.


def hides_the_truth(scenario: Scenario) -> bool:
    """Whether drivers misreport. If the distribution of their errors is unknown, it refuses."""
    if not isinstance(scenario, DescribedScenario):
        day = scenario.episode(0)
        true_stays = np.array_equal(day.stated_departure, day.departure)
        if not (true_stays and np.array_equal(day.stated_energy_kwh, day.energy_kwh)):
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


def beliefs_of(scenario: Scenario, day: GridEpisode) -> list[Belief]:
    """A belief for each EV of a scenario's episode. None of them depends on the hidden truth."""
    assert isinstance(scenario, DescribedScenario)
    beliefs = []
    on_a_street = isinstance(scenario.fields.network, GridFile)  # Its EVs share one `evs` section.
    for j, node in enumerate(day.node):
        stated_kwh = day.stated_energy_kwh[j]
        if day.is_storage[j]:
            leaves_at_end = (np.arange(day.steps) == day.steps - 1).astype(float)
            beliefs.append(Belief(leaves_at_end, np.array([stated_kwh]), np.ones(1)))
            continue
        place = scenario.places[0 if on_a_street else node]
        assert isinstance(place.evs, SyntheticEVs)
        (drivers,) = place.drivers()
        low, high = whole_steps("evs.stay_hours", *place.evs.stay_hours, day.step_hours)
        stated_steps = day.stated_departure[j] - day.arrival[j] + 1
        leaving = _stay_posterior(low + 1, high + 1, stated_steps, drivers["stay_error"])
        energies = _energy_posterior(*place.evs.energy_kwh, stated_kwh, drivers["energy_error"])
        beliefs.append(Belief(leaving, *energies))
    return beliefs


def _stay_posterior(fewest_steps: int, most_steps: int, stated_steps: int, error: float) -> Array:
    """The probability that a stay lasts 1, 2, ... steps, up to the longest that is possible.

    The true stay is uniform over its range, and the driver states it times exp(error × shock).
    """
    steps = np.arange(1, most_steps + 1)
    likelihood = (steps == stated_steps).astype(float)
    if error:  # A statement is rounded to the nearest step, and is at least one step.
        rounds_higher = _shock_exceeds(np.log((stated_steps + 0.5) / steps) / error)
        reaches = _shock_exceeds(np.log((stated_steps - 0.5) / steps) / error)
        likelihood = (reaches if stated_steps > 1 else 1.0) - rounds_higher
    weights = np.trim_zeros(np.where(steps >= fewest_steps, np.maximum(likelihood, 0), 0), "b")
    return weights / weights.sum()


def _energy_posterior(
    low_kwh: float, high_kwh: float, stated_kwh: float, error: float
) -> tuple[Array, Array]:
    """The energies that an EV may need, as the midpoints of a grid, and their probabilities.

    The true energy is uniform from `low_kwh` to `high_kwh`. The driver states it times
    exp(error × |shock|), rounded up. So an energy's likelihood is the probability of the shocks
    that round to `stated_kwh`.
    """
    least_stated_kwh = max(stated_kwh - _STATED_KWH_STEP, low_kwh)  # Before the rounding.
    least_kwh = max(low_kwh, least_stated_kwh * np.exp(-error * MOST_SHOCK))
    width_kwh = min(high_kwh, stated_kwh) - least_kwh
    if not error or width_kwh <= 1e-9 * least_kwh:
        return np.array([least_kwh if error else stated_kwh]), np.ones(1)
    energy_kwh = least_kwh + width_kwh * (np.arange(_ENERGIES) + 0.5) / _ENERGIES
    least_shock = np.maximum(np.log(least_stated_kwh / energy_kwh) / error, 0)
    most_shock = np.log(stated_kwh / energy_kwh) / error
    weights = np.maximum(_shock_exceeds(least_shock) - _shock_exceeds(most_shock), 1e-300)
    return energy_kwh, weights / weights.sum()


def _shock_exceeds(value: Array) -> Array:
    """The survival function of a shock: a sum of four uniforms, scaled to a variance of 1."""
    from_end = np.maximum(2 - np.abs(value) / np.sqrt(3), 0)
    tail = (from_end**4 - 4 * np.maximum(from_end - 1, 0) ** 4) / 24
    return np.where(value > 0, tail, 1 - tail)
