import io
import json
import re

import numpy as np
import pandas as pd
import power_grid_model as pgm
import pytest
import yaml
from grid_files import TRANSFORMER, grid_json, line

from evtx_bench.capacity import report
from evtx_bench.report import page
from evtx_gym import load_scenario, read_grid

# One home behind 0.03 Ω on every wire, which makes 0.06 Ω for a load between phase and neutral.
CABLE = line(1, 2, x_ohm_per_km=0, max_i_ka=1)
STIFF = TRANSFORMER | {"vk_percent": 0, "vkr_percent": 0}
STREET = """
network: {file: grid.json}
step_hours: 1
base_load: {scale: 0}
evs: {arrival: "18:00", stay_hours: 3, energy_kwh: 14, max_kw: 7, stay_error: 0}
phases: {min_pu: 0.95}
"""


@pytest.fixture
def capacity(cli, write, monkeypatch):
    def capacity(*options, cable=CABLE, scenario=STREET, home_mw=0.001, exits=0, renders=False):
        if not renders:  # That takes most of the time.
            monkeypatch.setattr(page, "figure_bytes", lambda *_: b"")
        home = {"bus": 2, "p_a_mw": home_mw, "p_b_mw": 0, "p_c_mw": 0}
        write(grid_json(trafo=[STIFF], line=[cable], load=[], asymmetric_load=[home]), "grid.json")
        command = ("capacity", "--scenario", write(scenario), "--seeds", "0:2", "--out", "out")
        return " ".join(cli(*command, *options, exits=exits).split())

    return capacity


def html(folder):
    return " ".join((folder / "out/report.html").read_text("utf-8").split())


def counts(folder):
    rows = pd.read_csv(folder / "out/side_by_side.csv")
    return rows.set_index(["control", "chargers"])["evs_per_day"].to_dict()


def test_voltage_binds_as_worked_by_hand(capacity, tmp_path):
    printed = capacity(renders=True)
    # Through a resistance, the power that leaves a voltage u is u (1 - u) U² / R.
    single_kw, three_kw = 0.95 * 0.05 * 400**2 / np.array([3 * 0.06, 0.03]) / 1000
    found = counts(tmp_path)
    assert found["uncontrolled", "single-phase"] == single_kw // 7 == 6
    assert found["uncontrolled", "three-phase"] == three_kw // 7 == 36
    held = 0.9525 * 0.0475 / (0.95 * 0.05)
    assert found["llf", "single-phase"] == held * single_kw * 4 // (0.99 * 14)
    first_screen, _, folded = html(tmp_path).partition("<details>")
    assert "at most 6 EVs a day with No control" in printed
    assert "the voltage at bus 2 falls under 0.95 pu on seed 0" in first_screen
    assert "held back by the voltage at bus 2" in first_screen
    assert "Drivers state their plans truly" in first_screen
    assert "not from a file: the EVs (each wants 14 kWh in a stay of 3 h)" in first_screen
    assert "one controller knows" in folded


def test_one_phase_fills_a_cable_three_times_as_soon(capacity, tmp_path):
    options = ("--agent", "uncontrolled", "--min-voltage-pu", "off")
    capacity(*options, cable=CABLE | {"max_i_ka": 0.1})  # 69.3 kW.
    assert list(counts(tmp_path).values()) == [23.1 // 7, 69.3 // 7]
    assert re.search(r"the rating of line [^<]*100 A", html(tmp_path))


def test_a_controller_keeps_a_cables_current_though_the_voltage_sags(capacity, tmp_path):
    cable = CABLE | {"r_ohm_per_km": 1.5, "max_i_ka": 0.1}  # 0.15 Ω, and 100 A.
    site = STREET.replace("max_kw: 7", "max_kw: 11").replace("energy_kwh: 14", "energy_kwh: 5")
    capacity("--agent", "llf", "--min-voltage-pu", "off", cable=cable, scenario=site)
    (found,) = pd.read_csv(tmp_path / "out/capacity.csv").itertuples()
    # At 100 A the cable loses 15 V of 231 V, so it delivers 64.8 kW and not 69.3 kW.
    most = 3 * 100 * (400 / 3**0.5 - 15) / 1000 * 4 / (0.99 * 5)
    assert found.binding == "delivered"
    assert 0.95 * most <= found.evs_per_day <= most


def test_a_controller_keeps_the_phases_that_charging_lifts_inside_the_band(capacity, tmp_path):
    scenario = STREET.replace("min_pu: 0.95", "min_pu: 0.8, max_pu: 1.03")
    capacity("--agent", "llf", cable=CABLE | {"r_ohm_per_km": 1.5}, scenario=scenario)
    assert pd.read_csv(tmp_path / "out/capacity.csv")["binding"].tolist() == ["delivered"]
    assert 1.02 < pd.read_csv(tmp_path / "out/curves.csv")["max_voltage_pu"].max() <= 1.03


def test_a_count_without_a_solution_is_not_drawn_as_a_voltage(capacity, monkeypatch, tmp_path):
    drawn, draw = {}, report.curve_figure
    monkeypatch.setattr(report, "curve_figure", lambda x, own: drawn.setdefault(x, draw(x, own)))
    capacity("--agent", "uncontrolled", cable=CABLE | {"r_ohm_per_km": 1.5})
    (figure,) = (one for limit, one in drawn.items() if limit.measure == "min_voltage_pu")
    assert figure.axes[0].get_ylim()[0] > 0.4
    assert pd.read_csv(tmp_path / "out/curves.csv")["min_voltage_pu"].min() == 0


def test_a_warning_on_the_grid_file_is_in_the_answer(capacity, tmp_path):
    capacity("--agent", "uncontrolled", "--max-evs", "1", home_mw=0)
    assert "its homes draw 0 kW" in html(tmp_path).partition("<details>")[0]


def test_homes_that_break_the_limit_by_themselves_leave_no_room(capacity):
    printed = capacity(scenario=STREET.replace("scale: 0", "scale: 5000"))
    assert printed.startswith("No count passes")
    assert "the AC flow has no solution" in printed


def test_a_limit_on_voltage_needs_voltages(capacity):
    assert "no voltages" in capacity("--min-voltage-pu", "0.9", scenario="base: S2", exits=2)
    assert "from 0.6 to 1.2" in capacity("--min-voltage-pu", "95", exits=2)


def lowest_by_power_grid_model(net, load_kw):
    """From the file's own tables and loads as [case, home, phase], the lowest voltage per case."""
    bus, cable, home, trafo = (
        pd.read_json(io.StringIO(net[name]["_object"]), orient="split")
        for name in ("bus", "line", "load", "trafo")
    )
    z = (cable["r_ohm_per_km"] + 1j * cable["x_ohm_per_km"]).to_numpy() * cable["length_km"].values
    (unit,) = trafo.itertuples()
    windings = {"u1": unit.vn_hv_kv * 1e3, "u2": unit.vn_lv_kv * 1e3, "sn": unit.sn_mva * 1e6}
    windings |= {"uk": unit.vk_percent / 100, "pk": unit.vkr_percent * unit.sn_mva * 1e4}
    windings |= {"winding_from": 2, "winding_to": 1, "clock": 5, "i0": 0, "p0": 0}
    taps = dict.fromkeys(("tap_side", "tap_pos", "tap_min", "tap_max", "tap_size"), 0)
    closed = {"from_status": 1, "to_status": 1}
    parts = {
        "node": {"id": bus.index, "u_rated": bus["vn_kv"] * 1e3},
        "line": {"id": 1000 + cable.index, "from_node": cable["from_bus"], **closed}
        | {"to_node": cable["to_bus"], "c1": 0, "c0": 0, "tan1": 0, "tan0": 0}
        | {"r1": z.real, "x1": z.imag, "r0": 4 * z.real, "x0": 4 * z.imag},
        "transformer": {"id": [2000], "from_node": unit.hv_bus, "to_node": unit.lv_bus}
        | (windings | taps | closed),
        "asym_load": {"id": 3000 + home.index, "node": home["bus"], "status": 1, "type": 0}
        | {"p_specified": 0, "q_specified": 0},
        "source": {"id": [4000], "node": unit.hv_bus, "status": 1, "u_ref": 1, "sk": 1e20},
    }
    data = {kind: pgm.initialize_array("input", kind, len(x["id"])) for kind, x in parts.items()}
    for kind, columns in parts.items():
        for name, values in columns.items():
            data[kind][name] = values
    update = pgm.initialize_array("update", "asym_load", load_kw.shape[:2])
    update["id"], update["p_specified"] = 3000 + home.index, 1000 * load_kw
    model = pgm.PowerGridModel(data)
    found = model.calculate_power_flow(symmetric=False, update_data={"asym_load": update})
    return found["node"]["u_pu"].min(axis=(1, 2))


def test_kerbers_village_takes_what_power_grid_model_alone_allows(real_data, capacity, tmp_path):
    path = real_data / "grids/kerber-dorf.json"
    fields = yaml.safe_load(STREET) | {"network": {"file": str(path), "home_kw": 1}}
    fields["base_load"] = {"floor_kw": 1, "peaks": [], "noise": 0}
    fields["phases"]["power_factor"], fields["evs"]["max_kw"] = 1, 7.4
    options = "--agent", "uncontrolled", "--seeds", "0:15", "--max-evs", "20"
    capacity(*options, scenario=yaml.safe_dump(fields))
    (found,) = pd.read_csv(tmp_path / "out/capacity.csv").itertuples()

    net, most = json.loads(path.read_text())["_object"], []
    site, homes = load_scenario(fields, evs={"count": 20}), read_grid(path).homes["node"].tolist()
    for episode in map(site.episode, range(15)):
        added_kw = np.zeros((20, 57, 3))
        added_kw[range(20), list(map(homes.index, episode.node)), episode.phases.ev_phase - 1] = 7.4
        most.append(lowest_by_power_grid_model(net, 1 / 3 + added_kw.cumsum(axis=0)))
    assert found.evs_per_day == (np.min(most, axis=0) < 0.95).argmax()
    assert found.by_median_day == (np.median(most, axis=0) < 0.95).argmax()
