import json
import sys
from dataclasses import astuple

import numpy as np
import pytest
from grid_files import TAP, TRANSFORMER, buses, frame, grid_json, line, load, switch
from hypothesis import given
from hypothesis import strategies as st

from evtx_gym import GridEpisode, InputError, Phases, Trace, read_grid
from evtx_gym.problem.power_flow import ac_flow
from evtx_gym.readers.grids import tables
from evtx_gym.readers.grids.grid import kw_by_node, phases_of

CABLE = np.array([0.03, 0.008, 0.12, 0.032])  # 100 m, with Z0 = 4 Z1.
WINDINGS = np.array([0.012, 0.016, 0.012, 0.016])  # 3% and 4% of (0.4 kV)² / 0.4 MVA.
CABLE_KW = 3**0.5 * 0.4 * 200
RATIO = {"tap_changer_type": "Ratio"}
WARD = {"bus": 2, "ps_mw": 0.02, "qs_mvar": 0.005}
IMPEDANCE = {"from_bus": 2, "to_bus": 3, "sn_mva": 0.1}
IMPEDANCE |= dict.fromkeys(["rft_pu", "xft_pu", "rtf_pu", "xtf_pu"], 0.01)
TWO_STATIONS = {
    "bus": buses(4),
    "trafo": [TRANSFORMER | {"name": "North"}, TRANSFORMER | {"name": "South", "lv_bus": 3}],
    "line": [line(1, 2)],
}


@pytest.fixture
def read(write):
    def read(transformer=None, **changes):
        return read_grid(write(grid_json(**changes), "grid.json"), transformer)

    return read


def ohms(node):
    return astuple(node.impedance)


def noted(grid, words):
    return any(words in note for note in grid.notes)


def test_a_street_is_a_source_a_transformer_and_cables(read):
    grid = read()
    _, transformer, near, far = grid.nodes
    assert [node.parent for node in grid.nodes] == [None, "source", "trafo 0", "bus 2"]
    assert (grid.nominal_v, grid.source_pu) == (400, 1)
    assert (transformer.rated_kw, transformer.max_kw, transformer.aging) == (400, 600, None)
    assert ohms(transformer) == pytest.approx(WINDINGS)
    assert ohms(near) == ohms(far) == pytest.approx(CABLE)
    assert far.max_kw == pytest.approx(CABLE_KW, abs=1e-3)
    assert grid.homes[["node", "kw"]].to_numpy().tolist() == [[2, 2], [3, 2]]
    assert grid.solar.empty
    assert noted(grid, "Z0 = 4 · Z1")


def test_bare_cables_merge_and_dead_ends_go(read):
    lines = [line(2, 1, max_i_ka=0.1), line(2, 3), line(2, 4)]
    grid = read(bus=buses(5), line=lines, load=[load(3)])
    assert [node.name for node in grid.nodes] == ["source", "trafo 0", "bus 3"]
    assert ohms(grid.nodes[2]) == pytest.approx(2 * CABLE)
    assert grid.nodes[2].max_kw == pytest.approx(CABLE_KW / 2, abs=1e-3)
    assert grid.length_m == (0, 0, 200)


def test_homes_and_generators_are_scaled_and_in_the_order_of_their_indices(read):
    one_phase = {"bus": 2, "p_a_mw": 0, "p_b_mw": 0.003, "p_c_mw": 0.001}
    grid = read(
        load={7: load(2, 4, scaling=0.5), 3: load(3, 1), 5: load(3, in_service=False)},
        asymmetric_load=[one_phase],
        sgen=[load(3, 10, scaling=0.8, type="WP")],
        asymmetric_sgen=[one_phase],
        storage=[load(2, 0)],
    )
    assert grid.homes[["node", "kw"]].to_numpy().tolist() == [[3, 1], [2, 2], [2, 4]]
    assert grid.homes["share_2"].tolist() == pytest.approx([1 / 3, 1 / 3, 0.75])
    assert grid.solar["kw"].tolist() == [8, 4]
    assert noted(grid, "'WP'")


@pytest.mark.parametrize(
    ("changes", "source_pu", "ohm_factor"),
    [
        (TAP | RATIO, 1 / 0.95, 1),
        (TAP | RATIO | {"tap_side": "lv"}, 0.95, 0.95**2),
        (TAP | RATIO | {"tap_neutral": -3}, 1 / 1.025, 1),
        (TAP | RATIO | {"tap_step_degree": 90}, 1 / np.hypot(1, 0.05), 1),
        (TAP, 1, 1),
        ({key.replace("tap", "tap2"): value for key, value in TAP.items()}, 1, 1),
        (TAP | {"tap_changer_type": "Ideal"}, 1, 1),
        ({"vn_lv_kv": 0.42, "vn_hv_kv": 20.5}, 1.05 / 1.025, 1.05**2),
    ],
)
def test_taps_and_ratios_fold_into_the_source(read, changes, source_pu, ohm_factor):
    grid = read(trafo=[TRANSFORMER | changes])
    assert grid.source_pu == pytest.approx(source_pu)
    assert ohms(grid.nodes[1]) == pytest.approx(WINDINGS * ohm_factor, rel=1e-5)
    assert ohms(grid.nodes[2]) == pytest.approx(CABLE, rel=1e-5)


@pytest.mark.parametrize(("shifts", "source_pu"), [(False, 1 / 0.95), (True, 1)])
def test_a_tap_of_version_2_counts_without_a_type(read, shifts, source_pu):
    old = {key: value for key, value in TRANSFORMER.items() if key != "tap_changer_type"}
    grid = read(version="2.14.1", trafo=[old | TAP | {"tap_phase_shifter": shifts}])
    assert grid.source_pu == pytest.approx(source_pu)


def test_a_tap_may_come_from_a_table(read):
    tabular = TAP | {"tap_dependency_table": True, "id_characteristic_table": 4}
    step = {"id_characteristic": 4, "voltage_ratio": 0.96, "vk_percent": 10, "vkr_percent": 6}
    steps = [step | {"step": -1, "voltage_ratio": 0.98}, step | {"step": -2}]
    grid = read(trafo=[TRANSFORMER | tabular], trafo_characteristic_table=steps)
    assert grid.source_pu == pytest.approx(1 / 0.96)
    assert ohms(grid.nodes[1]) == pytest.approx(2 * WINDINGS, rel=1e-5)


@pytest.mark.parametrize(
    "cut",
    [
        {"switch": [switch(3, 1, "l", False)]},
        {"line": [line(1, 2), line(2, 3, in_service=False)]},
        {"bus": [*buses(3), {"vn_kv": 0.4, "in_service": False}]},
        {"line": [line(1, 2)], "switch": [switch(2, 3, "b", False)]},
        TWO_STATIONS | {"switch": [switch(0, 1, "t", False)]},
    ],
)
def test_what_is_cut_off_is_left_out_with_a_warning(read, cut):
    grid = read(**cut)
    assert (len(grid.nodes), len(grid.homes)) == (3, 1)
    assert noted(grid, "Warning: no source reaches load 1")


def test_a_closed_switch_fuses_buses_unless_it_has_an_impedance(read):
    fused = read(line=[line(1, 2)], switch=[switch(3, 2, "b", True, z_ohm=0)])
    assert fused.homes["node"].tolist() == [2, 2]
    apart = read(line=[line(1, 2)], switch=[switch(3, 2, "b", True, z_ohm=0.05)])
    assert apart.homes["node"].tolist() == [2, 3]
    assert np.hypot(*ohms(apart.nodes[3])[:2]) == pytest.approx(0.05)


def test_parallel_branches_divide_impedance_and_add_ratings(read):
    counted = read(trafo=[TRANSFORMER | {"parallel": 2}], line=[line(1, 2, parallel=2), line(2, 3)])
    listed = read(trafo=[TRANSFORMER] * 2, line=[line(1, 2), line(2, 1), line(2, 3)])
    for grid in (counted, listed):
        assert (grid.nodes[1].rated_kw, grid.nodes[1].max_kw) == (800, 1200)
        assert ohms(grid.nodes[1]) == pytest.approx(WINDINGS / 2)
        assert ohms(grid.nodes[2]) == pytest.approx(CABLE / 2)
        assert grid.nodes[2].max_kw == pytest.approx(2 * CABLE_KW, abs=1e-3)
    # The shorter of two takes three quarters of the load, and is full first.
    uneven = read(line=[line(1, 2), line(1, 2, length_km=0.3), line(2, 3)])
    assert uneven.nodes[2].max_kw == pytest.approx(CABLE_KW / 0.75, abs=1e-3)


def test_a_ring_is_refused_until_a_switch_opens_it(read):
    ring = [line(1, 2), line(2, 3), line(3, 1)]
    with pytest.raises(InputError, match=r"table line, row 1: it closes a ring, .*line 2"):
        read(line=ring, switch=[switch(3, 2, "l", True)])
    assert read(line=ring, switch=[switch(3, 2, "l", False)]).nodes == read().nodes


def test_higher_levels_are_referred_to_the_homes_voltage(read):
    grid = read(
        bus=[*buses(4), {"vn_kv": 20}],
        ext_grid=[{"bus": 4, "vm_pu": 1.02}],
        line=[line(1, 2), line(2, 3), line(4, 0, length_km=10)],
        load=[load(0, 500), load(3)],
    )
    assert ohms(grid.nodes[1]) == pytest.approx([3 / 50**2, 0.8 / 50**2, 0, 0])
    assert grid.nodes[1].max_kw == pytest.approx(50 * CABLE_KW)
    assert grid.homes["low_voltage"].tolist() == [False, True]
    assert (grid.nominal_v, grid.source_pu) == (400, 1.02)


def test_three_windings_feed_two_low_levels(read):
    windings = {"hv_bus": 0, "mv_bus": 1, "lv_bus": 2}
    for side, kv in (("hv", 20), ("mv", 0.8), ("lv", 0.4)):
        windings |= {f"vn_{side}_kv": kv, f"sn_{side}_mva": 0.4}
        windings |= {f"vk_{side}_percent": 10, f"vkr_{side}_percent": 6}
    grid = read(
        bus=[{"vn_kv": kv} for kv in (20, 0.8, 0.4, 0.8)],
        trafo=[],
        trafo3w=[windings],
        line=[line(1, 3)],
        load=[load(2), load(2), load(3)],
    )
    assert grid.nominal_v == 400
    assert [ohms(node) for node in grid.nodes if node.rated_kw][1:] == [pytest.approx(WINDINGS)] * 2
    assert ohms(grid.nodes[1]) == pytest.approx([0.012, 0.016, 0, 0])
    assert ohms(grid.nodes[grid.homes["node"][2]]) == pytest.approx(CABLE / 4)


def test_transformers_share_a_source_or_one_is_picked(read):
    assert [node.parent for node in read(**TWO_STATIONS).nodes if node.rated_kw] == ["source"] * 2
    north, south = TWO_STATIONS["trafo"]
    tapped = TWO_STATIONS | {"trafo": [north, south | TAP | RATIO]}
    with pytest.raises(InputError, match=r"cannot share one source.*`transformer`: 0 \(North\)"):
        read(**tapped)
    for wanted in ("South", 1, "1"):
        grid = read(wanted, **tapped)
        assert [node.name for node in grid.nodes] == ["source", "South"]
        assert (grid.source_pu, len(grid.homes)) == (pytest.approx(1 / 0.95), 1)
    with pytest.raises(InputError, match="Did you mean 'South'"):
        read("Soth", **tapped)


def test_several_sources_are_one_unless_their_grids_meet(read):
    sources = {
        "bus": [*buses(4), {"vn_kv": 20}],
        "ext_grid": [{"bus": 0, "vm_pu": 1.0}, {"bus": 4, "vm_pu": 1.0}],
        "trafo": [TRANSFORMER, TRANSFORMER | {"hv_bus": 4, "lv_bus": 3}],
    }
    assert len(read(**sources, line=[line(1, 2)]).homes) == 2
    for transformer in (None, 0):
        with pytest.raises(InputError, match="joins what ext_grid 0 and ext_grid 1 feed"):
            read(transformer, **sources)


def test_zero_sequence_comes_from_the_row_or_its_standard_type(read):
    zero = {"r0_ohm_per_km": 0.9, "x0_ohm_per_km": 0.1}
    grid = read(
        trafo=[TRANSFORMER | {"vk0_percent": 2.5, "vkr0_percent": 1.5}],
        line=[line(1, 2, **zero), line(2, 3, std_type="mine")],
        raw={"std_types": {"line": {"mine": zero}}},
    )
    assert ohms(grid.nodes[1])[2:] == pytest.approx(WINDINGS[2:] / 2)
    assert ohms(grid.nodes[2])[2:] == ohms(grid.nodes[3])[2:] == pytest.approx([0.09, 0.01])
    assert not noted(grid, "Z0")


def test_ratings_that_look_like_placeholders_are_noted(read):
    assert not noted(read(), "placeholder")
    assert noted(read(line=[line(1, 2), line(2, 3, r_ohm_per_km=1.2)]), "Warning: thick")
    unrated = read(line=[line(1, 2), line(2, 3, max_i_ka=99999)])
    assert unrated.nodes[3].max_kw is None
    assert noted(unrated, "placeholder")


def test_older_layouts_and_other_encodings_read_alike(read, write):
    net = json.loads(grid_json("2.0.1"))["_object"]
    for table in ("bus", "line"):
        split = json.loads(net[table]["_object"])
        columns = zip(split["columns"], zip(*split["data"], strict=True), strict=True)
        net[table]["_object"] = json.dumps(
            {name: dict(enumerate(cells)) for name, cells in columns}
        )
    for text in (json.dumps(net), json.dumps({"_object": json.dumps(net)})):
        assert read_grid(write(text, "old.json", "utf-16")).nodes == read().nodes


def test_nothing_that_the_file_names_is_imported(read):
    named = {"_module": "tabnanny", "_class": "check"}
    grid = read(raw={"load": frame([load(3)]) | named}, controller=[{"object": named}])
    assert "tabnanny" not in sys.modules
    assert noted(grid, "1 in controller")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": "1.6.1"}, "pandapower 1"),
        ({"version": None, "load": [{"bus": 2, "p_kw": 2}]}, "pandapower 1"),
        ({"line": {5: line(1, 9)}}, "table line, row 5: to_bus is 9"),
        ({"line": [line(1, 2, length_km=-1)]}, "table line, row 0: length_km must be"),
        ({"line": [line(1, 2, r_ohm_per_km=None)]}, "row 0: r_ohm_per_km is empty"),
        ({"line": [line(0, 2)]}, "row 0: it joins bus 0 of 20 kV"),
        ({"load": [load(2), load(3, p_mw="2,5")]}, "table load, row 1: p_mw must be"),
        ({"load": [load(2, in_service="no")]}, "in_service must be true or false"),
        ({"switch": [switch(2, 7, "l", False)]}, "table switch, row 0: element is 7"),
        ({"storage": [load(2)]}, "table storage, row 0: the model has no storage"),
        ({"gen": [load(2, vm_pu=1)]}, "the model has no gen"),
        ({"shunt": [{"bus": 3, "p_mw": 0, "q_mvar": -0.01}]}, "the model has no shunt"),
        ({"dcline": [{"from_bus": 1, "to_bus": 3}]}, "the model has no dcline"),
        ({"load": [load(2, const_z_p_percent=50)]}, "const_z_p_percent is not 0"),
        ({"ward": [WARD | {"pz_mw": 0.01}]}, "pz_mw is not 0"),
        ({"sgen": [load(2, -3)]}, "table sgen, row 0: its power is negative"),
        ({"line": [line(1, 2)], "impedance": [IMPEDANCE | {"xtf_pu": 0.02}]}, "its xtf_pu"),
        ({"line": [line(1, 2)], "impedance": [IMPEDANCE | {"bf_pu": 0.02}]}, "its bf_pu"),
        ({"trafo": [TRANSFORMER, TRANSFORMER | {"shift_degree": 150}]}, "same tap and shift"),
        ({"trafo": [TRANSFORMER | {"pfe_kw": 5}]}, "pfe_kw must be a number from 0 to 4,"),
        ({"trafo": [TRANSFORMER | {"i0_percent": 5}]}, "i0_percent must be"),
        ({"ext_grid": []}, "ext_grid"),
        ({"trafo": [TRANSFORMER | {"vkr_percent": 6}]}, "table trafo, row 0: vkr_percent"),
        ({"trafo": [TRANSFORMER | {"hv_bus": 1, "lv_bus": 0}]}, "vn_hv_kv is 20, but"),
        ({"trafo": [TRANSFORMER, TRANSFORMER | TAP | RATIO]}, "row 1: it runs beside trafo 0"),
        ({"raw": {"line": {"_object": '{"columns": ["a"'}}}, "table line is damaged"),
        ({"raw": {"bus": {"columns": ["a"], "index": [4], "data": [[]]}}}, "table bus, row 4"),
    ],
)
def test_a_damaged_file_is_refused_by_table_and_row(read, changes, message):
    with pytest.raises(InputError, match=rf"grid\.json: .*{message}"):
        read(**changes)


@pytest.mark.parametrize("text", ["", "a,b", "{}", grid_json()[:300], '{"a":' * 100_000], ids=len)
def test_what_is_no_grid_says_how_to_save_one(write, text):
    with pytest.raises(InputError, match="to_json"):
        read_grid(write(text, "grid.json"))


def test_an_oversized_file_is_refused(read, monkeypatch):
    chain = {"bus": buses(300), "line": [line(bus, bus + 1) for bus in range(1, 299)]}
    assert len(read(**chain, load=[load(299)]).nodes) == 3
    with pytest.raises(InputError, match=r"table bus, row 200: .*200 in a row"):
        read(**chain, load=[load(bus) for bus in range(300)])
    monkeypatch.setattr(tables, "MAX_ROWS", 299)
    with pytest.raises(InputError, match="table bus is past the limit of 299 rows"):
        read(**chain)
    monkeypatch.setattr(tables, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="more than the limit"):
        read()


@given(st.data())
def test_any_wrong_cell_is_read_or_refused(tmp_path_factory, data):
    rows = {
        "bus": [{"vn_kv": kv, "name": "a"} for kv in (20, 0.4, 0.4, 0.4)],
        "ext_grid": [{"bus": 0, "vm_pu": 1}],
        "trafo": [TRANSFORMER | TAP | RATIO],
        "line": [line(1, 2, parallel=1), line(2, 3, std_type="a")],
        "load": [load(3, scaling=1, type="wye")],
        "switch": [switch(2, 1, "l", True)],
    }
    row = data.draw(st.sampled_from([row for table in rows.values() for row in table]))
    odd = [None, 0, -1, 1.5, 2, 1e308, 10**400, float("inf"), True, "", "b", [], {"a": 1}]
    row[data.draw(st.sampled_from(sorted(row)))] = data.draw(st.sampled_from(odd))
    path = tmp_path_factory.getbasetemp() / "odd.json"
    path.write_text(grid_json(**rows))
    try:
        grid = read_grid(path)
    except InputError:
        return
    assert np.isfinite([grid.source_pu, *grid.homes["kw"]]).all()


@pytest.mark.parametrize("name", ["kerber-dorf", "cigre-lv", "ieee-european", "simbench-rural2"])
def test_public_grids_match_their_reference_voltages(real_data, name):
    expected = json.loads((real_data / "grids/expected.json").read_text())[f"{name}.json"]
    grid, case = read_grid(real_data / f"grids/{name}.json"), expected["with_evs"]
    assert [node.rated_kw for node in grid.nodes if node.rated_kw] == expected["transformers"]
    found = [len(grid.homes), grid.homes["kw"].sum(), grid.solar["kw"].sum(), grid.source_pu]
    assert found == pytest.approx(
        [expected[key] for key in ("homes", "base_kw", "solar_kw", "source_pu")]
    )
    homes, evs = grid.homes["node"].to_numpy(), np.arange(case["evs"])
    phases = Phases(evs % 3 + 1, None, grid.nominal_v, grid.source_pu, power_factor=1)
    base_kw = np.bincount(homes, minlength=len(grid.nodes))[:, None]
    at = homes[evs * case["k"]]
    episode = GridEpisode(grid.nodes, 1, base_kw, at, 0 * evs, 0, 7.4, 7.4, 1, phases=phases)
    trace = Trace(episode, np.full((len(evs), 1), 7.4))
    assert trace.voltage_pu[homes].min() == pytest.approx(case["min_pu"], abs=0.004)
    assert trace.ac_voltage_pu[homes].min() == pytest.approx(case["min_pu"], abs=1e-4)


def as_filed(grid, with_sun=True):
    """The homes' voltages, and each node's current in kVA, at the file's own powers."""
    solar_kw = kw_by_node(grid, grid.solar)[:, None] * with_sun
    net_kw = kw_by_node(grid, grid.homes)[:, None] - solar_kw
    more = {"phases": phases_of(grid, grid.homes), "solar_kw": solar_kw}
    flow = ac_flow(GridEpisode(grid.nodes, 1, net_kw, *[()] * 5, 0, **more), np.zeros((0, 1)))
    return flow.voltage_pu[grid.homes["node"]], 3 * flow.current_kva.max(axis=(1, 2))


def by_phase(kva, **changes):
    cells = {f"p_{phase}_mw": part.real / 1000 for phase, part in zip("abc", kva, strict=True)}
    cells |= {f"q_{phase}_mvar": part.imag / 1000 for phase, part in zip("abc", kva, strict=True)}
    return [{"bus": 3} | cells | changes]


MOTOR = {"bus": 3, "pn_mech_mw": 0.045, "cos_phi": 0.8}
MOTOR |= {"efficiency_percent": 90, "loading_percent": 80}


# The lowest and highest voltage and the transformer's loading are those of pandapower 3.5.6.
@pytest.mark.parametrize(
    ("tables", "pu", "margin_pu", "percent"),
    [
        ({"motor": [MOTOR], "ward": [WARD]}, [0.96909, 0.97838], 1e-5, 17.88),
        (
            {"load": [load(3, 3, q_mvar=0.001)], "asymmetric_sgen": by_phase([0, 20 - 6j, 0])},
            [0.97758, 1.04043],
            1e-5,
            14.44,
        ),
        (
            {"asymmetric_load": by_phase([30 + 5j, 4, 0], type="delta")},
            [0.9723, 0.9966],
            1e-3,
            14.26,
        ),
        ({"asymmetric_load": by_phase([10, -10, 0])}, [0.97243, 1.03297], 1e-3, 7.5),
    ],
)
def test_voltages_and_loading_are_those_of_pandapower(read, tables, pu, margin_pu, percent):
    voltage, kva = as_filed(read(**{"load": []} | tables))
    assert [voltage.min(), voltage.max()] == pytest.approx(pu, abs=margin_pu)
    assert kva[1] / 4 == pytest.approx(percent, abs=0.25)


@pytest.mark.parametrize(
    ("name", "pu", "percent"),
    [
        ("kerber-dorf", [0.95497, 0.98525], [88.05]),
        ("cigre-lv", [0.91227, 0.98089], [84.73, 70.66, 85.25]),
        ("ieee-european", [0.99624, 1.06797], [12.59]),
        ("simbench-rural2", [0.98779, 1.0099], [39.62]),
    ],
)
def test_public_grids_match_pandapower_with_their_kvar_and_sun(real_data, name, pu, percent):
    voltage, kva = as_filed(grid := read_grid(real_data / f"grids/{name}.json"))
    assert [voltage.min(), voltage.max()] == pytest.approx(pu, abs=1e-3)
    loadings = [100 * kva[n] / node.rated_kw for n, node in enumerate(grid.nodes) if node.rated_kw]
    assert loadings == pytest.approx(percent, rel=0.01)


def test_only_loads_at_the_homes_level_set_the_power_factor_and_only_homes_take_evs(read):
    grid = read(load=[load(0, 900, q_mvar=2), load(2, 0)], motor=[MOTOR])
    assert (grid.power_factor, grid.homes["low_voltage"].tolist()) == (0.8, [False, True, False])


def test_a_changed_home_keeps_its_shape_if_it_has_one(read):
    grid = read(load=[load(2, 0)], asymmetric_load=by_phase([4 + 3j, 0, 0]))
    phases = phases_of(grid, grid.homes.assign(kw=1.5))
    assert phases.base_shares[2:] == pytest.approx(np.array([[1 / 3] * 3, [1, 0, 0]]))
    assert phases.base_kvar_shares[2:] == pytest.approx(np.array([[0.25] * 3, [0.75, 0, 0]]))


@pytest.mark.parametrize(
    ("tables", "node"),
    [
        ({"switch": [switch(2, 1, "l", True, in_ka=0.05)]}, 3),
        ({"switch": [switch(1, 0, "t", True, in_ka=0.05)]}, 1),
        ({"switch": [switch(2, 3, "b", True, in_ka=0.05)], "line": [line(1, 2)]}, 3),
    ],
)
def test_a_switch_limits_by_its_rated_current(read, tables, node):
    grid = read(**tables)
    assert grid.nodes[node].max_kw == pytest.approx(CABLE_KW / 4, abs=1e-3)
    assert (grid.limited_by[node], grid.limited_by[2]) == ("switch 0, 50 A", "line 0, 200 A")


def test_an_empty_zero_sequence_value_is_the_ordinary_one_and_earthing_counts_thrice(read):
    grid = read(trafo=[TRANSFORMER | {"vk0_percent": 5, "vkr0_percent": 0, "xn_ohm": 0.01}])
    assert ohms(grid.nodes[1])[2:] == pytest.approx([0.012, 0.046])


def test_the_core_of_a_delta_transformer_lies_beside_its_high_side(read):
    """A core that is as large as the high side's half of the leakage leaves three quarters."""
    core = {"mag0_percent": 50, "mag0_rx": 0.75, "si0_hv_partial": 0.5}
    for group, share in ("Dyn5", 0.75), ("Yzn5", 1):
        grid = read(trafo=[TRANSFORMER | core | {"vector_group": group}])
        assert ohms(grid.nodes[1])[2:] == pytest.approx(share * WINDINGS[2:])


def test_a_grid_of_medium_voltage_takes_no_single_phase_load(read):
    grid = read(bus=buses(3, kv=20), trafo=[], line=[line(0, 2)], load=[load(2)])
    assert "no low-voltage grid" in grid.no_single_phase


@pytest.mark.parametrize("group", ["Dyn5", "Yzn11", "Dzn0", "Yyn0", "YNyn", "Dy5", "YNd"])
def test_vector_groups_that_take_no_single_phase_load(read, group):
    typed = {"trafo": [TRANSFORMER | {"std_type": "mine"}]}
    typed["raw"] = {"std_types": {"trafo": {"mine": {"vector_group": group}}}}
    if group in ("Dyn5", "Yzn11", "Dzn0"):
        assert not read(**typed, asymmetric_load=by_phase([1, 0, 0])).no_single_phase
        return
    assert group in read(**typed).no_single_phase
    with pytest.raises(InputError, match=f"uneven.*{group}"):
        read(**typed, asymmetric_load=by_phase([1, 0, 0]))


def test_a_weak_source_takes_no_single_phase_load(read):
    weak, strong = (read(ext_grid=[{"bus": 0, "vm_pu": 1, "s_sc_max_mva": s}]) for s in (10, 100))
    assert ("s_sc_max_mva" in weak.no_single_phase, strong.no_single_phase) == (True, "")


def test_capacitance_is_refused_where_it_lifts_the_voltage(read):
    def fed_through(km):
        cable = line(4, 0, length_km=km, x_ohm_per_km=0.12, c_nf_per_km=300)
        above = {"bus": [*buses(4), {"vn_kv": 20}], "ext_grid": [{"bus": 4, "vm_pu": 1}]}
        return read(**above, line=[line(1, 2), line(2, 3), cable])

    assert len(fed_through(5).homes) == 2
    with pytest.raises(InputError, match=r"capacitance.*c_nf_per_km"):
        fed_through(20)  # An open cable rises by X B / 2, which is 0.002 pu here.


def test_an_idle_tap_and_loads_of_zero_are_noted(read):
    assert noted(read(trafo=[TRANSFORMER | TAP | RATIO | {"tap_neutral": None}]), "tap_neutral")
    assert noted(read(load=[load(2, 0)]), "home_kw")
