"""A table's cells, and reading them as numbers and labels."""
