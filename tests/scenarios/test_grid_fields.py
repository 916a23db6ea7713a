import numpy as np
import pytest

from evtx_gym import InputError, ProxyAging, ThermalAging, ThermalModel, load_scenario

pytestmark = pytest.mark.filterwarnings("error")

NETWORK = """
aging: {kind: thermal, life_price: 4}
thermal: {paper: plain}
evs: {max_kw: 11, min_kw: 2, energy_kwh: 10, penalty: 5}
base_load: {floor_kw: 10, peaks: [], noise: 0}
network:
  - {name: top, max_kw: 300}
  - {name: a, parent: top, rated_kw: 100, evs: {count: 2}, base_load: {scale: 2}}
  - name: b
    parent: top
    rated_kw: 50
    aging: {max_hot_spot_c: 110}
    thermal: {oil_minutes: 90}
    evs: {count: 1, max_kw: 22, penalty_per_kwh: 3}
  - {name: c, parent: top, rated_kw: 20, aging: proxy, base_load: {floor_kw: -4, scale: 1}}
"""


def test_drivers_has_the_days_of_heat_and_statements_with_the_stated_spread():
    days = [load_scenario("drivers").episode(seed) for seed in range(150)]
    for seed, day in enumerate(days[:5]):
        same = load_scenario("heat").episode(seed)
        for name in ("base_load_kw", "arrival", "departure", "energy_kwh", "ambient_c"):
            assert np.array_equal(getattr(day, name), getattr(same, name))
    stay = np.log(
        [(d.stated_departure - d.arrival + 1) / (d.departure - d.arrival + 1) for d in days]
    )
    energy = np.log([day.stated_energy_kwh / day.energy_kwh for day in days])
    assert [stay.mean(), stay.std()] == pytest.approx([0, 0.5], abs=0.02)
    assert [energy.min(), np.sqrt(np.mean(energy**2))] == pytest.approx([0, 0.6], abs=0.02)
    assert abs(np.corrcoef(np.abs(stay).flat, energy.flat)[0, 1]) < 0.05


def test_nodes_inherit_what_they_leave_unset(write):
    day = load_scenario(write(NETWORK)).episode(0)
    plain = ThermalModel(paper="plain")
    assert [node.aging for node in day.nodes] == [
        None,
        ThermalAging(4, 120, 100, plain),
        ThermalAging(4, 110, 50, ThermalModel(paper="plain", oil_minutes=90)),
        ProxyAging(2),
    ]
    assert day.base_load_kw[:, 17].tolist() == [0, 20, 0, -4]
    assert (day.node.tolist(), day.max_kw.tolist()) == ([1, 1, 2], [11, 11, 22])
    assert (day.min_kw.tolist(), day.penalty_per_kwh.tolist()) == ([2] * 3, [0.5, 0.5, 3])
    assert day.fairness == 0.75


def test_overrides_reach_the_nodes(write):
    day = load_scenario("district", evs={"stay_error": 0, "fairness": 0.2}).episode(0)
    assert np.array_equal(day.stated_departure, day.departure)
    assert (day.stated_energy_kwh > day.energy_kwh).all()
    assert day.fairness == 0.2
    changes = {"aging": {"life_price": 9}, "thermal": {"loss_ratio": 8}}
    for start in (write(NETWORK), load_scenario(write(NETWORK))):
        model = ThermalModel(paper="plain", oil_minutes=90, loss_ratio=8)
        assert load_scenario(start, **changes).nodes[2].aging == ThermalAging(9, 110, 50, model)


def test_aging_and_its_defaults(write):
    path = write("transformer: {rated_kw: 400, max_kw: 600}\naging: thermal")
    day = load_scenario(path, aging={"max_hot_spot_c": 130}).episode(0)
    assert day.nodes[0].aging == ThermalAging(4, 130, 400)
    assert (day.fairness, set(day.penalty_per_kwh)) == (0.75, {2})
    assert load_scenario(path, aging="none").nodes[0].aging is None
    assert load_scenario("heat", aging="thermal").nodes[0].aging.life_price == 3
    assert load_scenario("heat", aging={"kind": "proxy", "alpha": 3}).nodes[0].aging.alpha == 3


def test_penalties_replace_each_other():
    day = load_scenario("S4", evs={"penalty_per_kwh": 1.5}).episode(0)
    assert sorted(day.penalty_per_kwh) == [1.5] * 28 + [7.5] * 7
    day = load_scenario("drivers", evs={"penalty": 6}).episode(0)
    assert day.penalty_per_kwh * day.stated_energy_kwh == pytest.approx(6)
    day = load_scenario("S3", aging="thermal", evs={"penalty": None}).episode(0)
    assert set(day.penalty_per_kwh) == {2}


def test_a_built_in_can_become_a_network():
    scenario = load_scenario("S3", network=[{"name": "x", "rated_kw": 100, "evs": {"count": 35}}])
    day, before = scenario.episode(3), load_scenario("S3").episode(3)
    assert day.penalty == pytest.approx(before.penalty)
    assert not day.base_load_kw.any()


def test_prices_by_number_and_by_clock_time(write):
    assert set(load_scenario("tariff", price=-0.05).episode(0).price_per_kwh) == {-0.05}
    path = write("step_hours: 1\naging: none\nprice: {22:00: 0.1, 13:30: 0.5}")
    expected = (
        [0.1, 0.3] + [0.5] * 8 + [0.1] * 14
    )  # From noon, and the second step is half of each.
    assert load_scenario(path).episode(0).price_per_kwh == pytest.approx(expected)


def test_the_air_is_drawn_once_a_day_from_its_range():
    scenario = load_scenario("heat", ambient=[-5, 15], horizon_hours=48)
    air_c = np.array([scenario.episode(seed).ambient_c for seed in range(150)]).reshape(300, 96)
    assert (np.ptp(air_c, axis=1) == 0).all()
    assert len(set(air_c[:, 0])) == 300
    assert np.quantile(air_c, [0, 0.5, 1]) == pytest.approx([-5, 5, 15], abs=1.5)


def nodes(*lines):
    return "network:\n- {name: a, evs: {count: 1}}\n" + "".join(f"- {{{one}}}\n" for one in lines)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            nodes("name: b, parent: c", "name: c, parent: b"),
            "'b' comes before its parent 'c'.*cycle",
        ),
        (nodes("name: b, parent: A"), "'b' has an unknown parent 'A'. Did you mean 'a'"),
        (nodes("name: a, parent: a"), "Two nodes are named 'a'"),
        (nodes("name: b"), "'b' has no parent"),
        (nodes("name: b, parent: a, evs: {min_kw: 8}"), "Node 'b': evs.min_kw is 8, above"),
        (nodes("name: b, parent: a, evs: {stay_error: 1}"), "stay_error differs between nodes"),
        (nodes("name: b, parent: a, evs: {stated: recorded}"), "Node 'b'.*needs a `file`"),
        (nodes("name: b, parent: a, aging: thermal"), "Node 'b'.*needs a rated_kw"),
        (
            nodes("name: b, parent: a, rated_kw: 9, aging: {life_price: 1}") + "aging: proxy",
            "'b'.*kind: thermal",
        ),
        (
            nodes("name: b, parent: a, rated_kw: 9, thermal: {k11: 1}") + "aging: proxy",
            "'b'.*kind: thermal",
        ),
        (nodes("name: b, parent: a, max_kw: lots"), r"network.b.max_kw cannot be 'lots'[^\n]*$"),
        (nodes("name: b, parent: a, price: 1"), "network.b: price holds for the whole site"),
        (nodes("name: b, parent: a, transformer: {}"), "takes rated_kw and max_kw itself"),
        (nodes() + "evs: {count: 5}", "evs.count belongs to a node"),
        (nodes() + "base_load: {scale: 1}", "base_load belongs to a node"),
        (nodes() + "transformer: {rated_kw: 1, max_kw: 1}", "transformer belongs to a node"),
        ("network: [{name: a}]", "No node of the network has `evs`"),
        ("network: {name: a}", "give a list of nodes"),
        ("evs: {min_kw: 7.5}", "evs.min_kw is 7.5, above"),
        ("evs: {stated: recorded}", "no EVs come from a file"),
        ("evs: {penalty: 1, penalty_per_kwh: 1}", "Keep one"),
        ("aging: thermal\nthermal: {k21: 2}", "k21"),
        ("ambient: {min: 0, max: 9}", r"\[lowest, highest\]"),
        ("base: tariff\nprice: {adder_per_kwh: 1}", "neither a clock time nor beside a `file`"),
        ("price: {0:00: 1, 24:00: 2}", "same clock time"),
    ],
)
def test_a_bad_field_is_refused_by_name(write, text, message):
    with pytest.raises(InputError, match=message):
        load_scenario(write(text))


@pytest.mark.parametrize(
    ("base", "changes", "message"),
    [
        ("S3", {"price": 0.3}, "at most 0.11 to a typical EV"),
        ("tariff", {"price": 25}, "cheapest not to charge"),
        ("heat", {"transformer": {"alpha": 3}}, "transformer.alpha has no effect"),
        ("feeder", {"base_load": {"scale": 2}}, "base_load.scale has no effect"),
    ],
)
def test_a_change_that_would_mislead_gets_a_warning(write, base, changes, message):
    with pytest.warns(UserWarning, match=message):
        scenario = load_scenario(base, **changes)
    assert scenario.notes[0].startswith("Warning")
    with pytest.warns(UserWarning, match=message):
        load_scenario(write(str({"base": base, **changes})))
