"""Networks, drivers, loads and prices of many kinds. Site n is the same in every run."""

import math
import warnings
from functools import lru_cache

import numpy as np

from evtx_bench.training.made_up.dice import Dice, Fields
from evtx_bench.training.made_up.equipment import equip
from evtx_bench.training.made_up.irregular import IrregularSite
from evtx_gym.rendering.text import clock_text
from evtx_gym.scenarios.loading import AnyScenario, fields_of, resolve

_VALUE = 2.0  # v. The policy reads money in units of it, so it need not vary.


@lru_cache(maxsize=1)
def random_sites(count: int, equipment: bool = False) -> tuple[AnyScenario, ...]:
    """The first `count` sites."""
    return tuple(random_site(number, equipment) for number in range(count))


def random_site(number: int, equipment: bool = False) -> AnyScenario:
    """One to three transformers with homes, workplaces or public chargers under them."""
    dice = Dice(number)
    kind = dice.one_of(
        "evening", "overnight", "overnight", "home", "home", "work", "work", "work", "public"
    )
    start_hour = 12 if kind in ("evening", "overnight", "home") else dice.one_of(0, 3)
    step_hours = dice.one_of(*[0.25] * 9, 0.5, 0.5, 1.0)
    aging = dice.one_of(*["thermal"] * 12, "proxy", "proxy", "none")
    evs: Fields = {"fairness": dice.one_of(0.75, 0.75, 0.75, 0.0, dice.between(0, 1))}
    if dice.chance(0.55):
        evs["stay_error"] = dice.between(0.1, 0.9)
        evs["energy_error"] = dice.one_of(0.0, *[dice.between(0.1, 1.1)] * 5)
    min_kw = dice.one_of(0, 0, 0, 1.4, 4.14)
    count = dice.one_of(1, 1, 1, 1, 2, 3)
    network: list[Fields] = []
    for index in range(count):
        network += _transformer(dice, f"t{index}", kind, aging, start_hour, step_hours, min_kw)
    if count > 1:
        tops = [node for node in network if "parent" not in node]
        total_kw = sum(node["rated_kw"] for node in tops)
        for node in tops:
            node["parent"] = "feeder"
        network.insert(0, {"name": "feeder", "max_kw": total_kw * dice.between(0.9, 1.5)})
    air_c = dice.between(-10, 35)
    fields = {
        "name": f"random-{number}",
        "step_hours": step_hours,
        "start_time": clock_text(start_hour),
        "ambient": [air_c - 10, air_c + 10],
        "price": _tariff(dice, 0.05 if aging == "proxy" else 1),
        "evs": evs,
        "network": network,
    }
    if equipment:
        equip(fields, dice)
    with warnings.catch_warnings(action="ignore"):  # Odd sites are part of the lesson.
        site = resolve(fields)
    return IrregularSite(fields_of(site), dice) if dice.chance(0.75) else site


def _transformer(
    dice: Dice, name: str, kind: str, aging: str, start_hour: int, step_hours: float, min_kw: float
) -> list[Fields]:
    """A transformer, and lanes with a group of EVs each. The rating follows from their demand."""
    fleet, lanes = dice.scaled(6, 75), dice.one_of(1, 2, 2, 3, 4)
    typical_kwh, charger_kw = dice.scaled(6, 35), dice.one_of(3.7, 7, 7, 7.4, 11, 11, 22)
    groups, demand_kw = [], np.zeros(24)
    for lane in range(lanes):
        own_kind = kind if lane == 0 or dice.chance(0.7) else dice.one_of("public", "parked", kind)
        first, last, shortest, longest = _hours(dice, own_kind, start_hour)
        energy_kwh = typical_kwh * dice.scaled(0.5, 2) ** (lanes > 1)
        spread, max_kw = dice.between(0.3, 0.95), dice.one_of(*[charger_kw] * 4, 3.7, 11)
        count = max(round(fleet / lanes * dice.scaled(0.5, 1.5)), 1)
        groups.append(
            {
                "count": count,
                "arrival": [clock_text(start_hour + first), clock_text(start_hour + last)],
                "stay_hours": [shortest, longest],
                "energy_kwh": [energy_kwh * (1 - spread), energy_kwh * (1 + spread)],
                "max_kw": max_kw,
                "min_kw": min(min_kw, max_kw / 2.5),
                "penalty_per_kwh": _VALUE,
                "critical_count": count // 5 if dice.chance(0.05) else 0,
            }
        )
        stay = (shortest + longest) / 2 + step_hours
        begin, end = int(first), min(math.ceil((first + last) / 2 + stay + (last - first) / 4), 24)
        demand_kw[begin:end] += count * min(energy_kwh, max_kw * stay) / (end - begin)
    rated_kw = max(demand_kw.max() / dice.scaled(0.4, 1.9), 1.5 * charger_kw)
    top: Fields = {"name": name, "rated_kw": rated_kw, "max_kw": rated_kw * dice.between(1.0, 1.9)}
    top["aging"] = _aging(dice, aging, rated_kw)
    if aging == "thermal" and dice.chance(0.25):
        top["thermal"] = _thermal_model(dice)
    if aging == "proxy":  # The paper's kind of penalty, around its default.
        penalty = 50 / (rated_kw * step_hours) * dice.scaled(0.6, 4) * typical_kwh / 19
        for group in groups:
            group["penalty"], group["penalty_per_kwh"] = penalty, None
    base = _base_load(dice, kind, rated_kw)
    nodes, total = [top], sum(group["count"] for group in groups)
    has_cables = lanes > 1 and dice.chance(0.45)
    for lane, group in enumerate(groups):
        share = (group["count"] / total + 1 / lanes) / 2
        node = {"name": f"{name}-{lane}", "parent": name, "evs": group}
        node["base_load"] = {**base, "scale": base["scale"] * share}
        if has_cables:
            node["max_kw"] = top["max_kw"] * share * dice.between(0.85, 1.7)
        nodes.append(node)
    return nodes


def _hours(dice: Dice, kind: str, start_hour: int) -> tuple[float, float, float, float]:
    """The first and last arrival, in hours from the start, and the shortest and longest stay."""
    first, width, shortest, spread = {
        "evening": ((13, 17), (2, 7), (0.5, 4), (1, 5)),
        "overnight": ((14, 19), (3, 8), (2, 10), (2, 10)),
        "home": ((12, 15), (8, 14), (3, 9), (4, 10)),
        "work": ((5, 8), (2, 6), (1, 7), (2, 8)),
        "public": ((6, 10), (8, 14), (0, 1), (1, 4)),
        "parked": ((start_hour, start_hour), (0, 0), (0, 4), (3, 19)),  # Left from the day before.
    }[kind]
    opens = (round(dice.between(*first)) - start_hour) % 24
    opens = 0 if opens > 16 else opens
    closes = min(opens + round(dice.between(*width)), 19)
    longest = dice.between(*shortest) + dice.between(*spread)
    least = min(dice.between(*shortest), longest - 1)
    longest = min(longest, 23 - closes)
    return opens, closes, max(min(least, longest - 1.5), 0), longest


def _aging(dice: Dice, kind: str, rated_kw: float) -> Fields:
    if kind == "thermal":
        life_price = rated_kw / 100 * dice.one_of(1, dice.scaled(0.2, 12))
        limit_c = dice.one_of(120, 120, 140, dice.between(100, 145))
        return {"kind": kind, "life_price": life_price, "max_hot_spot_c": limit_c}
    return {"kind": kind, **({"alpha": dice.one_of(2, 2, 3, 4)} if kind == "proxy" else {})}


def _thermal_model(dice: Dice) -> Fields:
    return {
        "top_oil_rise_k": dice.between(40, 62),
        "hot_spot_rise_k": dice.between(15, 30),
        "loss_ratio": dice.between(3, 11),
        "oil_minutes": dice.scaled(90, 300),
        "paper": dice.one_of("upgraded", "plain"),
        "power_factor": dice.between(0.88, 1),
    }


def _base_load(dice: Dice, kind: str, rated_kw: float) -> Fields:
    """A shape that peaks near 1, and the scale that makes it a share of the rating."""
    if dice.chance(0.6 if kind in ("work", "public") else 0.1):
        peaks = [(0.6, dice.between(11, 15), dice.between(2.5, 4))]
    else:
        peaks = [(0.17, 7.5, 1.5), (0.6, dice.between(17.5, 21), dice.between(1.5, 3))]
    if dice.chance(0.12):
        peaks.append((-dice.between(0.3, 1.8), 13, 2.5))  # Rooftop solar.
    return {
        "scale": rated_kw * dice.one_of(0, *[dice.between(0.1, 0.95)] * 6),
        "floor_kw": 0.4,
        "peaks": [{"kw": kw, "time": clock_text(at), "width_hours": w} for kw, at, w in peaks],
        "noise": dice.scaled(0.02, 0.15),
    }


def _tariff(dice: Dice, scale: float) -> Fields | float:
    level = scale * dice.scaled(0.04, 0.35)
    if dice.chance(0.45):
        return dice.one_of(0.0, 0.0, level)
    if dice.chance(0.6):  # A cheap night and a dear evening.
        night, evening = dice.one_of(22, 23, 0.5, 1), dice.one_of(15, 16, 17)
        times = night, night + dice.one_of(4, 5, 7), evening, evening + dice.one_of(3, 4)
        factors = dice.between(0.2, 0.8), 1, dice.between(1, 2), 1
        return {clock_text(at): level * factor for at, factor in zip(times, factors, strict=True)}
    hours, swing = np.arange(24), dice.between(0.2, 1.2)  # Hourly, and negative at times.
    shape = np.cos((hours - dice.between(7, 10)) * np.pi / 6) * dice.between(0.2, 0.8)
    shape += np.cos((hours - dice.between(0, 24)) * np.pi / 12) * dice.between(0.2, 0.8)
    noise = [dice.between(-0.1, 0.1) for _ in hours]
    return dict(
        zip(map(clock_text, range(24)), (level * (1 + swing * shape + noise)).tolist(), strict=True)
    )
