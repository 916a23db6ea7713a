"""The records that hold a batch of running episodes, one row for each."""

import numpy as np

from evtx_gym.problem.episode import Episode, Transformer
from evtx_gym.support.arrays import Array

NOBODY = -1

SITE = np.dtype(
    [
        ("rated_kw", "f8"),
        ("max_kw", "f8"),
        ("alpha", "f8"),
        ("step_hours", "f8"),
        ("ev_count", "i4"),
        ("step", "i4"),
        ("arrivals", "i4"),
        ("slots_in_use", "i4"),  # Every slot from this one on is empty.
        ("pays_regret", "?"),
        ("ignores_limit", "?"),
        ("skips_idle", "?"),
    ],
    align=True,
)

# A row has one more of these than it has steps, for the final observation.
STEP = np.dtype(
    [
        ("base_load_kw", "f8"),
        ("optimal_loss", "f8"),  # ℓ_t(p*) of the regret reward.
        ("clock_sin", "f4"),
        ("clock_cos", "f4"),
        ("first_arriving", "i4"),  # Head of the list of EVs that arrive in this step.
    ],
    align=True,
)

EV = np.dtype(
    [
        ("energy_kwh", "f8"),
        ("max_kw", "f8"),
        ("penalty", "f8"),
        ("left_kwh", "f8"),
        ("power_kw", "f8"),  # In the last step that it was connected.
        ("price", "f8"),  # μ_j of the regret reward.
        ("arrival", "i4"),
        ("departure", "i4"),
        ("next_arriving", "i4"),
        ("critical", "?"),
    ],
    align=True,
)

EV_INPUTS = ("arrival", "departure", "energy_kwh", "max_kw", "penalty", "critical")


def write_transformer(sites: Array, transformer: Transformer, step_hours: float) -> None:
    """Set the constants of the given sites."""
    sites["rated_kw"] = transformer.rated_kw
    sites["max_kw"] = transformer.max_kw
    sites["alpha"] = transformer.alpha
    sites["step_hours"] = step_hours


def write_episode(episode: Episode, sites: Array, steps: Array, evs: Array, row: int) -> None:
    """Copy an episode's base load and EVs into a row."""
    count = len(episode.arrival)
    sites["ev_count"][row] = count
    steps["base_load_kw"][row, :-1] = episode.base_load_kw
    for name in EV_INPUTS:
        evs[name][row, :count] = getattr(episode, name)


def allocate(rows: int, steps: int, evs: int) -> tuple[Array, Array, Array]:
    """Zeroed site, step and EV records."""
    return np.zeros(rows, SITE), np.zeros((rows, steps + 1), STEP), np.zeros((rows, evs), EV)
