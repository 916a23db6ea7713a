"""The rules on networks, worked by hand. Steps are one hour, and v is 2 unless a test says so."""

import numpy as np
import pytest
from grids import grid

import baselines
from evtx_gym import Node, ProxyAging, ThermalAging, rollout

TREE = [Node("feeder", max_kw=12), Node("lane", "feeder", max_kw=9), Node("yard", "feeder")]


def power_kw(name, day, **options):
    return rollout(baselines.make(name, day, **options), day).power_kw


def near(*values):
    return pytest.approx(np.array(values), abs=1e-4)


def test_edf_and_llf_keep_every_headroom_on_the_path():
    # The lane has 8 kW of room and the feeder 11. Laxities are 0.14, 0 and -1 hours.
    day = grid(
        nodes=TREE,
        base_load_kw=[[0] * 3, [1] * 3, [0] * 3],
        node=[1, 1, 2],
        departure=[0, 1, 2],
        energy_kwh=[6, 14, 28],
    )
    assert power_kw("edf", day)[:, 0] == near(6, 2, 3)
    assert power_kw("llf", day)[:, 0] == near(0, 4, 7)


def test_a_share_under_the_floor_passes_to_the_next_ev():
    # After the first EV 3 kW are left: under the second's floor, but enough to fill the third.
    day = grid(base_load_kw=[[0] * 3], departure=[0, 1, 2], energy_kwh=[20, 20, 1], min_kw=4)
    for name in ("urgency", "edf"):
        assert power_kw(name, day)[:, 0] == near(7, 0, 1)


@pytest.mark.parametrize(
    ("price", "expected"), [(0.6, (7, 7, 7)), (0.8, (7, 7, 0)), (1.5, (7, 0, 0))]
)
def test_urgency_waits_while_the_price_is_above_its_benefit(price, expected):
    # With 1, 2 and 3 hours after this one, the benefits are 2, 1 and 0.67.
    day = grid(
        nodes=[Node("cable")], base_load_kw=[[0] * 4], departure=[1, 2, 3], price_per_kwh=price
    )
    assert power_kw("urgency", day)[:, 0] == near(*expected)


@pytest.mark.parametrize(("fairness", "expected"), [(0, (7, 3)), (1, (3, 7))])
def test_fairness_puts_the_emptier_ev_first(fairness, expected):
    # In the second hour the first EV lacks 65%. At f = 1 its slope is 2.6, and the other's is 3.6.
    day = grid(
        base_load_kw=[[0, 0]],
        arrival=[0, 1],
        departure=1,
        penalty_per_kwh=[2, 1.8],
        fairness=fairness,
    )
    assert power_kw("urgency", day)[:, 1] == near(*expected)


def test_urgency_goes_by_statements():
    day = grid(base_load_kw=[[0] * 3], arrival=[0, 0], departure=[0, 2], stated_departure=[2, 1])
    assert power_kw("urgency", day)[:, 0] == near(3, 7)


def test_urgency_adds_the_slopes_along_the_path():
    # At 5 kW each slope is 0.1, so the first EV pays 0.2. Its 7 kW lift both to 0.24: too dear
    # for the second EV at 0.48, but not for the third, which hangs on the upper one alone.
    upper = Node("upper", rated_kw=10, aging=ProxyAging())
    lower = Node("lower", "upper", rated_kw=10, aging=ProxyAging())
    day = grid(
        nodes=[upper, lower],
        base_load_kw=[[0, 0], [5, 5]],
        node=[1, 1, 0],
        departure=1,
        penalty_per_kwh=[0.5, 0.4, 0.3],
    )
    assert power_kw("urgency", day)[:, 0] == near(7, 0, 7)
    assert power_kw("urgency", day, update_marginal_cost=False)[:, 0] == near(7, 7, 7)


@pytest.mark.parametrize(("margin", "expected"), [(0.99, 0), (1.01, 7)])
def test_urgency_weighs_the_thermal_slope(margin, expected):
    # The slope comes from the env: the cost of one hour at 100 kW, with and without 0.01 kW more.
    site = {"nodes": [Node("unit", rated_kw=100, aging=ThermalAging(50))], "arrival": [0]}
    costs = [
        rollout(baselines.make(name, day), day).aging_cost
        for day in [grid(**site, base_load_kw=[[100]], max_kw=0.01)]
        for name in ("proportional", "uncharged")
    ]
    slope = (costs[0] - costs[1]) / 0.01
    day = grid(**site, base_load_kw=[[100, 100]], departure=1, penalty_per_kwh=margin * slope)
    assert power_kw("urgency", day)[0, 0] == pytest.approx(expected)


def test_cheapest_waits_only_for_cheaper_steps_that_cover_its_stated_need():
    # The first fits in the two cheap hours. The second does not, the third says that it leaves
    # before them, and the fourth asks for more than it needs.
    day = grid(
        nodes=[Node("cable")],
        base_load_kw=[[0] * 4],
        arrival=[0] * 4,
        departure=3,
        stated_departure=[3, 3, 1, 9],
        energy_kwh=[10, 20, 10, 10],
        stated_energy_kwh=[10, 20, 10, 15],
        price_per_kwh=[0.3, 0.3, 0.1, 0.1],
    )
    expected = near([0, 0, 7, 3], [7, 0, 7, 6], [7, 3, 0, 0], [7, 0, 3, 0])
    assert power_kw("cheapest", day) == expected
