"""The time schemes, one family a file, and the solver for implicit stages."""
