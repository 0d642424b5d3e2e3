"""Dates, clock times and units, as model time."""
