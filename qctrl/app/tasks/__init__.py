"""One module for each option of `task=`."""

from qctrl.app.tasks import evaluate, generate, optimize, ui, upload

__all__ = ["evaluate", "generate", "optimize", "ui", "upload"]
