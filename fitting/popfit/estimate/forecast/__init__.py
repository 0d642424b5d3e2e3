"""Scores on counts that a model was not fitted to."""
