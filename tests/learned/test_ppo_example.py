"""examples/ppo.py, on a site small enough to learn in a second or two."""

import pandas as pd
import pytest
import torch
from pages import load_example

from baselines.learned.model_folder import one_thread

SITE = "base: heat\nname: small\nstep_hours: 2"


@pytest.fixture
def example():
    module = load_example("ppo")
    module.WIDTH, module.MINIBATCHES, module.VALIDATION_DAYS, module.BENCHMARK_DAYS = 16, 2, 4, 2
    module.WARM_UP = 1
    with one_thread():
        yield module


def test_it_learns_and_writes_its_curve_and_results(example, write, tmp_path):
    arguments = ["--scenario", str(write(SITE)), "--steps", "2e4", "--out", str(tmp_path / "run")]
    example.main(arguments)
    curve = pd.read_csv(tmp_path / "run/learning_curve.csv")
    assert len(curve) == 10
    assert curve["steps"].max() <= 20_000
    assert curve["cost"].iloc[-1] < 0.9 * curve["cost"].iloc[0]
    assert set(pd.read_csv(tmp_path / "run/results.csv")["agent"]) == {"ppo", "urgency"}
    with pytest.raises(SystemExit):  # It must not write over a finished run.
        example.main(arguments)


def test_advantages_by_hand(example):
    example.GAMMA, example.GROUP = 0.5, 2
    rewards, values = torch.tensor([[1.0, 3.0], [2.0, 8.0]]), torch.tensor([[0.0, 0.0], [4.0, 4.0]])
    # The errors are 3 and 5 in the first step, and -2 and 4 in the last.
    advantages = example.gae(rewards, values, decay=0.5)
    assert advantages.tolist() == [[2.5, 6.0], [-2.0, 4.0]]
    assert example.centred(advantages).tolist() == [[-1.75, 1.75], [-3.0, 3.0]]
