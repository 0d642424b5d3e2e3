"""Whether a fit's residuals look as they should."""
