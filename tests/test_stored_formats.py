"""Files in a released format must keep their meaning. Never regenerate the ones in format-1."""

from pathlib import Path

import pytest

import baselines
from evtx_gym import rollout

STORED = Path(__file__).with_name("format-1")


def test_a_stored_model_plays_a_stored_scenario_as_it_did():
    scenario = STORED / "scenario.yaml"
    trace = rollout(baselines.make(STORED, scenario), scenario, seed=0)
    outcome = trace.cost, trace.unmet_kwh, trace.heat.life_lost_hours
    assert outcome == pytest.approx((23.4232, 8.527, 0.3341), rel=1e-3)
