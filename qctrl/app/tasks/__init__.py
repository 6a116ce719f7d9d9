"""One module for each option of `task=`."""

from qctrl.app.tasks import estimate, evaluate, export, generate, optimize, report, tune, ui, upload

__all__ = [
    "estimate",
    "evaluate",
    "export",
    "generate",
    "optimize",
    "report",
    "tune",
    "ui",
    "upload",
]
