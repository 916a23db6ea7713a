"""Either env as a team of agents, for PettingZoo."""
