"""The simulator, and its faces: Gymnasium, Stable-Baselines3 and rollouts."""
