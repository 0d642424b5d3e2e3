"""The fate of a start: what becomes of one community in the long run."""
