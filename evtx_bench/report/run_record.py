"""`run.json`: what made a run, and which files in its folder are the run's own."""

import json
from pathlib import Path, PurePosixPath
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from evtx_gym.support.files import write_atomically
from evtx_gym.support.yaml_files import FORMAT

RECORD = "run.json"

# What release 0.1.0 wrote. Its records list no files.
_TABLES = ("report.html", "results.csv", "summary.csv")
_FIGURES = ("1_base_load", "2_aging_term", "3_offline_online", "4_alpha", "5_trade_off")
_UNLISTED = {
    "bench": _TABLES,
    "train": (*_TABLES, "learning_curve.csv"),
    "capacity": ("report.html", "results.csv", "curves.csv", "capacity.csv"),
    "paper": (
        *_TABLES,
        "claims.csv",
        *(f"fig{figure}.{kind}" for figure in _FIGURES for kind in ("csv", "png", "pdf")),
    ),
}
_MODEL_FILES = ("model.json", "weights.pt", "checkpoint.pt")
_OUR_LOG_TAG = b"validation/gap_closed"


class RunRecord(BaseModel):
    """The content of `run.json`. Files go by their paths inside the folder."""

    model_config = ConfigDict(extra="allow")

    format: int
    kind: str
    command: str
    versions: dict[str, str] = {}
    settings: dict[str, Any]
    files: list[str] = []  # Each is listed before it is written, so that a kill orphans none.
    replaced: list[str] = []  # An overwritten run's, which stay until this one has finished.

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """The folder's record, if it has one that a run of ours wrote in this format."""
        try:
            record = cls.model_validate(json.loads((folder / RECORD).read_bytes()))
        except (FileNotFoundError, IsADirectoryError, ValueError):
            return None
        if record.format != FORMAT:
            return None
        if "files" not in record.model_fields_set:
            record.files = _unlisted_files(folder, record)
        return record

    def write(self, folder: Path) -> None:
        """Replace the folder's record."""
        write_atomically(folder / RECORD, json.dumps(self.model_dump(), indent=2) + "\n")


def is_training_output(name: str) -> bool:
    """Whether a training run's file holds a model or its history, and not its comparison."""
    path = PurePosixPath(name)
    return path.name in (*_MODEL_FILES, "learning_curve.csv") or path.parent.name == "tensorboard"


def _unlisted_files(folder: Path, record: RunRecord) -> list[str]:
    paths = [folder / name for name in _UNLISTED.get(record.kind, ())]
    if record.kind == "bench":
        paths += filter(_is_chunk, folder.glob("unfinished/*.json"))
    if record.kind == "train" and isinstance(seeds := record.settings.get("seeds"), list):
        for home in [folder] if len(seeds) == 1 else [folder / f"seed-{seed}" for seed in seeds]:
            paths += [home / name for name in _MODEL_FILES]
            logs = filter(Path.is_file, home.glob("tensorboard/events.out.tfevents.*"))
            paths += [log for log in logs if _OUR_LOG_TAG in log.read_bytes()]
    return sorted(path.relative_to(folder).as_posix() for path in paths if path.is_file())


def _is_chunk(path: Path) -> bool:
    return path.stem.isdecimal() and path.is_file() and b'"keeps_limit"' in path.read_bytes()
