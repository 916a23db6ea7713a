"""One battery's exact best plan against a quadratic cost in each step, by dynamic programming.

The state is `left_kwh`, the energy that the battery lacks. The cost to go is convex in it, so its
derivative, the value of a kWh, is a rising curve. That curve is piecewise linear, and is kept as a
list of points in place of a grid. The backward pass shifts it by the power that pays at each value,
bends it by the taper, and clips it to the battery's range. The forward pass reads the plan from it.

A sweep narrows that range to a corridor around the present plan, in which a curve has few points.
The problem is convex, so a plan that is the best in its corridor is the best of all.
"""

from typing import NamedTuple

import numpy as np

from evtx_gym.core.charger import Battery, battery_of
from evtx_gym.support.arrays import Array, Record
from evtx_gym.support.jit import inner_kernel

_NEAR = 1e-9  # Of a battery's range.
_NEARLY_ONE = 1e-6

_Span = tuple[int, int]  # Where a curve starts and ends among the points.


class _Ramp(NamedTuple):
    """While the value of a kWh rises from `low` to `high`, powers and state change by so much."""

    low: float
    high: float
    taken_kw: float
    given_kw: float
    left_kwh: float


class _Taper(NamedTuple):
    """In one step, a battery takes at most `full_kw + per_hour * left_kwh`."""

    full_kw: float
    per_hour: float
    hours: float
    first_price: float  # A kWh costs this, plus `price_per_kw` times the power that is taken.
    price_per_kw: float


@inner_kernel
def battery_in(ev: Record) -> Battery:
    """A planned EV's battery. For an EV without one, it is a battery that can only be filled."""
    return battery_of(ev, max(ev.energy_kwh, ev.need_kwh), ev.max_kw)


@inner_kernel
def left_after(battery: Battery, step: Record, left_kwh: float) -> float:
    """What a battery lacks after one step of its plan."""
    return left_kwh + step.hours * (step.given_kw / battery.round_trip - step.taken_kw)


@inner_kernel
def most_powers_kw(battery: Battery, max_kw: float, hours: float) -> tuple[float, float]:
    """The most that a battery can take and give in one step, which cannot pass its whole range."""
    range_kw = battery.deepest_kwh / hours
    return min(max_kw, range_kw), min(battery.discharge_kw, range_kw * battery.round_trip)


@inner_kernel
def busy_share(step: Record, max_kw: float, discharge_kw: float) -> float:
    """The share of a step that a battery needs for what it takes and gives, each at full power."""
    return step.taken_kw / max_kw + step.given_kw / max(discharge_kw, 1e-300)


@inner_kernel
def price_busy_share(battery: Battery, max_kw: float, step: Record) -> None:
    """Keep a step's `busy_share` at 1 or less, by the method of multipliers, and add its curvature.

    A battery takes and gives in one step only where energy has a negative price, so that its losses
    earn more than its wear costs. A real one then takes and gives in turns, as this limit mimics.
    """
    earned_per_kw = max(-step.gradient, 0.0) * (1.0 / battery.round_trip - 1.0)
    if earned_per_kw > step.hours * battery.wear_per_kwh or step.share_price + step.multiplier:
        max_kw, discharge_kw = most_powers_kw(battery, max_kw, step.hours)
        least_kw = min(max_kw, discharge_kw)
        weight = earned_per_kw * least_kw + step.multiplier
        push = weight * (busy_share(step, max_kw, discharge_kw) - 1.0)
        step.multiplier = max(step.multiplier + push, 0.0)
        step.share_price = max(step.multiplier + push, 0.0)
        step.curvature += 2.0 * weight / (least_kw * least_kw)
        if step.multiplier < 1e-9 * abs(step.gradient):
            step.multiplier = 0.0


@inner_kernel(inline="never")
def plan_battery(ev: Record, plan: Array, points: Array, corridor_kwh: float) -> float:
    """Replace an EV's powers by those with the least expected cost.

    Args:
        ev: Its `PLANNED_EV` record.
        plan: Its present plan, with the cost of one more kW in each step as `gradient`. That grows
            by `curvature` with each kW of change.
        points: Room for the curves.
        corridor_kwh: How far its charge may move from the last plan's.

    Returns:
        How far its charge did move.

    Raises:
        BufferError: If `points` is too small. The plan then stays as it is.
    """
    battery, left_kwh, moved_kwh = battery_in(ev), ev.need_kwh, 0.0
    start, end = int(np.int64(0)), int(np.int64(2))  # Literals would compile the callees twice.
    points[0].left_kwh, points[1].left_kwh = 0.0, battery.deepest_kwh
    points[0].value = points[1].value = 0.0
    for step in plan[::-1]:
        if end + 4 * (end - start + 4) > len(points):
            raise BufferError
        start, end = _step_back(ev, battery, step, points, start, end)
        least_kwh = max(step.left_kwh - corridor_kwh, 0.0)
        most_kwh = min(step.left_kwh + corridor_kwh, battery.deepest_kwh)
        step.start, step.end = start, end = _clip(points, start, end, least_kwh, most_kwh)
    for step in plan:
        moved_kwh, step.left_kwh = max(moved_kwh, abs(left_kwh - step.left_kwh)), left_kwh
        step.taken_kw, step.given_kw, _ = _read_curve(points, step, left_kwh)
        left_kwh = left_after(battery, step, left_kwh)
    return moved_kwh


@inner_kernel
def write_kwh_values(ev: Record, plan: Array, points: Array) -> None:
    """Write the value of a kWh along the plan just made. At a kink it keeps near the last."""
    deepest_kwh, value = battery_in(ev).deepest_kwh, -np.inf
    near_kwh = _NEAR * deepest_kwh
    for step in plan:
        if step.left_kwh > near_kwh or value == -np.inf:
            value = max(value, _read_curve(points, step, step.left_kwh - near_kwh)[2])
        if step.left_kwh < deepest_kwh - near_kwh:
            value = min(value, _read_curve(points, step, step.left_kwh + near_kwh)[2])
        step.kwh_value = value
    ev.price = plan[0].kwh_value


@inner_kernel
def _step_back(
    ev: Record, battery: Battery, step: Record, points: Array, start: int, end: int
) -> _Span:
    """Write a step's curve after that of the next step, and return its start and end."""
    max_kw, discharge_kw = most_powers_kw(battery, ev.max_kw, step.hours)
    taking_price = giving_price = step.gradient
    if step.share_price > 0.0:
        taking_price += step.share_price / max_kw
        giving_price -= step.share_price / discharge_kw
    max_kw = 0.0 if step.direction < 0.0 else max_kw
    discharge_kw = 0.0 if step.direction > 0.0 else discharge_kw
    discharge_kwh = step.hours * discharge_kw / battery.round_trip
    # Copy the next step's curve, add the penalty for leaving now, and give all it can.
    for k in range(start, end):
        later, point = points[k], points[k + end - start]
        penalty = step.leaving * (ev.last_kwh_value + ev.value_slope * later.left_kwh)
        point.taken_kw, point.given_kw = 0.0, discharge_kw
        point.left_kwh, point.value = later.left_kwh - discharge_kwh, later.value + penalty
    start, end = end, 2 * end - start

    to_kwh = step.staying / step.hours  # From a price per kW to an expected one per kWh.
    price_per_kw = step.curvature * to_kwh
    if discharge_kw > 0.0:  # As the value of a kWh rises, the battery first stops giving.
        earned = giving_price * to_kwh - step.staying * battery.wear_per_kwh
        high = battery.round_trip * (earned + price_per_kw * step.given_kw)
        low = high - battery.round_trip * price_per_kw * discharge_kw
        end = _add_ramp(points, start, end, _Ramp(low, high, 0.0, -discharge_kw, discharge_kwh))
    low = taking_price * to_kwh - price_per_kw * step.taken_kw
    high = low + price_per_kw * max_kw
    end = _add_ramp(points, start, end, _Ramp(low, high, max_kw, 0.0, step.hours * max_kw))
    if battery.taper_kw + battery.taper_per_hour * max(points[start].left_kwh, 0.0) >= max_kw:
        return start, end
    per_hour = battery.taper_per_hour
    if abs(per_hour * step.hours - 1.0) < _NEARLY_ONE:  # `_put_on_taper` would divide by zero.
        per_hour = (1.0 + _NEARLY_ONE) / step.hours
    taper = _Taper(battery.taper_kw, per_hour, step.hours, low, price_per_kw)
    return end, _apply_taper(points, start, end, taper)


@inner_kernel
def _add_ramp(points: Array, start: int, end: int, ramp: _Ramp) -> int:
    """Add a ramp to a curve, with a new point at either end of it. Returns the curve's new end."""
    last = end
    while last > start and ramp.low < points[last - 1].value >= ramp.high:
        last -= 1
    first = last
    while first > start and points[first - 1].value > ramp.low:
        first -= 1
    at_low, at_high = points[end + 2], points[end + 3]  # They wait in the spare room.
    _at_value(points, start, end, first, ramp.low, at_low)
    _at_value(points, start, end, last, ramp.high, at_high)
    for k in range(end - 1, last - 1, -1):
        _move(points[k], ramp, 1.0, points[k + 2])
    _move(at_high, ramp, 1.0, points[last + 1])
    for k in range(last - 1, first - 1, -1):
        _move(points[k], ramp, (points[k].value - ramp.low) / (ramp.high - ramp.low), points[k + 1])
    _move(at_low, ramp, 0.0, points[first])
    return end + 2


@inner_kernel
def _at_value(points: Array, start: int, end: int, after: int, value: float, out: Record) -> None:
    """Write to `out` the curve's point with this value, which lies just before point `after`."""
    below, above = points[max(after - 1, start)], points[min(after, end - 1)]
    share = (value - below.value) / (above.value - below.value) if start < after < end else 0.0
    _interpolate(below, above, share, out)
    out.value = value


@inner_kernel
def _apply_taper(points: Array, start: int, end: int, taper: _Taper) -> int:
    """Copy a curve to after its end, with its powers held to the taper. Returns the copy's end."""
    out, before_kw = end, 0.0
    # So steep a taper binds only while the battery also gives. Lacking more then leaves it fuller.
    is_steep = taper.per_hour * taper.hours > 1.0
    if is_steep and _over_taper_kw(points[start], taper) > 0.0:
        for k in range(end - 1, start, -1):
            if _over_taper_kw(points[k], taper) <= 0.0:
                _put_on_taper(points[k], taper, points[out])
                out += 1
    for k in range(start, end):
        point = points[k]
        over_kw = _over_taper_kw(point, taper)
        is_over = over_kw > 0.0
        if k > start and is_over != (before_kw > 0.0):  # The value jumps where the taper sets in.
            free, held = (out, out + 1) if is_over else (out + 1, out)
            _interpolate(points[k - 1], point, before_kw / (before_kw - over_kw), points[free])
            _put_on_taper(points[free], taper, points[held])
            out += 2
        if not is_over:
            points[out] = point
            out += 1
        elif not is_steep:
            _put_on_taper(point, taper, points[out])
            out += 1
        before_kw = over_kw
    return out


@inner_kernel
def _over_taper_kw(point: Record, taper: _Taper) -> float:
    return point.taken_kw - taper.full_kw - taper.per_hour * point.left_kwh


@inner_kernel
def _put_on_taper(point: Record, taper: _Taper, out: Record) -> None:
    """Write to `out` the point that ends the step as this one does, but takes the taper's power.

    There, lacking one more kWh lets a battery buy a part of it at this step's price.
    """
    part = taper.per_hour * taper.hours
    cut_kw = _over_taper_kw(point, taper) / (1.0 - part)
    out.taken_kw, out.given_kw = point.taken_kw - cut_kw, point.given_kw
    price = taper.first_price + taper.price_per_kw * out.taken_kw
    out.left_kwh = point.left_kwh - cut_kw * taper.hours
    out.value = point.value + part * (price - point.value)


@inner_kernel
def _clip(points: Array, start: int, end: int, least_kwh: float, most_kwh: float) -> _Span:
    """Keep the part of a curve between these states. Returns its start and end."""
    while end - start > 2 and points[start + 1].left_kwh <= least_kwh:
        start += 1
    while end - start > 2 and points[end - 2].left_kwh >= most_kwh:
        end -= 1
    first, last = points[start], points[end - 1]
    _interpolate(first, points[start + 1], _share(first, points[start + 1], least_kwh), first)
    _interpolate(points[end - 2], last, _share(points[end - 2], last, most_kwh), last)
    first.left_kwh, last.left_kwh = least_kwh, most_kwh
    return start, end


@inner_kernel
def _read_curve(points: Array, step: Record, left_kwh: float) -> tuple[float, float, float]:
    """The powers taken and given, and the value of a kWh, at a state on a step's curve."""
    k = step.start
    while k < step.end - 2 and points[k + 1].left_kwh <= left_kwh:
        k += 1
    found = points[0]  # The final curve, which lies there, is no longer needed.
    _interpolate(points[k], points[k + 1], _share(points[k], points[k + 1], left_kwh), found)
    return found.taken_kw, found.given_kw, found.value


@inner_kernel
def _share(below: Record, above: Record, left_kwh: float) -> float:
    """How far a state lies on the way from one point to the next, from 0 to 1."""
    width_kwh = above.left_kwh - below.left_kwh
    return min(max((left_kwh - below.left_kwh) / width_kwh, 0.0), 1.0) if width_kwh > 0.0 else 0.0


@inner_kernel
def _interpolate(below: Record, above: Record, share: float, out: Record) -> None:
    """Write to `out` the point at this share of the way from one point to another."""
    out.taken_kw = below.taken_kw + share * (above.taken_kw - below.taken_kw)
    out.given_kw = below.given_kw + share * (above.given_kw - below.given_kw)
    out.left_kwh = below.left_kwh + share * (above.left_kwh - below.left_kwh)
    out.value = below.value + share * (above.value - below.value)


@inner_kernel
def _move(point: Record, ramp: _Ramp, share: float, out: Record) -> None:
    """Write to `out` a point that is moved by this share of a ramp."""
    out.taken_kw = point.taken_kw + share * ramp.taken_kw
    out.given_kw = point.given_kw + share * ramp.given_kw
    out.left_kwh, out.value = point.left_kwh + share * ramp.left_kwh, point.value
