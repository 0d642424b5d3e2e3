"""Which rows and columns make up each series of counts."""
