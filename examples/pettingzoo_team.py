"""A team with one agent for each transformer, through PettingZoo.

Each agent sees only its own EVs and the nodes that feed them. Here they all follow one rule.
"""

import numpy as np

import evtx_gym


def just_in_time(observation):
    """Ask for the steady power that fills each EV by its stated departure."""
    evs = evtx_gym.decode_observation(observation)
    steady_kw = evs.energy_left_kwh / np.maximum(evs.hours_left, 0.25)
    return 2 * np.minimum(steady_kw / np.maximum(evs.max_kw, 1e-9), 1) - 1


def main():
    env = evtx_gym.parallel_env("feeder", agents="transformer", split="train", full_info=True)
    observations, infos = env.reset(seed=0)
    print("Agents:", ", ".join(env.agents))
    total = 0.0
    while env.agents:
        actions = {agent: just_in_time(observations[agent]) for agent in env.agents}
        observations, rewards, _, _, infos = env.step(actions)
        total += rewards[env.possible_agents[0]]  # Each is paid the whole site's reward.
    last = infos[env.possible_agents[0]]
    print(f"Return {total:.1f}, with {last['episode_unmet_kwh']:.0f} kWh unmet")
    return total, last


if __name__ == "__main__":
    main()
