"""Meter exports that are easy to misread. Each holds the same two days of hourly load."""

import numpy as np
import pandas as pd
import pytest

from evtx_gym import InputError, read_load

HOURS = pd.date_range("2023-01-16", periods=48, freq="1h")
KWH = np.random.default_rng(0).integers(20, 300, 48) / 100
IS_DAY = (HOURS.hour >= 7) & (HOURS.hour < 22)
DAY, NIGHT = KWH * IS_DAY, KWH * ~IS_DAY
QUARTERS = pd.date_range(HOURS[0], periods=192, freq="15min")
OTHER = KWH[::-1] + 5


def lines(header, *columns, times=HOURS):
    columns = [np.broadcast_to(column, len(times)) for column in columns]
    rows = (",".join(map(str, row)) for row in zip(times, *columns, strict=True))
    return "\n".join([header, *rows, ""])


def blank_if_zero(values):
    return [value or "" for value in values]


def in_quarter(place, filler):
    return [KWH[i // 4] if i % 4 == place else filler for i in range(192)]


def mixed(header, *texts):
    """The rows of several tables, in time order."""
    return "\n".join([header, *sorted(row for text in texts for row in text.split("\n") if row)])


def by_day(names, date="Date", days=("2023-01-16", "2023-01-17")):
    values = KWH.reshape(2, 24).tolist()
    rows = ([day, *map(str, row)] for day, row in zip(days, values, strict=True))
    return "\n".join(map(",".join, [[date, *names], *rows]))


def totals(values):
    return (1000 + np.cumsum([0, *values])).round(2)


LATER = HOURS + pd.Timedelta("40s")
EDGES = pd.date_range(HOURS[0], periods=49, freq="1h")
ONE_TO_24 = range(1, 25)

READ = {
    "gas beside it": (lines("time,Gas usage (kWh),Electricity (kWh)", OTHER, KWH), {}),
    "water beside it": (lines("time,Strom,Wasserverbrauch", KWH, OTHER), {"unit": "kWh"}),
    "heat beside it": (lines("time,El,Varme forbruk,naturalgas_kwh", KWH, 1, 2), {"unit": "kW"}),
    "a water heater is electric": (lines("time,Water heater (kW)", KWH), {}),
    "a total beside its tariffs": (
        lines("time,Usage kWh,Tariff 1 kWh,Tariff 2 kWh,Tariff (p/kWh)", KWH, DAY, NIGHT, 30),
        {},
    ),
    "names with signs": (
        lines("time,A+ (kWh),A- (Wh),Site - hall (kWh)", KWH + 1, 3000, 2),
        {"column": "A+ (kWh) - A- (Wh) + Site - hall (kWh)"},
    ),
    "a sum without spaces": (lines("time,a,b,ab", DAY, NIGHT, 9), {"column": "a+b", "unit": "kW"}),
    "a minus alone": (lines("time,grid (kW)", -KWH), {"column": "-grid"}),
    "running totals per tariff": (
        lines("time,1.8.1 kWh,1.8.2 kWh,2.8.0 kWh", totals(DAY), totals(NIGHT), 7, times=EDGES),
        {"column": "1.8.1 + 1.8.2 - 2.8.0"},
    ),
    "a row per register at every time": (
        mixed(
            "time,Register,kWh",
            *(lines("", *r) for r in [("Peak", DAY + 1), ("Off-peak", NIGHT), ("Export", 1)]),
        ),
        {"where": {"Register": ["Peak", "Off-peak", "Export"]}},
    ),
    "consumption with a minus": (lines("time,Verbrauch (kWh)", -KWH), {}),
    "export with a minus, by any name": (
        lines("time,Pobor (kW),Dodavka (kW)", KWH + 1, -1),
        {"column": "Pobor - Dodavka"},
    ),
    "hourly energy among zeros": (lines("time,kWh", in_quarter(3, 0), times=QUARTERS), {}),
    "half hours among zeros": (
        lines("time,kWh", np.outer(KWH, [0.3, 0, 0.7, 0]).ravel(), times=QUARTERS),
        {},
    ),
    **{
        unit: (lines(f"time,{unit}", KWH * factor), {})
        for unit, factor in {"kiloWattHours": 1, "mega_watt": 1e-3, "Wattstunden": 1e3}.items()
    },
    "a quality flag is no sensor": (lines("time,kWh,flag", KWH, ["A", "E", "A"] * 16), {}),
    "a unit by key": ("Max. power (kW),9\nUnit:,Wh\n\n" + lines("time,Value", KWH * 1000), {}),
    "a unit in the title": ("Alle Werte in MW\n" + lines("Zeit,Wert", KWH / 1000), {}),
    "a unit that ends the title": ("Hourly usage, kWh\n" + lines("time,Value", KWH), {}),
    "a row of units above": ("Unit,kvar,kW\n" + lines("time,Q,P", OTHER, KWH), {"column": "P"}),
    "no year": (lines("Date/Time,kW", KWH, times=HOURS.strftime(" %m/%d  %H:%M:%S")), {}),
    "no year, with dots": (lines("Zeit,kW", KWH, times=HOURS.strftime("%d.%m. %H:%M:%S")), {}),
    "no year, by name": (lines("Date,Time,kW", KWH, times=HOURS.strftime("%d-%b,%H:%M")), {}),
    "no column of years": (lines("Month,Day,Hour,kW", KWH, times=HOURS.strftime("%m,%d,%H")), {}),
    "HE1": (by_day(f"HE{hour}" for hour in ONE_TO_24), {"unit": "kW"}),
    "Hour 0 (kWh)": (by_day(f"Hour {hour} (kWh)" for hour in range(24)), {}),
    "0-1": (by_day(f"{hour}-{hour + 1}" for hour in range(24)), {"unit": "kW"}),
    "00 - 01 in a column": (
        lines(
            "Date,Hours,kW", KWH, times=[f"{t:%Y-%m-%d,%H} - {(t.hour + 1) % 24}" for t in HOURS]
        ),
        {},
    ),
    "0100": (by_day(f"{hour:02}00" for hour in ONE_TO_24), {"unit": "kWh"}),
    "1, under date parts": (
        by_day(map(str, ONE_TO_24), "Year,Month,Day", ["2023,1,16", "2023,1,17"]),
        {"unit": "kW"},
    ),
    "24 meters are no hours": (
        lines("time," + ",".join(f"m{n}" for n in ONE_TO_24), *[KWH] * 24),
        {"column": "m4", "unit": "kW"},
    ),
    "a remark is no header": (
        lines("time,kWh,note", KWH, "ok").replace("ok\n", "ok\n,,\nTime set,by hand\n", 1),
        {},
    ),
    "tariffs over a change of resolution": (
        lines("time,Register,kW", np.where(IS_DAY, "Day", "Night")[:24], KWH[:24], times=HOURS[:24])
        + lines(
            "",
            np.where(IS_DAY, "Day", "Night")[24:].repeat(2),
            KWH[24:].repeat(2),
            times=QUARTERS[96::2],
        ),
        {},
    ),
    "pages": (
        lines("time,kWh", KWH[:20], times=HOURS[:20])
        + lines("Page 2\ntime,kWh", KWH[20:], times=HOURS[20:]),
        {},
    ),
}


def hourly(load):
    means = load.resample("1h").mean()
    assert means.index.tz_localize(None).equals(HOURS)
    return pytest.approx(means.tolist())


def warnings(load):
    return " ".join(note for note in load.attrs["notes"] if note.startswith("Warning"))


@pytest.mark.parametrize("form", READ)
def test_read_right_without_a_warning(write, form):
    text, hints = READ[form]
    load = read_load(write(text), **hints)
    assert (hourly(load), warnings(load)) == (KWH.tolist(), "")


# The file, what the message must say, and the hints that follow its advice.
REFUSED = {
    "hourly energy in the first quarter": (
        lines("time,kWh", in_quarter(0, ""), times=QUARTERS),
        "empty.*--blanks.*skip",
        {"blanks": "skip"},
    ),
    "hourly energy in the last quarter": (
        lines("time,kWh", in_quarter(3, "n/a"), times=QUARTERS),
        "empty.*--blanks.*skip",
        {"blanks": "skip"},
    ),
    "tariffs beside gas": (
        lines("time,Electricity low tariff,Electricity normal tariff,Gas", NIGHT, DAY, OTHER),
        "'Electricity low tariff', 'Electricity normal tariff'. .*--column",
        {"column": "Electricity low tariff + Electricity normal tariff", "unit": "kWh"},
    ),
    "solar beside a nameless load": (
        lines("time,House,Solar power", KWH, OTHER),
        "'House', 'Solar power'.*--column",
        {"column": "House", "unit": "kW"},
    ),
    "gas on other rows": (
        mixed("time,Type,kWh", lines("", "Electric", KWH), lines("", "Gas", 9, times=LATER[::24])),
        "'Type' is 'Electric', 'Gas'.*--where",
        {"where": {"Type": "Electric"}},
    ),
    "two sensors in turn": (
        mixed("time,what,kW", lines("", "mains", KWH), lines("", "shed", OTHER, times=LATER)),
        "'what' is 'mains', 'shed'.*--where",
        {"where": {"what": "mains"}},
    ),
    "two sensors in blocks": (
        lines("time,x,kW", "a", KWH) + lines("", "b", KWH[::4], times=LATER[::4]),
        "'x' is 'a', 'b'.*--where",
        {"where": {"x": "a"}},
    ),
    "two numbered sensors": (
        mixed("time,probe_id,kW", lines("", 1, KWH), lines("", 2, OTHER, times=LATER)),
        "'probe_id' is '1', '2'.*--where",
        {"where": {"probe_id": "1"}},
    ),
    "rows of registers": (
        mixed(
            "time,Register,kWh",
            lines("", np.where(IS_DAY, "Bezug HT", "Bezug NT"), KWH),
            lines("", "Einspeisung", 0),
        ),
        "'Register' is 'Bezug HT', 'Bezug NT', 'Einspeisung'.*--where",
        {"where": {"Register": ["Bezug HT", "Bezug NT"]}},
    ),
    "a second table, same header": (
        lines("Meter A\ntime,kWh", OTHER) + lines("\nMeter B\ntime,kWh", KWH),
        "2 tables.*Meter B.*--table",
        {"table": 2},
    ),
    "a second table, other columns": (
        lines("time,Generation (kWh)", OTHER[:24], times=HOURS[:24])
        + lines("\nUnit,Wh\nStart,Quality,Usage", "A", KWH * 1000),
        "2 tables.*Generation.*Usage.*--table",
        {"table": 2},
    ),
    "two tables a day": (
        "".join(
            lines(f"time,{name} (kWh)", values[day], times=HOURS[day])
            for day in (slice(24), slice(24, 48))
            for name, values in (("Received", OTHER), ("Delivered", KWH))
        ),
        "2 tables.*--table",
        {"table": 2},
    ),
    "a first table": (
        lines("time,Usage (kWh)", KWH) + lines("time,Export (kWh),Note", OTHER, "x"),
        "2 tables.*--table",
        {"table": 1},
    ),
    "a second table without a header": (
        lines("time,kWh", OTHER) + lines("", KWH),
        "2 tables.*--table",
        {"table": 2},
    ),
    "a later table in another unit": (
        lines("Values in kW\ntime,Value", KWH)
        + lines("Values in W\ntime,Value", OTHER, times=HOURS + pd.Timedelta("2D")),
        "2 tables.*--table",
        {"table": 1},
    ),
    "columns that take turns": (
        lines("time,Usage kWh,Eco", DAY, NIGHT),
        r"left out.*'Usage kWh \+ Eco'",
        {"column": "Usage kWh + Eco", "unit": "kWh"},
    ),
    "hourly energy in every quarter": (
        lines("time,kWh", KWH.repeat(4), times=QUARTERS),
        "repeat.*--unit. to kW",
        {"unit": "kW"},
    ),
    "hourly energy spread evenly": (
        lines("time,kWh", KWH.repeat(4) / 4, times=QUARTERS),
        "repeat.*--cumulative. to false",
        {"cumulative": False},
    ),
    "a minus under an unknown name": (
        lines("time,Pobor (kW)", -KWH),
        "negative at night.*--column",
        {"column": "-Pobor"},
    ),
    "a power that is no unit": (
        "Contracted power (kW),9\n" + lines("time,Value", KWH),
        "names no unit.*--unit",
        {"unit": "kWh"},
    ),
}


@pytest.mark.parametrize("form", REFUSED)
def test_following_a_refusals_hint_gives_the_right_load(write, form):
    text, message, hints = REFUSED[form]
    with pytest.raises(InputError, match=message):
        read_load(write(text))
    assert hourly(read_load(write(text), **hints)) == KWH.tolist()


# The file, the first hints, what the warning must say, and the hints that follow its advice.
WARNED = {
    "a tariff's column": (
        lines("time,HT (kWh),NT (kWh)", DAY, NIGHT),
        {"column": "HT"},
        "left out: 'NT (kWh)'. To count it, set `column` (--column) to 'HT (kWh) + NT (kWh)'",
        {"column": "HT (kWh) + NT (kWh)"},
    ),
    "a tariff's rows": (
        mixed("time,OBIS,kWh", lines("", "1.8.1", DAY), lines("", "1.8.2", NIGHT)),
        {"where": {"OBIS": "1.8.1"}},
        "values '1.8.1', '1.8.2'",
        {"where": {"OBIS": ["1.8.1", "1.8.2"]}},
    ),
    "hourly energy for one day of two": (
        lines(
            "time,kWh",
            [*in_quarter(0, "")[:96], *np.outer(KWH[24:], [0.1, 0.2, 0.3, 0.4]).flat],
            times=QUARTERS,
        ),
        {},
        "days are left out (1)",
        {"blanks": "skip"},
    ),
    "a summary below": (
        lines("time,kWh", KWH) + lines("\nDay,Daily kWh", 35, times=HOURS[::24]),
        {},
        "table 1 of the file's 2 is read",
        {"table": 1},
    ),
}


@pytest.mark.parametrize("form", WARNED)
def test_following_a_warnings_hint_gives_the_right_load(write, form):
    text, first_hints, warning, hints = WARNED[form]
    assert warning in warnings(read_load(write(text), **first_hints))
    assert hourly(read_load(write(text), **hints)) == KWH.tolist()


def test_a_refusal_for_gaps_names_the_register_that_fills_them(write):
    path = write(lines("time,day kWh,night kWh", blank_if_zero(DAY), blank_if_zero(NIGHT)))
    with pytest.raises(InputError, match=r"gap.*'night kWh \+ day kWh'"):
        read_load(path, column="night kWh")
    assert hourly(read_load(path, column="night kWh + day kWh")) == KWH.tolist()
    with pytest.raises(InputError, match=r"no column: 'nihgt'. Did you mean 'night kWh'"):
        read_load(path, column="day kWh + nihgt")


def test_a_rare_blank_in_one_term_is_a_gap_in_the_sum(write):
    path = write(lines("time,a,b", [2] * 10 + [""] + [2] * 37, 1))
    load = read_load(path, column="a + b", unit="kW")
    assert (load.tolist(), load.attrs["filled_steps"]) == ([3] * 48, 1)


@pytest.mark.parametrize("text", [lines("time,Gas (kWh)", KWH), lines("time,Use,Unit", KWH, "m³")])
def test_gas_alone_is_read_only_when_named(write, text):
    with pytest.raises(InputError, match=r"electric.*--column"):
        read_load(write(text), unit="kWh")
    load = read_load(write(text), unit="kWh", column=text[5:8])
    assert "does not look like electricity" in warnings(load)


@pytest.mark.parametrize(
    ("remark", "is_zero"), [("No usage", True), ("kein Verbrauch", True), ("K7", False)]
)
def test_blanks_that_mean_no_consumption(write, remark, is_zero):
    path = write(lines("time,kWh,Status", blank_if_zero(NIGHT), np.where(IS_DAY, remark, "OK")))
    if not is_zero:
        with pytest.raises(InputError, match=r"--blanks.*zero"):
            read_load(path)
    load = read_load(path, blanks=None if is_zero else "zero")
    assert (hourly(load), load.attrs["dropped"]) == (NIGHT.tolist(), {})


def test_many_short_gaps_are_filled_only_on_request(write):
    kept = np.arange(192) % 5 % 2 == 0
    path = write(lines("time,kWh", 1, times=QUARTERS[kept | (np.arange(192) % 40 > 25)]))
    with pytest.raises(InputError, match=r"would make up 2\d% of the energy.*--blanks"):
        read_load(path)
    assert read_load(path, blanks="gap").tolist() == [4] * 192


def test_all_missing_hints_are_asked_for_at_once(write):
    path = write(lines("time,a,b", KWH, OTHER, times=HOURS.strftime("%d/01/%Y %H:%M").str[1:]))
    with pytest.raises(InputError, match=r"(?s)--column.*--date-order.*--unit"):
        read_load(path)
    assert read_load(path, column="a", date_order="dmy", unit="kW").tolist() == KWH.tolist()


@pytest.mark.parametrize(("unit", "kw"), [("kW h", 4), ("k Watt", 1), ("GWh", None), ("mW", None)])
def test_a_unit_is_never_taken_for_a_part_of_it(write, unit, kw):
    path = write(lines(f"time,Load ({unit})", 1, times=QUARTERS))
    if kw:
        assert set(read_load(path)) == {kw}
    else:
        with pytest.raises(InputError, match="--unit"):
            read_load(path)


def test_a_meter_that_is_often_missing_from_a_sum_is_a_gap(write):
    path = write(lines("time,a,b", np.where(np.arange(48) % 6 == 3, "", "2"), 1))
    assert read_load(path, column="a + b", unit="kW").tolist() == [3] * 48
    assert read_load(path, column="a + b", unit="kW", blanks="zero").min() == 1
