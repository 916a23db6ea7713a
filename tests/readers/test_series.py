"""Meter and weather files: units, intervals, gaps, registers and clock changes."""

import numpy as np
import pandas as pd
import pytest

from evtx_gym import InputError, read_ambient, read_load, read_sessions


@pytest.fixture
def write(tmp_path):
    def write(*lines):
        path = tmp_path / "series.csv"
        path.write_text("\n".join(lines), encoding="utf-8")
        return path

    return write


def rows(values, start="2024-01-15", step="15min", tz=None, form=None):
    times = pd.date_range(start, periods=len(values), freq=step, tz=tz)
    stamps = times.strftime(form) if form else times
    return [f"{stamp},{value}" for stamp, value in zip(stamps, values, strict=True)]


def first_start(series):
    return f"{series.index[0]:%Y-%m-%d %H:%M}"


QUARTERS = [("00:00", "00:15", 1), ("00:15", "00:30", 0.5), ("00:30", "00:45", -2)]


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time,kWh", "2024-01-15 {start},{kwh}"),
        ("time,Demand (kW),Reactive (kvar),Price per kWh", "2024-01-15 {start},{kw},1,0.3"),
        ("timestamp,power_w", "2024-01-15T{start}:00+01:00,{kw}e3"),
        ("Interval ending,Usage kWh", "1/15/2024 {end},{kwh}"),
        ("Consumption (kWh), Start, End", "{kwh}, 2024-01-15T{start}Z, 2024-01-15T{end}Z"),
        (
            "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST",
            "E,2024-01-15,{start},{end},{kwh},kWh,$1",
        ),
        ("Datum;von;bis;Verbrauch [kWh]", "15.01.2024;{start};{end};{kwh}"),
        ("Fra;Til;KWH 15 Forbruk;Kvalitet", "15.01.2024 {start};15.01.2024 {end};{kwh};Avlest"),
        ("MTU,Load [MW]", "15.01.2024 {start} - 15.01.2024 {end},{kw}e-3"),
        ("Date,Time,kWh", "2024-01-15,{start}-{end},{kwh}"),
        ("LCLid,DateTime,KWH/hh (per half hour) ", "M1,2024-01-15 {start}:00.0000000, {kwh} "),
        ("time,P (kW),Q (kVAr),PF", "2024-01-15 {start},{kw},1,0.9"),
        (",load_kw", "2024-01-15 {start},{kw}"),
        ("Meter;From;To\nM1;15.01.2024;16.01.2024\nHorodate;kW", "2024-01-15 {start};{kw}"),
        ("time,Main\n,kW", "2024-01-15 {start},{kw}"),
    ],
)
def test_finds_the_column_its_unit_and_each_intervals_start(write, header, form):
    lines = [form.format(start=a, end=b, kwh=kwh, kw=4 * kwh) for a, b, kwh in QUARTERS]
    load = read_load(write(header, *lines))
    assert load.tolist() == pytest.approx([4, 2, -8])
    assert (first_start(load), load.attrs["step_hours"]) == ("2024-01-15 00:00", 0.25)


def test_asks_for_the_column_and_the_unit(write):
    path = write("time,a,b", *rows(["1,2", "3,1"]))
    with pytest.raises(InputError, match=r"'a', 'b'.*--column"):
        read_load(path)
    with pytest.raises(InputError, match="--unit"):
        read_load(path, column="b")
    assert read_load(path, column="b", unit="kWh").tolist() == [8, 4]
    assert first_start(read_load(path, column="b", unit="kW", stamp="end")) == "2024-01-14 23:45"


def test_no_header(write):
    assert read_load(write(*rows([3, 1])), unit="kW").tolist() == [3, 1]


HOURS = range(1, 25)


@pytest.mark.parametrize(
    "lines",
    [
        ["time,kW", *(f"2024-01-15 {hour:02}:00,{hour}" for hour in HOURS)],
        ["time,kW", *(f"2024-01-15 {hour % 24:02}:00,{hour}" for hour in HOURS)],
        ["time,kW", *rows(HOURS, "2024-01-15 01:00", "1h")],
        ["time,kW", *rows(HOURS, "2024-01-15 00:59:59", "1h")],
        ["Date,Hour,kW", *(f"2024-01-15,{hour},{hour}" for hour in HOURS)],
        ["Year,Month,Day,Hour,kW", *(f"2024,1,15,{hour - 1},{hour}" for hour in HOURS)],
        [
            "Date,Unit," + ",".join(f"{h}:00" for h in HOURS),
            "2024-01-15,kW," + ",".join(map(str, HOURS)),
        ],
    ],
)
def test_a_day_of_hours(write, lines):
    load = read_load(write(*lines))
    assert (first_start(load), load.tolist()) == ("2024-01-15 00:00", list(HOURS))


def test_short_gaps_are_filled_and_days_with_long_gaps_left_out(write):
    values = [2] * 72
    values[3:7] = [3, "n/a", -9999, 6]
    lines = rows(values, step="1h")
    del lines[30:33]
    load = read_load(write("time,kW", *reversed(lines), lines[0], ",5"))
    assert load.iloc[2:8].tolist() == [2, 3, 4, 5, 6, 2]
    assert sorted(set(load.index.day)) == [15, 17]
    assert (load.attrs["filled_steps"], load.attrs["days_left_out"]) == (2, ["2024-01-16"])
    assert load.attrs["dropped"] == {
        "missing or impossible time": 1,
        "missing or impossible value": 2,
        "duplicate": 1,
    }


def test_a_missing_row_is_a_gap_and_not_a_longer_interval(write):
    lines = rows([1] * 8)
    del lines[4]
    assert read_load(write("time,kWh", *lines)).tolist() == [4] * 8


@pytest.mark.parametrize("stamp", ["start", "end"])
def test_a_change_of_resolution_keeps_the_energy(write, stamp):
    late = stamp == "end"
    hourly = rows([4] * 24, f"2024-01-15 0{late:d}:00", "1h")
    quarterly = rows([2] * 96, f"2024-01-16 00:{15 * late:02}")
    load = read_load(write("time,kWh", *hourly, *quarterly), stamp=stamp)
    assert (first_start(load), load.tolist()) == ("2024-01-15 00:00", [4] * 96 + [8] * 96)


def test_energy_split_by_an_extra_reading_is_not_read_as_a_whole_interval(write):
    lines = rows([4] * 10 + [2] + [4] * 10, step="1h")
    assert read_load(write("time,kWh", *lines, "2024-01-15 10:30,2")).tolist() == [4] * 21


def test_irregular_power_is_averaged_and_irregular_energy_refused(write):
    lines = [f"2024-01-15 00:{m},{v}" for m, v in [("01", 2), ("08", 4), (19, 5), (32, 7), (43, 1)]]
    assert read_load(write("time,kW", *lines)).tolist() == [3, 5, 7, 1]
    with pytest.raises(InputError, match="irregular"):
        read_load(write("time,kWh", *lines))


def test_several_meters_need_a_filter(write):
    path = write("time,kW,feed", *rows(["1,A"] * 4), *rows(["2,B"] * 4))
    with pytest.raises(InputError, match=r"'feed'.*--where"):
        read_load(path)
    assert read_load(path, where={"feed": "B"}).tolist() == [2] * 4
    in_turn = write("time,kW,Meter ID", *rows(["1,A"] * 4 + ["2,B"] * 4))
    with pytest.raises(InputError, match="several series"):
        read_load(in_turn)


def test_register_with_a_dropout_and_a_new_meter(write):
    totals = [5000, 5001, 5003, 0, 5004, 5006, 10, 11]
    load = read_load(write("time,Zählerstand (kWh)", *rows(totals)))
    assert load.tolist() == pytest.approx([4, 8, 2, 2, 8, 6, 4])
    assert first_start(load) == "2024-01-15 00:00"


def test_register_that_exports_run_backward(write):
    totals = [5000, 5001, 5000, 4998, 4997, 4996, 4998]
    load = read_load(write("time,Meter reading kWh", *rows(totals, step="1h")))
    assert load.tolist() == pytest.approx([1, -1, -2, -1, -1, 2])


def test_unnamed_register(write):
    assert read_load(write("time,kWh", *rows(range(900, 905)))).tolist() == pytest.approx([4] * 4)
    path = write("time,kWh", *rows(range(12), step="1h"))
    with pytest.raises(InputError, match="--cumulative"):
        read_load(path)
    assert read_load(path, cumulative=True).tolist() == pytest.approx([1] * 11)
    assert read_load(path, cumulative=False).tolist() == list(range(12))


def test_daily_counter_is_refused(write):
    with pytest.raises(InputError, match="falling back"):
        read_load(write("time,kWh", *rows(list(range(24)) * 3, step="1h")), cumulative=True)


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("stamp", ["start", "end"])
@pytest.mark.parametrize("form", [None, "%Y-%m-%d %H:%M"])
def test_clock_changes_keep_every_interval(write, day, stamp, form):
    lines = rows(range(8), day, "1h", "Europe/Oslo", form)
    load = read_load(write("time,kW", *lines), stamp=stamp, timezone=form and "Europe/Oslo")
    assert load.tolist() == list(range(8))
    assert load.index[int(stamp == "end")] == pd.Timestamp(day, tz="Europe/Oslo")


def test_repeated_hour_without_a_zone_is_averaged(write):
    lines = rows(range(24), "2024-10-27", "15min", "Europe/Oslo", "%Y-%m-%d %H:%M")
    load = read_load(write("time,kW", *lines))
    assert load.iloc[7:13].tolist() == [7, 10, 11, 12, 13, 16]


def test_a_file_without_clock_changes_is_not_forced_into_a_zone(write):
    path = write("time,kW", *rows([1] * 6, "2024-03-31", "1h"))
    with pytest.raises(InputError, match="--file-timezone"):
        read_load(path, timezone="Europe/Oslo")
    load = read_load(path, timezone="Europe/Oslo", file_timezone="UTC+1")
    assert load.index.hour.tolist() == [0, 1, 3, 4, 5, 6]


def test_daily_totals_are_refused(write):
    with pytest.raises(InputError, match="24 hours apart"):
        read_load(write("time,kWh", *rows([5, 3, 4], "2024-01-15 06:00", "24h")))


def test_temperature_units_and_sentinels(write):
    lines = rows(["50,40", "-999,40", "68,40", "86,40"], step="1h")
    assert read_ambient(write("time,Temp (°F),Dew point (°F)", *lines)).tolist() == [10, 15, 20, 30]
    path = write("time,temperature,humidity", *lines)
    with pytest.raises(InputError, match="--unit"):
        read_ambient(path)
    assert read_ambient(path, unit="F").tolist() == [10, 15, 20, 30]


def epw(days):
    head = ["LOCATION,Town,,,made up,0,50.0,8.0,1.0,100", "DATA PERIODS,1,1,Data,Sunday,1/1,12/31"]
    return head + [
        f"{day},{hour},60,?,{99.9 if hour == 5 else hour},0,50" for day in days for hour in HOURS
    ]


def test_epw_typical_year_goes_on_one_year_without_a_leap_day(write):
    ambient = read_ambient(write(*epw(["2004,2,28", "2004,2,29", "1998,3,1"])))
    assert ambient.index.equals(pd.date_range("2023-02-28", periods=48, freq="1h"))
    assert np.array_equal(ambient, [*HOURS, *HOURS])
    assert ambient.attrs["filled_steps"] == 2


def test_epw_measured_year_keeps_its_dates(write):
    assert first_start(read_ambient(write(*epw(["2020,2,29", "2020,3,1"])))) == "2020-02-29 00:00"


@pytest.mark.parametrize(
    ("above", "suffix", "zone"),
    [("", "", None), ("", "Z", "UTC"), ("", "+05:30", "UTC+05:30"), ("tz: EST\n", "", "UTC-05:00")],
)
def test_the_zone_of_exact_times_can_be_given_back_as_a_hint(write, above, suffix, zone):
    rows = "".join(f"2024-01-15T0{hour}:00{suffix},1\n" for hour in range(4))
    path = write(f"{above}time,kW\n{rows}")
    load = read_load(path)
    assert load.attrs["zone"] == zone
    assert read_load(path, timezone=zone).index.tz_localize(None).equals(load.index)


@pytest.mark.parametrize("zone", ["Europe/Oslo", "America/Halifax", "America/Santiago"])
def test_a_meter_in_utc_can_follow_the_clock_changes_of_sessions(write, zone):
    times = pd.date_range("2023-03-01 18:00", periods=45, tz=zone)
    stays = (f"{time.isoformat()},2,7" for time in times)
    sessions = read_sessions(write("arrival,duration_hours,energy_kwh", *stays))
    assert list(times.tz_convert("UTC").tz_convert(sessions.zone).hour) == [18] * 45


def test_a_day_with_a_long_gap_can_keep_what_was_measured(write):
    times = pd.date_range("2024-01-15", periods=72, freq="1h")
    measured = pd.Series(range(1, 73), times.rename("time"), name="kW").drop(times[25:29])
    load = read_load(write(measured.to_csv()), partial_days=True)
    assert (load.index.tolist(), load.tolist()) == (measured.index.tolist(), measured.tolist())
    assert load.attrs["days_left_out"] == []
