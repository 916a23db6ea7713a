"""The folder that a command writes. It removes and replaces only what a run of ours wrote."""

import io
import json
import platform
import sys
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import cache
from importlib import metadata
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evtx_bench.report import owned_files
from evtx_bench.report.run_record import RECORD, Migration, RunRecord, Settings, is_training_output
from evtx_bench.scoring.measures import Columns
from evtx_gym import InputError, Scenario
from evtx_gym.scenarios.fields import file_sections
from evtx_gym.scenarios.loading import fields_of
from evtx_gym.support.files import Content, digest, drafted_name, write_atomically
from evtx_gym.support.yaml_files import FORMAT

REPORT, RESULTS = "report.html", "results.csv"
UNFINISHED = "unfinished/"  # Work that is kept for --resume, until the run has finished.
_PACKAGES = ["evtx-gym", "gymnasium", "numpy", "numba", "pandas", "pyomo", "highspy"]
_PACKAGES += ["stable-baselines3", "torch"]  # These come only with the `rl` extra.
_RESUMABLE = ("bench", "capacity", "replay", "train")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class RunFolder:
    """The folder of one command's results.

    Making one refuses at once a folder that is not free, and touches nothing until `running`.
    Inside `running`, write with `write` or `write_csv`, or `claim` a name before other code writes
    to it. That lists the file in `run.json` as the run's own.

    Args:
        kind: The subcommand, such as "bench".
        command: The command as it was typed.
        path: The folder, or None for a new one under `runs/`.
        overwrite: Whether the results of an earlier run there may be replaced.
        resume: Whether to go on with the interrupted run there.
    """

    def __init__(
        self, kind: str, command: str, path: Path | None, overwrite: bool, resume: bool = False
    ) -> None:
        if resume and path is None:
            raise InputError("--resume needs --out, the folder of the interrupted run.")
        # Without --out, the name is settled only by `running`.
        self.path = path or Path(f"runs/{kind}-{datetime.now():%Y%m%d-%H%M%S}")
        self.command = self._typed_command = command
        self.earlier_settings: dict[str, Any] = {}
        self._kind, self._overwrite, self._resume = kind, overwrite, resume
        self._is_new = path is None
        if resume:  # It wins over --overwrite, so that it can be added to the same command.
            record = self._record_to_resume()
            self.earlier_settings, self.command = record.settings, record.command
        elif not self._is_new:
            self._check_free()

    @contextmanager
    def running(self, settings: Settings, migrate: Migration = dict) -> Iterator[None]:
        """Lock the folder, and record the run or check that it is the one to resume.

        Resuming a run that has finished only says so, and ends the command.

        Args:
            settings: All that the results depend on, as data that fits in JSON.
            migrate: Brings the settings that an earlier release stored into today's form.
        """
        settings = json.loads(json.dumps(settings))  # As they will be read back.
        if self._is_new:
            self.path = owned_files.new_folder(self.path)
        self.path.mkdir(parents=True, exist_ok=True)
        with owned_files.locked(self.path):
            if self._resume:
                self._go_on(settings, migrate)
            else:
                self._begin(settings)
            try:
                yield
            except (KeyboardInterrupt, SystemExit, OSError) as error:
                self._say_what_is_kept(error)
                raise
            kept = set(self._kept_work())
            owned_files.remove(self.path, [*self._record.replaced, *kept])
            self._record.replaced = []
            self._record.files = [name for name in self._record.files if name not in kept]
            self._record.write(self.path)
        if REPORT in self._record.files:
            print(f"\nWrote {self.path / REPORT}, with the numbers beside it as CSV.")

    def claim(self, names: Iterable[str]) -> None:
        """List files as the run's own. Anything else under such a name is renamed, not lost."""
        if new := sorted(set(names) - set(self._record.files)):
            for name in new:
                owned_files.make_way(self.path, name)
            self._record.files += new
            self._record.write(self.path)

    def write(self, name: str, content: Content) -> None:
        """Write a file of the run's own."""
        self.claim([name])
        write_atomically(self.path / name, content)

    def write_csv(self, name: str, table: pd.DataFrame) -> None:
        """Write a table."""
        self.write(name, csv_text(table))

    def keep(self, name: str, tables: Mapping[str, Columns]) -> None:
        """Keep some finished work for `--resume`, as an .npz file with a name in `UNFINISHED`."""
        arrays: Any = {f"{key} {c}": tables[key][c] for key in tables for c in tables[key]}
        np.savez_compressed(buffer := io.BytesIO(), **arrays)
        self.write(name, buffer.getvalue())

    def kept(self, name: str, table: str) -> Columns:
        """Read one of the tables that `keep` wrote. It is empty if there was no such table."""
        with (self.path / name).open("rb") as file, np.load(file) as arrays:
            return {key.split()[-1]: arrays[key] for key in arrays if key.startswith(table)}

    def has_kept(self, name: str) -> bool:
        """Whether this run has kept work under a name, and every array's checksum is right."""
        with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error):
            return name in self._record.files and bool(self.kept(name, ""))
        return False

    def _check_free(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. --out names a folder.")
        names = (path.name for path in self.path.iterdir()) if self.path.exists() else ()
        in_use = any(name != owned_files.LOCK and drafted_name(name) != RECORD for name in names)
        if in_use and not self._overwrite:
            go_on = ", --resume to go on with it," if self._kind in _RESUMABLE else ""
            raise InputError(
                f"{self.path} is not empty. Choose another --out{go_on} or pass --overwrite."
            )

    def _record_to_resume(self) -> RunRecord:
        record = RunRecord.read(self.path) if self.path.is_dir() else None
        if record is None or record.kind != self._kind:
            raise InputError(
                f"{self.path / RECORD} is missing, or is not the record of a {self._kind} run in "
                f"format {FORMAT}, so there is nothing to resume. Check --out, or leave --resume "
                "out."
            )
        return record

    def _go_on(self, settings: Settings, migrate: Migration) -> None:
        """Check that this is the folder's run, or play it again if another release began it."""
        record = self._record = self._record_to_resume()  # Again: only now is it locked.
        has_report = REPORT in record.files and (self.path / REPORT).is_file()
        is_finished = has_report and not self._kept_work() and self._kind != "train"
        if record.code == _code_hash() or self._kind == "train":
            record.check_same_run(self.path, self._typed_command, settings, migrate)
        elif not is_finished:
            # A correction may move only a few days, so no sample of them would show it. With
            # nothing kept, nothing can be mixed, and the run takes today's defaults too.
            print("Another release began this run, so its episodes are played again.")
            owned_files.remove(self.path, self._kept_work())
            record.code, record.versions, record.settings = _code_hash(), versions(), settings
            record.command = self.command = self._typed_command
            record.write(self.path)
        owned_files.remove_drafts(self.path, [RECORD, *record.files])
        if is_finished:
            print(f"The run has finished already. Its report is {self.path / REPORT}.")
            sys.exit(0)

    def _kept_work(self) -> list[str]:
        return [name for name in self._record.files if name.startswith(UNFINISHED)]

    def _begin(self, settings: Settings) -> None:
        """Start a new record, and set aside the earlier run if there is one."""
        self._check_free()  # Again: only now is it locked.
        kind, command = self._kind, self.command
        self._record = RunRecord(format=FORMAT, kind=kind, command=command, settings=settings)
        self._record.code, self._record.versions = _code_hash(), versions()
        if earlier := RunRecord.read(self.path):
            self._record.replaced = self._set_aside(earlier)
        else:
            owned_files.remove_drafts(self.path, [RECORD])
            owned_files.make_way(self.path, RECORD)
        self._record.write(self.path)

    def _set_aside(self, earlier: RunRecord) -> list[str]:
        """Move the earlier run into a folder of its own, so that a failure now loses nothing."""
        owned_files.remove_drafts(self.path, [RECORD, *earlier.files, *earlier.replaced])
        names = owned_files.present(self.path, earlier.files)
        if self._kind != "train":  # The model may be the very agent that is about to play.
            names = [name for name in names if not is_training_output(name)]
            earlier.replaced = [name for name in earlier.replaced if not is_training_output(name)]
        aside = owned_files.unused(self.path / "replaced")
        copy = earlier.model_copy(update={"files": names, "replaced": []})
        earlier.replaced += [f"{aside.name}/{name}" for name in (*names, RECORD)]
        earlier.write(self.path)
        copy.write(aside)
        # The report goes first, since it marks a run as finished.
        owned_files.move(self.path, sorted(names, key=lambda name: name != REPORT), aside)
        return earlier.replaced

    def _say_what_is_kept(self, error: BaseException) -> None:
        lines = ["\nStopped." if isinstance(error, OSError) else "\nInterrupted."]
        if self._kind in _RESUMABLE:
            lines.append("What was finished is kept.")
            lines.append(f"Run the same command with --out {self.path} --resume to go on.")
        if asides := sorted({name.partition("/")[0] for name in self._record.replaced}):
            places = " and ".join(str(self.path / name) for name in asides)
            lines.append(f"The earlier results are in {places} until a run here finishes.")
        print(*lines, file=sys.stderr)


def versions() -> dict[str, str]:
    """Python's version, and those of the packages that the numbers depend on."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


@cache
def _code_hash() -> str:
    """A hash of our own code, tasks and models. Unlike the version, it changes with any of them."""
    homes = (Path(str(files(package))) for package in ("evtx_gym", "baselines", "evtx_bench"))
    paths = (path for home in homes for path in sorted(home.rglob("*")))
    return digest(path for path in paths if path.suffix in (".py", ".yaml", ".pt"))


def describe(scenario: Scenario) -> dict[str, Any]:
    """A scenario's fields for the record, with each file as its name and a hash of its content."""
    fields = fields_of(scenario).as_dict(mode="json")
    for section in file_sections(fields):
        path = Path(section["file"])
        section.update(file=path.name, sha256=digest([path]))
    return fields


def csv_text(table: pd.DataFrame, header: bool = True) -> str:
    """A table as CSV. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def as_text(cell: Any) -> Any:
        starts_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
        return f"'{cell}" if starts_formula else cell

    texts = table.select_dtypes(exclude=["number", "bool"]).columns
    safe = table.assign(**{column: table[column].map(as_text) for column in texts})
    return safe.to_csv(index=False, header=header, lineterminator="\n")
