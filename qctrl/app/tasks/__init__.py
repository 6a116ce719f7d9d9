"""One module for each option of `task=`."""

from qctrl.app.tasks import evaluate, generate, optimize, report, ui, upload

__all__ = ["evaluate", "generate", "optimize", "report", "ui", "upload"]
