"""examples/hand_rule.py, with a search that is small enough to take a second."""

import pandas as pd
import pytest
from pages import load_example

from evtx_gym import load_scenario, rollout


@pytest.fixture
def example():
    module = load_example("hand_rule")
    module.CANDIDATES, module.BEST, module.DAYS, module.ROUNDS = 8, 2, 4, 2
    module.BENCHMARK_DAYS = 6
    return module


def test_it_beats_urgency_where_drivers_misstate_and_keeps_an_earlier_result(example, tmp_path):
    arguments = ["--scenario", "drivers", "--out", str(tmp_path / "days.csv")]
    example.main(arguments)
    cost = pd.read_csv(tmp_path / "days.csv").groupby("agent")["cost"].mean()
    assert cost["hand-rule"] < 0.9 * cost["urgency"]
    with pytest.raises(SystemExit):
        example.main(arguments)


@pytest.mark.parametrize("name", ["solar", "v2g", "village"])
def test_it_charges_cars_and_nothing_else(example, name):
    rule = example.Rule([guess for guess, _ in example.CONSTANTS.values()])
    trace = rollout(rule, load_scenario(name, step_hours=1))
    assert trace.power_kw.min() == 0 < trace.power_kw.max()
    assert name != "solar" or not trace.power_kw[trace.episode.batteries.stationary].any()
