"""The policy's last layer: where requests pass a headroom, all under it are lowered by one amount.

The env would scale them by one factor, which also takes from the EVs that need it most. A shift
takes from the least eager first, so the network only has to rank the EVs, and not hit the limit.
"""

import numpy as np

from baselines.learned.grid.features import Features
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import inner_kernel, kernel

_BISECTIONS = 14


def ration(means: Array, seen: Features) -> Array:
    """How far to lower each EV's action."""
    return _ration(means, seen.powers_kw, seen.homes, seen.parents, seen.headroom_kw)


@kernel
def _ration(
    means: Array, powers_kw: Array, homes: Array, parents: Array, headroom_kw: Array
) -> Array:
    starts = np.zeros(len(parents) + 2, np.int64)
    for j in range(len(homes)):
        n = homes[j]
        while n >= 0:
            starts[n + 2] += 1
            n = parents[n]
    for n in range(2, len(starts)):
        starts[n] += starts[n - 1]
    under = np.empty(starts[-1], np.int64)  # Node n's EVs end up from starts[n] to starts[n + 1].
    for j in range(len(homes)):
        n = homes[j]
        while n >= 0:
            under[starts[n + 1]] = j
            starts[n + 1] += 1
            n = parents[n]
    shifts = np.zeros(len(homes), np.float32)
    for n in range(len(parents) - 1, -1, -1):
        evs, low, high = under[starts[n] : starts[n + 1]], 0.0, 0.0
        if _asked_kw(evs, means, powers_kw, shifts, low) <= headroom_kw[n]:
            continue
        for j in evs:
            high = max(high, means[j] + 1.0)
        for _ in range(_BISECTIONS):
            middle = 0.5 * (low + high)
            if _asked_kw(evs, means, powers_kw, shifts, middle) > headroom_kw[n]:
                low = middle
            else:
                high = middle
        for j in evs:
            shifts[j] = max(shifts[j], low)
    return shifts


@inner_kernel
def _asked_kw(evs: Array, means: Array, powers_kw: Array, shifts: Array, shift: float) -> float:
    total_kw = 0.0
    for j in evs:
        max_kw, min_kw, can_kw = powers_kw[j, 0], powers_kw[j, 1], powers_kw[j, 2]
        power_kw = 0.5 * (means[j] - max(shifts[j], shift) + 1.0) * max_kw
        total_kw += min(max(power_kw, min_kw), can_kw) if power_kw >= 0.5 * min_kw else 0.0
    return total_kw
