"""Print the named comparisons, or all of them, as Markdown tables."""

import argparse

from ..tables import print_table
from . import (
    cluster,
    concurrency,
    definite,
    dense,
    easy,
    estimates,
    features,
    graphs,
    imaging,
    large,
    libraries,
    priors,
    problems,
    real,
    regret,
    startup,
    steps,
    storage,
    tomography,
)

SECTIONS = {
    "regret": regret.stand_ins,
    "fields": regret.fields,
    "prices": regret.prices,
    "regressions": problems.dense,
    "sparse": problems.large_sparse,
    "iteration": problems.lsqr_iteration,
    "definite": definite.against_cg,
    "fallback": problems.fallback,
    "graphs": graphs.against_cg,
    "imaging": imaging.against_lsqr,
    "stacks": imaging.stacks,
    "blocks": imaging.ct_race,
    "estimates": estimates.regressions,
    "damping": estimates.chosen_damping,
    "equations": priors.equations,
    "posed": priors.well_posed,
    "ridge": priors.ridge,
    "penalty": priors.penalty_scale,
    "tv": priors.total_variation,
    "real": real.collection,
    "dense": dense.against_lsqr,
    "easy": easy.against_lsqr,
    "direct": easy.against_direct,
    "robust": features.robust,
    "bounds": features.bounded,
    "many": features.many,
    "concurrency": concurrency.four_at_once,
    "sweeps": steps.sparse_sweeps,
    "ct": tomography.reconstruction,
    "large": large.sparse_scaling,
    "growth": large.graph_scaling,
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
