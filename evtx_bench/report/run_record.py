"""`run.json`: what made a run, which files are its own, and whether a command may resume it."""

import json
import re
import shlex
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from evtx_gym import InputError
from evtx_gym.support.files import write_atomically
from evtx_gym.support.yaml_files import FORMAT

Settings = dict[str, Any]
Migration = Callable[[Settings], Settings]  # Brings those of any release into today's form.

RECORD = "run.json"
START_OVER = "start over with another --out, or with --overwrite in place of --resume"

# The options that have no bearing on a command's results, as `shlex.join` writes them.
_INCIDENTAL = re.compile(r" --(out|jobs)[ =]('[^']*'|\S+)| --resume| --overwrite")
_MODEL_FILES = ("model.json", "weights.pt", "checkpoint.pt")
# The files of each command in release 0.1.0, whose records do not list them.
_FILES_OF_0_1_0 = {
    "bench": ("summary.csv", "unfinished/[0-9]*.json"),
    "train": ("summary.csv", "learning_curve.csv"),
    "capacity": ("curves.csv", "capacity.csv"),
    "paper": ("summary.csv", "claims.csv"),
}


class RunRecord(BaseModel):
    """The content of `run.json`. Files go by their paths inside the run's folder.

    Attributes:
        kind: The subcommand, such as "bench".
        command: The command as it was typed.
        versions: Of Python, and of the packages that the numbers depend on.
        code: A hash of the evtx-gym that played the work kept in the folder.
        settings: All that the results depend on. A resumed run must have the same.
        files: The run's own. Each is listed before it is written, so that a kill orphans none.
        replaced: The files of an overwritten run, which stay until this one has finished.
    """

    model_config = ConfigDict(extra="allow")

    format: int
    kind: str
    command: str
    versions: dict[str, str] = {}
    code: str = ""
    settings: dict[str, Any]
    files: list[str] = []
    replaced: list[str] = []

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """The folder's record, if it has one that a run of ours wrote in this format."""
        try:
            record = cls.model_validate_json((folder / RECORD).read_bytes())
        except (FileNotFoundError, IsADirectoryError, ValueError):
            return None
        if record.format != FORMAT:
            return None
        if "files" not in record.model_fields_set:
            record.files = record._files_of_0_1_0(folder)
        return record

    def write(self, folder: Path) -> None:
        """Replace the folder's record."""
        write_atomically(folder / RECORD, json.dumps(self.model_dump(), indent=2) + "\n")

    def check_same_run(self, folder: Path, command: str, new: Settings, migrate: Migration) -> None:
        """Refuse to resume with other settings or files than those that the run began with.

        Args:
            folder: The run's folder, to name in the message.
            command: The command that wants to resume it.
            new: That command's settings.
            migrate: Makes the settings of two releases comparable.
        """
        old_hashes, new_hashes = dict(_file_hashes(self.settings)), dict(_file_hashes(new))
        edited = [key[-1] for key, sha in new_hashes.items() if old_hashes.get(key, sha) != sha]
        if edited:
            raise InputError(
                f"{' and '.join(dict.fromkeys(edited))} changed since the run in {folder} was "
                "started, and results from before and after must not be mixed. Put the earlier "
                f"version back, or {START_OVER}."
            )
        before, now = migrate(self.settings), migrate(new)
        changed = [key for key in now if before.get(key) != now[key]]
        if not changed:
            return
        fields = [name for key in changed for name in _differing(before.get(key), now[key])]
        detail = f" ({', '.join(list(dict.fromkeys(fields))[:5])})" if fields else ""
        problem = f"{folder} was started with other {' and '.join(changed)}{detail}."
        first_command = _INCIDENTAL.sub("", self.command)
        if first_command == _INCIDENTAL.sub("", command):
            raise InputError(f"{problem} A file has changed. Change it back, or {START_OVER}.")
        raise InputError(
            f"{problem} To go on, use the files that it had then, and its own command:\n"
            f"  {first_command} --out {shlex.quote(str(folder))} --resume\nOr {START_OVER}."
        )

    def _files_of_0_1_0(self, folder: Path) -> list[str]:
        """The migration of a record without a list of files: the names that its command wrote."""
        patterns = ["report.html", "results.csv", *_FILES_OF_0_1_0.get(self.kind, ())]
        if self.kind == "train":
            seeds = self.settings.get("seeds", [])
            homes = [f"seed-{seed}/" for seed in seeds] if len(seeds) > 1 else [""]
            patterns += [home + name for home in homes for name in _MODEL_FILES]
        found = (path for pattern in patterns for path in folder.glob(pattern) if path.is_file())
        return sorted(path.relative_to(folder).as_posix() for path in found)


def is_training_output(name: str) -> bool:
    """Whether a training run's file holds a model or its history, and not its comparison."""
    path = PurePosixPath(name)
    return path.name in (*_MODEL_FILES, "learning_curve.csv") or path.parent.name == "tensorboard"


def _file_hashes(value: Any, place: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], str]]:
    """Yield the hash of each agent and data file in the settings, by a key ending in its name."""
    if place == ("agents",):  # Each is its name, and the hash of its files.
        yield from (((*place, name), fingerprint) for name, fingerprint in value)
    elif isinstance(value, dict) and "sha256" in value:
        yield (*place, str(value.get("file"))), value["sha256"]
    elif isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _file_hashes(inner, (*place, key))


def _differing(old: Any, new: Any, place: str = "") -> Iterator[str]:
    """The dotted names of the fields that differ between two nested settings."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differing(old.get(key), new.get(key), f"{place}.{key}".lstrip("."))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for pair in zip(old, new, strict=True):
            yield from _differing(*pair, place=place)
    elif old != new and place:
        yield place
