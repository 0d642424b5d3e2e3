"""Guessing which columns hold what."""
