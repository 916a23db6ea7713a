import importlib
import os
import sys

import pytest
from numba.core.caching import IndexDataCacheFile

SOURCES = {
    "__init__": "",
    "constants": "OFFSET = 1\n",
    "unrelated": "OTHER = 1\n",
    "callee": """
from evtx_gym.support.jit import lean_kernel
from . import (
    constants,
)

@lean_kernel
def inner(x):
    return 2 * x + constants.OFFSET
""",
    "caller": """
from evtx_gym.support.jit import kernel
from kernels.callee import inner

@kernel
def outer(x):
    return inner(x)
""",
}


@pytest.fixture
def package(tmp_path, monkeypatch):
    (tmp_path / "kernels").mkdir()
    for name, source in SOURCES.items():
        (tmp_path / f"kernels/{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    return tmp_path / "kernels"


def run_afresh():
    """The kernel's result, and whether its code came from the cache."""
    try:
        outer = importlib.import_module("kernels.caller").outer
        return outer(10), bool(outer.stats.cache_hits)
    finally:
        for name in ("kernels", *(f"kernels.{name}" for name in SOURCES)):
            sys.modules.pop(name, None)


def edit(path, old, new):
    """Keeps the file's times, as some installers do."""
    before = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_compiled_code_lasts_as_long_as_all_its_sources(package):
    assert run_afresh() == (21, False)
    files = len(list(package.glob("__pycache__/*")))
    edit(package / "unrelated.py", "1", "2")
    assert run_afresh() == (21, True)
    edit(package / "callee.py", "2 * x", "3 * x")
    assert run_afresh() == (31, False)
    edit(package / "constants.py", "1", "5")
    assert run_afresh() == (35, False)
    assert len(list(package.glob("__pycache__/*"))) == files


def test_a_half_written_cache_does_not_bring_old_code_back(package, monkeypatch):
    def disk_full(*_):
        raise OSError(28, "No space left on device")

    run_afresh()
    edit(package / "constants.py", "1", "5")
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", disk_full)
        assert run_afresh() == (25, False)
    assert run_afresh() == (25, False)
