"""What the regret reward and the set policy each add: three training seeds, 200 test days.

python benchmarks/ablation.py FOLDER [JOBS]

The twelve runs take about 20 minutes on one core. Run it again to go on after an interruption.
"""

import sys
from pathlib import Path
from typing import Any

import pandas as pd
from timing import print_header, print_row

from evtx_bench import compare, summarize
from evtx_bench.report.run_folder import REPORT, RunFolder
from evtx_bench.training.config import TrainConfig
from evtx_bench.training.run import run_training

SEEDS = (0, 1, 2)
SCENARIOS = ("S1", "S2", "S3", "S4")

# Each arm's changes to the default config: the best of a few tries on validation episodes.
FAR_SIGHTED = {"gamma": 0.99, "gae_lambda": 0.9}  # The cost's penalties come hours late.
MLP = {"width": 64, "learning_rate": 2e-3, "epochs": 2, "noise_end": 0.4}
ADAM = {"optimizer": "adam", "learning_rate": 1e-3, "epochs": 4, "noise_end": 0.3}
ARMS: dict[tuple[str, str], dict[str, Any]] = {
    ("set", "regret"): {},
    ("set", "cost"): FAR_SIGHTED,
    ("mlp", "regret"): {**MLP, "gamma": 0.5},
    ("mlp", "cost"): {**MLP, **ADAM, **FAR_SIGHTED},
}


def gaps_closed(policy: str, reward: str, folder: Path, jobs: str) -> pd.DataFrame:
    """The mean, worst and best of the seeds, by scenario."""
    settings = {"policy": policy, "reward": reward, "test_episodes": 2, **ARMS[policy, reward]}
    if not (folder / REPORT).exists():
        run = RunFolder("train", "benchmarks/ablation.py", folder, False, resume=folder.exists())
        run_training(TrainConfig.model_validate(settings), SEEDS, run, jobs)
    models = {f"seed {seed}": folder / f"seed-{seed}" for seed in SEEDS}
    summary = summarize(compare(models, SCENARIOS, range(200), baselines=[]))
    trained = summary[summary["agent"].isin(models)]
    return trained.groupby("scenario")["gap_closed"].agg(["mean", "min", "max"])


def main(folder: str, jobs: str = "1") -> None:
    results = {arm: gaps_closed(*arm, Path(folder, "-".join(arm)), jobs) for arm in ARMS}
    print_header("Policy", "Reward", *SCENARIOS)
    for arm, gaps in results.items():
        print_row(*arm, *("{:.2f} ({:.2f} to {:.2f})".format(*row) for row in gaps.to_numpy()))


if __name__ == "__main__":
    main(*sys.argv[1:])
