"""The chance that a replicate loses each species by each time."""
