"""Hashing files, and writing them so that an interruption never leaves half of one."""

import hashlib
import os
import re
import uuid
from collections.abc import Iterable
from pathlib import Path

Content = str | bytes | Iterable[str]  # Text in pieces need not fit in memory.

_DRAFT = re.compile(r"\.(.+)\.[0-9a-f]{8}\.tmp")


def digest(files: Iterable[Path]) -> str:
    """A short hash of the files' contents, in the order given."""
    total = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()[:16]


def write_atomically(path: Path, content: Content, *, replace: bool = True) -> None:
    """Put `path` in place in one move, once the whole content is on disk.

    Without `replace`, a file that is there by then raises `FileExistsError`.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("wb") as file:
            for piece in [content] if isinstance(content, str | bytes) else content:
                file.write(piece.encode() if isinstance(piece, str) else piece)
            file.flush()
            os.fsync(file.fileno())
        if replace:
            draft.replace(path)
        else:
            _link(draft, path)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None  # Not the draft's name.
    finally:
        draft.unlink(missing_ok=True)


def drafted_name(name: str) -> str | None:
    """If `name` is that of a draft, which a kill leaves behind, the name that it was to get."""
    return found[1] if (found := _DRAFT.fullmatch(name)) else None


def _link(draft: Path, path: Path) -> None:
    """Give the draft its name, unless a file has it. A hard link checks and names in one step."""
    try:
        path.hardlink_to(draft)
    except OSError:  # The name is taken, or this file system has no links.
        path.touch(exist_ok=False)
        draft.replace(path)
