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


def run_python(page):
    """Run the page's blocks as one program, and return its variables."""
    variables = {}
    exec("\n".join(blocks(page, "python")), variables)
    return variables


@pytest.mark.parametrize("page", ["model", "grid", "agents", "results", "training"])
def test_python_examples(page, capsys):
    run_python(f"docs/{page}.md")
    assert re.search(r"\d", capsys.readouterr().out)


def test_the_researchers_agent_learns_and_gets_a_curve_and_a_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    variables = run_python("docs/researcher-tutorial.md")
    curve = variables["curves"].mean(axis=1)
    assert curve.iloc[-1] > curve.iloc[0] + 0.2
    assert (tmp_path / "curve.png").exists()
    assert re.search(r"linear \(3 runs\) & 0\.[2-6]", capsys.readouterr().out)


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
