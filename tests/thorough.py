"""The quick and the long form of the statistical tests. `make test-thorough` runs the long one."""

import os

import numpy as np
from scipy.stats import binom

IS_THOROUGH = os.environ.get("QCTRL_THOROUGH") == "1"

# An interval of two standard errors must hold the exact value this often.
LOWEST_COVERAGE = 0.90
HIGHEST_COVERAGE = 0.99


def seeds(quick, thorough):
    """Return the seeds of the form that is being run."""
    return range(thorough if IS_THOROUGH else quick)


def assert_calibrated(name, covered):
    """Assert that 90% to 99% of the intervals held the exact value, and print the count.

    The quick form has too few trials to measure a share so finely. It fails if a calibrated
    interval would give such a count less than once in twenty times.
    """
    hits = int(np.sum(covered))
    trials = np.size(covered)
    report = f"{name}: {hits} of {trials} intervals hold the exact value ({hits / trials:.1%})"
    print(report)
    if IS_THOROUGH:
        assert LOWEST_COVERAGE <= hits / trials <= HIGHEST_COVERAGE, report
    else:
        assert binom.cdf(hits, trials, LOWEST_COVERAGE) > 0.05, report
        assert binom.sf(hits - 1, trials, HIGHEST_COVERAGE) > 0.05, report
