"""Refits to new versions of the data, and the intervals and bands that they give."""
