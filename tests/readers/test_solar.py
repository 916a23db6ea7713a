"""Inverters and net meters: nights without readings, and the signs of what is fed in."""

import numpy as np
import pandas as pd
import pytest

from evtx_bench.studies.inspection import describe
from evtx_gym import InputError, read_load, read_solar

TIMES = pd.date_range("2024-05-13", periods=4 * 48, freq="30min")
HOURS = (TIMES.hour + TIMES.minute / 60).to_numpy()
# The second day is dull, so that its inverter wakes late.
CLEAR = np.sin(np.pi * (HOURS - 5.75) / 14) * np.array([6, 1.5, 5, 4]).repeat(48)
SUN_KW = np.where((HOURS > 5.75) & (HOURS < 19.75) & (CLEAR > 0.5), CLEAR, 0).round(2)
HOME_KW = np.random.default_rng(0).integers(20, 200, len(TIMES)) / 100
NET_KW = HOME_KW - SUN_KW
AWAKE = SUN_KW > 0
BLANK_NIGHTS = np.where(AWAKE, SUN_KW, np.nan)
LIFETIME_KWH = 9000 + np.append(0, SUN_KW.cumsum()[:-1] / 2)
TODAY_KWH = LIFETIME_KWH - LIFETIME_KWH[::48].repeat(48)


def table(columns, rows=slice(None), times=TIMES):
    return pd.DataFrame(columns, times.rename("Time"))[rows].round(6).to_csv()


@pytest.mark.parametrize(
    ("columns", "rows", "hints"),
    [
        ({"Yield (Wh)": 500 * SUN_KW}, None, {}),
        ({"Ertrag [kW]": -SUN_KW}, None, {}),
        ({"Energy (kWh)": BLANK_NIGHTS / 2}, None, {}),
        ({"Pac (W)": 1000 * SUN_KW, "Inverter temp (°C)": 30 + SUN_KW}, AWAKE, {}),
        ({"Power (W)": np.where(AWAKE, 1000 * SUN_KW, -3)}, None, {}),
        ({"Consumption (kW)": HOME_KW, "PV (kW)": SUN_KW, "Export (kW)": SUN_KW / 2}, None, {}),
        (
            {"DC power (kW)": 1.1 * SUN_KW, "AC power (kW)": SUN_KW, "Daily yield": TODAY_KWH},
            None,
            {},
        ),
        (
            {"Roof (kW)": BLANK_NIGHTS / 2, "Barn (kW)": BLANK_NIGHTS / 2},
            None,
            {"column": "roof + barn"},
        ),
        ({"Total yield (kWh)": LIFETIME_KWH}, AWAKE | np.roll(AWAKE, 1), {}),
        ({"Total yield (kWh)": LIFETIME_KWH}, np.roll(AWAKE, 1) | (np.arange(192) < 14), {}),
        ({"Yield today (kWh)": TODAY_KWH}, AWAKE | np.roll(AWAKE, 1), {"cumulative": True}),
    ],
)
def test_every_form_gives_the_same_sun(write, columns, rows, hints):
    solar = read_solar(write(table(columns, slice(None) if rows is None else rows)), **hints)
    assert (solar.index.tolist(), solar.tolist()) == ([*TIMES], pytest.approx(SUN_KW, abs=1e-9))
    assert (solar.attrs["dropped"], warnings(solar)) == ({}, "")


def warnings(series):
    return " ".join(note for note in series.attrs["notes"] if note.startswith("Warning"))


def test_nights_are_found_on_any_clock(write):
    in_utc = TIMES.tz_localize("Australia/Brisbane").tz_convert("UTC")
    path = write(table({"PV (kW)": SUN_KW}, AWAKE, in_utc))
    assert read_solar(path, timezone="Australia/Brisbane").tolist() == pytest.approx(SUN_KW)
    assert "left in UTC" in warnings(read_solar(path))


@pytest.mark.parametrize("lost_hours", [range(10, 15), range(24)])
def test_a_gap_by_day_is_no_night(write, lost_hours):
    lost = (TIMES.day == 15) & TIMES.hour.isin(lost_hours)
    solar = read_solar(write(table({"PV (kW)": SUN_KW}, AWAKE & ~lost)))
    assert solar.attrs["days_left_out"] == ["2024-05-15"]
    assert solar.tolist() == pytest.approx(SUN_KW[TIMES.day != 15])


def test_a_count_of_each_day_is_not_read_as_intervals(write):
    with pytest.raises(InputError, match="--cumulative"):
        read_solar(write(table({"Yield (kWh)": TODAY_KWH})))


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"Import (kW)": NET_KW.clip(0), "Export (kW)": -NET_KW.clip(max=0)}, "what the site used"),
        ({"Power (kW)": NET_KW}, "net meter"),
        ({"Power (kW)": HOME_KW}, "power at midnight"),
    ],
)
def test_what_is_not_the_sun_is_read_only_when_named(write, columns, warning):
    path = write(table(columns))
    with pytest.raises(InputError, match=f"{warning}.*--column"):
        read_solar(path)
    assert warning in warnings(read_solar(path, column=[*columns][-1]))


def test_sun_given_as_load(write):
    named = write(table({"Opbrengst (kW)": BLANK_NIGHTS}))
    for hints, sign, warning in [
        ({}, -1, "read as negative load"),
        ({"column": "Opbrengst"}, 1, "'-Opbrengst (kW)'"),
    ]:
        load = read_load(named, **hints)
        assert load.tolist() == pytest.approx(sign * SUN_KW)
        assert warning in " ".join(load.attrs["notes"])
    assert ": solar, " in (report := describe(named, None, {}))
    assert "\nsolar:\n  file:" in report
    assert "rated_kw: 100\n" in report  # The sun's 6 kW would not carry the default load.
    nameless = write(table({"Power (kW)": SUN_KW}, AWAKE))
    with pytest.raises(InputError, match=r"may be solar power.*--column"):
        read_load(nameless, blanks="zero")
    load = read_load(nameless, column="-Power")
    assert (load.tolist(), warnings(load)) == (pytest.approx(-SUN_KW), "")


@pytest.mark.parametrize("sign", [1, -1])
def test_export_is_subtracted_once(write, sign):
    path = write(
        table({"Bezug (kW)": NET_KW.clip(0), "Einspeisung (kW)": sign * (-NET_KW).clip(0)})
    )
    assert read_load(path, column="Bezug - Einspeisung").tolist() == pytest.approx(NET_KW)


def test_a_negative_column_that_is_subtracted_from_a_net_meter_warns(write):
    load = read_load(write(table({"Net (kW)": NET_KW, "PV (kW)": -SUN_KW})), column="Net - PV")
    assert (load.tolist(), "is negative" in warnings(load)) == (pytest.approx(HOME_KW), True)
