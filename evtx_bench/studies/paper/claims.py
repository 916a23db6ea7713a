"""The paper's claims, each as paired comparisons that the results can pass or fail."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from evtx_bench.output.tables import interval
from evtx_bench.scoring.statistics import estimate
from evtx_bench.studies.paper.study import ALPHAS, BLIND, OFFLINE, ONLINE, Study
from evtx_gym.scenarios.loading import PAPER

HOLDS, PARTLY, FAILS, NOT_APPLICABLE = "holds", "partly", "does not hold", "not applicable"
METHOD = (
    "A part of a claim passes if the 95% interval of its paired difference lies on the claimed "
    "side of zero. A claim holds if all its parts pass, and partly if some do. The paper does not "
    "say how close is close: claim 5 holds within 5% of the offline cost, and partly within 10%."
)
_ROUNDING = 1e-3  # Hours and kWh. Float32 actions leave differences far below this.
_CLOSE_PERCENT, _FAIRLY_CLOSE_PERCENT = 5, 10


class Part(NamedTuple):
    """One comparison, and the figure behind it."""

    passes: bool
    evidence: str


def verdicts(study: Study, scale: float = 1.0) -> pd.DataFrame:
    """A row for each claim and scenario, with all penalties times `scale`."""
    rows = []
    for number, (statement, check) in enumerate(_CLAIMS, start=1):
        for scenario in PAPER:
            parts = check(study, scenario, scale)
            passed = sum(part.passes for part in parts)
            verdict = HOLDS if passed == len(parts) else PARTLY if passed else FAILS
            rows.append(
                {
                    "claim": number,
                    "statement": statement,
                    "scenario": scenario,
                    "penalty_scale": scale,
                    "verdict": verdict if parts else NOT_APPLICABLE,
                    "evidence": "; ".join(part.evidence for part in parts if part.evidence),
                }
            )
    return pd.DataFrame(rows)


def _moves(sign: int, what: str, difference: pd.Series, unit: str) -> Part:
    mean, margin = estimate(difference)
    figure = interval(mean, margin, 2 if unit == "h" else 1, "+")
    return Part(sign * mean - margin > _ROUNDING, f"{what} {figure} {unit}")


def _aging_term_lowers_aging(study: Study, scenario: str, scale: float) -> list[Part]:
    change = (
        study.days(scenario, OFFLINE, scale).aging_hours - study.days(scenario, BLIND).aging_hours
    )
    return [_moves(-1, "aging", change, "h")]


def _rises_with_scenario(study: Study, scenario: str, scale: float) -> list[Part]:
    if scenario == PAPER[0]:
        return []
    before = PAPER[PAPER.index(scenario) - 1]
    parts = []
    for agent, label in ((OFFLINE, f"from {before}, "), (BLIND, "without the term, ")):
        now, then = study.days(scenario, agent, scale), study.days(before, agent, scale)
        parts.append(_moves(+1, f"{label}aging", now.aging_hours - then.aging_hours, "h"))
        parts.append(_moves(+1, "unmet", now.unmet_kwh - then.unmet_kwh, "kWh"))
    return parts


def _online_trades_aging_for_energy(study: Study, scenario: str, scale: float) -> list[Part]:
    online, offline = study.days(scenario, ONLINE, scale), study.days(scenario, OFFLINE, scale)
    return [
        _moves(+1, "aging", online.aging_hours - offline.aging_hours, "h"),
        _moves(-1, "unmet", online.unmet_kwh - offline.unmet_kwh, "kWh"),
    ]


def _alpha_protects(study: Study, scenario: str, scale: float) -> list[Part]:
    def sweep(name: str, column: str) -> list[pd.Series]:
        return [study.days(name, OFFLINE, scale, alpha)[column] for alpha in ALPHAS]

    parts = []
    for sign, what, column, unit in (
        (-1, f"α {ALPHAS[0]:g} to {ALPHAS[-1]:g}, aging", "aging_hours", "h"),
        (-1, "scored at α = 2", "aging_hours_at_alpha_2", "h"),
        (+1, "unmet", "unmet_kwh", "kWh"),
    ):
        values = sweep(scenario, column)
        passes, evidence = _moves(sign, what, values[-1] - values[0], unit)
        steady = all(sign * (b - a).mean() > -_ROUNDING for a, b in pairwise(values))
        parts.append(
            Part(passes and steady, evidence + " (not monotonic)" * (passes and not steady))
        )
    if scenario in PAPER[2:]:
        sweeps = {name: sweep(name, "unmet_kwh") for name in PAPER}
        rises = {name: values[-1] - values[0] for name, values in sweeps.items()}
        milder = max(PAPER[:2], key=lambda name: rises[name].mean())
        parts.append(_moves(+1, f"beyond {milder}'s rise", rises[scenario] - rises[milder], "kWh"))
    return parts


def _online_comes_close(study: Study, scenario: str, scale: float) -> list[Part]:
    offline = study.days(scenario, OFFLINE, scale).cost
    mean, margin = estimate(
        100 * (study.days(scenario, ONLINE, scale).cost - offline) / offline.mean()
    )
    return [
        Part(mean + margin <= _CLOSE_PERCENT, f"cost {interval(mean, margin, 1, '+')} %"),
        Part(mean + margin <= _FAIRLY_CLOSE_PERCENT, ""),
    ]


def _critical_first(study: Study, scenario: str, scale: float) -> list[Part]:
    online = study.days(scenario, ONLINE, scale)
    if online.critical_unmet_share.isna().all():
        return []
    critical, other = 100 * online.critical_unmet_share, 100 * online.other_unmet_share
    what = f"critical EVs lack {critical.mean():.0f}% of their energy, others {other.mean():.0f}%:"
    return [_moves(-1, what, critical - other, "points")]


def _online_cuts_aging(study: Study, scenario: str, scale: float) -> list[Part]:
    online = study.days(scenario, ONLINE, scale).aging_hours
    return [
        _moves(-1, f"against {rival}", online - study.days(scenario, rival).aging_hours, "h")
        for rival in ("uncontrolled", "proportional")
    ]


_CLAIMS: tuple[tuple[str, Callable[[Study, str, float], list[Part]]], ...] = (
    ("The aging term lowers aging", _aging_term_lowers_aging),
    ("Aging and unmet energy rise with the scenario number", _rises_with_scenario),
    ("Online has more aging and less unmet energy than offline", _online_trades_aging_for_energy),
    ("A larger α lowers aging and raises unmet energy, most in S3 and S4", _alpha_protects),
    ("The online policy comes close to the offline cost", _online_comes_close),
    ("The online policy serves critical EVs first", _critical_first),
    ("The online policy cuts aging", _online_cuts_aging),
)
