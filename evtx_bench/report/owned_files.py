"""Moving and removing a run's own files, and nothing else, in a folder shared with the user."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, count
from pathlib import Path

import filelock

from evtx_gym import InputError
from evtx_gym.support.files import drafted_name

LOCK = ".evtx-gym.lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder. The system drops the lock with the process, so a kill leaves none."""
    lock = filelock.FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"{folder} is in use by another run. Wait for it, stop it, or choose another --out."
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows keeps a file that is open.
            (folder / LOCK).unlink()
        lock.release()


def unused(path: Path) -> Path:
    """Return the path or, if it is taken, the first free one of `a-2.csv`, `a-3.csv` and so on."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
    return next(option for option in chain([path], numbered) if not os.path.lexists(option))


def new_folder(path: Path) -> Path:
    """Create a folder under an `unused` name, even if another run is after the same one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    while True:
        with suppress(FileExistsError):
            (folder := unused(path)).mkdir()
            return folder


def make_way(folder: Path, name: str) -> None:
    """Rename whatever stands where a run is about to write its file `name`."""
    path = folder / name
    parents = [folder / parent for parent in Path(name).parents[:-1]]
    for taken in [*(parent for parent in parents if not parent.is_dir()), path]:
        if os.path.lexists(taken):
            kept = unused(taken.with_stem(f"{taken.stem}-kept"))
            taken.rename(kept)
            warnings.warn(f"{taken} is not this run's, so it is now {kept.name}.", stacklevel=2)


def present(folder: Path, names: Iterable[str]) -> list[str]:
    """The names that are files inside the folder. A record cannot reach beyond it."""
    root = folder.resolve()
    return [
        name
        for name in dict.fromkeys(names)
        if (folder / name).is_file()
        and not (Path(name).is_absolute() or ".." in Path(name).parts)
        and (folder / name).parent.resolve().is_relative_to(root)
    ]


def move(folder: Path, names: Iterable[str], target: Path) -> None:
    """Move files to the same places under `target`."""
    for name in present(folder, names):
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).rename(target / name)
        _prune(folder, name)


def remove(folder: Path, names: Iterable[str]) -> None:
    """Remove files, and the folders that this leaves empty."""
    for name in present(folder, names):
        (folder / name).unlink()
        _prune(folder, name)


def remove_drafts(folder: Path, names: Iterable[str]) -> None:
    """Remove what a kill left of writes to these files."""
    paths = {folder / name for name in names}
    drafts = [
        draft.relative_to(folder).as_posix()
        for parent in {path.parent for path in paths if path.is_relative_to(folder)}
        for draft in parent.glob(".*.tmp")
        if (name := drafted_name(draft.name)) and parent / name in paths
    ]
    remove(folder, drafts)


def _prune(folder: Path, name: str) -> None:
    with suppress(OSError):  # Not empty.
        for parent in Path(name).parents[:-1]:
            (folder / parent).rmdir()
