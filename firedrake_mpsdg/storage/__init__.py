"""Storage laws: ∂b/∂t in place of M u_t. A state holds b at the nodes, and u follows from it."""
