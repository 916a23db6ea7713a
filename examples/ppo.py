"""PPO in one file, to copy and edit: tables in, the env's own action out, and the cost reward.

    python examples/ppo.py --scenario drivers --seed 0 --out runs/drivers
    python examples/ppo.py --scenario heat --constraint life --out runs/safe

It writes `learning_curve.csv`, with scores on validation days, the last `weights.pt`, and
`results.csv`, on benchmark days. A fleet shares one reward, so three things differ from plain PPO:

- One network runs over every EV, and each EV has its own probability ratio, as in MAPPO.
- The critic is a sum over the EVs and the nodes, so it grows with the site.
- A *group* of envs plays the same day, and advantages are taken relative to the group's mean. Who
  arrives and what the weather does then cancel, and what is left is due to the actions.
"""

import argparse
import math
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import torch
from torch import nn
from torch.nn.functional import silu

import evtx_bench
import evtx_gym

DAYS, GROUP = 16, 4  # Each iteration plays so many days, each in so many envs.
EPOCHS, MINIBATCHES = 1, 8
GAMMA = 1.0  # The score is a day's plain sum. With 0.99, storage is emptied early and stays empty.
LAMBDA, CLIP = 0.9, 0.2
VALUE_WEIGHT, BOUND_WEIGHT = 10.0, 0.01  # Of the two losses that are added to the policy's.
WARM_UP = 15  # In so many first iterations only the critic learns, or a quarter of a short run.
WIDTH = 48
LEARNING_RATE = 3e-3  # It falls linearly to 0.
FIRST_NOISE, LAST_NOISE = 0.3, 0.15  # The actions' standard deviation falls geometrically.
MULTIPLIER_RATE, MAX_MULTIPLIER = 0.05, 100.0  # The rate is for the multiplier's logarithm.
VALIDATIONS, VALIDATION_DAYS, BENCHMARK_DAYS = 10, 40, 200

CHARGER = evtx_gym.COLUMNS["evs"].index("max_kw")
NODE_SIZE = evtx_gym.COLUMNS["nodes"].index("size")


class Standardise(nn.Module):
    """Shifts and scales each column by its mean and spread in the rows that `fit` was given."""

    def __init__(self, table):
        super().__init__()
        self.register_buffer("mean", torch.zeros(len(evtx_gym.COLUMNS[table])))
        self.register_buffer("std", torch.ones_like(self.mean))

    def fit(self, rows):
        """Measure the columns of rows as [..., column]."""
        if len(rows) > 1:
            self.std, self.mean = torch.std_mean(rows.flatten(0, -2), dim=0)

    def forward(self, rows):
        return ((rows - self.mean) / (self.std + 0.01)).clamp(-5, 5)


class Agent(nn.Module):
    """A graph network. Each node sums the EVs below it, and each EV hears the nodes above it."""

    observation = "tables"  # What `compare` should show it,
    takes_batches = True  # and for many episodes at once.

    def __init__(self):
        super().__init__()
        self.scale = nn.ModuleDict({table: Standardise(table) for table in evtx_gym.COLUMNS})
        inputs = {table: len(names) for table, names in evtx_gym.COLUMNS.items()}
        self.site_in = nn.Linear(inputs["site"], WIDTH)
        self.node_in = nn.Linear(inputs["nodes"], WIDTH)
        self.ev_in = nn.Linear(inputs["evs"], WIDTH)
        self.node_first, self.ev_first = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.node_pool, self.node_second = nn.Linear(2 * WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.ev_second, self.ev_third = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.action, self.ev_value, self.node_value = (nn.Linear(WIDTH, 1) for _ in range(3))
        for weights in self.action.parameters():  # Every seed starts from the same mean action, 0.
            nn.init.zeros_(weights)

    def forward(self, obs):
        """Return the mean action of each EV in the mask, in its order, and each env's value."""
        envs, slots = obs["mask"].nonzero(as_tuple=True)  # Other slots cost nothing.
        evs, sizes = obs["evs"][envs, slots], obs["nodes"][..., NODE_SIZE, None]
        above = ancestors(obs["node_parent"][0])  # All envs play one scenario.
        homes = envs * len(above) + obs["ev_node"][envs, slots]

        def hear(nodes):
            """For each EV, the mean over its node and all those above it."""
            return (above / above.sum(1, keepdim=True) @ nodes).flatten(0, 1).index_select(0, homes)

        site = self.site_in(self.scale["site"](obs["site"]))
        nodes = silu(self.node_in(self.scale["nodes"](obs["nodes"])) + site[:, None])
        codes = silu(self.ev_in(self.scale["evs"](evs)) + hear(self.node_first(nodes)))
        codes = codes + silu(self.ev_first(codes))
        power = evs[:, CHARGER, None] * sizes.flatten(0, 1)[homes]  # Over the first node's size.
        at_home = torch.zeros_like(nodes).flatten(0, 1).index_add(0, homes, power * codes)
        below = above.T @ at_home.view_as(nodes) / sizes.clamp(min=1e-3)
        nodes = silu(self.node_pool(torch.cat([nodes, below], dim=2)))
        codes = silu(self.ev_second(codes) + hear(self.node_second(nodes)))
        codes = codes + silu(self.ev_third(codes))
        values = (sizes * self.node_value(nodes)).sum(dim=(1, 2))
        # A charger is about a thirtieth of its site, so an EV's term starts as large as a node's.
        values = values.index_add(0, envs, (30 * power * self.ev_value(codes))[:, 0])
        return self.action(codes)[:, 0], values

    @torch.no_grad()
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        """The mean actions for a batch of tables, as Stable-Baselines3's models give them."""
        obs = {key: torch.as_tensor(values) for key, values in observation.items()}
        return by_slot(self(obs)[0], obs["mask"]).numpy(), None


def ancestors(parents):
    """A matrix with a 1 at [n, m] if node m is n or lies above it. Parents come first."""
    above = np.eye(len(parents), dtype=np.float32)
    for node, parent in enumerate(parents.tolist()):
        if parent >= 0:
            above[node] += above[parent]
    return torch.from_numpy(above)


def by_slot(values, mask):
    """Spread a value for each EV in the mask over all slots."""
    return torch.zeros(mask.shape).masked_scatter(mask, values)


def log_prob(actions, means, noise):
    """Of a clipped Gaussian, up to a constant. The env clips, so a whole tail is one action."""
    errors = (actions.clamp(-1, 1) - means) / noise
    tail = torch.special.log_ndtr(-errors * actions.sign())
    return torch.where(actions.abs() < 1, -0.5 * errors.square(), tail)


def centred(values):
    """Subtract the mean of each group. The envs of a group are neighbours on the last axis."""
    groups = values.unflatten(-1, (-1, GROUP))
    return (groups - groups.mean(dim=-1, keepdim=True)).flatten(-2)


@torch.no_grad()
def play(envs, agent, noise, random):
    """Play one whole episode in every env. Returns tensors as [step, env, ...] by name."""
    seeds = random.integers(2**31, size=DAYS).repeat(GROUP)
    observation, _ = envs.reset(seed=seeds.tolist())
    steps, ended = [], np.zeros(1, bool)
    while not ended.all():
        obs = {key: torch.from_numpy(values) for key, values in observation.items()}
        means, value = agent(obs)
        mean = by_slot(means, obs["mask"])
        action = mean + noise * torch.randn_like(mean)
        observation, reward, ended, _, info = envs.step(action.numpy())
        reward, cost = torch.tensor(np.array([reward, info.get("cost", 0 * reward)])).float()
        outcome = {"mean": mean, "action": action, "value": value, "reward": reward, "cost": cost}
        steps.append(obs | outcome)
    return {key: torch.stack([step[key] for step in steps]) for key in steps[0]}


def gae(rewards, values, decay):
    """Generalised advantage estimates, for whole episodes as [step, env]."""
    estimates, later, next_value = torch.empty_like(rewards), 0.0, 0.0
    for step in reversed(range(len(rewards))):
        later = rewards[step] + GAMMA * next_value - values[step] + GAMMA * decay * later
        estimates[step], next_value = later, values[step]
    return estimates


def update(agent, optimizers, played, rewards, noise, critic_only):
    """Improve the actor and the critic on the episodes that were just played."""
    advantages = centred(gae(rewards, played["value"], LAMBDA))
    played = played | {"return": advantages + played["value"]}
    played["advantage"] = advantages / (advantages.std() + 1e-8)
    # A sample is one step of one group. Those in which no action mattered are left out.
    samples = {key: rows.flatten(0, 1).unflatten(0, (-1, GROUP)) for key, rows in played.items()}
    useful = samples["mask"].any(dim=2).any(dim=1).nonzero()[:, 0]
    for _ in range(EPOCHS if len(useful) else 0):
        for chosen in useful[torch.randperm(len(useful))].chunk(MINIBATCHES):
            batch = {key: samples[key].index_select(0, chosen).flatten(0, 1) for key in samples}
            means, values = agent(batch)
            envs, slots = batch["mask"].nonzero(as_tuple=True)
            actions, old_means = batch["action"][envs, slots], batch["mean"][envs, slots]
            ratio = (log_prob(actions, means, noise) - log_prob(actions, old_means, noise)).exp()
            advantage = batch["advantage"][envs]
            gain = torch.min(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage)
            # The factor `noise` keeps the gradient's size as the noise falls.
            policy_loss = 0.0 if critic_only else -noise * gain.sum() / len(values)
            value_loss = centred(values - batch["return"]).square().mean()
            # A mean far outside the action space stops exploring, since all its noise is clipped.
            bound_loss = (means.abs() - 1).relu().square().sum() / len(values)
            agent.zero_grad()
            (policy_loss + VALUE_WEIGHT * value_loss + BOUND_WEIGHT * bound_loss).backward()
            nn.utils.clip_grad_norm_(agent.parameters(), 1.0)
            for optimizer in optimizers:
                optimizer.step()


def train(scenario, seed, total_steps, constraint=None):
    """Return a trained agent, and its learning curve."""
    torch.manual_seed(seed)
    random, agent = np.random.default_rng(seed), Agent()
    options = {"observation": "tables", "split": "train", "constraint": constraint}
    envs = gym.make_vec("EVGrid-v0", DAYS * GROUP, scenario=scenario, **options)
    validation = evtx_bench.Validation(scenario, VALIDATION_DAYS, constraint)
    # Muon steps equally far in all of a matrix's directions, and learns sharp decisions sooner.
    matrices = [weights for weights in agent.parameters() if weights.squeeze().ndim == 2]
    others = [weights for weights in agent.parameters() if weights.squeeze().ndim < 2]
    muon = torch.optim.Muon(matrices, weight_decay=0, momentum=0.9, adjust_lr_fn="match_rms_adamw")
    optimizers = muon, torch.optim.Adam(others)

    played = play(envs, agent, FIRST_NOISE, random)
    for table, scale in agent.scale.items():
        scale.fit(played["evs"][played["mask"]] if table == "evs" else played[table])
    steps_each = played["reward"].numel()
    iterations = max(total_steps // steps_each - 1, VALIDATIONS)
    budget, multiplier, spread, curve = validation.budget, 1.0, None, []
    for iteration in range(iterations):
        progress = iteration / iterations
        noise = FIRST_NOISE * (LAST_NOISE / FIRST_NOISE) ** progress
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - progress)
        played = play(envs, agent, noise, random)
        rewards = centred(played["reward"] - multiplier * played["cost"])
        # The unit of reward is a running mean of how far the returns within a group differ.
        latest = gae(rewards, torch.zeros_like(rewards), decay=1).std().item() + 1e-8
        spread = latest if spread is None else 0.98 * spread + 0.02 * latest
        # Until the critic values stored energy, the actor would only learn to sell all of it.
        critic_only = iteration < min(WARM_UP, iterations // 4)
        update(agent, optimizers, played, rewards / spread, noise, critic_only)
        if constraint:  # The Lagrange multiplier rises while the budget is passed, else falls.
            excess = (played["cost"].sum(0).mean().item() - budget) / max(budget, 1.0)
            multiplier *= math.exp(MULTIPLIER_RATE * min(excess, 1.0))
            multiplier = min(multiplier, MAX_MULTIPLIER)
        if (iteration + 1) * VALIDATIONS // iterations > len(curve):
            score = validation.score(agent)._asdict()
            curve.append({"steps": (iteration + 2) * steps_each, **score})
            print(", ".join(f"{name} {value:.7g}" for name, value in curve[-1].items()), flush=True)
    return agent, pd.DataFrame(curve)


def main(arguments=None):
    """Train on the command line's scenario, and write the learning curve and the results."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenario", default="S3", help="a built-in name or a YAML file")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=lambda text: int(float(text)), default=5_000_000)
    parser.add_argument("--out", type=Path, help="a folder [default: a new one in runs/]")
    parser.add_argument("--constraint", choices=["life", "limits"], help="for Lagrangian PPO")
    args = parser.parse_args(arguments)
    out = args.out or Path(time.strftime("runs/ppo-%Y%m%d-%H%M%S"))
    if any((out / name).exists() for name in ("learning_curve.csv", "weights.pt", "results.csv")):
        parser.error(f"{out} holds an earlier run. Choose another --out.")
    scenario = evtx_gym.load_scenario(args.scenario)
    out.mkdir(parents=True, exist_ok=True)

    agent, curve = train(scenario, args.seed, args.steps, args.constraint)
    curve.to_csv(out / "learning_curve.csv", index=False)
    torch.save(agent.state_dict(), out / "weights.pt")
    options = {"baselines": [], "constraint": args.constraint}
    results = evtx_bench.compare({"ppo": agent}, scenario, range(BENCHMARK_DAYS), **options)
    results.to_csv(out / "results.csv", index=False)
    shown = ["agent", "cost", "constraint_cost", "budget", "gap_closed", "gap_closed_margin"]
    print(evtx_bench.summarize(results).filter(shown).to_string(index=False))


if __name__ == "__main__":
    torch.set_num_threads(1)  # The network is small. Run several seeds side by side instead.
    torch.set_flush_denormal(True)  # Tiny gradients would else slow some processors down.
    main()
