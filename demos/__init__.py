"""One physical problem a file. Each `run` returns the figures that a test checks."""
