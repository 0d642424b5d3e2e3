"""What a fit with process noise says of the paths of cages: those that were run, and new ones."""
