"""What `evtx-gym inspect` prints: how a file was read, its totals, and a scenario to start from."""

import io
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from ruamel.yaml import YAML

from evtx_gym.problem.episode import GridEpisode, at_or_below
from evtx_gym.problem.power_flow import ACFlow
from evtx_gym.readers.grids.grid import Grid, kw_by_node, phases_of, read_grid
from evtx_gym.readers.grids.tables import is_grid_file
from evtx_gym.readers.hints import FileHints, SeriesHints, SessionHints, validated
from evtx_gym.readers.kinds import kind_of
from evtx_gym.readers.series import series_in
from evtx_gym.readers.sessions import sessions_in
from evtx_gym.readers.tables.opening import read_table
from evtx_gym.readers.tables.table import Table
from evtx_gym.scenarios.loading import BUILT_IN, comparable, resolve
from evtx_gym.scenarios.places import prefixing
from evtx_gym.scenarios.scenario import WritableScenario
from evtx_gym.scenarios.street import flow_without_evs
from evtx_gym.support.errors import InputError, suggestion
from evtx_gym.support.files import write_atomically
from evtx_gym.support.yaml_files import FORMAT

_KINDS = ("sessions", "load", "solar", "weather", "price", "grid", "scenario")
_UNITS = {"load": "kW", "solar": "kW", "weather": "°C", "price": "per kWh"}
# A scenario's section for each kind, where it has another name.
_SECTIONS = {"sessions": "evs", "load": "base_load", "weather": "ambient"}
_TO_START_FROM = "A scenario to start from. Paths are relative to its file."
_GRID_FLAGS = ("transformer", "picture")
_CHARGER_KW, _HOME_KW = 7, 1.5
_EPISODES = 28  # A scenario's totals are of so many benchmark seeds.
_PLAYED: dict[str, Callable[[GridEpisode], Any]] = {
    "EVs in an episode": lambda day: len(day.arrival),
    "Energy of an EV, kWh": lambda day: day.energy_kwh,
    "Stay, h": lambda day: (day.departure - day.arrival + 1) * day.step_hours,
    "Charger, kW": lambda day: day.max_kw,
    "Base load less sun, kW": lambda day: day.node_load_kw.sum(axis=0),
    "Air, °C": lambda day: day.ambient_c,
    "Price per kWh": lambda day: day.price_per_kwh,
}
_DEFAULT_PEAK_KW = 100  # Of the synthetic base load.


def describe(path: Path, kind: str | None, flags: dict[str, Any]) -> str:
    """Report on a file, as plain text. `flags` are the command's other options that were given."""
    if kind is not None and (kind := kind.lower()) not in _KINDS:
        raise InputError(f"--kind cannot be {kind!r}. {suggestion(kind, _KINDS)}")
    if kind == "grid" or flags.keys() & _GRID_FLAGS or (kind is None and is_grid_file(path)):
        unfit = [name.replace("_", "-") for name in flags if name not in _GRID_FLAGS]
        if unfit or kind not in (None, "grid"):
            flag = unfit[0] if unfit else f"kind {kind}"
            raise InputError(f"A grid takes --transformer and --picture, but not --{flag}.")
        return _describe_grid(path, **flags)
    if kind == "scenario" or (kind is None and _is_scenario(path)):
        if flags:
            raise InputError("A scenario takes no hints. Give them under its file's `read`.")
        return _describe_scenario(resolve(str(path)))
    return _describe_table(path, kind, flags | {"where": row_filter(flags.get("where") or [])})


def _is_scenario(path: Path) -> bool:
    """Whether this is a built-in name, or a YAML file with a line that starts like a field."""
    if not (path.is_file() and path.suffix.lower() in (".yaml", ".yml")):
        return str(path) in BUILT_IN and not path.is_file()
    with path.open("rb") as file:
        return bool(re.search(rb'(?m)^\W*[a-z_]+"?:', file.read(100_000).replace(b"\0", b"")))


def _report(sections: dict[str, Any], remarks: list[str], scenario: dict[str, Any]) -> str:
    """Lay out titled lists of lines, and then a scenario as YAML, with the remarks as comments."""
    text = io.StringIO()
    for title, lines in sections.items():
        # A file's text must not reach the terminal as control codes.
        escaped = ("".join(c if c.isprintable() else repr(c)[1:-1] for c in line) for line in lines)
        print(title, *escaped, sep="\n  ", end="\n\n", file=text)
    text.writelines(f"# {remark}\n" for remark in remarks)
    writer = YAML()
    writer.width = 1000
    writer.dump(scenario, text)
    return text.getvalue().rstrip()


def row_filter(flags: list[str]) -> dict[str, str | list[str]] | None:
    """Turn each --where COLUMN=VALUE into the hint `where`."""
    wanted: dict[str, list[str]] = {}
    for flag in flags:
        column, equals, value = flag.partition("=")
        if not equals:
            raise InputError(f"--where takes COLUMN=VALUE, such as location=North, not {flag!r}.")
        wanted.setdefault(column.strip(), []).append(value.strip())
    return {name: values if values[1:] else values[0] for name, values in wanted.items()} or None


def _describe_table(path: Path, kind: str | None, given: dict[str, Any]) -> str:
    """Report on a file of sessions or a series, which is read with the `given` hints."""
    # Which hints are valid is only known once the kind is.
    shared = {name: value for name, value in given.items() if name in FileHints.model_fields}
    table: Table = read_table(path, validated(FileHints, shared))
    kind = kind or kind_of(table, given)
    title = f"{path}: {kind}, {len(table):,} rows"
    table.hints = validated(SessionHints if kind == "sessions" else SeriesHints, given)
    data = sessions_in(table).table if kind == "sessions" else series_in(table, kind)
    totals = _session_totals(data) if kind == "sessions" else _series_totals(data, _UNITS[kind])
    dropped = [f"{count:,}: {reason}" for reason, count in table.dropped.items()] or ["none"]
    remarks, scenario = _draft_scenario(path, kind, table.hints, data)
    return _report({title: table.notes, "Dropped": dropped, "Totals": totals}, remarks, scenario)


def _draft_scenario(path: Path, kind: str, hints: FileHints, data: Any) -> tuple[list[str], dict]:
    """Draft a scenario that names the file whose `data` was read, with remarks for its user."""
    source: dict[str, Any] = {"file": path.as_posix()}
    if given := hints.model_dump(exclude_none=True):
        source["read"] = given
    remarks = [_TO_START_FROM, "Put in your transformer's ratings."]
    remarks.append("EVs and base load are synthetic, unless a file is named for them.")
    if kind == "sessions" and data["max_kw"].isna().any():
        mean_kw = data["energy_kwh"] / _hours_until(data, "departure")
        source["max_kw"] = max(_CHARGER_KW, math.ceil(mean_kw.quantile(0.95)))  # 19 in 20 then fit.
    if kind == "sessions" and "stated_departure" in data:
        source["stated"] = "recorded"
        remarks.append("With `stated: recorded`, agents see only what drivers stated.")
    if kind == "price":
        remarks.append("For fees and taxes, give `price` an `adder_per_kwh`.")
    peak_kw = data.max() if kind == "load" else _DEFAULT_PEAK_KW
    peak_kw = max(peak_kw, data.max()) if kind == "solar" else peak_kw
    # The transformer is rated at the peak, rounded up to 10 kW, and may carry a fifth more.
    rated_kw = 10 * max(1, math.ceil(peak_kw / 10))
    return remarks, {
        "format": FORMAT,
        "name": path.name.split(".")[0] or "my-site",
        "transformer": {"rated_kw": rated_kw, "max_kw": rated_kw + rated_kw // 5},
        "aging": {"kind": "thermal"},
        _SECTIONS.get(kind, kind): source,
    }


def _hours_until(sessions: pd.DataFrame, column: str) -> pd.Series:
    return (sessions[column] - sessions["arrival"]).dt.total_seconds() / 3600


def _session_totals(sessions: pd.DataFrame) -> list[str]:
    arrival, energy_kwh, max_kw = sessions["arrival"], sessions["energy_kwh"], sessions["max_kw"]
    totals = [
        f"Sessions: {len(sessions):,}",
        f"Energy: {energy_kwh.sum():,.1f} kWh, median {energy_kwh.median():,.2f} kWh",
        f"Median stay: {_hours_until(sessions, 'departure').median():,.2f} h",
        f"Arrivals: {arrival.min():%Y-%m-%d %H:%M} to {arrival.max():%Y-%m-%d %H:%M}",
        f"Commonest arrival hour: {arrival.dt.hour.mode()[0]:02}:00",
    ]
    if max_kw.count():
        totals.append(f"Maximum power: median {max_kw.median():,.1f} kW, in {max_kw.count()} rows")
    if "stated_departure" not in sessions:
        return totals
    hours, kwh = _hours_until(sessions, "stated_departure"), sessions["stated_energy_kwh"]
    if hours.count():
        early = (_hours_until(sessions, "departure") < hours).sum() / hours.count()
        stays = f"median stay {hours.median():,.2f} h; {early:.1%} left earlier"
        totals.append(f"Stated departure: in {hours.count():,} sessions, {stays}")
    if kwh.count():
        totals.append(f"Stated energy: in {kwh.count():,} sessions, median {kwh.median():,.2f} kWh")
    return totals


def _series_totals(values: pd.Series, unit: str) -> list[str]:
    mean_digits, range_digits = (5, 5) if unit == "per kWh" else (2, 3)
    step_hours, left_out = values.attrs["step_hours"], values.attrs["days_left_out"]
    days = ", ".join([*left_out[:5], "…"] if len(left_out) > 5 else left_out)
    totals = [
        f"Steps: {len(values):,} of {60 * step_hours:g} minutes",
        f"Starts: {values.index[0]:%Y-%m-%d %H:%M} to {values.index[-1]:%Y-%m-%d %H:%M}",
        f"Steps filled: {values.attrs['filled_steps']:,}",
        f"Days left out for long gaps: {len(left_out):,}" + (f" ({days})" if days else ""),
        f"Mean: {values.mean():,.{mean_digits}f} {unit}",
        f"Range: {values.min():,.{range_digits}f} to {values.max():,.{range_digits}f} {unit}",
    ]
    if unit == "kW":
        totals.append(f"Energy: {values.sum() * step_hours:,.1f} kWh")
    elif unit == "per kWh":
        totals.append(f"Negative: {(values < 0).sum():,} steps")
    return totals


def _describe_scenario(scenario: WritableScenario) -> str:
    """Report on what a scenario plays, from its first episodes and its fields with all defaults."""
    episodes = [scenario.episode(seed) for seed in range(_EPISODES)]
    ranges = []
    for label, values_in in _PLAYED.items():
        each = pd.Series(np.concatenate([np.ravel(values_in(episode)) for episode in episodes]))
        ranges.append(f"{label}: {each.min():.4g} to {each.max():.4g}, mean {each.mean():.4g}")
    env = "EVGrid-v0" if scenario.grid_features else "EVTransformer-v0"
    size = f"For {env}, with {scenario.slots:,} slots and {scenario.steps:,} steps"
    notes = [*(f"Assumed: {phrase}." for phrase in scenario.assumed), *scenario.notes] or ["none"]
    sections = {f"{scenario.name}: scenario": [size], f"Seeds 0 to {_EPISODES - 1}": ranges}
    fields = comparable(scenario.as_dict())
    return _report(sections | {"Notes": notes}, ["Its fields, with their defaults."], fields)


def _describe_grid(path: Path, transformer: str | None = None, picture: Path | None = None) -> str:
    """Report on a grid and its voltages at the file's powers. With a `picture`, also draw it."""
    grid = read_grid(path, transformer)
    homes_kw, solar_kw = kw_by_node(grid, grid.homes), kw_by_node(grid, grid.solar)
    phases, load_kw, sun_kw = phases_of(grid, grid.homes), homes_kw[:, None], solar_kw[:, None]
    with prefixing(f"{path}: "):
        loaded = flow_without_evs(grid, phases, load_kw, 0 * sun_kw)
    flows = [f"All homes at that power, no sun: {_voltages(loaded)}"]
    if len(grid.solar):
        sunny = flow_without_evs(grid, phases, 0 * load_kw, sun_kw)
        flows.append(f"All generators at that power, no load: {_voltages(sunny)}")
    if picture is not None:
        _draw(grid, loaded, path.name, picture)
    parents = loaded.episode.parents
    homes = at_or_below(parents, np.bincount(grid.homes["node"], minlength=len(parents)))
    transformers = [
        f"{node.name}: {node.rated_kw:g} kVA, homes: {count:,}, with {kw:,.1f} kW"
        for node, count, kw in zip(grid.nodes, homes, at_or_below(parents, homes_kw), strict=True)
        if node.rated_kw
    ]
    sections = {
        f"{path}: grid, {len(grid.nodes):,} nodes once bare cables are merged": [
            f"Voltage: {grid.nominal_v:g} V, at {grid.source_pu:.3f} pu without load",
            f"Homes: {len(grid.homes):,}, with {homes_kw.sum():,.1f} kW",
            f"Generators: {len(grid.solar):,}, with {solar_kw.sum():,.1f} kW",
            f"Cable: {sum(grid.length_m):,.0f} m",
        ],
        "Transformers": transformers or ["none"],
        "AC power flow": flows,
        "Notes": grid.notes,
        "Picture": [str(picture or "Add --picture grid.png to draw it.")],
    }
    network: dict[str, Any] = {"file": path.as_posix()}
    network |= {"transformer": transformer} if transformer else {}
    if not homes_kw.any():
        network["home_kw"] = _HOME_KW
    count = max(int(grid.homes["low_voltage"].sum()) // 4, 1)
    evs: dict[str, Any] = {"count": count, "max_kw": 7.4}
    evs |= {"phase": "three"} if grid.no_single_phase else {}
    remark = "Each home peaks at its filed power. For another peak, give `network` a `home_kw`."
    scenario = {"network": network, "evs": evs, "phases": {"min_pu": 0.9}}
    return _report(sections, [_TO_START_FROM, remark], scenario)


def _voltages(flow: ACFlow) -> str:
    if not flow.solved.all():
        return "no solution, since the grid cannot carry it. Check the file's units"
    nodes = flow.episode.nodes
    low, high = (f"{end.pu:.3f} pu ({nodes[end.node].name})" for end in (flow.lowest, flow.highest))
    return f"{low} to {high}, with {flow.loss_kwh:,.1f} kW of losses"


def _draw(grid: Grid, flow: ACFlow, title: str, picture: Path) -> None:
    """Save a map of the grid to a new file, in the format of its suffix."""
    from evtx_bench.report.figures import figure_bytes
    from evtx_gym.rendering.feeder import grid_figure
    from evtx_gym.rendering.style import styled

    if (suffix := picture.suffix.lower()) not in (".png", ".svg", ".pdf"):
        raise InputError(f"--picture {picture} must end in .png, .svg or .pdf.")
    if picture.exists():
        raise InputError(f"{picture} exists already. Give --picture another name.")
    with styled():
        content = figure_bytes(grid_figure(grid, flow, title), suffix[1:])
    write_atomically(picture, content, replace=False)
