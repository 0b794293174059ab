"""The thresholds of ``method="auto"``, each with its reason. The unit costs are in `costs`."""

#: Projections need a few dozen times n steps. With this many rows for each column, and no more than
#: so many sweeps, that is less work than LSQR's.
TALL, KO_SWEEPS = 4, 12
#: Any useful tolerance needs the error to fall by e this many times.
E_FOLDS = 10
#: With fewer entries than this, LSQR is done before another method has started.
FEW_ENTRIES = 10_000
#: A factor that takes this many nanoseconds is done before anything else has started, or compiled.
SMALL = 3e5
#: LSQR, with its checks, seldom needs fewer passes than this.
FEWEST_ITERATIONS = 12
#: LSQR speeds up as it goes, so a forecast is believed only up to this many times the iterations
#: that it rests on. That is also the most that a switch in error can lose.
FORECAST_REACH = 12
#: For the same reason a forecast is taken to be too long by this factor.
FORECAST_BIAS = 1.5
#: LSQR's first review comes no later than this, so that a forecast has a history.
FIRST_REVIEW = 32
#: With `atol` above the tolerance of `rtol`, the caller is regularising by stopping at the noise. A
#: factor would go straight past that point, so LSQR first gets this many iterations.
REGULARISING_ITERATIONS = 512
#: With this few columns, or rows, a factor costs so little that it always checks LSQR's estimate.
FEW_COLUMNS = 100
#: So it does for dense rows if it takes no more nanoseconds than this. Small sparse systems are
#: solved too quickly for that to go unnoticed.
UNNOTICED = 5e6
#: Beyond so many iterations, LSQR is converging so slowly that forecasts keep falling short, and it
#: goes on only if the whole run is to beat a factor. Without a factor, this is its whole allowance,
#: since scaling the columns takes a second solve to show that it was safe.
MANY_ITERATIONS = 256
#: That second solve is repaid if the norms of the columns differ by more than this factor.
UNEVEN = 16
#: Damping of this share of the largest column's norm leaves no dependency to speak of.
FIRM = 1e-3
#: Scaling the rows of a wide A needs no second solve, so it is repaid by this factor between their
#: norms, unless LSQR finishes in so many iterations without.
UNEVEN_ROWS, QUICK_ITERATIONS = 4, 16
#: SciPy's dense solvers take about a second for so many columns, with one bound each or with two.
NNLS_COLUMNS, BVLS_COLUMNS = 1000, 200
#: With `quantile` a factor tells whether the kept rows determine x, which is worth so many passes.
RANK_PASSES = 100
