"""What stock Stable-Baselines3 agents reach under SiteControl, by CPU time on one thread.

python benchmarks/site_control.py [SECONDS [ROW ...]]

A row is a name from the table's first two columns, as in "PPO S3". Each trains for SECONDS, by
default 60, with SB3's default settings, and is then scored on 200 test days.
"""

import sys
import time
from typing import Any

import gymnasium as gym
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.callbacks import BaseCallback
from timing import print_header, print_row

from baselines import SiteControl
from evtx_bench import compare, summarize
from evtx_gym import make_sb3_env

ROWS = (
    *("PPO S1", "PPO S2", "PPO S3", "PPO S4", "SAC S3", "DQN S3"),
    *("PPO heat", "PPO district", "PPO-gym.make S3"),
)
MOST_STEPS = 200_000  # DQN explores for a tenth of this.


class StopAfter(BaseCallback):
    def __init__(self, seconds: float) -> None:
        super().__init__()
        self._end = time.process_time() + seconds

    def _on_step(self) -> bool:
        return time.process_time() < self._end


def trained(name: str, scenario: str, seconds: float) -> Any:
    algorithm, _, plain = name.partition("-")
    env: Any = make_sb3_env(scenario, reward="regret")
    if plain:
        env = gym.make("EVTransformer-v0", scenario=scenario, reward="regret", split="train")
    env = SiteControl(env, discrete=algorithm == "DQN")
    env.reset()  # Compiles the kernels, off the clock.
    env.step([env.action_space.sample()] if not plain else env.action_space.sample())
    model = getattr(sb3, algorithm)("MlpPolicy", env, seed=0, device="cpu")
    return model.learn(MOST_STEPS, StopAfter(seconds))


def gaps_closed(agents: dict[str, Any], scenario: str) -> list[str]:
    summary = summarize(compare(agents, scenario, range(200), baselines=[])).set_index("agent")
    columns = ["gap_closed", "gap_closed_margin"]
    return ["{:.2f} ± {:.2f}".format(*summary.loc[name, columns]) for name in agents]


def main(seconds: str = "60", *rows: str) -> None:
    torch.set_num_threads(1)
    print_header("Agent", "Scenario", "Steps", "Gap closed", "Always (0, 0)")
    for row in rows or ROWS:
        name, scenario = row.split()
        idle = SiteControl.agent(lambda _: (0, 0))
        model = trained(name, scenario, float(seconds))
        gaps = gaps_closed({"trained": model, "idle": idle}, scenario)
        print_row(name, scenario, f"{model.num_timesteps:,}", *gaps)


if __name__ == "__main__":
    main(*sys.argv[1:])
