"""Imports run one way and form no circle, also those inside functions."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGES = ("evtx_gym", "baselines", "evtx_bench")  # Each may import those before it.


@pytest.fixture(scope="module")
def imports():
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for package in PACKAGES
        for path in (ROOT / package).rglob("*.py")
    }
    return {module: set(imported_by(path, files)) & files.keys() for module, path in files.items()}


def imported_by(path, modules):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import."
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in modules else node.module


def test_there_is_no_circle(imports):
    assert "evtx_gym.envs.simulator" in imports["evtx_gym.envs.rollouts"]
    graphlib.TopologicalSorter(imports).prepare()  # Its error names the circle.


def test_packages_import_only_those_below_them(imports):
    def rank(module):
        return PACKAGES.index(module.partition(".")[0])

    assert [(a, b) for a, imported in imports.items() for b in imported if rank(b) > rank(a)] == []
