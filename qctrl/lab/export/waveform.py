"""The samples that an instrument is given to write."""

from __future__ import annotations

import re
from dataclasses import dataclass

from qctrl.core.arrays import Array
from qctrl.problem.problem import Problem

_MAX_NAME_LENGTH = 48


@dataclass(frozen=True, kw_only=True, eq=False)
class Waveform:
    """A pulse as samples, each of which is held until the next. Sample 0 starts at t = 0."""

    samples: Array
    """The outputs (samples, controls), from −1 to 1 in units of full scale.

    They are resampled, quantised and padded already, and Q has the instrument's sign.
    """
    steps: Array
    """The pulse's own amplitudes (steps, controls), in the same units and with the same sign."""
    sample_rate: float
    """The number of samples in the problem's unit of time."""
    problem: Problem
    iq: tuple[int, int | None]
    """The columns of I and Q. There is no Q if the system has only one control."""
    name: str
    """A name for the pulse that is safe in any program: `qctrl_`, then letters, digits and _."""

    @property
    def controls(self) -> list[str]:
        """The name of each column, such as `u_x`. These names are safe in any program too."""
        return list(self.problem.columns[: self.problem.control_count])

    @property
    def used_columns(self) -> list[int]:
        """The columns that need an output: I, Q, and then each other one that is not all zero."""
        iq = [column for column in self.iq if column is not None]
        others = (column for column in range(len(self.controls)) if column not in iq)
        return iq + [column for column in others if self.samples[:, column].any()]


def identifier(text: str) -> str:
    """Return a name for `text` that cannot be a keyword or code in any language."""
    words = re.findall(r"[A-Za-z0-9]+", text)
    return "_".join(["qctrl", *(words or ["pulse"])])[:_MAX_NAME_LENGTH].rstrip("_")
