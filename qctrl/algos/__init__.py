"""The algorithms that search for a pulse."""

# Importing a class registers it, exactly as for a plugin.
from qctrl.algos.cma_es import CMA
from qctrl.algos.conditioned.algorithm import Conditioned
from qctrl.algos.grape.algorithm import Grape
from qctrl.algos.grape.paper import PaperGrape
from qctrl.algos.rl.a3c import A3C
from qctrl.algos.sequence.algorithm import StandardSequence

__all__ = ["A3C", "CMA", "Conditioned", "Grape", "PaperGrape", "StandardSequence"]
