"""What a replay's figures rest on, in sentences."""

from collections.abc import Iterator, Sequence

import numpy as np

from evtx_bench.replay.plan import Plan
from evtx_bench.replay.results import Result
from evtx_bench.report.tables import number
from evtx_bench.studies.file_notes import FileNotes, not_from_files
from evtx_gym import ProxyAging
from evtx_gym.scenarios.days import covered

_WHOLE_YEAR_DAYS = 330
_LATE_DAYS = 56  # Whole weeks, and enough of them to outweigh a holiday.
_MOST_CHANGE = 1.3
_MOST_PUT_OFF = 0.005


def cautions(plan: Plan, results: Sequence[Result]) -> Iterator[str]:
    """What belongs in the answer itself."""
    sessions = results[0].sessions
    yield from not_from_files(plan.site.scenario)
    if len(plan.days) < _WHOLE_YEAR_DAYS:
        yield (
            "Yearly figures and years of life assume that the whole year is like these days, "
            "though other seasons may differ much."
        )
    yield from _change(results[0])
    for result in results:
        yield from _put_off(result)
    if len(sessions) and sessions["stated_departure"].equals(sessions["departure"]):
        yield (
            "Every driver is assumed to state their departure exactly. Real ones often leave "
            "early, and an agent that waits then leaves far more of them short. Set "
            "`evs.stay_error` to 0.5 to see."
        )
    if any(isinstance(node.aging, ProxyAging) for node in plan.site.scenario.nodes):
        yield (
            "The scenario ages by the paper's proxy, which counts load and not heat. So nothing "
            "limits the hot spot, and agents may hold energy back from a cool transformer. For a "
            "real site, give it `aging: thermal`."
        )
    yield from FileNotes.of(plan.site.daily.notes).warnings


def _change(result: Result) -> Iterator[str]:
    """A site that grew is better judged by its last weeks than by the mean."""
    dates, sessions = result.days["date"], result.sessions
    if len(dates) < 2 * _LATE_DAYS or sessions.empty:
        return
    first, energy_kwh = dates.iloc[-_LATE_DAYS], sessions["energy_kwh"]
    late_kwh = energy_kwh[sessions["arrival"] >= first].sum() / _LATE_DAYS
    mean_kwh = energy_kwh.sum() / len(dates)
    if not 1 / _MOST_CHANGE < late_kwh / mean_kwh < _MOST_CHANGE:
        yield (
            f"Charging changed: drivers wanted {late_kwh:,.0f} kWh a day in the last {_LATE_DAYS} "
            f"days, against {mean_kwh:,.0f} over all. If that lasts, the yearly figures and the "
            f"years of life mislead. --days {first:%Y-%m-%d}: plays only those."
        )


def _put_off(result: Result) -> Iterator[str]:
    """An agent that waits would else seem to need less energy."""
    delivered_kwh = result.sessions["delivered_kwh"].sum()
    late_kwh = delivered_kwh - result.days["charged_kwh"].sum()
    if late_kwh > _MOST_PUT_OFF * delivered_kwh > 0:
        yield (
            f"Under {result.agent}, the yearly figures hold {late_kwh / delivered_kwh:.1%} less "
            "energy than these drivers got, since some charged after the last day."
        )


def assumptions(plan: Plan, results: Sequence[Result]) -> Iterator[str]:
    """All else that the figures rest on."""
    site, scenario = plan.site, plan.site.scenario
    yield _forecasts(plan)
    yield (
        f"Cars and heat carry over from day to day. Play starts {plan.lead_days} days early, with "
        "the heat settled at the base load, and goes on until the last driver has left, for as "
        "many days at most. Those days do not count. A session counts on the day of its arrival, "
        "and power when it flows."
    )
    if holes := int(plan.days[-1] - plan.days[0]) + 1 - len(plan.days):
        yield (
            f"{holes:,} day(s) that the files do not cover are played on the nearest day's load, "
            "and left out of every figure."
        )
    yield (
        f"Steps last {number(60 * site.step_hours, 0)} min, and stays are rounded outwards. Every "
        "day has 24 hours on the site's clock, also when the clocks change. Agents know the "
        "prices up to the end of the next day, and every measurement is exact."
    )
    if site.ev_scale > 1 and scenario.recorded and scenario.recorded.stays:
        yield "The added EVs repeat the sessions of a week later, then two weeks later, and so on."
    if not any(place.evs and place.evs.min_kw for place in scenario.places):
        yield (
            "Chargers may run at any power, however low. Real ones stop under 6 A, and so start "
            "more often: give evs.min_kw."
        )
    if plan.max_starts:
        yield f"Starts are capped at {plan.max_starts} a stay. Only a limit's pause can add one."
    for result in results:
        if not result.rolls:
            yield (
                f"{result.agent} takes only episodes like those of its training, so it is shown "
                "those. It may hurry or idle as each one ends."
            )
        yield from (f"{result.agent}: {text}" for text in result.warnings)
    yield from FileNotes.of(site.daily.notes).others


def _forecasts(plan: Plan) -> str:
    training = plan.site.training_days
    if training is None:
        return "Agents that forecast learned from other drawn days than those played."
    if not plan.site.window().has_training_days:
        return "There are too few days to learn from, so agents expect the present to last."
    text = f"Agents that forecast learned from three days in every four: {len(training):,} days "
    text += f"{covered(training)}."
    if seen := int(np.isin(plan.days, training).sum()):
        text += (
            f" {seen:,} of the {len(plan.days):,} replayed days are among them. Forecasts are "
            "averages and hold no single day, but a site whose habits change would do worse."
        )
    return text
