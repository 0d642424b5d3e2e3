"""With random effects: the values and fate of each replicate that was run, and the fates of new ones."""
