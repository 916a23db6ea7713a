import numpy as np
import pytest
from episodes import episode, episodes
from hypothesis import given, settings

import baselines
from evtx_gym import InputError, load_scenario, optimum, rollout
from evtx_gym.solvers import oracle


@settings(max_examples=200)
@given(episodes())
def test_the_oracle_and_the_flow_solver_agree(day):
    solution, best = baselines.solve_oracle(day), optimum(day).cost
    assert solution.cost == pytest.approx(best, rel=1e-6, abs=1e-7)
    assert solution.lower_bound <= best + 1e-8
    played = rollout(baselines.make("optimum", day), day)
    assert played.cost == pytest.approx(solution.lower_bound, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("alpha", [1.2, 2, 6])
def test_its_schedule_costs_its_bound_when_played(alpha):
    scenario = load_scenario("S4", transformer={"alpha": alpha})
    for seed in range(3):
        bound = baselines.solve_oracle(scenario.episode(seed)).lower_bound
        played = rollout(baselines.make("oracle", scenario), scenario, seed)
        assert played.cost == pytest.approx(bound, rel=1e-6)


def test_a_solver_failure_is_an_error(monkeypatch):
    monkeypatch.setattr(oracle, "_TIME_LIMIT_SECONDS", 1e-9)
    with pytest.raises(RuntimeError, match="without an optimum"):
        baselines.solve_oracle(load_scenario("S3").episode(0))


def test_the_aging_blind_oracle_serves_all_and_then_charges_early():
    day = episode(base_load_kw=[8, 8, 0], arrival=[0, 0], departure=[2, 0], energy_kwh=[6, 3])
    power_kw = rollout(baselines.make("oracle-aging-blind", day), day).power_kw
    assert power_kw == pytest.approx(np.array([[1, 4, 1], [3, 0, 0]]), abs=1e-5)


def test_foresight_cannot_act_on_an_observation_alone():
    with pytest.raises(InputError, match="rollout"):
        baselines.make("oracle").predict(np.zeros(216))
