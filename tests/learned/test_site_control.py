import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from episodes import episode
from grids import grid, grids
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from hypothesis import given, settings
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from baselines import SiteControl
from evtx_gym import InputError, Node, ProxyAging, load_scenario, make_sb3_env, rollout

SHORT = {"step_hours": 2}


def first_step_kw(day, action, discrete=False):
    return rollout(SiteControl.agent(lambda _: action, discrete), day).power_kw[:, 0]


def single(scenario, env_id="EVGrid-v0", **options):
    return SiteControl(gym.make(env_id, scenario=scenario), **options)


def summaries(env, actions, seed=0):
    return np.array([env.reset(seed=seed)[0]] + [env.step(action)[0] for action in actions])


def random_controls(*shape):
    return np.random.default_rng(0).uniform(-1.2, 1.2, (*shape, 2)).astype(np.float32)


# Rated 10 kW and limited to 12, over a base load of 2. Values are 4, 8, 8, 2 and 3 per kWh, so the
# usual one is 4. Only EV 0 has anything that cannot wait: 1 kW. Laxities are 0.75, 1.5, then 2.5.
FIVE = episode(
    base_load_kw=[2, 2, 2],
    arrival=[0] * 5,
    departure=[1, 1, 2, 2, 2],
    energy_kwh=[5, 2, 2, 2, 2],
    penalty=[20, 16, 16, 4, 6],
)


@pytest.mark.parametrize(
    ("action", "power_kw"),
    [
        ((-1, 0), [1, 0, 0, 0, 0]),  # No target: only what cannot wait.
        ((-0.3, 0), [4, 1, 0, 0, 0]),  # Up to 7 kW, by least laxity.
        ((-1, 0.5), [0, 0, 0, 0, 0]),  # At a price of 5.2, EV 0 is not worth it,
        ((-0.3, 0.5), [1, 2, 2, 0, 0]),  # and comes after those that are.
        ((0.5, 0.5), [4, 2, 2, 0, 1]),  # 11 kW, halfway from the rating to the limit.
        ((9, -9), [4, 2, 2, 2, 0]),  # Clipped. All are worth 1, so value does not order them.
    ],
)
def test_allocation_by_hand(action, power_kw):
    assert first_step_kw(FIVE, action) == pytest.approx(power_kw, abs=1e-6)


def test_discrete_actions_are_the_documented_pairs():
    env, twin = single("S3", discrete=True), single("S3")
    pairs = [
        (t, p) for p in (-1, 0, 0.25, 0.5) for t in (-1, -0.6, -0.45, -0.3, -0.15, 0, 0.3, 0.6, 1)
    ]
    assert env.action_space == gym.spaces.Discrete(len(pairs))
    assert np.array_equal(summaries(env, [*range(36)] * 2), summaries(twin, pairs * 2))


def test_summary_by_hand():
    site = [2 / 12, 10 / 12, 20 / 12, 0, 0, 0.2 / 4, 0, 0, 0, 12 / 12]
    steady_kw, energy_kwh = [2.5, 1, 2 / 3, 2 / 3, 2 / 3], [5, 2, 2, 2, 2]
    for worthy, pressing_kw in (([0, 1, 2, 3, 4], 1), ([0, 1, 2], 1), ([1, 2], 0), ([], 0)):
        sums = np.take(steady_kw, worthy).sum(), np.take(energy_kwh, worthy).sum() / 4
        site += [value / 12 for value in (pressing_kw, *sums)]
    assert single(FIVE).reset()[0][3:] == pytest.approx(site, abs=1e-6)


def test_prices_and_heat_in_the_summary():
    env = single("tariff")
    seen = summaries(env, [(0, 0)] * 32)[-1]  # At 20:00, of which 1 h is at 0.4 and 3.5 at 0.1.
    assert seen[:3] == pytest.approx([1 / 3, -np.sqrt(0.75), 0.5], abs=1e-6)
    ahead = (0.4 + 3.5 * 0.25 + 3.5 * 0.1) / 8
    assert seen[6:8] == pytest.approx([0.4 / 1.25, 4 * (0.4 - ahead) / 1.25], abs=1e-6)
    trace = rollout(SiteControl.agent(lambda _: (0, 0)), "tariff")
    assert seen[9] == pytest.approx(trace.episode.ambient_c[32] / 32, abs=1e-6)
    assert seen[11] == pytest.approx(2 - (120 - trace.heat.hot_spot_c[31]) / 64, abs=1e-5)


def test_each_transformer_has_its_own_target_and_cables_their_limits():
    nodes = [
        Node("feeder"),
        Node("a", "feeder", max_kw=30, rated_kw=20),
        Node("lane", "a", max_kw=4),
        Node("b", "feeder", rated_kw=10),
    ]
    day = grid(
        nodes=nodes,
        base_load_kw=[[0] * 4, [1] * 4, [0] * 4, [2] * 4],
        node=[2, 1, 3, 0],
        arrival=[0] * 4,
        departure=3,
        energy_kwh=[9, 8, 8, 8],
        max_kw=8,
    )
    # The last EV has no transformer, so its target is a quarter of its charger.
    assert first_step_kw(day, (-0.5, 0)) == pytest.approx([4, 5, 3, 2], abs=1e-6)


def test_floors_fairness_and_losses():
    assert first_step_kw(grid(min_kw=4), (1, 0)) == pytest.approx([7, 0, 0])
    # The value falls from 4 to 0 over 8 kWh, and the price is 0.75 of the usual value of 1.
    shared = grid(arrival=[0], energy_kwh=8, fairness=1)
    assert first_step_kw(shared, (-1, 0)) == pytest.approx([6.5])
    dear = grid(arrival=[0, 0], max_kw=4, penalty_per_kwh=[1, 3], price_per_kwh=2)
    assert first_step_kw(dear, (1, -1)) == pytest.approx([0, 4])
    worn = grid(nodes=[Node("unit", rated_kw=2, aging=ProxyAging())], base_load_kw=[[5]])
    assert not first_step_kw(worn, (1, -1)).any()


def test_doubtful_stays_are_hedged():
    def first_pressing_step(stay_error):
        evs = {"count": 1, "stay_hours": [6, 6], "energy_kwh": [7, 7], "stay_error": stay_error}
        scenario = load_scenario("heat", evs=evs)
        trace = rollout(SiteControl.agent(lambda _: (-1, -1)), scenario, 3)
        day = trace.episode
        stated_steps = day.stated_departure[0] - day.arrival[0] + 1
        return np.flatnonzero(trace.power_kw[0])[0] - day.arrival[0], stated_steps

    assert first_pressing_step(0) == (21, 25)
    step, stated_steps = first_pressing_step(0.5)
    assert step == int(stated_steps * np.exp(-0.5) - 4)


@settings(max_examples=25)
@given(grids)
def test_no_limit_has_to_cut_a_request(day):
    env = single(day)
    env.reset()
    for action in random_controls(day.steps):
        seen, _, _, _, info = env.step(action)
        assert seen in env.observation_space
        assert info["delivered_kw"] == pytest.approx(info["requested_kw"], abs=1e-3)


def test_summaries_depend_on_neither_the_env_nor_the_slots():
    actions, wide = random_controls(96), load_scenario("S4", slots=50)
    expected = summaries(single("S4", "EVTransformer-v0"), actions)
    assert np.array_equal(summaries(single(wide, "EVTransformer-v0"), actions), expected)
    assert summaries(single("S4"), actions) == pytest.approx(expected, abs=1e-5)
    assert single("district").observation_space == single("S1").observation_space


@pytest.mark.filterwarnings("ignore:.*is different from the unwrapped version")
@pytest.mark.parametrize("discrete", [False, True])
def test_it_is_a_proper_wrapper(discrete):
    env = single("S1", "EVTransformer-v0", discrete=discrete)
    check_env(env, skip_render_check=True)
    env.reset(seed=1)
    action = env.action_space.sample()
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env)), gym.make(env.spec)]
    twins[-1].reset(seed=1)
    expected = env.step(action)[0]
    for twin in twins:
        assert np.array_equal(twin.step(action)[0], expected)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", ["vector_entry_point", "sync"])
def test_vector_envs_give_what_wrapped_single_envs_give(mode, kind):
    scenario = load_scenario("tariff", **SHORT)
    options = {"autoreset_mode": mode}
    options = options if kind != "sync" else {"vector_kwargs": options}
    ours = SiteControl(gym.make_vec("EVGrid-v0", 2, kind, scenario=scenario, **options))
    theirs = gym.vector.SyncVectorEnv([lambda: single(scenario)] * 2, autoreset_mode=mode)
    assert np.array_equal(ours.reset(seed=0)[0], theirs.reset(seed=0)[0])
    finals = 0
    for actions in random_controls(30, 2):
        (*got, infos), (*expected, their_infos) = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(got, expected)
        if "final_obs" in their_infos:
            np.testing.assert_equal([*infos["final_obs"]], [*their_infos["final_obs"]])
            finals += 1
        if mode is AutoresetMode.DISABLED and got[2].any():
            mask = got[2]
            both = [envs.reset(options={"reset_mask": mask})[0] for envs in (ours, theirs)]
            assert np.array_equal(*both)
    assert finals == (2 if mode is AutoresetMode.SAME_STEP else 0)


@pytest.mark.parametrize("native", [True, False])
def test_sb3_envs_give_what_wrapped_single_envs_give(native):
    scenarios = [load_scenario("district", **SHORT)] * 3
    if native:  # With other networks and lengths, so that one row ends alone.
        scenarios[1] = load_scenario("S2", step_hours=1, evs={"penalty": 0.5})
        bare = make_sb3_env(scenarios[:2], 3)
    else:
        bare = make_vec_env("EVGrid-v0", 3, env_kwargs={"scenario": scenarios[0]})
    envs, actions = SiteControl(bare), random_controls(12, 3)
    seen, seeds = [envs.reset()], bare.get_attr("episode_seed")
    for action in actions:
        summary, _, _, infos = envs.step(action)
        seen.append([i.get("terminal_observation", s) for i, s in zip(infos, summary, strict=True)])
    for row, scenario in enumerate(scenarios):
        expected = summaries(single(scenario), actions[:, row], seeds[row])
        assert np.array(seen)[:, row] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "S3", "wraps an env"),
        (lambda: gym.make("CartPole-v1"), "needs EVTransformer-v0"),
        (lambda: gym.make_vec("CartPole-v1", 2, "sync"), "needs EVTransformer-v0"),
        (lambda: single("S1"), "only once"),
        (lambda: gym.make("EVGrid-v0", observation="tables"), "flat observation"),
        (lambda: gym.wrappers.NormalizeObservation(gym.make("EVGrid-v0")), "SiteControl first"),
        (lambda: gym.wrappers.ClipAction(gym.make("EVGrid-v0")), "SiteControl first"),
        (lambda: VecNormalize(make_sb3_env("S1")), "VecNormalize has changed"),
    ],
)
def test_envs_that_it_cannot_read_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        SiteControl(make())


@pytest.mark.parametrize(
    ("discrete", "action"),
    [(False, [0, np.nan]), (False, [0] * 8), (False, 3), (True, -1), (True, 36), (True, 0.5)],
)
def test_bad_actions_play_nothing(discrete, action):
    env = single("S1", discrete=discrete)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(env.action_space.sample())
    env.reset()
    with pytest.raises(InputError, match="action"):
        env.step(action)
    assert env.step(env.action_space.sample())[0][0] == pytest.approx(1 / 96)


def test_it_needs_no_torch():
    code = "import sys; from baselines import SiteControl; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
