"""Columns of dates and times of day, and the clocks that they were written in."""
