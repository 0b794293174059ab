"""numba loops over plain arrays, and nothing else. They check nothing: callers validate."""
