"""Networks for tests: by hand, at random, and a slow second simulator to check ours against."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
from hypothesis import strategies as st
from scipy.optimize import brentq

from evtx_gym import (
    Batteries,
    GridEpisode,
    Impedance,
    Meter,
    Node,
    Phases,
    ProxyAging,
    ThermalAging,
    ThermalModel,
    load_scenario,
    rollout,
)
from evtx_gym.problem.thermal import ThermalState


def grid(**changes):
    """One one-hour step under a 10 kW cable, with three EVs that could take 7 kW each."""
    fields = {
        "nodes": [Node("cable", max_kw=10)],
        "step_hours": 1.0,
        "base_load_kw": [[0]],
        "node": 0,
        "arrival": [0, 0, 0],
        "departure": 0,
        "energy_kwh": 20,
        "max_kw": 7,
        "penalty_per_kwh": 2,
    }
    return GridEpisode(**fields | changes)


def random_grid(seed):
    """A tree with reverse flow, negative prices, hot days, mixed aging, floors and misreports."""
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    count, steps, evs = random.integers(1, 7), random.integers(1, 17), random.integers(0, 13)
    nodes = []
    for index in range(count):
        rated_kw = random.uniform(10, 30) * (count - index) ** 0.7
        other = ThermalModel(paper="plain", power_factor=0.9, oil_minutes=90, winding_exponent=2)
        aging = pick(
            None,
            ProxyAging(pick(2, 1.5, 4)),
            ThermalAging(),
            ThermalAging(pick(0, 1, 10), pick(90, 140), pick(0, 5), pick(other, ThermalModel())),
        )
        parent = f"n{random.integers(index)}" if index else None
        max_kw = pick(None, 1.5 * rated_kw, 0.6 * rated_kw, 8.4)
        nodes.append(Node(f"n{index}", parent, max_kw, aging and rated_kw, aging))
    arrival = random.integers(0, steps, evs)
    departure, energy_kwh = random.integers(arrival, steps), random.uniform(0.3, 30, evs)
    day = GridEpisode(
        nodes=nodes,
        step_hours=pick(0.25, 1.0, 1 / 3),
        base_load_kw=random.uniform(pick(-18, 0, 8), pick(9, 18), (count, steps)),
        node=random.integers(0, count, evs),
        arrival=arrival,
        departure=departure,
        energy_kwh=energy_kwh,
        max_kw=random.choice([7, 11, 22], evs),
        penalty_per_kwh=pick(2, random.choice([0, 0.1, 2, 5], evs)),
        min_kw=pick(0, 1.4, random.choice([0, 4.2, 7], evs)),
        stated_departure=pick(None, random.integers(arrival, steps + 8)),
        stated_energy_kwh=pick(None, energy_kwh * random.uniform(1, 3, evs)),
        fairness=pick(0, 0.75, 1),
        price_per_kwh=pick(0, random.choice([-0.3, 0.1, 0.4], steps)),
        ambient_c=pick(45, random.uniform(-10, 40, steps)),
    )
    carried = ThermalState(random.uniform(-20, 125, count), pick(np.nan, random.uniform(0, 30)))
    return replace(day, start_heat=pick(None, None, carried))


def random_site(seed):
    """`random_grid` with any mix of batteries, storage, sun, a meter and phases."""
    day, random = random_grid(seed), np.random.default_rng([seed, 1])
    evs, nodes, steps = len(day.arrival), len(day.nodes), day.steps
    used, changes = random.integers(1, 16), {}

    def each(*options):
        return random.choice(options, evs)

    if used & 1:
        has, target, efficiency = each(True, True, True, False), each(0.8, 1), each(0.85, 0.93, 1)
        stationary = has & each(True, False, False, False)
        capacity_kwh = day.energy_kwh * efficiency / target * each(1, 1.3, 2.5, 6)
        changes["batteries"] = Batteries(
            capacity_kwh=np.where(has, capacity_kwh, np.nan),
            target_soc=target,
            reserve_soc=each(0, 0.3, 0.9),
            taper_soc=each(0.2, 0.5, 0.95, 1),
            efficiency=efficiency,
            discharge_kw=each(0, 7, 11, 22),
            wear_per_kwh=each(0, 0.02, 0.06),
            stationary=stationary,
        )
        changes["arrival"] = np.where(stationary, 0, day.arrival)
        changes["departure"] = np.where(stationary, steps - 1, day.departure)
        changes["stated_energy_kwh"] = np.where(has, day.energy_kwh, day.stated_energy_kwh)
    if used & 2:
        solar_kw = random.uniform(0, 25, (nodes, steps)) * random.integers(0, 2, (nodes, 1))
        changes |= {"solar_kw": solar_kw, "base_load_kw": day.base_load_kw - solar_kw}
    if used & 4:
        export = day.price_per_kwh - random.choice([0, 0.1, 0.3], steps)
        limit_kw = random.choice([0, 10, 25, 60, np.inf], steps)
        changes["meter"] = Meter(
            export_price_per_kwh=export if random.random() < 0.8 else None,
            peak_price_per_kw=random.choice([0, 0.2, 3]),
            peak_from_kw=random.choice([0, 0, 30]),
            max_kw=limit_kw if random.random() < 0.5 else None,
        )
    if used & 8:
        ohms = random.uniform(0, 0.12, (nodes, 2)) * [1, 0.4]
        zero = ohms * random.choice([1, 4], (nodes, 1))
        changes["nodes"] = [
            replace(node, impedance=Impedance(*one, *other) if random.random() < 0.8 else None)
            for node, one, other in zip(day.nodes, ohms, zero, strict=True)
        ]
        changes["phases"] = Phases(
            ev_phase=each(0, 1, 2, 3),
            base_shares=random.dirichlet([4, 4, 4], nodes),
            source_pu=random.choice([1, 1.04]),
            min_pu=random.choice([0.9, 0.96]),
            max_pu=random.choice([1.05, 1.1]),
            power_factor=random.choice([0.9, 1]),
            voltage_price=random.choice([0, 1, 50, 50]),
            overload_price=random.choice([0, 0.3, 10]),
        )
    return replace(day, **changes)


grids = st.integers(0, 2**32).map(random_grid)
sites = st.integers(0, 2**32).map(random_site)


def random_actions(steps, slots, seed):
    """In and out of the box, with many ties."""
    random = np.random.default_rng(seed)
    tied = random.choice([-1, -0.7, 0, 1, 2], (steps, slots))
    return np.where(random.random(tied.shape) < 0.5, tied, random.uniform(-1.2, 1.2, tied.shape))


def play(scenario, actions, reward="cost", env_id="EVGrid-v0", seed=0):
    """The env, its observations, its rewards and its infos. Missing slots ask for nothing."""
    env = gym.make(env_id, scenario=scenario, reward=reward).unwrapped
    slots = env.action_space.shape[0]
    observations, rewards, infos = [env.reset(seed=seed)[0]], [], []
    for action in actions:
        seen, gain, _, _, info = env.step(np.append(action, -np.ones(slots))[:slots])
        observations.append(seen)
        rewards.append(gain)
        infos.append(info)
    return env, np.array(observations), np.array(rewards), infos


def trace_of(day, actions):
    rows, slots = iter(actions), load_scenario(day).slots
    return rollout(lambda _: next(rows)[:slots], day)


def paths(day):
    """Per node, the indices from it to the top."""
    index = {node.name: number for number, node in enumerate(day.nodes)}
    found = []
    for number, node in enumerate(day.nodes):
        found.append([number] + (found[index[node.parent]] if node.parent else []))
    return found


def by_the_book(day, actions):
    """Power as [EV, step], from the rules as the docs word them. `actions` is [step, EV]."""
    above, hours = paths(day), day.step_hours
    nodes, evs = range(len(day.nodes)), range(len(day.arrival))
    base_kw = [sum(day.base_load_kw[m] for m in nodes if n in above[m]) for n in nodes]
    under = [[j for j in evs if n in above[day.node[j]]] for n in nodes]
    thermal = [n for n in nodes if isinstance(day.nodes[n].aging, ThermalAging)]

    def lags_after(n, before, load_kw, t):
        model = day.nodes[n].aging.model
        k = abs(load_kw) / (day.nodes[n].rated_kw * model.power_factor)
        losses = (1 + model.loss_ratio * k * k) / (1 + model.loss_ratio)
        oil_c = day.ambient_c[t] + model.top_oil_rise_k * losses**model.oil_exponent
        target = np.array([oil_c, model.hot_spot_rise_k * k**model.winding_exponent])
        minutes = np.array([model.k11 * model.oil_minutes, model.k22 * model.winding_minutes])
        return (
            target if before is None else target + (before - target) / np.exp(60 * hours / minutes)
        )

    def headroom_kw(n, t):
        node, base = day.nodes[n], base_kw[n][t]
        most = np.inf if node.max_kw is None else node.max_kw
        if n in thermal:
            limit_c = max(node.aging.max_hot_spot_c, lags_after(n, lags[n], base, t).sum())
            hottest = brentq(
                lambda kw: lags_after(n, lags[n], kw, t).sum() - limit_c, abs(base), 1e5, xtol=1e-12
            )
            most = min(most, hottest)
        if n == 0 and day.meter:
            most = min(most, day.meter.max_kw[t])
        return max(most - base, 0)

    cells = day.batteries or replace(day, batteries=Batteries(np.nan)).batteries
    eta = cells.efficiency
    usable_kwh = (cells.target_soc - cells.reserve_soc) * cells.capacity_kwh / eta
    deepest_kwh = np.fmax(usable_kwh, day.energy_kwh)
    lags = {n: lags_after(n, None, base_kw[n][0], 0) for n in thermal}
    for n in thermal if day.start_heat else ():
        carried = [day.start_heat.top_oil_c[n], day.start_heat.winding_k[n]]
        lags[n] = np.where(np.isnan(carried), lags[n], carried)
    power_kw, left_kwh = np.zeros((len(evs), day.steps)), day.energy_kwh.copy()
    for t in range(day.steps):
        action = np.clip(actions[t], -1, 1)
        asked = (action + 1) / 2 * (day.max_kw + cells.discharge_kw) - cells.discharge_kw
        kw = abs(asked) * ((day.arrival <= t) & (t <= day.departure))
        kw = np.where((kw < day.min_kw / 2) | (kw == 0), 0, np.maximum(kw, day.min_kw))
        given = np.minimum(kw * (asked < 0), (deepest_kwh - left_kwh) * eta**2 / hours)
        kw = np.minimum(kw * (asked > 0), left_kwh / hours)
        for j in evs:
            soc = cells.target_soc[j] - left_kwh[j] * eta[j] / cells.capacity_kwh[j]
            if soc > (knee := cells.taper_soc[j]):
                kw[j] = min(kw[j], day.max_kw[j] * np.interp(soc, [knee, 1], [1, 0.1]))
        for n in reversed(nodes):
            if day.nodes[n].max_kw is not None:
                room = max(day.nodes[n].max_kw + base_kw[n][t], 0)
                if given[under[n]].sum() > room:
                    given[under[n]] *= room / given[under[n]].sum()
        floor = np.minimum(kw, day.min_kw)
        for n in reversed(nodes):
            room, own = headroom_kw(n, t) + given[under[n]].sum(), under[n]
            while floor[own].sum() > room + 1e-9:
                j = min(
                    (j for j in own if floor[j]), key=lambda j: (action[j], -day.arrival[j], -j)
                )
                kw[j] = floor[j] = 0
            if kw[own].sum() > room + 1e-9:
                scale = (room - floor[own].sum()) / (kw - floor)[own].sum()
                kw[own] = floor[own] + (kw - floor)[own] * scale
        for n in thermal:
            lags[n] = lags_after(n, lags[n], base_kw[n][t] + (kw - given)[under[n]].sum(), t)
        power_kw[:, t], left_kwh = kw - given, left_kwh + (given / eta**2 - kw) * hours
        left_kwh[left_kwh < 1e-12] = 0
    return power_kw
