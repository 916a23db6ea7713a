"""The problem as plain data: episodes, networks, heat, observations and traces."""
