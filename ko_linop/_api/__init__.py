"""The public functions, their input checks and the choice of method."""
