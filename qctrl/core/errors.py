"""The failures that users are meant to read. Anything else that is raised is a bug."""

from __future__ import annotations

import math
import traceback
from pathlib import Path
from typing import Any


class QctrlError(Exception):
    """A failure whose message is complete, so that it needs no traceback.

    If it ended an optimisation, `result` is the `Result` of the best pulse found before it did.
    """

    result: Any = None


class InputError(QctrlError, ValueError):
    """Input that breaks a rule. The message names the key or file, the rule and the value."""


class FolderTaken(InputError):
    """A job's folder holds a different run."""


class StorageError(QctrlError, OSError):
    """A file or the tracking store could not be written."""


class TrainingError(QctrlError, RuntimeError):
    """An optimisation that broke down. `result` holds the best pulse found before it did."""


class Interrupted(KeyboardInterrupt):
    """An optimisation that was told to stop. `result` holds the best pulse found so far."""

    result: Any = None


def brief(value: Any, limit: int = 70) -> str:
    """Return `value` as a user would type it, on one line and cut to `limit` characters."""
    if math.prod(shape := getattr(value, "shape", ())) > 16:
        return f"an array of shape {shape}"
    if hasattr(value, "magnitude") and hasattr(value, "units"):  # A pint Quantity.
        return f"{brief(value.magnitude, limit)} {value.units:~C}"
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return f"{value:.12g}"
    text = " ".join(str(list(value) if isinstance(value, tuple) else value).split())
    return text if len(text) <= limit else text[: limit - 1] + "…"


def cause_of(error: BaseException) -> str:
    """Return an exception's message or, if that is empty, its type and where it was raised."""
    if message := str(error).strip():
        return message
    frames = traceback.extract_tb(error.__traceback__)
    place = f" in {frames[-1].name}() of {Path(frames[-1].filename).name}" if frames else ""
    return f"{type(error).__name__}{place}"


def cause_with_type(error: BaseException) -> str:
    """Return the cause of an unexpected exception, preceded by the name of its type."""
    return f"{type(error).__name__}: {error}" if str(error).strip() else cause_of(error)


def missing_extra(feature: str, extra: str) -> str:
    """Return the message for a feature whose optional dependencies are not installed."""
    return f'{feature} needs the {extra} extra; in a clone of qctrl, run: pip install ".[{extra}]"'
