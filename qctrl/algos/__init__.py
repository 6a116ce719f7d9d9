"""The algorithms that search for a pulse."""

# Importing a module registers its classes, exactly as for a plugin.
from qctrl.algos import cma_es, grape, grape_paper, sequence
from qctrl.algos.conditioned.algorithm import Conditioned
from qctrl.algos.rl import a3c

__all__ = ["Conditioned", "a3c", "cma_es", "grape", "grape_paper", "sequence"]
