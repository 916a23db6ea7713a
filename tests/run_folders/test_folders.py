"""A run removes, replaces and shares nothing that is not its own."""

import json
import os
import shutil
from contextlib import ExitStack, suppress
from datetime import datetime
from types import SimpleNamespace

import filelock
import pytest
from run_folders import RELEASED, contents, interrupted_after, kills, plant

from evtx_bench.report import owned_files, run_folder
from evtx_bench.report.run_folder import RunFolder
from evtx_gym import InputError
from evtx_gym.support.files import write_atomically

BENCH = ("bench", "--scenario", "coarse.yaml", "--agent", "urgency", "--out")
LOOKALIKES = (
    "seed-0-best/weights.pt",
    "seed-1.notes.txt",
    "seed-7/weights.pt",
    "seed-0/notes.txt",
    "seed-0/tensorboard/events.out.tfevents.1.mine",
    "tensorboard/other-experiment/events.out.tfevents.1.mine",
    "unfinished/draft.json",
    "replaced/results.csv",
)


@pytest.mark.parametrize("released", [False, True])
def test_overwriting_removes_the_earlier_run_and_nothing_else(
    cli, quick_training, tmp_path, released
):
    out = tmp_path / "out"
    if released:
        shutil.copytree(RELEASED / "train", out)
    else:
        cli(*quick_training, out, "--seed", "0:2")
    # Release 0.1.0 did not list its logs, so they count as the user's.
    earlier = {name: data for name, data in contents(out).items() if ".host." not in name}
    mine = plant(out, *LOOKALIKES)
    cli(*quick_training, out, "--overwrite")
    now = contents(out)
    assert mine.items() <= now.items()
    assert not earlier.items() & now.items()
    others = {name for name in now.keys() - mine.keys() if ".host." not in name}
    assert others == {"run.json", *json.loads(now["run.json"])["files"]}
    assert not (out / "seed-1").exists()


def test_a_file_with_the_name_of_an_output_is_kept(cli, quick_training, tmp_path):
    names = ("run.json", "results.csv", "results-kept.csv", "checkpoint.pt", "tensorboard")
    mine = plant(tmp_path / "out", *names, "report.html/page.txt")
    assert "is now results-kept-2.csv" in cli(*quick_training, "out", "--overwrite")
    assert set(mine.values()) <= set(contents(tmp_path / "out").values())


def test_a_bench_leaves_the_model_in_its_folder(cli, quick_training, tmp_path):
    cli(*quick_training, "out")
    before = contents(tmp_path / "out")
    cli(*BENCH, "out", "--agent", "out", "--seeds", "0", "--overwrite")
    changed = {name for name, _ in before.items() - contents(tmp_path / "out").items()}
    assert not changed & {"weights.pt", "model.json", "checkpoint.pt", "learning_curve.csv"}
    assert "results.csv" in changed


def test_a_record_cannot_reach_outside_its_folder(cli, tmp_path):
    cli(*BENCH, "out", "--seeds", "0")
    mine = plant(tmp_path / "home", "a.txt")
    (tmp_path / "out/link").symlink_to(tmp_path / "home")
    record = json.loads((tmp_path / "out/run.json").read_text())
    record["files"] = record["replaced"] = ["../home/a.txt", f"{tmp_path}/home/a.txt", "link/a.txt"]
    (tmp_path / "out/run.json").write_text(json.dumps(record))
    cli(*BENCH, "out", "--seeds", "0", "--overwrite")
    assert contents(tmp_path / "home") == mine


def test_runs_that_start_in_one_second_get_a_folder_each(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run_folder, "datetime", SimpleNamespace(now=lambda: datetime(2030, 1, 1)))
    first, second = (RunFolder("train", "", None, overwrite=False) for _ in range(2))
    with first.running({}), second.running({}):
        assert first.path != second.path


def test_a_folder_serves_one_run_at_a_time(cli, tmp_path):
    first, late = (RunFolder("bench", "", tmp_path / "out", overwrite=False) for _ in range(2))
    with first.running({}):
        for flag in ("--overwrite", "--resume"):
            assert "in use by another run" in cli(*BENCH, "out", flag, exits=2)
    with pytest.raises(InputError, match="not empty"), late.running({}):
        pass


def test_a_run_that_is_leaving_does_not_unlock_the_next_one(tmp_path, monkeypatch):
    release, second = filelock.FileLock.release, ExitStack()

    def release_late(lock, *arguments, **keywords):
        monkeypatch.undo()
        with suppress(InputError):
            second.enter_context(owned_files.locked(tmp_path))
            holders.append("second")
        release(lock, *arguments, **keywords)

    holders = []
    with second:
        with owned_files.locked(tmp_path):
            monkeypatch.setattr(filelock.FileLock, "release", release_late)
        with suppress(InputError), owned_files.locked(tmp_path):
            holders.append("third")
    assert len(holders) == 1


def test_a_file_that_appears_meanwhile_is_not_replaced_unasked(tmp_path):
    write_atomically(tmp_path / "out/day.gif", "first", replace=False)
    with pytest.raises(FileExistsError, match=r"day\.gif"):
        write_atomically(tmp_path / "out/day.gif", "second", replace=False)
    assert contents(tmp_path / "out") == {"day.gif": b"first"}


def check_recovery(cli, folder, old, new):
    """The earlier results or the new ones are whole, they are not mixed, and the run goes on."""
    left = contents(folder)
    assert old["results.csv"] in left.values() or left["results.csv"] == new["results.csv"]
    is_new = json.loads(left["run.json"])["settings"]["seeds"] == [1]
    for name in left.keys() & {"results.csv", "summary.csv"}:
        assert left[name] == (new if is_new else old)[name]
    cli(*BENCH, folder, "--seeds", "1", "--resume" if is_new else "--overwrite")
    now = contents(folder)
    assert (now.keys(), now["results.csv"]) == (new.keys(), new["results.csv"])


def test_a_kill_or_a_full_disk_at_any_write_leaves_the_last_good_files(cli, tmp_path, monkeypatch):
    cli(*BENCH, "old", "--seeds", "0")
    out = shutil.copytree(tmp_path / "old", tmp_path / "out")
    with kills(out) as copies:
        cli(*BENCH, out, "--seeds", "1", "--overwrite")
    old, new = contents(tmp_path / "old"), contents(out)
    assert len(copies) > 15
    for copy in copies:
        check_recovery(cli, copy, old, new)

    def fsync(_):
        if not room:
            raise OSError(28, "No space left on device")
        room.pop()

    for writes in range(13):
        copy, room = shutil.copytree(tmp_path / "old", tmp_path / f"full-{writes}"), [0] * writes
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fsync)
            printed = cli(*BENCH, copy, "--seeds", "1", "--overwrite", exits=2)
        assert f"No space left on device: '{copy}" in printed
        check_recovery(cli, copy, old, new)


def test_an_interrupted_overwrite_says_where_the_earlier_results_are(cli, tmp_path):
    cli(*BENCH, "out", "--seeds", "0")
    before = contents(tmp_path / "out")
    with interrupted_after("unfinished/*"):
        assert "out/replaced" in cli(*BENCH, "out", "--overwrite", exits=130)
    assert contents(tmp_path / "out/replaced") == before
