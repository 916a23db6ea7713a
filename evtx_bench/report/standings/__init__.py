"""How the agents did on one scenario, as tables and as sentences."""
