"""Batteries, sun, a meter and phases for a made-up site. Each function changes its fields."""

import math

from evtx_bench.training.made_up.dice import Dice, Fields
from evtx_gym.rendering.text import clock_text

_KW_OHMS_PER_PU = 160.0  # At 400 V, on three phases.


def equip(fields: Fields, dice: Dice) -> None:
    """Add any mix of them."""
    network = fields["network"]
    if dice.chance(0.9):  # Most of the lesson is under one transformer, at a third of the work.
        network[:] = [node for node in network if node["name"].startswith("t0")]
        network[0].pop("parent", None)
    is_street = "rated_kw" in network[0] and dice.chance(0.3)
    if not is_street and dice.chance(0.14):
        _make_hub(fields, dice)
    elif dice.chance(0.3 if is_street else 0.75):
        _add_batteries(fields, dice)
    size_kw, share = network[0].get("rated_kw", network[0]["max_kw"]), 0.4 if is_street else 1
    if dice.chance(0.55 * share):
        dice.one_of(network[0], network[-1])["solar"] = {"peak_kw": size_kw * dice.scaled(0.3, 2)}
    for node in (network[0], network[-1]):
        if "storage" not in node and dice.chance(share * (0.45 if node is network[0] else 0.08)):
            node["storage"] = _storage(dice, size_kw)
    if dice.chance(0.85 * share):
        fields["meter"] = _meter(dice, fields["price"], size_kw)
    if is_street:
        _make_streets(fields, dice)


def _add_batteries(fields: Fields, dice: Dice) -> None:
    target, gives = dice.between(0.8, 1), dice.chance(0.6)
    shared = {
        "target_soc": target,
        "reserve_soc": dice.between(0.1, 0.6),
        "taper_soc": dice.one_of(0.95, 0.95, 1, dice.between(0.6, 1)),
        "efficiency": dice.between(0.88, 0.97),
        "wear_per_kwh": dice.scaled(0.015, 0.12),
    }
    fields["evs"].pop("energy_error", None)
    more_load = dice.one_of(1, dice.between(1, 1.6)) if gives else 1
    for node in (node for node in fields["network"] if "evs" in node):
        evs = node["evs"]
        least_kwh = max(evs["energy_kwh"][1] / target, dice.between(30, 65))
        discharge_kw = gives * evs["max_kw"] * dice.one_of(1, 1, 1, 1, 0.5, 0)
        own = {"capacity_kwh": [least_kwh, 1.6 * least_kwh], "discharge_kw": discharge_kw}
        evs["battery"] = shared | own
        node["base_load"]["scale"] *= more_load


def _make_hub(fields: Fields, dice: Dice) -> None:
    """Fast chargers on a weak connection."""
    max_kw, count = dice.scaled(50, 300), round(dice.scaled(20, 90))
    most_kwh = dice.between(30, 55)
    hours = max(most_kwh / max_kw * dice.between(0.6, 1.6), 0.2)
    opens, closes = dice.one_of(5, 6, 8), dice.one_of(18, 20, 22)
    rated_kw = max(count * 0.7 * most_kwh / (closes - opens) * dice.scaled(1, 3.5), 0.7 * max_kw)
    battery = {
        "capacity_kwh": [1.25 * most_kwh, 1.9 * most_kwh],
        "target_soc": dice.between(0.8, 0.95),
        "taper_soc": dice.between(0.4, 0.8),
    }
    hub = {
        "name": "hub",
        "rated_kw": rated_kw,
        "max_kw": rated_kw * dice.between(1.1, 1.7),
        "aging": "thermal",
        "base_load": {"scale": rated_kw / 90 * dice.one_of(0, dice.between(0, 0.4))},
        "evs": {
            "count": count,
            "arrival": [clock_text(opens), clock_text(closes)],
            "stay_hours": [hours, 2 * hours],
            "energy_kwh": [0.35 * most_kwh, most_kwh],
            "max_kw": max_kw,
            "battery": battery,
        },
    }
    if dice.chance(0.7):
        hub["storage"] = _storage(dice, rated_kw)
    fields["network"][:] = [hub]
    fields["evs"].pop("energy_error", None)
    fields |= {"start_time": "03:00", "step_hours": dice.one_of(1 / 12, 1 / 6)}


def _storage(dice: Dice, size_kw: float) -> Fields:
    max_kw = size_kw * dice.scaled(0.15, 1)
    return {
        "capacity_kwh": max_kw * dice.scaled(1, 4.5),
        "max_kw": max_kw,
        "efficiency": dice.between(0.9, 0.97),
        "wear_per_kwh": dice.scaled(0.008, 0.06),
    }


def _meter(dice: Dice, price: Fields | float, size_kw: float) -> Fields:
    lowest = min(price.values()) if isinstance(price, dict) else price
    meter: Fields = {"export_price": lowest - abs(lowest) * dice.between(0.1, 1)}
    if dice.chance(0.6):
        meter["peak_price_per_kw"] = dice.scaled(0.1, 1.5)
        meter["peak_from_kw"] = dice.one_of(0, 0, size_kw * dice.between(0.2, 1))
    if dice.chance(0.2):
        begins, limit_kw = dice.one_of(8, 12, 16, 17, 18), size_kw * dice.between(0.2, 1)
        ends = begins + dice.one_of(2, 3, 4, 5)
        meter["max_kw"] = {clock_text(begins): limit_kw, clock_text(ends): None}
    return meter


def _make_streets(fields: Fields, dice: Dice) -> None:
    """Spread each lane along cables, which are as long as makes the voltage matter."""
    top, *lanes = fields["network"]
    source_pu, min_pu = dice.between(1, 1.04), dice.one_of(0.9, 0.94, 0.95, dice.between(0.9, 0.96))
    fields["phases"] = {"source_pu": source_pu, "min_pu": min_pu, "max_pu": dice.one_of(1.06, 1.1)}
    if dice.chance(0.3):
        fields["phases"] |= {"voltage_price": dice.scaled(5, 200)}
        fields["phases"] |= {"overload_price": dice.scaled(1, 40)}
    larger = dice.scaled(1, 2.5)
    top["rated_kw"], top["max_kw"] = larger * top["rated_kw"], larger * top["max_kw"]
    top["impedance"] = _impedance(0.011 * _KW_OHMS_PER_PU / top["rated_kw"], 3.5, 1)
    fields["network"][:] = [top]
    reactance, zero_factor = dice.scaled(0.1, 0.8), dice.one_of(4, 4, dice.between(1, 4))
    phase = dice.one_of("single", "single", "single", "single", "three")
    for lane in lanes:
        evs, count = lane["evs"], lane["evs"]["count"]
        length = min(dice.one_of(2, 3, 4, 6, 9, 14), count, 24 // len(lanes))
        if phase == "single":
            evs["max_kw"] = min(evs["max_kw"], 7.4)
            evs["min_kw"] = min(evs["min_kw"], 1.4)
        busy_kw = lane["base_load"]["scale"] + count * sum(evs["energy_kwh"]) / 16
        busy_kw = max(busy_kw, 5 * evs["max_kw"])  # Any street takes a car or two.
        drop_pu = (source_pu - min_pu) * dice.scaled(0.25, 1.2)
        r_ohm = drop_pu * _KW_OHMS_PER_PU / (busy_kw * (length + 1) / 2)
        max_kw, names = max(busy_kw * dice.scaled(1, 3), 4 * evs["max_kw"]), [top["name"]]
        for place in range(length):
            own_count = math.ceil((count - place) / length)
            shares = [dice.scaled(1, dice.one_of(1, 1, 3)) for _ in range(3)]
            node = {
                "name": f"{lane['name']}-{place}",
                "parent": names[-1] if dice.chance(0.8) else dice.one_of(*names),
                "max_kw": max_kw,
                "impedance": _impedance(r_ohm * dice.scaled(0.5, 2), reactance, zero_factor),
                "evs": evs | {"count": own_count, "critical_count": 0, "phase": phase},
                "base_load": lane["base_load"] | {"scale": lane["base_load"]["scale"] / length},
                "base_shares": [share / sum(shares) for share in shares],
            }
            names.append(node["name"])
            fields["network"].append(node)
        fields["network"][-1] |= {name: lane[name] for name in ("solar", "storage") if name in lane}


def _impedance(r_ohm: float, x_per_r: float, zero_factor: float) -> Fields:
    own = {"r_ohm": r_ohm, "x_ohm": x_per_r * r_ohm}
    return own | {"r0_ohm": zero_factor * r_ohm, "x0_ohm": zero_factor * own["x_ohm"]}
