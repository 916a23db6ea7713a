"""What a model for sites with equipment reads of each EV, beside the grid policy's features.

Money is in units of v, and the meter's power in units of the first node's size. Saved models depend
on these features and their order.
"""

import numpy as np

from baselines.learned.grid.features import EV_FEATURES, Features
from baselines.learned.site import gauges as g
from baselines.learned.site.clearing import CAN_GIVE_KW, CAN_TAKE_KW
from baselines.learned.site.reading import Chargers, Step
from evtx_gym.problem.observations.grid_layout import NODE, OUTLOOK_HOURS
from evtx_gym.support.arrays import Array

_GROUPS = (15, 15, 27, 5, 8)  # Of the battery, trade, the meter, its limit, and voltage.
SITE_EV_FEATURES = EV_FEATURES + sum(_GROUPS)
_EDGES = np.array(OUTLOOK_HOURS)
_HORIZONS = (0, 2, 4, 6)  # The spans that end after 1, 3, 7 and 14 hours.
_PER_V = 20.0  # Prices differ by about a tenth of v.


def site_features(step: Step) -> Features:
    """The grid policy's features with these after them. Those of a part that is absent are 0."""
    grid = step.grid_features
    added = np.zeros((SITE_EV_FEATURES - EV_FEATURES, len(step.rows)), np.float32)
    battery, trade, meter, limit, voltage = np.split(added, np.cumsum(_GROUPS[:-1]))
    if "batteries" in step.features_present:
        battery[:], trade[:] = _battery(step), _trade(step)
        trade *= step.chargers.discharge_kw > 0
    has_storage = step.by_row(step.chargers.is_storage) > 0
    if (is_metered := has_storage | step.gauges.price[:, 0, g.METER].any(axis=1)).any():
        meter[:] = _meter(step) * is_metered[step.rows]
    if (step.limits_kw < np.inf).any():
        limit[:] = _limit(step)
    if "phases" in step.features_present:
        voltage[:] = _voltage(step)
    return grid._replace(evs=np.hstack([grid.evs, np.arcsinh(added).clip(-4, 4).T]))


def _battery(step: Step) -> list[Array]:
    own, hours = step.chargers, step.hours[step.rows]
    stores, gives = own.is_storage, own.discharge_kw > 0
    tapers = ~stores & (own.taper_kw < own.max_kw)
    lacking = [
        _left_after(own, charged) / own.energy_kwh
        for charged in (own.hours_left, own.hours_left - hours, 0.6 * own.hours_left)
    ]
    fill = own.spare_kwh / (own.spare_kwh + own.left_kwh * own.round_trip + 1e-9)
    give_hours = own.spare_kwh / np.maximum(own.discharge_kw, 1e-9)
    return [
        1.0 * stores,
        own.discharge_kw / own.max_kw * ~stores,
        3 * (1 - own.top_kw / own.max_kw),
        3 * (1 - own.taper_kw / own.max_kw) * tapers,
        *(8 * share * tapers for share in lacking),
        (2 * own.left_kwh / own.energy_kwh - 1) * (gives & ~stores),
        np.log(own.energy_kwh / own.max_kw) * (gives & ~stores),
        (4 * fill - 2) * gives,
        give_hours,
        own.left_kwh / own.max_kw * gives,
        (1 - step.powers_kw[:, CAN_GIVE_KW] / np.maximum(own.discharge_kw, 1e-9)) * gives,
        (1 - step.powers_kw[:, CAN_TAKE_KW] / own.top_kw) * gives,
        (own.hours_left / 6 - 2) * stores,
    ]


def _left_after(own: Chargers, hours: Array) -> Array:
    """The energy that is left after charging flat out for so long."""
    rate = np.maximum(own.taper_per_hour, 1e-6)
    knee_kwh = np.clip((own.max_kw - own.taper_kw) / rate, 0, own.left_kwh)
    flat_hours = np.minimum((own.left_kwh - knee_kwh) / own.max_kw, hours)
    tapered_kwh = own.top_kw / rate * -np.expm1(-rate * (hours - flat_hours))
    return np.maximum(own.left_kwh - own.max_kw * flat_hours - tapered_kwh, 0)


def _trade(step: Step) -> list[Array]:
    """What buying now and giving later gains, or the reverse, within parts of the stay."""
    own, rows, hours = step.chargers, step.rows, step.hours[step.rows]
    known = np.minimum(step.steps_left, step.prices.shape[1])[rows] - 1
    prices, now = step.prices, step.prices[rows, 0]
    lowest, highest = np.minimum.accumulate(prices, 1), np.maximum.accumulate(prices, 1)
    slack = 0.005 * step.value[:, None]
    cheaper, dearer = (prices < prices[:, :1] - slack), (prices > prices[:, :1] + slack)
    cheaper, dearer = cheaper.cumsum(1), dearer.cumsum(1)
    per_money = _PER_V / step.value[rows]
    earned = own.round_trip * (now - own.wear_per_kwh)
    features = []
    for share in (0.25, 0.6, 1.0):
        end = np.minimum((share * own.hours_left / hours).astype(int), known)
        features += [
            (earned - lowest[rows, end]) * per_money,
            (own.round_trip * (highest[rows, end] - own.wear_per_kwh) - now) * per_money,
            cheaper[rows, end] * hours,
            dearer[rows, end] * hours,
        ]
    return [
        *features,
        (own.penalty_per_kwh - now) * per_money * own.is_storage,
        (earned - own.penalty_per_kwh) * per_money * own.is_storage,
        own.wear_per_kwh * per_money,
    ]


def _meter(step: Step) -> list[Array]:
    """The first node's balance: now, and as forecast with today's share of the usual sun."""
    own, rows, root = step.chargers, step.rows, step.nodes[:, 0]
    base_kw, drives = NODE.read(root, "base_load_kw"), ~own.is_storage
    unit_kw = step.unit_kw
    sun_kw, usual_kw, ahead_kw = (
        step.added("sun", name)[:, 0] for name in ("solar_kw", "usual_solar_kw", "solar_ahead_kw")
    )
    clearness = (sun_kw + 0.002 * unit_kw) / (usual_kw + 0.002 * unit_kw)
    later_kw = NODE.read(root, "base_load_ahead_kw") - (clearness[:, None] - 1) * ahead_kw
    hours_left = step.steps_left * step.hours
    edges = np.minimum(_EDGES, hours_left[:, None])
    surplus_kwh, base_kwh, arriving_kwh = (
        (kw * np.diff(edges)).cumsum(1)
        for kw in (np.maximum(-later_kw, 0), later_kw, NODE.read(root, "arriving_ahead_kw"))
    )
    stored_kwh = step.by_row(own.spare_kwh * own.is_storage)
    room_kwh = step.by_row(own.left_kwh * own.is_storage)
    wanted_kw = step.by_row(step.powers_kw[:, CAN_TAKE_KW] * drives)
    price = step.gauges.price[:, 0, g.METER]
    has_peak = price[:, g.HIGH] > 0
    peak_kw = step.added("meter", "peak_kw")[:, 0] * has_peak
    powers_kw = [base_kw, stored_kwh, room_kwh, step.by_row(own.left_kwh * drives), peak_kw, sun_kw]
    powers_kw += [(peak_kw - base_kw - more_kw) * has_peak for more_kw in (0, wanted_kw)]
    for span in _HORIZONS:
        horizon = edges[:, span + 1]
        due_kwh = step.by_row(own.left_kwh * drives * np.minimum(horizon[rows] / own.hours_left, 1))
        bought_kwh = base_kwh[:, span] + arriving_kwh[:, span] + due_kwh
        powers_kw += [
            2 * ((bought_kwh - stored_kwh) / horizon - peak_kw),
            (surplus_kwh[:, span] - due_kwh) / 3,
            base_kwh[:, span] / horizon,
        ]
    site = [
        *(4 * kw / unit_kw for kw in powers_kw),
        2 * (clearness - 1),
        _PER_V * price[:, g.LOW] / step.value,
        4 * price[:, g.HIGH] * step.hours / step.value,
        (hours_left / 6 - 2) * has_peak,
    ]
    stay = np.minimum(np.searchsorted(_EDGES[1:], 0.8 * own.hours_left), len(_EDGES) - 2)
    need_kwh = step.by_row(own.left_kwh * drives) + 0.05 * unit_kw
    return [
        *(values[rows] for values in site),
        2 * surplus_kwh[rows, stay] / need_kwh[rows],
        4 * own.max_kw / unit_kw[rows],
        8 * (base_kwh[rows, stay] / edges[rows, stay + 1] - base_kw[rows]) / unit_kw[rows],
    ]


def _limit(step: Step) -> list[Array]:
    """How far the meter's limit cuts the first node: now, in the next hours, and over the stay."""
    rows, unit_kw = step.rows, step.unit_kw[:, None]
    cuts = np.maximum(1.5 - step.limits_kw / unit_kw, 0).cumsum(axis=1)
    known = np.minimum(step.steps_left, cuts.shape[1])[rows]
    spans = (0, 1, 3, 7, 0.7 * step.chargers.hours_left)
    counts = [np.clip(np.rint(hours / step.hours[rows]), 1, known).astype(int) for hours in spans]
    return [3 * cuts[rows, count - 1] / count for count in counts]


def _voltage(step: Step) -> list[Array]:
    """How crowded the EV's phase is: what the EVs want of a gauge, over its room."""
    own, gauges, plugs = step.chargers, step.gauges, step.plugs
    drives, is_priced = ~own.is_storage, gauges.price[..., g.HIGH] > 0
    floor_kw = 0.1 * step.by_row(own.max_kw) / np.maximum(np.diff(plugs.starts), 1) + 1e-9
    per_room = is_priced / (np.abs(gauges.room_kw[..., g.HIGH]) + floor_kw[:, None, None])

    def on_own_phase(values: Array, nodes: Array = plugs.nodes) -> Array:
        return (values[step.rows, nodes] * plugs.shares).sum(axis=1)

    def felt(by_gauge: Array) -> Array:
        return on_own_phase(g.worst_felt(gauges, np.ascontiguousarray(by_gauge[..., g.DROPS :])))

    wanted, needed, paced = (
        g.read(gauges, plugs, amounts * drives).clip(min=0) * per_room
        for amounts in (
            step.powers_kw[:, CAN_TAKE_KW],
            own.left_kwh,
            own.left_kwh / (own.hours_left + 1),
        )
    )
    alone = felt(per_room) * own.max_kw * plugs.shares.max(axis=1)
    to_rise_kw = -on_own_phase(gauges.room_kw[:, :, g.DROPS :, g.LOW])
    return [
        4 * alone,
        felt(wanted),
        felt(needed),
        3 * felt(paced),
        on_own_phase(needed[..., g.DROPS :]),
        2 * felt(needed) / own.hours_left,
        on_own_phase(needed[..., g.PHASE_LOADS : g.DROPS]),
        2 * on_own_phase(1.0 * is_priced[..., g.DROPS :]) / (1 + to_rise_kw / own.max_kw),
    ]
