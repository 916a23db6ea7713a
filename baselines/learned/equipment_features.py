"""The grid policy's features of batteries, sun, a meter and phases, for each EV.

Each function here gives one group of `EV_FEATURES`, by name. A group is 0 where the site lacks what
it describes. Money is in units of the penalty v, and the meter's power in units of the first node's
size. Saved weights depend on the features' order and scaling.
"""

from typing import Any

import numpy as np

from baselines.learned.ev_features import SPAN_EDGES
from baselines.learned.market import DROPS, METER, PHASE_LOADS, add_up
from baselines.learned.step import Step
from evtx_gym.support.arrays import Array
from evtx_gym.support.jit import kernel

Columns = dict[str, Array]

_HORIZONS = (0, 2, 4, 6)  # The spans that end after 1, 3, 7 and 14 hours.
_PER_V = 20.0  # Prices differ by about a tenth of v.


def describe_equipment(step: Step, out: Array) -> None:
    """Write the equipment's groups into the `EV_FEATURES` of a step's EVs."""

    def write(group: str, columns: Columns, applies: Any = True) -> None:
        values = np.array(list(columns.values()), np.float32) * applies
        out[group] = np.arcsinh(values).clip(-4, 4).T  # This squashes the rare large values.

    features, meter = step.records.shape.features, step.market.constraints[:, 0, METER]
    if "batteries" in features:
        write("battery", _battery(step))
        write("trade", _trade(step), step.evs.discharge_kw > 0)
    has_storage = step.sum_by_row(step.evs.is_storage) > 0
    if (is_metered := has_storage | (meter["penalty_below"] + meter["penalty_above"] > 0)).any():
        write("meter", _meter(step), is_metered[step.rows])
    if "meter" in features and (step.records.added("limits")["max_kw"] >= 0).any():
        write("meter_limit", _meter_limit(step))
    if "phases" in features:
        write("voltage", _voltage(step))


def _steps_left(step: Step) -> Array:
    """Per row, the steps until the episode ends, this one included."""
    return np.maximum(np.rint(step.records.site["hours_to_end"] / step.hours), 1).astype(int)


def _unit_kw(step: Step) -> Array:
    """Per row, the size of the first node: its rating, its limit, or else what could load it."""
    root = step.records.nodes[:, 0]
    load_kw = step.sum_by_row(step.evs.max_kw) + np.abs(root["base_load_kw"]) + 1e-9
    limit_kw = np.where((root["max_kw"] > 0) & (root["max_kw"] < np.inf), root["max_kw"], load_kw)
    return np.where(root["rated_kw"] > 0, root["rated_kw"], limit_kw)


def _battery(step: Step) -> Columns:
    """How far a battery tapers, what it would lack for that, and what it can give."""
    evs, is_car = step.evs, ~step.evs.is_storage
    gives, tapers = evs.discharge_kw > 0, is_car & (evs.taper_kw < evs.max_kw)
    discharge_kw = np.maximum(evs.discharge_kw, 1e-9)
    charging_hours = evs.hours_left, evs.hours_left - step.hours[step.rows], 0.6 * evs.hours_left
    lacking = 8 * _left_after(evs, np.array(charging_hours)) / evs.energy_kwh * tapers
    fill = evs.spare_kwh / (evs.spare_kwh + evs.left_kwh * evs.round_trip + 1e-9)
    return {
        "is_storage": evs.is_storage,
        "discharge_power": evs.discharge_kw / evs.max_kw * is_car,
        "taper_now": 3 * (1 - evs.top_kw / evs.max_kw),
        "taper_at_target": 3 * (1 - evs.taper_kw / evs.max_kw) * tapers,
        **dict(zip(("lacks", "lacks_if_it_waits", "lacks_if_early"), lacking, strict=True)),
        "share_left": (2 * evs.left_kwh / evs.energy_kwh - 1) * (gives & is_car),
        "log_energy": np.log(evs.energy_kwh / evs.max_kw) * (gives & is_car),
        "fill": (4 * fill - 2) * gives,
        "hours_to_empty": evs.spare_kwh / discharge_kw,
        "hours_to_full": evs.left_kwh / evs.max_kw * gives,
        "nearly_empty": (1 - evs.can_give_kw / discharge_kw) * gives,
        "nearly_full": (1 - evs.can_take_kw / evs.top_kw) * gives,
        "storage_hours_left": (evs.hours_left / 6 - 2) * evs.is_storage,
    }


def _left_after(evs: Any, hours: Array) -> Array:
    """The energy that is left after charging flat out for so long, through the taper."""
    rate = np.maximum(evs.taper_per_hour, 1e-6)
    knee_kwh = np.clip((evs.max_kw - evs.taper_kw) / rate, 0, evs.left_kwh)
    flat_hours = np.minimum((evs.left_kwh - knee_kwh) / evs.max_kw, hours)
    tapered_kwh = evs.top_kw / rate * -np.expm1(-rate * (hours - flat_hours))
    return np.maximum(evs.left_kwh - evs.max_kw * flat_hours - tapered_kwh, 0)


def _trade(step: Step) -> Columns:
    """What giving now and buying back later gains, or the reverse, within parts of the stay."""
    evs, rows, hours = step.evs, step.rows, step.hours[step.rows]
    prices, now = step.records.prices, step.records.prices[rows, 0]
    last_known = np.minimum(_steps_left(step), prices.shape[1])[rows] - 1
    lowest, highest = np.minimum.accumulate(prices, 1), np.maximum.accumulate(prices, 1)
    slack = 0.005 * step.value[:, None]
    cheaper_steps = (prices < prices[:, :1] - slack).cumsum(1)
    dearer_steps = (prices > prices[:, :1] + slack).cumsum(1)
    per_money, earned_now = _PER_V / step.value[rows], evs.round_trip * (now - evs.wear_per_kwh)
    columns = {}
    for share in (0.25, 0.6, 1.0):
        end = np.minimum((share * evs.hours_left / hours).astype(int), last_known)
        earned_later = evs.round_trip * (highest[rows, end] - evs.wear_per_kwh)
        columns[f"gain_by_giving_{share}"] = (earned_now - lowest[rows, end]) * per_money
        columns[f"gain_by_buying_{share}"] = (earned_later - now) * per_money
        columns[f"cheaper_hours_{share}"] = cheaper_steps[rows, end] * hours
        columns[f"dearer_hours_{share}"] = dearer_steps[rows, end] * hours
    columns["gain_by_storing"] = (evs.penalty_per_kwh - now) * per_money * evs.is_storage
    columns["gain_by_emptying"] = (earned_now - evs.penalty_per_kwh) * per_money * evs.is_storage
    return columns | {"wear": evs.wear_per_kwh * per_money}


def _meter(step: Step) -> Columns:
    """The first node's balance: now, and as forecast with today's share of the usual sun."""
    evs, rows, unit_kw = step.evs, step.rows, _unit_kw(step)
    root, sun = step.records.nodes[:, 0], step.records.added("sun")[:, 0]
    base_kw, meter = root["base_load_kw"], step.market.constraints[:, 0, METER]
    clearness = (sun["solar_kw"] + 0.002 * unit_kw) / (sun["usual_solar_kw"] + 0.002 * unit_kw)
    later_kw = root["base_load_ahead_kw"] - (clearness[:, None] - 1) * sun["solar_ahead_kw"]
    hours_left = _steps_left(step) * step.hours
    edges = np.minimum(SPAN_EDGES, hours_left[:, None])
    # Each of these is [row, span], and sums up to the end of that span.
    forecasts_kw = np.maximum(-later_kw, 0), later_kw, root["arriving_ahead_kw"]
    surplus_kwh, base_kwh, arriving_kwh = (np.array(forecasts_kw) * np.diff(edges)).cumsum(2)
    need_kwh = evs.left_kwh * ~evs.is_storage
    has_peak = meter["penalty_above"] > 0
    peak_kw = step.records.added("meter")["peak_kw"][:, 0] * has_peak
    wanted_kw = step.sum_by_row(evs.can_take_kw * ~evs.is_storage)
    balance = {
        "base_load": base_kw,
        "stored": step.sum_by_row(evs.spare_kwh * evs.is_storage),
        "room_to_store": step.sum_by_row(evs.left_kwh * evs.is_storage),
        "need": step.sum_by_row(need_kwh),
        "peak": peak_kw,
        "sun": sun["solar_kw"],
        "room_under_peak": (peak_kw - base_kw) * has_peak,
        "room_after_cars": (peak_kw - base_kw - wanted_kw) * has_peak,
    }
    for span in _HORIZONS:
        horizon = edges[:, span + 1]
        due_kwh = step.sum_by_row(need_kwh * np.minimum(horizon[rows] / evs.hours_left, 1))
        bought_kwh = base_kwh[:, span] + arriving_kwh[:, span] + due_kwh - balance["stored"]
        balance[f"over_peak_{span}"] = 2 * (bought_kwh / horizon - peak_kw)
        balance[f"surplus_{span}"] = (surplus_kwh[:, span] - due_kwh) / 3
        balance[f"base_load_{span}"] = base_kwh[:, span] / horizon
    by_row = {name: 4 * values / unit_kw for name, values in balance.items()}
    by_row["clearness"] = 2 * (clearness - 1)
    by_row["export_loss"] = _PER_V * meter["penalty_below"] / step.value
    by_row["peak_price"] = 4 * meter["penalty_above"] * step.hours / step.value
    by_row["hours_to_end"] = (hours_left / 6 - 2) * has_peak

    stay = np.minimum(np.searchsorted(SPAN_EDGES[1:], 0.8 * evs.hours_left), len(SPAN_EDGES) - 2)
    rise_kw = base_kwh[rows, stay] / edges[rows, stay + 1] - base_kw[rows]
    return {name: values[rows] for name, values in by_row.items()} | {
        "surplus_in_stay": 2 * surplus_kwh[rows, stay] / (balance["need"] + 0.05 * unit_kw)[rows],
        "charger_size": 4 * evs.max_kw / unit_kw[rows],
        "base_load_rise_in_stay": 8 * rise_kw / unit_kw[rows],
    }


def _meter_limit(step: Step) -> Columns:
    """How far the meter's limit cuts the first node on average, from now over several spans."""
    limits_pu = step.records.added("limits")["max_kw"] / _unit_kw(step)[:, None]
    cuts = np.where(limits_pu < 0, 0, np.maximum(1.5 - limits_pu, 0)).cumsum(axis=1)
    known = np.minimum(_steps_left(step), cuts.shape[1])[step.rows]
    spans = {"now": 0, "1_hour": 1, "3_hours": 3, "7_hours": 7, "stay": 0.7 * step.evs.hours_left}
    columns = {}
    for name, hours in spans.items():
        steps = np.clip(np.rint(hours / step.hours[step.rows]), 1, known).astype(int)
        columns[f"cut_{name}"] = 3 * cuts[step.rows, steps - 1] / steps
    return columns


def _voltage(step: Step) -> Columns:
    """How crowded the EV's phase is: what the cars want of a constraint, over its room."""
    evs, constraints = step.evs, step.market.constraints
    nodes, shares, is_priced = evs.node, evs.phase_shares, constraints["penalty_above"] > 0
    floor_kw = 0.1 * step.sum_by_row(evs.max_kw) / np.maximum(np.diff(step.market.starts), 1) + 1e-9
    per_room = is_priced / (np.abs(constraints["max_kw"]) + floor_kw[:, None, None])

    def crowding(amounts: Array) -> Array:
        evs.drawn_kw = amounts * ~evs.is_storage  # Clearing the market will set this anew.
        add_up(step.market)
        return constraints["value_kw"].clip(min=0) * per_room

    def on_its_phase(by_phase: Array) -> Array:
        return (by_phase[step.rows, nodes] * shares).sum(axis=1)

    def worst_drop(by_kind: Array) -> Array:
        return on_its_phase(_worst_reached(step.market.lines, by_kind[..., DROPS:].copy()))

    needed = crowding(evs.left_kwh)
    rise_kw = -on_its_phase(constraints["min_kw"][..., DROPS:])
    return {
        "drop_alone": 4 * worst_drop(per_room) * evs.max_kw * shares.max(axis=1),
        "drop_at_full_power": worst_drop(crowding(evs.can_take_kw)),
        "drop_by_need": (drop_by_need := worst_drop(needed)),
        "drop_at_steady_power": 3 * worst_drop(crowding(evs.left_kwh / (evs.hours_left + 1))),
        "own_drop_by_need": on_its_phase(needed[..., DROPS:]),
        "drop_by_need_per_hour": 2 * drop_by_need / evs.hours_left,
        "phase_load_by_need": on_its_phase(needed[..., PHASE_LOADS:DROPS]),
        "near_max_voltage": 2 * on_its_phase(is_priced[..., DROPS:]) / (1 + rise_kw / evs.max_kw),
    }


@kernel
def _worst_reached(lines: Array, values: Array) -> Array:
    """For each node, the largest value of any drop times the weight that the node has in that drop.

    `values` is [row, node, phase], and is overwritten. The maximum passes up the tree, fading as
    the lines get stiffer, and then down it.
    """
    for row, p in np.ndindex(len(lines), 3):
        tree, worst = lines[row], values[row, :, p]
        for node in range(len(tree) - 1, 0, -1):
            parent = tree[node].parent
            faded = worst[node] * tree[node].kw_per_drop / tree[parent].kw_per_drop
            worst[parent] = max(worst[parent], faded)
        for node in range(1, len(tree)):
            worst[node] = max(worst[node], worst[tree[node].parent])
    return values
