"""Charging exports: headers, times, zones and units."""

import json

import pandas as pd
import pytest

from evtx_gym import InputError, read_sessions


@pytest.fixture
def read(tmp_path):
    def read(*lines, **hints):
        path = tmp_path / "sessions.csv"
        path.write_text("\n".join(lines), encoding="utf-8")
        return read_sessions(path, **hints)

    return read


def summary(found):
    """Each session as its local arrival, hours of stay and kWh."""
    return [
        (f"{row.arrival:%Y-%m-%d %H:%M}", (row.departure - row.arrival) / pd.Timedelta("1h"), kwh)
        for row, kwh in zip(found.table.itertuples(), found.table.energy_kwh.round(6), strict=True)
    ]


START, END = "2024-01-15 18:30", "2024-01-16 07:00"
THE_SESSION = [(START, 12.5, 11.5)]
FORMS = {
    "Start Date,Start Time Zone,End Date,End Time Zone,Transaction Date (Pacific Time),"
    "Total Duration (hh:mm:ss),Charging Time (hh:mm:ss),Energy (kWh),GHG (kg),Fee,Ended By": (
        "1/15/2024 18:30,PST,1/16/2024 7:00,PST,1/16/2024 7:01,12:30:00,3:00:00,11.5,4.8,0,Customer"
    ),
    "_id,CP ID,Connector,Start Date,Start Time,End Date,End Time,Total kWh,Cost,Site": (
        "1,50911,1,2024-01-15T00:00:00,18:30,2024-01-16T00:00:00,07:00,11.5,0,Depot"
    ),
    "TransactionId,Connector,UTCTransactionStart,UTCTransactionStop,StartCard,ConnectedTime,"
    "ChargeTime,TotalEnergy,MaxPower": f"3261657,2,{START}:00,{END}:00,a1,12.5,3.0,11.5,3.7",
    "ID;Start_plugin;Start_plugin_hour;End_plugout;End_plugout_hour;El_kWh;Duration_hours": (
        "1;15.01.2024 18:30;18;16.01.2024 07:00;7;11,5;12,5"
    ),
    "Ladepunkt;Beginn;Ende;Ladedauer;Zählerstand Start (kWh);Zählerstand Ende (kWh);"
    "Energiemenge (kWh);Preis pro kWh": "A;15.01.24 18:30;16.01.24 07:00;3:00;100;111,5;11,5;0,39",
    "Starttijd;Eindtijd;Verbruik": "15-01-2024 18:30;16-01-2024 07:00;11,5",
    "Date de début;Date de fin;Énergie (Wh)": "15 janv. 2024 18h30;16 janv. 2024 07h00;11 500",
    "Fecha inicio;Fecha fin;Energía (kWh)": "15/01/2024 18:30;16/01/2024 07:00;11,5",
    "Starttid;Sluttid;Forbruk (kWh)": "15.01.2024 kl. 18.30;16.01.2024 kl. 07.00;11,5",
    "sessionId,kwhTotal,dollars,created,ended,startTime,endTime,chargeTimeHrs": (
        f"1366563,11.5,0,{START}:00,{END}:00,18,7,12.5"
    ),
    "startTimestamp,stopTimestamp,meterStart (Wh),meterStop (Wh)": f"{START},{END},2000,13500",
    "Charge start,Charge end,Plugged in,Unplugged,kWh requested,kWh delivered": (
        f"2024-01-15 23:00,2024-01-16 02:00,{START},{END},20,11.5"
    ),
    "STARTDATE,ENDDATE,ENERGYWH": f"{START},{END},11500",
    "Date,Start Time,End Time,Usage": "15-Jan-24,6:30 PM,7:00 AM,11.5 kWh",
    "Date,Connected Time,Disconnected Time,Charge Duration (min),Energy Provided (kWh)": (
        "01/15/2024,18:30:00,07:00:00,180,11.5"
    ),
    "Start,Duration,kWh": f"{START},12:30:00,11.5",
    "Start,Duration (min),Idle time (min),kWh": f"{START},750,30,11.5",
    "Date,Time,Charging time,Connection time,kWh": "2024-01-15,18:30,3h,12h 30m,11.5",
    "arrival,dwell,energy": f"{START},PT12H30M,11.5",
    "arrival,stay,energy": f"{START},0 days 12:30:00,11.5",
    "from,to,kWh": '"Monday, January 15, 2024 6:30 PM","Jan 16, 2024, 7:00:00 AM",11.5',
    "start,end,kWh": "45306.7708333333,45307.2916666667,11.5",
    "start,stop,kWh": "1705343400,1705388400000,11.5",
    "begin,end,kWh": "202401151830,20240116T070000,11.5",
    "t_in,t_out,E_kWh": "Mon Jan 15 18:30:00 2024,07:00 16/01/2024,11.5",
    "Start,End,kWh": f'="{START}",="{END}",="11.5"',
    "Date,Start hour,End hour,kWh": "2024-01-15,18.5,7,11.5",
    "Startdato;Starttid;Sluttdato;Sluttid;kWh": "15.01.2024;18.30;16.01.2024;07.00;11,5",
    "StartDate,StartTime,EndDate,EndTime,kWh": "20240115,1830,20240116,700,11.5",
    "Start date,Start time,End date,End time,kWh": "45306,0.770833333,45307,0.291666667,11.5",
}


@pytest.mark.parametrize(("header", "row"), FORMS.items())
def test_finds_the_columns_and_reads_their_spelling(read, header, row):
    assert summary(read(header, row)) == THE_SESSION


@pytest.mark.parametrize(
    ("header", "row", "cause", "hints"),
    [
        (
            "a,b,c",
            f"{START},{END},11.5",
            "--energy",
            {"arrival": "A", "departure": "b", "energy": "c"},
        ),
        (
            "start,end,AC kWh,DC kWh",
            f"{START},{END},12,11.5",
            "'AC kWh', 'DC kWh'",
            {"energy": "dc_kwh"},
        ),
        ("start,end,energy", f"{START},{END},11500", "--energy-unit", {"energy_unit": "wh"}),
        ("start,end,energy", f"{START},{END},0.0115", "--energy-unit", {"energy_unit": "MWh"}),
        ("start,duration,kWh", f"{START},750,11.5", "--duration-unit", {"duration_unit": "min"}),
        ("start;end;Wh", f"{START};{END};11.500", "--decimal", {"decimal": ","}),
        (
            "start,end,kWh,max power",
            f"{START},{END},11.5,7400",
            "--power-unit",
            {"power_unit": "W"},
        ),
        (
            "start,end,kWh",
            "0024-01-15 18:30,0024-01-16 07:00,11.5",
            "year 24",
            {"date_order": "ymd"},
        ),
        ("start,end,kWh", "30:00.0,00:00.0,11.5", "'start' has '30:00.0'", None),
        ("start,at,stay,kWh", "2024-01-15,?,12:30,11.5", "time of day", None),
    ],
)
def test_stops_where_the_file_is_ambiguous_until_a_hint_settles_it(read, header, row, cause, hints):
    with pytest.raises(InputError, match=cause):
        read(header, row)
    if hints:
        assert summary(read(header, row, **hints)) == THE_SESSION


def test_day_and_month_order(read):
    lines = ["start,end,kWh", "01/02/2024 10:00,01/02/2024 11:00,5"]
    with pytest.raises(InputError, match=r"row 2: '01/02/2024 10:00'.*--date-order"):
        read(*lines)
    assert summary(read(*lines, date_order="mdy")) == [("2024-01-02 10:00", 1, 5)]
    day_first, month_first = (f"{d}/2024 10:00,{d}/2024 11:00,5" for d in ("13/02", "02/13"))
    assert summary(read(*lines, day_first))[0] == ("2024-02-01 10:00", 1, 5)
    with pytest.raises(InputError, match="another order"):
        read(*lines, day_first, month_first)


def test_two_digit_years_that_could_come_first(read):
    lines = ["start,stay,kWh", "24/01/05 10:00,1:00,5", "24/01/20 10:00,1:00,5"]
    with pytest.raises(InputError, match="year first"):
        read(*lines)
    assert summary(read(*lines, date_order="ymd"))[1][0] == "2024-01-20 10:00"


def test_drops_rows_by_reason_and_sorts_the_rest(read):
    found = read(
        "site,start,end,kWh,Max kW",
        "A,2024-03-02 10:00,2024-03-02 24:00,4,0",
        "A,2024-03-01 10:00,2024-03-01 12:00,3,11",
        "A,2023-02-29 10:00,2023-03-01 12:00,3,11",
        "A,1970-01-01 00:00,2024-03-01 12:00,3,11",
        "A,2024-03-01 10:00,NA,3,11",
        "A,2024-03-01 10:00,2024-03-01 10:00,3,11",
        "A,2024-03-01 10:00,2042-03-01 12:00,3,11",
        "A,2024-03-01 10:00,2024-03-01 12:00,0,11",
        "A,2024-03-01 10:00,2024-03-01 12:00,inf,11",
        "A,2024-03-01 10:00,2024-03-01 12:00,99999,11",
        "A,2024-03-01 10:00,2024-03-01 12:00,3,5,11",
        "Total,2024-03-01 10:00,2024-03-02 12:00,30,",
    )
    assert summary(found) == [("2024-03-01 10:00", 2, 3), ("2024-03-02 10:00", 14, 4)]
    assert found.table.max_kw.fillna(-1).tolist() == [11, -1]
    assert found.dropped == {
        "missing or impossible time": 3,
        "stay of zero or less": 1,
        "stay of over a year": 1,
        "no energy": 2,
        "energy over 2000 kWh": 1,
        "more cells than the header": 1,
        "total row": 1,
    }


def test_row_filter(read):
    lines = [
        "site,start,end,kWh",
        *(f"{s},{START},{END},{i}" for i, s in enumerate(["N", "7", "É"], 1)),
    ]
    assert read(*lines, where={"Site": 7}).table.energy_kwh.tolist() == [2]
    assert read(*lines, where={"site": ["n", "E\u0301"]}).table.energy_kwh.tolist() == [1, 3]
    with pytest.raises(InputError, match="no row has 'S' in 'site'"):
        read(*lines, where={"site": "S"})


def test_a_duration_dates_a_departure_that_has_only_a_time(read):
    found = read("Date,Start,End,Duration,kWh", "2024-01-15,18:30,19:30,49:00:00,5")
    assert summary(found) == [(START, 49, 5)]


SPRING = [("2024-03-30 22:00", 7, 5)]  # 22:00 to 06:00 in Oslo, on the night that loses an hour.


@pytest.mark.parametrize(
    ("header", "row", "hints", "has_zone"),
    [
        ("", "2024-03-30T22:00+01:00,2024-03-31T06:00+0200", {}, False),
        ("", "2024-03-30 22:00 CET,2024-03-31 06:00 CEST", {}, False),
        ("", "2024-03-30 22:00,2024-03-31 06:00", {"timezone": "europe/oslo"}, True),
        ("", "2024-03-30T21:00Z,2024-03-31T04:00Z", {"timezone": "Europe/Oslo"}, True),
        (
            "",
            "2024-03-30 21:00,2024-03-31 04:00",
            {"timezone": "CET", "file_timezone": "UTC"},
            True,
        ),
        (",tz", "2024-03-30T21:00Z,2024-03-31T04:00Z,Europe/Oslo", {}, True),
        (",start tz,end tz", "2024/03/30 21:00:00+00,2024/03/31 04:00:00+00,CET,CEST", {}, True),
    ],
)
def test_stays_are_elapsed_time_across_a_clock_change(read, header, row, hints, has_zone):
    found = read(f"kWh,start,end{header}", f"5,{row}", **hints)
    assert summary(found) == SPRING
    assert (found.table.arrival.dt.tz is not None) == has_zone


def test_times_in_the_repeated_and_the_skipped_hour(read):
    rows = ["2024-03-31 02:30,2024-03-31 05:00,5", "2024-10-27 02:45,2024-10-27 02:15,2"]
    found = read("start,end,kWh", *rows, timezone="Europe/Oslo")
    assert summary(found) == [("2024-03-31 03:30", 1.5, 5), ("2024-10-27 02:45", 0.5, 2)]


def test_utc_without_a_zone_warns(read):
    lines = ["Start (UTC),End (UTC),kWh", f"{START},{END},11.5"]
    assert any(note.startswith("Warning") and "--timezone" in note for note in read(*lines).notes)
    assert summary(read(*lines, timezone="America/Denver"))[0][0] == "2024-01-15 11:30"


def test_mst_in_summer_has_no_daylight_saving(read):
    found = read("start,end,time zone,kWh", "2024-07-01T17:00Z,2024-07-01T18:00Z,MST,5")
    assert summary(found) == [("2024-07-01 10:00", 1, 5)]


def test_acn_download_that_breaks_off(read):
    record = {
        "connectionTime": "Tue, 16 Jan 2024 02:30:00 GMT",
        "disconnectTime": "Tue, 16 Jan 2024 15:00:00 GMT",
        "doneChargingTime": "Tue, 16 Jan 2024 05:00:00 GMT",
        "kWhDelivered": 11.5,
        "timezone": "America/Los_Angeles",
        "userInputs": [{"kWhRequested": 30}],
    }
    whole = json.dumps({"_meta": {"site": "x"}, "_items": [record, record]})
    assert summary(read(whole)) == THE_SESSION * 2
    for end in (whole.rindex('{"connectionTime'), -10, -70):
        found = read(whole[:end])
        assert summary(found) == THE_SESSION
        assert any("cut short" in note for note in found.notes)
    with pytest.raises(InputError, match="not valid JSON"):
        read(whole.replace("11.5", "11..5", 1))


@pytest.mark.parametrize(
    ("hints", "message"),
    [
        ({"enrgy": "x"}, "Did you mean 'energy'"),
        ({"energy": "kw"}, "Did you mean 'kWh'"),
        ({"energy_unit": "J"}, "--energy-unit"),
        ({"timezone": "Oslo"}, "not a time zone"),
        ({"file_timezone": "UTC"}, "--timezone"),
        ({"encoding": "utf-9"}, "unknown encoding"),
    ],
)
def test_wrong_hints_are_named(read, hints, message):
    with pytest.raises(InputError, match=message):
        read("start,end,kWh", f"{START},{END},11.5", **hints)
