"""For tests of what runs leave on disk."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

RELEASED = Path(__file__).parents[1] / "format-1/interrupted"


def contents(folder):
    files = filter(Path.is_file, folder.rglob("*"))
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def plant(folder, *names):
    """Files of the user's own."""
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"my {name}")
    return {name: f"my {name}".encode() for name in names}


@contextmanager
def kills(folder):
    """Copies of the folder as a kill would leave it, before each move or removal of a file."""
    copies = []

    def copying(operation):
        def copy_first(path, *arguments, **options):
            if path.absolute().is_relative_to(folder) and path.exists():
                copies.append(shutil.copytree(folder, folder.with_name(f"kill-{len(copies)}")))
            return operation(path, *arguments, **options)

        return copy_first

    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "rename", "unlink"):
            patch.setattr(Path, name, copying(getattr(Path, name)))
        yield copies


@contextmanager
def interrupted_after(pattern, writes=1):
    """Ctrl-C, once files that match have been written so many times."""
    replace, written = Path.replace, []

    def counting(path, target):
        replace(path, target)
        if target.match(pattern):
            written.append(target)
            if len(written) == writes:
                raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "replace", counting)
        yield
