"""Ways to evaluate a stage of a form. They know nothing of the scheme."""
