"""One module per section of the report; `popfit.report.contents` lists them."""
