"""Readers for users' own files: charging sessions, load, solar power, weather, prices and grids.

A file goes through three layers:

1. `formats` opens it as rows of text cells, whatever it was saved as.
2. `tables` finds the header, and reads columns as numbers, units, times and time zones.
3. `sessions` and `series` give the columns a meaning. `meters` puts a series on regular steps.

`grids` stands apart, and reads pandapower's files. Wherever a file is ambiguous, a reader raises
an `InputError` that names the hint, one of those in `hints`, which settles the question.
"""
