"""Heat that an episode brings with it, and hands on to the next."""

import json
from dataclasses import replace

import numpy as np
import pytest
from grids import grid, play, trace_of

from evtx_gym import InputError, Node, ThermalAging, ThermalModel, Trace, decode_observation
from evtx_gym.core import state
from evtx_gym.problem.episode import episode_dict, episode_from
from evtx_gym.problem.thermal import ThermalState

NODES = [Node("top", rated_kw=20, aging=ThermalAging()), Node("lane", "top")]
LOAD_KW = np.array([[4, 25, 27, 8, 3, 12], [1, 2, 3, 4, 5, 6]])


def day_of(load_kw, **changes):
    steps = np.shape(load_kw)[1]
    fields = {"nodes": NODES, "base_load_kw": load_kw, "departure": steps - 1, "step_hours": 0.25}
    return grid(**fields | changes)


@pytest.mark.parametrize("k21", [1, 2])
def test_two_halves_with_carried_heat_are_the_whole(k21):
    def played(load_kw, start_heat=None):
        day = day_of(load_kw, nodes=[Node("top", rated_kw=20), NODES[1]], start_heat=start_heat)
        return Trace(day, np.ones((3, day.steps)), ThermalModel(k21=k21))

    whole, first = played(LOAD_KW), played(LOAD_KW[:, :3])
    second = played(LOAD_KW[:, 3:], first.heat_at())
    assert first.heat_at() == whole.heat_at(3)
    assert second.heat.hot_spot_c == pytest.approx(whole.heat.hot_spot_c[3:])
    life_hours = first.heat.life_lost_hours + second.heat.life_lost_hours
    assert life_hours == pytest.approx(whole.heat.life_lost_hours)


def test_the_env_starts_from_it_and_pays_what_the_trace_counts():
    day, actions = day_of(LOAD_KW, start_heat=ThermalState(112, 15)), np.ones((6, 3))
    _, observations, rewards, _ = play(day, actions)
    nodes, trace = decode_observation(observations).nodes, trace_of(day, actions)
    assert (nodes.top_oil_c[0, 0], nodes.hot_spot_c[0, 0]) == pytest.approx((112, 127))
    assert nodes.hot_spot_c[1:, 0] == pytest.approx(trace.heat.hot_spot_c)
    assert rewards.sum() == pytest.approx(-trace.cost)
    assert trace.cost > trace_of(replace(day, start_heat=None), actions).cost


def test_it_survives_json_and_a_batch_and_nan_is_the_steady_state():
    day = day_of(LOAD_KW, start_heat=ThermalState([90, np.nan]))
    assert episode_from(json.loads(json.dumps(episode_dict(day)))) == day
    assert state.read_heat(state.batch_of(day), 0) == day.start_heat
    start = Trace(day, np.zeros((3, 6))).heat_at(0)
    assert (start.top_oil_c[0], start.winding_k[0]) == pytest.approx((90, 23 * 0.25**1.6))
    with pytest.raises(InputError, match="top_oil_c has shape"):
        day_of(LOAD_KW, start_heat=ThermalState([1, 2, 3]))
