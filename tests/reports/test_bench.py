import base64
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import pandas as pd
import pytest
from PIL import Image

import evtx_gym
from evtx_bench import compare, paper_table
from evtx_bench.cli.options import SCENARIO_HELP
from evtx_bench.scoring import matches

QUICK = ("bench", "--scenario", "S1", "--agent", "edf", "--out", "out")


def test_it_writes_what_compare_returns_and_fits_a_terminal(cli, tmp_path):
    printed = cli(
        *QUICK, "--agent", "uncontrolled", "--agent", "oracle-aging-blind", "--seeds", "0:3"
    )
    written = pd.read_csv(tmp_path / "out/results.csv")
    expected = compare(["edf", "uncontrolled", "oracle-aging-blind"], "S1", range(3), baselines=[])
    pd.testing.assert_frame_equal(written.drop(columns="day"), expected.drop(columns="day"))
    assert "uncontrolled*" in printed
    assert "…" not in printed
    assert len(printed.splitlines()) <= 24
    page = (tmp_path / "out/report.html").read_text()
    assert "--seeds 0:3" in page
    assert not re.search(r"<script|https?:", page)
    assert json.loads((tmp_path / "out/run.json").read_text())["format"] == 1


def test_it_overwrites_nothing_unasked(cli, tmp_path):
    (tmp_path / "out").mkdir()
    for name in ("results.csv", "notes.txt"):
        (tmp_path / "out" / name).write_text("mine")
    assert "--overwrite" in cli(*QUICK, exits=2)
    assert "Did you mean 'mpc'" in cli(*QUICK, "--agent", "mcp", "--overwrite", exits=2)
    assert (tmp_path / "out/results.csv").read_text() == "mine"
    cli(*QUICK, "--seeds", "0", "--overwrite")
    assert (tmp_path / "out/results.csv").read_text().startswith("scenario,")
    assert (tmp_path / "out/notes.txt").read_text() == "mine"


def test_an_interrupted_run_goes_on_where_it_stopped(cli, tmp_path, monkeypatch):
    played, play = [], matches._play

    def interrupted_once(*arguments):
        played.append(arguments)
        if len(played) == 3:
            raise KeyboardInterrupt
        return play(*arguments)

    monkeypatch.setattr(matches, "_play", interrupted_once)
    assert "--resume" in cli(*QUICK, "--seeds", "0:50", exits=130)
    assert "other seeds" in cli(*QUICK, "--seeds", "0:60", "--resume", exits=2)
    cli(*QUICK, "--seeds", "0:50", "--overwrite", "--resume")
    assert len(played) == 4 + 1 + 2  # The interrupted chunk, and each agent's that is checked.
    cli(*QUICK[:-1], "whole", "--seeds", "0:50")
    assert (tmp_path / "out/results.csv").read_text() == (
        tmp_path / "whole/results.csv"
    ).read_text()


@pytest.mark.parametrize("name", ["<b>x</b>", "$a_b$", "=1+1", "[red]$\\q$"])
def test_names_stay_text(cli, write, tmp_path, name):
    path = write(f"base: S1\nstep_hours: 1\nname: '{name}'")
    scenarios = (
        "--scenario",
        path,
        "--scenario",
        write("base: S1\nname: other\nambient: 0", "other.yaml"),
    )
    assert name in cli("bench", *scenarios, "--agent", "urgency", "--seeds", "0:2", "--out", "o")
    page = (tmp_path / "o/report.html").read_text()
    assert "<b>x" not in page
    figure = base64.b64decode(re.search(r"base64,([^\"]+)", page)[1]).decode()
    assert "Oblique" not in figure  # As mathematics would be set.
    cell = pd.read_csv(tmp_path / "o/results.csv")["scenario"][0]
    assert cell == ("'=1+1" if name == "=1+1" else name)


def test_an_agent_may_be_a_function_or_an_sb3_zip(cli, write, tmp_path, monkeypatch):
    from stable_baselines3 import PPO, SAC

    monkeypatch.setattr(sys, "path", list(sys.path))
    write("def act(observation):\n    return [1] * 35\n", "my_agent.py")
    env = gym.make("EVTransformer-v0")
    PPO("MlpPolicy", env).save("a.zip")
    SAC("MlpPolicy", env, buffer_size=1).save("b.zip")
    agents = ["my_agent:act", "a.zip", "b.zip", "proportional"]
    cli(*QUICK, "--seeds", "0", *(f"--agent={agent}" for agent in agents))
    cost = pd.read_csv(tmp_path / "out/results.csv", index_col="agent")["cost"]
    assert cost["my_agent:act"] == cost["proportional"] != cost["a.zip"] != cost["b.zip"]


def test_a_folder_of_seeds_is_one_method(cli, tmp_path):
    stored = Path(__file__).parents[1] / "format-1"
    for run in ("seed-0", "seed-1", "replaced"):
        shutil.copytree(stored / "interrupted/train/seed-0", tmp_path / "mine" / run)
    scenario = stored / "interrupted/coarse.yaml"
    printed = cli(
        "bench", "--scenario", scenario, "--agent", "mine", "--seeds", "0:2", "--out", "o"
    )
    assert "over 2 training runs" in " ".join(printed.split())
    for name in ("results", "nodes"):
        runs = pd.read_csv(tmp_path / f"o/{name}.csv").query("agent == 'mine'")["run"]
        assert list(runs) == ["seed-0"] * 2 + ["seed-1"] * 2
    for name, style in (("table.md", "markdown"), ("table.tex", "latex")):
        text = (tmp_path / "o" / name).read_text("utf-8")
        assert "mine (2 runs)" in text
        assert text == paper_table(pd.read_csv(tmp_path / "o/results.csv"), style)
    assert "Name one of them" in cli("gif", "day.gif", "--agent", "mine", exits=2)


def test_help_names_every_built_in_scenario():
    for path in Path(evtx_gym.__file__).parent.glob("scenarios/built_in/*.yaml"):
        assert path.stem in SCENARIO_HELP.replace("S1 to S4", "S1 S2 S3 S4")


def test_ppo_without_its_extra_names_the_install_command(cli, monkeypatch):
    monkeypatch.setattr("evtx_gym.support.errors.find_spec", lambda _: None)
    assert 'pip install ".[rl]"' in cli("bench", "--agent", "ppo", exits=2)
    assert 'pip install ".[rl]"' in cli("train", exits=2)


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "evtx_bench", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "capacity" in result.stdout
    assert "numpy" not in result.stderr


def test_a_missing_argument_is_named(cli):
    assert "Missing argument" in cli("gif", exits=2)  # typer 0.16 passed None under click 8.5.


def test_a_day_as_a_gif(cli, write, tmp_path):
    command = (
        "gif",
        "day.gif",
        "--scenario",
        write("base: S4\nstep_hours: 2"),
        "--agent",
        "optimum",
    )
    cli(*command)
    with Image.open(tmp_path / "day.gif") as animation:
        assert animation.n_frames == 12
    assert "--overwrite" in cli(*command, exits=2)
