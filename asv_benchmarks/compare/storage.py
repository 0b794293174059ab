"""What each way of holding a matrix costs."""

import tempfile
import time
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from scipy.sparse.linalg import aslinearoperator

import ko_linop

from ..benchmarks.common import (
    RTOL,
    in_new_process,
    peak_megabytes,
    race,
    right_hand_side,
    size,
    uniform,
)
from ..tables import Table, figure, ms, times


class Wrapped:
    def __init__(self, A: np.ndarray) -> None:
        self.shape, self.dtype, self.get_rows = A.shape, A.dtype, A.__getitem__


def operators() -> Table:
    """The time of `ko` and `solve` at 100,000 x 500, over that for the array. Files are cached."""
    import pylops  # here, to keep them out of the process whose memory is measured
    import zarr

    A = uniform(size(100_000), size(500))
    b = right_hand_side(A)
    yield ["A held as", "array, ms", "`ko`", "`solve`"]
    with tempfile.TemporaryDirectory() as name, h5py.File(Path(name, "A.h5"), "w") as file:
        np.save(Path(name, "A.npy"), A)
        holders = {
            "`pylops.MatrixMult`": pylops.MatrixMult(A),
            "`numpy.memmap`": np.load(Path(name, "A.npy"), mmap_mode="r"),
            "Fortran-ordered array": np.asfortranarray(A),
            "class with `get_rows`": Wrapped(A),
            "h5py dataset": file.create_dataset("A", data=A),
            "Zarr array": zarr.create_array(Path(name, "A.zarr"), data=A, chunks=(1000, 500)),
            "`LinearOperator`": aslinearoperator(A),
        }
        for label, held in holders.items():
            ratios = []
            for solver in (ko_linop.ko, ko_linop.solve):
                (plain, other), _ = race(*(partial(solver, M, b, rtol=RTOL) for M in (A, held)))
                ratios.append(times(other / plain))
            yield [label, ms(plain), *ratios]


def large_hdf5() -> Table:
    """A 4 GB file, solved and fully verified by a process that does nothing else."""
    m, n, step = size(1_000_000), size(500), 10_000
    rng = np.random.default_rng(0)
    x = rng.standard_normal(n)
    with tempfile.TemporaryDirectory() as name:
        path = Path(name, "A.h5")
        with h5py.File(path, "w") as file:
            A, b = file.create_dataset("A", (m, n), float), file.create_dataset("b", (m,), float)
            for start in range(0, m, step):
                A[start : start + step] = block = rng.uniform(0.5, 1, (step, n))
                b[start : start + step] = block @ x
        yield ["file, GB", "status", "relative residual", "seconds", "peak memory, MB"]
        yield [figure(path.stat().st_size / 1e9), *in_new_process(_solve_file, path)]


def _solve_file(path: Path) -> list[str]:
    with h5py.File(path) as file:
        b = file["b"][:]
        start = time.perf_counter()
        result = ko_linop.solve(file["A"], b, rtol=RTOL)
        seconds = time.perf_counter() - start
    residual = f"{result.residual_norm / np.linalg.norm(b):.0e}"
    return [result.status.name, residual, figure(seconds), figure(peak_megabytes())]
