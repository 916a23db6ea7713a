"""The ways in which a policy learns, other than PPO."""
