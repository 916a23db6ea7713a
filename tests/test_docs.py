"""The README's code and commands, run as they stand or with fewer episodes."""

import re
import shlex
import shutil
import subprocess
import tomllib
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
SHORTER = {
    "train": ["--steps", "4096"],
    "bench": ["--seeds", "0:3"],
    "paper": ["--seeds", "0:2"],
    "capacity": ["--seeds", "0:2", "--max-evs", "8"],
}


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", README, re.DOTALL)


def commands(program):
    lines = [
        shlex.split(line, comments=True) for text in blocks("sh") for line in text.splitlines()
    ]
    assert {words[0] for words in lines} == {"make", "pip", "evtx-gym"}
    return [words[1:] for words in lines if words[0] == program]


@pytest.mark.parametrize("code", blocks("python"), ids=lambda code: code.split()[-1][:20])
def test_python_examples(code, capsys):
    exec(code, {})
    assert re.search(r"\d", capsys.readouterr().out)


@pytest.mark.parametrize("arguments", commands("evtx-gym"), ids=" ".join)
def test_commands(arguments, cli, tmp_path):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    printed = cli(*arguments, *SHORTER.get(arguments[0], []))
    if arguments[0] in SHORTER:
        (report,) = tmp_path.glob("runs/*/report.html")
        assert str(report.relative_to(tmp_path)) in printed
        assert len(pd.read_csv(report.with_name("results.csv"))) > 1
    if arguments[0] == "paper":
        for kind in ("png", "pdf", "csv"):
            assert len(list(tmp_path.glob(f"runs/*/fig*.{kind}"))) == 5


def test_make_targets_and_extras_exist():
    # These install packages and run this suite, so they are checked without being run.
    for arguments in commands("make"):
        subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for _, target in commands("pip"):
        assert set(re.findall(r"\w+", target)) <= set(project["optional-dependencies"])


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
