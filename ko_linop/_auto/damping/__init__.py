"""Choosing the damping from the data, for ``damp="auto"``."""
