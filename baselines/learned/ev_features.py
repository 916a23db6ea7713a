"""The grid policy's features of one EV by itself: its need, its time, and the prices in its stay.

A driver's statement may be wrong, so the features describe a posterior distribution of the true
stay and energy. Energy is in hours of the EV's charger, and money in units of the penalty v. Each
feature is shifted and scaled to lie near -1 to 1. Saved weights depend on their order and scaling.
"""

import numpy as np

from baselines.learned.records import clip, feature_record, log_cost
from evtx_gym.core.state import columns, record_type
from evtx_gym.problem.observations.grid_layout import ARRIVAL_PERIODS, OUTLOOK_HOURS, QUANTILES
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel

EV_FEATURES = feature_record(
    "log_value min_power can_take need stated_need served hours_left*4 need_per_hour*4 "
    "worst_laxity early_laxity laxity must_take stays_on*8 worth_after*4 worth*4 log_worth*4 "
    "cheaper_hours*3 saving*2 dearer_share*2 "
    # `graph.py` writes these, about the EV's path to the first node.
    "room_in_chargers room aging_cost load_before rank charger_size base_load_rise demand "
    # `equipment_features.py` writes these.
    "battery*15 trade*15 meter*27 meter_limit*5 voltage*8",
)
PLAIN_FEATURES = 53  # Those before the equipment's.

# What the nodes above an EV need to know of it. The stay is the median of the time left.
DEMAND = record_type(columns("f8", "can_take_kw must_take_kw need_kwh max_kw urgency stay_hours"))
SPAN_EDGES = np.array(OUTLOOK_HOURS)

# For each later step, sums over the steps until then: the hours that are cheaper and dearer than
# now, and the hours times what a kWh saves in them.
_PRICE_SUMS = record_type(columns("f8", "cheaper_hours dearer_hours saving"))
_QUANTILES = np.array(QUANTILES)
# Quantiles of the time left, and their weights. Early departures cost most, so they get more.
_LEVELS = (0.04, 0.14, 0.3, 0.5, 0.72, 0.92)
_WEIGHTS = (0.08, 0.13, 0.19, 0.21, 0.22, 0.17)
_WORST, _EARLY, _LIKELY, _MEDIAN, _LATE, _LATEST = range(len(_LEVELS))
_RATES = (1.0, 0.5, 0.25)  # Of the charger's power, at which the EV might charge later.
_STAY_BINS, _ENERGY_BINS = np.array([14, 6])  # numba would compile anew for each plain int.
_SURPRISE = 0.01  # The weight, per e-fold, of values that training days never had.


@inner_kernel(allocates=True)
def describe_ev(
    ev: Record, site: Record, value: float, price_sums: Array, demand: Record, out: Record
) -> None:
    """Write an EV's features by itself, and its `DEMAND`.

    Args:
        ev: Its `step.EV` record. Storage counts here as a charger that needs nothing.
        site: Its site's record in the observation.
        value: The site's v.
        price_sums: From `sum_prices`.
        demand: The record to fill.
        out: Its `EV_FEATURES`.
    """
    hours, max_kw, elapsed = site.step_hours, ev.top_kw, ev.hours_connected
    left_kwh = 0.0 if ev.is_storage else ev.left_kwh
    own_value = 1.0 if ev.is_storage else ev.penalty_per_kwh / value
    taken_kwh = max(ev.energy_kwh - left_kwh, 0.0)

    shortest, longest = elapsed + hours, elapsed + max(site.hours_to_end, hours)
    prior, stated = usual_stays(site, elapsed), max(ev.stay_hours, hours)
    stays, stay_cdf = posterior(stated, site.stay_errors[:], prior, shortest, longest, _STAY_BINS)
    hours_left = np.zeros(len(_LEVELS))  # At each of those quantiles, this step included.
    for level, share in enumerate(_LEVELS):
        hours_left[level] = max(_interpolate(share, stay_cdf, stays) - elapsed, hours)
    errors, prior, stated = site.energy_errors[:], site.usual_energy_kwh[:], taken_kwh + left_kwh
    energies, cdf = posterior(stated, errors, prior, taken_kwh + 1e-12, stated, _ENERGY_BINS)
    need_kwh = 0.0
    for index in range(_ENERGY_BINS):
        middle_kwh = 0.5 * (energies[index] + energies[index + 1])
        need_kwh += (cdf[index + 1] - cdf[index]) * max(middle_kwh - taken_kwh, 0.0)
    need, stated_need = max(need_kwh / max_kw, 1e-6), left_kwh / max_kw
    can_take = min(stated_need / hours, 1.0)
    must_take = min(max((need - (hours_left[_WORST] - hours)) / hours, 0.0), can_take)

    out.log_value = clip(np.log(own_value + 1e-6), 3.0)
    out.min_power = 4.0 * ev.min_kw / max_kw
    out.can_take, out.must_take = can_take, 2.0 * must_take - 1.0
    out.need = min(np.log1p(need), 3.5) * 1.5 - 1.5
    out.stated_need = min(np.log1p(stated_need), 3.5) * 1.5 - 1.5
    out.served = 3.0 * taken_kwh / (taken_kwh + need_kwh + 1e-9) - 1.5
    for index, level in enumerate((_WORST, _LIKELY, _MEDIAN, _LATEST)):
        out.hours_left[index] = clip(np.log(hours_left[level] / 2.5), 2.5)
        out.need_per_hour[index] = 2.5 * min(need / hours_left[level], 2.5) - 1.5
    out.worst_laxity = clip((hours_left[_WORST] - stated_need) / (3.0 * hours), 1.5)
    out.early_laxity = clip((hours_left[_EARLY] - need) / (3.0 * hours), 1.5)
    out.laxity = clip((hours_left[_LIKELY] - need) / 3.0, 3.0)
    for span in range(len(out.stays_on)):
        gone = _interpolate(elapsed + 1.5 * hours + SPAN_EDGES[span], stays, stay_cdf)
        out.stays_on[span] = 1.0 - 2.0 * (gone if span > 1 else np.sqrt(gone))
    _describe_prices(price_sums, hours_left, hours, need, out)

    # What charging in this step saves, given how much the EV gets later: first for some fixed
    # hours, then at each of `_RATES` until it leaves, and last in the cheaper hours alone.
    belief = energies, cdf, max_kw * hours, site.fairness
    for index, later in enumerate((0.0, hours, 1.0, 2.5)):
        out.worth_after[index] = 2 * _worth(taken_kwh + later * max_kw, *belief) - 1.5
    for index in range(len(_RATES) + 1):
        worth = 0.0
        for level, weight in enumerate(_WEIGHTS):
            if index < len(_RATES):
                later = _RATES[index] * (hours_left[level] - hours)
            else:
                later = 0.6 * _until(price_sums, hours_left[level], hours).cheaper_hours
            worth += weight * _worth(taken_kwh + later * max_kw, *belief)
        out.worth[index], out.log_worth[index] = 2.0 * worth - 1.0, log_cost(own_value * worth)
        if index == 1:  # At half power.
            demand.urgency = own_value * (worth + 0.05 * min(need / hours_left[_LIKELY], 1.0))
    demand.can_take_kw, demand.must_take_kw = can_take * max_kw, must_take * max_kw
    demand.need_kwh, demand.max_kw, demand.stay_hours = need_kwh, max_kw, hours_left[_MEDIAN]


@inner_kernel
def _worth(got_kwh: float, energies: Array, cdf: Array, step_kwh: float, fairness: float) -> float:
    """What one more step's energy is expected to save an EV that gets `got_kwh` anyway.

    The result is per kWh and in units of the EV's penalty. `energies` and `cdf` are the posterior
    of what it wants.
    """
    worth = 0.0
    for index in range(len(energies) - 2, -1, -1):  # From the largest need down, while it is unmet.
        energy_kwh = 0.5 * (energies[index] + energies[index + 1])
        short_kwh = energy_kwh - got_kwh
        if short_kwh <= 0.0:
            break
        marginal = 1.0 - fairness + 2.0 * fairness * short_kwh / energy_kwh
        worth += (cdf[index + 1] - cdf[index]) * min(short_kwh, step_kwh) * marginal
    return worth / step_kwh


@inner_kernel(inline="never")
def _describe_prices(sums: Array, stays: Array, hours: float, need: float, out: Record) -> None:
    """Write how much of the stay is cheaper and dearer than now, and what waiting would save.

    `stays` is the time left at each of `_LEVELS`, and `hours` the length of a step.
    """
    for index, level in enumerate((_WORST, _LIKELY, _LATEST)):
        cheaper_hours = _until(sums, stays[level], hours).cheaper_hours
        out.cheaper_hours[index] = 1.5 * np.log1p(min(cheaper_hours / need, 8.0))
    for index, level in enumerate((_EARLY, _LATE)):
        stay = _until(sums, stays[level], hours)
        out.saving[index] = min(15.0 * stay.saving / max(stay.cheaper_hours, hours), 4.0)
        out.dearer_share[index] = 2.0 * stay.dearer_hours / stays[level]


@inner_kernel(allocates=True)
def sum_prices(prices: Array, steps: int, hours: float, value: float) -> Array:
    """Compare later prices with this step's, as `_PRICE_SUMS` for so many steps.

    The last price holds on. A difference of 1% of v makes a step count wholly as cheaper or dearer.
    """
    sums = np.zeros(steps, _PRICE_SUMS)
    for step in range(1, steps):
        before, after = sums[step - 1], sums[step]
        saving = (prices[0] - prices[min(step, len(prices) - 1)]) / value
        after.cheaper_hours = before.cheaper_hours + hours * min(max(100 * saving, 0.0), 1.0)
        after.dearer_hours = before.dearer_hours + hours * min(max(-100 * saving, 0.0), 1.0)
        after.saving = before.saving + hours * max(saving, 0.0)
    return sums


@inner_kernel
def _until(sums: Array, hours_left: float, step_hours: float) -> Record:
    """The `_PRICE_SUMS` up to the last step of a stay."""
    last = min(hours_left / step_hours - 0.5, len(sums) - 1.0)
    return sums[int(last) if last > 0.0 else 0]


@inner_kernel(allocates=True)
def usual_stays(site: Record, hours_ago: float) -> Array:
    """The `QUANTILES` of the true stay, on training days, of EVs that came at that time of day."""
    clock_hour = np.arctan2(site.clock_sin, site.clock_cos) * 12.0 / np.pi
    period = int((clock_hour - hours_ago + 1e-3) % 24.0 * ARRIVAL_PERIODS / 24.0) % ARRIVAL_PERIODS
    return site.usual_stay_hours[period * len(QUANTILES) : (period + 1) * len(QUANTILES)]


@inner_kernel(allocates=True)
def posterior(
    stated: float, errors: Array, usual: Array, least: float, most: float, bins: int
) -> tuple[Array, Array]:
    """Apply Bayes' rule to a driver's statement of a stay or an energy.

    Args:
        stated: What the driver said.
        errors: The `QUANTILES` of log(stated / true), which give the likelihood.
        usual: The `QUANTILES` of the true value, which give the prior. They are 0 if unknown.
        least: The true value is known to be at least this.
        most: It is at most this.
        bins: The number of bins, which are equal on a log scale.

    Returns:
        The bins' edges, and the cumulative probability at each.
    """
    low = max(least, min(stated * np.exp(-errors[-1]), most))
    high = min(most, max(stated * np.exp(-errors[0]), low * np.exp(0.1 * (errors[-1] - errors[0]))))
    if usual[-1] > 0.0 and 0.95 * usual[0] < high and low < usual[-1]:
        low, high = max(low, 0.95 * usual[0]), min(high, 1.05 * usual[-1])
    width = np.log(max(high / low, 1.0)) / bins
    growth, surprise = np.exp(width), _SURPRISE * width + 1e-9
    error = np.log(stated / low) - 1e-6
    edges, cdf = np.zeros(bins + 1), np.zeros(bins + 1)
    edges[0] = low
    prior = _interpolate(low, usual, _QUANTILES)
    likelihood = _interpolate(error, errors, _QUANTILES)
    for edge in range(1, bins + 1):
        edges[edge] = edges[edge - 1] * growth
        next_prior = _interpolate(edges[edge], usual, _QUANTILES)
        next_likelihood = _interpolate(error - edge * width, errors, _QUANTILES)
        mass = (next_prior - prior + surprise) * (likelihood - next_likelihood + surprise)
        cdf[edge], prior, likelihood = cdf[edge - 1] + mass, next_prior, next_likelihood
    for edge in range(bins + 1):
        cdf[edge] /= cdf[bins]
    return edges, cdf


@inner_kernel
def _interpolate(x: float, xs: Array, ys: Array) -> float:
    """`np.interp` for a few points, without allocating."""
    if x <= xs[0]:
        return ys[0]
    for point in range(1, len(xs)):
        if x < xs[point]:
            share = (x - xs[point - 1]) / (xs[point] - xs[point - 1])
            return ys[point - 1] + share * (ys[point] - ys[point - 1])
    return ys[-1]
