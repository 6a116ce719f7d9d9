"""The objectives that score a pulse. Importing this package registers them."""

from qctrl.problem.objectives import bayes, cfi, qfim, robust

__all__ = ["bayes", "cfi", "qfim", "robust"]
