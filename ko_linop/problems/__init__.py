"""Test problems: those of the paper, and computed tomography."""

from ._paper import example_2_1, trefethen, uniform

__all__ = ["example_2_1", "trefethen", "uniform"]
