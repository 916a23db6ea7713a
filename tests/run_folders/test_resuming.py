"""A resumed run goes on with the same agents and data, or refuses and changes nothing."""

import json
import shlex
import shutil
import signal
import sys

import pandas as pd
import pytest
import torch
from run_folders import RELEASED, contents, interrupted_after, kills

import baselines
from evtx_bench.scoring import matches

BENCH = ("bench", "--scenario", "coarse.yaml", "--out", "out")
SITE = RELEASED.parents[2] / "configs/site"


def edit_json(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


def test_an_agent_whose_weights_changed_is_not_mixed_with_its_former_self(cli, write, tmp_path):
    write("POWER = float(open('w.txt').read())\nact = lambda _: [POWER] * 35", "loader.py")

    def bench(power, *flags, exits):
        write(power, "w.txt")
        sys.modules.pop("loader", None)
        return cli(*BENCH, "--agent", "loader:act", "--seeds", "0:26", *flags, exits=exits)

    with interrupted_after("unfinished/*"):
        bench("0.5", exits=130)
    before = contents(tmp_path / "out")
    assert "loader:act no longer plays coarse" in bench("0.501", "--resume", exits=2)
    assert contents(tmp_path / "out") == before
    bench("0.5", "--resume", exits=0)
    finished = contents(tmp_path / "out")
    assert "finished already" in bench("0.9", "--resume", exits=0)
    assert contents(tmp_path / "out") == finished


@pytest.mark.parametrize(
    ("change", "warns"),
    [
        (lambda rows: [row.update(cost=row["cost"] * (1 + 1e-12)) for row in rows], False),
        (lambda rows: [row.update(cost=1.0) for row in rows], True),
        (lambda rows: [row.update(seed=99) for row in rows], False),
        (lambda rows: rows.pop(), False),
    ],
    ids=["last digits", "corrected baseline", "other seeds", "fewer rows"],
)
def test_kept_chunks_that_do_not_fit_are_played_again(cli, tmp_path, monkeypatch, change, warns):
    monkeypatch.setattr(matches, "_CHUNK_EPISODES", 2)
    command = (*BENCH, "--agent", "urgency", "--seeds", "0:4")
    with interrupted_after("results.csv"):
        cli(*command, exits=130)
    whole = pd.read_csv(tmp_path / "out/results.csv")
    for chunk in tmp_path.glob("out/unfinished/*"):
        edit_json(chunk, change)
    assert ("played again" in cli(*command, "--resume")) == warns
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out/results.csv"), whole)


@pytest.mark.parametrize(
    ("factors", "exits"),
    [
        ([1 + 1e-8, 1 - 3e-6, 1 + 2e-5, 1 + 1e-9], 0),
        ([1 + 1e-8, 1 - 1e-8, 1.003, 1 + 1e-9], 0),
        ([1.0003] * 4, 2),
        ([1, 1, 1.05, 1], 2),
    ],
    ids=["other rounding", "a flipped decision", "all a little", "one a lot"],
)
def test_another_processor_is_not_another_agent(cli, write, tmp_path, factors, exits):
    def as_played_elsewhere(rows):
        for row, factor in zip(rows, factors, strict=True):
            row.update(cost=row["cost"] * factor, served_share=row["served_share"] - 1 / 35)

    write("act = lambda _: [0.5] * 35", "steady.py")
    command = (*BENCH, "--agent", "steady:act", "--seeds", "0:4")
    with interrupted_after("results.csv"):
        cli(*command, exits=130)
    for chunk in tmp_path.glob("out/unfinished/*"):
        edit_json(chunk, as_played_elsewhere)
    assert "played again" not in cli(*command, "--resume", exits=exits)


def test_what_another_release_kept_is_played_again(cli, write, tmp_path):
    write("act = lambda _: [0.5] * 35", "steady.py")
    command = (*BENCH, "--agent", "steady:act", "--seeds", "0:26")
    with interrupted_after("results.csv"):
        cli(*command, exits=130)
    whole = pd.read_csv(tmp_path / "out/results.csv")
    # Only a later chunk differs, so playing the first one again would not show it.
    edit_json(tmp_path / "out/unfinished/1.json", lambda rows: rows[0].update(cost=-1.0))
    edit_json(tmp_path / "out/run.json", lambda record: record.pop("code"))
    assert "played again" in cli(*command, "--resume")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out/results.csv"), whole)


def test_a_refusal_never_advises_the_command_that_failed(cli, write, tmp_path):
    weather = shutil.copy(SITE / "synthetic-weather.csv", tmp_path / "air.csv")
    scenario = "base: S1\nstep_hours: 2\n"
    write(f"{scenario}ambient: {{file: air.csv}}", "air.yaml")
    write(scenario, "plain.yaml")
    command = ("bench", "--agent", "urgency", "--seeds", "0")
    for name in ("air", "plain"):
        with interrupted_after("unfinished/*"):
            cli(*command, "--scenario", f"{name}.yaml", "--out", name, exits=130)

    advice = cli(*command, "--out", "plain", "--resume", exits=2).splitlines()[1]
    cli(*shlex.split(advice)[1:])

    weather.write_text(weather.read_text() + "\n")
    write(f"{scenario}evs: {{max_kw: 3}}", "plain.yaml")
    for name, cause in (("air", "air.csv changed"), ("plain", "evs.max_kw")):
        refusal = cli(*command, "--scenario", f"{name}.yaml", "--out", name, "--resume", exits=2)
        assert cause in refusal
        assert "evtx-gym bench" not in refusal


def test_sigterm_stops_a_run_as_ctrl_c_does(cli, monkeypatch):
    monkeypatch.setattr(matches, "_play", lambda *_: signal.raise_signal(signal.SIGTERM))
    earlier = signal.signal(signal.SIGTERM, lambda *_: pytest.fail("The command has no handler."))
    try:
        assert "--resume" in cli(*BENCH, "--agent", "urgency", exits=143)
    finally:
        signal.signal(signal.SIGTERM, earlier)


def test_a_training_never_starts_again_over_a_model(cli, quick_training, tmp_path):
    cli(*quick_training, "out", "--seed", "0:2")
    checkpoint = tmp_path / "out/seed-1/checkpoint.pt"
    for damage, message in (
        (lambda: torch.save({"steps": 1}, checkpoint), "not a checkpoint of this run"),
        (checkpoint.unlink, "no checkpoint.pt"),
        (
            lambda: shutil.copytree(tmp_path / "out/seed-0", checkpoint.parent, dirs_exist_ok=True),
            "of seed 0",
        ),
    ):
        damage()
        before = contents(checkpoint.parent)
        assert message in cli(*quick_training, "out", "--resume", exits=2)
        assert contents(checkpoint.parent) == before


def test_a_training_killed_at_any_write_goes_on_and_keeps_its_best(cli, quick_training, tmp_path):
    with kills(tmp_path / "out") as copies:
        cli(*quick_training, "out")
    training = [c for c in copies if (c / "run.json").exists() and not list(c.glob("*.csv"))]
    assert len(training) > 5
    for copy in training:
        if (copy / "model.json").exists():
            baselines.make(copy, "coarse.yaml")
        cli(*quick_training, copy, "--resume")
        best = torch.load(copy / "checkpoint.pt")["best_weights"]
        torch.testing.assert_close(torch.load(copy / "weights.pt"), best, rtol=0, atol=0)
        assert list(pd.read_csv(copy / "learning_curve.csv")["steps"]) == [0, 64]
        assert not list(copy.glob(".*"))


def test_a_bench_that_the_release_began_resumes_with_its_own_agents(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(baselines, "NAMES", ("newcomer", *baselines.NAMES))
    shutil.copytree(RELEASED / "bench", tmp_path / "out")
    cli(*BENCH, "--seeds", "0:2", "--resume")
    results = pd.read_csv(tmp_path / "out/results.csv")
    assert (len(results), results["agent"].nunique()) == (26, 13)
    kept = pd.DataFrame(json.loads((RELEASED / "bench/unfinished/3.json").read_text()))
    costs = results.query("agent == 'mpc'")["cost"]
    assert list(costs) == pytest.approx(list(kept["cost"]), rel=2e-3)
    holes = results.query("keeps_limit").isna()
    assert list(holes.any()) == list(holes.all())
    assert not (tmp_path / "out/unfinished").exists()


def test_a_bench_on_recorded_days_that_the_release_began_resumes(cli, tmp_path):
    shutil.copytree(RELEASED / "bench-site", tmp_path / "out")
    site = RELEASED.with_name("site.yaml")
    options = ("--scenario", site, "--agent", "edf", "--seeds", "0:2")
    cli("bench", *options, "--out", "out", "--resume")
    assert len(pd.read_csv(tmp_path / "out/results.csv")) == 4


@pytest.mark.usefixtures("quick_training")
def test_a_training_that_the_release_began_resumes(cli, tmp_path):
    out = shutil.copytree(RELEASED / "train", tmp_path / "out")
    # As if the field had been added since.
    edit_json(out / "run.json", lambda record: record["settings"]["config"].pop("gamma"))
    kept = torch.load(out / "seed-0/checkpoint.pt")["curve"]
    cli("train", "--config", "small.yaml", "--seed", "0:2", "--out", "out", "--resume")
    curve = torch.load(out / "seed-0/checkpoint.pt")["curve"]
    assert curve[: len(kept)] == kept
    assert [row["steps"] for row in curve[len(kept) :]] == [3072, 4096]
    assert set(pd.read_csv(out / "results.csv")["run"].dropna()) == {"seed-0", "seed-1"}
