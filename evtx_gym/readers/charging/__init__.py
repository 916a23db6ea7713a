"""The parts of a charging session: its stay, and what its driver stated."""
