"""Prints EV2Gym's steps per second, with 35 chargers and 96 steps. speed.py runs this.

It needs a virtual environment of its own:
    pip install ev2gym pandapower numba multicopula psutil "pandas<3"
"""

import os
import tempfile
from importlib.resources import files
from pathlib import Path

import yaml
from ev2gym.models.ev2gym_env import EV2Gym
from timing import rates, single_loop

if __name__ == "__main__":
    config = yaml.safe_load((files("ev2gym") / "example_config_files/PublicPST.yaml").read_text())
    config |= {"number_of_charging_stations": 35, "simulation_length": 96}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        Path("ev2gym").symlink_to(str(files("ev2gym")))  # Its config names ./ev2gym/data.
        Path("config.yaml").write_text(yaml.safe_dump(config))
        env = EV2Gym(config_file="config.yaml")
        print(rates({"EV2Gym": single_loop(env, 960)}, rounds=3)["EV2Gym"])
