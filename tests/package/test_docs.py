"""The manual's code and commands, as they stand or with fewer episodes, and its built site."""

import re
import subprocess
import sys

import pytest
from pages import ROOT, blocks, commands, run_commands

import baselines
import evtx_bench
import evtx_gym

TUTORIALS = ("docs/researcher-tutorial.md", "docs/engineer-tutorial.md")
WITH_CODE = (
    *TUTORIALS,
    *(f"docs/{page}.md" for page in ("model", "grid", "batteries", "results", "training")),
)


@pytest.mark.parametrize(
    ("page", "number"),
    [(page, number) for page in WITH_CODE for number in range(len(blocks(page, "python")))],
)
def test_python_examples(page, number, capsys):
    exec(blocks(page, "python")[number], {})
    assert re.search(r"\d", capsys.readouterr().out)


@pytest.mark.parametrize("page", TUTORIALS)
def test_commands(page, cli, tmp_path):
    in_readme = commands("evtx-gym", "README.md")  # test_readme.py runs these.
    lines = [line for line in commands("evtx-gym", page) if line not in in_readme]
    run_commands(lines, cli, tmp_path)


def test_the_scenarios_on_their_page_load(write):
    for text in blocks("docs/scenarios.md", "yaml"):
        assert len(evtx_gym.load_scenario(write(text)).episode(0).arrival) > 0


def test_the_site_builds_strictly_fetches_nothing_and_has_every_public_name(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    page = (tmp_path / "api.html").read_text(encoding="utf-8")
    assert not re.search(r"<(script|link|img)[^>]+=\"(https?:)?//", page)
    for package in (evtx_gym, baselines, evtx_bench):
        for name in package.__all__:
            assert f"{package.__name__}.{name}" in page
