"""Following profiles of the likelihood outwards from a fit, for intervals and to check standard errors."""
