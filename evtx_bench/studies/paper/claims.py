"""The paper's claims, each as paired comparisons that the results can pass or fail.

A claim has one or more *parts*. A part holds if the 95% interval of its difference, seed by seed,
lies on the claimed side of zero, and fails if it lies on the other side.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from evtx_bench.report.metrics import MISSING, interval
from evtx_bench.scoring.statistics import estimate
from evtx_gym.scenarios.loading import PAPER

OFFLINE, ONLINE, BLIND = "optimum", "urgency", "oracle-aging-blind"
ALPHAS, PAPER_ALPHA = (1.5, 2.0, 3.0, 4.0), 2.0

HOLDS, PARTLY, FAILS = "holds", "partly", "does not hold"
INCONCLUSIVE, NOT_APPLICABLE = "inconclusive", "not applicable"
_RISES, _FALLS = 1, -1
_ROUNDING = 1e-3  # In hours and kWh. Float32 actions leave differences far below this.
_CLOSE_PERCENT, _FAIRLY_CLOSE_PERCENT = 5, 10

# Gives the results of a scenario, an agent and optionally an α, indexed by seed.
Lookup = Callable[..., pd.DataFrame]


class Part(NamedTuple):
    """One comparison, and the figure behind it. It may neither pass nor fail."""

    passes: bool
    fails: bool
    evidence: str


def verdicts(results: pd.DataFrame, scale: float = 1.0) -> pd.DataFrame:
    """Judge each claim on each scenario, with all penalties times `scale`.

    `results` has a row for each scenario, agent, `penalty_scale`, `alpha` and seed. An agent that
    ignores the penalties has only the rows with a scale of 1.
    """
    settings = dict(iter(results.groupby(["scenario", "agent", "alpha", "penalty_scale"])))

    def days(scenario: str, agent: str, alpha: float = PAPER_ALPHA) -> pd.DataFrame:
        unscaled = settings[scenario, agent, alpha, 1.0]
        return settings.get((scenario, agent, alpha, scale), unscaled).set_index("seed")

    rows = []
    for number, (statement, check) in enumerate(_CLAIMS.items(), start=1):
        for scenario in PAPER:
            parts = check(days, scenario)
            evidence = "; ".join(part.evidence for part in parts if part.evidence)
            rows.append((number, statement, scenario, scale, _verdict(parts), evidence))
    columns = ["claim", "statement", "scenario", "penalty_scale", "verdict", "evidence"]
    return pd.DataFrame(rows, columns=columns)


def by_scenario(verdicts: pd.DataFrame) -> pd.DataFrame:
    """Lay out the verdicts at one scale of the penalties, with a column for each scenario."""
    rows = verdicts.replace(NOT_APPLICABLE, MISSING)
    rows["Claim"] = rows["claim"].astype(str) + ". " + rows["statement"]
    return rows.pivot(index="Claim", columns="scenario", values="verdict").reset_index()


def _verdict(parts: list[Part]) -> str:
    if not parts:
        return NOT_APPLICABLE
    if any(part.passes for part in parts):
        return HOLDS if all(part.passes for part in parts) else PARTLY
    return FAILS if any(part.fails for part in parts) else INCONCLUSIVE


def _expect(direction: int, what: str, difference: pd.Series, unit: str = "") -> Part:
    """Test that a difference, with a value for each seed, `_RISES` or `_FALLS` on average."""
    mean, margin = estimate(difference)
    passes, fails = direction * mean - margin > _ROUNDING, direction * mean + margin < -_ROUNDING
    evidence = f"{what} {interval(mean, margin, 1 if unit else 2, '+')} {unit}".strip()
    if fails:
        evidence += " (the other way)"
    elif not passes:
        evidence += " (no difference)" if abs(mean) + margin <= _ROUNDING else " (inconclusive)"
    return Part(passes, fails, evidence)


def _aging_term_lowers_aging(days: Lookup, scenario: str) -> list[Part]:
    with_term, without = days(scenario, OFFLINE), days(scenario, BLIND)
    return [_expect(_FALLS, "aging proxy", with_term.aging_hours - without.aging_hours)]


def _rises_with_scenario(days: Lookup, scenario: str) -> list[Part]:
    if scenario == PAPER[0]:
        return []
    previous, parts = PAPER[PAPER.index(scenario) - 1], []
    for agent, label in ((OFFLINE, f"from {previous}"), (BLIND, "without the term")):
        this, last = days(scenario, agent), days(previous, agent)
        parts.append(_expect(_RISES, f"{label}, aging proxy", this.aging_hours - last.aging_hours))
        parts.append(_expect(_RISES, "unmet", this.unmet_kwh - last.unmet_kwh, "kWh"))
    return parts


def _online_trades_aging_for_energy(days: Lookup, scenario: str) -> list[Part]:
    online, offline = days(scenario, ONLINE), days(scenario, OFFLINE)
    return [
        _expect(_RISES, "aging proxy", online.aging_hours - offline.aging_hours),
        _expect(_FALLS, "unmet", online.unmet_kwh - offline.unmet_kwh, "kWh"),
    ]


def _alpha_protects(days: Lookup, scenario: str) -> list[Part]:
    """Compare the largest α with the smallest. The means between them must be monotonic too."""

    def unmet_rise(name: str) -> pd.Series:
        return days(name, OFFLINE, ALPHAS[-1]).unmet_kwh - days(name, OFFLINE, ALPHAS[0]).unmet_kwh

    parts = []
    for direction, what, column, unit in (
        (_FALLS, f"α {ALPHAS[0]:g} to {ALPHAS[-1]:g}, aging proxy", "aging_hours", ""),
        (_FALLS, "scored at α = 2", "aging_hours_at_alpha_2", ""),
        (_RISES, "unmet", "unmet_kwh", "kWh"),
    ):
        by_alpha = [days(scenario, OFFLINE, alpha)[column] for alpha in ALPHAS]
        part = _expect(direction, what, by_alpha[-1] - by_alpha[0], unit)
        turns_back = any(direction * (b - a).mean() <= -_ROUNDING for a, b in pairwise(by_alpha))
        if part.passes and turns_back:
            part = Part(passes=False, fails=True, evidence=f"{part.evidence} (not monotonic)")
        parts.append(part)
    if scenario in ("S3", "S4"):
        milder = max(("S1", "S2"), key=lambda name: unmet_rise(name).mean())
        excess_kwh = unmet_rise(scenario) - unmet_rise(milder)
        parts.append(_expect(_RISES, f"beyond {milder}'s rise", excess_kwh, "kWh"))
    return parts


def _online_comes_close(days: Lookup, scenario: str) -> list[Part]:
    """Make a part of each threshold, so that a cost between the two holds partly."""
    online, offline = days(scenario, ONLINE).cost, days(scenario, OFFLINE).cost
    mean, margin = estimate(100 * (online - offline) / offline.mean())
    low, high, evidence = mean - margin, mean + margin, f"cost {interval(mean, margin, 1, '+')} %"
    return [
        Part(high <= _CLOSE_PERCENT, low > _CLOSE_PERCENT, evidence),
        Part(high <= _FAIRLY_CLOSE_PERCENT, low > _FAIRLY_CLOSE_PERCENT, ""),
    ]


def _critical_first(days: Lookup, scenario: str) -> list[Part]:
    online = days(scenario, ONLINE)
    critical, other = 100 * online.critical_unmet_share, 100 * online.other_unmet_share
    what = f"critical EVs lack {critical.mean():.0f}% of their energy, others {other.mean():.0f}%:"
    return [_expect(_FALLS, what, critical - other, "points")] if critical.notna().any() else []


def _online_cuts_aging(days: Lookup, scenario: str) -> list[Part]:
    online = days(scenario, ONLINE).aging_hours
    return [
        _expect(_FALLS, f"aging proxy against {rival}", online - days(scenario, rival).aging_hours)
        for rival in ("uncontrolled", "proportional")
    ]


_CLAIMS = {
    "The aging term lowers aging": _aging_term_lowers_aging,
    "Aging and unmet energy rise with the scenario number": _rises_with_scenario,
    "Online has more aging and less unmet energy than offline": _online_trades_aging_for_energy,
    "A larger α lowers aging and raises unmet energy, most in S3 and S4": _alpha_protects,
    "The online policy comes close to the offline cost": _online_comes_close,
    "The online policy serves critical EVs first": _critical_first,
    "The online policy cuts aging": _online_cuts_aging,
}
