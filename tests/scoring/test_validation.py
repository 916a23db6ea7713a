"""Validation episodes and constraints, in `compare` and in a training loop."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

import baselines
from evtx_bench import Validation, aggregate, compare, summarize
from evtx_gym import InputError, load_scenario, make_sb3_env


def full_power(_):
    return np.ones(35)


def played_by_hand(scenario, seed, **arguments):
    """The return and the constraint cost of full power."""
    env = gym.make("EVGrid-v0", scenario=scenario, **arguments)
    env.reset(seed=seed)
    steps = [env.step(np.ones(35, np.float32)) for _ in range(96)]
    return sum(step[1] for step in steps), sum(step[4].get("cost", 0) for step in steps)


def test_a_seed_names_the_same_validation_episode_in_the_env_and_in_compare():
    costs = {
        split: compare({"mine": full_power}, "heat", [3], baselines=[], split=split)["cost"][0]
        for split in (None, "validation")
    }
    assert -costs["validation"] == pytest.approx(played_by_hand("heat", 3, split="validation")[0])
    assert costs["validation"] != pytest.approx(costs[None])
    with pytest.raises(InputError, match="split cannot be 'train'"):
        compare([], "heat", [3], split="train")


@pytest.mark.parametrize("constraint", [None, "life", "limits"])
def test_the_helper_gives_what_compare_gives(constraint):
    score = Validation("heat", 4, constraint).score("uncharged")
    results = compare(
        [], "heat", range(4), baselines=["uncharged"], split="validation", constraint=constraint
    )
    row = summarize(results).set_index("agent").loc["uncharged"]
    expected = row["gap_closed"], row["cost"], row.get("constraint_cost", 0)
    assert score == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(("constraint", "budget"), [("life", 24), ("limits", 0)])
def test_full_power_breaks_the_budget_and_none_that_keeps_it_beats_the_bound(constraint, budget):
    rivals = ["optimum", "llf", "uncharged"]
    results = compare(
        {"mine": full_power}, "heat", range(8), baselines=rivals, constraint=constraint
    )
    first = results.iloc[0]
    by_hand = played_by_hand("heat", 0, constraint=constraint)
    assert (first["return"], first["constraint_cost"]) == pytest.approx(by_hand, rel=1e-5)
    board = summarize(results).set_index("agent")
    assert board.loc["mine", "constraint_cost"] > board.loc["mine", "budget"] == budget
    assert np.isnan(board.loc["mine", "gap_closed"])
    assert np.isnan(aggregate(results).set_index("agent").loc["mine", "iqm"])
    keepers = board[board["keeps_budget"]]
    assert "uncharged" in keepers.index
    assert (keepers["regret"] > -1e-6).all()


def test_life_needs_thermal_aging():
    with pytest.raises(InputError, match="thermal"):
        compare([], "S3", [0], constraint="life")


def test_the_callback_scores_the_model_as_it_learns():
    site = load_scenario("S1", step_hours=2)
    validation = Validation(site, episodes=3)
    model = PPO(baselines.SetPolicy, make_sb3_env(site, 4), n_steps=8, batch_size=32, seed=0)
    untrained = validation.score(model)
    model.learn(64, validation.callback(every_steps=32))
    (first_steps, first), (last_steps, last) = validation.history
    assert (first_steps, last_steps) == (32, 64)
    assert first == untrained != last  # The first update comes after 32 steps.
