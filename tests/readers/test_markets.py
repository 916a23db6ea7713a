"""The times and headers of markets' and simulators' exports."""

import re

import pandas as pd
import pytest

from evtx_bench.studies.inspection import describe
from evtx_gym import InputError, read_load, read_price


def days(first, zone=None, step="1h"):
    start = pd.Timestamp(first)
    return pd.date_range(start, start + pd.Timedelta("3D"), freq=step, tz=zone, inclusive="left")


def text(header, stamps):
    return "\n".join([header, *(f"{stamp},{row}" for row, stamp in enumerate(stamps, 1))])


def assert_same(price, times):
    assert price.index.tolist() == times.tolist()
    assert (1000 * price).tolist() == pytest.approx(range(1, len(times) + 1))


@pytest.mark.parametrize("first", ["2023-03-25", "2023-07-14", "2023-10-28"])
@pytest.mark.parametrize(
    ("header", "zone"),
    [
        ("MTU (CET/CEST)", "Europe/Berlin"),
        ("time_eet", "Europe/Helsinki"),
        ("Start [America/Denver]", "America/Denver"),
        ("datetime_beginning_ept", "America/New_York"),
        ("Time (GMT/BST)", "Europe/London"),
        ("Interval start (AEST)", "Etc/GMT-10"),
        ("Start (UK time)", "Europe/London"),
        ("Start (+01:00)", "Etc/GMT-1"),
    ],
)
def test_a_zone_in_the_header(write, first, header, zone):
    times = days(first, zone)
    content = text(f"{header},EUR/MWh", times.strftime("%Y-%m-%d %H:%M"))
    # Some leave an empty row for the hour that spring skips.
    content = re.sub(r"(03-26 01:00,\d+)(?=\n.* 03:00)", r"\1\n2023-03-26 02:00,", content)
    assert_same(read_price(write(content), timezone="Asia/Tokyo"), times)


def test_an_unknown_zone_in_the_header_is_asked_for(write):
    path = write(text("Time (SGT),$/MWh", times := days("2024-01-15", "Asia/Singapore")))
    path.write_text(path.read_text().replace("+08:00", ""))
    with pytest.raises(InputError, match=r"the zone in .*SGT.*`file_timezone`"):
        read_price(path, timezone="Asia/Bangkok")
    assert_same(read_price(path, timezone="Asia/Bangkok", file_timezone="UTC+8"), times)


@pytest.mark.parametrize("order", [1, -1])
def test_a_local_clock_on_days_of_utc(write, order):
    utc = days("2024-01-22")
    local = utc + pd.Timedelta("1h")
    header, *rows = text("HourUTC,HourDK,SpotPrice EUR/MWh", map("{},{}".format, utc, local)).split(
        "\n"
    )
    price = read_price(write("\n".join([header, *rows[::order]])))
    assert_same(price, local)
    alone = write(text("Hour,SpotPrice EUR/MWh", local), "alone.csv")
    with pytest.raises(InputError, match=r"starts on days of UTC, or ends.*--stamp"):
        read_price(alone)
    assert_same(read_price(alone, stamp="start"), local)


@pytest.mark.parametrize(
    "form",
    [
        *(",{:02}\u00a0-\u00a0{:02}", ",{}–{}", ",{}h - {}h", ",{:02}:00-{:02}:00"),
        *(",{:02}.00–{:02}.00", ",{:02}00-{:02}00", ",{} bis {} Uhr", " Kl. {:02}-{:02}"),
    ],
)
def test_ranges_of_hours(write, form):
    times = days("2023-10-28", "Europe/Oslo")
    stamps = [f"{t:%d-%m-%Y}{form.format(t.hour, t.hour + 1)}" for t in times]
    path = write(text("," * form.count(",") + "Klo,NOK/MWh", stamps))
    assert_same(read_price(path, timezone="Europe/Oslo"), times)


@pytest.mark.parametrize(
    ("header", "form"),
    [("MTU", "{:%F %H:%M} - {:%F %H:%M}"), ("Date,Hour ending", "{:%F,%H} - {:%H}")],
)
def test_a_range_starts_at_its_first_time(write, header, form):
    times = days("2024-01-15 01:00")  # Alone, times from 01:00 to midnight would be ends.
    stamps = map(form.format, times, times + pd.Timedelta("1h"))
    assert_same(read_price(write(text(f"{header},EUR/MWh", stamps))), times)


@pytest.mark.parametrize("first", ["2024-03-09", "2024-11-02"])
@pytest.mark.parametrize(
    ("header", "minutes", "cells"),
    [
        ("Delivery Hour,Delivery Interval", 15, lambda t, _: f"{t.hour + 1},{t.minute // 15 + 1}"),
        ("Hour Ending,Quarter", 15, lambda t, _: f"{t.hour + 1:02}:00,Q{t.minute // 15 + 1}"),
        ("Stunde,Viertelstunde", 15, lambda t, _: f"{t.hour},{t.minute // 15}"),
        ("OPR_HR,OPR_INTERVAL", 5, lambda t, counted: f"{counted + 1},{t.minute // 5 + 1}"),
        ("Periodo", 15, lambda t, counted: f"H{counted + 1}Q{t.minute // 15 + 1}"),
        ("Ora,Periodo", 15, lambda t, n: f"{n + 1},{4 * n + t.minute // 15 + 1}"),
        ("Hour,Minute", 30, lambda t, _: f"{t.hour},{t.minute}"),
    ],
)
def test_hours_and_their_parts(write, first, header, minutes, cells):
    times = days(first, "America/Chicago", f"{minutes}min")
    counted = (times - times.normalize()) // pd.Timedelta("1h")
    stamps = [f"{t:%Y-%m-%d},{cells(t, n)}" for t, n in zip(times, counted, strict=True)]
    assert_same(
        read_price(write(text(f"Date,{header},$/MWh", stamps)), timezone=str(times.tz)), times
    )


def test_a_flag_tells_the_repeated_hour_in_any_order(write):
    times = days("2024-11-02", "America/Chicago")
    stamps = [f"{t:%Y-%m-%d},{t.hour + 1},{int(row == 26)}" for row, t in enumerate(times)]
    header, *rows = text("Date,Hour,Repeated Hour Flag,$/MWh", stamps).split("\n")
    rows[25:27] = rows[26], rows[25]
    assert_same(read_price(write("\n".join([header, *rows])), timezone=str(times.tz)), times)


def test_a_tariffs_periods_are_no_quarters(write):
    times = days("2024-01-15")
    stamps = [f"{t:%Y-%m-%d},{t.hour},{t.hour // 6 + 1}" for t in times]
    assert_same(read_price(write(text("Fecha,Hora,Periodo,€/MWh", stamps))), times)


@pytest.mark.parametrize(
    "above",
    [
        "Elspot prices in NOK/MWh",
        "Day-ahead auction 2024 €/MWh",
        "Strompreise, 60 min (EUR/MWh)",
        "Market,Day-ahead\nUnit,$/MWh",
        "Prices per MWh",
    ],
)
def test_only_the_title_says_price(write, above):
    path = write(text(f"{above}\nTime,SE3", times := days("2024-01-15")))
    assert_same(read_price(path), times)
    assert ": price, " in describe(path, None, {})
    with pytest.raises(InputError, match="no unit of power or energy"):
        read_load(path)


@pytest.mark.parametrize(
    "header",
    [
        "Time,NO1\n,EUR/MWh",
        'Datum,Day Ahead Auktion\n,"Preis (EUR/MWh, EUR/tCO2)"',
        "Time,Price (incl. 2 ct/kWh fee) [EUR/MWh]",
    ],
)
def test_a_unit_below_the_name_or_beside_a_remark(write, header):
    assert_same(read_price(write(text(header, times := days("2024-01-15")))), times)


@pytest.mark.parametrize(
    "header",
    [
        "Tariff: 0.30 EUR/kWh\nTime,Value (kW)",
        "Time,Verbrauch / kWh",
        "Price plan: Flex\nUnit: kWh\nTime,Value",
    ],
)
def test_load_is_no_price(write, header):
    assert ": load, " in describe(write(text(header, days("2024-01-15")[:5])), None, {})


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("Price [EUR/MWh] (excl. VAT)", "price excl vat"),
        ("Price (excl. VAT) [EUR/MWh]", "Price (excl. VAT)"),
        ("Price EUR/MWh (excl. VAT)", "Price (excl. VAT)"),
        ("Price （EUR/MWh） （net）", "Price (net)"),
        ("Price [€/MWh] (net) (day-ahead)", "Price (net)"),
        ('"Price (€/MWh, net)"', "Price (net)"),
        ("Price [€/MWh]", "Price"),
    ],
)
def test_a_hint_may_leave_out_any_bracket(write, name, given):
    times = days("2024-01-15")
    path = write(text(f"Time,Price [EUR/MWh] (incl. VAT),{name}", (f"{t},9" for t in times)))
    assert_same(read_price(path, column=given), times)


@pytest.mark.parametrize(
    ("unit", "per_kw"),
    [
        ("[W](Hourly)", 1e3),
        ("[W](TimeStep)", 1e3),
        ("(W) (hour mean)", 1e3),
        ("[W] (from the kWh meter)", 1e3),
        ("[J](Hourly)", 3.6e6),
    ],
)
def test_energyplus_names_can_be_given_back(write, unit, per_kw):
    names = [f"{'Whole Building:Facility Total ' * 3}{part} Electricity {unit}" for part in "AB"]
    rows = [f" 07/20  0{hour}:00:00,1,{kw * per_kw}" for hour, kw in enumerate([45, 41, 48])]
    path = write("\n".join([",".join(["Date/Time", *names]), *rows]))
    with pytest.raises(InputError, match=re.escape(repr(names[1]))):
        read_load(path)
    assert read_load(path, column=names[1]).tolist() == pytest.approx([45, 41, 48])
