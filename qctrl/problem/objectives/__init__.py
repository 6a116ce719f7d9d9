"""What a pulse is scored by."""

from qctrl.problem.objectives import cfi, qfim, robust

__all__ = ["cfi", "qfim", "robust"]
