"""SB3 zips name this module."""

from baselines.learned.grid.policy import *  # noqa: F403
