"""The scaling limiter, the repair of cell means and the bounds themselves."""
