"""SB3 zips name this module."""

from baselines.learned.policy import *  # noqa: F403
