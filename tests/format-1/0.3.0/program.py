"""A user's program, with calls that the manual of release 0.3.0 shows. It fills `found`."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from stable_baselines3 import PPO

import baselines
import evtx_bench
import evtx_gym

found = {}
site = evtx_gym.load_scenario("equipped.yaml")

for name in ("spec", "episode-spec"):
    env = gym.make(EnvSpec.from_json(json.dumps(json.loads(Path(f"{name}.json").read_text()))))
    observation, info = env.reset(seed=3)
    for _ in range(4):
        observation, reward, _, _, info = env.step(np.ones(env.action_space.shape))
    seen = evtx_gym.decode_observation(observation)
    found[name] = [reward, info["load_kw"], seen.connected.sum(), seen.phases.voltage_pu.min()]

trace = evtx_gym.rollout(baselines.make("llf", site), site, seed=1)
found["trace"] = [trace.cost, trace.wear_cost, trace.solar_kwh, np.nanmin(trace.ac_voltage_pu)]
day = evtx_gym.load_scenario("S3").episode(0)
found["episode"] = [day.base_load_kw[5], day.penalty[0], day.transformer.rated_kw, day.steps]

agents = {
    "site model": "train-site/",
    "linear model": "train-linear/",
    "local model": "train-local/",
    "loaded zip": PPO.load("site-policy.zip"),
    "named zip": "site-policy.zip",
}
board = evtx_bench.summarize(evtx_bench.compare(agents, [site], range(2), baselines=[]))
found |= {row.agent: [row.cost, row.unmet_kwh] for row in board.itertuples()}

for name, scenario in (("state", "recorded.yaml"), ("equipped-state", site)):
    controller = baselines.Controller(scenario, agent="llf", state=f"{name}.json")
    node = "east" if scenario is site else "transformer"
    car = baselines.PluggedEV("bay 4", node, "2025-03-05 15:40", "2025-03-06 07:00", 38, 21, 7)
    loads_kw = {"east": 9.0, "west": 8.0} if scenario is site else {"transformer": 41.0}
    now = "2025-03-05 20:00" if scenario is site else "2025-03-05 19:00"
    kw_by_id = controller.decide(now, [car], loads_kw, ambient_c=12)
    found[name] = [kw_by_id["bay 4"], controller.hot_spot_c["transformer"]]
