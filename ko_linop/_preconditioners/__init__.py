"""What speeds the iteration up: a file for each, and in `gram` the numerics of the factors."""
