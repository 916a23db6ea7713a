"""Readers for users' own files: charging sessions, load, ambient temperature and prices."""
