import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import evtx_bench
from evtx_bench.installation import check_baselines
from evtx_gym import InputError

ROOT = Path(__file__).parents[2]


def python(code, folder, *flags):
    command = [sys.executable, *flags, "-c", code]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout


def test_an_editable_install_wins_over_a_data_folder(tmp_path):
    checkout, site, work = (tmp_path / name for name in ("checkout", "site", "work"))
    for folder in (checkout / "baselines", checkout / "evtx_gym", work / "baselines"):
        folder.mkdir(parents=True)
        (folder / ("costs.csv" if folder.parent == work else "__init__.py")).touch()
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, checkout)
    python("from setuptools import build_meta; build_meta.build_editable('dist')", checkout)
    zipfile.ZipFile(next(checkout.glob("dist/*.whl"))).extractall(site)
    code = f"import site; site.addsitedir({str(site)!r}); import baselines as b; print(b.__file__)"
    assert Path(python(code, work, "-E", "-S").strip()) == checkout / "baselines/__init__.py"


@pytest.fixture
def from_users_folder(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "baselines", raising=False)
    monkeypatch.setattr(sys, "path", [str(tmp_path)])
    (tmp_path / "baselines").mkdir()


@pytest.mark.usefixtures("from_users_folder")
def test_an_install_that_is_not_on_the_path_gets_past_a_data_folder():
    from importlib.util import find_spec

    assert find_spec("baselines").origin is None
    check_baselines()
    assert Path(find_spec("baselines").origin) == ROOT / "baselines/__init__.py"


@pytest.mark.usefixtures("from_users_folder")
@pytest.mark.parametrize("name", ["baselines/__init__.py", "baselines.py"])
def test_a_package_of_that_name_is_named(name, write, cli, monkeypatch):
    monkeypatch.delitem(vars(evtx_bench), "compare", raising=False)  # As if not yet loaded.
    place = str(write("", name)).removesuffix("/__init__.py")
    assert f"{place} hides" in cli("bench", exits=2)
    with pytest.raises(InputError, match="hides"):
        _ = evtx_bench.compare
