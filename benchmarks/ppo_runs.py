"""The leaderboard's entries for examples/ppo.py: its scores, its shifts and its learning curves.

python benchmarks/ppo_runs.py RUNS

RUNS holds a folder TASK/seed-N for each run, as the script's --out. This draws docs/curves.png.
"""

import runpy
import sys
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.special import stdtrit
from timing import print_header, print_row

from evtx_bench import compare, summarize
from evtx_bench.report.metrics import gap_closed
from evtx_gym.rendering.style import INK, MUTED, styled

ROOT = Path(__file__).parents[1]
DRAWN = ("S3", "drivers", "district", "v2g", "village", "solar", "hub")
SIBLINGS = (("homes", "homes-uk"), ("workplace", "workplace-office"))
BLUE = "#0077BB"


def joined(task: Path, name: str) -> pd.DataFrame:
    """One CSV file of all the task's runs, with a column that names the run."""
    paths = sorted(task.glob(f"seed-*/{name}"))
    return pd.concat(pd.read_csv(path).assign(run=path.parent.name) for path in paths)


def score(results: pd.DataFrame) -> pd.Series:
    return summarize(results).set_index("agent").loc["ppo"]


def scores(runs: Path) -> None:
    print_header("Task", "Steps", "Gap closed", "By seed", "Cost", "Constraint cost")
    for task in sorted(runs.glob("*/seed-0/results.csv")):
        results = joined(task.parents[1], "results.csv")
        together = score(results)
        print_row(
            f"`{together['scenario']}`",
            f"{joined(task.parents[1], 'learning_curve.csv')['steps'].max():,}",
            gap_closed(together["gap_closed"], together["gap_closed_margin"]),
            ", ".join(f"{score(run)['gap_closed']:.2f}" for _, run in results.groupby("run")),
            *(
                f"{together[key]:.1f} ±{together[f'{key}_margin']:.1f}" if key in together else ""
                for key in ("cost", "constraint_cost")
            ),
        )


def trained(task: Path) -> list[Any]:
    """The agent of each of the task's runs."""
    make, agents = runpy.run_path(str(ROOT / "examples/ppo.py"))["Agent"], []
    for path in sorted(task.glob("seed-*/weights.pt")):
        agents.append(make())
        agents[-1].load_state_dict(torch.load(path, weights_only=True))
    return agents


def shifts(runs: Path) -> None:
    print_header("Task", "Trained on it", "Trained on its sibling", "Loss")
    for pair in SIBLINGS:
        for task, sibling in (pair, pair[::-1]):
            own = score(joined(runs / task, "results.csv"))
            other = score(compare({"ppo": trained(runs / sibling)}, task, range(200), baselines=[]))
            cells = (gap_closed(*row[["gap_closed", "gap_closed_margin"]]) for row in (own, other))
            print_row(f"`{task}`", *cells, f"{own['gap_closed'] - other['gap_closed']:.2f}")


def draw_curves(runs: Path) -> None:
    """A panel for each task, with each seed, their mean and its 95% Student's t interval."""
    figure = Figure((9, 4.6), layout="constrained")
    *panels, key = figure.subplots(2, 4, sharey=True).flat
    for task, axes in zip(DRAWN, panels, strict=True):
        curves = joined(runs / task, "learning_curve.csv")
        by_seed = curves.pivot(index="steps", columns="run", values="gap_closed")
        millions, mean = by_seed.index / 1e6, by_seed.mean(axis=1)
        margin = stdtrit(by_seed.shape[1] - 1, 0.975) * by_seed.sem(axis=1)
        band = axes.fill_between(
            millions, mean - margin, mean + margin, color=BLUE, alpha=0.2, lw=0
        )
        seeds = axes.plot(millions, by_seed, color=INK, linewidth=0.6)
        middle = axes.plot(millions, mean, color=BLUE, linewidth=2)
        urgency = axes.axhline(0, color=MUTED, linestyle="--", linewidth=1)
        axes.set(title=task, xlim=(0, round(millions.max())), ylim=(-0.25, 1.02))
    labels = "Mean of the seeds", "Its 95% interval", "One seed", "urgency"
    key.legend([middle[0], band, seeds[0], urgency], labels, loc="center")
    key.set_axis_off()
    figure.supxlabel("Millions of steps", fontsize=10)
    figure.supylabel("Gap closed on validation days", fontsize=10)
    figure.savefig(ROOT / "docs/curves.png", dpi=150)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    scores(folder)
    shifts(folder)
    with styled():
        draw_curves(folder)
