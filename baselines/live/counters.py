"""What a car has taken and what it can draw, from a kWh counter that cannot be trusted.

A charger's counter may lag by up to an hour, jump, run backwards, or count in Wh. A reading is
believed if it is physically possible. Otherwise it is replaced, by its likeliest repair or by what
the car was offered.
"""

import math

import numpy as np

from baselines.live.state import RUNNING_KW, Stay

MAX_LAG_HOURS = 1.0
# A slow car is offered this much more than it has drawn, so that it can show that it draws more.
PROBE_FACTOR = 1.15
_SURE_FACTOR = 1.1  # A car's power may pass its rating by this much, as when the voltage is high.
_NOISE_SHARE, _NOISE_KWH = 0.03, 0.02  # A counter agrees with an offer that is this near.
_LEAST_JUMP_KWH = 1.0  # A coarse counter moves in such steps.
_LEAST_WINDOW_HOURS = 0.2  # In less time, a shortfall would drown in that noise.
_HISTORY_HOURS = 3 * MAX_LAG_HOURS


def first_reading(stay: Stay, reading: float, max_kw: float, hours: float, can_give: bool) -> bool:
    """Take the counter of a car that came some `hours` ago. Returns whether it was believed."""
    most_kwh = _SURE_FACTOR * max_kw * (hours + _LEAST_WINDOW_HOURS)
    least_kwh = -most_kwh if can_give else 0.0
    is_possible = least_kwh <= reading <= most_kwh
    if is_possible:
        stay.delivered_kwh = reading
    elif most_kwh < reading <= 1000 * most_kwh and hours > 0:  # Taken for Wh, the lower guess.
        stay.delivered_kwh = reading / 1000
    stay.counter_kwh = stay.checked_kwh = stay.delivered_kwh
    stay.rejected_kwh = None if is_possible or math.isnan(reading) else reading
    return is_possible


def next_reading(
    stay: Stay, reading: float, max_kw: float, hours: float, can_give: bool, stay_hours: float
) -> bool:
    """Take a counter some `hours` after the last decision. Returns whether it was believed.

    A missing reading is NaN, and `stay_hours` is the time since the car came.
    It updates the stay's `delivered_kwh`, and all that follows from it.
    """
    counter_kwh = stay.delivered_kwh if stay.counter_kwh is None else stay.counter_kwh
    stay.blind_hours += hours
    stay.unconfirmed_kwh += stay.power_kw * hours
    reach_kwh = _SURE_FACTOR * max_kw * (stay.blind_hours + MAX_LAG_HOURS)
    least_kwh = counter_kwh - (reach_kwh if can_give else _NOISE_KWH)
    most_kwh = max(_SURE_FACTOR * max_kw * (stay_hours + _LEAST_WINDOW_HOURS), counter_kwh)
    is_possible = least_kwh <= reading <= min(counter_kwh + reach_kwh, most_kwh)
    found_kwh = _repaired(stay, reading, counter_kwh, least_kwh, is_possible)
    if is_possible := is_possible and (found_kwh is None or abs(found_kwh - reading) < _NOISE_KWH):
        found_kwh = reading
    if not math.isnan(reading):
        stay.rejected_kwh = None if is_possible else reading
    if found_kwh is None:
        stay.counter_kwh = counter_kwh
        stay.delivered_kwh += min(stay.power_kw * hours, stay.left_kwh)
        stay.unoffered_kwh = 0.0
        return False
    # A rise is matched against the offers that the counter has not shown yet, if it has lagged.
    balance_kwh = stay.unconfirmed_kwh - (max(found_kwh, least_kwh) - counter_kwh)
    jump_kwh, stay.unoffered_kwh = stay.unoffered_kwh, max(-balance_kwh, 0.0)
    if found_kwh < least_kwh:
        stay.doubted_kwh = max(stay.doubted_kwh - jump_kwh, 0.0)
    elif stay.unoffered_kwh > _LEAST_JUMP_KWH and hours <= MAX_LAG_HOURS:
        stay.doubted_kwh += stay.unoffered_kwh
    stay.unconfirmed_kwh = min(max(balance_kwh, 0.0), max_kw * MAX_LAG_HOURS)
    stay.delivered_kwh = stay.counter_kwh = found_kwh
    stay.blind_hours = 0.0
    return is_possible


def _repaired(
    stay: Stay, reading: float, counter_kwh: float, least_kwh: float, is_possible: bool
) -> float | None:
    """What a wrong reading may stand for, if that is no more than the car was offered."""
    if stay.unoffered_kwh and counter_kwh - stay.unoffered_kwh - _NOISE_KWH <= reading < least_kwh:
        return reading  # The last reading was a small jump, and this one takes it back.
    if stay.rejected_kwh is None:  # One wrong reading does not tell what is wrong with it.
        return None
    rise = reading - stay.rejected_kwh
    repairs = [stay.delivered_kwh + rise]  # It was reset, or has an offset.
    if not is_possible:  # It counts in Wh, perhaps with an offset too.
        repairs += [reading / 1000, stay.delivered_kwh + rise / 1000]
    most_kwh = counter_kwh + _SURE_FACTOR * max(stay.unconfirmed_kwh, 0.0) + _NOISE_KWH
    return next((kwh for kwh in repairs if least_kwh <= kwh <= most_kwh), None)


def learn_draw(stay: Stay, hours: float, measured_kw: float) -> None:
    """Update `stay.draws_kw`, the most that a slow car draws, after its counter was taken.

    Args:
        stay: The stay, whose `power_kw` was offered for the last `hours`.
        hours: The time since the last decision.
        measured_kw: The car's power now, or NaN. It makes the counter needless.
    """
    offers = [(min(hours, _HISTORY_HOURS), stay.power_kw), *stay.offers]
    ages = np.cumsum([0.0, *(duration for duration, _ in offers)])
    stay.offers = offers[: np.searchsorted(ages, _HISTORY_HOURS)]
    stay.unchecked_hours += hours
    rise_kwh = stay.delivered_kwh - stay.checked_kwh
    if stay.draws_kw is None and not stay.blind_hours and ages[-1] > MAX_LAG_HOURS + hours:
        # A slow car can pass for a lagging counter by chance. What it left untaken then stays
        # missing for longer than any lag, and so its power must be tried again.
        recent_kwh = _overlap_hours(ages, 0, MAX_LAG_HOURS + hours) @ [kw for _, kw in offers]
        if stay.unconfirmed_kwh - recent_kwh > _NOISE_SHARE * stay.delivered_kwh + _NOISE_KWH:
            stay.unconfirmed_kwh, stay.tried_kw = float(recent_kwh), 0.0
    if not math.isnan(measured_kw):
        if stay.power_kw > RUNNING_KW and _SURE_FACTOR * measured_kw < stay.power_kw:
            stay.draws_kw = max(measured_kw, 0.0)
        elif stay.power_kw > RUNNING_KW:
            _has_drawn(stay, stay.power_kw)
    elif stay.blind_hours or (hours > MAX_LAG_HOURS + _LEAST_WINDOW_HOURS and not rise_kwh):
        pass  # The counter is missing or the gap is long, so this time tells nothing.
    elif min(power_kw for _, power_kw in offers) < -RUNNING_KW:
        pass  # A counter cannot tell charging from what a battery gave in between.
    elif rise_kwh > _NOISE_KWH and stay.unchecked_hours >= _LEAST_WINDOW_HOURS:
        _compare(stay, rise_kwh, ages, np.array([power_kw for _, power_kw in offers]))
    else:
        # Offers that are older than any lag must have shown by now. If none has, the car is idle.
        overdue = _overlap_hours(ages, MAX_LAG_HOURS, stay.unchecked_hours)
        if overdue @ [power_kw > RUNNING_KW for _, power_kw in offers] >= _LEAST_WINDOW_HOURS:
            stay.draws_kw = 0.0
        return
    stay.checked_kwh, stay.unchecked_hours = stay.delivered_kwh, 0.0


def _compare(stay: Stay, rise_kwh: float, ages: np.ndarray, offers_kw: np.ndarray) -> None:
    """Compare a counter's rise with the offers that it may stem from, under each possible lag.

    If they agree under any lag, the car drew what it was offered. If not, the shortest lag under
    which it was offered enough gives the power at which its draw was capped.
    """
    window_hours = min(stay.unchecked_hours, ages[1] + MAX_LAG_HOURS)
    lags = ages[ages <= MAX_LAG_HOURS + 1e-6]
    windows = [_overlap_hours(ages, lag, lag + window_hours) for lag in lags]
    surplus_kwh = np.array(windows) @ offers_kw - rise_kwh
    agrees = np.abs(surplus_kwh) <= _NOISE_SHARE * rise_kwh + _NOISE_KWH
    if agrees[1:].any() and not agrees[0] and window_hours > MAX_LAG_HOURS / 2:
        # A counter that moves so seldom is usually fresh when it does, so this may be chance.
        if stay.draws_kw:
            return
        agrees[:] = False
    if agrees.any():
        _has_drawn(stay, offers_kw[windows[agrees.argmax()] > 1e-6].max(initial=0.0))
    elif (surplus_kwh > 0).any():
        # The energy under a cap is piecewise linear in the cap, with a corner at each offer.
        caps_kw = np.unique(np.append(offers_kw, 0.0))
        drawn_kwh = np.minimum(caps_kw[:, None], offers_kw) @ windows[(surplus_kwh > 0).argmax()]
        stay.draws_kw = float(np.interp(rise_kwh, drawn_kwh, caps_kw))
    else:  # It took more than it was offered.
        _has_drawn(stay, rise_kwh / window_hours)


def _has_drawn(stay: Stay, power_kw: float) -> None:
    """Note that a car drew all of an offer. One that was well above its cap lifts the cap."""
    if stay.draws_kw is None:
        return
    if power_kw > _SURE_FACTOR * stay.draws_kw:
        stay.draws_kw, stay.tried_kw = None, float(power_kw)  # Any more must be tried again.
    else:
        stay.draws_kw = max(stay.draws_kw, float(power_kw))


def _overlap_hours(ages: np.ndarray, youngest: float, oldest: float) -> np.ndarray:
    """For each offer, given the ages at which they end and begin, its hours within a window."""
    return np.diff(np.clip(ages, youngest, max(oldest, youngest)))
