"""A rule written by hand, with constants that a random search tunes on training days.

    python examples/hand_rule.py --scenario drivers --out drivers.csv

It is a bar for learned policies. It never discharges, and leaves storage idle. The rule ranks the
cars by the penalty that waiting would risk, lets those wait for which a cheaper hour is worth that
risk, and serves the others in order up to a level of load that falls as the transformer warms. It
reads the tables, so powers are shares of a node's size, money is in units of a usual penalty, and
time is in 4 hours.
"""

import argparse
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np

import evtx_bench
import evtx_gym

# Each constant's first guess, and the spread of the search around it.
CONSTANTS = {
    "trust": (0.5, 0.35),  # The weight of a stated stay against the usual one.
    "log_stay": (0.4, 0.4),  # The logarithm of that usual stay.
    "pace": (0.4, 0.4),  # The share of the charging time that counts as gone already.
    "log_sharpness": (1.6, 0.5),  # How suddenly the risk rises as the expected departure nears.
    "need": (1.5, 1.2),  # How much the share of energy that is left raises a car's value,
    "served": (1.0, 1.2),  # and how much the time that it has charged lowers it.
    "tolerance": (0.06, 0.03),  # The difference in price that is not worth waiting for.
    "level": (1.5, 0.15),  # A transformer's load,
    "per_worth": (0.08, 0.06),  # how it rises with the logarithm of a car's worth,
    "per_heat": (0.9, 0.4),  # and how it falls with the oil's temperature.
}
CANDIDATES, BEST, DAYS, ROUNDS = 30, 6, 40, 20
BENCHMARK_DAYS = 200


def columns(tables, key):
    """One table's columns by name, each as [env, row of the table]."""
    values = tables[key].reshape(len(tables[key]), -1, len(evtx_gym.COLUMNS[key]))
    return SimpleNamespace(**{name: values[..., i] for i, name in enumerate(evtx_gym.COLUMNS[key])})


class Rule:
    """The rule, with `values` for the CONSTANTS: one row for all envs, or a row for each."""

    observation = "tables"  # What `compare` should show it,
    takes_batches = True  # and for many episodes at once.

    def __init__(self, values):
        by_name = zip(CONSTANTS, np.atleast_2d(values).T[..., None].astype("f4"), strict=True)
        self.constants = SimpleNamespace(**dict(by_name))

    def __call__(self, tables):
        c = self.constants
        site, ev, node = (columns(tables, key) for key in ("site", "evs", "nodes"))

        # What would waiting risk, and what would it save?
        stated = (ev.hours_connected + ev.hours_left).clip(0.01)
        stay = stated**c.trust * np.exp(c.log_stay * (1 - c.trust))
        gone = ev.hours_connected + abs(c.pace) * ev.hours_needed + 0.05
        risk = (1 + np.tanh(np.exp(c.log_sharpness) * np.log(gone / stay) / 2)) / 2
        served = ev.hours_needed * (1 / ev.share_left.clip(1e-6) - 1)
        value = ev.penalty_per_kwh * np.exp(c.need * (ev.share_left - 0.5) - abs(c.served) * served)
        later = np.min([getattr(site, f"price_ahead_{h}h") for h in (1, 2, 3, 5, 7, 10)], axis=0)
        worth = value * risk - (site.price - later - abs(c.tolerance)).clip(0)
        is_car = ev.connected * (1 - ev.is_storage)

        # On a site with phases, each charger also slows down as its voltage falls.
        droop = np.where(site.has_phases, 0.8 * ev.last_kw + 0.4 * ev.voltage_margin, 1).clip(0)
        full = (ev.max_kw * np.take_along_axis(node.size, tables["ev_node"], 1)).clip(1e-9)
        wanted = is_car * (worth >= 0) * np.minimum(ev.can_take, droop) * full

        # From the leaves up, each node serves the cars below it by falling worth.
        level = c.level + c.per_worth * np.log(worth.clip(1e-6))
        order = np.arange(len(worth))[:, None], np.argsort(-worth, axis=1)
        power, at, level = wanted[order], tables["ev_node"][order], level[order]
        for n in reversed(range(node.size.shape[1])):
            room = node.headroom_kw[:, [n]]
            if node.life_price[:, n].any():
                heat = c.per_heat * (node.top_oil_c[:, [n]] - 0.7)
                room = np.minimum(room, level - heat - node.base_load_kw[:, [n]])
            here = at == n
            before = (power * here).cumsum(axis=1) - power
            power = np.where(here, (room * node.size[:, [n]] - before).clip(0, power), power)
            at = np.where(here, tables["node_parent"][:, [n]], at)
        share = np.empty_like(full)
        share[order] = power / full[order]
        share[share > 0.99 * ev.can_take.clip(1e-6)] = 1  # The env would round a small rest down.
        return 2 * (share + ev.discharge_kw) / (1 + ev.discharge_kw) - 1


def tune(scenario, seed):
    """Find the constants by the cross-entropy method. A round's candidates play the same days."""
    options = {"scenario": scenario, "observation": "tables", "split": "train"}
    envs = gym.make_vec("EVGrid-v0", CANDIDATES * DAYS, **options)
    random = np.random.default_rng(seed)
    mean, spread = np.array(list(CONSTANTS.values())).T
    for done in range(1, ROUNDS + 1):
        candidates = random.normal(mean, spread, (CANDIDATES, len(mean)))
        rule = Rule(candidates.repeat(DAYS, axis=0))
        tables, _ = envs.reset(seed=random.integers(2**31, size=DAYS).tolist() * CANDIDATES)
        cost = 0.0
        for _ in range(scenario.steps):
            action = rule(tables) if tables["mask"].any() else np.zeros(envs.action_space.shape)
            tables, reward, *_ = envs.step(action)
            cost -= reward.reshape(CANDIDATES, DAYS).mean(axis=1)
        best = candidates[np.argsort(cost)[:BEST]]
        spread = (spread + np.sqrt(np.square(best - mean).mean(axis=0))) / 2
        mean = best.mean(axis=0)
        steps = done * envs.num_envs * scenario.steps
        print(f"Round {done} of {ROUNDS}: {steps:,} steps, cost {cost.min():.4g}", flush=True)
    return mean


def main(arguments=None):
    """Tune the rule for the command line's scenario, and score it on benchmark days."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenario", default="drivers", help="a built-in name or a YAML file")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a new CSV file for the result of each day")
    args = parser.parse_args(arguments)
    if args.out and (args.out.exists() or not args.out.parent.is_dir()):
        parser.error("--out must be a new file in a folder that exists.")
    scenario = evtx_gym.load_scenario(args.scenario)
    values = tune(scenario, args.seed)
    print(", ".join(f"{name} {value:.3f}" for name, value in zip(CONSTANTS, values, strict=True)))
    agents = {"hand-rule": Rule(values)}
    results = evtx_bench.compare(agents, scenario, range(BENCHMARK_DAYS), baselines=[])
    if args.out:
        results.to_csv(args.out, index=False)
    shown = ["agent", "cost", "gap_closed", "gap_closed_margin"]
    print(evtx_bench.summarize(results)[shown].to_string(index=False))


if __name__ == "__main__":
    main()
