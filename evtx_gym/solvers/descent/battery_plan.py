"""One battery's exact best plan against a quadratic cost in each step, by dynamic programming.

The state is `left_kwh`, the energy that the battery lacks. The cost to go is convex in it, so its
derivative, the value of a kWh, is a rising curve. That curve is piecewise linear, and is kept as a
list of points in place of a grid. The backward pass shifts it by the power that pays at each value,
bends it by the taper, and clips it to the battery's range. The forward pass reads the plan from it.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from evtx_gym.core.charger import Battery, battery_of
from evtx_gym.solvers.descent.inputs import Plans, leaving
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel

# A point's columns: the best powers at a state, that state, and the value of a kWh there. They are
# NumPy's integers, since numba compiles a kernel anew for each plain integer that it is given.
_TAKEN, _GIVEN, _LEFT, _VALUE = cast(list[int], np.arange(4))
_NEAR = 1e-9  # Of a battery's range.
_NEARLY_ONE = 1e-6
_MOST_FIRST_POINTS = 2**19


class Curves(NamedTuple):
    """The curves of all steps of a stay."""

    points: Array  # [point, column].
    spans: Array  # [step, 2]: where in `points` its curve starts and ends.


class _Taper(NamedTuple):
    """In one step, a battery takes at most `full_kw + per_hour * left_kwh`."""

    full_kw: float
    per_hour: float
    hours: float
    first_price: float  # A kWh costs this, plus `price_per_kw` times the power that is taken.
    price_per_kw: float


@inner_kernel(allocates=True)
def new_curves(steps: int) -> Curves:
    """Room for stays of up to so many steps. `plan_battery` adds more if it must."""
    points = np.empty((min(8 * steps * steps + 64, _MOST_FIRST_POINTS), 4))
    return Curves(points, np.empty((steps, 2), np.int64))


@inner_kernel
def battery_in(ev: Record) -> Battery:
    """A planned EV's battery. For an EV without one, it is a battery that can only be filled."""
    return battery_of(ev, max(ev.energy_kwh, ev.need_kwh), ev.max_kw)


@inner_kernel
def left_after(
    battery: Battery, hours: float, left_kwh: float, taken_kw: float, given_kw: float
) -> float:
    """What a battery lacks after one step at these powers."""
    return left_kwh + hours * (given_kw / battery.round_trip - taken_kw)


@inner_kernel
def most_powers_kw(battery: Battery, max_kw: float, hours: float) -> tuple[float, float]:
    """The most that a battery can take and give in one step, which cannot pass its whole range."""
    range_kw = battery.deepest_kwh / hours
    return min(max_kw, range_kw), min(battery.discharge_kw, range_kw * battery.round_trip)


@inner_kernel
def busy_share(ev: Record, hours: float, plan: Plans, i: int) -> float:
    """The share of step i that a battery needs for what it takes and gives, each at full power."""
    max_kw, discharge_kw = most_powers_kw(battery_in(ev), ev.max_kw, hours)
    return plan.taken_kw[i] / max_kw + plan.given_kw[i] / max(discharge_kw, 1e-300)


@inner_kernel
def price_busy_shares(
    ev: Record, hours: Array, plan: Plans, gradient: Array, curvature: Array
) -> None:
    """Keep each `busy_share` at 1 or less, by the method of multipliers, and add its curvature.

    A battery takes and gives in one step only where energy has a negative price, so that its losses
    earn more than its wear costs. A real one then takes and gives in turns, as this limit mimics.
    """
    battery = battery_in(ev)
    for i, step in enumerate(plan.battery if battery.discharge_kw > 0.0 else plan.battery[:0]):
        earned_per_kw = max(-gradient[i], 0.0) * (1.0 / battery.round_trip - 1.0)
        if earned_per_kw > hours[i] * battery.wear_per_kwh or step.share_price + step.multiplier:
            least_kw = min(most_powers_kw(battery, ev.max_kw, hours[i]))
            weight = earned_per_kw * least_kw + step.multiplier
            push = weight * (busy_share(ev, hours[i], plan, i) - 1.0)
            step.multiplier = max(step.multiplier + push, 0.0)
            step.share_price = max(step.multiplier + push, 0.0)
            curvature[i] += 2.0 * weight / least_kw**2
            if step.multiplier < 1e-9 * abs(gradient[i]):
                step.multiplier = 0.0


@inner_kernel(allocates=True)
def plan_battery(
    ev: Record, hours: Array, plan: Plans, gradient: Array, curvature: Array, curves: Curves
) -> Curves:
    """Replace an EV's powers by those with the least expected cost.

    Args:
        ev: Its `PLANNED_EV` record.
        hours: The length of each step of its stay.
        plan: Its present plan.
        gradient: The cost of one more kW in each step, at the present plan.
        curvature: How that grows with each kW of change. With 0, `gradient` is a plain price.
        curves: Room to work in. The curves are returned, in larger arrays if these were too small.
    """
    battery, left_kwh = battery_in(ev), ev.need_kwh
    while not _backward_pass(ev, hours, plan, gradient, curvature, curves):
        curves = Curves(np.empty((2 * len(curves.points), 4)), curves.spans)
    for i in range(ev.steps):
        k, share = _locate(curves, i, left_kwh)
        plan.taken_kw[i] = _between(curves.points, k, share, _TAKEN)
        plan.given_kw[i] = _between(curves.points, k, share, _GIVEN)
        left_kwh = left_after(battery, hours[i], left_kwh, plan.taken_kw[i], plan.given_kw[i])
    return curves


@inner_kernel(inline="never")
def write_kwh_values(ev: Record, hours: Array, plan: Plans, curves: Curves) -> None:
    """Write the value of a kWh along the plan just made. At a kink it keeps near the last."""
    battery, left_kwh, value = battery_in(ev), ev.need_kwh, -np.inf
    near_kwh = _NEAR * battery.deepest_kwh
    for i in range(ev.steps):
        if left_kwh > near_kwh or i == 0:
            k, share = _locate(curves, i, left_kwh - near_kwh)
            value = max(value, _between(curves.points, k, share, _VALUE))
        if left_kwh < battery.deepest_kwh - near_kwh:
            k, share = _locate(curves, i, left_kwh + near_kwh)
            value = min(value, _between(curves.points, k, share, _VALUE))
        plan.battery[i].kwh_value = value
        left_kwh = left_after(battery, hours[i], left_kwh, plan.taken_kw[i], plan.given_kw[i])
    ev.price = plan.battery[0].kwh_value


@inner_kernel(inline="never")
def _backward_pass(
    ev: Record, hours: Array, plan: Plans, gradient: Array, curvature: Array, curves: Curves
) -> bool:
    """Write each step's curve, the last step's first. Returns False if there is no room."""
    battery, points = battery_in(ev), curves.points
    start: Any = np.int64(0)
    end = start + 2
    points[0, _LEFT], points[1, _LEFT] = 0.0, battery.deepest_kwh
    points[0, _VALUE] = points[1, _VALUE] = 0.0
    for i in range(ev.steps - 1, -1, -1):
        count, leaves = end - start, leaving(plan.staying, i)
        if end + 4 * (count + 4) > len(points):
            return False
        step_hours, step = hours[i], plan.battery[i]
        max_kw, discharge_kw = most_powers_kw(battery, ev.max_kw, step_hours)
        taking_price = giving_price = gradient[i]
        if step.share_price > 0.0:
            taking_price += step.share_price / max_kw
            giving_price -= step.share_price / discharge_kw
        max_kw = 0.0 if step.direction < 0.0 else max_kw
        discharge_kw = 0.0 if step.direction > 0.0 else discharge_kw
        discharge_kwh = step_hours * discharge_kw / battery.round_trip
        # Copy the next step's curve, add the penalty for leaving now, and give all it can.
        for k in range(count):
            left_kwh = points[start + k, _LEFT]
            penalty = leaves * (ev.last_kwh_value + ev.value_slope * left_kwh)
            points[end + k, _TAKEN], points[end + k, _GIVEN] = 0.0, discharge_kw
            points[end + k, _LEFT] = left_kwh - discharge_kwh
            points[end + k, _VALUE] = points[start + k, _VALUE] + penalty
        start, end = end, end + count

        to_kwh = plan.staying[i] / step_hours  # From a price per kW to an expected one per kWh.
        price_per_kw = curvature[i] * to_kwh
        if discharge_kw > 0.0:  # As the value of a kWh rises, the battery first stops giving.
            earned = giving_price * to_kwh - plan.staying[i] * battery.wear_per_kwh
            high = battery.round_trip * (earned + price_per_kw * plan.given_kw[i])
            low = high - battery.round_trip * price_per_kw * discharge_kw
            end = _add_ramp(points, start, end, low, high, _GIVEN, -discharge_kw, discharge_kwh)
        low = taking_price * to_kwh - price_per_kw * plan.taken_kw[i]
        high = low + price_per_kw * max_kw
        end = _add_ramp(points, start, end, low, high, _TAKEN, max_kw, step_hours * max_kw)
        if battery.taper_kw < max_kw:
            per_hour = battery.taper_per_hour
            if (
                abs(per_hour * step_hours - 1.0) < _NEARLY_ONE
            ):  # `_put_on_taper` would divide by zero.
                per_hour = (1.0 + _NEARLY_ONE) / step_hours
            taper = _Taper(battery.taper_kw, per_hour, step_hours, low, price_per_kw)
            start, end = end, _apply_taper(points, start, end, taper)
        start, end = _clip(points, start, end, battery.deepest_kwh)
        curves.spans[i, 0], curves.spans[i, 1] = start, end
    return True


@inner_kernel
def _add_ramp(
    points: Array, start: int, end: int, low: float, high: float, power: int, kw: float, kwh: float
) -> int:
    """Add a power that changes by `kw` while the value of a kWh goes from `low` to `high`.

    That moves the state by `kwh`, and adds a point at either end. Returns the curve's new end.
    """
    last = end
    while last > start and points[last - 1, _VALUE] >= high and points[last - 1, _VALUE] > low:
        last -= 1
    first = last
    while first > start and points[first - 1, _VALUE] > low:
        first -= 1
    at_low, at_high = end + 2, end + 3  # The two new points wait in the spare room.
    _at_value(points, start, end, first, low, at_low)
    _at_value(points, start, end, last, high, at_high)
    for k in range(end - 1, last - 1, -1):
        _move(points, k, k + 2, power, kw, kwh)
    _move(points, at_high, last + 1, power, kw, kwh)
    for k in range(last - 1, first - 1, -1):
        share = (points[k, _VALUE] - low) / (high - low)
        _move(points, k, k + 1, power, share * kw, share * kwh)
    _move(points, at_low, first, power, 0.0, 0.0)
    return end + 2


@inner_kernel
def _at_value(points: Array, start: int, end: int, after: int, value: float, out: int) -> None:
    """Write to `out` the curve's point with this value, which lies just before point `after`."""
    k, share = (start, 0.0) if after == start else (end - 2, 1.0)
    if start < after < end:
        k = after - 1
        share = (value - points[k, _VALUE]) / (points[after, _VALUE] - points[k, _VALUE])
    _interpolate(points, k, share, out)
    points[out, _VALUE] = value


@inner_kernel
def _apply_taper(points: Array, start: int, end: int, taper: _Taper) -> int:
    """Copy a curve to after its end, with its powers held to the taper. Returns the copy's end."""
    out, before_kw = end, 0.0
    # So steep a taper binds only while the battery also gives. Lacking more then leaves it fuller.
    is_steep = taper.per_hour * taper.hours > 1.0
    if is_steep and _over_taper_kw(points, start, taper) > 0.0:
        for k in range(end - 1, start, -1):
            if _over_taper_kw(points, k, taper) <= 0.0:
                _put_on_taper(points, k, out, taper)
                out += 1
    for k in range(start, end):
        over_kw = _over_taper_kw(points, k, taper)
        is_over = over_kw > 0.0
        if k > start and is_over != (before_kw > 0.0):  # The value jumps where the taper sets in.
            free, held = (out, out + 1) if is_over else (out + 1, out)
            _interpolate(points, k - 1, before_kw / (before_kw - over_kw), free)
            _put_on_taper(points, free, held, taper)
            out += 2
        if not is_over:
            _move(points, k, out, _TAKEN, 0.0, 0.0)
            out += 1
        elif not is_steep:
            _put_on_taper(points, k, out, taper)
            out += 1
        before_kw = over_kw
    return out


@inner_kernel
def _over_taper_kw(points: Array, k: int, taper: _Taper) -> float:
    return points[k, _TAKEN] - taper.full_kw - taper.per_hour * points[k, _LEFT]


@inner_kernel
def _put_on_taper(points: Array, k: int, out: int, taper: _Taper) -> None:
    """Write to `out` the point that ends the step as point k does, but takes the taper's power.

    There, lacking one more kWh lets a battery buy a part of it at this step's price.
    """
    part = taper.per_hour * taper.hours
    cut_kw = _over_taper_kw(points, k, taper) / (1.0 - part)
    _move(points, k, out, _TAKEN, -cut_kw, -cut_kw * taper.hours)
    price = taper.first_price + taper.price_per_kw * points[out, _TAKEN]
    points[out, _VALUE] += part * (price - points[out, _VALUE])


@inner_kernel
def _clip(points: Array, start: int, end: int, deepest_kwh: float) -> tuple[int, int]:
    """Keep the part of a curve from 0 to `deepest_kwh`. Returns its start and end."""
    while end - start > 2 and points[start + 1, _LEFT] <= 0.0:
        start += 1
    while end - start > 2 and points[end - 2, _LEFT] >= deepest_kwh:
        end -= 1
    _interpolate(points, start, _share(points, start, 0.0), start)
    _interpolate(points, end - 2, _share(points, end - 2, deepest_kwh), end - 1)
    points[start, _LEFT], points[end - 1, _LEFT] = 0.0, deepest_kwh
    return start, end


@inner_kernel
def _locate(curves: Curves, i: int, left_kwh: float) -> tuple[int, float]:
    """Bisect step i's curve for a state: the point before it, and the share of the way onwards."""
    low, high = curves.spans[i, 0], curves.spans[i, 1] - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if curves.points[middle, _LEFT] <= left_kwh else (low, middle)
    return low, _share(curves.points, low, left_kwh)


@inner_kernel
def _share(points: Array, k: int, left_kwh: float) -> float:
    """How far a state lies on the way from point k to the next, from 0 to 1."""
    width_kwh = points[k + 1, _LEFT] - points[k, _LEFT]
    return min(max((left_kwh - points[k, _LEFT]) / width_kwh, 0.0), 1.0) if width_kwh > 0.0 else 0.0


@inner_kernel
def _between(points: Array, k: int, share: float, column: int) -> float:
    return points[k, column] + share * (points[k + 1, column] - points[k, column])


@inner_kernel
def _interpolate(points: Array, k: int, share: float, out: int) -> None:
    """Write to `out` the point at this share of the way from point k to the next."""
    for column in range(4):
        points[out, column] = _between(points, k, share, column)


@inner_kernel
def _move(points: Array, k: int, out: int, power: int, kw: float, kwh: float) -> None:
    """Copy point k to `out`, adding `kw` to the column `power` and `kwh` to its state."""
    for column in range(4):
        points[out, column] = points[k, column]
    points[out, power] += kw
    points[out, _LEFT] += kwh
