"""`make bench`: qctrl beside other tools. Name benchmarks to run only those."""

import importlib
import os
import sys

from threadpoolctl import threadpool_limits

from qctrl.core.processes import ONE_THREAD

BENCHMARKS = {
    **dict.fromkeys(
        [
            "single",
            "batch",
            "spins",
            "dense",
            "nv_center",
            "gaussian",
            "lab_frame",
            "threads",
            "steps",
            "scaling",
        ],
        "engine",
    ),
    "ensemble": "ensemble",
    "many_spins": "many_spins",
    "long_pulses": "long_pulses",
    **dict.fromkeys(["time_to_learn", "workers"], "learning"),
    "evaluate": "startup",
}
ON_ALL_CORES = {"workers", "threads"}


def main(names):
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
    # One thread for every tool: NumPy is loaded already, and the others are still to come.
    threadpool_limits(1)
    os.environ.update(ONE_THREAD, JAX_PLATFORMS="cpu", NPROC="1")
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    from tests.benchmarks.timing import pin

    cores = os.sched_getaffinity(0)
    rows = []
    try:
        for name in names or BENCHMARKS:
            pin(cores if name in ON_ALL_CORES else {max(cores)})
            rows += getattr(importlib.import_module(f"tests.benchmarks.{BENCHMARKS[name]}"), name)()
    finally:  # A failure or Ctrl-C keeps the rows that were measured.
        print_table(rows)


def print_table(rows):
    print("\n| work | qctrl | against | ratio |\n|---|---|---|---|")
    for row in rows:
        ratio = f"{row.ratio:,.0f}" if row.ratio >= 100 else f"{row.ratio:.3g}"
        print(f"| {row.work} | {row.ours} | {row.peers} | {ratio}× |")


if __name__ == "__main__":
    main(sys.argv[1:])
