"""Totals of published files. They run when EVTX_REAL_DATA names the folder that holds them."""

import json
import os
import re
from pathlib import Path

import pandas as pd
import pytest

from evtx_bench.studies.inspection import describe
from evtx_gym import InputError, read_ambient, read_grid, read_load, read_price, read_sessions

DATA = Path(os.environ.get("EVTX_REAL_DATA", ""))
pytestmark = pytest.mark.skipif(not os.environ.get("EVTX_REAL_DATA"), reason="no EVTX_REAL_DATA")


@pytest.mark.parametrize(
    ("name", "hints", "rows", "kept", "kwh", "median_stay_hours"),
    [
        ("norway-apartments.csv", {}, 35_377, 35_339, 447_156.8, 11.20),
        ("uk-homes.csv", {}, 5_000, 5_000, 38_276.9, 10.15),
        ("acn-office.json", {}, 1_481, 1_481, 25_099.7, 6.22),
        ("boulder.csv", {}, 24_081, 21_974, 187_365.8, 1.73),
        ("epfl.xlsx", {}, 1_878, 1_878, 60_441.9, 0.48),
        ("dutch-public.csv", {"energy_unit": "Wh"}, 10_188, 10_181, 95_440.0, 3.80),
    ],
)
def test_session_totals(name, hints, rows, kept, kwh, median_stay_hours):
    found = read_sessions(DATA / "charging" / name, **hints)
    stay_hours = (found.table.departure - found.table.arrival) / pd.Timedelta("1h")
    assert (len(found.table), sum(found.dropped.values())) == (kept, rows - kept)
    assert found.table.energy_kwh.sum() == pytest.approx(kwh, abs=0.05)
    assert stay_hours.median() == pytest.approx(median_stay_hours, abs=0.005)


@pytest.mark.parametrize(
    ("name", "clock"), [("acn-office.json", "09:24"), ("boulder.csv", "17:49")]
)
def test_utc_stamps_go_on_the_local_clock(name, clock):
    assert f"{read_sessions(DATA / 'charging' / name).table.arrival[0]:%H:%M}" == clock


def test_unnamed_wh_is_refused():
    with pytest.raises(InputError, match=r"TotalEnergy.*energy_unit"):
        read_sessions(DATA / "charging/dutch-public.csv")


def test_london_load():
    load = read_load(DATA / "load/london-homes.xlsx", column="mean_all", unit="kWh")
    assert (len(load), round(load.sum() / 2, 1), round(load.max(), 3)) == (17_520, 4029.1, 1.082)


def test_tucson_weather():
    air = read_ambient(DATA / "weather/tucson.epw")
    assert (len(air), round(air.mean(), 2), air.min(), air.max()) == (8760, 21.71, -1.1, 42.0)


def test_jpl_statements():
    table = read_sessions(DATA / "charging/acn-jpl.csv.gz").table
    stated = table.dropna(subset="stated_departure")
    assert (len(table), len(stated), table.stated_energy_kwh.count()) == (6026, 5832, 5832)
    assert round((stated.departure < stated.stated_departure).mean(), 3) == 0.338
    assert (
        round((stated.stated_departure - stated.arrival).median() / pd.Timedelta("1h"), 2) == 6.97
    )


@pytest.mark.parametrize("timezone", [None, "Europe/Berlin"])
def test_smard_prices(timezone):
    path = DATA / "price/smard-2020.csv"
    per_mwh = 1000 * read_price(path, column="Deutschland/Luxemburg", timezone=timezone)
    assert (len(per_mwh), (per_mwh < 0).sum()) == (8784, 298)
    assert per_mwh.agg(["mean", "min", "max"]).round(2).tolist() == [30.47, -83.94, 200.04]


def faults():
    listings = (
        [DATA / name / "expected.json" for name in ("faults", "faults2")]
        if os.environ.get("EVTX_REAL_DATA")
        else []
    )
    return [
        pytest.param(listing.with_name(name), case, id=name)
        for listing in listings
        for name, case in json.loads(listing.read_text(encoding="utf-8")).items()
    ]


def figures(kind, path, hints):
    if kind == "sessions":
        table = read_sessions(path, **hints).table
        return {
            "rows_kept": len(table),
            "total_kwh": table.energy_kwh.sum(),
            "median_stay_hours": (table.departure - table.arrival).median() / pd.Timedelta("1h"),
            "first": f"{table.arrival[0]:%Y-%m-%d %H:%M}",
        }
    series = {"load": read_load, "weather": read_ambient, "price": read_price}[kind](path, **hints)
    return {
        "total_kwh": series.sum() * series.attrs["step_hours"],
        **dict.fromkeys(["peak_kw", "peak_c", "peak_per_kwh"], series.max()),
        **dict.fromkeys(["mean_c", "mean_per_kwh"], series.mean()),
        "step_hours": series.attrs["step_hours"],
        "first": f"{series.index[0]:%Y-%m-%d %H:%M}",
        "last": f"{series.index[-1]:%Y-%m-%d %H:%M}",
        "days_left_out": len(series.attrs["days_left_out"]),
    }


# What the refusal or the warning about each unclear file asks for.
FOLLOWED = {
    "sparse-energy.csv": {"blanks": "skip"},
    "wrong-column.csv": {"column": "Electricity 1 + Electricity 2"},
    "two-blocks.csv": {"table": 2},
    "long-names.csv": {"column": "Whole Building:Facility Total Electricity Demand Rate"},
}


@pytest.mark.parametrize(("path", "case"), faults())
def test_forms_that_mislead(path, case):
    kind, hints, followed = case["kind"], case["hints"], FOLLOWED.get(path.name, {})
    if case.get("inspect"):
        assert f": {kind}, " in describe(path, None, {})
    if (followed or not case["right"]) and (causes := case.get("or_refuse_naming")):
        with pytest.raises(
            InputError, match=f"(?i)({'|'.join(causes)}).*{min(followed, default='')}"
        ):
            figures(kind, path, hints)
    if right := case["right"]:
        found, margin = figures(kind, path, hints | followed), 1e-6 if kind == "price" else 0.006
        assert {key: found[key] for key in right} == pytest.approx(right, abs=margin)


def third_faults():
    listing = DATA / "faults3/expected.json"
    cases = json.loads(listing.read_text(encoding="utf-8")) if listing.exists() else {}
    return [pytest.param(listing.with_name(name), case, id=name) for name, case in cases.items()]


def grid_figures(path):
    grid, report = read_grid(path), describe(path, None, {})
    found = {"homes": len(grid.homes), "base_kw": grid.homes.kw.sum(), "source_pu": grid.source_pu}
    found["least_limit_kw"] = min(node.max_kw for node in grid.nodes if node.max_kw)
    voltages = re.findall(r": ([\d.]+) pu \(.*?\) to ([\d.]+) pu", report)
    found["min_pu"], found["max_pu"] = map(float, voltages[0])
    return found | {"sun_curve": [grid.solar.kw.sum(), *map(float, voltages[-1])]}, grid.notes


@pytest.mark.parametrize(("path", "case"), third_faults())
def test_home_chargers_and_grid_files(path, case):
    if case.get("inspect"):
        assert f": {case['kind']}, " in describe(path, None, {})
    right = case.get("or_right", case["right"])
    if case["kind"] == "grid":
        found, notes = grid_figures(path)
        assert re.search("|".join(case.get("must_note_naming", [])), " ".join(notes).lower())
        if "sun_curve" in right:
            assert found["sun_curve"] == pytest.approx(right.pop("sun_curve")[-1], abs=0.003)
    elif case["kind"] == "load":
        found = figures("load", path, case["hints"])
    else:
        table = read_sessions(path, **case["hints"]).table
        found = figures("sessions", path, case["hints"]) | {"sessions": len(table)}
        found["stay_hours"] = (table.departure - table.arrival).sum() / pd.Timedelta("1h")
        found["last"] = f"{table.departure.max():%Y-%m-%d %H:%M}"
    assert {key: found[key] for key in right} == pytest.approx(right, abs=0.003)
