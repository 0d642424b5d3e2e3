"""Fitting with random effects."""
