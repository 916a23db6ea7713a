"""Readings of meters, thermometers and markets, put on regular steps."""
