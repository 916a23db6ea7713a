"""The layout of an observation, and the way back to physical units."""

from dataclasses import dataclass

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from evtx_gym.support import limits
from evtx_gym.support.errors import InputError

SITE_VALUES = 6
SLOT_VALUES = 6

# Powers of two, so that scaling loses no precision.
LOAD_SCALE_KW = 128.0
ARRIVALS_SCALE = 32.0
ENERGY_SCALE_KWH = 32.0
TIME_SCALE_HOURS = 8.0
CHARGER_SCALE_KW = 8.0
PENALTY_SCALE = 8.0


@dataclass(frozen=True, eq=False)
class Observation:
    """An observation in physical units. A batch adds a leading axis to every attribute.

    Attributes:
        progress: The share of the episode that is gone, from 0 to 1.
        clock_hour: The clock time at the start of this step, from 0 to 24.
        base_load_kw: The load other than charging in this step.
        headroom_kw: The most that all chargers together can draw in this step.
        arrivals: The number of EVs that have arrived so far.
        connected: Per slot, whether it holds an EV. The values below are 0 where it does not.
        energy_left_kwh: Per slot, what the EV still wants.
        hours_left: Per slot, the time until the EV leaves, this step included.
        max_kw: Per slot, the charger's power.
        energy_kwh: Per slot, what the EV wanted when it arrived.
        penalty: Per slot, the cost if the EV got nothing.
    """

    progress: NDArray[np.float64]
    clock_hour: NDArray[np.float64]
    base_load_kw: NDArray[np.float64]
    headroom_kw: NDArray[np.float64]
    arrivals: NDArray[np.float64]
    connected: NDArray[np.bool_]
    energy_left_kwh: NDArray[np.float64]
    hours_left: NDArray[np.float64]
    max_kw: NDArray[np.float64]
    energy_kwh: NDArray[np.float64]
    penalty: NDArray[np.float64]


def decode_observation(observation: ArrayLike) -> Observation:
    """Turn one observation, or a batch of them, into named arrays in kW, kWh and hours."""
    values = np.asarray(observation, dtype=np.float64)
    slots = slot_count(values.shape)
    slot = values[..., SITE_VALUES:].reshape(*values.shape[:-1], slots, SLOT_VALUES)
    hour = np.arctan2(values[..., 1], values[..., 2]) * (12 / np.pi)
    return Observation(
        progress=values[..., 0].copy(),
        clock_hour=np.round(hour, 5) % 24,
        base_load_kw=values[..., 3] * LOAD_SCALE_KW,
        headroom_kw=values[..., 4] * LOAD_SCALE_KW,
        arrivals=values[..., 5] * ARRIVALS_SCALE,
        connected=slot[..., 0] > 0.5,
        energy_left_kwh=slot[..., 1] * ENERGY_SCALE_KWH,
        hours_left=slot[..., 2] * TIME_SCALE_HOURS,
        max_kw=slot[..., 3] * CHARGER_SCALE_KW,
        energy_kwh=slot[..., 4] * ENERGY_SCALE_KWH,
        penalty=slot[..., 5] * PENALTY_SCALE,
    )


def observation_size(slots: int) -> int:
    """The number of values in one observation."""
    return SITE_VALUES + SLOT_VALUES * slots


def slot_count(shape: tuple[int, ...]) -> int:
    """The number of slots in observations of this shape."""
    slots, extra = divmod((shape[-1] if shape else 0) - SITE_VALUES, SLOT_VALUES)
    if slots < 1 or extra:
        raise InputError(
            f"An array of shape {shape} is not an observation: its last axis must hold "
            f"{SITE_VALUES} site values and then {SLOT_VALUES} values for each slot."
        )
    return slots


def observation_space(slots: int) -> Box:
    """The same bounds hold for every scenario, so a model depends on the slot count alone."""
    load, energy = limits.MAX_KW / LOAD_SCALE_KW, limits.MAX_KWH / ENERGY_SCALE_KWH
    hours = limits.MAX_STEPS * limits.MAX_STEP_HOURS / TIME_SCALE_HOURS
    charger, penalty = limits.MAX_KW / CHARGER_SCALE_KW, limits.MAX_PENALTY / PENALTY_SCALE
    low = [0, -1, -1, -load, 0, 0] + [0] * SLOT_VALUES * slots
    high = [1, 1, 1, load, 2 * load, limits.MAX_EVS / ARRIVALS_SCALE]
    high += [1, energy, hours, charger, energy, penalty] * slots
    return Box(np.array(low, np.float32), np.array(high, np.float32))


def action_space(slots: int) -> Box:
    """-1 asks for nothing and 1 for the charger's full power."""
    return Box(-1.0, 1.0, (slots,), np.float32)
