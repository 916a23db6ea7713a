"""Prints EV2Gym's steps per second on a site like `v2g`. speed.py runs this.

It has 25 chargers at homes that feed back, one transformer with a base load, and 96 steps. Its sun,
demand response and grid are off. It needs a virtual environment of its own:
    pip install ev2gym pandapower numba multicopula psutil "pandas<3" "setuptools<80"
"""

import os
import tempfile
from importlib.resources import files
from pathlib import Path

import yaml
from ev2gym.models.ev2gym_env import EV2Gym
from ev2gym.rl_agent.reward import ProfitMax_TrPenalty_UserIncentives
from ev2gym.rl_agent.state import V2G_profit_max_loads
from timing import rates, single_loop

if __name__ == "__main__":
    example = files("ev2gym") / "example_config_files/V2GProfitPlusLoads.yaml"
    config = yaml.safe_load(example.read_text())
    config |= {"number_of_charging_stations": 25, "simulation_length": 96}
    config |= {"scenario": "private", "hour": 12}
    config["solar_power"]["include"] = config["demand_response"]["include"] = False
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        Path("ev2gym").symlink_to(str(files("ev2gym")))  # Its config names ./ev2gym/data.
        Path("config.yaml").write_text(yaml.safe_dump(config))
        env = EV2Gym(
            config_file="config.yaml",
            state_function=V2G_profit_max_loads,
            reward_function=ProfitMax_TrPenalty_UserIncentives,
        )
        print(rates({"EV2Gym": single_loop(env, 960)}, rounds=3)["EV2Gym"])
