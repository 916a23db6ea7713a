import json
import re
from pathlib import Path

import numpy as np
import pytest

from evtx_bench.report.run_folder import describe
from evtx_gym import InputError, Phases, load_scenario
from evtx_gym.scenarios import fields as site
from evtx_gym.scenarios.fields import Battery, NodeFields, ScenarioFields, SyntheticEVs
from evtx_gym.scenarios.loading import comparable, resolve_as_stored


def test_draws_follow_the_model():
    days = [load_scenario("S2").episode(seed) for seed in range(500)]
    arrival = np.concatenate([day.arrival for day in days])
    stay = np.concatenate([day.departure - day.arrival for day in days])
    energy_kwh = np.concatenate([day.energy_kwh for day in days])
    assert set(arrival) == set(range(10, 31))
    assert set(stay) == set(range(10, 25))
    assert np.quantile(energy_kwh, [0, 0.5, 1]) == pytest.approx([8, 19, 30], abs=0.3)
    assert np.abs(np.corrcoef([arrival, stay, energy_kwh]) - np.eye(3)).max() < 0.04

    hours = (12 + np.arange(96) / 4) % 24
    shape_kw = 35.0
    for kw, middle, width in ((15, 7.5, 1.5), (55, 19.5, 2.0)):
        distance = np.minimum(abs(hours - middle), 24 - abs(hours - middle))
        shape_kw = shape_kw + kw * np.exp(-0.5 * (distance / width) ** 2)
    noise = (np.array([day.base_load_kw for day in days]) / (0.75 * shape_kw) - 1) / 0.03
    assert [noise.mean(), noise.var(), noise[:, 0].std()] == pytest.approx([0, 1, 1], abs=0.07)
    assert np.corrcoef(noise[:, 1:].flat, noise[:, :-1].flat)[0, 1] == pytest.approx(0.9, abs=0.01)


def test_s4_is_s3_with_seven_random_critical_evs():
    chosen = np.zeros(35)
    for seed in range(100):
        plain, critical = load_scenario("S3").episode(seed), load_scenario("S4").episode(seed)
        for name in ("base_load_kw", "arrival", "departure", "energy_kwh"):
            assert np.array_equal(getattr(plain, name), getattr(critical, name))
        assert sorted(critical.penalty) == [2] * 28 + [10] * 7
        chosen += critical.critical
    assert 7 < chosen.min() <= chosen.max() < 35


def test_a_file_overrides_a_built_in(write):
    text = "base: S2\nstep_hours: 0.0833\nevs: {count: 50, arrival: [14:30, 15:00]}"
    scenario = load_scenario(write(text + "\ntransformer: {alpha: 3e0}", "street.yaml"))
    day = scenario.episode(0)
    assert (scenario.name, scenario.slots, day.steps, len(day.arrival)) == ("street", 50, 288, 50)
    assert (day.step_hours, day.transformer.alpha, day.transformer.max_kw) == (1 / 12, 3, 120)
    assert (day.arrival.min(), day.arrival.max(), day.penalty[0]) == pytest.approx(
        (30, 36, 6), rel=1e-3
    )


def test_a_scenario_cannot_be_changed_in_place():
    with pytest.raises(AttributeError, match="load_scenario"):
        load_scenario("S3").steps = 10


def test_each_day_of_a_long_horizon_has_its_evs():
    day = load_scenario("S4", horizon_hours=72).episode(0)
    assert np.bincount(day.arrival // 96).tolist() == [35, 35, 35]
    assert day.critical.sum() == 21


def test_the_default_penalty_follows_rating_and_step(write):
    path = write("aging: proxy\nstep_hours: 0.5\ntransformer: {rated_kw: 400, max_kw: 480}")
    assert load_scenario(path).episode(0).penalty[0] == 2 / 4 / 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_may_be_saved_as_windows_saves_it(write, encoding):
    path = write("name: Rue de l'Église\r\nevs:\r\n\xa0\xa0count: 010\r\n", encoding=encoding)
    scenario = load_scenario(path)
    assert (scenario.name, len(scenario.episode(0).arrival)) == ("Rue de l'Église", 10)


def test_a_legacy_code_page_is_refused_by_name(write):
    with pytest.raises(InputError, match="Save it as UTF-8"):
        load_scenario(write("name: Подстанция у школы", encoding="cp1251"))


@pytest.mark.parametrize("name", ["007", "1.10", "NO", "true", "2024-03-01", "14:30", "1e3", "="])
def test_text_that_looks_like_a_number_stays_text(write, name):
    assert load_scenario(write(f"name: {name}")).name == name


@pytest.mark.parametrize(
    ("run", "file"),
    [
        ("interrupted/bench", "interrupted/coarse.yaml"),
        ("0.2.0/bench", "0.2.0/network.yaml"),
        ("0.3.0/replay", "0.3.0/recorded.yaml"),
    ],
)
def test_a_stored_dump_compares_equal_to_its_own_scenario_only(run, file, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1] / "format-1")
    dumps = json.loads(Path(run, "run.json").read_text())["settings"]["scenarios"]
    (dump,) = (dump for dump in dumps if dump["name"] == load_scenario(file).name)
    stored, scenario = [comparable(dump)], resolve_as_stored(file, dump)
    assert comparable(describe(scenario)) in stored
    assert comparable(describe(load_scenario(scenario, evs={"max_kw": 11}))) not in stored


ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("evs: {cuont: 3}", "unknown field 'evs.cuont'. Did you mean 'count'"),
        ("evs: {flie: a.csv}", "Did you mean 'file'"),
        ("base_load: {peak_kw: 80}", "only with a `file`"),
        ("ambient: {file: a.csv, column: air}", "Did you mean 'ambient.read.column'"),
        ("alpha: 3", "Did you mean 'transformer.alpha'"),
        ("base: S3\ntransformer: {alfa: 3}", "'transformer.alfa'. Did you mean 'alpha'"),
        ("evs: {file: a.csv, read: {timezon: UTC}}", "Did you mean 'timezone'"),
        ("base_load: {peaks: [{kw: 1, time: '1:00', width: 1}]}", "Did you mean 'width_hours'"),
        ("base: S3\ntransformer: {alpha: 1}", "alpha must be above 1"),
        ("transformer: {rated_kw: 400}", "transformer.max_kw is missing"),
        ("base: s3", "Did you mean 'S3'"),
        ("evs: {count: -1}", "evs.count cannot be"),
        ("evs: {count: true}", "evs.count cannot be"),
        ("evs: {max_kw: .nan}", "evs.max_kw cannot be"),
        ("evs:\n  max_kw: 7,4", "evs.max_kw cannot be '7,4'"),
        ("evs: {energy_kwh: [30, 8]}", r"Write \[8, 30\]"),
        ("evs: {arrival: [14, 19]}", "not a clock time"),
        ("evs: {arrival: ['08:00', '14:00']}", "Set start_time to 08:00"),
        ("evs: {stay_hours: [2, 20]}", "Raise horizon_hours to 27.25"),
        ("evs: {count: 3, critical_count: 4}", "critical_count"),
        ("evs: 35", "evs must be a section"),
        ("step_hours: 0.7", "whole number of steps"),
        ("thermal: {paper: plane}", "Did you mean 'plain'"),
        ("format: 2\nnew_field: 1", "reads format 1, not 2"),
        ("name: a\nname: b", 'line 2.*duplicate key "name"'),
        ("evs:\n\tcount: 3", "line 2.*not tabs"),
        ("name: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("", "must hold fields"),
        ("evs: {file: missing.csv}", "missing.csv"),
        ("evs: {count: 1000000000}", "evs.count"),
        ("horizon_hours: 1000000", "past the limit"),
        ("horizon_hours: 2400\nevs: {count: 5000}", "past the limit"),
        pytest.param("#" * 70_000, "past the limit", id="large"),
        pytest.param(ALIAS_BOMB, "aliases expanded", id="aliases"),
        ("a: &a [*a]", "aliases expanded"),
        ("? [{a: 1}]\n: 2", "cannot be used|not valid YAML"),
        ("a: 1\n---\nb: 2", "line 2"),
        pytest.param("a: " + "[" * 5000, "nests deeper", id="deep"),
    ],
)
def test_a_bad_file_is_refused_by_name(write, text, message):
    path = write(text)
    with pytest.raises(InputError, match=message) as error:
        load_scenario(path)
    assert str(path) in str(error.value)


def test_the_page_on_scenarios_names_every_field_and_its_default():
    page = (Path(__file__).parents[2] / "docs/scenarios.md").read_text("utf-8")
    rows = [line.split("|")[1:3] for line in page.splitlines() if line.startswith("| `")]
    words = {word for code in re.findall(r"`([^`\n]+)`", page) for word in re.findall(r"\w+", code)}
    sections = {
        **{"": ScenarioFields, "evs.": SyntheticEVs, "evs.battery.": Battery, "aging.": site.Aging},
        **{"base_load.": site.SyntheticLoad, "storage.": site.Storage, "meter.": site.MeterFields},
        **{"solar.": site.SyntheticSolar, "phases.": site.PhasesFields, "network.": NodeFields},
    }
    for prefix, section in sections.items():
        for name, field in section.model_fields.items():
            assert name in words, prefix + name
            default = getattr(Phases, name) if prefix == "phases." else field.default
            if type(default) in (int, float):
                own = rf"^ `{prefix}.*\b{name}`|^ `{prefix}{name}`"
                (stated,) = (stated for names, stated in rows if re.search(own, names))
                assert f"{default:g}" in re.findall(r"[\d.]+", stated), prefix + name
