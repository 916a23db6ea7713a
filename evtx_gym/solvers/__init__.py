"""The best schedule for an episode that is known in advance."""
