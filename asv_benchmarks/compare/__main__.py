"""Print the named comparisons, or all of them, as Markdown tables."""

import argparse

from ..tables import print_table
from . import cluster, dense, large, peers, problems, real, startup, steps, storage, tomography

SECTIONS = {
    "regressions": problems.dense,
    "sparse": problems.large_sparse,
    "iteration": problems.lsqr_iteration,
    "large": large.sparse_scaling,
    "disk": large.out_of_core,
    "dense": dense.against_lsqr,
    "peers": peers.speedups,
    "kaczmarz": peers.kaczmarz_package,
    "startup": startup.new_process,
    "noisy": dense.noisy,
    "depth": dense.depth,
    "real": real.collection,
    "learning": real.learning,
    "steps": steps.row_steps,
    "sweeps": steps.sparse_sweeps,
    "scaling": steps.scaling,
    "operators": storage.operators,
    "hdf5": storage.large_hdf5,
    "ct": tomography.reconstruction,
    "dask": cluster.against_lsqr,
}

parser = argparse.ArgumentParser("python -m asv_benchmarks.compare", description=__doc__)
parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
names = parser.parse_args().sections or list(SECTIONS)
if unknown := set(names) - set(SECTIONS):
    parser.error(f"no such section: {', '.join(sorted(unknown))}")
for name in names:
    print_table(name, SECTIONS[name]())
