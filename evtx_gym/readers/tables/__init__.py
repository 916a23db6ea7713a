"""Rows as named columns, and those as numbers, units, times and zones."""
