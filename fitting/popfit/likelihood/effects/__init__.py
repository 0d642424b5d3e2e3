"""Random effects: parameters of which each cage has a value of its own."""
