"""The steps of a run, each a function that calls an analysis and fills a record."""
