"""Where SB3 zips look for the classes of their policies, which live in `baselines.learned`."""
