"""PPO: the set policy, and model folders."""
