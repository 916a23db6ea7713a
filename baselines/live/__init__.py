"""Running an agent at a real site, outside any episode. These modules load pandas.

At each decision, `controller` checks the `readings`, `estimate` joins them with the last `state`,
and `simulation` lets the agent play one step from that estimate.
"""
