"""Factors of the Gram matrix, and the null space that they reveal."""
