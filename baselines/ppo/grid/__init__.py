"""Where SB3 zips look for `GridPolicy`."""
