"""What each stage saves and its section reads; `popfit.results.record` says how a record is stored."""
