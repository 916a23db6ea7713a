"""What reports say of batteries, sun and voltage, and what they say so as not to mislead."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from grids import grid
from standings import cells, standing

from evtx_bench.report.standings import boards
from evtx_bench.report.standings.verdicts import answer
from evtx_bench.report.tables import gap_closed
from evtx_bench.scoring.measures import measure_episode, starts
from evtx_gym import Batteries, Impedance, Meter, Node, Phases, Trace, load_scenario

SITE = Path(__file__).parents[1] / "format-1/site.yaml"
HEAT = load_scenario("heat", step_hours=2)


def said(one):
    return " ".join(answer([one]))


def test_the_verdict_names_the_hottest_agent_and_the_worst_day():
    one = standing(HEAT, range(4), llf="llf", uncontrolled="uncontrolled")
    days = one.days("uncontrolled").set_index("seed")
    hottest, seed = days["peak_hot_spot_c"].max(), days["peak_hot_spot_c"].idxmax()
    assert one.featured == ["llf"]
    assert f"passes 140 °C. It reaches {hottest:.0f} °C (seed {seed}) under uncontrolled" in said(
        one
    )
    assert f"the load reaches {one.days('llf')['peak_kw'].max():.1f} kW (seed" in said(one)
    row = cells(boards.transformers(one), "uncontrolled*")
    assert row["mean peak kW"] == f"{days['peak_kw'].mean():.1f}" != row["highest kW"]
    assert (row["highest kW"], row["worst day"]) == (f"{days['peak_kw'].max():.1f}", f"seed {seed}")


def test_the_answer_says_what_it_assumes_of_drivers_and_heat():
    paper, priced = (said(standing(load_scenario("S1", **one))) for one in ({}, {"price": 1e-12}))
    assert "played over and over" in paper
    assert "first base load" in priced
    assert "assumed to state" in paper
    assert "assumed to state" not in said(standing(load_scenario(HEAT, evs={"stay_error": 0.5})))


def test_a_few_days_that_all_agree_are_not_called_a_tie():
    one = standing("S1", range(3), mine="optimum")
    one.board["vs_urgency_margin"] = 1e3
    assert re.search("is cheaper on 3 of 3 days .* play more seeds", said(one))
    assert [gap_closed(0.9971, 0.0042), gap_closed(0.5, 0.0001)] == ["0.997 ±0.004", "0.50 ±0.01"]


def test_a_week_is_not_called_a_day(cli, write, tmp_path):
    week = write("base: S1\nstep_hours: 2\nhorizon_hours: 168")
    printed = cli("bench", "--scenario", week, "--agent", "urgency", "--seeds", "0:2", "--out", "o")
    page = (tmp_path / "o/report.html").read_text().partition("Terms and agents")[0]
    assert "One week of" in page
    assert not re.search(r"\bdays?\b", page + printed)


def test_a_base_load_that_exports_past_the_limit_is_warned_of():
    day = grid(nodes=[Node("cable", max_kw=120)], base_load_kw=[[0, -192, -150]])
    one = standing(day, [0])
    assert cells(boards.transformers(one), "urgency")["h at limit"] == "2.0"
    assert "exports 192.0 kW at cable, whose limit is 120 kW" in said(one)
    assert "base load alone" not in said(standing(grid(), [0]))


def test_starts_count_each_pause_and_each_turn():
    power_kw = np.array([[7, 7, 0, 3, 1e-6, 2], [0, 0, 0, 0, 0, 0], [0, 7, -7, -7, 0, 7]])
    assert starts(power_kw).tolist() == [3, 0, 3]
    day = grid(base_load_kw=[[0, 10, 0, 10, 0]], arrival=[0], departure=4)
    assert cells(boards.drivers(standing(day, [0])), "urgency")["most starts"] == "3"


def test_energy_across_the_cut_points_to_replay(write):
    stays = (f"2024-11-0{day} 18:00,2024-11-0{day + 1} 07:00,9" for day in range(1, 9))
    write("\n".join(["start,end,kWh", *stays]), "sessions.csv")
    for start, is_said in (("12:00", False), ("03:00", True)):
        with warnings.catch_warnings(action="ignore"):
            scenario = load_scenario(write(f"start_time: '{start}'\nevs: {{file: sessions.csv}}"))
        assert ("`evtx-gym replay`" in said(standing(scenario))) == is_said


def test_chosen_days_are_played_and_training_days_are_owned_up_to(cli, tmp_path):
    scenario = load_scenario(SITE)
    held_out = np.datetime64(scenario.day(0))
    command = ("bench", "--scenario", SITE, "--agent", "urgency", "--out", "o", "--overwrite")
    days = [str(held_out + n) for n in (-1, 0, 1)]
    assert "2 of them are training days" in cli(
        *command, "--days", f"{days[0]},{days[1]}:{days[2]}"
    )
    assert list(pd.read_csv(tmp_path / "o/results.csv")["day"]) == days
    assert "training days" in (tmp_path / "o/table.tex").read_text()
    assert "other seeds" in cli(*command, "--days", days[1], "--resume", exits=2)
    assert "training days" not in said(standing(scenario))
    for wrong, message in [
        (("--days", "1999-01-01:1999-02-01"), "The nearest is"),
        (("--days", f"{days[1]}:{days[0]}"), "ends before"),
        (("--days", "March"), "Write dates as"),
        (("--days", days[0], "--seeds", "0"), "not both"),
        (("--days", days[0], "--scenario", "S1"), "no recorded dates"),
    ]:
        assert message in cli(*command, *wrong, exits=2)


def test_batteries_sun_and_the_bill_by_hand():
    """A car gives 4 kWh and leaves. Storage takes 2 of the sun's 10 kWh, and then gives 1."""
    both = Batteries(100, efficiency=1, discharge_kw=7, wear_per_kwh=0.1, stationary=[False, True])
    day = grid(
        arrival=[0, 0],
        departure=[0, 1],
        base_load_kw=[[-7, 9]],
        solar_kw=[[10, 0]],
        price_per_kwh=0.3,
        batteries=both,
        meter=Meter(0.1, peak_price_per_kw=2),
        nodes=[Node("cable", max_kw=30)],
    )
    found = measure_episode(Trace(day, np.array([[-4.0, 0], [2, -1]])))
    expected = {"given_kwh": 4, "storage_given_kwh": 1, "drained_evs": 1, "wanted_kwh": 20}
    expected |= {"solar_kwh": 10, "solar_exported_kwh": 9, "unmet_kwh": 24, "most_starts": 1}
    expected |= {"price_cost": -0.9, "export_cost": 0.4, "peak_cost": -2, "wear_cost": 0.5}
    assert {name: found[name] for name in expected} == pytest.approx(expected)

    one = standing(day, [0], drain=lambda _: [-1, -1])
    assert "1.0 driver(s) an episode leave with less" in said(one)
    assert boards.batteries_and_sun(one).rows[-1] == ["drain", "7.0", "1.00", "14.0", "0.0", "10.0"]
    _, *terms, total = boards.cost_terms(one).rows[-1]
    assert sum(map(float, terms)) == pytest.approx(float(total), abs=0.3)


def test_what_the_taper_withholds_is_unavoidable():
    day = grid(arrival=[0], base_load_kw=[[0] * 3], departure=2, batteries=Batteries(40, 1, 0, 0.5))
    row = standing(day, [0]).row("urgency")
    assert row["unavoidable_unmet_kwh"] == pytest.approx(row["unmet_kwh"], rel=1e-5)
    assert row["unmet_kwh"] > 3


@pytest.mark.parametrize(("r_ohm", "warning"), [(0.6, None), (4, "has no solution")])
def test_the_ac_voltage_is_reported_with_where_and_when(r_ohm, warning):
    nodes = [Node("top"), Node("end", "top", impedance=Impedance(r_ohm, 0, r_ohm, 0))]
    where = {"node": 1, "arrival": [1], "departure": 1, "base_load_kw": np.zeros((2, 2))}
    one = standing(
        grid(nodes=nodes, phases=Phases(2, min_pu=0.95), **where), [0], mine="proportional"
    )
    row = cells(boards.voltages(one), "mine")
    assert row["h outside band"] == "1.00"
    if warning:
        assert warning in said(one)
    else:  # One resistor and a constant load: v * (1 - v) = P * R / V ** 2.
        pu = (1 + np.sqrt(1 - 4 * 7000 * r_ohm / (400**2 / 3))) / 2
        assert (row["lowest pu"], row["losses kWh"]) == (f"{pu:.3f}", f"{7 / pu - 7:.1f}")
        assert f"{pu:.3f} pu (end, phase 2, 13:00, seed 0) under mine" in said(one)
        assert "Warning" not in said(one)
        one.results["linear_error_pu"] = 0.02
        assert "0.020 pu off the AC power flow" in said(one)
