"""From the rows of a meter, a thermometer or a market to a series on regular steps.

`columns` finds the values, `row_times` each row's instant, and `readings` makes one value of each
instant. `steps` puts those on a regular step and deals with gaps. `power` adds up load and sun.
"""
