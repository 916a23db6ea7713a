"""The layout of EVTransformer-v0's observation, and both envs' action space.

The observation is one `SITE` block, and then a `SLOT` block for each slot.
"""

import numpy as np
from gymnasium.spaces import Box

from evtx_gym.problem.observations.grid_layout import block_of
from evtx_gym.support import limits
from evtx_gym.support.errors import InputError

# The scales are powers of two, so that scaling loses no precision.
SITE = block_of(
    progress=1, clock_sin=1, clock_cos=1, base_load_kw=128, headroom_kw=128, arrivals=32
)
SLOT = block_of(connected=1, energy_left_kwh=32, hours_left=8, max_kw=8, energy_kwh=32, penalty=8)


def observation_size(slots: int) -> int:
    """The number of values in one observation."""
    return SITE.size + SLOT.size * slots


def slot_count(shape: tuple[int, ...]) -> int:
    """The number of slots in observations of this shape."""
    slots, extra = divmod((shape[-1] if shape else 0) - SITE.size, SLOT.size)
    if slots < 1 or extra:
        form = f"its last axis must hold {SITE.size} site values and {SLOT.size} for each slot"
        raise InputError(f"An array of shape {shape} is not an observation: {form}.")
    return slots


def observation_space(slots: int) -> Box:
    """The same bounds hold for every scenario, so a model depends on the slot count alone."""
    kw, kwh, hours = limits.MAX_KW, limits.MAX_KWH, limits.MAX_STEPS * limits.MAX_STEP_HOURS
    low, high = np.zeros((2, observation_size(slots)), np.float32)
    SITE.write(low, clock_sin=-1, clock_cos=-1, base_load_kw=-kw)
    SITE.write(high, progress=1, clock_sin=1, clock_cos=1)
    SITE.write(high, base_load_kw=kw, headroom_kw=2 * kw, arrivals=limits.MAX_EVS)
    by_slot = high[SITE.size :].reshape(slots, SLOT.size)
    SLOT.write(by_slot, connected=1, energy_left_kwh=kwh, hours_left=hours, max_kw=kw)
    SLOT.write(by_slot, energy_kwh=kwh, penalty=limits.MAX_PENALTY)
    return Box(low, high)


def action_space(slots: int) -> Box:
    """-1 asks for nothing and 1 for the charger's full power."""
    return Box(-1.0, 1.0, (slots,), np.float32)
