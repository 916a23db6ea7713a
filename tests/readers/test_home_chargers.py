"""Exports whose names say little, so that their values must tell. All hold the same sessions."""

import numpy as np
import pandas as pd
import pytest

from evtx_bench.studies.inspection import describe
from evtx_gym import InputError, read_sessions

RANDOM = np.random.default_rng(0)
START = pd.date_range("2025-01-14 16:00", periods=16) + pd.to_timedelta(
    RANDOM.integers(0, 14_000, 16), "s"
)
END = START + pd.to_timedelta(RANDOM.integers(20_000, 50_000, 16), "s")
KWH = RANDOM.integers(5_000, 30_000, 16) / 1000
STOP_KWH = 900 + KWH.cumsum()
START_KWH = STOP_KWH - KWH
CHARGING = [f"{minutes // 60}h{minutes % 60}m" for minutes in (KWH * 6).astype(int)]
TIMES = {"start": START, "end": END}


def unix(times):
    return times.tz_localize("Europe/Oslo").as_unit("s").asi8


@pytest.fixture
def export(write):
    def export(columns, rows=slice(None)):
        return write(pd.DataFrame(columns).iloc[rows].to_csv(index=False, float_format="%.3f"), "a")

    return export


FORMS = {
    "a unit in words": TIMES | {"kiloWattHours": KWH},
    "no known time": {"Koniec": END, "Poczatek": START, "kWh": KWH},
    "an unknown end": {"Start": START, "Hotovo": END, "Duration": CHARGING, "kWh": KWH},
    "a session's duration": {"Start": START, "Kon": END, "Session duration": CHARGING, "kWh": KWH},
    "an unknown start": {"Luotu": START, "End": END, "kWh": KWH},
    "two equal ends": TIMES | {"commit end": END, "kWh": KWH},
    "each time twice": {"start unix": unix(START), "end unix": unix(END)} | TIMES | {"kWh": KWH},
    "km and %": TIMES | {"Energie": KWH, "Geladen (km)": 6 * KWH, "Solar energy %": 40},
    "readings by name": TIMES | {"start_value": START_KWH, "stop_value": STOP_KWH},
    "readings by their chain": TIMES | {"Licznik B": STOP_KWH, "Licznik A": START_KWH},
    "readings beside energy": TIMES | {"A (kWh)": START_KWH, "B (kWh)": STOP_KWH, "C (kWh)": KWH},
    "a total beside energy": TIMES | {"A (kWh)": STOP_KWH, "B (kWh)": KWH},
    "parts beside the whole": TIMES | {"PV kWh": KWH - 3, "All kWh": KWH, "Net kWh": 3},
}


def assert_the_sessions(table, rows=slice(None)):
    assert table.arrival.dt.tz_localize(None).tolist() == START[rows].tolist()
    assert table.departure.dt.tz_localize(None).tolist() == END[rows].tolist()
    assert table.energy_kwh.tolist() == pytest.approx(KWH[rows])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("timezone", [None, "Europe/Oslo"])
def test_every_form_gives_the_same_sessions(export, form, timezone):
    path = export(FORMS[form], slice(None, None, -1))
    assert_the_sessions(read_sessions(path, timezone=timezone).table)
    assert ": sessions, " in describe(path, None, {})


@pytest.mark.parametrize("row", [0, 1, 9])
def test_a_start_reading_of_zero_drops_its_session(export, row):
    others = np.arange(16) != row
    found = read_sessions(
        export(TIMES | {"meter start": START_KWH * others, "meter stop": STOP_KWH})
    )
    assert_the_sessions(found.table, others)
    assert found.dropped == {"start reading lost": 1}


def test_a_new_meter_may_start_at_zero_but_only_once(export):
    readings = {"meter start": (START_KWH - 900).round(3), "meter stop": STOP_KWH - 900}
    assert_the_sessions(read_sessions(export(TIMES | readings)).table)
    readings["meter start"][1] = 0
    assert_the_sessions(read_sessions(export(TIMES | readings)).table, np.arange(16) != 1)


def test_energy_that_the_charger_measured_outlives_a_lost_reading(export):
    readings = {"meter start": START_KWH * (np.arange(16) != 9), "meter stop": STOP_KWH}
    assert_the_sessions(read_sessions(export(TIMES | readings | {"kWh": KWH})).table)


@pytest.mark.parametrize(
    ("label", "kept"),
    [({}, 20), ({"Tunnus": range(16)}, 16), ({"Charger ID": 1}, 16), ({"kWh": KWH}, 16)],
)
def test_whole_rows_that_repeat_count_once_unless_they_are_round_and_lack_an_id(
    export, label, kept
):
    start = START.round("min")
    rounded = {"start": start, "end": start + pd.Timedelta(minutes=421), "kWh": KWH.round()}
    path = export(rounded | label, [*range(12), *range(8, 16)])
    assert len(read_sessions(path).table) == kept


def test_departures_without_a_date_are_refused_where_stays_may_pass_a_day(export):
    def stays(hours, **hints):
        end = (START + pd.to_timedelta(hours, "h")).strftime("%H:%M:%S")
        times = {"Date": START.date, "Start time": START.time, "End time": end}
        table = read_sessions(export(times | {"kWh": KWH}), **hints).table
        return ((table.departure - table.arrival) / pd.Timedelta(hours=1)).tolist()

    assert stays([13] * 15 + [22]) == [13] * 15 + [22]
    with pytest.raises(InputError, match=r"no date.*--departure"):
        stays([13, 21, 23, 26] * 4)
    assert stays([13, 21] * 8, departure="Date + End time") == [13, 21] * 8


def test_a_meters_intervals_are_no_sessions(export):
    start = pd.date_range("2025-01-14", periods=48, freq="h")
    meter = {"start": start, "end": start + pd.Timedelta(minutes=59), "kWh": np.arange(48) % 5}
    with pytest.raises(InputError, match=r"like the intervals of a meter.*--arrival"):
        read_sessions(export(meter))
    # Equal stays with pauses between them are a timetable.
    daily = pd.date_range("2025-01-14 18:00", periods=48)
    found = read_sessions(export(meter | {"start": daily, "end": daily + pd.Timedelta(hours=12)}))
    assert not any(note.startswith("Warning") for note in found.notes)


@pytest.mark.parametrize(
    "columns",
    [
        {"Charging time": CHARGING},
        {"Duration": CHARGING, "Kl": END.strftime("%H:%M")},
        {"Duration": CHARGING, "Valmis": END, "Taynna": START + (END - START) / 2},
    ],
)
def test_time_spent_charging_is_no_stay(export, columns):
    path = export({"Start": START, "kWh": KWH} | columns)
    with pytest.raises(InputError, match="--departure"):
        read_sessions(path)
    assert len(read_sessions(path, duration=next(iter(columns))).table) == 16


@pytest.mark.parametrize(("origin", "unit"), [("1899-12-30", "1D"), ("1970-01-01", "1s")])
def test_an_unknown_end_may_be_a_number(export, origin, unit):
    start, end = ((times - pd.Timestamp(origin)) / pd.Timedelta(unit) for times in (START, END))
    times = {"Start": start.map("{:.12g}".format), "Kon": end.map("{:.12g}".format)}
    assert_the_sessions(read_sessions(export(times | {"Duration": CHARGING, "kWh": KWH})).table)


def test_only_the_missing_hint_is_asked_for(export):
    with pytest.raises(InputError, match="--energy") as refusal:
        read_sessions(export({"A": START, "B": END, "C": KWH}))
    assert "--departure" not in str(refusal.value)


def test_all_missing_hints_are_asked_for_at_once(export):
    times = {"A": START, "B": END, "C": END + (END - START)}
    with pytest.raises(InputError, match=r"(?s)--arrival.*--departure.*--energy\b"):
        read_sessions(export(times | {"D": KWH}))
