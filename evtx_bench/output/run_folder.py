"""The folder that a command writes, and `run.json`, the record of what made it."""

import json
import platform
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from evtx_bench.scoring.contenders import digest
from evtx_gym import InputError, Scenario
from evtx_gym.scenarios.fields import names_a_file
from evtx_gym.scenarios.loading import fields_of
from evtx_gym.support.files import write_atomically
from evtx_gym.support.yaml_files import FORMAT

RECORD, REPORT, RESULTS, SUMMARY = "run.json", "report.html", "results.csv", "summary.csv"
_PACKAGES = (
    "evtx-gym",
    "gymnasium",
    "numpy",
    "numba",
    "pandas",
    "pyomo",
    "highspy",
    "stable-baselines3",
    "torch",
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class RunFolder:
    """Refuses a folder that is in use at once, and touches nothing until `running`."""

    def __init__(
        self, kind: str, command: str, path: Path | None, overwrite: bool, resume: bool = False
    ) -> None:
        if resume and path is None:
            raise InputError("--resume needs --out, the folder of the interrupted run.")
        self.path = path or _new_path(kind)
        self.command = command
        self.earlier_settings: dict[str, Any] = {}
        self._kind, self._overwrite = kind, overwrite
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. --out names a folder.")
        in_use = self.path.exists() and any(self.path.iterdir())
        if resume:  # It wins over --overwrite, so that it can be added to the same command.
            record = self._read_record()
            self.earlier_settings, self.command = record["settings"], record["command"]
        elif in_use and not overwrite:
            go_on = ", --resume to go on with it," * (kind in ("bench", "train"))
            raise InputError(
                f"{self.path} is not empty. Choose another --out{go_on} or pass --overwrite."
            )

    @contextmanager
    def running(self, settings: dict[str, Any], outputs: Sequence[str] = ()) -> Iterator[None]:
        """Record the run, and clear the `outputs` (globs) of an earlier one if asked to."""
        settings = json.loads(json.dumps(settings))
        if self.earlier_settings:
            if changed := [k for k, v in settings.items() if self.earlier_settings.get(k) != v]:
                raise InputError(
                    f"{self.path} was started with other {' and '.join(changed)}. "
                    f"To go on, add --resume to its own command: {self.command}"
                )
        else:
            for pattern in (REPORT, RESULTS, SUMMARY, *outputs) if self._overwrite else ():
                for stale in self.path.glob(pattern):
                    shutil.rmtree(stale) if stale.is_dir() else stale.unlink()
            record = {"format": FORMAT, "kind": self._kind, "command": self.command}
            record |= {"versions": versions(), "settings": settings}
            write_atomically(self.path / RECORD, json.dumps(record, indent=2) + "\n")
        try:
            yield
        except KeyboardInterrupt:
            if self._kind in ("bench", "train"):
                again = f"Run the same command with --out {self.path} --resume to go on."
                print(f"\nInterrupted. What was finished is kept. {again}", file=sys.stderr)
            sys.exit(130)
        print(f"\nWrote {self.path / REPORT}, with the numbers beside it as CSV.")

    def write_csv(self, name: str, table: pd.DataFrame) -> None:
        """Write a table. Text that a spreadsheet would run as a formula gets an apostrophe."""
        safe = table.copy()
        for column in table.select_dtypes(exclude=["number", "bool"]):
            safe[column] = table[column].map(_as_text)
        write_atomically(self.path / name, safe.to_csv(index=False, lineterminator="\n"))

    def _read_record(self) -> dict[str, Any]:
        path = self.path / RECORD
        try:
            record = json.loads(path.read_bytes())
            fits = record["format"] == FORMAT and record["kind"] == self._kind
            fits = fits and isinstance(record["settings"], dict) and "command" in record
        except (OSError, ValueError, KeyError, TypeError):
            fits = False
        if not fits:
            raise InputError(
                f"{path} is missing, or is not the record of a {self._kind} run in format "
                f"{FORMAT}, so there is nothing to resume. Check --out, or leave --resume out."
            )
        return record


def versions() -> dict[str, str]:
    """Python's version, and those of the packages that the numbers depend on."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def describe(scenario: Scenario) -> dict[str, Any]:
    """A scenario's fields for the record, with each file as its name and a hash of its content."""
    fields = fields_of(scenario).model_dump(mode="json", warnings=False)
    for section in filter(names_a_file, fields.values()):
        path = Path(section["file"])
        section.update(file=path.name, sha256=digest([path]))
    return fields


def _new_path(kind: str) -> Path:
    stem = f"runs/{kind}-{datetime.now():%Y%m%d-%H%M%S}"
    paths = (Path(f"{stem}-{number}" if number else stem) for number in count())
    return next(path for path in paths if not path.exists())


def _as_text(cell: Any) -> Any:
    starts_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if starts_formula else cell
