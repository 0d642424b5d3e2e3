"""The smooth approximation: a Gaussian filter on the log scale, with one component for each set of survivors."""
