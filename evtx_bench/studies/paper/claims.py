"""The paper's claims, each as paired comparisons that the results can pass or fail."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from evtx_bench.report.tables import interval
from evtx_bench.scoring.statistics import estimate
from evtx_bench.studies.paper.study import ALPHAS, BLIND, OFFLINE, ONLINE, Study
from evtx_gym.scenarios.loading import PAPER

HOLDS, PARTLY, FAILS, NOT_APPLICABLE = "holds", "partly", "does not hold", "not applicable"
INCONCLUSIVE = "inconclusive"
METHOD = (
    "A claim has one or more parts. A part holds if the 95% interval of its paired difference lies "
    "on the claimed side of zero, and fails if it lies on the other side. If the interval includes "
    "zero, the part is inconclusive. A claim holds if all its parts do, and partly if some do. If "
    "none holds, the claim does not hold where a part fails, and is otherwise inconclusive. The "
    "paper does not say how close is close: claim 5 holds within 5% of the offline cost, and "
    "partly within 10%."
)
_ROUNDING = 1e-3  # Hours and kWh. Float32 actions leave differences far below this.
_CLOSE_PERCENT, _FAIRLY_CLOSE_PERCENT = 5, 10


class Part(NamedTuple):
    """One comparison, and the figure behind it. If it neither passes nor fails, it is open."""

    passes: bool
    fails: bool
    evidence: str


def verdicts(study: Study, scale: float = 1.0) -> pd.DataFrame:
    """A row for each claim and scenario, with all penalties times `scale`."""
    rows = []
    for number, (statement, check) in enumerate(_CLAIMS, start=1):
        for scenario in PAPER:
            parts = check(study, scenario, scale)
            rows.append(
                {
                    "claim": number,
                    "statement": statement,
                    "scenario": scenario,
                    "penalty_scale": scale,
                    "verdict": _verdict(parts),
                    "evidence": "; ".join(part.evidence for part in parts if part.evidence),
                }
            )
    return pd.DataFrame(rows)


def _verdict(parts: list[Part]) -> str:
    if not parts:
        return NOT_APPLICABLE
    if any(part.passes for part in parts):
        return HOLDS if all(part.passes for part in parts) else PARTLY
    return FAILS if any(part.fails for part in parts) else INCONCLUSIVE


def _moves(sign: int, what: str, difference: pd.Series, unit: str) -> Part:
    mean, margin = estimate(difference)
    passes, fails = sign * mean - margin > _ROUNDING, sign * mean + margin < -_ROUNDING
    figure = f"{interval(mean, margin, 1 if unit else 2, '+')} {unit}".strip()
    is_same = abs(mean) + margin <= _ROUNDING
    doubt = "the other way" if fails else "no difference" if is_same else INCONCLUSIVE
    return Part(passes, fails, f"{what} {figure}" + f" ({doubt})" * (not passes))


def _aging_term_lowers_aging(study: Study, scenario: str, scale: float) -> list[Part]:
    change = (
        study.days(scenario, OFFLINE, scale).aging_hours - study.days(scenario, BLIND).aging_hours
    )
    return [_moves(-1, "aging proxy", change, "")]


def _rises_with_scenario(study: Study, scenario: str, scale: float) -> list[Part]:
    if scenario == PAPER[0]:
        return []
    before = PAPER[PAPER.index(scenario) - 1]
    parts = []
    for agent, label in ((OFFLINE, f"from {before}, "), (BLIND, "without the term, ")):
        now, then = study.days(scenario, agent, scale), study.days(before, agent, scale)
        parts.append(_moves(+1, f"{label}aging proxy", now.aging_hours - then.aging_hours, ""))
        parts.append(_moves(+1, "unmet", now.unmet_kwh - then.unmet_kwh, "kWh"))
    return parts


def _online_trades_aging_for_energy(study: Study, scenario: str, scale: float) -> list[Part]:
    online, offline = study.days(scenario, ONLINE, scale), study.days(scenario, OFFLINE, scale)
    return [
        _moves(+1, "aging proxy", online.aging_hours - offline.aging_hours, ""),
        _moves(-1, "unmet", online.unmet_kwh - offline.unmet_kwh, "kWh"),
    ]


def _alpha_protects(study: Study, scenario: str, scale: float) -> list[Part]:
    def sweep(name: str, column: str) -> list[pd.Series]:
        return [study.days(name, OFFLINE, scale, alpha)[column] for alpha in ALPHAS]

    parts = []
    for sign, what, column, unit in (
        (-1, f"α {ALPHAS[0]:g} to {ALPHAS[-1]:g}, aging proxy", "aging_hours", ""),
        (-1, "scored at α = 2", "aging_hours_at_alpha_2", ""),
        (+1, "unmet", "unmet_kwh", "kWh"),
    ):
        values = sweep(scenario, column)
        part = _moves(sign, what, values[-1] - values[0], unit)
        if part.passes and any(sign * (b - a).mean() <= -_ROUNDING for a, b in pairwise(values)):
            part = Part(False, True, f"{part.evidence} (not monotonic)")
        parts.append(part)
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
    evidence = {
        _CLOSE_PERCENT: f"cost {interval(mean, margin, 1, '+')} %",
        _FAIRLY_CLOSE_PERCENT: "",
    }
    return [
        Part(mean + margin <= most, mean - margin > most, text) for most, text in evidence.items()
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
        _moves(
            -1, f"aging proxy against {rival}", online - study.days(scenario, rival).aging_hours, ""
        )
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
