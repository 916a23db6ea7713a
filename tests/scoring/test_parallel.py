import os
import subprocess
import sys
import time
from functools import partial
from types import SimpleNamespace

import pandas as pd
import psutil
import pytest
import torch
from distributed import LocalCluster
from run_folders import RELEASED, interrupted_after

from evtx_bench import compare
from evtx_bench.report.run_folder import RunFolder
from evtx_bench.scoring.parallel import workers
from evtx_bench.training.remote import train_remotely

COARSE = RELEASED / "coarse.yaml"


@pytest.fixture(scope="module")
def cluster():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # A scheduler serves its HTTP routes even without a dashboard, so bind those too.
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster:
        yield cluster


def test_processes_give_the_serial_results():
    run = partial(compare, ["random", "mpc-myopic"], COARSE, range(27), baselines=[])
    serial = run()  # First, so that the workers find the kernels compiled.
    pd.testing.assert_frame_equal(run(jobs=2), serial, check_exact=True)


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_killed_run_leaves_no_worker_and_no_lock(tmp_path):
    script = """
import os, pathlib, time
from evtx_bench.report.run_folder import RunFolder
from evtx_bench.scoring.parallel import workers

with workers(2) as pool, RunFolder("bench", "", pathlib.Path("out"), False).running({}):
    list(pool.run({0: lambda: print(os.getpid(), flush=True) or time.sleep(90)}))
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, **pipes) as run:
        worker = int(run.stdout.readline())
        run.kill()
    wait_until(lambda: has_ended(worker))
    with RunFolder("bench", "", tmp_path / "out", False, resume=True).running({}):
        pass


def test_a_cluster_gives_the_serial_results_though_a_worker_dies(
    cluster, write, tmp_path, monkeypatch
):
    # The workers run in another folder, where they cannot import this agent.
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    marker = tmp_path / "killed"
    source = f"""
import os, signal
MARKER = {str(marker)!r}

def act(observation):
    if os.getpid() != {os.getpid()} and observation[0] > 0.5 and not os.path.exists(MARKER):
        open(MARKER, "w").close()
        os.kill(os.getpid(), signal.SIGKILL)
    return observation[7::6]
"""
    write(source, "deadly.py")
    run = partial(compare, ["edf", "deadly:act"], COARSE, range(60), baselines=[])
    serial = run()
    pd.testing.assert_frame_equal(run(jobs=cluster.scheduler_address), serial, check_exact=True)
    assert marker.exists()


def test_both_workers_take_tasks(cluster):
    cluster.wait_for_workers(2)
    with workers(cluster.scheduler_address) as pool:
        done = dict(pool.run({n: lambda: time.sleep(0.1) or os.getpid() for n in range(8)}))
    assert len(set(done.values()) - {os.getpid()}) == 2


def test_training_seeds_on_a_cluster_equal_the_serial_ones(
    cluster, cli, write, tmp_path, monkeypatch
):
    monkeypatch.setattr("evtx_bench.training.run._BASELINES", ("urgency",))
    sizes = "total_steps: 128\nnum_envs: 4\nbatch_size: 64\nwidth: 4\nvalidations: 2"
    text = f"scenarios: {COARSE}\n{sizes}\nvalidation_episodes: 2\ntest_episodes: 2"
    command = ("train", "--config", write(text), "--seed", "0:2", "--out")
    cli(*command, "here")
    assert "over 2 training runs" in cli(*command, "far", "--jobs", cluster.scheduler_address)
    far, here = (pd.read_csv(tmp_path / name / "results.csv") for name in ("far", "here"))
    pd.testing.assert_frame_equal(far, here, check_exact=True)
    assert here.groupby("run")["cost"].mean()[["seed-0", "seed-1"]].nunique() == 2


def test_an_interrupted_training_on_a_cluster_keeps_its_checkpoint(cluster, cli, write, tmp_path):
    sizes = "total_steps: 1e9\nvalidations: 1e6\nnum_envs: 64\nvalidation_episodes: 2\nwidth: 4"
    command = ("train", "--config", write(f"scenarios: {COARSE}\n{sizes}"), "--out", "out")
    steps = [0]
    for flags in ([], ["--resume"]):
        with interrupted_after("model.json", writes=2):
            cli(*command, *flags, "--jobs", cluster.scheduler_address, exits=130)
        steps.append(torch.load(tmp_path / "out/checkpoint.pt")["steps"])
    assert steps == [0, 1024, 2048]
    with cluster.get_client() as client:  # The workers give up the endless training.
        busy = partial(client.run, lambda dask_worker: len(dask_worker.active_threads))
        wait_until(lambda: not any(busy().values()))


def test_a_training_that_restarts_on_another_worker_does_not_set_the_model_back(cluster, tmp_path):
    def train(folder, on_steps):
        for steps in (0, 1024, 2048, 0, 1024):
            (folder / "weights.pt").write_text(str(steps))
            on_steps(steps)

    config = SimpleNamespace(total_steps=2048)
    trainer = SimpleNamespace(config=config, files=["weights.pt"], train=train)
    with cluster.get_client() as client:
        train_remotely({tmp_path: trainer}, client)
    assert (tmp_path / "weights.pt").read_text() == "2048"
