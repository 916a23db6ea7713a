"""Workbooks, Parquet, NEM12 and Green Button, and the limits that hold for them."""

import datetime as dt
import io
import sys
import zipfile

import pandas as pd
import pytest
import xlwt

from evtx_gym import InputError, read_load
from evtx_gym.readers import formats

TIMES = [dt.datetime(2024, 1, 15, hour) for hour in range(3)]
KWH = [1.234, 2, 0.5]


@pytest.fixture
def read(tmp_path):
    def read(content, **hints):
        path = tmp_path / "export"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_load(path, **hints)

    return read


def xls():
    book = xlwt.Workbook()
    book.add_sheet("Empty")
    page = book.add_sheet("Data")
    page.write(2, 1, "time")
    page.write(2, 2, "kWh")
    for row, (time, kwh) in enumerate(zip(TIMES, KWH, strict=True), 3):
        page.write(row, 1, time, xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm"))
        page.write(row, 2, kwh)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def ods(more=""):
    def row(*cells):
        return f"<table:table-row>{''.join(cells)}</table:table-row>"

    def cell(kind, key, value):
        return f'<table:table-cell office:value-type="{kind}" office:{key}="{value}"/>'

    rows = [row(*(cell("string", "string-value", name) for name in ("time", "kWh")))] + [
        row(cell("date", "date-value", time.isoformat()), cell("float", "value", kwh))
        for time, kwh in zip(TIMES, KWH, strict=True)
    ]
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            '<office:document-content xmlns:office="o" xmlns:table="t"><office:body>'
            f'<office:spreadsheet><table:table table:name="Data">{"".join(rows)}{more}'
            "</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    return buffer.getvalue()


def repeated(rows, columns, value=""):
    return (
        f'<table:table-row table:number-rows-repeated="{rows}">'
        f'<table:table-cell table:number-columns-repeated="{columns}" {value}/></table:table-row>'
    )


def parquet(zone=None, **more):
    return pd.DataFrame({"kWh": KWH, **more}, pd.DatetimeIndex(TIMES, tz=zone)).to_parquet()


def entry(address, content, *related):
    links = "".join(f'<link rel="related" href="{link}"/>' for link in related)
    return f'<entry><link rel="self" href="{address}"/>{links}<content>{content}</content></entry>'


def fields(tag, **values):
    return f"<e:{tag}>{''.join(f'<e:{k}>{v}</e:{k}>' for k, v in values.items())}</e:{tag}>"


def channel(number, values, *, meter=1, seconds=3600, **kind):
    """The entries of a Green Button channel. Its type comes last, so only links lead to it."""
    address = f"UsagePoint/{meter}/MeterReading/{number}"
    periods = (f"<e:duration>{seconds}</e:duration><e:start>{{}}</e:start>",) * len(values)
    readings = "".join(
        fields("IntervalReading", timePeriod=period.format(1705276800 + i * seconds), value=value)
        for i, (period, value) in enumerate(zip(periods, values, strict=True))
    )
    return (
        entry(address, "<e:MeterReading/>", f"{address}/IntervalBlock", f"ReadingType/{number}")
        + entry(f"{address}/IntervalBlock/1", f"<e:IntervalBlock>{readings}</e:IntervalBlock>")
        + entry(f"ReadingType/{number}", fields("ReadingType", **{"uom": 72} | kind))
    )


def feed(*entries):
    return f'<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="espi">{"".join(entries)}</feed>'


WH = [1234, 2000, 500]
SAVED = {
    "xls": xls,
    "ods": lambda: ods(repeated(1_048_000, 1024)),
    "parquet": lambda: parquet(note="text", nested=[[1]] * 3),
    "green button": lambda: feed(
        channel(1, [9, 9, 9], meter=2, uom=169),
        channel(2, [1000 * wh for wh in WH], powerOfTenMultiplier=-3),
        channel(3, [3734, 1], seconds=86400),
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_format_gives_the_same_load(read, form):
    load = read(SAVED[form]())
    assert (load.index.tolist(), load.tolist()) == (TIMES, pytest.approx(KWH))


def test_parquet_keeps_its_zone_and_names_its_extra(read, monkeypatch):
    assert read(parquet("Asia/Kolkata")).index[0].isoformat() == "2024-01-15T00:00:00+05:30"
    content = parquet()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"evtx-gym\[parquet\]"):
        read(content)


def test_green_button_flows_meters_and_local_time(read):
    clock = entry("Clock/1", fields("LocalTimeParameters", dstOffset=3600, tzOffset=-28800))
    both = feed(clock, channel(1, [0, 500, 0], flowDirection=19), channel(2, WH, flowDirection=1))
    load = read(both)
    assert load.index[0] == pd.Timestamp("2024-01-14 16:00", tz=str(load.index.tz))
    assert (str(load.index.tz), load.tolist()) == ("America/Los_Angeles", pytest.approx(KWH))
    assert "'import (kWh) - export (kWh)'" in " ".join(load.attrs["notes"])
    assert read(both, column="import - export").tolist() == pytest.approx([1.234, 1.5, 0.5])
    two_meters = feed(channel(1, [5, 6, 7]), channel(2, WH, meter=2))
    with pytest.raises(InputError, match=r"'meter' is '1', '2'.*--where"):
        read(two_meters)
    assert read(two_meters, where={"meter": "2"}).tolist() == pytest.approx(KWH)


def test_green_button_readings_without_a_period_follow_their_block(read):
    def block(start, values):
        period = f"<e:interval><e:start>{1705276800 + 3600 * start}</e:start></e:interval>"
        readings = "".join(fields("IntervalReading", value=value) for value in values)
        return f"<e:IntervalBlock>{period}{readings}</e:IntervalBlock>"

    kind = entry("ReadingType/1", fields("ReadingType", uom=72, intervalLength=3600))
    load = read(feed(kind, entry("IntervalBlock/1", block(2, WH[2:]) + block(0, WH[:2]))))
    assert (load.index.tolist(), load.tolist()) == (TIMES, pytest.approx(KWH))


def nem12(suffix, unit, minutes, value, days=(15,), quality="A", serial="M1", updated=20):
    values = ",".join([str(value)] * (1440 // minutes))
    return f"200,N1,E1E2B1Q1,1,{suffix},,{serial},{unit},{minutes},\n" + "".join(
        f"300,202401{day},{values},{quality},,,202401{updated}000000,\n" for day in days
    )


def test_nem12_adds_up_the_channels_that_draw(read):
    text = nem12("B1", "kWh", 30, 0.25) + nem12("E1", "KWH", 30, 1) + nem12("E2", "Wh", 15, 100)
    text += nem12("Q1", "kVArh", 30, 9)
    load = read(text)
    assert load.tolist() == pytest.approx([2.4] * 96)
    assert "Warning: what is fed in is not subtracted" in " ".join(load.attrs["notes"])
    assert read(text, column="E1 + E2 - B1").tolist() == pytest.approx([1.9] * 96)
    assert f"{read(text, timezone='Australia/Sydney').index[0]:%d %H:%M}" == "15 01:00"


def test_nem12_revisions_and_null_data(read):
    text = "100,NEM12,202401200000,A,B\n" + nem12("E1", "kWh", 30, 9)
    text += nem12("E1", "kWh", 30, 0, [16], "N") + nem12("E1", "kWh", 30, 1, [15, 17], "V")
    load = read(text + "400,1,2,A,,\n400,3,4,N,,\n900")
    assert load.tolist() == [2] * 96
    assert (load.attrs["days_left_out"], load.attrs["filled_steps"]) == (["2024-01-16"], 2)


@pytest.mark.parametrize(
    "text",
    [
        nem12("E1", "kWh", 30, 1, updated=22) + nem12("E1", "kWh", 15, 9, updated=21),
        nem12("E1", "kWh", 30, 1) + nem12("D1", "kWh", 30, 8) + nem12("F1", "kWh", 30, 9),
        nem12("N1", "kW", 30, 2),
        nem12("E1", "kWh", 30, 1, quality="V")
        + "400,1,20,A\n400,21,48,N\n"
        + nem12("E1", "kWh", 15, 0.5, quality="V", serial="M2")
        + "400,1,40,N\n400,41,96,A\n",
        nem12("E1", "kWh", 30, 0).replace(",0" * 21, ",1" * 20 + ",0.25", 1)
        + nem12("E1", "kWh", 30, 1, serial="M2").replace(",1" * 21, ",0" * 20 + ",0.75", 1),
    ],
    ids=["revised", "check meters", "net", "new meter", "new meter within an interval"],
)
def test_nem12_counts_each_interval_once(read, text):
    load = read(text)
    assert load.tolist() == [2] * round(24 / load.attrs["step_hours"])


@pytest.mark.parametrize("from_1904", [False, True])
def test_xls_hours_that_run_to_24(read, from_1904):
    book = xlwt.Workbook()
    book.dates_1904, page = from_1904, book.add_sheet("Data")
    for row, cells in enumerate(
        [("Date", "Time", "kW"), *(("2024-01-15", h / 24, h) for h in (23, 24))]
    ):
        for column, cell in enumerate(cells):
            page.write(row, column, cell, xlwt.easyxf(num_format_str=("@", "hh:mm", "0")[column]))
    book.save(buffer := io.BytesIO())
    assert read(buffer.getvalue()).index.hour.tolist() == [22, 23]


GAS_METER = entry("UsagePoint/1", fields("UsagePoint", ServiceCategory="<e:kind>1</e:kind>"))
REFUSED = {
    "such as gas": lambda: feed(channel(1, WH, commodity=7)),
    "electricity meter": lambda: feed(GAS_METER, channel(1, WH)),
    "row 2: a NEM12 row of type 300": lambda: nem12("E1", "kWh", 15, 1).replace(",15,", ",30,"),
    "row 1: .*a unit like": lambda: nem12("E2", "", 30, 1) + nem12("E1", "kWh", 30, 1),
    "row 3: a NEM12 row of type 300": lambda: nem12("E1", "kWh", 30, 1) + "300,20240116,1,A",
    "no readings of electrical energy": lambda: feed(channel(1, WH, uom=169)),
    "not Green Button": lambda: '<?xml version="1.0"?><prices/>',
    "damaged XML": lambda: feed(channel(1, WH))[:-20],
    "damaged Green Button value": lambda: feed(channel(1, ["1 kWh"])),
    "DOCTYPE": lambda: '<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>',
    "limit of 100 levels": lambda: feed("<a>" * 100),
    "nests past": lambda: ods("<a>" * 100),
    "limit of 2,000 columns": lambda: ods(repeated(1, 16_000, 'office:value="1"')),
    "unpacks to more than": lambda: ods(repeated(1_000_000, 1000, 'office:value="1"')),
    "damaged workbook": lambda: xls()[:700],
    "damaged Parquet": lambda: parquet()[:-30],
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_file_and_the_cause(read, cause):
    with pytest.raises(InputError, match=f"export.*{cause}"):
        read(REFUSED[cause]())


@pytest.mark.parametrize("form", SAVED)
def test_row_limit(read, monkeypatch, form):
    monkeypatch.setattr(formats, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="limit of 2 rows"):
        read(SAVED[form]())


def test_parquet_that_unpacks_past_the_limit(read, monkeypatch):
    monkeypatch.setattr(formats, "MAX_BYTES", 50_000)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read(parquet(note="x" * 20_000))
