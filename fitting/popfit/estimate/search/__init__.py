"""Finding the maximum of the likelihood."""
