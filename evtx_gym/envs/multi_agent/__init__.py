"""Either env as a team of agents, for PettingZoo, which is imported only when a team is made."""

from typing import TYPE_CHECKING

from evtx_gym.envs.single import EVGridEnv, EVTransformerEnv
from evtx_gym.scenarios.loading import ScenarioLike, resolve
from evtx_gym.support.errors import InputError, check_choice, require_extra

if TYPE_CHECKING:
    from evtx_gym.envs.multi_agent.env import ChargingTeam


def parallel_env(
    scenario: ScenarioLike = "feeder",
    agents: str = "transformer",
    reward: str = "cost",
    render_mode: str | None = None,
    grid: bool = False,
    split: str | None = None,
    full_info: bool = False,
    view: str = "path",
) -> "ChargingTeam":
    """Either env as a PettingZoo `ParallelEnv`, in which each agent is paid the site's reward.

    An agent sets its own slots. It sees them and the nodes that feed them, in the single env's
    layout. All agents have the same spaces, padded to the largest. `state()` is the whole site.

    Args:
        scenario: As for the single env.
        agents: "charger" for an agent per slot. Or "transformer": each sets the slots whose
            nearest transformer it is, and a node whose EVs have none is an agent of its own.
        reward: "cost" or "regret".
        render_mode: As for the single env.
        grid: Give EVGrid-v0's layout even for the paper's scenarios.
        split: As for the single env.
        full_info: As for the single env.
        view: "path" is as above. With "local", a charger sees only its own EV, the clock, prices
            and its own voltage. `evtx_gym.envs.multi_agent.local` names the values.
    """
    require_extra("pettingzoo", "parallel_env")
    from evtx_gym.envs.multi_agent.env import ChargingTeam

    check_choice("agents", agents, ("transformer", "charger"))
    check_choice("view", view, ("path", "local"))
    if view == "local" and agents != "charger":
        raise InputError('The local view is one charger\'s. Give agents="charger" with it.')
    source = resolve(scenario)
    kind = EVGridEnv if grid or view == "local" or source.grid_features else EVTransformerEnv
    return ChargingTeam(kind(source, reward, render_mode, split, full_info), agents, view)
