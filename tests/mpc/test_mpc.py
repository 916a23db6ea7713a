import numpy as np
import pytest
from episodes import episode

import baselines
from evtx_bench import compare, summarize
from evtx_gym import load_scenario, optimum, rollout
from evtx_gym.scenarios.scenario import DescribedScenario


def test_samples_close_nearly_all_of_the_gap():
    results = compare(["mpc", "mpc-myopic"], "S4", range(20), baselines=[])
    closed = summarize(results).set_index("agent")["gap_closed"]
    assert closed["mpc"] > 0.98
    assert 0.5 < closed["mpc-myopic"] < 0.9


def test_with_nothing_uncertain_it_is_optimal():
    fixed = {"count": 12, "arrival": "17:00", "stay_hours": 5, "energy_kwh": 20}
    scenario = load_scenario("S3", evs=fixed, base_load={"noise": 0})
    cost = rollout(baselines.make("mpc", scenario), scenario).cost
    assert cost == pytest.approx(optimum(scenario.episode(0)).cost, rel=1e-6)


def test_a_single_episode_does_not_give_its_future_away():
    calm = episode(arrival=[0, 2], departure=[2, 2], energy_kwh=[4, 0.1])
    crowded = episode(arrival=[0, 2], departure=[2, 2], energy_kwh=[4, 9], base_load_kw=[5, 12, 9])
    first, second = (rollout(baselines.make("mpc", day), day).power_kw for day in (calm, crowded))
    assert np.array_equal(first[:, 0], second[:, 0])


@pytest.mark.parametrize("scenario", ["S3", "district"])
def test_it_samples_training_episodes_only(monkeypatch, scenario):
    asked, original = [], DescribedScenario.write
    monkeypatch.setattr(
        DescribedScenario, "write", lambda *given: asked.extend(given[-1]) or original(*given)
    )
    baselines.make("mpc", scenario)
    assert min(asked) >= 2**32


def test_on_the_papers_problem_there_is_nothing_to_distrust():
    first, second = (rollout(baselines.make(name, "S1"), "S1") for name in ("mpc", "mpc-trusting"))
    assert np.array_equal(first.power_kw, second.power_kw)
