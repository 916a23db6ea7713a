"""Readers for users' own files: charging sessions, load and ambient temperature."""
