"""Test problems: those of the paper, and computed tomography."""

from ._paper import example_2_1, trefethen, uniform
from ._tomography import fan_beam, parallel_beam, shepp_logan

__all__ = ["example_2_1", "fan_beam", "parallel_beam", "shepp_logan", "trefethen", "uniform"]
