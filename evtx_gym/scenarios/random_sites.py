"""A generator of random sites, for domain randomisation: networks, drivers, loads and prices.

`random_sites` is its interface. The rest draws the fields of a scenario file.
The order of the draws fixes the sites, so a new draw belongs after the others.
"""

import math
import warnings
from typing import Any

import numpy as np

from evtx_gym.core.draws import uniforms
from evtx_gym.rendering.text import clock_text
from evtx_gym.scenarios.loading import resolve
from evtx_gym.scenarios.places import default_penalty
from evtx_gym.scenarios.scenario import Scenario
from evtx_gym.support.errors import InputError

Fields = dict[str, Any]

_VALUE = 2.0  # The drivers' penalty per kWh, v. A policy counts money in it, so it need not vary.
_KW_OHMS_PER_PU = 160.0  # The kW times ohms that drop the voltage by 1 pu, at 400 V.
_MOST_DRAWS, _MOST_SITES = 2000, 10_000


class _Random:
    """One site's draws, from the env's counter-based generator, which no library update changes."""

    def __init__(self, seed: int) -> None:
        self._draws = iter(uniforms(seed, 0, _MOST_DRAWS).tolist())

    def uniform(self, low: float, high: float) -> float:
        return round(low + (high - low) * next(self._draws), 4)

    def log_uniform(self, low: float, high: float) -> float:
        return round(math.exp(self.uniform(math.log(low), math.log(high))), 4)

    def bernoulli(self, probability: float) -> bool:
        return next(self._draws) < probability

    def choice(self, *options: Any) -> Any:
        """Pick one of the options. One that is given twice is twice as likely."""
        return options[int(next(self._draws) * len(options))]

    def weighted(self, **weights: int) -> str:
        """Pick one of the names, in proportion to its weight."""
        return self.choice(*(name for name, weight in weights.items() for _ in range(weight)))


def random_sites(count: int, *, seed: int = 0, equipment: bool = False) -> list[Scenario]:
    """Generate scenarios of many kinds, so that one model can train for many sites.

    Each has one to three transformers, with homes, workplaces or public chargers under them. They
    differ in size, network, aging, weather, prices, hours, step length and drivers' errors. Give
    the list as the `scenario` of a vector env of EVGrid-v0, best with `observation="tables"`.

    Args:
        count: How many, up to 10,000. A longer list begins with the shorter one.
        seed: From 0 to 2**31. A seed gives the same sites in every run and on every machine, and
            another seed gives other sites, such as some to test on.
        equipment: Whether the sites may also have batteries, sun, a meter and phases.
    """
    for name, value, most in (("count", count, _MOST_SITES), ("seed", seed, 2**31)):
        if not isinstance(value, int | np.integer) or not 0 <= value <= most:
            raise InputError(f"{name} must be a whole number from 0 to {most:,}, not {value!r}.")
    return [_site(int(seed) * _MOST_SITES + index, equipment) for index in range(count)]


def _site(number: int, equipment: bool) -> Scenario:
    """Draw the site that has this number among those of all seeds."""
    rng = _Random(number)
    kind = rng.weighted(evening=1, overnight=2, home=2, work=3, public=1)
    start_hour = 12 if kind in ("evening", "overnight", "home") else rng.choice(0, 3)
    step_hours = rng.choice(*[0.25] * 9, 0.5, 0.5, 1.0)
    aging = rng.weighted(thermal=12, proxy=2, none=1)
    evs: Fields = {"fairness": rng.choice(0.75, 0.75, 0.75, 0.0, rng.uniform(0, 1))}
    if rng.bernoulli(0.55):
        evs["stay_error"] = rng.uniform(0.1, 0.9)
        evs["energy_error"] = rng.choice(0.0, *[rng.uniform(0.1, 1.1)] * 5)
    min_kw = rng.choice(0, 0, 0, 1.4, 4.14)
    count = rng.choice(1, 1, 1, 1, 2, 3)
    network: list[Fields] = []
    for index in range(count):
        network += _transformer(rng, f"t{index}", kind, aging, start_hour, step_hours, min_kw)
    if count > 1:
        tops = [node for node in network if "parent" not in node]
        total_kw = sum(node["rated_kw"] for node in tops)
        for node in tops:
            node["parent"] = "feeder"
        network.insert(0, {"name": "feeder", "max_kw": total_kw * rng.uniform(0.9, 1.5)})
    air_c = rng.uniform(-10, 35)
    fields = {
        "name": f"random-{number}",
        "step_hours": step_hours,
        "start_time": clock_text(start_hour),
        "ambient": [air_c - 10, air_c + 10],
        "price": _tariff(rng, 0.05 if aging == "proxy" else 1),
        "evs": evs,
        "network": network,
    }
    if equipment:
        _add_equipment(fields, rng)
    with warnings.catch_warnings(action="ignore"):  # A policy should meet odd sites too.
        return resolve(fields)


def _transformer(
    rng: _Random, name: str, kind: str, aging: str, start: int, step_hours: float, min_kw: float
) -> list[Fields]:
    """Draw a transformer, and its branches, each with a group of EVs. Their demand sets its rating.

    Args:
        rng: The site's draws.
        name: The transformer's name. Its branches are numbered after it.
        kind: The drivers' habits on most branches; see `_hours`.
        aging: `thermal`, `proxy` or `none`.
        start: The clock hour at which an episode starts.
        step_hours: The length of a step.
        min_kw: The least power at which a charger runs.

    Returns:
        The nodes of the transformer and of its branches.
    """
    fleet, branches = rng.log_uniform(6, 75), rng.choice(1, 2, 2, 3, 4)
    typical_kwh, charger_kw = rng.log_uniform(6, 35), rng.choice(3.7, 7, 7, 7.4, 11, 11, 22)
    groups, demand_kw = [], np.zeros(24)
    for branch in range(branches):
        is_usual = branch == 0 or rng.bernoulli(0.7)
        habits = kind if is_usual else rng.choice("public", "parked", kind)
        first, last, shortest, longest = _hours(rng, habits, start)
        energy_kwh = typical_kwh * rng.log_uniform(0.5, 2) ** (branches > 1)
        spread, max_kw = rng.uniform(0.3, 0.95), rng.choice(*[charger_kw] * 4, 3.7, 11)
        count = max(round(fleet / branches * rng.log_uniform(0.5, 1.5)), 1)
        group = {
            "count": count,
            "arrival": [clock_text(start + first), clock_text(start + last)],
            "stay_hours": [shortest, longest],
            "energy_kwh": [energy_kwh * (1 - spread), energy_kwh * (1 + spread)],
            "max_kw": max_kw,
            "min_kw": min(min_kw, max_kw / 2.5),
            "penalty_per_kwh": _VALUE,
            "critical_count": count // 5 if rng.bernoulli(0.05) else 0,
        }
        groups.append(group)
        # A rough daily profile of the demand: the group's energy, spread over its usual hours.
        stay = (shortest + longest) / 2 + step_hours
        begin, end = int(first), min(math.ceil((first + last) / 2 + stay + (last - first) / 4), 24)
        demand_kw[begin:end] += count * min(energy_kwh, max_kw * stay) / (end - begin)
    rated_kw = max(demand_kw.max() / rng.log_uniform(0.4, 1.9), 1.5 * charger_kw)
    top: Fields = {"name": name, "rated_kw": rated_kw, "max_kw": rated_kw * rng.uniform(1.0, 1.9)}
    top["aging"] = _aging(rng, aging, rated_kw)
    if aging == "thermal" and rng.bernoulli(0.25):
        top["thermal"] = _thermal_model(rng)
    if aging == "proxy":  # The paper's kind of penalty, around its default.
        penalty = default_penalty(rated_kw, step_hours) * rng.log_uniform(0.6, 4) * typical_kwh / 19
        for group in groups:
            group["penalty"], group["penalty_per_kwh"] = penalty, None
    base = _base_load(rng, kind, rated_kw)
    nodes, total = [top], sum(group["count"] for group in groups)
    has_cables = branches > 1 and rng.bernoulli(0.45)
    for branch, group in enumerate(groups):
        share = (group["count"] / total + 1 / branches) / 2
        node = {"name": f"{name}-{branch}", "parent": name, "evs": group}
        node["base_load"] = {**base, "scale": base["scale"] * share}
        if has_cables:
            node["max_kw"] = top["max_kw"] * share * rng.uniform(0.85, 1.7)
        nodes.append(node)
    return nodes


def _hours(rng: _Random, kind: str, start_hour: int) -> tuple[float, float, float, float]:
    """Draw the first and last arrival, in hours from the start, and the range of the stays."""
    # Each kind has ranges for the first arrival, the hours of arrivals, the shortest stay, and by
    # how much the longest is longer.
    first, width, shortest, spread = {
        "evening": ((13, 17), (2, 7), (0.5, 4), (1, 5)),
        "overnight": ((14, 19), (3, 8), (2, 10), (2, 10)),
        "home": ((12, 15), (8, 14), (3, 9), (4, 10)),
        "work": ((5, 8), (2, 6), (1, 7), (2, 8)),
        "public": ((6, 10), (8, 14), (0, 1), (1, 4)),
        "parked": ((start_hour, start_hour), (0, 0), (0, 4), (3, 19)),  # Left from the day before.
    }[kind]
    opens = (round(rng.uniform(*first)) - start_hour) % 24
    opens = 0 if opens > 16 else opens
    closes = min(opens + round(rng.uniform(*width)), 19)
    longest = rng.uniform(*shortest) + rng.uniform(*spread)
    least = min(rng.uniform(*shortest), longest - 1)
    longest = min(longest, 23 - closes)
    return opens, closes, max(min(least, longest - 1.5), 0), longest


def _aging(rng: _Random, kind: str, rated_kw: float) -> Fields:
    """Draw the settings of this kind of aging."""
    if kind == "thermal":
        life_price = rated_kw / 100 * rng.choice(1, rng.log_uniform(0.2, 12))
        limit_c = rng.choice(120, 120, 140, rng.uniform(100, 145))
        return {"kind": kind, "life_price": life_price, "max_hot_spot_c": limit_c}
    return {"kind": kind, **({"alpha": rng.choice(2, 2, 3, 4)} if kind == "proxy" else {})}


def _thermal_model(rng: _Random) -> Fields:
    """Draw a transformer's thermal constants."""
    return {
        "top_oil_rise_k": rng.uniform(40, 62),
        "hot_spot_rise_k": rng.uniform(15, 30),
        "loss_ratio": rng.uniform(3, 11),
        "oil_minutes": rng.log_uniform(90, 300),
        "paper": rng.choice("upgraded", "plain"),
        "power_factor": rng.uniform(0.88, 1),
    }


def _base_load(rng: _Random, kind: str, rated_kw: float) -> Fields:
    """Draw a daily shape that peaks near 1, and the scale that makes it a share of the rating."""
    if rng.bernoulli(0.6 if kind in ("work", "public") else 0.1):
        peaks = [(0.6, rng.uniform(11, 15), rng.uniform(2.5, 4))]
    else:
        peaks = [(0.17, 7.5, 1.5), (0.6, rng.uniform(17.5, 21), rng.uniform(1.5, 3))]
    if rng.bernoulli(0.12):
        peaks.append((-rng.uniform(0.3, 1.8), 13, 2.5))  # Rooftop solar.
    return {
        "scale": rated_kw * rng.choice(0, *[rng.uniform(0.1, 0.95)] * 6),
        "floor_kw": 0.4,
        "peaks": [{"kw": kw, "time": clock_text(at), "width_hours": w} for kw, at, w in peaks],
        "noise": rng.log_uniform(0.02, 0.15),
    }


def _tariff(rng: _Random, scale: float) -> Fields | float:
    """Draw a flat, a time-of-use or an hourly price. `scale` multiplies its level."""
    level = scale * rng.log_uniform(0.04, 0.35)
    if rng.bernoulli(0.45):
        return rng.choice(0.0, 0.0, level)
    if rng.bernoulli(0.6):  # A cheap night and a dear evening.
        night, evening = rng.choice(22, 23, 0.5, 1), rng.choice(15, 16, 17)
        times = night, night + rng.choice(4, 5, 7), evening, evening + rng.choice(3, 4)
        factors = rng.uniform(0.2, 0.8), 1, rng.uniform(1, 2), 1
        return {clock_text(at): level * factor for at, factor in zip(times, factors, strict=True)}
    hours, swing = np.arange(24), rng.uniform(0.2, 1.2)  # Hourly, and negative at times.
    shape = np.cos((hours - rng.uniform(7, 10)) * np.pi / 6) * rng.uniform(0.2, 0.8)
    shape += np.cos((hours - rng.uniform(0, 24)) * np.pi / 12) * rng.uniform(0.2, 0.8)
    noise = [rng.uniform(-0.1, 0.1) for _ in hours]
    prices = (level * (1 + swing * shape + noise)).tolist()
    return {clock_text(hour): price for hour, price in enumerate(prices)}


def _add_equipment(fields: Fields, rng: _Random) -> None:
    """Add any mix of batteries, sun, storage, a meter and phases to a site's fields."""
    network = fields["network"]
    if rng.bernoulli(0.9):  # One transformer teaches nearly as much, at a third of the work.
        network[:] = [node for node in network if node["name"].startswith("t0")]
        network[0].pop("parent", None)
    is_street = "rated_kw" in network[0] and rng.bernoulli(0.3)
    if not is_street and rng.bernoulli(0.14):
        _make_hub(fields, rng)
    elif rng.bernoulli(0.3 if is_street else 0.75):
        _add_batteries(fields, rng)
    size_kw, share = network[0].get("rated_kw", network[0]["max_kw"]), 0.4 if is_street else 1
    if rng.bernoulli(0.55 * share):
        sun = {"peak_kw": size_kw * rng.log_uniform(0.3, 2)}
        rng.choice(network[0], network[-1])["solar"] = sun
    for node in (network[0], network[-1]):
        if "storage" not in node and rng.bernoulli(share * (0.45 if node is network[0] else 0.08)):
            node["storage"] = _storage(rng, size_kw)
    if rng.bernoulli(0.85 * share):
        fields["meter"] = _meter(rng, fields["price"], size_kw)
    if is_street:
        _make_streets(fields, rng)


def _add_batteries(fields: Fields, rng: _Random) -> None:
    """Give every car a battery model, and often the power to discharge."""
    target, gives = rng.uniform(0.8, 1), rng.bernoulli(0.6)
    shared = {
        "target_soc": target,
        "reserve_soc": rng.uniform(0.1, 0.6),
        "taper_soc": rng.choice(0.95, 0.95, 1, rng.uniform(0.6, 1)),
        "efficiency": rng.uniform(0.88, 0.97),
        "wear_per_kwh": rng.log_uniform(0.015, 0.12),
    }
    fields["evs"].pop("energy_error", None)
    more_load = rng.choice(1, rng.uniform(1, 1.6)) if gives else 1
    for node in (node for node in fields["network"] if "evs" in node):
        evs = node["evs"]
        least_kwh = max(evs["energy_kwh"][1] / target, rng.uniform(30, 65))
        discharge_kw = gives * evs["max_kw"] * rng.choice(1, 1, 1, 1, 0.5, 0)
        sizes = {"capacity_kwh": [least_kwh, 1.6 * least_kwh], "discharge_kw": discharge_kw}
        evs["battery"] = shared | sizes
        node["base_load"]["scale"] *= more_load


def _make_hub(fields: Fields, rng: _Random) -> None:
    """Replace the network by fast chargers on a weak connection."""
    max_kw, count = rng.log_uniform(50, 300), round(rng.log_uniform(20, 90))
    most_kwh = rng.uniform(30, 55)
    hours = max(most_kwh / max_kw * rng.uniform(0.6, 1.6), 0.2)
    opens, closes = rng.choice(5, 6, 8), rng.choice(18, 20, 22)
    mean_kw = count * 0.7 * most_kwh / (closes - opens)
    rated_kw = max(mean_kw * rng.log_uniform(1, 3.5), 0.7 * max_kw)
    battery = {
        "capacity_kwh": [1.25 * most_kwh, 1.9 * most_kwh],
        "target_soc": rng.uniform(0.8, 0.95),
        "taper_soc": rng.uniform(0.4, 0.8),
    }
    hub = {
        "name": "hub",
        "rated_kw": rated_kw,
        "max_kw": rated_kw * rng.uniform(1.1, 1.7),
        "aging": "thermal",
        "base_load": {"scale": rated_kw / 90 * rng.choice(0, rng.uniform(0, 0.4))},
        "evs": {
            "count": count,
            "arrival": [clock_text(opens), clock_text(closes)],
            "stay_hours": [hours, 2 * hours],
            "energy_kwh": [0.35 * most_kwh, most_kwh],
            "max_kw": max_kw,
            "battery": battery,
        },
    }
    if rng.bernoulli(0.7):
        hub["storage"] = _storage(rng, rated_kw)
    fields["network"][:] = [hub]
    fields["evs"].pop("energy_error", None)
    fields |= {"start_time": "03:00", "step_hours": rng.choice(1 / 12, 1 / 6)}


def _storage(rng: _Random, size_kw: float) -> Fields:
    """Draw a stationary battery for a node of this size."""
    max_kw = size_kw * rng.log_uniform(0.15, 1)
    return {
        "capacity_kwh": max_kw * rng.log_uniform(1, 4.5),
        "max_kw": max_kw,
        "efficiency": rng.uniform(0.9, 0.97),
        "wear_per_kwh": rng.log_uniform(0.008, 0.06),
    }


def _meter(rng: _Random, price: Fields | float, size_kw: float) -> Fields:
    """Draw an export price, and at times a peak charge and some hours with a limit."""
    lowest = min(price.values()) if isinstance(price, dict) else price
    meter: Fields = {"export_price": lowest - abs(lowest) * rng.uniform(0.1, 1)}
    if rng.bernoulli(0.6):
        meter["peak_price_per_kw"] = rng.log_uniform(0.1, 1.5)
        meter["peak_from_kw"] = rng.choice(0, 0, size_kw * rng.uniform(0.2, 1))
    if rng.bernoulli(0.2):
        begins, limit_kw = rng.choice(8, 12, 16, 17, 18), size_kw * rng.uniform(0.2, 1)
        ends = begins + rng.choice(2, 3, 4, 5)
        meter["max_kw"] = {clock_text(begins): limit_kw, clock_text(ends): None}
    return meter


def _make_streets(fields: Fields, rng: _Random) -> None:
    """Spread each branch along cables, which are as long as makes the voltage matter."""
    top, *branches = fields["network"]
    source_pu, min_pu = rng.uniform(1, 1.04), rng.choice(0.9, 0.94, 0.95, rng.uniform(0.9, 0.96))
    fields["phases"] = {"source_pu": source_pu, "min_pu": min_pu, "max_pu": rng.choice(1.06, 1.1)}
    if rng.bernoulli(0.3):
        fields["phases"] |= {"voltage_price": rng.log_uniform(5, 200)}
        fields["phases"] |= {"overload_price": rng.log_uniform(1, 40)}
    larger = rng.log_uniform(1, 2.5)
    top["rated_kw"], top["max_kw"] = larger * top["rated_kw"], larger * top["max_kw"]
    top["impedance"] = _impedance(0.011 * _KW_OHMS_PER_PU / top["rated_kw"], 3.5, 1)
    fields["network"][:] = [top]
    reactance, zero_factor = rng.log_uniform(0.1, 0.8), rng.choice(4, 4, rng.uniform(1, 4))
    phase = rng.weighted(single=4, three=1)
    for branch in branches:
        evs, count = branch["evs"], branch["evs"]["count"]
        length = min(rng.choice(2, 3, 4, 6, 9, 14), count, 24 // len(branches))
        if phase == "single":
            evs["max_kw"] = min(evs["max_kw"], 7.4)
            evs["min_kw"] = min(evs["min_kw"], 1.4)
        busy_kw = branch["base_load"]["scale"] + count * sum(evs["energy_kwh"]) / 16
        busy_kw = max(busy_kw, 5 * evs["max_kw"])  # Any street takes a car or two.
        drop_pu = (source_pu - min_pu) * rng.log_uniform(0.25, 1.2)
        r_ohm = drop_pu * _KW_OHMS_PER_PU / (busy_kw * (length + 1) / 2)
        max_kw, names = max(busy_kw * rng.log_uniform(1, 3), 4 * evs["max_kw"]), [top["name"]]
        for place in range(length):
            cars = math.ceil((count - place) / length)
            shares = [rng.log_uniform(1, rng.choice(1, 1, 3)) for _ in range(3)]
            node = {
                "name": f"{branch['name']}-{place}",
                "parent": names[-1] if rng.bernoulli(0.8) else rng.choice(*names),
                "max_kw": max_kw,
                "impedance": _impedance(r_ohm * rng.log_uniform(0.5, 2), reactance, zero_factor),
                "evs": evs | {"count": cars, "critical_count": 0, "phase": phase},
                "base_load": branch["base_load"] | {"scale": branch["base_load"]["scale"] / length},
                "base_shares": [share / sum(shares) for share in shares],
            }
            names.append(node["name"])
            fields["network"].append(node)
        node |= {name: branch[name] for name in ("solar", "storage") if name in branch}  # The last.


def _impedance(r_ohm: float, x_per_r: float, zero_factor: float) -> Fields:
    """Make a line's impedance, whose zero sequence is `zero_factor` times its positive one."""
    positive = {"r_ohm": r_ohm, "x_ohm": x_per_r * r_ohm}
    return positive | {"r0_ohm": zero_factor * r_ohm, "x0_ohm": zero_factor * positive["x_ohm"]}
