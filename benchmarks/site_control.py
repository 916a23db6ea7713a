"""What stock Stable-Baselines3 agents reach under SiteControl, on 200 benchmark days.

python benchmarks/site_control.py SCENARIO [--equipment] [--algorithm PPO] [--steps N] [--seeds 3]

Each training seed learns from the regret reward on one thread. The last row is the neutral action.
"""

import argparse
import time
from typing import Any

import stable_baselines3 as sb3
import torch
from timing import print_header, print_row

from baselines import SiteControl
from evtx_bench import compare, summarize
from evtx_gym import load_scenario, make_sb3_env

# PPO's settings, which were chosen on validation days. Other algorithms keep their defaults.
CHARGING = {"n_steps": 32, "batch_size": 512, "gamma": 0.5, "learning_rate": 3e-3}
STORING = {"batch_size": 1024, "n_epochs": 8, "gae_lambda": 0.9, "learning_rate": 1e-3}
PPO_ENVS = 64


def trained(given: argparse.Namespace, seed: int) -> Any:
    scenario, is_ppo = load_scenario(given.scenario), given.algorithm == "PPO"
    envs: Any = make_sb3_env(scenario, PPO_ENVS if is_ppo else 1, reward="regret")
    envs = SiteControl(envs, discrete=given.algorithm == "DQN", equipment=given.equipment)
    settings: dict[str, Any] = CHARGING if is_ppo else {}
    if is_ppo and given.equipment:
        # All envs show the same time of day, so an update needs whole days to learn all hours.
        settings = STORING | {"n_steps": scenario.steps, "policy_kwargs": {"log_std_init": -1}}
    model = getattr(sb3, given.algorithm)("MlpPolicy", envs, seed=seed, device="cpu", **settings)
    return model.learn(given.steps)


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("scenario")
    parser.add_argument("--equipment", action="store_true")
    parser.add_argument("--algorithm", choices=["PPO", "SAC", "DQN"], default="PPO")
    parser.add_argument("--steps", type=lambda text: int(float(text)), default=70_000)
    parser.add_argument("--seeds", type=int, default=3, help="how many training seeds")
    parser.add_argument("--out", help="a CSV file for the result of each day")
    given = parser.parse_args()
    torch.set_num_threads(1)

    agents, effort = {}, {"neutral": ["0", "0"]}
    for seed in range(given.seeds):
        start, name = time.process_time(), f"seed-{seed}"
        agents[name] = trained(given, seed)
        effort[name] = [f"{agents[name].num_timesteps:,}", f"{time.process_time() - start:.0f}"]
    # With equipment, the neutral action is the rule that its numbers move.
    neutral = SiteControl.agent(lambda _: (0, 0))
    agents["neutral"] = "peak-shaving" if given.equipment else neutral
    results = compare(agents, given.scenario, range(200), baselines=[])
    if given.out:
        results.to_csv(given.out, index=False)
    summary = summarize(results).set_index("agent")
    print_header("Agent", "Steps", "CPU seconds", "Gap closed")
    for name in agents:
        score = "{:.3f} ± {:.3f}".format(*summary.loc[name, ["gap_closed", "gap_closed_margin"]])
        print_row(name, *effort[name], score)


if __name__ == "__main__":
    main()
