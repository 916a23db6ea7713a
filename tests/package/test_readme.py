"""The README's code, commands and links, and the release's version."""

import re
import subprocess
import tomllib

import yaml
from pages import ROOT, blocks, commands, run_commands, text_of

import evtx_bench
from baselines.learned.model_folder import one_thread

README = "README.md"


def test_the_first_agent_learns(capsys):
    [code], names = blocks(README, "python"), {}
    with one_thread():
        exec(code.replace("80_000", "20_000").replace("range(200)", "range(20)"), names)
    assert "mine" in capsys.readouterr().out
    board = evtx_bench.summarize(names["results"]).set_index("agent")
    assert board.loc["mine", "gap_closed"] > 0.3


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
