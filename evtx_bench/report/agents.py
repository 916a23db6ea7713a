"""How reports name, explain and colour the agents."""

from collections.abc import Iterable
from itertools import cycle

# Each key's plain name, its colour, and what it does. Most colours come from the colour-blind-safe
# sets of Okabe and Ito, and of Paul Tol.
AGENTS = {
    "optimum": ("Best possible", "#5B6B7A", "The cheapest schedule, with the whole day known."),
    "oracle": ("Best, by solver", "#332288", "The cheapest schedule, by a general solver."),
    "oracle-aging-blind": ("Best for drivers", "#88CCEE", "Knows the whole day; ignores aging."),
    "mpc": ("Planner", "#117733", "Model predictive control: replans each step on forecasts."),
    "mpc-myopic": ("Short-sighted planner", "#44AA99", "Replans, but expects no more EVs to come."),
    "mpc-trusting": ("Trusting planner", "#225555", "Replans, and believes what drivers state."),
    "ppo": ("Neural network", "#0072B2", "Comes with evtx-gym, trained on S1 to S4."),
    "ppo-grid": ("Neural, for grids", "#004488", "Comes with evtx-gym, trained on random sites."),
    "ppo-site": ("Neural, for sites", "#3355BB", "Also trained on batteries, sun and voltage."),
    "urgency": ("Urgency rule", "#E69F00", "The paper's rule: EVs charge if need outweighs cost."),
    "llf": ("Least laxity first", "#999933", "The EVs with the least time to spare charge first."),
    "edf": ("Earliest deadline first", "#DDCC77", "The EVs that leave soonest charge first."),
    "cheapest": ("Price timers", "#EE8866", "Each car waits for cheaper hours, if they suffice."),
    "peak-shaving": ("Peak shaving", "#6699CC", "Stores sun and cheap energy; gives at high load."),
    "droop": ("Voltage droop", "#997700", "Each charger slows as its voltage nears the limit."),
    "proportional": ("Even sharing", "#CC6677", "Full power for all, cut evenly at the limits."),
    "random": ("Random power", "#777777", "A random share of full power, within the limits."),
    "uncharged": ("No charging", "#BBBBBB", "The base load alone."),
    "uncontrolled": ("No control", "#882255", "Full power for all, with no limits."),
    "cheapest-uncontrolled": ("Timers, no limits", "#994455", "All start when the price drops."),
    "trained": ("Your model", "#8844CC", "The model that this run trained."),
}
_OTHER_COLORS = ("#8844CC", "#663333", "#D55E00", "#56B4E9", "#009E73")


def plain_name(agent: str) -> str:
    """An agent's name in words. It is empty for a user's own agent, which goes by its key."""
    return AGENTS[agent][0] if agent in AGENTS else ""


def name_and_key(agent: str) -> str:
    """An agent as a sentence names it, such as "Least laxity first (llf)"."""
    return f"{plain_name(agent)} ({agent})" if agent in AGENTS else agent


def agent_colors(agents: Iterable[str]) -> dict[str, str]:
    """A baseline has the same colour in every run; other agents take theirs in name order."""
    colors = {agent: color for agent, (_, color, _) in AGENTS.items()}
    others = sorted(set(agents) - set(colors))
    return colors | dict(zip(others, cycle(_OTHER_COLORS), strict=False))
