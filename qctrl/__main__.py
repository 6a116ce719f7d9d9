"""`python -m qctrl`."""

import sys

from qctrl.app.cli import run

if __name__ == "__main__":
    sys.exit(run(sys.argv[1:]))
