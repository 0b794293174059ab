"""Benchmarks: the asv suite, comparisons with other solvers, and the paper's tables."""
