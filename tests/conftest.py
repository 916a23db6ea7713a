import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from evtx_bench.cli import main

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
FIRST_TO_COMPILE = ("test_site_dynamics", "test_site_solvers")
gc.set_threshold(50_000)  # With torch and numba loaded, each full collection is slow.


def pytest_collection_modifyitems(items):
    """Put the tests that compile the equipment's kernels where the second of two workers starts.

    The first meanwhile compiles the other kernels, and so neither repeats that work.
    """
    early = [item for item in items if item.path.stem in FIRST_TO_COMPILE]
    rest, middle = [item for item in items if item not in early], len(items) // 2
    items[:] = [*rest[:middle], *early, *rest[middle:]]


@pytest.fixture
def write(tmp_path):
    """Write a text file into the test's folder, and return its path."""

    def write(text, name="scenario.yaml", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in the test's folder. Returns what it printed, if it exits as expected."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")

    def cli(*arguments, exits=0):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert stopped.value.code == exits, printed.err
        return printed.out + printed.err

    return cli


@pytest.fixture
def blank_reports(monkeypatch):
    """Comparisons write a one-line report, since its pictures take most of a small run."""
    monkeypatch.setattr(
        "evtx_bench.report.comparison.publish",
        lambda folder, *_, **__: folder.write("report.html", folder.command),
    )


@pytest.fixture
def real_data():
    if not os.environ.get("EVTX_REAL_DATA"):
        pytest.skip("EVTX_REAL_DATA is not set")
    return Path(os.environ["EVTX_REAL_DATA"]).absolute()
