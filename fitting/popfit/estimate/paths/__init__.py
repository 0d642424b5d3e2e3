"""What a fit with process noise or random effects says of the paths of cages: those that were run, and new ones."""
