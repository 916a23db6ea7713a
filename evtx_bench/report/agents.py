"""How reports name, explain and colour the agents."""

from collections.abc import Iterable
from itertools import cycle

# Each key's plain name, its colour, and what it does. Most colours come from the colour-blind-safe
# sets of Okabe and Ito, and of Paul Tol.
AGENTS = {
    "optimum": ("Offline optimum", "#5B6B7A", "The cheapest schedule, with the whole day known."),
    "oracle": ("Optimum by LP", "#332288", "The same schedule, found by a linear program."),
    "oracle-aging-blind": ("Aging-blind optimum", "#88CCEE", "Knows the whole day; ignores aging."),
    "mpc": ("Predictive control", "#117733", "Model predictive control (MPC), on forecasts."),
    "mpc-myopic": ("Myopic MPC", "#44AA99", "MPC that expects no more EVs to come."),
    "mpc-trusting": ("Trusting MPC", "#225555", "MPC that believes what drivers state."),
    "ppo": ("Learned policy", "#0072B2", "A neural network that was trained on S1 to S4."),
    "ppo-grid": ("Learned, for grids", "#004488", "A neural network, trained on random sites."),
    "ppo-site": ("Learned, for sites", "#3355BB", "Also trained with batteries, solar and phases."),
    "urgency": ("Urgency rule", "#E69F00", "The paper's rule: EVs charge if need outweighs cost."),
    "llf": ("Least laxity first", "#999933", "The EVs with the least time to spare charge first."),
    "edf": ("Earliest deadline first", "#DDCC77", "The EVs that leave soonest charge first."),
    "cheapest": ("Price timers", "#EE8866", "Each car waits for cheaper hours, if they suffice."),
    "peak-shaving": ("Peak shaving", "#6699CC", "Batteries charge off-peak, and cut the peak."),
    "droop": ("Voltage droop", "#997700", "Each charger slows as its voltage nears the limit."),
    "proportional": ("Proportional cut", "#CC6677", "Full power, cut in proportion at a limit."),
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
