"""The built-in parts. Importing a module registers its classes, exactly as for a plugin."""

from qctrl.algos import conditioned, grape, grape_paper
from qctrl.algos.rl import a3c
from qctrl.physics import multiparameter, noise, objectives, pulses, readout, robust, systems

__all__ = [
    "a3c",
    "conditioned",
    "grape",
    "grape_paper",
    "multiparameter",
    "noise",
    "objectives",
    "pulses",
    "readout",
    "robust",
    "systems",
]
