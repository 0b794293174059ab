"""Side-by-side comparisons with other solvers. Run ``python -m asv_benchmarks.compare``."""
