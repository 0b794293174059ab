"""Print the named comparisons, or all of them, as Markdown tables."""

import argparse

from ..tables import print_table
from . import (
    cluster,
    damping,
    definite,
    dense,
    easy,
    graphs,
    imaging,
    large,
    libraries,
    loops,
    priors,
    problems,
    regret,
    startup,
    storage,
)

SECTIONS = {
    "fields": regret.many_fields,
    "dependent": regret.dependent_columns,
    "square": regret.square_systems,
    "growth": regret.square_growth,
    "loops": loops.against_own_loops,
    "prices": regret.prices,
    "regressions": problems.dense,
    "sparse": problems.large_sparse,
    "iteration": problems.lsqr_iteration,
    "definite": definite.against_cg,
    "fallback": problems.fallback,
    "graphs": graphs.against_cg,
    "imaging": imaging.against_lsqr,
    "damping": damping.chosen_damping,
    "equations": priors.equations,
    "posed": priors.well_posed,
    "ridge": priors.ridge,
    "penalty": priors.penalty_scale,
    "tv": priors.total_variation,
    "dense": dense.against_lsqr,
    "easy": easy.against_lsqr,
    "disk": large.out_of_core,
    "dask": cluster.against_lsqr,
    "operators": storage.operators,
    "startup": startup.new_process,
    "libraries": libraries.factorisations,
}

parser = argparse.ArgumentParser("python -m asv_benchmarks.compare", description=__doc__)
parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
names = parser.parse_args().sections or list(SECTIONS)
if unknown := set(names) - set(SECTIONS):
    parser.error(f"no such section: {', '.join(sorted(unknown))}")
for name in names:
    print_table(name, SECTIONS[name]())
