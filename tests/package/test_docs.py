"""The code and commands of the README and the tutorials, as they stand or with fewer episodes."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import yaml

import baselines
import evtx_bench
import evtx_gym

ROOT = Path(__file__).parents[2]
GUIDES = ("README.md", "docs/researcher-tutorial.md", "docs/engineer-tutorial.md")
WITH_CODE = (
    *GUIDES,
    *(f"docs/{page}.md" for page in ("model", "grid", "batteries", "results", "training")),
)
QUICK_TRAINING = "total_steps: 1000\nvalidations: 1\nvalidation_episodes: 2\ntest_episodes: 2"
SHORTER = {
    "train": ["--config", "quick.yaml"],
    "bench": ["--seeds", "0:2"],
    "paper": ["--seeds", "0:2"],
    "replay": ["--days", "2025-07-21:2025-07-22"],
    "capacity": ["--seeds", "0:2", "--max-evs", "4"],
}


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL)


def commands(program, page="README.md"):
    typed = (line for text in blocks(page, "sh") for line in text.splitlines())
    lines = [shlex.split(line, comments=True) for line in typed]
    assert {words[0] for words in lines} <= {"make", "pip", "evtx-gym"}
    return [words[1:] for words in lines if words[0] == program]


@pytest.mark.parametrize(
    ("page", "number"),
    [(page, number) for page in WITH_CODE for number in range(len(blocks(page, "python")))],
)
def test_python_examples(page, number, capsys):
    code, names = blocks(page, "python")[number], {}
    exec(code, names)
    assert re.search(r"\d", capsys.readouterr().out)
    if "SiteControl" in code:  # The README says that training turns a loss into a win.
        board = evtx_bench.summarize(names["results"]).set_index("agent")
        assert board.loc["untrained", "gap_closed"] < 0
        assert board.loc["mine", "vs_urgency"] + board.loc["mine", "vs_urgency_margin"] < 0


@pytest.mark.parametrize("page", GUIDES)
def test_commands(page, cli, write, tmp_path):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    write(QUICK_TRAINING, "quick.yaml")
    assert commands("evtx-gym", page)
    for arguments in commands("evtx-gym", page):
        if page != "README.md" and arguments in commands("evtx-gym"):
            continue
        before = set(tmp_path.glob("runs/*/report.html"))
        printed = cli(*arguments, *SHORTER.get(arguments[0], []))
        if arguments[0] in SHORTER:
            (report,) = set(tmp_path.glob("runs/*/report.html")) - before
            assert str(report.relative_to(tmp_path)) in printed
            table = "days.csv" if arguments[0] == "replay" else "results.csv"
            assert len(pd.read_csv(report.with_name(table))) > 1
        if arguments[0] == "paper":
            for kind in ("png", "pdf", "csv"):
                assert len(list(tmp_path.glob(f"runs/*/fig*.{kind}"))) == 5


def test_the_scenarios_on_their_page_load(write):
    for text in blocks("docs/scenarios.md", "yaml"):
        assert len(evtx_gym.load_scenario(write(text)).episode(0).arrival) > 0


def test_make_targets_and_extras_exist():
    # These install packages and run this suite, so they are checked without being run.
    for arguments in commands("make"):
        subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for _, target in commands("pip"):
        assert set(re.findall(r"\w+", target)) <= set(project["optional-dependencies"])


def test_the_readmes_links_lead_somewhere():
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of("README.md")):
        assert (ROOT / path).exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(path or "README.md"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_site_builds_strictly_fetches_nothing_and_has_every_public_name(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    page = (tmp_path / "api.html").read_text(encoding="utf-8")
    assert not re.search(r"<(script|link|img)[^>]+=\"(https?:)?//", page)
    for package in (evtx_gym, baselines, evtx_bench):
        for name in package.__all__:
            assert f"{package.__name__}.{name}" in page


def test_the_release_has_one_version():
    version = tomllib.loads(text_of("pyproject.toml"))["project"]["version"]
    assert yaml.safe_load(text_of("CITATION.cff"))["version"] == version
    assert re.findall(r"^## (\d\S+)", text_of("CHANGELOG.md"), re.MULTILINE)[0] == version
