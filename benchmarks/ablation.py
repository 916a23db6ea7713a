"""What the regret reward and the set policy each add: three training seeds, 200 test days.

python benchmarks/ablation.py FOLDER [JOBS]

The twelve runs take about 20 minutes on one core. Run it again to go on after an interruption.
"""

import sys
from itertools import product
from pathlib import Path

import pandas as pd
from timing import print_header, print_row

from evtx_bench import compare, summarize
from evtx_bench.run_folder import REPORT, RunFolder
from evtx_bench.training.config import TrainConfig
from evtx_bench.training.run import run_training

SEEDS = (0, 1, 2)
SCENARIOS = ("S1", "S2", "S3", "S4")


def gaps_closed(policy: str, reward: str, folder: Path, jobs: str) -> pd.DataFrame:
    """The mean, worst and best of the seeds, by scenario."""
    settings: dict[str, object] = {"policy": policy, "reward": reward, "test_episodes": 2}
    if reward == "cost":  # Its penalties come hours late, so it must look further ahead.
        settings |= {"gamma": 0.99, "gae_lambda": 0.9}
    if not (folder / REPORT).exists():
        run = RunFolder("train", "benchmarks/ablation.py", folder, False, resume=folder.exists())
        run_training(TrainConfig.model_validate(settings), SEEDS, run, jobs)
    models = {f"seed {seed}": folder / f"seed-{seed}" for seed in SEEDS}
    summary = summarize(compare(models, SCENARIOS, range(200), baselines=[]))
    trained = summary[summary["agent"].isin(models)]
    return trained.groupby("scenario")["gap_closed"].agg(["mean", "min", "max"])


def main(folder: str, jobs: str = "1") -> None:
    arms = product(("set", "mlp"), ("regret", "cost"))
    results = {arm: gaps_closed(*arm, Path(folder, "-".join(arm)), jobs) for arm in arms}
    print_header("Policy", "Reward", *SCENARIOS)
    for arm, gaps in results.items():
        print_row(*arm, *("{:.2f} ({:.2f} to {:.2f})".format(*row) for row in gaps.to_numpy()))


if __name__ == "__main__":
    main(*sys.argv[1:])
