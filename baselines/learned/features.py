"""What the set policy reads: features of the site, and of each EV that still wants energy.

Power is per unit of the rating, so that a model carries over to sites of another size. Saved
models depend on these features: changing one needs a new model format.
"""

import numpy as np

from evtx_gym.problem.observations.paper import (
    ARRIVALS_SCALE,
    CHARGER_SCALE_KW,
    ENERGY_SCALE_KWH,
    LOAD_SCALE_KW,
    PENALTY_SCALE,
    SITE_VALUES,
    SLOT_VALUES,
    TIME_SCALE_HOURS,
)
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import kernel, lean_kernel

SITE_FEATURES = 12
EV_FEATURES = 20

# Columns of one observation's scratch table. The powers are per unit.
_CHARGER, _CAN, _MUST, _STEADY, _WORTH, _LAXITY, _HOURS, _NEED_HOURS = range(8)
_TINY = 1e-9


@kernel
def extract(
    observations: Array, rated_kw: float, alpha: float, step_hours: float
) -> tuple[Array, Array, Array, Array, Array]:
    """Site features by row; then, for each EV that wants energy: features, weight, row and slot."""
    wants = observations[:, SITE_VALUES + 1 :: SLOT_VALUES] > 0
    rows, slots = np.nonzero(wants)
    site = np.empty((len(observations), SITE_FEATURES), np.float32)
    evs = np.empty((len(rows), EV_FEATURES), np.float32)
    weights = np.empty((len(rows), 1), np.float32)
    table, ahead = np.empty((wants.shape[1], 8)), np.empty((2, wants.shape[1], 3))
    start = 0
    for row, seen in enumerate(observations):
        count = 0
        while start + count < len(rows) and rows[start + count] == row:
            first = SITE_VALUES + SLOT_VALUES * slots[start + count]
            _measure(seen[first : first + SLOT_VALUES], rated_kw, alpha, step_hours, table[count])
            count += 1
        _sum_ahead(table, np.argsort(-table[:count, _WORTH]), _WORTH, ahead[0])
        _sum_ahead(table, np.argsort(table[:count, _LAXITY]), _LAXITY, ahead[1])
        _describe_site(seen, rated_kw, table[:count], site[row])
        for ev in range(count):
            out = evs[start + ev]
            _describe_ev(seen, rated_kw, alpha, step_hours, table[ev], ahead[:, ev], out)
            weights[start + ev] = min(table[ev, _CHARGER], 1.0)
        start += count
    return site, evs, weights, rows, slots


@lean_kernel
def _measure(slot: Array, rated_kw: float, alpha: float, step_hours: float, out: Array) -> None:
    left_kwh = slot[1] * ENERGY_SCALE_KWH
    hours = max(slot[2] * TIME_SCALE_HOURS, step_hours)
    max_kw = max(slot[3] * CHARGER_SCALE_KW, _TINY)
    value_per_kwh = slot[5] * PENALTY_SCALE / max(slot[4] * ENERGY_SCALE_KWH, _TINY)
    can_kw = min(max_kw, left_kwh / step_hours)
    must_kw = (left_kwh - max_kw * (hours - step_hours)) / step_hours
    out[_CHARGER], out[_CAN] = max_kw / rated_kw, can_kw / rated_kw
    out[_MUST] = min(max(must_kw, 0.0), can_kw) / rated_kw
    out[_STEADY] = min(left_kwh / hours, max_kw) / rated_kw
    out[_WORTH] = value_per_kwh * rated_kw * step_hours / alpha  # 1 breaks even at rated load.
    out[_LAXITY], out[_HOURS], out[_NEED_HOURS] = (
        hours - left_kwh / max_kw,
        hours,
        left_kwh / max_kw,
    )


@lean_kernel
def _sum_ahead(table: Array, order: Array, key: int, out: Array) -> None:
    """Per EV, the power of those ranked ahead. Ties count half, so slot order cannot matter."""
    for column in range(3):
        total, first = 0.0, 0
        while first < len(order):
            end, tied = first + 1, table[order[first], _CAN + column]
            while end < len(order) and table[order[end], key] == table[order[first], key]:
                tied += table[order[end], _CAN + column]
                end += 1
            for ev in order[first:end]:
                out[ev, column] = total + 0.5 * (tied - table[ev, _CAN + column])
            total, first = total + tied, end


@lean_kernel
def _clip(value: float, most: float) -> float:
    return min(max(value, -most), most)


@lean_kernel
def _describe_site(seen: Array, rated_kw: float, table: Array, out: Array) -> None:
    can = must = steady = energy = 0.0
    for ev in table:
        can += ev[_CAN]
        must += ev[_MUST]
        steady += ev[_STEADY]
        energy += ev[_STEADY] * ev[_HOURS]
    sine, cosine = seen[1], seen[2]
    out[0] = 4 * seen[0] - 1
    out[1], out[2] = 2 * sine, 2 * cosine
    out[3], out[4] = 2 * sine * cosine, cosine * cosine - sine * sine
    out[5] = _clip(4 * (seen[3] * LOAD_SCALE_KW / rated_kw - 0.5), 8)
    out[6] = _clip(4 * (seen[4] * LOAD_SCALE_KW / rated_kw - 0.7), 8)
    out[7] = _clip(8 * seen[5] * ARRIVALS_SCALE / rated_kw - 1.5, 8)
    out[8], out[9] = _clip(2 * can - 1.5, 8), _clip(3 * must - 1, 8)
    out[10], out[11] = _clip(2 * steady - 1, 8), _clip(energy - 1, 8)


@lean_kernel
def _describe_ev(
    seen: Array,
    rated_kw: float,
    alpha: float,
    step_hours: float,
    ev: Array,
    ahead: Array,
    out: Array,
) -> None:
    base, headroom = seen[3] * LOAD_SCALE_KW / rated_kw, seen[4] * LOAD_SCALE_KW / rated_kw
    log_worth = np.log(ev[_WORTH] + _TINY)
    # The charging that the site can take before this EV's energy costs more than it is worth.
    worth_room = np.exp(min(log_worth / (alpha - 1), 3.0)) - base
    room = min(worth_room, headroom)
    charger = ev[_CHARGER]
    angle = ev[_HOURS] * np.pi / 12
    out[0] = _clip(1.5 * log_worth - 0.5, 5)
    out[1] = _clip(4 * (worth_room - headroom), 1.5)
    out[2] = min(3 * ev[_NEED_HOURS] / ev[_HOURS], 6) - 2
    out[3] = _clip(ev[_LAXITY] / 2, 4)
    out[4] = _clip(ev[_LAXITY] / (2 * step_hours), 1.5)
    out[5] = 2 * np.log1p(ev[_HOURS]) - 2.5
    out[6] = 2 * np.log1p(min(ev[_NEED_HOURS], 100.0)) - 2
    out[7], out[8] = 2 * ev[_CAN] / charger - 2, 2 * ev[_MUST] / charger - 1
    out[9] = _clip(np.log(charger / 0.07), 1.5)
    out[10] = 2 * (seen[1] * np.cos(angle) + seen[2] * np.sin(angle))  # The clock when it leaves.
    out[11] = 2 * (seen[2] * np.cos(angle) - seen[1] * np.sin(angle))
    for column in range(3):
        spare = room - ahead[0, column]
        out[12 + column] = _clip(3 * spare, 4)
        out[15 + column] = _clip(spare / charger - 0.5, 1.5)
    out[18] = _clip(3 * ahead[1, 0] - 1, 6)
    out[19] = _clip((headroom - ahead[1, 0]) / charger - 0.5, 1.5)
