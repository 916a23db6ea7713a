"""Model predictive control: at each step, plan the rest of the day and play the first step."""

from baselines.agent import Baseline
from baselines.mpc.grid import GridMPC
from baselines.mpc.paper import PaperMPC
from evtx_gym import Scenario


def make_mpc(scenario: Scenario, myopic: bool = False, trusting: bool = False) -> Baseline:
    """The MPC for a scenario.

    Its forecasts come from training episodes. A scenario that has none, such as a single episode,
    would give away its future; there it expects the present load and air, no arrivals, and drivers
    who keep their word.

    Args:
        scenario: The scenario to play.
        myopic: Plan as if no more EVs will come.
        trusting: Believe what drivers state. On the paper's problem they state the truth.
    """
    if scenario.grid_features:
        return GridMPC(scenario, myopic, trusting)
    return PaperMPC(scenario, myopic)
