"""The study file: its keys, and the likelihoods that it describes."""
