import gc
import importlib
import os
import subprocess
import sys
from types import SimpleNamespace
from typing import NamedTuple

import numba
import numpy as np
import pytest

from evtx_gym.support import jit

SOURCES = {
    "__init__": "",
    "constants": "OFFSET = 1\n",
    "callee": """
from evtx_gym.support.jit import inner_kernel
from . import (
    constants,
)

@inner_kernel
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
        jit._sources_key.cache_clear()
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
    assert run_afresh() == (21, True)
    edit(package / "callee.py", "2 * x", "3 * x")
    assert run_afresh() == (31, False)
    edit(package / "constants.py", "1", "5")
    assert run_afresh() == (35, False)
    assert len(list(package.glob("__pycache__/*"))) == files


def test_a_half_written_cache_does_not_bring_old_code_back(package):
    run_afresh()
    old = {path: path.read_bytes() for path in package.glob("__pycache__/*.nbc")}
    edit(package / "constants.py", "1", "5")
    run_afresh()
    for path in package.glob("__pycache__/*.nbc"):  # As if only the new index had been written.
        path.unlink()
    for path, content in old.items():
        path.write_bytes(content)
    assert run_afresh() == (25, False)


def test_a_full_disk_only_means_compiling_again(package, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=1000))
    assert run_afresh() == run_afresh() == (21, False)
    assert not list(package.glob("__pycache__/*"))


@pytest.mark.parametrize("on_terminal", [True, False])
def test_compiling_is_announced_once_and_only_on_a_terminal(
    package, monkeypatch, capsys, on_terminal
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: on_terminal)
    monkeypatch.setattr("multiprocessing.parent_process", lambda: None)
    for announcements in (on_terminal, 0):  # The second run finds the code in the cache.
        jit._announce.cache_clear()
        run_afresh()
        assert capsys.readouterr().err.count("compiling") == announcements


def test_a_new_kernel_links_the_inner_kernels_of_the_cache(package):
    run_afresh()
    for path in package.glob("__pycache__/caller.*"):
        path.unlink()
    kept = {path: path.stat().st_mtime_ns for path in package.glob("__pycache__/callee.*")}
    assert run_afresh() == (21, False)
    assert kept
    assert all(path.stat().st_mtime_ns == time for path, time in kept.items())


@pytest.mark.parametrize("is_collecting", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(package, is_collecting):
    edit(package / "callee.py", "2 * x", "x.no_such_field")
    (gc.enable if is_collecting else gc.disable)()
    try:
        with pytest.raises(numba.TypingError):
            run_afresh()
        assert gc.isenabled() == is_collecting
    finally:
        gc.enable()


class Part(NamedTuple):
    values: np.ndarray
    factor: float


class Whole(NamedTuple):
    offset: int
    part: Part


def test_a_reference_reads_nested_fields_and_leaks_no_array():
    @numba.njit
    def scaled(whole):
        reference = jit.by_reference(whole)
        reference.part.values[0] = reference.offset * reference.part.factor
        return reference.part.values

    values = np.zeros(2)
    holders = sys.getrefcount(values)
    assert scaled(Whole(3, Part(values, 0.5))).tolist() == values.tolist() == [1.5, 0.0]
    gc.collect()
    assert sys.getrefcount(values) == holders


def test_calling_an_inner_kernel_from_python_raises():
    from evtx_gym.core.draws import _uniform

    with pytest.raises(TypeError, match="Only compiled code can call _uniform"):
        _uniform(1, 2, 3)


def test_both_envs_say_that_they_cannot_run_uncompiled():
    program = """
import gymnasium, evtx_gym
for name in ("EVTransformer-v0", "EVGrid-v0"):
    try:
        gymnasium.make(name).reset(seed=0)
    except evtx_gym.InputError as error:
        print(error)
"""
    variables = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=variables, text=True)
    assert printed.count("cannot run with NUMBA_DISABLE_JIT") == 2
