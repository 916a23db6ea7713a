"""The paper's case study: play S1 to S4 over its settings, check its claims, and report.

A *setting* is a scenario, an agent, the aging exponent α, and a scale on every EV's penalty π.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from evtx_bench.report.comparison import publish_comparison
from evtx_bench.report.figures import figure_bytes
from evtx_bench.report.run_folder import RunFolder
from evtx_bench.scoring.comparison import pair_up
from evtx_bench.scoring.contenders import installed, named
from evtx_bench.scoring.matches import Match, score
from evtx_bench.scoring.measures import measure_with_nodes
from evtx_bench.scoring.options import options_of
from evtx_bench.scoring.parallel import workers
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
        matches = [match for pair in product(PAPER, _PENALTY_SCALES) for match in _matches(*pair)]
        results = score(matches, seeds, pool, _measure, progress="Case study")
        verdicts = pd.concat(claims.verdicts(results, scale) for scale in _PENALTY_SCALES)
        folder.write_csv("claims.csv", verdicts)
        figures = exhibits(results, seeds)
        for name, exhibit in figures.items():
            folder.write_csv(f"{name}.csv", exhibit.table)
            for kind in ("png", "pdf"):
                folder.write(f"{name}.{kind}", figure_bytes(exhibit.figure, kind))

        # The leaderboards and results.csv hold S1 to S4 as they are.
        published = {"penalty_scale": 1.0, "alpha": PAPER_ALPHA}
        rows = results[results[list(published)].eq(published).all(axis=1)]
        publish_comparison(
            folder,
            rows.drop(columns=list(published)),
            [match for match in matches if published.items() <= match.labels.items()],
            template="studies/paper/report.html.jinja",
            claims=verdicts[verdicts["penalty_scale"] == 1],
            claims_by_scenario=claims.by_scenario(verdicts),
            exhibits=figures,
            seed_count=len(seeds),
        )


def _matches(name: str, scale: float) -> Iterator[Match]:
    """Set up a scenario's sweep over α, with all its penalties times `scale`."""
    (place,) = places_of(fields_of(load_scenario(name)))
    evs = {"penalty": scale * place.penalty, "critical_penalty": scale * place.critical_penalty}
    everyone = installed(_WEIGH_THE_PENALTY + (_IGNORE_ITS_SCALE if scale == 1 else ()))
    for option in options_of(
        load_scenario(name, name=name, evs=evs), {"transformer.alpha": ALPHAS}
    ):
        (alpha,) = option.values.values()
        # The published setting is named as the task itself, since the leaderboards show it.
        scenario = load_scenario(name) if (scale, alpha) == (1, PAPER_ALPHA) else option.scenario
        setting = {"scenario": name, "penalty_scale": scale, "alpha": alpha}
        for match in pair_up([scenario], named(everyone if alpha == PAPER_ALPHA else [OFFLINE])):
            yield replace(match, labels=match.labels | setting)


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
