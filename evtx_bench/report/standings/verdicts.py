"""The answer of a comparison in sentences."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from evtx_bench.report.standings.caveats import assumptions, caveats
from evtx_bench.report.standings.standing import Standing, delivered_percent, episode_name
from evtx_bench.report.tables import amount, interval, listing, number
from evtx_bench.scoring.contenders import REFERENCE
from evtx_bench.scoring.statistics import by_day
from evtx_gym import ThermalAging
from evtx_gym.scenarios.fields import WARNING

_MOST_NAMED = 3
_PAST_K, _PAST_PU = 0.5, 0.005  # Less is a rule that holds its limit, as far as its model goes.


def headlines(standing: Standing) -> list[str]:
    """How the featured agents did, who harms the site, the caveats, and the scenario's warnings."""
    warned = [note for note in standing.scenario.notes if note.startswith(WARNING)]
    return [*verdicts(standing), *_harms(standing), *caveats(standing), *warned]


def answer(standings: Sequence[Standing], extra_findings: Sequence[str] = ()) -> list[str]:
    """All scenarios' headlines, further findings, and what is assumed, with each said once."""
    names: dict[str, list[str]] = {}
    for standing in standings:
        for sentence in assumptions(standing.scenario):
            names.setdefault(sentence, []).append(standing.scenario.name)
    assumed = [f"On {listing(where)}, {sentence}" for sentence, where in names.items()]
    found = [sentence for standing in standings for sentence in headlines(standing)]
    return [*found, *extra_findings, *assumed]


def verdicts(standing: Standing) -> list[str]:
    """For each featured agent: its cost against urgency, its service, and the life lost."""
    usual, name = standing.row(REFERENCE), standing.scenario.name
    if not standing.featured:
        cost, regret = (number(usual[column], standing.decimals) for column in ("cost", "regret"))
        return [
            f"On {name}, urgency costs {cost} {standing.period}, {regret} more than the least "
            f"possible. {_effects(standing, usual)}"
        ]
    return [
        f"On {name}, {_against_urgency(standing, row)} {_effects(standing, row, usual)}"
        for row in map(standing.row, standing.featured)
    ]


def _against_urgency(standing: Standing, row: pd.Series) -> str:
    difference, margin = row["vs_urgency"], row["vs_urgency_margin"]
    advice = ""
    if math.isnan(margin):
        outcome = f"has too few {standing.unit}s for an interval against urgency"
    elif abs(difference) <= margin:
        outcome, advice = _undecided(standing, row)
    else:
        outcome = "beats urgency" if difference < 0 else "loses to urgency"
    unfair = ["sees the future"] * int(row["sees_future"])
    unfair += ["ignores the limits"] * int(not row["keeps_limit"])
    agent = f"{row['agent']}, which {' and '.join(unfair)}," if unfair else row["agent"]
    if row["runs"] > 1:
        agent = f"over {row['runs']} training runs, {agent}"
    cost, usual = (number(row["cost"] - less, standing.decimals) for less in (0, difference))
    text = (
        f"{agent} {outcome}, the paper's rule: it costs {cost} {standing.period} against {usual}, "
        f"a difference of {interval(difference, margin, standing.decimals, '+')}."
    )
    if difference < -margin and not math.isnan(row["gap_closed"]):
        share = number(100 * row["gap_closed"], 1)
        text += f" That is {share}% of what could be saved with everything known in advance."
    return text + advice


def _undecided(standing: Standing, row: pd.Series) -> tuple[str, str]:
    """The outcome and what to do, when the interval of the difference in cost holds 0."""
    own, usual = (by_day(standing.days(one))["cost"] for one in (row["agent"], REFERENCE))
    more = "runs and seeds" if row["runs"] > 1 else "seeds"
    differences = (own - usual)[~np.isclose(own, usual, rtol=1e-4)]
    if len(differences) > 1 and np.sign(differences).nunique() == 1:
        side = "cheaper" if row["vs_urgency"] < 0 else "dearer"
        return (
            f"is {side} on {len(differences)} of {len(own)} {standing.unit}s than urgency",
            f" That interval still holds 0, so play more {more} before you claim it.",
        )
    return "cannot be told apart from urgency", f" More {more} may decide it."


def _effects(standing: Standing, row: pd.Series, usual: pd.Series | None = None) -> str:
    def both(text: str, other: str) -> str:
        return text if usual is None else f"{text} (urgency: {other})"

    other = row if usual is None else usual
    given, usually_given = (f"{number(delivered_percent(one), 1)}%" for one in (row, other))
    unmet, usually_unmet = (number(one["unmet_kwh"], 1) for one in (row, other))
    text = (
        f"It gives drivers {both(f'{given} of their energy', usually_given)}"
        f"{',' if standing.transformer_count else ' and'} leaves "
        f"{both(f'{unmet} kWh unmet', usually_unmet)}"
    )
    if standing.transformer_count:
        lost, usually_lost = (amount(one["life_lost_hours"]) for one in (row, other))
        text += f", and uses up {both(f'{lost} h of transformer life', usually_lost)}"
    return " ".join([f"{text}.", *_with_features(standing, row), _extremes(standing, row["agent"])])


def _with_features(standing: Standing, row: pd.Series) -> Iterator[str]:
    features = standing.scenario.features
    if "batteries" in features:
        if (given_kwh := row["given_kwh"] + row["storage_given_kwh"]) > 0.05:
            yield f"Batteries give back {number(given_kwh, 0)} kWh {standing.period}."
        if (drained := row["drained_evs"]) > 0:
            count = f"{amount(drained)} driver(s) {standing.period}"
            yield f"{count} leave with less than they came with."
    if "sun" in features and row["solar_kwh"] > 0:
        used = 100 * (1 - row["solar_exported_kwh"] / row["solar_kwh"])
        yield f"The site uses {number(used, 0)}% of its sun."


def _extremes(standing: Standing, agent: str) -> str:
    peak = standing.worst(agent, "peak_kw")
    found = [f"the load reaches {number(peak['peak_kw'], 1)} kW ({episode_name(peak)})"]
    if standing.transformer_count:
        found.append(f"the hot spot {_hottest(standing, agent)}")
    if "phases" in standing.scenario.features:
        found.append(f"the voltage {_voltage(standing, agent, 'lowest')}")
    return f"At worst, {listing(found)}."


def _hottest(standing: Standing, agent: str) -> str:
    worst = standing.worst(agent, "peak_hot_spot_c")
    return f"{number(worst['peak_hot_spot_c'], 0)} °C ({episode_name(worst)})"


def _voltage(standing: Standing, agent: str, end: str) -> str:
    pu, place = standing.worst_voltage(agent, end)
    return f"{number(pu, 3)} pu ({place})"


def _harms(standing: Standing) -> Iterator[str]:
    """The agents that pass a limit on heat or voltage, featured or not, worst first."""
    scenario, by_agent = standing.scenario, standing.results.groupby("agent")

    def named(excess: pd.Series, figure: Callable[[str], str]) -> str:
        agents = list(excess[excess > 0].sort_values(ascending=False, kind="stable").index)
        first = [f"{figure(agent)} under {agent}" for agent in agents[:_MOST_NAMED]]
        more = len(agents) - len(first)
        return "; ".join(first) + f"; and less under {more} more" * (more > 0)

    if standing.transformer_count:
        agings = [node.aging for node in scenario.nodes if node.rated_kw]
        limit_c = max(
            (a if isinstance(a, ThermalAging) else ThermalAging()).max_hot_spot_c for a in agings
        )
        excess = by_agent["peak_hot_spot_c"].max() - limit_c - _PAST_K
        if hot := named(excess, partial(_hottest, standing)):
            yield f"On {scenario.name}, the hot spot passes {limit_c:g} °C. It reaches {hot}."
    if phases := scenario.phases:
        for end, limit_pu, excess in (
            ("lowest", phases.min_pu, phases.min_pu - by_agent["lowest_voltage_pu"].min()),
            ("highest", phases.max_pu, by_agent["highest_voltage_pu"].max() - phases.max_pu),
        ):
            if past := named(excess - _PAST_PU, partial(_voltage, standing, end=end)):
                yield f"On {scenario.name}, the voltage passes {limit_pu:g} pu. It reaches {past}."
