"""What is solved: the equation, its boundary conditions and the checks on them."""
