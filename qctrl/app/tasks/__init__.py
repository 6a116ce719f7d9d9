"""One module for each option of `task=`."""

from qctrl.app.tasks import (
    estimate,
    evaluate,
    export,
    fit,
    generate,
    optimize,
    report,
    tune,
    ui,
    upload,
)

__all__ = [
    "estimate",
    "evaluate",
    "export",
    "fit",
    "generate",
    "optimize",
    "report",
    "tune",
    "ui",
    "upload",
]
