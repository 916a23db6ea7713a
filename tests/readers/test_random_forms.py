"""A known load, written in a random form, comes back with its energy or is refused."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evtx_gym import InputError, read_load

UNITS = {"W": 1000, "kW": 1, "MW": 0.001, "Wh": 1000, "kWh": 1, "MWh": 0.001}


@dataclass
class Form:
    seed: int
    zone: str
    first_day: str
    minutes: int
    unit: str
    unit_at: str
    clock: str
    stamp: str
    registers: str
    running_total: bool
    gaps: str
    newest_first: bool


def one_of(*choices):
    return st.sampled_from(choices)


FORMS = st.builds(
    Form,
    seed=st.integers(0, 1000),
    zone=one_of("Europe/Oslo", "America/Denver", "Australia/Sydney"),
    first_day=one_of("2024-01-15", "2024-03-09", "2024-03-30", "2024-10-26", "2024-11-02"),
    minutes=one_of(15, 30, 60),
    unit=one_of(*UNITS),
    unit_at=one_of("name", "above", "hint"),
    clock=one_of("local", "offsets", "utc above", "zone above"),
    stamp=one_of("start", "end"),
    registers=one_of("one", "columns", "blank columns", "rows"),
    running_total=st.booleans(),
    gaps=one_of("none", "short", "long", "many", "hourly"),
    newest_first=st.booleans(),
)


def true_load(form):
    """Three days of kW, which drift slowly enough that filling a short gap is nearly right."""
    start = pd.Timestamp(form.first_day)
    edges = pd.date_range(
        start, start + pd.Timedelta("3D"), freq=f"{form.minutes}min", tz=form.zone
    )
    noise = np.random.default_rng(form.seed).uniform(0, 0.5, len(edges) - 1)
    return edges, pd.Series(5 + 3 * np.sin(edges.hour[:-1] / 4) + noise, edges[:-1])


def with_gaps(form, frame, is_amount):
    random, per_hour = np.random.default_rng(form.seed), 60 // form.minutes
    place = np.arange(len(frame))
    if form.gaps == "hourly" and is_amount:
        hours = frame.groupby(place // per_hour).transform("sum")
        return hours.mask(pd.Series(place % per_hour > 0, frame.index), axis=0)
    start = random.integers(26, 40) * per_hour
    lost = {
        "short": (place >= start) & (place < start + per_hour),
        "long": (place >= start) & (place < start + 5 * per_hour),
        "many": (random.random(len(place)) < 0.4) & (place % (2 * per_hour) > 0) & (place < 60),
    }.get(form.gaps, place < 0)
    return frame.mask(pd.Series(lost, frame.index), axis=0)


def written(form, edges, load_kw):
    """The file's text, and the hints that a user could fairly give."""
    is_energy = form.unit.endswith("h")
    values = load_kw.to_numpy() * UNITS[form.unit] * (form.minutes / 60 if is_energy else 1)
    is_day = np.isin(load_kw.index.hour, range(7, 22))
    frame = pd.DataFrame({"day": values * is_day, "night": values * ~is_day})
    frame = pd.DataFrame({"load": values}) if form.registers == "one" else frame
    times = edges[1:] if form.stamp == "end" else edges[:-1]
    hints = {"stamp": form.stamp, "timezone": form.zone}
    if cumulative := form.running_total and is_energy:
        frame, times = frame.reindex(range(-1, len(frame)), fill_value=0).cumsum(), edges
        frame += 5000 * UNITS[form.unit]
    frame = with_gaps(form, frame, is_energy and not cumulative)
    frame = frame.replace(0, np.nan) if form.registers == "blank columns" else frame
    times = times.tz_convert("UTC") if form.clock == "utc above" else times
    frame.index = times.strftime("%Y-%m-%d %H:%M" + "%z" * (form.clock == "offsets"))
    frame = frame.rename_axis(index="time", columns="register")
    if form.registers == "rows":
        frame = frame.stack(future_stack=True).rename("load").reset_index("register")
        hints["where"] = {"register": ["day", "night"]}
    elif form.registers != "one":
        hints["column"] = "day + night"
    above = {"utc above": "Time zone,UTC\n", "zone above": f"Time zone,{form.zone}\n"}
    text = above.get(form.clock, "") + f"Unit,{form.unit}\n" * (form.unit_at == "above")
    if form.unit_at == "name":
        frame = frame.rename(columns={n: f"{n} ({form.unit})" for n in ("load", "day", "night")})
    hints["unit"] = form.unit if form.unit_at == "hint" else None
    return text + frame[:: -1 if form.newest_first else 1].to_csv(float_format="%.10f"), hints


@settings(max_examples=100)
@given(form=FORMS)
def test_the_energy_comes_back(write, form):
    edges, true_kw = true_load(form)
    text, hints = written(form, edges, true_kw)
    try:
        load_kw = read_load(write(text), **hints)
    except InputError as refusal:
        advice = str(refusal)
    else:
        advice = ""
    if advice:
        # Only a file with many gaps is unclear, and the hint that is asked for settles it.
        assert "--blanks" in advice
        blanks = {"hourly": "skip", "many": "gap"}[form.gaps]
        load_kw = read_load(write(text), **hints, blanks=blanks)
    kwh = load_kw.groupby(load_kw.index.date).sum() * load_kw.attrs["step_hours"]
    true_kwh = true_kw.groupby(true_kw.index.date).sum() * form.minutes / 60
    left_out = len(load_kw.attrs["days_left_out"])
    assert (len(kwh) + left_out, left_out <= (form.gaps in ("long", "many"))) == (3, True)
    tolerance = 0.03 if form.gaps in ("short", "many") else 1e-6
    assert kwh.tolist() == pytest.approx(true_kwh[kwh.index].tolist(), rel=tolerance)
