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
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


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
def real_data():
    if not os.environ.get("EVTX_REAL_DATA"):
        pytest.skip("EVTX_REAL_DATA is not set")
    return Path(os.environ["EVTX_REAL_DATA"]).absolute()
