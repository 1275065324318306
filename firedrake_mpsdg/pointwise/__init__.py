"""UFL expressions as graphs of scalar operations, and their values at points."""
