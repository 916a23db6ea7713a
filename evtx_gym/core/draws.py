"""Random episodes from a counter-based generator.

A draw is a hash of (seed, stream, counter), and only exactly rounded arithmetic follows. So a seed
gives the same episode on any machine and under any NumPy version.
"""

import numpy as np

from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import lean_kernel

# Streams. Seeded episodes depend on these numbers.
ARRIVAL, STAY, ENERGY, CRITICAL, NOISE, DAY, SESSION, CARRIED = range(8)

EV_RECIPE = np.dtype(
    [
        ("per_day", "i8"),
        ("critical_per_day", "i8"),
        ("days", "i8"),
        ("steps_per_day", "f8"),
        ("arrival", "i8", 2),
        ("stay_steps", "i8", 2),
        ("energy_kwh", "f8", 2),
        ("max_kw", "f8"),
        ("penalty", "f8"),
        ("critical_penalty", "f8"),
    ],
    align=True,
)

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_SIXTEEN_BITS = np.uint64(0xFFFF)
_SUM_MEAN = 2.0 * 65535
_SUM_DEVIATION = float(np.sqrt((65536**2 - 1) / 3))


@lean_kernel
def _mix(value: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@lean_kernel
def _bits(seed: int, stream: int, counter: int) -> np.uint64:
    key = _mix(_mix(np.uint64(seed) + _GOLDEN) + np.uint64(stream + 1) * _GOLDEN)
    return _mix(key + np.uint64(counter + 1) * _GOLDEN)


@lean_kernel
def _uniform(seed: int, stream: int, counter: int) -> float:
    return np.int64(_bits(seed, stream, counter) >> np.uint64(11)) / 2.0**53


@lean_kernel
def _whole(bounds: Array, uniform: float) -> int:
    return bounds[0] + int(uniform * (bounds[1] - bounds[0] + 1))


@lean_kernel
def _bell(seed: int, counter: int) -> float:
    """Mean 0 and variance 1, from four uniforms: a true normal needs libm, which varies."""
    bits = _bits(seed, NOISE, counter)
    total = np.int64(0)
    for shift in range(0, 64, 16):
        total += np.int64((bits >> np.uint64(shift)) & _SIXTEEN_BITS)
    return (total - _SUM_MEAN) / _SUM_DEVIATION


@lean_kernel
def _fill_uniform(seed: int, stream: int, out: Array) -> None:
    for counter in range(len(out)):
        out[counter] = _uniform(seed, stream, counter)


def uniforms(seed: int, stream: int, count: int) -> Array:
    """The first `count` draws of a stream, on [0, 1)."""
    out = np.empty(count)
    _fill_uniform(np.uint64(seed), stream, out)  # type: ignore[arg-type]
    return out


@lean_kernel
def draw_evs(recipes: Array, sites: Array, evs: Array, rows: Array, seeds: Array) -> None:
    """Write each seed's EVs into its row. More EVs a day leave the first ones as they were."""
    recipe = recipes[0]
    low_kwh, high_kwh = recipe.energy_kwh[0], recipe.energy_kwh[1]
    for position, row in enumerate(rows):
        seed = seeds[position]
        sites[row].ev_count = recipe.per_day * recipe.days
        for day in range(recipe.days):
            critical_left = recipe.critical_per_day
            for number in range(recipe.per_day):
                ev = evs[row, day * recipe.per_day + number]
                counter = (day << 32) + number
                ev.arrival = _whole(recipe.arrival, _uniform(seed, ARRIVAL, counter))
                ev.arrival += int(day * recipe.steps_per_day + 0.5)
                ev.departure = ev.arrival + _whole(recipe.stay_steps, _uniform(seed, STAY, counter))
                ev.energy_kwh = low_kwh + (high_kwh - low_kwh) * _uniform(seed, ENERGY, counter)
                ev.max_kw = recipe.max_kw
                candidates = recipe.per_day - number
                ev.critical = _uniform(seed, CRITICAL, counter) * candidates < critical_left
                critical_left -= ev.critical
                ev.penalty = recipe.critical_penalty if ev.critical else recipe.penalty


@lean_kernel
def draw_base_load(
    mean_kw: Array, noise: float, correlation: float, steps: Array, rows: Array, seeds: Array
) -> None:
    """Write each seed's base load into its row: the mean times 1 + noise · an AR(1) process."""
    innovation = np.sqrt(1.0 - correlation * correlation)
    for position, row in enumerate(rows):
        level = 0.0
        for step in range(len(mean_kw)):
            shock = _bell(seeds[position], step)
            level = shock if step == 0 else correlation * level + innovation * shock
            steps[row, step].base_load_kw = mean_kw[step] * (1.0 + noise * level)
