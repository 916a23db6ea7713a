"""Agents by name."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from baselines import rules
from baselines.agent import Baseline
from baselines.foresight import Foresight
from baselines.mpc import MPC
from baselines.shaving import PeakShaving
from evtx_gym import InputError, Scenario, load_scenario, optimum
from evtx_gym.problem.episode import GridEpisode
from evtx_gym.scenarios.loading import ScenarioLike
from evtx_gym.support.arrays import Array
from evtx_gym.support.errors import require_extra, suggestion

if TYPE_CHECKING:
    from evtx_gym.solvers.oracle import OracleSolution

PACKAGED_MODEL = Path(__file__).with_name("learned") / "packaged"
PACKAGED = {
    "ppo": PACKAGED_MODEL,
    "ppo-grid": PACKAGED_MODEL.with_name("packaged_grid"),
    "ppo-site": PACKAGED_MODEL.with_name("packaged_site"),
}


def _optimum_schedule(episode: GridEpisode) -> Array:
    return optimum(episode).power_kw


def solve_oracle(episode: GridEpisode) -> "OracleSolution":
    """Solve an episode with Pyomo and HiGHS. A solver failure raises a `RuntimeError`.

    It solves the same relaxed problem as `evtx_gym.optimum`, so it bounds every agent.
    """
    from evtx_gym.solvers import oracle  # Pyomo and torch take seconds to import, so they wait.

    return oracle.solve_oracle(episode)


def _oracle_schedule(episode: GridEpisode) -> Array:
    return solve_oracle(episode).power_kw


def _aging_blind(scenario: Scenario) -> Baseline:
    from evtx_gym.solvers.oracle import aging_blind_schedule

    return Foresight(scenario, aging_blind_schedule)


def _trained(folder: Path, scenario: Scenario) -> Baseline:
    require_extra("rl", "PPO")
    from baselines.learned.model_folder import TrainedAgent

    return TrainedAgent(scenario, folder)


_FACTORIES: dict[str, Callable[..., Baseline]] = {
    "optimum": partial(Foresight, plan=_optimum_schedule),
    "oracle": partial(Foresight, plan=_oracle_schedule),
    "oracle-aging-blind": _aging_blind,
    "mpc": MPC,
    "mpc-myopic": partial(MPC, myopic=True),
    "mpc-trusting": partial(MPC, trusting=True),
    **{name: partial(_trained, folder) for name, folder in PACKAGED.items()},
    "urgency": rules.Urgency,
    "llf": rules.LeastLaxity,
    "edf": rules.EarliestDeadline,
    "cheapest": rules.Cheapest,
    "peak-shaving": PeakShaving,
    "droop": rules.Droop,
    "proportional": rules.Proportional,
    "random": rules.Random,
    "uncharged": rules.Uncharged,
    "uncontrolled": rules.Uncontrolled,
    "cheapest-uncontrolled": rules.CheapestUncontrolled,
}
NAMES = tuple(_FACTORIES)


def make(name: str | os.PathLike[str], scenario: ScenarioLike = "S3", **options: Any) -> Baseline:
    """Make an agent with Stable-Baselines3's `predict()`.

    Args:
        name: One of `NAMES`, or the path of a model folder that `evtx-gym train` wrote.
        scenario: The scenario that it will play.
        **options: `urgency` takes `update_marginal_cost=False`, for the paper's pseudocode,
            `peak-shaving` a `threshold_kw`, and `droop` a `band_pu`.
    """
    if isinstance(name, str) and name in _FACTORIES:
        return _FACTORIES[name](load_scenario(scenario), **options)
    if Path(name).is_dir():
        return _trained(Path(name), load_scenario(scenario), **options)
    raise InputError(
        f"There is no agent or model folder {str(name)!r}. {suggestion(str(name), NAMES)}"
    )
