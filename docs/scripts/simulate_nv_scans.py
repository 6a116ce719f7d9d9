"""Writes the example scans of the NV tutorial. Run it from the root of a checkout:

python -m docs.scripts.simulate_nv_scans
"""

from pathlib import Path

import numpy as np

from tests.lab.export.test_whole_path import NOISE, RABI_RATE
from tests.lab.fitting.simulated_scans import coherences

FOLDER = Path("docs/data/nv_scans")
ERROR = 0.0015


def save(name, axis, times, coherence, random):
    """Write the fluorescence of a scan, whose `times` are in µs."""
    signal = random.normal(0.85 + 0.15 * coherence, ERROR)
    table = np.column_stack([1000 * times, signal, np.full(len(times), ERROR)])
    header = f"{axis} (ns),signal,error"
    np.savetxt(FOLDER / name, table, ["%g", "%.4f", "%g"], ",", header=header, comments="")


def main():
    FOLDER.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(0)
    rabi = coherences(NOISE, "rabi", 0, 0.02, tuple(range(1, 60)), rabi_rate=RABI_RATE)
    ramsey = coherences(NOISE, "ramsey", 0, 0.01, tuple(range(1, 70, 2)), detuning=25.0)
    totals, echo = coherences(NOISE, "hahn", 1, 0.05, tuple(range(4, 130, 4)))
    times, train = coherences(NOISE, "xy8", 8, 0.05, tuple(range(4, 48, 2)))
    save("rabi.csv", "time", *rabi, random)
    save("ramsey.csv", "time", *ramsey, random)
    save("echo.csv", "tau", totals / 2, echo, random)
    save("xy8.csv", "time", times / 8, train, random)


if __name__ == "__main__":
    main()
