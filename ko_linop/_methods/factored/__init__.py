"""An iteration preconditioned by a factor of the Gram matrix, and the null space."""
