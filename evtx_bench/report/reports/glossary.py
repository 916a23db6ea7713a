"""What a report's words mean, for a reader who has not seen the docs."""

from collections.abc import Sequence

from evtx_bench.report.standings.standing import Standing
from evtx_bench.report.tables import listing
from evtx_gym import ProxyAging, ThermalAging

AGENTS = {
    "urgency": "The paper's rule, and the yardstick here. The most pressed EVs charge first, as "
    "long as their need outweighs what the power costs.",
    "optimum": "Plays the cheapest schedule, knowing the whole day in advance.",
    "oracle": "Plays the cheapest schedule, knowing the whole day, as a general solver finds it.",
    "oracle-aging-blind": "Knows the whole day, and serves drivers with no regard to aging.",
    "mpc": "Model predictive control: at each step it plans the rest of the day on forecasts.",
    "mpc-myopic": "Plans the rest of the day at each step, but expects no more EVs to come.",
    "mpc-trusting": "Plans the rest of the day at each step, and believes what drivers state.",
    "ppo": "A neural network that comes with evtx-gym, trained on scenarios S1 to S4.",
    "ppo-grid": "A neural network that comes with evtx-gym, trained on many random sites.",
    "ppo-site": "A neural network that comes with evtx-gym, trained on many random sites with "
    "batteries, sun, meters and voltage limits.",
    "llf": "Least laxity first: the EVs with the least time to spare charge, up to the limits.",
    "edf": "Earliest deadline first: the EVs that leave soonest charge, up to the limits.",
    "cheapest": "Each car's own timer: it waits for cheaper hours if they are enough.",
    "peak-shaving": "What a home or site battery does today: it stores spare sun and cheap "
    "energy, and gives above a load threshold.",
    "droop": "Each charger slows as its own voltage nears the limit, with no communication.",
    "proportional": "Full power for all, cut evenly at the limits.",
    "random": "Random power.",
    "uncharged": "No charging at all: the base load alone.",
    "uncontrolled": "Full power for all, with no limits.",
    "cheapest-uncontrolled": "The cars' own timers with no limits: the rush when the price drops.",
    "trained": "The model that this run trained.",
}
_FEATURES = {
    "batteries": "batteries",
    "meter": "a meter with prices or limits of its own",
    "phases": "three phases with their voltages",
    "sun": "solar panels",
}
_FEATURE_COSTS = {
    "batteries": "the wear of batteries that give energy back",
    "meter": "the meter's charges for export and the peak",
    "phases": "a price on voltages and phase loads past their limits",
}
TERMS = (
    (
        "Bound",
        "The least that an episode could cost within the limits, even with all of it known in "
        "advance. It is proved for each one.",
    ),
    ("Regret", "An agent's cost less that bound. At 0, nothing could have done better."),
    (
        "Gap closed",
        "The share of urgency's regret that an agent saves: 0 is as good as urgency, 1 is the "
        "bound, and below 0 is worse than urgency.",
    ),
)


def agents(standings: Sequence[Standing]) -> list[tuple[str, str]]:
    """What each baseline of a run does."""
    played = {name for standing in standings for name in standing.agents}
    return [(name, meaning) for name, meaning in AGENTS.items() if name in played]


def site(standing: Standing) -> str:
    """A scenario in one sentence."""
    scenario, count = standing.scenario, standing.transformer_count
    if scenario.transformer is not None:
        rated_kw, max_kw = scenario.transformer.rated_kw, scenario.transformer.max_kw
        what = f"one transformer, rated {rated_kw:g} kW and limited to {max_kw:g} kW,"
    else:
        others = len(scenario.nodes) - count
        what = f"a network of {count or 'no'} transformer(s) and {others} cable(s) or panel(s),"
    drivers = scenario.most_evs - int(scenario.episode(0).is_storage.sum())
    text = f"{scenario.name} is {what} with up to {drivers:,} EVs {standing.period}."
    has = [_FEATURES[name] for name in sorted(scenario.features)]
    return f"{text} It has {listing(has)}." if has else text


def cost(standings: Sequence[Standing]) -> str:
    """What an agent is, and what its cost holds in these scenarios."""
    terms = []
    if any(standing.ages_by(ThermalAging) for standing in standings):
        terms.append("a price on the transformer life that heat uses up, and on overheating")
    if any(standing.ages_by(ProxyAging) for standing in standings):
        terms.append("the paper's proxy for transformer aging (a score that grows with the load)")
    if any(standing.has_prices for standing in standings):
        terms.append("the bill for the energy charged")
    features = frozenset().union(*(standing.scenario.features for standing in standings))
    terms += [term for name, term in _FEATURE_COSTS.items() if name in features]
    penalty = "a penalty for the energy that EVs leave without, called unmet"
    separator = "; " if len(terms) > 1 else ", "
    parts = f"adds up {separator.join(terms)}{separator}and {penalty}" if terms else f"is {penalty}"
    return (
        "An agent decides how fast each EV charges, and all agents play the same episodes. Their "
        f"cost {parts}. The last section says what each agent does."
    )
