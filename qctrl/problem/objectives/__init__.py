"""The objectives that score a pulse. Importing this package registers them."""

from qctrl.problem.objectives import cfi, qfim, robust

__all__ = ["cfi", "qfim", "robust"]
