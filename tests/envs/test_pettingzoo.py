import gymnasium as gym
import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test

from evtx_gym import InputError, decode_observation, load_scenario, parallel_env
from evtx_gym.envs.multi_agent.local import LOCAL
from evtx_gym.problem.observations.grid_layout import stated_shape

FEW = {"count": 3}
# EVs on the feeder itself, under a transformer, and under a transformer below that one.
ODD = {
    "base": "heat",
    "name": "odd",
    "step_hours": 2,
    "network": [
        {"name": "feeder", "max_kw": 300, "evs": FEW},
        {"name": "idle", "parent": "feeder", "rated_kw": 50},
        {"name": "outer", "parent": "feeder", "rated_kw": 100},
        {"name": "inner", "parent": "outer", "rated_kw": 50, "evs": {"count": 2}},
        {"name": "lane", "parent": "outer", "max_kw": 20, "evs": {"count": 4}},
    ],
}


@pytest.mark.filterwarnings("ignore:reset.. ignores the option 'options'")
@pytest.mark.parametrize("agents", ["transformer", "charger"])
@pytest.mark.parametrize(("scenario", "full_info"), [("S1", False), (ODD, False), (ODD, True)])
def test_pettingzoos_own_tests_pass(scenario, agents, full_info):
    parallel_api_test(parallel_env(scenario, agents, full_info=full_info), num_cycles=100)
    parallel_seed_test(lambda: parallel_env(scenario, agents, full_info=full_info), num_cycles=5)


def test_every_slot_goes_to_its_nearest_transformer():
    env = parallel_env(ODD)
    assert env.slots == {"feeder": [0, 1, 2], "inner": [3, 4], "outer": [5, 6, 7, 8]}
    assert parallel_env("S3").possible_agents == ["transformer"]
    assert len(parallel_env("feeder").possible_agents) == 3


@pytest.mark.parametrize(
    ("name", "scenario", "agents"),
    [
        ("EVTransformer-v0", "S1", "charger"),
        ("EVGrid-v0", ODD, "transformer"),
        ("EVGrid-v0", ODD, "charger"),
        ("EVGrid-v0", "district", "transformer"),
    ],
)
def test_a_team_plays_the_single_envs_day_and_each_agent_sees_its_part(name, scenario, agents):
    team = parallel_env(scenario, agents, reward="regret", full_info=True)
    single = gym.make(name, scenario=scenario, reward="regret").unwrapped
    team.reset(seed=4)
    single.reset(seed=4)
    width, random = team.action_space(team.agents[0]).shape[0], np.random.default_rng(0)
    for step in range(single.scenario.steps):
        action = random.uniform(-1, 1, single.scenario.slots)
        own = {agent: np.resize(action[slots], width) for agent, slots in team.slots.items()}
        views, rewards, ended, _, infos = team.step(own)
        observation, reward, last, *_ = single.step(action)
        assert np.array_equal(team.state(), observation)
        assert (set(rewards.values()), set(ended.values())) == ({reward}, {last})
        if step % 5:
            continue
        whole = decode_observation(observation)
        for agent, slots in team.slots.items():
            seen = decode_observation(views[agent])
            assert views[agent] in team.observation_space(agent)
            assert np.array_equal(seen.energy_left_kwh[: len(slots)], whole.energy_left_kwh[slots])
            assert np.array_equal(infos[agent]["action_mask"], seen.energy_left_kwh > 0)
            assert not seen.connected[len(slots) :].any()
            if name == "EVGrid-v0":
                for own_slot in np.flatnonzero(seen.connected):
                    assert feeding(seen, own_slot) == feeding(whole, slots[own_slot])
    assert team.agents == []


def feeding(seen, slot):
    node, path = seen.node[slot], []
    while node >= 0:
        path.append((seen.nodes.max_kw[node], seen.nodes.headroom_kw[node]))
        node = seen.nodes.parent[node]
    return path


@pytest.mark.filterwarnings("ignore:reset.. ignores the option 'options'")
@pytest.mark.parametrize("name", ["v2g", "solar", "village"])
def test_each_charger_sees_its_own_battery_and_phase(name):
    team = parallel_env(load_scenario(name, step_hours=2), "charger", full_info=True)
    parallel_api_test(team, num_cycles=12)
    team.reset(seed=0)
    for _ in range(4):
        views = team.step(dict.fromkeys(team.agents, 0.3))[0]
    shape, own_shape = stated_shape(team.state()), stated_shape(views["charger_0"])
    block = "slot_phases" if name == "village" else "batteries"
    whole = shape.added(team.state())[block]
    assert whole.any()
    for agent, (slot,) in team.slots.items():
        assert views[agent] in team.observation_space(agent)
        assert np.array_equal(own_shape.added(views[agent])[block][0], whole[slot])
        assert decode_observation(views[agent]).connected.shape == (1,)


def test_bad_input_names_the_agent_and_plays_nothing():
    with pytest.raises(InputError, match="Did you mean 'charger'"):
        parallel_env("S1", "chargers")
    env = parallel_env(load_scenario(ODD))
    env.reset(seed=0)
    before, good = env.state(), {agent: np.ones(4) for agent in env.agents}
    for actions, message in [
        ({"feeder": np.ones(4)}, "inner"),
        (good | {"idle": np.ones(4)}, "idle"),
        (good | {"inner": np.ones(2)}, "inner: .*shape"),
        (good | {"inner": np.full(4, np.nan)}, "NaN"),
    ]:
        with pytest.raises(InputError, match=message):
            env.step(actions)
    assert np.array_equal(env.state(), before)


STREET = {"base": "village", "name": "street", "step_hours": 1}


@pytest.mark.filterwarnings("ignore:reset.. ignores the option 'options'")
@pytest.mark.parametrize("scenario", [ODD, STREET | {"storage": {"capacity_kwh": 9, "max_kw": 3}}])
def test_local_views_pass_pettingzoos_test(scenario):
    parallel_api_test(parallel_env(scenario, "charger", view="local"), num_cycles=30)
    with pytest.raises(InputError, match="charger"):
        parallel_env(scenario, view="local")


def test_other_chargers_reach_a_local_view_through_its_voltage_alone():
    played = []
    for others in (-1.0, 1.0):
        team = parallel_env(STREET, "charger", view="local", full_info=True)
        views = [team.reset(seed=3)[0]["charger_23"]]
        while team.agents:
            actions = dict.fromkeys(team.agents, others) | {"charger_23": -0.6}
            views.append(team.step(actions)[0]["charger_23"])
            assert views[-1] in team.observation_space("charger_23")
        played.append(np.array(views))
    assert (played[0] != played[1]).any(axis=0).nonzero()[0].tolist() == [LOCAL.at.voltage_pu]

    steps, day = np.flatnonzero(LOCAL.read(played[1], "connected")), team.site.episode
    (ev,) = np.flatnonzero(
        day.energy_kwh.astype(np.float32) == LOCAL.read(views[steps[0]], "energy_kwh")
    )
    voltage_pu = team.site.last_trace.voltage_pu[day.node[ev], day.phases.ev_phase[ev] - 1]
    assert LOCAL.read(played[1], "voltage_pu")[steps] == pytest.approx(voltage_pu[steps - 1])
