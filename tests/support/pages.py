"""Reading the README and the manual's pages, and running the examples on them."""

import importlib.util
import re
import shlex
import shutil
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[2]
QUICK_TRAINING = "total_steps: 1000\nvalidations: 1\nvalidation_episodes: 2\ntest_episodes: 2"
SHORTER = {
    "train": ["--config", "quick.yaml"],
    "bench": ["--seeds", "0:2"],
    "paper": ["--seeds", "0:2"],
    "replay": ["--days", "2025-07-21"],
    "capacity": ["--seeds", "0:2", "--max-evs", "2"],
}


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def load_example(name):
    """A fresh copy of a script in examples/, as a module whose settings a test may change."""
    spec = importlib.util.spec_from_file_location(name, ROOT / f"examples/{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL)


def commands(program, page):
    """The arguments of each line of the page's shell blocks that calls this program."""
    typed = (line for text in blocks(page, "sh") for line in text.splitlines())
    lines = [shlex.split(line, comments=True) for line in typed]
    assert {words[0] for words in lines} <= {"make", "pip", "python", "evtx-gym"}
    return [words[1:] for words in lines if words[0] == program]


def run_commands(lines, cli, folder):
    """Run lines of `evtx-gym` on a few episodes, and check that each study writes its results."""
    assert lines
    shutil.copytree(ROOT / "configs", folder / "configs")
    (folder / "quick.yaml").write_text(QUICK_TRAINING)
    for arguments in lines:
        before = set(folder.glob("runs/*/report.html"))
        arguments = [re.sub(r"(=[^,]+,[^,]+),.*", r"\1", word) for word in arguments]  # Of --vary.
        printed = cli(*arguments, *SHORTER.get(arguments[0], []))
        if arguments[0] in SHORTER:
            (report,) = set(folder.glob("runs/*/report.html")) - before
            assert str(report.relative_to(folder)) in printed
            table = "days.csv" if arguments[0] == "replay" else "results.csv"
            assert len(pd.read_csv(report.with_name(table))) > 1
        if arguments[0] == "paper":
            for kind in ("png", "pdf", "csv"):
                assert len(list(folder.glob(f"runs/*/fig*.{kind}"))) == 5
