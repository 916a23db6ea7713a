"""The tables, against `decode_observation` of the same state, and the checks of that function."""

import pickle
from dataclasses import asdict, replace

import numpy as np
import pytest
from grids import grids, play, sites
from hypothesis import given, settings
from hypothesis import strategies as st

from evtx_gym import InputError, load_scenario
from evtx_gym.envs.decoding import decode_observation
from evtx_gym.envs.simulator import Simulator
from evtx_gym.envs.tables import COLUMNS, Tables
from evtx_gym.scenarios.loading import resolve

SPAN_EDGES = (0, 1, 2, 3, 5, 7, 10, 14, 20)


def both_forms(scenario, steps=None, grid=True, action=None):
    """The flat observation and the tables of each step of one episode."""
    scenarios, row, random = [resolve(scenario)], np.zeros(1, int), np.random.default_rng(0)
    simulator = Simulator(scenarios, 1, grid=grid)
    tables = Tables(scenarios, simulator.batch)
    simulator.reset(row, row.astype(np.uint64))
    played = [(simulator.observe(row), tables.observe())]
    for _ in range(scenarios[0].steps if steps is None else steps):
        actions = random.uniform(-1, 1, simulator.action_shape)
        flat = simulator.step(actions if action is None else 0 * actions + action)[0]
        played.append((flat, tables.observe()))
    by_step = [{key: values[0] for key, values in table.items()} for _, table in played]
    assert all(tables.space.contains(table) for table in by_step)
    return [flat[0] for flat, _ in played], by_step


def expected_evs(seen, size_kw, money):
    max_kw, hours = np.maximum(seen.max_kw, 1e-12), seen.step_hours
    needed = seen.energy_left_kwh / max_kw
    columns = {
        "connected": seen.connected,
        "hours_connected": seen.hours_connected / 4,
        "hours_left": seen.hours_left / 4,
        "hours_needed": needed / 4,
        "share_left": seen.energy_left_kwh / np.maximum(seen.energy_kwh, 1e-30),
        "can_take": np.minimum(needed / hours, 1),
        "must_take": np.clip((needed - np.maximum(seen.hours_left - hours, 0)) / hours, 0, 1),
        "max_kw": seen.max_kw / size_kw[seen.node],
        "min_kw": seen.min_kw / max_kw,
        "penalty_per_kwh": seen.penalty_per_kwh / money,
    }
    if cells := seen.batteries:
        spare_kwh = (cells.soc - cells.reserve_soc) * cells.capacity_kwh * cells.efficiency
        gives = cells.discharge_kw > 0
        columns |= {"is_storage": cells.stationary, "soc": cells.soc, "taper_soc": cells.taper_soc}
        columns["discharge_kw"] = cells.discharge_kw / max_kw
        columns["hours_spare"] = gives * spare_kwh / np.maximum(cells.discharge_kw, 1e-12) / 4
        columns["wear_per_kwh"] = cells.wear_per_kwh / money
    if phases := seen.phases:
        shares = np.vstack([np.full(3, 1 / 3), np.eye(3)])[phases.phase]
        lowest_pu = np.where(shares > 0, phases.voltage_pu[seen.node], np.inf).min(axis=1)
        columns |= {f"phase_{p + 1}": shares[:, p] for p in range(3)}
        columns["last_kw"] = phases.last_kw / max_kw
        columns["voltage_margin"] = (lowest_pu - phases.min_pu) / 0.05
    return {name: values * seen.connected for name, values in columns.items()}


def expected_nodes(seen, size_kw, money):
    nodes = seen.nodes
    columns = {
        "size": size_kw / size_kw[0],
        "base_load_kw": nodes.base_load_kw / size_kw,
        "headroom_kw": np.minimum(nodes.headroom_kw / size_kw, 4),
        "max_kw": np.minimum(nodes.max_kw / size_kw, 4),
        "life_price": 100 * nodes.life_price / (money * size_kw),
        "proxy_price": 10 * (nodes.alpha > 0) / (money * size_kw * seen.step_hours),
        "alpha": nodes.alpha / 4,
        "usual_base_load_kw": nodes.usual_base_load_kw / size_kw,
    }
    for name in ("top_oil_c", "hot_spot_c", "max_hot_spot_c"):
        columns[name] = getattr(nodes, name) / 100
    for span, hours in enumerate(SPAN_EDGES[1:]):
        for name in ("base_load_ahead_kw", "arriving_ahead_kw"):
            columns[f"{name}_{hours}h"] = getattr(nodes, name)[:, span] / size_kw
    if sun := seen.sun:
        columns["solar_kw"] = sun.solar_kw / size_kw
        columns["usual_solar_kw"] = sun.usual_solar_kw / size_kw
    if phases := seen.phases:
        columns["low_voltage_margin"] = (phases.voltage_pu.min(axis=1) - phases.min_pu) / 0.05
        columns["high_voltage_margin"] = (phases.max_pu - phases.voltage_pu.max(axis=1)) / 0.05
    return columns


def expected_site(seen, size_kw, money):
    angle, steps = seen.clock_hour * np.pi / 12, round(seen.hours_to_end / seen.step_hours)
    columns = {name: getattr(seen, name) for name in COLUMNS["site"] if hasattr(seen, name)}
    columns |= {"clock_sin": np.sin(angle), "clock_cos": np.cos(angle), "max_kw_soon": 4}
    columns |= {"hours_to_end": seen.hours_to_end / 24, "ambient_c": seen.ambient_c / 100}
    columns |= {"has_phases": seen.phases is not None}
    prices = seen.prices_ahead[:steps] / money
    columns["price"] = columns["export_price"] = prices[0]
    edges = [1 + int(hours / seen.step_hours + 0.5) for hours in SPAN_EDGES]
    for hours, first, end in zip(SPAN_EDGES[1:], edges, edges[1:], strict=False):
        inside = prices[first : max(end, first + 1)]
        columns[f"price_ahead_{hours}h"] = inside.mean() if len(inside) else prices[-1]
    if meter := seen.meter:
        columns["export_price"] = meter.export_prices_ahead[0] / money
        columns["peak_price"] = meter.peak_price_per_kw / money
        columns["peak_kw"] = meter.peak_kw / size_kw[0] * (meter.peak_price_per_kw > 0)
        columns["max_kw_soon"] = min(meter.max_kw_ahead[: edges[3]].min() / size_kw[0], 4)
    return columns


def assert_agree(scenario, money, first_kw=None):
    for flat, table in zip(*both_forms(scenario), strict=True):
        seen = decode_observation(flat, scenario)
        assert np.array_equal(table["node_parent"], seen.nodes.parent)
        assert np.array_equal(table["ev_node"], seen.node)
        gives = seen.batteries.discharge_kw > 0 if seen.batteries else False
        assert np.array_equal(table["mask"], (seen.energy_left_kwh > 0) | gives)
        if seen.progress == 1:
            continue
        size_kw = np.where(seen.nodes.rated_kw > 0, seen.nodes.rated_kw, seen.nodes.max_kw)
        for node in np.flatnonzero(np.isinf(size_kw)):
            size_kw[node] = size_kw[seen.nodes.parent[node]] if node else first_kw
        for key, expected in (
            ("evs", expected_evs),
            ("nodes", expected_nodes),
            ("site", expected_site),
        ):
            columns = expected(seen, size_kw, money)
            for name, values in zip(COLUMNS[key], table[key].T, strict=True):
                if "arrivals" not in name:
                    wanted = np.clip(columns.get(name, 0.0), -10, 10)
                    assert np.allclose(values, wanted, rtol=1e-4, atol=1e-4), name


@settings(max_examples=15)
@given(st.one_of(grids, sites))
def test_tables_agree_with_the_decoded_observation(day):
    root = day.nodes[0]
    if not (root.rated_kw or root.max_kw):
        day = replace(day, nodes=[replace(root, max_kw=40), *day.nodes[1:]])
    assert_agree(day, money=1)  # A single episode has no training days to give another unit.


def test_a_task_is_scaled_by_its_ratings_and_its_training_days():
    assert_agree(load_scenario("solar", step_hours=2), money=2)
    flats, tables = both_forms("heat", steps=60)
    nodes = dict(zip(COLUMNS["nodes"], tables[-1]["nodes"].T, strict=True))
    # All EVs of the day have come by then, and it has as many as any other.
    assert decode_observation(flats[-1]).arrivals > 10
    assert (nodes["arrivals"], nodes["usual_arrivals"]) == pytest.approx((1, 1))


def test_both_envs_give_the_same_tables():
    on_paper, on_grid = (both_forms("S4", grid=grid)[1] for grid in (False, True))
    for first, second in zip(on_paper, on_grid, strict=True):
        for key, values in first.items():
            assert np.allclose(values, second[key], atol=1e-5), key


@settings(max_examples=15)
@given(st.one_of(grids, sites), st.integers(0, 99))
def test_tables_hold_no_true_departure_or_need_and_no_future(day, now):
    now %= day.steps
    later, coming = np.arange(day.steps) > now, day.arrival > now
    changes = {
        "departure": np.where(day.departure >= now, day.steps - 1, day.departure),
        "base_load_kw": day.base_load_kw + 7 * later,
        "ambient_c": day.ambient_c + 9 * later,
        "penalty_per_kwh": np.where(coming, 9, day.penalty_per_kwh),
    }
    if day.batteries is None:  # A battery's state of charge shows the need in any observation.
        day = replace(day, stated_energy_kwh=day.energy_kwh + 5)
        changes["energy_kwh"] = day.energy_kwh + 3
    first, second = (
        both_forms(one, now, action=-1)[1][-1] for one in (day, replace(day, **changes))
    )
    for key in ("site", "nodes", "node_parent"):
        assert np.array_equal(first[key], second[key]), key
    for key in ("evs", "mask", "ev_node"):  # Each episode has as many slots as it needs.
        rows = (table[key][table["evs"][:, 0] > 0] for table in (first, second))
        assert np.array_equal(*rows), key


def test_a_decoded_observation_is_plain_data():
    flat = play("solar", np.zeros((30, load_scenario("solar").slots)))[1][-1]
    seen = decode_observation(flat, "solar")
    values, soc = asdict(seen), seen.batteries.soc.copy()
    flat[:] = 0
    assert vars(seen).keys() == values.keys()
    assert soc.any()
    assert np.array_equal(pickle.loads(pickle.dumps(seen)).batteries.soc, soc)


@pytest.mark.parametrize(
    ("played", "named", "fact"),
    [
        ("district", "heat", "nodes"),
        ("heat", "district", "slots"),
        ("heat", "drivers", "stay_error"),
        ("heat", {"base": "heat", "transformer": {"rated_kw": 90}}, "rated_kw"),
        ("tariff", "v2g", "features"),
        ("S3", "heat", "env"),
        ("S3", {"base": "S3", "slots": 40}, "slots"),
        ("S3", {"base": "S3", "start_time": "06:00"}, "clock"),
        ("S3", {"base": "S3", "transformer": {"max_kw": 150}}, "limit"),
    ],
)
def test_decoding_refuses_another_scenario(played, named, fact):
    flats = np.array(both_forms(played, steps=96, grid=played != "S3")[0])
    decode_observation(flats, played)
    decode_observation(flats, [named, played])
    with pytest.raises(InputError, match=fact):
        decode_observation(flats[20], named)


def test_decoding_refuses_tables_and_normalised_values():
    flats, tables = both_forms("S3", steps=30, grid=False)
    with pytest.raises(InputError, match="COLUMNS"):
        decode_observation(tables[-1])
    with pytest.raises(InputError, match="normalise"):
        decode_observation((flats[-1] - np.mean(flats, axis=0)) / (np.std(flats, axis=0) + 1), "S3")
