"""How many EVs a day a transformer can take."""
