"""The methods, and the one loop that drives them all."""
