"""Playing agents on seeded episodes: contenders, workers, statistics and `compare`."""
