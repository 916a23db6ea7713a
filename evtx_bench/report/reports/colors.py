"""An agent's colour. Most come from Okabe and Ito's and Paul Tol's colour-blind-safe sets."""

from collections.abc import Iterable
from itertools import cycle

_BASELINES = {
    "optimum": "#5B6B7A",
    "oracle": "#332288",
    "oracle-aging-blind": "#88CCEE",
    "mpc": "#117733",
    "mpc-myopic": "#44AA99",
    "mpc-trusting": "#225555",
    "ppo": "#0072B2",
    "ppo-grid": "#004488",
    "ppo-site": "#3355BB",
    "urgency": "#E69F00",
    "llf": "#999933",
    "edf": "#DDCC77",
    "cheapest": "#EE8866",
    "peak-shaving": "#6699CC",
    "droop": "#997700",
    "proportional": "#CC6677",
    "random": "#777777",
    "uncharged": "#BBBBBB",
    "uncontrolled": "#882255",
    "cheapest-uncontrolled": "#994455",
}
_OTHERS = ("#8844CC", "#663333", "#D55E00", "#56B4E9", "#009E73")


def agent_colors(agents: Iterable[str]) -> dict[str, str]:
    """A baseline has the same colour in every run; other agents take theirs in name order."""
    others = sorted(set(agents) - set(_BASELINES))
    return _BASELINES | dict(zip(others, cycle(_OTHERS), strict=False))
