"""The outcome of a parameter set: all the fates that it allows."""
