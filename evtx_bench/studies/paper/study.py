"""The episodes that the case study plays, and their results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from evtx_bench.scoring.contenders import installed, named
from evtx_bench.scoring.matches import Match, Row, score
from evtx_bench.scoring.measures import measure_episode
from evtx_bench.scoring.parallel import Workers
from evtx_gym import Episode, Scenario, Trace, load_scenario
from evtx_gym.scenarios.loading import PAPER, fields_of
from evtx_gym.scenarios.places import places_of

OFFLINE, ONLINE, BLIND = "optimum", "urgency", "oracle-aging-blind"
ALPHAS = (1.5, 2.0, 3.0, 4.0)
PAPER_ALPHA = 2.0
PENALTY_SCALES = (0.25, 0.5, 1.0, 2.0, 4.0)

_WEIGH_THE_PENALTY = (OFFLINE, "mpc", "mpc-myopic", "ppo", ONLINE)
# Scaling all penalties leaves these agents' schedules as they are, so they play once.
_IGNORE_ITS_SCALE = (BLIND, "llf", "edf", "proportional", "random", "uncharged", "uncontrolled")


@dataclass(frozen=True)
class Study:
    """Results by scenario, agent, penalty scale, α and seed."""

    results: pd.DataFrame
    matches: Sequence[Match]  # Those of S1–S4 as they are.

    def days(
        self, scenario: str, agent: str, scale: float = 1.0, alpha: float = PAPER_ALPHA
    ) -> pd.DataFrame:
        """One setting's rows, indexed by seed."""
        rows = self.results
        scale = 1.0 if agent in _IGNORE_ITS_SCALE else scale
        chosen = (rows["scenario"] == scenario) & (rows["agent"] == agent)
        chosen &= (rows["penalty_scale"] == scale) & (rows["alpha"] == alpha)
        return rows[chosen].set_index("seed")

    def as_published(self) -> pd.DataFrame:
        """The rows of S1–S4 as they are, with the columns that `bench` writes first."""
        rows = self.results
        rows = rows[(rows["penalty_scale"] == 1) & (rows["alpha"] == PAPER_ALPHA)]
        return rows.drop(columns=["penalty_scale", "alpha"])


def run_study(seeds: Sequence[int], workers: Workers) -> Study:
    """Play every setting on the same days."""
    matches = []
    for name in PAPER:
        for scale in PENALTY_SCALES:
            for alpha in ALPHAS:
                agents = [OFFLINE]
                if alpha == PAPER_ALPHA:
                    agents = installed(_WEIGH_THE_PENALTY + _IGNORE_ITS_SCALE * (scale == 1))
                scenario = _variant(name, scale, alpha)
                for one in named(agents):
                    labels: Row = {"scenario": name, "agent": one.name}
                    labels |= {"penalty_scale": scale, "alpha": alpha}
                    matches.append(Match(labels, scenario, one.make(scenario)))
    results = score(matches, seeds, workers, _measure, progress="Case study")
    settings = (1.0, PAPER_ALPHA)
    unchanged = [m for m in matches if (m.labels["penalty_scale"], m.labels["alpha"]) == settings]
    return Study(results, unchanged)


def _variant(name: str, scale: float, alpha: float) -> Scenario:
    (place,) = places_of(fields_of(load_scenario(name)))
    evs = {"penalty": scale * place.penalty, "critical_penalty": scale * place.critical_penalty}
    return load_scenario(name, evs=evs, transformer={"alpha": alpha})


def _measure(trace: Trace) -> Row:
    episode = trace.episode
    assert isinstance(episode, Episode)
    common = replace(episode, transformer=replace(episode.transformer, alpha=PAPER_ALPHA))
    unmet_share = trace.shortfall_kwh / episode.energy_kwh
    critical = episode.critical
    return {
        **measure_episode(trace),
        "aging_hours_at_alpha_2": Trace(common, trace.power_kw).aging_hours,
        "critical_unmet_share": float(unmet_share[critical].mean()) if critical.any() else np.nan,
        "other_unmet_share": float(unmet_share[~critical].mean()),
    }
