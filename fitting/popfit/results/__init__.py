"""The results folder, and the typed records that stages write to it and the report reads."""
