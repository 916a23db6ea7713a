"""A training run: one model for each seed, then the comparison on unseen episodes."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from baselines import registry
from baselines.learned.model_folder import (
    CARD,
    LINEAR,
    WEIGHTS,
    ModelCard,
    PaperSite,
    read_card,
    read_tensors,
)
from baselines.learned.ranges import ranges_of
from evtx_bench.report.agents import agent_colors
from evtx_bench.report.comparison import Comparison
from evtx_bench.report.figures import new_figure
from evtx_bench.report.run_folder import RunFolder, describe, versions
from evtx_bench.scoring.comparison import load_options, pair_up
from evtx_bench.scoring.contenders import contender, method, named
from evtx_bench.scoring.matches import score
from evtx_bench.scoring.parallel import Workers, workers
from evtx_bench.training.config import TrainConfig, fitted
from evtx_bench.training.irregular_sites import training_sites
from evtx_bench.training.learning import CHECKPOINT, Curve, Trainer
from evtx_gym import InputError, Scenario, make_sb3_env
from evtx_gym.envs.templates import shape_of
from evtx_gym.rendering.style import shortened
from evtx_gym.scenarios.loading import comparable, resolve, resolve_as_stored
from evtx_gym.support.limits import MAX_STATE_BYTES

_BASELINES = ("oracle", "mpc", "mpc-myopic", "urgency", "llf", "proportional", "uncontrolled")
_GRID_BASELINES = ("optimum", "mpc", "urgency", "cheapest", "proportional", "uncontrolled")


def run_training(config: TrainConfig, seeds: Sequence[int], folder: RunFolder, jobs: str) -> None:
    """Train into the folder itself or, with several seeds, into `seed-N` inside it, and report."""
    # A resumed run goes on with the defaults that its scenarios had when it began.
    dumps = folder.earlier_settings.get("scenarios", [])
    stored = map(resolve_as_stored, dict.fromkeys(config.scenarios), dumps)
    is_resumed = len(dumps) == len(set(config.scenarios))
    options = load_options(stored if is_resumed else config.scenarios, {})
    scenarios = [option.scenario for option in options]
    config = fitted(config, scenarios)
    on_grid = config.policy not in ("set", "mlp") or any(site.grid_features for site in scenarios)
    _check_trainable(config, scenarios, on_grid)
    start, model = _first_weights(config), _describe_model(config, scenarios, on_grid)
    # Each model's folder inside the run's. A single model is in the run's folder itself.
    places = {seed: f"seed-{seed}" if len(seeds) > 1 else "" for seed in seeds}
    record = {"config": config.model_dump(), "scenarios": [describe(site) for site in scenarios]}

    with workers(jobs) as pool, folder.running({**record, "seeds": list(seeds)}, _migrated):
        record |= {"command": folder.command, "versions": versions()}
        homes, trainers = {place: folder.path.absolute() / place for place in places.values()}, {}
        for seed, place in places.items():
            if folder.earlier_settings:
                _check_resumable(homes[place], seed)
            card = ModelCard(**model, training={**record, "seed": seed})
            trainer = trainers[homes[place]] = Trainer(config, scenarios, card, start)
            folder.claim(Path(place, name).as_posix() for name in trainer.files)
        curves = _train_all(trainers, pool)
        curve = pd.concat(
            pd.DataFrame(curves[home]).replace({"agent": {"model": place or "trained"}})
            for place, home in homes.items()
        ).drop_duplicates(["scenario", "agent", "steps"])
        folder.write_csv("learning_curve.csv", curve)

        trained = method("trained", {place: contender("trained", homes[place]) for place in homes})
        contenders = [trained, *named(_GRID_BASELINES if on_grid else _BASELINES)]
        matches = pair_up(options, contenders, range(config.test_episodes))
        comparison = Comparison(score(matches, pool), matches)
        comparison.publish(folder, "training/report.html.jinja", curve=curve, draw=learning_figure)


def _train_all(trainers: Mapping[Path, Trainer], pool: Workers) -> dict[Path, Curve]:
    """Run each model folder's trainer on the workers, and return their learning curves."""
    if pool.client is None:
        return dict(pool.run({home: partial(trainers[home].train, home) for home in trainers}))
    from evtx_bench.training.remote import train_remotely  # It needs the `dask` extra.

    return train_remotely(trainers, pool.client)


def _migrated(settings: dict[str, Any]) -> dict[str, Any]:
    """Bring a run's config and scenarios into today's form, whichever release wrote them."""
    config = TrainConfig(**settings.get("config", {})).model_dump(mode="json")
    scenarios = [comparable(dump) for dump in settings.get("scenarios", [])]
    return settings | {"config": config, "scenarios": scenarios}


def _check_trainable(config: TrainConfig, scenarios: Sequence[Scenario], on_grid: bool) -> None:
    """Refuse scenarios that the policy cannot learn together, and sizes that cannot work."""
    if config.policy in ("set", "mlp"):
        if config.random_sites:
            raise InputError("random_sites needs the grid policy. Remove it, or `policy: mlp`.")
        forms = [shape_of([resolve(site)]) if on_grid else PaperSite.of(site) for site in scenarios]
        for other, form in zip(scenarios, forms, strict=True):
            if form != forms[0]:
                raise InputError(
                    f"{scenarios[0].name} and {other.name} differ in their transformer or their "
                    "steps, which this policy cannot follow. Train one model for each, or put "
                    "`policy: grid` in the config."
                )
    plays = 2 if config.policy in LINEAR else 1  # The evolution strategy plays each day twice.
    if config.num_envs < (least := plays * len(scenarios)):
        raise InputError(f"num_envs must be at least {least}, so that every scenario is played.")
    env = make_sb3_env(list(scenarios), config.num_envs, grid=on_grid)
    observation_bytes = env.reset()[0].nbytes  # type: ignore[index]
    if config.num_envs * config.rollout_steps > (most := MAX_STATE_BYTES // observation_bytes):
        raise InputError(f"With this many slots, num_envs × rollout_steps can be {most:,} at most.")


def _first_weights(config: TrainConfig) -> dict[str, Any]:
    """Read the weights of the model that the config starts from, if it names one that fits."""
    if config.start_from is None:
        return {}
    home = registry.PACKAGED.get(config.start_from, Path(config.start_from))
    card = read_card(home)
    is_alike = card.policy == config.policy or {card.policy, config.policy} == {"grid", "site"}
    if card.policy == "mlp" or not is_alike or card.width != config.width:
        raise InputError(
            f"start_from names a {card.policy} model of width {card.width}, and this run trains a "
            f"{config.policy} model of width {config.width}. Give both the same policy, other than "
            "mlp, and the same width. Grid and site count as the same."
        )
    return read_tensors(home / WEIGHTS)


def _describe_model(config: TrainConfig, scenarios: Sequence[Scenario], on_grid: bool) -> Any:
    """The fields of the models' cards: the policy, and the sites that it is trained on."""
    model = {"policy": config.policy, "width": config.width, "slots": scenarios[0].slots}
    if not on_grid:
        return model | {"site": PaperSite.of(scenarios[0])}
    generated = training_sites(config.random_sites, config.policy == "site")
    sites = [*map(resolve, scenarios), *generated]
    size = shape_of(sites[:1]).size if config.policy == "mlp" else None
    features = sorted(set().union(*(site.features for site in sites))) or None
    return model | {"ranges": ranges_of(sites), "observation_size": size, "features": features}


def _check_resumable(home: Path, seed: int) -> None:
    """Refuse to go on where that would overwrite a model."""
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


def learning_figure(curve: pd.DataFrame) -> Figure:
    """Draw gap closed on a scenario's validation days: curves for models, levels for baselines."""
    figure, (axes,) = new_figure()
    colors = agent_colors(curve["agent"])
    levels, floor = {"optimum": 1.0, "urgency": 0.0}, -0.25
    for agent, rows in curve.groupby("agent", sort=False):
        if len(rows) == 1:
            levels[agent] = rows["gap_closed"].iloc[0]
        else:
            axes.plot(rows["steps"] / 1e6, rows["gap_closed"], ".-", c=colors[agent], label=agent)
            floor = min(floor, 1.3 * rows["gap_closed"].iloc[len(rows) // 2 :].min())
    for agent, level in sorted(levels.items(), key=lambda item: -item[1]):
        label = agent if level >= floor else f"{agent} ({level:.1f}, below)"
        axes.axhline(level, color=colors[agent], linestyle="--", linewidth=1, label=label)
    axes.set(xlabel="Training steps (millions)", ylabel="Gap closed", xlim=(0, None))
    axes.set(ylim=(floor, 1 + 0.05 * (1 - floor)), title=shortened(curve["scenario"].iloc[0]))
    figure.legend(loc="outside lower center", ncols=3, fontsize=8)
    return figure
