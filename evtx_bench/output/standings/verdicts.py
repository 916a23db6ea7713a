"""The answer of a comparison in sentences, with what a reader must know to trust it."""

import math
from collections.abc import Iterator

import pandas as pd

from evtx_bench.output.standings.standing import Standing, delivered_percent
from evtx_bench.output.tables import amount, interval, number
from evtx_bench.scoring.contenders import REFERENCE
from evtx_bench.scoring.statistics import by_day
from evtx_gym import ProxyAging
from evtx_gym.scenarios.days import covered
from evtx_gym.scenarios.fields import WARNING

_NOTABLE_SHARE = 0.01  # Of the energy wanted.
_COOL_AGING_RATE = 0.5  # Of the normal rate, at the day's peak: about 103 °C on upgraded paper.


def headlines(standing: Standing) -> list[str]:
    """How the featured agents did, then the caveats, and the scenario's own warnings."""
    warned = [note for note in standing.scenario.notes if note.startswith(WARNING)]
    return [*verdicts(standing), *caveats(standing), *warned]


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


def caveats(standing: Standing) -> list[str]:
    """What could make the verdicts mislead."""
    found = [*_cool_curtailing(standing)]
    if standing.has_misreports:
        found.append(
            f"On {standing.scenario.name}, drivers misstate their stay or energy. The most that "
            "could be saved is worked out from the truth, so an agent that must go by their "
            "statements cannot close the whole gap."
        )
    if dates := sorted(set(standing.results["day"]) - {"", "episode"}):
        found.append(
            f"The run covers {len(dates)} recorded day(s) of {standing.scenario.name} "
            f"{covered(dates)}."
        )
    return found


def _against_urgency(standing: Standing, row: pd.Series) -> str:
    difference, margin = row["vs_urgency"], row["vs_urgency_margin"]
    if math.isnan(margin):
        outcome = "has too few days for an interval against urgency"
    elif abs(difference) <= margin:
        outcome = "cannot be told apart from urgency"
    else:
        outcome = "beats urgency" if difference < 0 else "loses to urgency"
    unfair = ["sees the future"] * int(row["sees_future"])
    unfair += ["ignores the limits"] * int(not row["keeps_limit"])
    agent = f"{row['agent']}, which {' and '.join(unfair)}," if unfair else row["agent"]
    cost, usual = (number(row["cost"] - less, standing.decimals) for less in (0, difference))
    text = (
        f"{agent} {outcome}, the paper's rule: it costs {cost} {standing.period} against {usual}, "
        f"a difference of {interval(difference, margin, standing.decimals, '+')}."
    )
    if difference < -margin and not math.isnan(row["gap_closed"]):
        share = number(100 * row["gap_closed"], 1)
        text += f" That is {share}% of the most that any agent could save."
    return text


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
    return f"{text}."


def _cool_curtailing(standing: Standing) -> Iterator[str]:
    """Energy that a good agent holds back, though no limit binds and the insulation is at ease."""
    if not standing.ages_by(ProxyAging):
        return
    rows = map(standing.row, standing.featured)
    good = (row["agent"] for row in rows if row["keeps_limit"] and row["vs_urgency"] < 0)
    agent = next(good, REFERENCE)
    days, model = by_day(standing.days(agent)), standing.scenario.thermal
    is_cool = model.aging_rate(days["peak_hot_spot_c"]) < _COOL_AGING_RATE
    is_cool &= days["hours_at_limit"].to_numpy() == 0
    held_kwh = (days["unmet_kwh"] - days["unavoidable_unmet_kwh"])[is_cool]
    if held_kwh.sum() > _NOTABLE_SHARE * days["wanted_kwh"].sum():
        cool = days[is_cool]
        yield (
            f"The cost of {standing.scenario.name} holds the paper's aging proxy, which counts "
            f"load and not heat, so it curtails a cool transformer. On {len(cool)} of "
            f"{len(days)} days no limit binds and the hot spot peaks at about "
            f"{number(cool['peak_hot_spot_c'].mean(), 0)} °C, yet {agent} holds back "
            f"{number(held_kwh.mean(), 0)} kWh {standing.period}. For a real site, use thermal "
            "aging: put `aging: thermal` in the scenario."
        )
