"""Scenarios: the fields that describe them, and the episodes that seeds pick from them."""
