"""The ways in which one table gets saved, and files that must be refused."""

import datetime as dt
import gzip
import io
import json

import openpyxl
import pytest

from evtx_gym import InputError, read_sessions
from evtx_gym.readers import formats

CSV = (
    "site,start,end,Energy (Wh)\n"
    "Süd,2024-01-15 18:30,2024-01-16 07:00,11500.5\n"
    "Süd,2024-01-17 08:00,2024-01-17 09:00,2000\n"
)
HEADER, *ROWS = (line.split(",") for line in CSV.splitlines())
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
SEMICOLONS = CSV.replace(",", ";")
TYPED = [[r[0], *map(dt.datetime.fromisoformat, r[1:3]), float(r[3])] for r in ROWS]


def workbook(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **hints):
        path = tmp_path / "export"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_sessions(path, **hints)

    return read


SAVED = {
    **{
        name: CSV.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32-le", "cp1252")
    },
    "zero padding": CSV.replace("Süd", "Süd\0\0"),
    "gzip": gzip.compress(CSV.encode()),
    "tabs": CSV.replace(",", "\t"),
    "old Mac lines": CSV.replace("\n", "\r"),
    "blank rows": CSV.replace("\n", ",\r\n,,,\r\n"),
    "title": "Charging report\nFrom,2024-01-01\nTo,2024-02-01\n\n" + CSV,
    "sep line": "sep=;\n" + SEMICOLONS,
    "units row": CSV.replace(" (Wh)\n", "\n-,-,-,Wh\n"),
    "repeated header": CSV + CSV.splitlines()[0],
    "line break in a cell": CSV.replace("(Wh)", "(Wh),note").replace("2000", '2000,"a\nb"'),
    "thousands points": SEMICOLONS.replace("11500.5", "11.500,5").replace("2000", "2.000"),
    "thousands commas": CSV.replace("11500.5", '"11,500.5"').replace("2000", '"2,000"'),
    "thousands spaces": SEMICOLONS.replace("11500.5", "11\u00a0500,5"),
    "JSON": json.dumps({"data": {"sessions": RECORDS}}),
    "JSON in a code fence": f"```json\n{json.dumps(RECORDS)}\n```\n",
    "JSON Lines": "\n".join(map(json.dumps, RECORDS)),
    "JSON columns": json.dumps({key: [record[key] for record in RECORDS] for key in HEADER}),
    "xlsx": workbook(About=[["Made", dt.date(2024, 2, 1)]], Data=[["Report"], [], HEADER, *TYPED]),
    "xlsx with merged headers": workbook(
        Data=[
            [None, "Start", None, "End"],
            ["site", "Date", "Time", "Date", "Time", "Wh"],
            *([s, a.date(), a.time(), b.date(), b.time(), wh] for s, a, b, wh in TYPED),
        ]
    ),
    "xlsx with durations": workbook(
        Data=[["site", "start", "stay", "Wh"], *([s, a, b - a, wh] for s, a, b, wh in TYPED)]
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_same_sessions(read, form):
    table = read(SAVED[form], where={"site": "Süd"}).table
    assert table.arrival.tolist() == [row[1] for row in TYPED]
    assert table.departure.tolist() == [row[2] for row in TYPED]
    assert table.energy_kwh.tolist() == pytest.approx([11.5005, 2])


SWAPPED = [dt.datetime(2024, month, 1, 8) for month in (10, 11, 12)] + ["13/01/2024 08:00"]
REFUSED = {
    "is empty": b"",
    "no rows of data": CSV.splitlines()[0],
    "never closed": CSV.replace("Süd", '"Süd', 1),
    "more cells than the header": CSV.replace("11500.5", "11500,5").replace("2000", "2000,1"),
    "mixes the units": CSV.replace("11500.5", "11.5 kWh").replace("2000", "2000 Wh"),
    "not text": bytes(range(256)),
    "password-protected": b"\xd0\xcf\x11\xe0" + bytes(100),
    "HTML": "<!DOCTYPE html><html></html>",
    "gzip|cut short": gzip.compress(CSV.encode())[:-20],
    "damaged workbook": SAVED["xlsx"][:-200],
    "--sheet": workbook(January=[HEADER, *TYPED], February=[HEADER, *TYPED]),
    "swapped": workbook(Data=[["start", "stay", "kWh"], *([day, "1:00", 5] for day in SWAPPED)]),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_file_and_the_cause(read, cause):
    with pytest.raises(InputError, match=f"export.*({cause})"):
        read(REFUSED[cause])


def test_dates_that_a_spreadsheet_swapped_are_swapped_back(read):
    arrival = read(REFUSED["swapped"], swapped=True).table.arrival
    assert arrival.tolist() == [dt.datetime(2024, 1, day, 8) for day in (10, 11, 12, 13)]


def test_sessions_without_a_year(read):
    text = "start,end,kWh\n12/30 18:00,12/31 07:00,5\n12/31 18:00,01/01 07:00,6\n"
    departure = read(text, year=2021).table.departure
    assert departure.tolist() == [dt.datetime(2021, 12, 31, 7), dt.datetime(2022, 1, 1, 7)]


def test_sheet_hint(read):
    book = workbook(January=[HEADER, *TYPED], February=[HEADER, TYPED[1]])
    assert read(book, sheet="february").table.energy_kwh.tolist() == [2]


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_sessions(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="not a file"):
        read_sessions(tmp_path)


@pytest.mark.parametrize(
    "content",
    [
        CSV * 1000,
        gzip.compress(CSV.encode() * 1000),
        gzip.compress(CSV.encode() * 1000) + gzip.compress(b"\n"),
        workbook(Data=[HEADER, *TYPED * 500]),
    ],
    ids=["text", "gzip", "gzip members", "xlsx"],
)
def test_size_limit(read, monkeypatch, content):
    monkeypatch.setattr(formats, "MAX_BYTES", 50_000)
    with pytest.raises(InputError, match="more than the limit"):
        read(content)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le"])
@pytest.mark.parametrize("site", ["Tromsø – 5 €", "Hall (°F)", "£ zone", "Début", "Zähler"])
def test_western_text_needs_no_hint(read, site, encoding):
    assert len(read(CSV.replace("Süd", site).encode(encoding), where={"site": site}).table) == 2


@pytest.mark.parametrize(("site", "encoding"), [("Зарядная", "cp1251"), ("東京の、", "cp932")])
def test_other_code_pages_are_named_by_the_hint(read, site, encoding):
    content = CSV.replace("Süd", site).encode(encoding)
    assert len(read(content, where={"site": site}, encoding=encoding).table) == 2
