"""A training run: one model for each seed, then the comparison on unseen episodes."""

from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from baselines import registry
from baselines.learned.grid.ranges import ranges_of
from baselines.learned.model_folder import (
    CARD,
    LINEAR_POLICIES,
    WEIGHTS,
    ModelCard,
    Site,
    read_card,
    read_tensors,
)
from evtx_bench.report import tables
from evtx_bench.report.reports.colors import agent_colors
from evtx_bench.report.reports.figures import learning_figure
from evtx_bench.report.reports.page import Section
from evtx_bench.report.run_folder import RunFolder, describe, versions
from evtx_bench.scoring.comparison import load_scenarios, pair_up
from evtx_bench.scoring.contenders import contender, named
from evtx_bench.scoring.matches import score
from evtx_bench.scoring.parallel import Workers, workers
from evtx_bench.scoring.progress import progress_bar
from evtx_bench.scoring.statistics import summarize
from evtx_bench.studies.bench import print_notes, publish
from evtx_bench.training.config import TrainConfig, fitted
from evtx_bench.training.keeper import CHECKPOINT, Curve
from evtx_bench.training.learning import learn
from evtx_bench.training.logs import new_log_name
from evtx_bench.training.made_up.sites import random_sites
from evtx_bench.training.remote import Train, train_remotely
from evtx_gym import InputError, Scenario, make_sb3_env
from evtx_gym.envs.outlook import shape_of
from evtx_gym.problem.observations.grid_layout import Shape
from evtx_gym.scenarios.loading import resolve
from evtx_gym.support.limits import MAX_STATE_BYTES

_BASELINES = ("oracle", "mpc", "mpc-myopic", "urgency", "llf", "proportional", "uncontrolled")
_GRID_BASELINES = ("optimum", "mpc", "urgency", "cheapest", "proportional", "uncontrolled")
_CURVE = "learning_curve.csv"


def run_training(config: TrainConfig, seeds: Sequence[int], folder: RunFolder, jobs: str) -> None:
    """Train into the folder itself or, with several seeds, into `seed-N` inside it."""
    scenarios = load_scenarios(config.scenarios)
    config = fitted(config, scenarios)
    _check_trainable(config, scenarios)
    first_weights = _first_weights(config)
    places = {seed: f"seed-{seed}/" for seed in seeds}
    names = {seed: f"trained-{seed}" for seed in seeds}
    if len(seeds) == 1:
        places, names = {seeds[0]: ""}, {seeds[0]: "trained"}
    record = {"config": config.model_dump(), "scenarios": [describe(s) for s in scenarios]}
    defaults = {"config": TrainConfig().model_dump()}

    with workers(jobs) as pool, folder.running({**record, "seeds": list(seeds)}, defaults):
        homes = {seed: folder.path / place for seed, place in places.items()}
        if folder.earlier_settings:
            for seed, home in homes.items():
                _check_resumable(home, seed)
        log_name = new_log_name()
        outputs = (CHECKPOINT, WEIGHTS, CARD, log_name)
        folder.claim(place + name for place in places.values() for name in outputs)
        print_notes(scenarios)
        record |= {"command": folder.command, "versions": versions()}
        curves = _train_all(config, scenarios, first_weights, record, homes, log_name, pool)
        curve = pd.concat(
            pd.DataFrame(curves[seed]).replace({"agent": {"model": names[seed]}}) for seed in seeds
        ).drop_duplicates(["scenario", "agent", "steps"])
        folder.write_csv(_CURVE, curve)

        models = [contender(names[seed], homes[seed]) for seed in seeds]
        rivals = _GRID_BASELINES if _on_grid(config, scenarios) else _BASELINES
        matches = pair_up(scenarios, models + named(rivals))
        results = score(matches, range(config.test_episodes), pool, progress="Comparing")
        spread = [_spread(results, list(names.values()))] if len(seeds) > 1 else []
        publish("Training", results, matches, folder, [_learning_section(curve, spread)])


def _on_grid(config: TrainConfig, scenarios: Sequence[Scenario]) -> bool:
    return config.policy not in ("set", "mlp") or any(
        scenario.grid_features for scenario in scenarios
    )


def _check_trainable(config: TrainConfig, scenarios: Sequence[Scenario]) -> None:
    if config.policy in ("set", "mlp"):
        if config.random_sites:
            raise InputError("random_sites needs the grid policy. Remove it, or `policy: mlp`.")
        kind = _shape if _on_grid(config, scenarios) else Site.of
        for other in scenarios[1:]:
            if kind(other) != kind(scenarios[0]):
                raise InputError(
                    f"{scenarios[0].name} and {other.name} differ in their transformer or their "
                    "steps, which this policy cannot follow. Train one model for each, or put "
                    "`policy: grid` in the config."
                )
    if config.num_envs < (least := len(scenarios) * (1 + (config.policy in LINEAR_POLICIES))):
        raise InputError(f"num_envs must be at least {least}, so that every scenario is played.")
    env = make_sb3_env(list(scenarios), config.num_envs, grid=_on_grid(config, scenarios))
    observation_bytes = env.reset()[0].nbytes  # type: ignore[index]
    if config.num_envs * config.rollout_steps > (most := MAX_STATE_BYTES // observation_bytes):
        raise InputError(f"With this many slots, num_envs × rollout_steps can be {most:,} at most.")


def _first_weights(config: TrainConfig) -> dict[str, Any]:
    """Those of the model that the config starts from, if it names one that fits."""
    if config.start_from is None:
        return {}
    home = registry.PACKAGED.get(config.start_from, Path(config.start_from))
    card = read_card(home)
    grows = (card.policy, config.policy) == ("grid", "site")
    if (
        card.policy == "mlp"
        or not (grows or card.policy == config.policy)
        or card.width != config.width
    ):
        raise InputError(
            f"start_from names a {card.policy} model of width {card.width}, and this run trains a "
            f"{config.policy} model of width {config.width}. Give both the same policy, other than "
            "mlp, and the same width. A site model may also start from a grid model."
        )
    return read_tensors(home / WEIGHTS)


def _shape(scenario: Scenario) -> Shape:
    return shape_of([resolve(scenario)])


def _sites_known(config: TrainConfig, scenarios: Sequence[Scenario]) -> dict[str, Any]:
    """What a model's card says of the sites that it was trained on."""
    if not _on_grid(config, scenarios):
        return {"site": Site.of(scenarios[0])}
    sites = [*map(resolve, scenarios), *random_sites(config.random_sites, config.policy == "site")]
    size = _shape(scenarios[0]).size if config.policy == "mlp" else None
    features = sorted(set().union(*(site.features for site in sites))) or None
    return {"ranges": ranges_of(sites), "observation_size": size, "features": features}


def _check_resumable(home: Path, seed: int) -> None:
    if (home / WEIGHTS).exists() and not (home / CHECKPOINT).exists():
        raise InputError(
            f"{home} holds a model but no {CHECKPOINT}, so its training cannot go on, and starting "
            f"again would replace the model. Put {CHECKPOINT} back, or train into another --out."
        )
    if (home / CARD).exists() and (other := read_card(home).training.get("seed")) != seed:
        raise InputError(
            f"{home} holds the model of seed {other}, not of seed {seed}. Put the run's own files "
            "back, or train into another --out."
        )


def _train_all(
    config: TrainConfig,
    scenarios: Sequence[Scenario],
    first_weights: dict[str, Any],
    record: dict[str, Any],
    homes: dict[int, Path],
    log_name: str,
    pool: Workers,
) -> dict[int, Curve]:
    trainings: dict[int, Train] = {}
    known = _sites_known(config, scenarios)
    for seed in homes:
        card = ModelCard(
            policy=config.policy,
            width=config.width,
            slots=scenarios[0].slots,
            **known,
            training={**record, "seed": seed},
        )
        trainings[seed] = partial(
            learn, config, scenarios, card, seed, log_name, first_weights=first_weights
        )
    if pool.share_the_disk:
        train_one = partial(_train_one, config.total_steps, pool.in_this_process)
        finished = pool.run(
            {s: partial(train_one, trainings[s], s, home.absolute()) for s, home in homes.items()}
        )
    else:
        finished = train_remotely(trainings, homes, log_name, pool)
    curves: dict[int, Curve] = {}
    label = None if pool.in_this_process else "Training seeds"
    with progress_bar(label, len(homes)) as advance, closing(finished):
        for seed, curve in finished:
            curves[seed] = curve
            advance(len(curves), "")
    return curves


def _train_one(total_steps: int, show_progress: bool, train: Train, seed: int, home: Path) -> Curve:
    label = f"Training seed {seed}" if show_progress else None
    with progress_bar(label, total_steps) as advance:

        def on_progress(steps: int, best: float) -> None:
            advance(steps, f"best gap closed {tables.number(best)}")

        return train(home, on_progress)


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
