"""What a statement says about the truth, given the site's usual stays and energies."""

import numpy as np

from evtx_gym.problem.observations.grid_layout import QUANTILES
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import inner_kernel

STAY_PIECES, ENERGY_PIECES = 14, 6
_LEVELS = np.array(QUANTILES)
_SURPRISE = 0.01  # The weight, per e-fold, of values that training days never had.


@inner_kernel
def weigh(
    stated: float, errors: Array, least: float, most: float, usual: Array, edges: Array, cdf: Array
) -> None:
    """Cut the true values from `least` to `most` into pieces, and write their distribution.

    `usual` holds the truth's quantiles, and `errors` those of log(stated / true).
    """
    low = max(least, min(stated * np.exp(-errors[-1]), most))
    high = min(most, max(stated * np.exp(-errors[0]), low * np.exp(0.1 * (errors[-1] - errors[0]))))
    if usual[-1] > 0.0 and 0.95 * usual[0] < high and low < usual[-1]:
        low, high = max(low, 0.95 * usual[0]), min(high, 1.05 * usual[-1])
    pieces = len(edges) - 1
    width = np.log(max(high / low, 1.0)) / pieces
    growth, error = np.exp(width), np.log(stated / low) - 1e-6
    below, likelier = interpolate(low, usual, _LEVELS), interpolate(error, errors, _LEVELS)
    surprise = _SURPRISE * width + 1e-9
    edges[0], cdf[0] = low, 0.0
    for piece in range(pieces):
        edges[piece + 1], error = edges[piece] * growth, error - width
        share = interpolate(edges[piece + 1], usual, _LEVELS)
        likely = interpolate(error, errors, _LEVELS)
        cdf[piece + 1] = cdf[piece] + (share - below + surprise) * (likelier - likely + surprise)
        below, likelier = share, likely
    total = cdf[pieces]
    for piece in range(pieces + 1):
        cdf[piece] /= total


@inner_kernel
def interpolate(x: float, xs: Array, ys: Array) -> float:
    """`np.interp`, for a few points."""
    if x <= xs[0]:
        return ys[0]
    for point in range(1, len(xs)):
        if x < xs[point]:
            share = (x - xs[point - 1]) / (xs[point] - xs[point - 1])
            return ys[point - 1] + share * (ys[point] - ys[point - 1])
    return ys[-1]


@inner_kernel
def worth_after(
    more_kwh: float, step_kwh: float, taken_kwh: float, fairness: float, edges: Array, cdf: Array
) -> float:
    """What one more step's energy is expected to save, per kWh and in units of v."""
    worth = 0.0
    for piece in range(len(edges) - 1):
        energy_kwh = 0.5 * (edges[piece] + edges[piece + 1])
        short_kwh = max(energy_kwh - taken_kwh - more_kwh, 0.0)
        slope = 1.0 - fairness + 2.0 * fairness * short_kwh / energy_kwh
        worth += (cdf[piece + 1] - cdf[piece]) * min(short_kwh / step_kwh, 1.0) * slope
    return worth
