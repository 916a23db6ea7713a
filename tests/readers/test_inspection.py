"""`evtx-gym inspect`."""

import inspect as introspection
import json
import re

import pytest
import typer
from grid_files import buses, grid_json, load
from ruamel.yaml import YAML
from typer.testing import CliRunner

from evtx_bench.cli.inspect import inspect
from evtx_gym import InputError, load_scenario
from evtx_gym.readers.hints import SeriesHints, SessionHints

SESSIONS = """site,start,end,kWh
[bold]no,2024-01-15 18:00,2024-01-16 06:00,10
[bold]no,2024-01-16 18:00,2024-01-16 20:00,0
007,2024-01-16 18:00,2024-01-16 20:00,4
"""
METER = "start,end,kWh\n" + "".join(
    f"2024-01-15 0{hour}:00,2024-01-15 0{hour + 1}:00,{kwh}\n"
    for hour, kwh in enumerate([9, 31, 5])
)
WEATHER = "time,Temperature,{}\n2024-01-15 00:00,4,80\n2024-01-15 01:00,6,70\n"


@pytest.fixture
def run(tmp_path):
    app = typer.Typer()
    app.command()(inspect)

    def run(content, *flags):
        path = tmp_path / "2024.csv"
        path.write_text(content, encoding="utf-8")
        return CliRunner().invoke(app, [str(path), *flags], catch_exceptions=False).output

    return run


def scenario_in(output):
    return YAML(typ="safe").load(output[output.index("format: 1") :])


def test_there_is_a_flag_per_hint():
    flags = set(introspection.signature(inspect).parameters) - {
        "file",
        "kind",
        "picture",
        "transformer",
    }
    assert flags == {*SessionHints.model_fields, *SeriesHints.model_fields}


def test_sessions_report_and_scenario(run, tmp_path):
    output = run(SESSIONS, "--where", "site=[bold]no", "--energy-unit", "kwh")
    for line in ("site = '[bold]no'", "1: no energy", "Energy: 10.0 kWh", "Median stay: 12.00 h"):
        assert line in output
    assert scenario_in(output)["evs"] == {
        "file": (tmp_path / "2024.csv").as_posix(),
        "read": {"where": {"site": "[bold]no"}, "energy_unit": "kWh"},
        "max_kw": 7,
    }


def test_text_that_looks_like_a_number_stays_text(run):
    scenario = scenario_in(run(SESSIONS, "--where", "site=007"))
    assert (scenario["name"], scenario["evs"]["read"]) == ("2024", {"where": {"site": "007"}})


def test_back_to_back_intervals_are_load(run):
    output = run(METER)
    assert "Energy: 45.0 kWh" in output
    assert scenario_in(output)["transformer"] == {"rated_kw": 40, "max_kw": 48}
    assert "base_load" in scenario_in(output)
    assert "Sessions: 3" in run(METER, "--kind", "sessions")


def test_temperature_is_weather_unless_another_column_could_be_load(run):
    assert "Mean: 5.00 °C" in run(WEATHER.format("Humidity"))
    with pytest.raises(InputError, match="--column"):
        run(WEATHER.format("feeder"))
    assert "Mean: 75.00 kW" in run(WEATHER.format("feeder"), "--column", "feeder", "--unit", "kW")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--where", "site"], "COLUMN=VALUE"),
        (["--kind", "session"], "Did you mean 'sessions'"),
        (["--kind", "sessions", "--unit", "kW"], "this kind of file: unknown field 'unit'"),
    ],
)
def test_wrong_flags(run, flags, message):
    with pytest.raises(InputError, match=message):
        run(SESSIONS, *flags)


STATED = """start,end,kWh,expected departure,kWh requested
2024-01-15 08:00,2024-01-15 16:00,10,2024-01-15 17:00,20
2024-01-16 08:00,2024-01-16 16:00,10,2024-01-16 12:00,
2024-01-17 08:00,2024-01-17 16:00,10,,
"""


def test_statements_are_counted(run):
    output = run(STATED)
    assert "Stated departure: in 2 sessions, median stay 6.50 h; 50.0% left earlier" in output
    assert "Stated energy: in 1 sessions, median 20.00 kWh" in output


def test_prices_are_told_from_load_that_has_a_price_beside_it(run):
    text = "time,Spot (EUR/MWh){}\n2024-01-15 00:00,-20{}\n2024-01-15 01:00,60{}\n"
    output = run(text.format("", "", ""))
    assert "Mean: 0.02000 per kWh" in output
    assert "Negative: 1 steps" in output
    assert list(scenario_in(output)["price"]) == ["file"]
    assert "Energy: 3.0 kWh" in run(text.format(",kWh", ",1", ",2"))
    hinted = run(text.format(",x", ",1", ",2"), "--column", "x", "--unit", "ct/kWh")
    assert scenario_in(hinted)["price"]["read"] == {"column": "x", "unit": "cents per kWh"}


def test_the_suggested_scenario_ages_by_heat_and_uses_the_statements(run, write):
    suggested = scenario_in(run(STATED))
    assert (suggested["aging"], suggested["evs"]["stated"]) == ({"kind": "thermal"}, "recorded")
    assert "stated" not in scenario_in(run(SESSIONS))["evs"]
    output = run(STATED.replace("08:00", "13:00"))
    episode = load_scenario(write(output[output.index("# A scenario") :])).episode(0)
    assert episode.energy_kwh.tolist() == [10]


def test_the_example_is_described_and_drawn_but_nothing_is_overwritten(cli, tmp_path):
    text = cli("inspect", "hamlet", "--picture", "grid.svg")
    assert "Hamlet: 400 kVA, homes: 40, with 60.0 kW" in text
    assert "Generators: 6, with 48.0 kW" in text
    assert "0.999 pu (Farm Track 8)" in text  # pandapower's runpp agrees.
    assert "Farm Track 8" in (drawn := (tmp_path / "grid.svg").read_text())
    assert "exists already" in cli("inspect", "hamlet", "--picture", "grid.svg", exits=2)
    assert (tmp_path / "grid.svg").read_text() == drawn


def test_a_load_in_the_wrong_unit_has_no_solution(cli, write):
    assert "no solution" in cli("inspect", write(grid_json(load=[load(3, 2000)]), "grid.json"))


def test_a_grid_is_known_in_any_order_of_its_keys(cli, write):
    turned = dict(reversed(json.loads(grid_json(bus=buses(200))).items()))
    turned["_object"] = dict(reversed(turned["_object"].items()))
    assert "Homes: 2" in cli("inspect", write(json.dumps(turned), "grid.json"))


def test_a_hint_for_another_kind_of_file_is_refused(cli):
    assert "but not --date-order" in cli("inspect", "hamlet", "--date-order", "dmy", exits=2)


def test_a_grid_without_power_is_given_some(cli, write):
    text = cli("inspect", write(grid_json(load=[load(3, 0)]), "grid.json"))
    assert re.search(r"home_kw: 1\.5", text)


def test_a_scenario_shows_what_it_will_play(cli, write):
    fields = "evs: {count: 4, energy_kwh: 9, max_kw: 11}\nambient: [5, 5]\n"
    text = cli("inspect", write(fields, "site.yml"))
    for line in ("site: scenario", "episode: 4 to 4,", "kWh: 9 to 9,", "°C: 5 to 5,", "thermal"):
        assert line in text
    assert "EVTransformer-v0, with 35 slots" in cli("inspect", "S1")
    assert "takes no hints" in cli("inspect", "S1", "--unit", "kW", exits=2)
