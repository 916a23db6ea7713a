"""A training run: one model for each seed, then the comparison on unseen episodes."""

import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from baselines.ppo.model_folder import CARD, WEIGHTS, ModelCard, Site
from evtx_bench.output import tables
from evtx_bench.output.reports.colors import agent_colors
from evtx_bench.output.reports.figures import learning_figure
from evtx_bench.output.reports.page import Section
from evtx_bench.output.run_folder import RunFolder, describe, versions
from evtx_bench.scoring.comparison import load_scenarios, pair_up
from evtx_bench.scoring.contenders import contender, named
from evtx_bench.scoring.matches import score
from evtx_bench.scoring.parallel import Workers, workers
from evtx_bench.scoring.progress import progress_bar
from evtx_bench.scoring.statistics import summarize
from evtx_bench.studies.bench import print_notes, publish
from evtx_bench.studies.training.config import TrainConfig
from evtx_bench.studies.training.learning import CHECKPOINT, LOGS, learn
from evtx_gym import InputError, Scenario, make_sb3_env
from evtx_gym.problem.observation import observation_size
from evtx_gym.support.files import write_atomically
from evtx_gym.support.limits import MAX_STATE_BYTES

_BASELINES = ("oracle", "mpc", "mpc-myopic", "urgency", "llf", "proportional", "uncontrolled")
_CURVE = "learning_curve.csv"

Curve = list[dict[str, Any]]
Files = dict[str, bytes]


def run_training(config: TrainConfig, seeds: Sequence[int], folder: RunFolder, jobs: str) -> None:
    """Train into the folder itself or, with several seeds, into `seed-N` inside it."""
    scenarios = load_scenarios(config.scenarios)
    _check_trainable(config, scenarios)
    homes = {seed: folder.path / f"seed-{seed}" for seed in seeds}
    names = {seed: f"trained-{seed}" for seed in seeds}
    if len(seeds) == 1:
        homes, names = {seeds[0]: folder.path}, {seeds[0]: "trained"}
    record = {"config": config.model_dump(), "scenarios": [describe(s) for s in scenarios]}
    outputs = [CARD, WEIGHTS, CHECKPOINT, LOGS, _CURVE, "seed-[0-9]*"]

    with workers(jobs) as pool, folder.running({**record, "seeds": list(seeds)}, outputs):
        print_notes(scenarios)
        record |= {"command": folder.command, "versions": versions()}
        curves = _train_all(config, scenarios, record, homes, pool)
        curve = pd.concat(
            pd.DataFrame(curves[seed]).replace({"agent": {"model": names[seed]}}) for seed in seeds
        ).drop_duplicates(["scenario", "agent", "steps"])
        folder.write_csv(_CURVE, curve)

        models = [contender(names[seed], homes[seed]) for seed in seeds]
        matches = pair_up(scenarios, models + named(_BASELINES))
        results = score(matches, range(config.test_episodes), pool, progress="Comparing")
        spread = [_spread(results, list(names.values()))] if len(seeds) > 1 else []
        publish("Training", results, matches, folder, [_learning_section(curve, spread)])


def _check_trainable(config: TrainConfig, scenarios: Sequence[Scenario]) -> None:
    for other in scenarios[1:]:
        if Site.of(other) != Site.of(scenarios[0]):
            raise InputError(
                f"{scenarios[0].name} and {other.name} differ in their transformer or their steps, "
                "which a model does not observe. Train one model for each."
            )
    if config.num_envs < len(scenarios):
        raise InputError(f"num_envs must be at least the number of scenarios, {len(scenarios)}.")
    observation_bytes = 4 * observation_size(scenarios[0].slots)
    if config.num_envs * config.rollout_steps > (most := MAX_STATE_BYTES // observation_bytes):
        raise InputError(f"With this many slots, num_envs × rollout_steps can be {most:,} at most.")
    make_sb3_env(list(scenarios), config.num_envs).reset()


def _train_all(
    config: TrainConfig,
    scenarios: Sequence[Scenario],
    record: dict[str, Any],
    homes: dict[int, Path],
    pool: Workers,
) -> dict[int, Curve]:
    tasks: dict[int, Callable[[], tuple[Curve, Files]]] = {}
    for seed, home in homes.items():
        card = ModelCard(
            policy=config.policy,
            width=config.width,
            slots=scenarios[0].slots,
            site=Site.of(scenarios[0]),
            training={**record, "seed": seed},
        )
        train = partial(_train_one, config, scenarios, card, seed, pool.in_this_process)
        if pool.share_the_disk:
            tasks[seed] = partial(train, home.absolute())
        else:
            tasks[seed] = partial(_train_elsewhere, train, _read_files(home, "*.pt"))
    curves: dict[int, Curve] = {}
    with progress_bar(None if pool.in_this_process else "Training seeds", len(tasks)) as advance:
        for seed, (curves[seed], files) in pool.run(tasks):
            _write_files(homes[seed], files)
            advance(len(curves), "")
    return curves


def _train_one(
    config: TrainConfig,
    scenarios: Sequence[Scenario],
    card: ModelCard,
    seed: int,
    show_progress: bool,
    home: Path,
) -> tuple[Curve, Files]:
    label = f"Training seed {seed}" if show_progress else None
    with progress_bar(label, config.total_steps) as advance:

        def on_progress(steps: int, best: float) -> None:
            advance(steps, f"best gap closed {tables.number(best)}")

        return learn(config, scenarios, card, seed, home, on_progress), {}


def _train_elsewhere(
    train: Callable[[Path], tuple[Curve, Files]], files: Files
) -> tuple[Curve, Files]:
    """For a worker with a disk of its own: the model folder travels with the task."""
    with tempfile.TemporaryDirectory() as scratch:
        _write_files(Path(scratch), files)
        return train(Path(scratch))[0], _read_files(Path(scratch), "**/*")


def _read_files(folder: Path, pattern: str) -> Files:
    paths = filter(Path.is_file, folder.glob(pattern))
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def _write_files(folder: Path, files: Files) -> None:
    # Weights first: a card or a checkpoint promises that they are there.
    for name in sorted(files, key=lambda name: name != WEIGHTS):
        write_atomically(folder / name, files[name])


def _spread(results: pd.DataFrame, models: Sequence[str]) -> tables.Table:
    summary = summarize(results).loc[lambda board: board["agent"].isin(models)]
    gaps = summary.groupby("scenario", sort=False)["gap_closed"].agg(["mean", "std", "min", "max"])
    rows = [[name, *(tables.number(value, 3) for value in row)] for name, row in gaps.iterrows()]
    title = f"Gap closed, across {len(models)} training seeds"
    return tables.Table(title, ["scenario", "mean", "std dev", "worst", "best"], rows)


def _learning_section(curve: pd.DataFrame, spread: Sequence[tables.Table]) -> Section:
    colors = agent_colors(curve["agent"])
    figures = [
        (f"Learning curve on {name}", learning_figure(rows, colors))
        for name, rows in curve.groupby("scenario", sort=False)
    ]
    text = "Gap closed on validation episodes. The model that is kept has the best mean of these."
    return Section("Learning", [text], spread, figures)
