"""Opening text files, workbooks and DataFrames as tables."""
