"""The built-in parts. Importing a module registers its classes, exactly as for a plugin."""

from qctrl.algos import conditioned, grape, grape_paper
from qctrl.algos.rl import a3c
from qctrl.physics import noise, pulses, systems
from qctrl.problem.objectives import cfi, qfim, robust

__all__ = [
    "a3c",
    "cfi",
    "conditioned",
    "grape",
    "grape_paper",
    "noise",
    "pulses",
    "qfim",
    "robust",
    "systems",
]
