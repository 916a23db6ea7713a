"""The tables in a pandapower file, as plain data. No class that the file names is ever loaded."""

import json
import math
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from evtx_gym.readers.formats import decode, read_bytes
from evtx_gym.support.errors import InputError, checked_number

MAX_BYTES = 100_000_000  # SimBench's files carry a year of profiles, which is not parsed.
MAX_ROWS = 50_000
_EXAMPLE = Path(__file__).with_name("hamlet.json")
_SAVE_IT = "Save the grid with pandapower.to_json(net, path)."
_CUT_IT = "Save one part of it, such as pandapower.toolbox.select_subnet gives."
_VERSION_1_COLUMNS = {"load": "p_kw", "sgen": "p_kw", "trafo": "sn_kva"}


@dataclass(frozen=True)
class Row:
    """One element of the grid. Its methods check a cell, and their errors name table and row."""

    table: str
    index: int
    cells: dict[str, Any]

    def __str__(self) -> str:
        return f"{self.table} {self.index}"

    @property
    def name(self) -> str:
        """Its name in the file, made printable, or else its table and index."""
        name = self.cells["name"] if self.has("name") else ""
        words = [] if isinstance(name, dict | list) else str(name).split()
        return "".join(filter(str.isprintable, " ".join(words)[:100])) or str(self)

    def error(self, message: str) -> InputError:
        return InputError(f"table {self.table}, row {self.index}: {message}")

    def has(self, column: str) -> bool:
        """Whether the cell exists, and is neither null nor NaN."""
        value = self.cells.get(column)
        return not (value is None or (isinstance(value, float) and math.isnan(value)))

    def number(self, column: str, low: float, high: float, default: float | None = None) -> float:
        """Read a number from `low` to `high`. Without a `default`, an empty cell is refused."""
        if not self.has(column):
            if default is None:
                raise self.error(f"{column} is empty. Give it a number from {low:g} to {high:g}.")
            return default
        try:
            return checked_number(column, self.cells[column], low, high)
        except InputError as error:
            raise self.error(f"{error!s:.200}") from None

    def nonzero(self, *prefixes: str) -> list[str]:
        """Find the columns that start with any of these, and hold something other than 0."""
        return [c for c in self.cells if c.startswith(prefixes) and self.has(c) and self.cells[c]]

    def reference(self, column: str) -> int:
        """Read a cell that holds the index of another row."""
        if not (value := self.number(column, 0, 2**53)).is_integer():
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
        text, _ = decode(read_bytes(path, "it", MAX_BYTES, _CUT_IT), "it")
        self._net = _unwrapped(_unwrapped(text, "its JSON"), "its JSON")
        if not isinstance(self._net, dict) or "bus" not in self._net:
            raise InputError(f"it has no table `bus`, so it is not a pandapower grid. {_SAVE_IT}")
        self._rows: dict[str, list[Row]] = {}
        version = self._net.get("version")
        self.version = str(version)[:20] if isinstance(version, str | float) else "unknown"
        in_kw = (old in row.cells for t, old in _VERSION_1_COLUMNS.items() for row in self.rows(t))
        if self.version.startswith(("0.", "1.")) or any(in_kw):
            advice = "Open it with pandapower.from_json in version 2 or later, and save it again."
            raise InputError(f"it is from pandapower 1, whose units and signs differ. {advice}")

    def rows(self, table: str) -> list[Row]:
        """A table's rows, in the order of their indices. A table that is not there has none."""
        if table not in self._rows:
            frame = _unwrapped(self._net.get(table), f"table {table}")
            self._rows[table] = [] if frame is None else _parse_rows(table, frame)
        return self._rows[table]

    def in_service(self, table: str) -> list[Row]:
        return [row for row in self.rows(table) if row.flag("in_service", True)]

    def with_standard_type(self, row: Row, *columns: str) -> Row:
        """Fill these cells of a row from its standard type, where the row lacks them."""
        found: Any = self._net
        for key in ("std_types", row.table, str(row.cells.get("std_type"))):
            found = found.get(key) if isinstance(found, dict) else None
        cells = dict(row.cells)
        for column in columns if isinstance(found, dict) else ():
            if not row.has(column):
                value = found.get(column)  # NumPy's numbers are stored wrapped, like any object.
                cells[column] = _unwrapped(value, "std_types") if isinstance(value, dict) else value
        return replace(row, cells=cells)


def located(path: Path) -> Path:
    """Resolve a grid's path. The name "hamlet" means the example, unless such a file exists."""
    is_example = path.name == _EXAMPLE.stem and not path.is_file()
    return _EXAMPLE if is_example else path.expanduser()


def is_grid_file(path: Path) -> bool:
    """Whether a file starts or ends as pandapower's do."""
    try:
        with located(path).open("rb") as file:
            ends = file.read(1000)
            file.seek(max(file.seek(0, os.SEEK_END) - 1000, 0))
            ends = (ends + file.read()).replace(b"\0", b"")  # UTF-16 has zeros between letters.
    except OSError:
        return False
    return b"pandapowerNet" in ends or (b'"bus"' in ends and b"vn_kv" in ends)


def _unwrapped(value: Any, what: str) -> Any:
    """Unpack an object, which pandapower wraps with its class and often as JSON in a string."""
    if isinstance(value, dict) and "_object" in value:
        value = value["_object"]
    try:
        return json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError) as error:
        raise InputError(f"{what} is damaged or cut short ({error}). {_SAVE_IT}") from None


def _parse_rows(table: str, frame: Any) -> list[Row]:
    """Parse a DataFrame's JSON: columns, index and data, or in early files a mapping per column."""
    try:
        if frame.keys() >= {"columns", "index", "data"}:
            columns, index, data = (list(frame[key]) for key in ("columns", "index", "data"))
        else:
            columns, index = list(frame), list(max(frame.values(), key=len, default=[]))
            data = [[frame[column][label] for column in columns] for label in index]
        if len(index) != len(data) or len(set(columns)) < len(columns):
            raise ValueError
    except (TypeError, ValueError, AttributeError, LookupError):
        raise InputError(f"table {table} lacks whole columns and rows. {_SAVE_IT}") from None
    if len(data) > MAX_ROWS:
        raise InputError(f"table {table} is past the limit of {MAX_ROWS:,} rows. {_CUT_IT}")
    rows: dict[int, Row] = {}
    for label, cells in zip(index, data, strict=True):
        place, digits = f"table {table}, row {label!s:.20}", str(label).removesuffix(".0")
        if not (digits.isdecimal() and len(digits) < 20) or int(digits) in rows:
            raise InputError(f"{place}: each row needs a whole number of its own as its index.")
        if not isinstance(cells, list) or len(cells) != len(columns):
            raise InputError(f"{place}: it must have one cell for each of {len(columns)} columns.")
        rows[int(digits)] = Row(table, int(digits), dict(zip(columns, cells, strict=True)))
    return [rows[number] for number in sorted(rows)]
