"""`make bench`: qctrl beside other tools. Name benchmarks to run only those."""

import importlib
import os
import sys

from qctrl.processes import ONE_THREAD

BENCHMARKS = {
    **dict.fromkeys(["single", "batch", "steps", "gaussian", "nv_center", "scaling"], "engine"),
    **dict.fromkeys(["time_to_learn", "workers"], "learning"),
    "evaluate": "startup",
}


def main(names):
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
    # One thread for every tool, set before any of them is imported.
    os.environ.update(ONE_THREAD, JAX_PLATFORMS="cpu", NPROC="1")
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    rows = []
    for name in names or BENCHMARKS:
        rows += getattr(importlib.import_module(f"tests.benchmarks.{BENCHMARKS[name]}"), name)()
    print("\n| work | qctrl | against | ratio | target |\n|---|---|---|---|---|")
    for row in rows:
        ratio = f"{row.ratio:,.0f}" if row.ratio >= 100 else f"{row.ratio:.3g}"
        target = f"{'≤' if row.at_most else '≥'} {row.target:,g}×{'' if row.met else ', missed'}"
        print(f"| {row.work} | {row.ours} | {row.peers} | {ratio}× | {target} |")


if __name__ == "__main__":
    main(sys.argv[1:])
