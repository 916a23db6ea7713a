import json

import numpy as np
import pandas as pd
import pytest
import yaml
from markupsafe import Markup
from matplotlib.figure import Figure
from recordings import series_file, sessions_file

import evtx_bench.replay
from evtx_bench.replay import figures
from evtx_gym import ThermalModel

HOURS = pd.date_range("2024-03-04", periods=9 * 24, freq="h")
BASE_KW = pd.Series(6 + 4 * np.sin(np.arange(len(HOURS)) / 5).round(2), HOURS)
PRICE = {"06:00": 0.3, "22:00": 0.1}


def some_stays():
    random = np.random.default_rng(0)
    hours = zip(random.integers(0, 170, 40), random.integers(4, 44, 40), strict=True)
    return [(HOURS[a], HOURS[a + stay], round(random.uniform(3, 28), 2)) for a, stay in hours]


STAYS = some_stays()


def text_of(report):
    return Markup(report.read_text(encoding="utf-8")).striptags()


@pytest.fixture
def replay(cli, write, tmp_path, monkeypatch):
    """Replay a small site. Returns the tables by name, and the words printed and reported."""
    for name in ("calendar", "worst_week"):
        monkeypatch.setattr(figures, name, lambda *_: Figure())
    site = {
        "step_hours": 1,
        "transformer": {"rated_kw": 12, "max_kw": 18},
        "aging": "thermal",
        "ambient": 10,
        "price": PRICE,
        "evs": {"file": sessions_file(write, [f"{a},{b},{kwh}" for a, b, kwh in STAYS]).name},
        "base_load": {"file": series_file(write, HOURS, BASE_KW).name},
    }

    def replay(*options, out="out", exits=0, **changes):
        write(yaml.safe_dump(site | changes), "site.yaml")
        said = cli("replay", "--scenario", "site.yaml", "--out", out, *options, exits=exits)
        tables = {path.stem: pd.read_csv(path) for path in (tmp_path / out).glob("*.csv")}
        if not exits:
            said += text_of(tmp_path / out / "report.html")
        return tables, " ".join(said.split())

    return replay


def plain_sum_kw():
    total_kw = pd.Series(0.0, HOURS)
    for time, _, left_kwh in STAYS:
        while left_kwh > 0:
            total_kw[time] += min(7, left_kwh)
            time, left_kwh = time + pd.Timedelta(hours=1), left_kwh - 7
    return total_kw


def test_uncontrolled_is_a_plain_sum_of_the_sessions(replay):
    tables, said = replay("--agent", "uncontrolled")
    steps, sessions = tables["steps"], tables["sessions"]
    assert list(steps) == ["time", "agent", "node", "base_kw", "charging_kw", "hot_spot_c"]
    times = pd.to_datetime(steps["time"])
    assert times.tolist() == HOURS[: len(times)].tolist()
    charging_kw, base_kw = plain_sum_kw()[times].to_numpy(), BASE_KW[times].to_numpy()
    assert steps["charging_kw"].to_numpy() == pytest.approx(charging_kw, abs=1e-5)
    assert steps["base_kw"].to_numpy() == pytest.approx(base_kw, abs=1e-5)
    assert sorted(sessions["delivered_kwh"]) == sorted(kwh for *_, kwh in STAYS)

    load_kw = base_kw + charging_kw  # The days before are like the first, without cars.
    heat = ThermalModel().run(np.r_[base_kw[:24], base_kw[:24], load_kw] / 12, 10, 1)
    assert steps["hot_spot_c"].to_numpy() == pytest.approx(heat.hot_spot_c[48:], abs=1e-3)
    life_hours, year = heat.step_life_lost_hours[48:], 8766 / len(times)
    assert tables["nodes"]["life_lost_hours"][0] == pytest.approx(life_hours.sum())
    assert f"lasts {180_000 / (life_hours.sum() * year):.2f}"[:-1] in said
    worst = times[24 * life_hours.reshape(-1, 24).sum(axis=1).argmax()]
    assert f"the worst day is {worst:%a %Y-%m-%d}" in said
    price = np.where((times.dt.hour >= 6) & (times.dt.hour < 22), 0.3, 0.1)
    assert f"bill is {price @ load_kw * year:,.0f} and" in said
    assert f"{price @ load_kw * year:,.0f} {price @ charging_kw * year:,.0f}" in said
    assert f"load reaches {load_kw.max():.1f} kW ({times[load_kw.argmax()]:%Y-%m-%d})" in said
    assert f"past its limit for {(load_kw > 18).sum()}.0 h" in said
    assert said.index(f"reaches {heat.peak_hot_spot_c:.0f} °C") < said.index("lasts")
    assert "Drivers misstate their stay and energy as real ones do" in said
    assert "10 °C" in said
    assert "learned from the training days" in said
    assert "`" not in said
    assert "(s)" not in said


def test_chosen_days_have_the_cars_and_heat_of_those_before(replay):
    whole, part = (
        replay("--agent", "llf", "--days", days, out=str(n))[0]
        for n, days in enumerate((":", "2024-03-08:2024-03-09"))
    )
    steps = part["steps"].set_index("time")
    assert steps.index[[0, -1]].tolist() == ["2024-03-08 00:00:00", "2024-03-09 23:00:00"]
    pd.testing.assert_frame_equal(
        steps, whole["steps"].set_index("time").loc[steps.index], atol=0.02
    )
    assert len(part["sessions"]) == sum(arrival.day in (8, 9) for arrival, *_ in STAYS)
    assert (steps["base_kw"] + steps["charging_kw"]).max() <= 18 + 1e-5
    assert steps["hot_spot_c"].max() == pytest.approx(120, abs=0.01)


def test_a_stay_that_spans_three_stretches_is_measured_whole(replay, write):
    rows = [f"2024-03-{day:02} 18:00,2024-03-{day:02} 20:00,1" for day in range(1, 31)]
    rows.append("2024-03-06 12:00,2024-03-19 12:00,290")
    evs = {"file": sessions_file(write, rows).name, "max_kw": 1}
    tables, _ = replay("--agent", "uncontrolled", evs=evs, base_load={}, step_hours=2)
    (long,) = tables["sessions"].query("energy_kwh > 1").itertuples()
    assert (long.arrival, long.departure) == ("2024-03-06 12:00:00", "2024-03-19 12:00:00")
    assert (long.delivered_kwh, long.unmet_kwh, long.starts) == pytest.approx((290, 0, 1))
    assert len(tables["sessions"]) == tables["days"]["sessions"].sum()
    assert tables["days"]["charged_kwh"].sum() == pytest.approx(
        tables["sessions"]["energy_kwh"].sum()
    )


def test_nothing_depends_on_the_start_time(replay):
    agents = "--agent", "mpc", "--days", "2024-03-05"
    noon, night = (replay(*agents, out=t[:2], start_time=t)[0] for t in ("12:00", "03:00"))
    assert noon["steps"]["charging_kw"].sum() > 50
    for name in ("steps", "sessions"):
        pd.testing.assert_frame_equal(noon[name], night[name])


def test_an_interrupted_replay_goes_on_to_the_same_result(replay, monkeypatch, tmp_path):
    options = "--agent", "edf", "--agent", "uncontrolled", "--max-starts", "1", "--ev-scale", "1.5"
    expected = replay(*options, out="whole")[0]
    play, played, stop_at = evtx_bench.replay.play_and_measure, [], [5]

    def counting(run, stretch, before):
        if len(played) in stop_at:
            raise KeyboardInterrupt
        played.append((run.name, stretch))
        return play(run, stretch, before)

    monkeypatch.setattr(evtx_bench.replay, "play_and_measure", counting)
    assert "--resume to go on" in replay(*options, exits=130)[1]
    assert "other scales (ev_scale)" in replay(*options[:-1], "2", "--resume", exits=2)[1]
    (tmp_path / "out/unfinished/1-1.npz").write_bytes(b"PK cut short")
    stop_at.clear()
    resumed = replay(*options, "--resume")[0]
    assert len(played) - len(set(played)) == 1  # The damaged one.
    for name, table in expected.items():
        pd.testing.assert_frame_equal(resumed[name], table)
    assert not (tmp_path / "out/unfinished").exists()
    assert "finished already" in replay(*options, "--resume")[1]


def test_drivers_who_leave_early_are_counted(replay):
    evs = {"file": "sessions.csv", "stay_error": 1.5, "energy_error": 0.5}
    tables, said = replay("--agent", "cheapest", evs=evs)
    sessions = tables["sessions"]
    assert (sessions["stated_energy_kwh"] > sessions["energy_kwh"]).all()
    got_kwh = sessions["delivered_kwh"] + sessions["unmet_kwh"]
    assert got_kwh.to_numpy() == pytest.approx(sessions["energy_kwh"], abs=1e-5)
    short = (sessions["unmet_kwh"] > 0.01 * sessions["energy_kwh"]).sum()
    assert short > 0
    assert f"{short} of 40 drivers" in said
    assert "Drivers misstate" not in said


def test_storage_sun_and_the_meter_add_up(replay):
    meter = {"export_price": 0.05, "peak_price_per_kw": 0.5, "peak_from_kw": 3}
    site = {"solar": {"peak_kw": 90}, "storage": {"capacity_kwh": 30, "max_kw": 8}, "meter": meter}
    tables, said = replay(
        "--agent", "peak-shaving", "--load-scale", "1.5", "--days", "2024-03-05:2024-03-08", **site
    )
    steps, days = tables["steps"], tables["days"]
    load_kw, hour = steps["base_kw"] + steps["charging_kw"], pd.to_datetime(steps["time"]).dt.hour
    price = np.where(load_kw < 0, 0.05, np.where((hour >= 6) & (hour < 22), 0.3, 0.1))
    peaks_kw = load_kw.to_numpy().reshape(-1, 24).max(axis=1).clip(3)
    assert days["energy_bill"].sum() == pytest.approx(price @ load_kw, abs=1e-3)
    bill = (price @ load_kw + 0.5 * peaks_kw.sum() + days["edge_bill"].sum()) * 365.25 / 4
    assert f"the yearly bill is {bill:,.0f} and" in said
    assert days["given_kwh"].sum() > 10
    assert days["wear_cost"].to_numpy() == pytest.approx(0.02 * days["given_kwh"], abs=1e-5)
    exported_hours = (steps["base_kw"] < -18).sum()
    assert "the export reaches" in said
    assert f"(the base load alone for {exported_hours}.0 h)" in said


def test_a_site_that_grew_is_not_judged_by_its_mean(replay, write):
    days = pd.date_range("2024-01-01 18:00", periods=120)
    rows = [
        f"{day},{day + pd.Timedelta(hours=6)},{4 + 16 * (n >= 64)}" for n, day in enumerate(days)
    ]
    site = {"evs": {"file": sessions_file(write, rows).name}, "base_load": {}, "step_hours": 6}
    said = replay("--agent", "uncontrolled", **site)[1]
    assert "20 kWh a day in the last 56 days, against 11 over all" in said
    assert "--days 2024-03-05: plays only those" in said


def test_sessions_are_billed_whole_and_storage_for_what_it_has_used(replay, write):
    rows = [f"2024-03-{day:02} 18:00,2024-03-{day + 1:02} 07:00,{day}" for day in range(4, 11)]
    evs = {"file": sessions_file(write, rows).name, "stay_error": 0}

    def added(agent, **site):
        options = "--agent", agent, "--days", "2024-03-05:2024-03-07", "--overwrite"
        days = replay(*options, evs=evs, **site)[0]["days"].sum(numeric_only=True)
        bill = days["energy_bill"] + days["edge_bill"] - days["base_energy_bill"]
        return bill, days["charged_kwh"] + days["edge_kwh"]

    # Each car charges after the next midnight: 4 kWh on the first day, and 7 after the last.
    assert added("cheapest", price={"01:00": 0.1, "06:00": 0.3}) == pytest.approx((1.8, 18))
    # This battery is still filling, and has lost nothing.
    storage = {"capacity_kwh": 400, "max_kw": 1}
    bill, charged_kwh = added(
        "peak-shaving", price=0.2, storage=storage, transformer={"rated_kw": 90, "max_kw": 90}
    )
    assert bill == pytest.approx(0.2 * 18, abs=1e-3)
    assert 18 + 48 < charged_kwh <= 18 + 72  # The cars' energy, and 1 kW for most of three days.


def test_export_is_paid_as_given_even_above_the_price(replay, write):
    price = series_file(
        write, HOURS, 0.25 + np.arange(len(HOURS)) % 2 / 1e4, "time,Price EUR/kWh", "price.csv"
    )
    site = {"price": {"file": price.name}, "meter": {"export_price": 0.4}, "solar": {"peak_kw": 90}}
    tables = replay("--agent", "uncharged", "--days", "2024-03-05", **site)[0]
    load_kw = tables["steps"]["base_kw"]
    assert load_kw.min() < 0
    bill = 0.25 * load_kw.clip(lower=0).sum() + 0.4 * load_kw.clip(upper=0).sum()
    assert tables["days"]["energy_bill"].item() == pytest.approx(bill, abs=0.02)


def test_drivers_misstate_unless_the_scenario_says_otherwise(replay):
    def exact_share(out, **evs):
        site = {"evs": {"file": "sessions.csv"} | evs, "out": out}
        sessions = replay("--agent", "llf", "--days", ":2024-03-07", **site)[0]["sessions"]
        return (sessions["stated_departure"] == sessions["departure"]).mean()

    assert exact_share("usual") < 0.3
    assert exact_share("exact", stay_error=0) == 1


def test_a_failing_agent_is_named_first(replay, write):
    write("def broken(observation):\n    raise KeyError('x')\n", "failing.py")
    said = replay("--agent", "failing:broken", "--days", "2024-03-04")[1]
    assert said.index("Warning: failing:broken failed in") < said.index("Under failing:broken")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--days", "2023-01-01:2023-12-31"], "holds none of the days that the files cover"),
        (["--agent", "optimum"], "needs the whole future"),
        (["--ev-scale", "-1"], "ev_scale must be"),
        (["--max-starts", "0"], "max_starts must be"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(replay, options, message, tmp_path):
    assert message in replay(*options, exits=2)[1]
    assert not (tmp_path / "out").exists()


def test_the_report_of_a_street(cli, write, tmp_path):
    write(json.dumps({"base": "village", "name": "<b>lane</b>", "step_hours": 1}), "lane.yaml")
    options = "--agent", "uncontrolled", "--days", "2025-01-07", "--out", "out"
    cli("replay", "--scenario", "lane.yaml", *options)
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "<b>lane" not in page
    assert page.count("<img") == 2
    page = text_of(tmp_path / "out/report.html")
    (day,) = pd.read_csv(tmp_path / "out/days.csv").itertuples()
    assert 0.7 < day.lowest_pu < 0.94
    assert 0.005 < day.unbalance < 0.1
    assert f"rises to {day.highest_pu:.3f} pu at {day.highest_node}" in page
    for words in (
        f"falls to {day.lowest_pu:.3f} pu",
        "learned from other drawn days",
        "thermal steady state",
    ):
        assert words in page
    steps = pd.read_csv(tmp_path / "out/steps.csv").groupby("node", sort=False)
    assert steps["hot_spot_c"].count().tolist() == [24] + [0] * 7
