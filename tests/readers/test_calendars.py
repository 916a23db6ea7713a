"""Zones above the header, counted hours, typical years, missing years and swapped dates."""

import json

import numpy as np
import pandas as pd
import pytest

from evtx_gym import InputError, read_ambient, read_load, read_price, read_sessions


def rows(times, values=None, form="%Y-%m-%d %H:%M"):
    values = range(len(times)) if values is None else values
    return "".join(f"{t},{v}\n" for t, v in zip(times.strftime(form), values, strict=True))


JULY = pd.date_range("2023-07-14 12:00", periods=3, freq="1h")


@pytest.mark.parametrize(
    ("above", "hour_in_denver"),
    [
        ("Time zone,UTC", 6),
        ("# timezone: Europe/Berlin", 4),
        ("Zeitzone,MEZ/MESZ", 4),
        ("Time Zone,(UTC+01:00) Amsterdam", 4),
        ("TZ,UTC+01:00", 5),
        ("Time zone,Pacific Time", 13),
        ("Time zone,Pacific Standard Time", 14),
        ("Source,Local Time Zone,Time Zone\nmodel,-7,0", 6),
        ("utc_offset_seconds,timezone\n3600,Europe/Berlin", 5),
        ("Timestamps: UTC", 6),
        ("All times are in GMT", 6),
        ('"# Units: time in UTC, local_time in Europe/Oslo"', 6),
        ("Created at time 10:00 (UTC)", 12),
    ],
)
def test_a_zone_above_the_header(write, above, hour_in_denver):
    path = write(f"{above}\ntime,temp (°C)\n{rows(JULY)}")
    assert read_ambient(path, timezone="America/Denver").index[0].hour == hour_in_denver
    assert read_ambient(path).index[0].hour == 12
    assert read_ambient(path, timezone="UTC", file_timezone="UTC").index[0].hour == 12


@pytest.mark.parametrize("above", ["Time zone,UTC", "Time zone,Site time"])
def test_utc_and_unknown_zones_above_the_header_warn(write, above):
    notes = read_ambient(write(f"{above}\ntime,°C\n{rows(JULY)}")).attrs["notes"]
    assert any(note.startswith("Warning") and "--timezone" in note for note in notes)


@pytest.mark.parametrize(
    ("label", "clock"), [("EST", "America/New_York"), ("Eastern", "Etc/GMT+5")]
)
def test_the_rows_show_whether_a_stated_zone_has_summer_time(write, label, clock):
    times = pd.date_range("2023-03-10", periods=120, freq="1h", tz=clock)
    path = write(f"Time zone,{label}\ntime,kW\n{rows(times)}")
    assert read_load(path, timezone="UTC").index.tolist() == times.tolist()


def test_json_and_sessions_have_a_stated_zone_too(write):
    hourly = {"time": JULY.strftime("%Y-%m-%dT%H:%M").tolist(), "temp": [50, 59, 68]}
    text = json.dumps({"timezone": "GMT", "hourly_units": {"temp": "°F"}, "hourly": hourly})
    ambient = read_ambient(write(text), timezone="Europe/Oslo")
    assert (ambient.index[0].hour, ambient.tolist()) == (14, [10, 15, 20])
    path = write(f"Times in UTC\nstart,end,kWh\n{JULY[0]},{JULY[2]},5")
    assert read_sessions(path, timezone="Europe/Oslo").table.arrival[0].hour == 14


def three_days(first, zone, step="1h"):
    start = pd.Timestamp(first)
    return pd.date_range(start, start + pd.Timedelta("3D"), freq=step, tz=zone, inclusive="left")


def counted(times, first=1, form="{}"):
    numbers = pd.Series(1, times).groupby(times.date).cumcount() + first
    days = times.strftime("%Y-%m-%d")
    return [f"{days[i]},{form.format(number)},{i + 1}" for i, number in enumerate(numbers)]


CHANGES = [
    ("2024-03-30", "Europe/Madrid"),
    ("2024-10-26", "Europe/Madrid"),
    ("2024-03-09", "America/Chicago"),
    ("2024-11-02", "America/Chicago"),
]


@pytest.mark.parametrize(("first", "zone"), CHANGES)
@pytest.mark.parametrize(
    ("name", "step", "start", "form"),
    [
        ("Hour", "1h", 1, "{}"),
        ("Hour", "1h", 0, "{}"),
        ("Hour ending", "1h", 1, "HE{}"),
        ("Time", "1h", 1, "{:02}:00"),
        ("Settlement Period", "30min", 1, "{}"),
        ("Periodo", "15min", 1, "{}"),
    ],
)
def test_counted_hours_over_a_clock_change(write, first, zone, name, step, start, form):
    times = three_days(first, zone, step)
    path = write("\n".join([f"Date,{name},kW", *counted(times, start, form)]))
    with pytest.raises(InputError, match=r"counts 2[35] hours.*--timezone"):
        read_load(path)
    load = read_load(path, timezone=zone)
    assert (load.index.tolist(), load.tolist()) == (times.tolist(), [*range(1, len(times) + 1)])


@pytest.mark.parametrize(("first", "zone"), CHANGES[:2])
@pytest.mark.parametrize("filler", ["", "0"])
def test_a_column_per_counted_hour(write, first, zone, filler):
    times = three_days(first, zone)
    days = pd.Series(range(1, len(times) + 1), dtype=str).groupby(times.date)
    lines = [",".join([str(day), *[*values, filler, filler][:25]]) for day, values in days]
    header = ",".join(["Date", *(f"H{hour}" for hour in range(1, 26))])
    price = read_price(write("\n".join([header, *lines])), unit="per kWh", timezone=zone)
    assert (price.index.tolist(), price.tolist()) == (times.tolist(), [*range(1, len(times) + 1)])


@pytest.mark.parametrize(
    ("first", "hours"),
    [
        ("2024-11-02", [1, 2, 25, *range(3, 25)]),
        ("2024-11-02", [1, 2, *range(2, 25)]),
        ("2024-03-09", [1, 2, *range(4, 25)]),
    ],
)
def test_hours_that_keep_the_clocks_numbers(write, first, hours):
    times = three_days(first, "America/Chicago")
    numbers = [*range(1, 25), *hours, *range(1, 25)]
    cells = [f"{number},{i}" for i, number in enumerate(numbers)]
    path = write("Date,HE,kW\n" + rows(times, cells, "%Y-%m-%d"))
    load = read_load(path, timezone="America/Chicago")
    assert (load.index.tolist(), load.tolist()) == (times.tolist(), [*range(len(times))])


def test_24_hours_on_the_day_that_has_23_are_standard_time(write):
    times = three_days("2024-03-09", "Etc/GMT+6")
    path = write("\n".join(["Date,Hour,kW", *counted(times)]))
    with pytest.raises(InputError, match="--file-timezone"):
        read_load(path, timezone="America/Chicago")
    load = read_load(path, timezone="America/Chicago", file_timezone="UTC-6")
    assert load.index.tolist() == times.tolist()


def test_a_25th_hour_in_the_wrong_zone_is_refused(write):
    path = write("\n".join(["Date,Hour,kW", *counted(three_days(*CHANGES[1]))]))
    with pytest.raises(InputError, match=r"row 50: .*not put back.*--timezone"):
        read_load(path, timezone="America/Chicago")
    assert read_load(path, timezone="Europe/Madrid").tolist() == [*range(1, 74)]


WINTER = pd.date_range("2023-01-31", "2023-03-01 23:00", freq="1h")


@pytest.mark.parametrize(
    ("header", "form"), [("time(UTC)", "%Y%m%d:%H%M"), ("Year,Month,Day,Hour", "%Y,%m,%d,%H")]
)
def test_a_typical_year_goes_on_one_year(write, header, form):
    times = WINTER.map(lambda t: t.replace(year=(2011, 2008, 2009)[t.month - 1]))
    path = write(f"{header},T2m (°C)\n{rows(times, WINTER.day, form)}")
    ambient = read_ambient(path)
    assert (ambient.index.tolist(), ambient.tolist()) == (WINTER.tolist(), WINTER.day.tolist())
    assert read_ambient(path, year=2021).index[0].year == 2021


def test_a_typical_year_that_was_sorted_by_date(write):
    year = pd.date_range("2023-01-01", periods=4 * 365, freq="6h")
    times = year.map(lambda t: t.replace(year=2001 + t.month % 5)).sort_values()
    assert read_ambient(write(f"time,°C\n{rows(times, times.month)}")).tolist() == [*year.month]


def test_measured_years_keep_their_dates(write):
    times = pd.date_range("2019-12-31", periods=48, freq="1h")
    times = times.append(pd.date_range("2021-06-01", periods=24, freq="1h"))
    assert read_load(write(f"time,kW\n{rows(times)}")).index.tolist() == times.tolist()


@pytest.mark.parametrize(
    ("start", "hints"), [("2022-12-31", {}), ("2024-02-28", {}), ("2019-12-31", {"year": 2019})]
)
def test_dates_without_a_year_run_on_through_the_calendar(write, start, hints):
    times = pd.date_range(start, periods=40 * 4, freq="6h")
    path = write(f"time,kW\n{rows(times, form='%b %d %H:%M')}")
    assert read_load(path, **hints).index.tolist() == times.tolist()


def swap(time):
    return time.replace(month=time.day, day=time.month) if time.day <= 12 else time


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M"])
@pytest.mark.parametrize("stay", ["2h", "12h"])
def test_swapped_days_and_months(write, form, stay):
    starts = pd.date_range("2022-03-01 19:00", periods=50, freq="24h")
    ends = starts + pd.Timedelta(stay)

    def read(change, **hints):
        cells = [f"{end:{form}},5" for end in ends.map(change)]
        found = read_sessions(
            write(f"start,end,kWh\n{rows(starts.map(change), cells, form)}"), **hints
        )
        return found.table, any("--swapped" in note for note in found.notes)

    assert read(swap)[1]
    assert read(swap)[0].equals(read(lambda time: time)[0])
    assert not read(swap, swapped=False)[1]
    for table, noted in (read(swap, swapped=True), read(lambda time: time)):
        assert (table.arrival.tolist(), table.departure.tolist()) == ([*starts], [*ends])
        assert not noted


TENTHS = np.round(25 + 20 * np.sin(np.arange(48) * np.pi / 12)).astype(int)
TWO_DAYS = pd.date_range("2023-01-14", periods=48, freq="1h")


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time,Temperature (0.1 °C)", "{}"),
        ("time,temp_tenths_degC", "{}"),
        ("# TEMP : air temperature (in 0.1 degrees Celsius)\n# RH : in %\ntime,TEMP", "{}"),
        ("DATE,TMP", '"{:+05},1"'),
    ],
)
def test_tenths_that_the_file_states(write, header, form):
    path = write(f"{header}\n{rows(TWO_DAYS, map(form.format, TENTHS))}")
    assert read_ambient(path).tolist() == pytest.approx(TENTHS / 10)


@pytest.mark.parametrize("above", [0, 200])
def test_tenths_that_the_file_does_not_state(write, above):
    path = write(f"time,temp\n{rows(TWO_DAYS, TENTHS + above)}")
    with pytest.raises(InputError, match=r"--unit.*0\.1C"):
        read_ambient(path)
    assert read_ambient(path, unit="0.1C").tolist() == pytest.approx((TENTHS + above) / 10)
    whole = read_ambient(write(f"time,temp\n{rows(TWO_DAYS, TENTHS // 4)}"))
    assert whole.tolist() == (TENTHS // 4).tolist()
