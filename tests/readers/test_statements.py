"""What drivers stated on arrival."""

import json

import numpy as np
import pandas as pd
import pytest

from evtx_gym import InputError, read_sessions

SESSION = "2024-01-15 18:30,2024-01-16 07:00,11.5"


def stated(found):
    """The hours and the kWh that each driver stated."""
    table = found.table
    assert table.stated_departure.dtype == table.departure.dtype
    hours = (table.stated_departure - table.arrival) / pd.Timedelta("1h")
    return np.column_stack([hours, table.stated_energy_kwh]).ravel().tolist()


def same(*values):
    return pytest.approx(values, nan_ok=True)


@pytest.mark.parametrize(
    ("header", "cells", "hints"),
    [
        ("estimated_departure,requested_energy (kWh)", "2024-01-16 08:30,20", {}),
        ("Planned departure,Energy needed (Wh)", "08:30,20000", {}),
        ("minutesAvailable,kWhRequested", "840,20", {}),
        ("Expected stay,Desired energy", "14:00,20", {}),
        ("a,b,c", "2024-01-16,08:30,20", {"stated_departure": "a + b", "stated_energy": "c"}),
    ],
)
def test_columns_of_statements(write, header, cells, hints):
    found = read_sessions(write(f"start,end,kWh,{header}\n{SESSION},{cells}"), **hints)
    assert stated(found) == [14, 20]
    assert found.table.energy_kwh.tolist() == [11.5]


def test_unclaimed_rows_and_impossible_statements_state_nothing(write):
    text = f"""start,end,kWh,estimated_departure,requested_energy,claimed
{SESSION},2024-01-16 08:30,20,True
{SESSION},2024-01-16 07:00,11.5,False
{SESSION},2024-01-15 08:30,0,True
2024-01-14 18:30,2024-01-15 07:00,4,2024-01-14 19:30,,True"""
    expected = same(1, np.nan, 14, 20, *[np.nan] * 4)
    assert stated(read_sessions(write(text))) == expected
    assert stated(read_sessions(write(text.replace("claimed", "app")), claimed="app")) == expected
    with pytest.raises(InputError, match="neither true nor false"):
        read_sessions(write(text), claimed="kWh")


@pytest.mark.parametrize("more", [("", ""), (",kWh requested,claimed", ",11.5,false")])
def test_a_file_without_statements_has_no_such_columns(write, more):
    table = read_sessions(write(f"start,end,kWh{more[0]}\n{SESSION}{more[1]}")).table
    assert list(table) == ["arrival", "departure", "energy_kwh", "max_kw"]


def test_an_unclear_statement_leaves_the_file_readable(write):
    path = write(f"start,end,kWh,kWh requested,target kWh\n{SESSION},20,30")
    assert any("--stated-energy" in note for note in read_sessions(path).notes)
    assert stated(read_sessions(path, stated_energy="target kWh")) == same(np.nan, 30)


def test_a_stated_stay_over_a_clock_change_is_the_time_that_passes(write):
    row = "2024-03-30 22:00,2024-03-31 06:00,5,2024-03-31 08:00"
    found = read_sessions(write(f"start,end,kWh,planned end\n{row}"), timezone="Europe/Oslo")
    assert stated(found) == same(9, np.nan)


@pytest.mark.parametrize("saved", [json.dumps, lambda rows: pd.DataFrame(rows).to_csv()])
def test_acn_drivers_first_entry_is_the_statement(write, saved):
    def entry(entered, leaves, kwh):
        return {
            "kWhRequested": kwh,
            "modifiedAt": f"{entered} GMT",
            "requestedDeparture": f"Thu, 01 Feb 2024 {leaves}:00 GMT",
        }

    session = {
        "connectionTime": "Wed, 31 Jan 2024 23:00:00 GMT",
        "disconnectTime": "Thu, 01 Feb 2024 06:00:00 GMT",
        "kWhDelivered": 11.5,
        "timezone": "America/Los_Angeles",
    }
    entries = [
        entry("Thu, 01 Feb 2024 01:00:00", "06:00", 12),
        entry("Wed, 31 Jan 2024 23:01:00", "03:00", 30.0),
    ]
    found = read_sessions(write(saved([session] * 1000 + [session | {"userInputs": entries}])))
    assert stated(found) == same(*[np.nan] * 2000, 4, 30)
