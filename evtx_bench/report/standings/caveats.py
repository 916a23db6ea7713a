"""What a reader must know to trust a comparison."""

from collections.abc import Iterator

import numpy as np

from evtx_bench.report.standings.standing import Standing, episode_name
from evtx_bench.report.tables import amount, number
from evtx_bench.scoring.contenders import REFERENCE
from evtx_bench.scoring.measures import base_past_limit_kw
from evtx_bench.scoring.statistics import by_day
from evtx_gym import ProxyAging
from evtx_gym.scenarios.days import covered
from evtx_gym.scenarios.loading import AnyScenario
from evtx_gym.scenarios.seeds import FIRST_TRAINING_SEED

_NOTABLE_SHARE = 0.01  # Of the energy wanted.
_COOL_AGING_RATE = 0.5  # Of the normal rate, at the day's peak: about 103 °C on upgraded paper.
_NOTABLE_CUT_SHARE = 0.1
MOST_LINEAR_ERROR_PU = 0.01


def caveats(standing: Standing) -> list[str]:
    """What could make the verdicts mislead."""
    checks = (_cool_curtailing, _base_past_limit, _doubtful_voltages, _cut, _recorded_days)
    return [sentence for check in checks for sentence in check(standing)]


def assumptions(scenario: AnyScenario) -> list[str]:
    """How drivers behave and how heat starts, each to follow "On NAME,"."""
    found = [about_drivers(scenario)]
    if any(node.rated_kw for node in scenario.nodes):
        found.append(
            "each episode's heat starts as if its first base load had run for long. Heat from "
            "earlier charging is not in it."
            if scenario.grid_features
            else "each episode's heat starts as if that episode were played over and over. With a "
            "price or any other field of EVGrid-v0 it starts from the base load alone, so life "
            "lost cannot be compared between the two."
        )
    return found


def about_drivers(scenario: AnyScenario) -> str:
    """Whether drivers tell the truth, to follow "On NAME,"."""
    if any(scenario.errors) or "evs.stated" in scenario.grid_features:
        return (
            "drivers misstate their stay or energy. The most that could be saved is worked out "
            "from the truth, so an agent that goes by their statements cannot close the whole gap. "
            "If they are synthetic, `bench --ceiling` bounds how much it can."
        )
    return (
        "drivers are assumed to state their departure and energy truly. Real ones often leave "
        "early, which can cost them much of their charge: set `evs.stay_error` to see."
    )


def _base_past_limit(standing: Standing) -> Iterator[str]:
    days, scenario = by_day(standing.days(REFERENCE)), standing.scenario
    if not (count := (days["base_past_limit_kw"] > 0).sum()):
        return
    worst = standing.worst(REFERENCE, "base_past_limit_kw")
    excess_kw = base_past_limit_kw(scenario.episode(int(worst["seed"])))
    index, exports = np.unravel_index(excess_kw.argmax(), excess_kw.shape)
    node = scenario.nodes[index]
    yield (
        f"Warning: on {count} of {len(days)} {standing.unit}s of {scenario.name}, the base load "
        f"alone passes a limit. At worst it {'exports' if exports else 'draws'} "
        f"{number((node.max_kw or 0) + excess_kw.max(), 1)} kW at {node.name}, whose limit is "
        f"{node.max_kw:g} kW ({episode_name(worst)}). The env cuts only what EVs take or give."
    )


def _doubtful_voltages(standing: Standing) -> Iterator[str]:
    if "phases" not in standing.scenario.features:
        return
    name, by_agent = standing.scenario.name, standing.results.groupby("agent", sort=False)
    hours, error_pu = by_agent["hours_unsolved"].max(), by_agent["linear_error_pu"].max()
    if hours.any():
        yield (
            f"Warning: under {', '.join(hours[hours > 0].index)}, the grid of {name} cannot carry "
            f"the load for up to {amount(hours.max())} h {standing.period}: the AC power flow has "
            "no solution. That counts as outside the band, and the other AC figures leave it out."
        )
    if len(far := error_pu[error_pu > MOST_LINEAR_ERROR_PU]):
        yield (
            f"Warning: under {', '.join(far.index)}, the linear model that prices the voltages of "
            f"{name} is up to {number(far.max(), 3)} pu off the AC power flow. Trust the AC "
            "figures shown here over the voltage cost."
        )


def _cut(standing: Standing) -> Iterator[str]:
    if (share := standing.scenario.cut_share) > _NOTABLE_CUT_SHARE:
        yield (
            f"Warning: {number(100 * share, 0)}% of the energy of {standing.scenario.name} "
            "is in stays that cross an episode's start or end. Those are split, so cars that were "
            "full start again, and peaks may be false. `evtx-gym replay` plays the files uncut."
        )


def _recorded_days(standing: Standing) -> Iterator[str]:
    rows = standing.results[~standing.results["day"].isin(["", "episode"])]
    if dates := sorted(set(rows["day"])):
        yield (
            f"The run covers {len(dates)} recorded {standing.unit}(s) of {standing.scenario.name} "
            f"{covered(dates)}."
        )
    if trained_on := rows.loc[rows["seed"] >= FIRST_TRAINING_SEED, "day"].nunique():
        yield (
            f"Warning: {trained_on} of them are training days, from which forecasts and models "
            "may have learned. Their scores there can flatter them, so this is no benchmark."
        )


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
            f"{len(days)} {standing.unit}s no limit binds and the hot spot peaks at about "
            f"{number(cool['peak_hot_spot_c'].mean(), 0)} °C, yet {agent} holds back "
            f"{number(held_kwh.mean(), 0)} kWh {standing.period}. For a real site, use thermal "
            "aging: put `aging: thermal` in the scenario."
        )
