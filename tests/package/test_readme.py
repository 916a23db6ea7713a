"""The README's code, commands and links, and the release's version."""

import re
import subprocess
import tomllib

import pytest
import yaml
from pages import ROOT, blocks, commands, run_commands, text_of

import evtx_bench

README = "README.md"


@pytest.mark.parametrize("number", range(len(blocks(README, "python"))))
def test_python_examples(number, capsys):
    code, names = blocks(README, "python")[number], {}
    exec(code, names)
    assert re.search(r"\d", capsys.readouterr().out)
    if "SiteControl" in code:  # The README says that training turns a loss into a win.
        board = evtx_bench.summarize(names["results"]).set_index("agent")
        assert board.loc["untrained", "gap_closed"] < 0
        assert board.loc["mine", "vs_urgency"] + board.loc["mine", "vs_urgency_margin"] < 0


def test_commands(cli, tmp_path):
    run_commands(commands("evtx-gym", README), cli, tmp_path)


def test_make_targets_and_extras_exist():
    # These install packages and run this suite, so they are checked without being run.
    for arguments in commands("make", README):
        subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for _, target in commands("pip", README):
        assert set(re.findall(r"\w+", target)) <= set(project["optional-dependencies"])


def test_the_readmes_links_lead_somewhere():
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(README)):
        assert (ROOT / path).exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(path or README), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_release_has_one_version():
    version = tomllib.loads(text_of("pyproject.toml"))["project"]["version"]
    assert yaml.safe_load(text_of("CITATION.cff"))["version"] == version
    assert re.findall(r"^## (\d\S+)", text_of("CHANGELOG.md"), re.MULTILINE)[0] == version
