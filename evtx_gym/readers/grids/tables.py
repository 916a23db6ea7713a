"""The tables in a pandapower file, as plain data. No class that the file names is ever loaded."""

import json
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evtx_gym.readers.formats.sheet import decode
from evtx_gym.support.errors import InputError, checked_number

MAX_BYTES = 100_000_000  # SimBench's files carry a year of profiles, which is not parsed.
MAX_ROWS = 50_000
_EXAMPLE = Path(__file__).with_name("hamlet.json")
_SAVE_IT = "Save the grid with pandapower.to_json(net, path)."
_CUT_IT = "Save one part of it, such as pandapower.toolbox.select_subnet gives."
_VERSION_1_COLUMNS = {"load": "p_kw", "sgen": "p_kw", "trafo": "sn_kva"}


@dataclass(frozen=True)
class Row:
    """One element of the grid. A null cell counts as missing."""

    table: str
    index: int
    cells: dict[str, Any]

    def __str__(self) -> str:
        return f"{self.table} {self.index}"

    @property
    def name(self) -> str:
        """Its name in the file, or else its table and index."""
        name = self.cells.get("name")
        words = "" if _is_null(name) or isinstance(name, dict | list) else str(name)
        return "".join(c for c in " ".join(words.split())[:100] if c.isprintable()) or str(self)

    def error(self, message: str) -> InputError:
        return InputError(f"table {self.table}, row {self.index}: {message}")

    def has(self, column: str) -> bool:
        return not _is_null(self.cells.get(column))

    def number(self, column: str, low: float, high: float, default: float | None = None) -> float:
        if not self.has(column):
            if default is None:
                raise self.error(f"{column} is empty. Give it a number from {low:g} to {high:g}.")
            return default
        try:
            return checked_number(column, self.cells[column], low, high)
        except InputError as error:
            raise self.error(f"{error!s:.200}") from None

    def whole(self, column: str) -> int:
        """A cell that holds the index of another row."""
        value = self.number(column, 0, 2**53)
        if not value.is_integer():
            raise self.error(f"{column} must be a whole number, not {value:g}.")
        return int(value)

    def flag(self, column: str, default: bool | None = None) -> bool:
        value = self.cells[column] if self.has(column) else default
        if value not in (True, False):
            raise self.error(f"{column} must be true or false, not {value!r:.40}.")
        return bool(value)

    def choice(self, column: str, *choices: str) -> str:
        if (value := self.cells.get(column)) not in choices:
            raise self.error(f"{column} cannot be {value!r:.40}. Use {' or '.join(choices)}.")
        return str(value)


class Tables:
    """A file's tables, each parsed when it is first asked for."""

    def __init__(self, path: Path) -> None:
        self._net = _net_in(path)
        self._rows: dict[str, list[Row]] = {}
        version = self._net.get("version")
        self.version = str(version)[:20] if isinstance(version, str | float) else "unknown"
        in_kw = (
            column in row.cells
            for table, column in _VERSION_1_COLUMNS.items()
            for row in self.rows(table)[:1]
        )
        if self.version.startswith(("0.", "1.")) or any(in_kw):
            raise InputError(
                "it is in the format of pandapower 1, whose units and signs differ. Open it with "
                "pandapower.from_json in version 2 or later, and save it again with to_json."
            )

    def rows(self, table: str) -> list[Row]:
        """A table's rows, by index. A table that is not there has none."""
        if table not in self._rows:
            self._rows[table] = _rows(table, self._net.get(table))
        return self._rows[table]

    def in_service(self, table: str) -> Iterator[Row]:
        return (row for row in self.rows(table) if row.flag("in_service", True))

    def with_standard_type(self, row: Row, *columns: str) -> Row:
        """The row, with these cells taken from its standard type where it lacks them."""
        found: Any = self._net
        for key in ("std_types", row.table, str(row.cells.get("std_type"))):
            found = found.get(key) if isinstance(found, dict) else None
        if not isinstance(found, dict):
            return row
        added = {column: _scalar(found.get(column)) for column in columns if not row.has(column)}
        return Row(row.table, row.index, row.cells | added)


def located(path: Path) -> Path:
    """The path, or that of the example grid if it is named and no such file exists."""
    is_example = path.name == _EXAMPLE.stem and not path.is_file()
    return _EXAMPLE if is_example else path.expanduser()


def is_grid_file(path: Path) -> bool:
    """Whether a file starts or ends as pandapower's do."""
    try:
        with located(path).open("rb") as file:
            ends = file.read(1000)
            file.seek(max(file.seek(0, os.SEEK_END) - 1000, 0))
            ends = (ends + file.read()).replace(b"\0", b"")
    except OSError:
        return False
    return b"pandapowerNet" in ends or (b'"bus"' in ends and b"vn_kv" in ends)


def _net_in(path: Path) -> dict[str, Any]:
    try:
        if not path.is_file():
            raise InputError("it is not a file." if path.exists() else "there is no such file.")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"it is past the limit of {MAX_BYTES / 1e6:g} MB. {_CUT_IT}")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}.") from None
    if not data[:1000].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
        raise InputError(f"it is not the JSON of a grid. {_SAVE_IT}")
    net = _unwrapped(_parsed(decode(data, "it")[0], "its JSON"), "its JSON")
    if not isinstance(net, dict) or "bus" not in net:
        raise InputError(f"it has no table `bus`, so it is not a pandapower grid. {_SAVE_IT}")
    return net


def _parsed(text: str, what: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{what} is damaged or cut short ({error}). {_SAVE_IT}") from None


def _unwrapped(value: Any, what: str) -> Any:
    """pandapower wraps each object with its class, and often as JSON inside a JSON string."""
    if isinstance(value, dict) and "_object" in value:
        value = value["_object"]
    return _parsed(value, what) if isinstance(value, str) else value


def _scalar(value: Any) -> Any:
    return _unwrapped(value, "a standard type") if isinstance(value, dict) else value


def _rows(table: str, stored: Any) -> list[Row]:
    frame = _unwrapped(stored, f"table {table}")
    if frame is None:
        return []
    try:
        columns, index, data = _split(frame)
        if len(index) != len(data) or len(set(columns)) < len(columns):
            raise ValueError
    except (TypeError, ValueError, AttributeError):
        raise InputError(f"table {table} lacks whole columns and rows. {_SAVE_IT}") from None
    if len(data) > MAX_ROWS:
        raise InputError(
            f"table {table} has {len(data):,} rows, past the limit of {MAX_ROWS:,}. {_CUT_IT}"
        )
    rows: dict[int, Row] = {}
    for label, cells in zip(index, data, strict=True):
        place = f"table {table}, row {label!s:.20}"
        digits = str(label).removesuffix(".0")
        if not (digits.isdecimal() and len(digits) < 20) or int(digits) in rows:
            raise InputError(f"{place}: each row needs a whole number of its own as its index.")
        if not isinstance(cells, list) or len(cells) != len(columns):
            raise InputError(f"{place}: it must have one cell for each of {len(columns)} columns.")
        rows[int(digits)] = Row(table, int(digits), dict(zip(columns, cells, strict=True)))
    return [rows[number] for number in sorted(rows)]


def _split(frame: Any) -> tuple[list[str], list[Any], list[Any]]:
    """Columns, index and rows. Early files hold a mapping by index for each column."""
    if frame.keys() >= {"columns", "index", "data"}:
        return list(frame["columns"]), list(frame["index"]), list(frame["data"])
    columns = list(frame.values())
    index = list(columns[0]) if columns else []
    if any(column.keys() != columns[0].keys() for column in columns):
        raise ValueError
    return list(frame), index, [[column[label] for column in columns] for label in index]


def _is_null(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))
