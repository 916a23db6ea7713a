import os
import sys
import time
from functools import partial

import pandas as pd
import pytest
from distributed import LocalCluster

from evtx_bench import compare
from evtx_bench.scoring.parallel import workers


@pytest.fixture(scope="module")
def cluster():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # A scheduler serves its HTTP routes even without a dashboard, so bind those too.
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster:
        yield cluster


def test_processes_give_the_serial_results():
    run = partial(compare, ["random", "mpc-myopic"], ["S1", "S4"], range(27), baselines=[])
    pd.testing.assert_frame_equal(run(jobs=2), run(), check_exact=True)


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
    run = partial(compare, ["edf", "ppo", "deadly:act"], "S3", range(60), baselines=[])
    pd.testing.assert_frame_equal(run(jobs=cluster.scheduler_address), run(), check_exact=True)
    assert marker.exists()


def test_both_workers_take_tasks(cluster):
    cluster.wait_for_workers(2)
    with workers(cluster.scheduler_address) as pool:
        done = dict(pool.run({n: lambda: time.sleep(0.3) or os.getpid() for n in range(8)}))
    assert len(set(done.values()) - {os.getpid()}) == 2


def test_training_seeds_on_a_cluster_equal_the_serial_ones(cluster, cli, write, tmp_path):
    text = (
        "scenarios: S1\ntotal_steps: 2048\nnum_envs: 64\nvalidation_episodes: 2\ntest_episodes: 2"
    )
    command = ("train", "--config", write(text), "--seed", "0:2", "--out")
    assert "across 2 training seeds" in cli(*command, "far", "--jobs", cluster.scheduler_address)
    cli(*command, "here")
    far, here = (pd.read_csv(tmp_path / name / "results.csv") for name in ("far", "here"))
    pd.testing.assert_frame_equal(far, here, check_exact=True)
    assert here.groupby("agent")["cost"].mean()[["trained-0", "trained-1"]].nunique() == 2
