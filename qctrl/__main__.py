"""`python -m qctrl`."""

import gc
import sys

from qctrl.app.cli import run

if __name__ == "__main__":
    # Importing MLflow, numba and matplotlib makes a million objects that are never freed. Searching
    # them for garbage, as they load and again at exit, would take a quarter of a short job.
    gc.set_threshold(200_000)
    status = run(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
