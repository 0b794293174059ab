"""Printing and pickling a `Result`."""

import pickle
import warnings

import numpy as np

from ko_linop import Result, Status, solve


def test_a_result_prints_as_a_few_lines():
    lines = repr(solve(np.eye(400, 300), np.ones(400), stderr=True)).splitlines()
    assert len(lines) <= 12
    assert max(map(len, lines)) <= 88
    assert "       status: LEAST_SQUARES" in lines
    assert "            x: [1. 1. ... 1. 1.]" in lines


def test_a_pickle_without_the_later_fields_loads_and_prints():
    result = Result(np.ones(2), Status.CONVERGED, True, "Solved.", "ko", 1, 7, 0.5)
    for name in ("rank", "condition", "outliers", "damp", "stderr"):
        del vars(result)[name]
    loaded = pickle.loads(pickle.dumps(result))
    assert (loaded.damp, loaded.stderr) == (None, None)
    assert str(loaded).endswith("residual_norm: 0.5\n   iterations: 1\n        steps: 7")


def test_a_result_pickled_without_the_newer_fields_loads():
    result = solve([[2.0]], [4.0])
    del vars(result)["rank"], vars(result)["condition"]
    with warnings.catch_warnings(action="error"):
        loaded = pickle.loads(pickle.dumps(result))
    assert (type(loaded), loaded.x[0], loaded.rank, loaded.condition) == (Result, 2, None, None)
