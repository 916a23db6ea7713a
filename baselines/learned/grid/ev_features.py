"""Features of one EV that still wants energy. Energy is in hours of its own charger."""

from typing import NamedTuple

import numpy as np

from baselines.learned.grid import beliefs
from baselines.learned.grid.node_features import SPAN_EDGES, clip, log_cost
from evtx_gym.problem.observations.grid_layout import ARRIVAL_PERIODS, QUANTILES, SITE, SLOT
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import called_kernel, inner_kernel, kernel

OWN_FEATURES = 45
# What the nodes' features need of each EV.
CAN_KW, MUST_KW, NEED_KWH, MAX_KW, URGENCY, STAY_HOURS = range(6)
SUMMARY_VALUES = 6

_AT, _SCALE, _SITE_AT, _SITE_SCALE = SLOT.at, SLOT.scale, SITE.at, SITE.scale
# Quantiles of the time left, and their weights. Early departures cost most, so they get more.
_LEVELS = (0.04, 0.14, 0.3, 0.5, 0.72, 0.92)
_WEIGHTS = (0.08, 0.13, 0.19, 0.21, 0.22, 0.17)
_QUANTILES = len(QUANTILES)
_RATES = (1.0, 0.5, 0.25)
_CHEAPER, _DEARER, _SAVING = range(3)


class Scratch(NamedTuple):
    """Room for one row's and one EV's working."""

    clock_hour: Array
    usual_hours: Array  # [period, quantile].
    usual_kwh: Array
    prices: Array  # [step, _CHEAPER to _SAVING]: running sums over the later steps, in hours.
    stay: Array  # [edges and distribution, piece].
    energy: Array
    hours_left: Array  # At each of _LEVELS, this step included.


@kernel
def new_scratch(prices: int) -> Scratch:
    """Room for observations with this many prices."""
    return Scratch(
        np.empty(1),
        np.empty((ARRIVAL_PERIODS, _QUANTILES)),
        np.empty(_QUANTILES),
        np.zeros((prices, 3)),
        np.empty((2, beliefs.STAY_PIECES + 1)),
        np.empty((2, beliefs.ENERGY_PIECES + 1)),
        np.empty(len(_LEVELS)),
    )


@called_kernel
def read_row(site: Array, prices: Array, value: float, scratch: Scratch) -> None:
    """Work out what all EVs of a row share."""
    at, scale, hours = _SITE_AT, _SITE_SCALE, site[_SITE_AT.step_hours]
    scratch.clock_hour[0] = np.arctan2(site[at.clock_sin], site[at.clock_cos]) * 12.0 / np.pi
    for index in range(_QUANTILES):
        for period in range(ARRIVAL_PERIODS):
            usual = site[at.usual_stay_hours + period * _QUANTILES + index]
            scratch.usual_hours[period, index] = usual * scale.usual_stay_hours
        scratch.usual_kwh[index] = site[at.usual_energy_kwh + index] * scale.usual_energy_kwh
    sums = scratch.prices
    for step in range(1, len(sums)):
        saving = (prices[0] - prices[min(step, len(prices) - 1)]) / value
        sums[step, _CHEAPER] = sums[step - 1, _CHEAPER] + hours * min(max(100 * saving, 0.0), 1.0)
        dearer = min(max(-100 * saving, 0.0), 1.0)
        sums[step, _DEARER] = sums[step - 1, _DEARER] + hours * dearer
        sums[step, _SAVING] = sums[step - 1, _SAVING] + hours * max(saving, 0.0)


@called_kernel
def describe_ev(
    slot: Array, site: Array, value: float, scratch: Scratch, out: Array, summary: Array
) -> None:
    """Write an EV's own features, and its summary."""
    at, scale = _AT, _SCALE
    hours, fairness = np.float64(site[_SITE_AT.step_hours]), site[_SITE_AT.fairness]
    max_kw = max(slot[at.max_kw] * scale.max_kw, 1e-9)
    left_kwh = slot[at.energy_left_kwh] * scale.energy_left_kwh
    taken_kwh = max(slot[at.energy_kwh] * scale.energy_kwh - left_kwh, 0.0)
    own_value = slot[at.penalty_per_kwh] * scale.penalty_per_kwh / value
    _believe(slot, site, left_kwh, taken_kwh, scratch)
    times, edges, cdf = scratch.hours_left, scratch.energy[0], scratch.energy[1]
    need_kwh = 0.0
    for piece in range(len(edges) - 1):
        middle_kwh = 0.5 * (edges[piece] + edges[piece + 1])
        need_kwh += (cdf[piece + 1] - cdf[piece]) * max(middle_kwh - taken_kwh, 0.0)
    need, most_need = max(need_kwh / max_kw, 1e-6), left_kwh / max_kw

    out[0] = clip(np.log(own_value + 1e-6), 3.0)
    out[1], out[2] = 4.0 * slot[at.min_kw] * scale.min_kw / max_kw, min(most_need / hours, 1.0)
    out[3], out[4] = min(np.log1p(need), 3.5) * 1.5 - 1.5, min(np.log1p(most_need), 3.5) * 1.5 - 1.5
    out[5] = 3.0 * taken_kwh / (taken_kwh + need_kwh + 1e-9) - 1.5
    for index, level in enumerate((0, 2, 3, 5)):
        out[6 + index] = clip(np.log(times[level] / 2.5), 2.5)
        out[10 + index] = 2.5 * min(need / times[level], 2.5) - 1.5
    out[14] = clip((times[0] - most_need) / (3.0 * hours), 1.5)
    out[15] = clip((times[1] - need) / (3.0 * hours), 1.5)
    out[16] = clip((times[2] - need) / 3.0, 3.0)
    must = min(max((need - (times[0] - hours)) / hours, 0.0), out[2])
    out[17] = 2.0 * must - 1.0
    elapsed = slot[at.hours_connected] * scale.hours_connected
    for span in range(8):
        later = elapsed + 1.5 * hours + SPAN_EDGES[span]
        gone = beliefs.interpolate(later, scratch.stay[0], scratch.stay[1])
        out[18 + span] = 1.0 - 2.0 * (gone if span > 1 else np.sqrt(gone))

    # What a step of charging now saves, if the EV charges at some rate for the rest of its stay.
    step_kwh = max_kw * hours
    for index, more_hours in enumerate((0.0, hours, 1.0, 2.5)):
        more_kwh = more_hours * max_kw
        out[26 + index] = 2 * beliefs.worth_after(
            more_kwh, step_kwh, taken_kwh, fairness, edges, cdf
        )
        out[26 + index] -= 1.5
    for index in range(len(_RATES) + 1):
        worth = 0.0
        for level in range(len(_LEVELS)):
            if index < len(_RATES):
                more_kwh = _RATES[index] * max_kw * (times[level] - hours)
            else:
                more_kwh = 0.6 * max_kw * _sum_until(scratch, times[level], hours, _CHEAPER)
            worth += _WEIGHTS[level] * beliefs.worth_after(
                more_kwh, step_kwh, taken_kwh, fairness, edges, cdf
            )
        out[30 + index], out[34 + index] = 2.0 * worth - 1.0, log_cost(own_value * worth)
        if index == 1:
            summary[URGENCY] = own_value * (worth + 0.05 * min(need / times[2], 1.0))
    for index, level in enumerate((0, 2, 5)):
        cheaper = _sum_until(scratch, times[level], hours, _CHEAPER)
        out[38 + index] = 1.5 * np.log1p(min(cheaper / need, 8.0))
    for index, level in enumerate((1, 4)):
        saving = _sum_until(scratch, times[level], hours, _SAVING)
        saving /= max(_sum_until(scratch, times[level], hours, _CHEAPER), hours)
        out[41 + index] = min(15.0 * saving, 4.0)
        dearer = _sum_until(scratch, times[level], hours, _DEARER)
        out[43 + index] = 2.0 * dearer / times[level]

    summary[CAN_KW], summary[MUST_KW] = out[2] * max_kw, must * max_kw
    summary[NEED_KWH], summary[MAX_KW], summary[STAY_HOURS] = need_kwh, max_kw, times[3]


@inner_kernel
def _believe(slot: Array, site: Array, left_kwh: float, taken_kwh: float, scratch: Scratch) -> None:
    """Write distributions of the EV's true stay and energy, and quantiles of its time left."""
    at, scale, hours = _SITE_AT, _SITE_SCALE, site[_SITE_AT.step_hours]
    elapsed = slot[_AT.hours_connected] * _SCALE.hours_connected
    stated = max(elapsed + slot[_AT.hours_left] * _SCALE.hours_left, hours)
    most = elapsed + max(site[at.hours_to_end] * scale.hours_to_end, hours)
    edges, cdf = scratch.stay[0], scratch.stay[1]
    errors = site[at.stay_errors : at.stay_errors + _QUANTILES]
    usual = scratch.usual_hours[arrival_period(scratch, elapsed)]
    beliefs.weigh(stated, errors, elapsed + hours, most, usual, edges, cdf)
    for index, level in enumerate(_LEVELS):
        scratch.hours_left[index] = max(beliefs.interpolate(level, cdf, edges) - elapsed, hours)
    stated_kwh = taken_kwh + left_kwh
    errors = site[at.energy_errors : at.energy_errors + _QUANTILES]
    edges, cdf = scratch.energy[0], scratch.energy[1]
    beliefs.weigh(stated_kwh, errors, taken_kwh + 1e-12, stated_kwh, scratch.usual_kwh, edges, cdf)


@inner_kernel
def arrival_period(scratch: Scratch, hours_ago: float) -> int:
    """The row of `usual_hours` for EVs that arrive at that time of day."""
    period = int((scratch.clock_hour[0] - hours_ago + 1e-3) % 24.0 * ARRIVAL_PERIODS / 24.0)
    return period % ARRIVAL_PERIODS


@inner_kernel
def _sum_until(scratch: Scratch, hours_left: float, step_hours: float, kind: int) -> float:
    last = min(hours_left / step_hours - 0.5, len(scratch.prices) - 1.0)
    return scratch.prices[int(last) if last > 0.0 else 0, kind]
