"""The SDE itself, by guided particle filters: an unbiased likelihood, and paths given the counts."""
