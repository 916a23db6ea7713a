"""The paper's case study: play S1 to S4 over its settings, check its claims, and report.

A *setting* is a scenario, an agent, the aging exponent α, and a scale on every EV's penalty π.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from evtx_bench.report.comparison import Comparison
from evtx_bench.report.figures import figure_bytes
from evtx_bench.report.run_folder import RunFolder
from evtx_bench.scoring.comparison import pair_up
from evtx_bench.scoring.contenders import installed, named
from evtx_bench.scoring.matches import Match, score
from evtx_bench.scoring.measures import measure_with_nodes
from evtx_bench.scoring.options import Option
from evtx_bench.scoring.parallel import workers
from evtx_bench.scoring.progress import tracked
from evtx_bench.studies.paper import claims
from evtx_bench.studies.paper.claims import ALPHAS, BLIND, OFFLINE, ONLINE, PAPER_ALPHA
from evtx_bench.studies.paper.figures import exhibits
from evtx_gym import InputError, Trace, load_scenario
from evtx_gym.scenarios.loading import PAPER, fields_of
from evtx_gym.scenarios.places import places_of

_PENALTY_SCALES = (0.25, 0.5, 1.0, 2.0, 4.0)
_WEIGH_THE_PENALTY = (OFFLINE, "mpc", "mpc-myopic", "ppo", ONLINE)
# Scaling all penalties leaves these agents' schedules as they are, so they play only once.
_IGNORE_ITS_SCALE = (BLIND, "llf", "edf", "proportional", "random", "uncharged", "uncontrolled")


def run_paper(seeds: Sequence[int], folder: RunFolder, jobs: str) -> None:
    """Play the study, check the claims, and write the figures, their numbers and the report."""
    if len(seeds) < 2:
        raise InputError("The verdicts rest on intervals, which need two seeds or more.")
    with workers(jobs) as pool, folder.running({"seeds": list(seeds)}):
        settings = product(PAPER, _PENALTY_SCALES, ALPHAS)
        matches = [match for setting in settings for match in _matches(*setting, seeds)]
        results = score(matches, pool, _measure)
        verdicts = pd.concat(claims.verdicts(results, scale) for scale in _PENALTY_SCALES)
        folder.write_csv("claims.csv", verdicts)
        figures = exhibits(results, seeds)
        for name, exhibit in tracked(figures.items(), "Drawing the figures", len(figures)):
            folder.write_csv(f"{name}.csv", exhibit.table)
            for kind in ("png", "pdf"):
                folder.write(f"{name}.{kind}", figure_bytes(exhibit.figure, kind))

        # The leaderboards and results.csv hold S1 to S4 as they are.
        published = {"penalty_scale": 1.0, "alpha": PAPER_ALPHA}
        rows = results[results[list(published)].eq(published).all(axis=1)]
        shown = [match for match in matches if published.items() <= match.labels.items()]
        verdicts = verdicts[verdicts["penalty_scale"] == 1]
        context = {"claims": verdicts, "claims_by_scenario": claims.by_scenario(verdicts)}
        comparison = Comparison(rows.drop(columns=list(published)), shown)
        comparison.publish(folder, "studies/paper/report.html.jinja", exhibits=figures, **context)


def _matches(name: str, scale: float, alpha: float, seeds: Sequence[int]) -> list[Match]:
    """Set up the agents that play a scenario with this α, and all its penalties times `scale`."""
    scenario = load_scenario(name)
    if (scale, alpha) != (1, PAPER_ALPHA):
        (place,) = places_of(fields_of(scenario))
        evs = {"penalty": scale * place.penalty, "critical_penalty": scale * place.critical_penalty}
        scenario = load_scenario(name, evs=evs, transformer={"alpha": alpha})
    everyone = installed(_WEIGH_THE_PENALTY + (_IGNORE_ITS_SCALE if scale == 1 else ()))
    option = Option({"scenario": name, "penalty_scale": scale, "alpha": alpha}, scenario, name)
    return pair_up([option], named(everyone if alpha == PAPER_ALPHA else [OFFLINE]), seeds)


def _measure(trace: Trace) -> dict[str, Any]:
    """Add to the usual measures what claims 4 and 6 need."""
    episode, critical = trace.episode, trace.episode.critical
    load_pu = np.abs(trace.load_kw) / episode.nodes[0].rated_kw
    unmet_share = trace.shortfall_kwh / episode.energy_kwh
    return measure_with_nodes(trace) | {
        "aging_hours_at_alpha_2": float((load_pu**PAPER_ALPHA).sum() * episode.step_hours),
        "critical_unmet_share": float(unmet_share[critical].mean()) if critical.any() else np.nan,
        "other_unmet_share": float(unmet_share[~critical].mean()),
    }
