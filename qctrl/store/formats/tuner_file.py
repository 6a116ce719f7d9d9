"""Saves and loads a tuner: its problem, all its batches, and the state of its search."""

from __future__ import annotations

import os
from dataclasses import asdict
from pathlib import Path

from qctrl.core.arguments import checks_types
from qctrl.core.reading import prefixing_errors, translating_parser_errors
from qctrl.lab.tuning.policy_gradient import PolicyGradientState
from qctrl.lab.tuning.tuner import Batch, Tuner, TunerState
from qctrl.problem.problem import Problem
from qctrl.store.formats.tensor_file import (
    check_no_counts_lost,
    load_tensors,
    save_tensors,
    with_prefix,
    without_prefix,
)

# In version 1, contests and the last round had the offsets of a finite difference. Each batch is
# stored with its offsets, so those are read like any others.
FORMAT_VERSION = 2


@checks_types("path", "tuner")
def save_tuner(path: str | os.PathLike[str], tuner: Tuner) -> None:
    """Write the tuner to one file, whole or not at all.

    Args:
        path: the file. Only an earlier save of the same experiment is replaced.
        tuner: the tuner to save. A batch may still be waiting for its counts.
    """
    batches = [batch for batch, _ in tuner.rounds]
    if tuner.pending:
        batches.append(tuner.pending)
    tensors = {f"counts.{index}": counts for index, (_, counts) in enumerate(tuner.rounds)}
    check_no_counts_lost(Path(path), "tuner", FORMAT_VERSION, tensors)
    for index, batch in enumerate(batches):
        tensors |= {f"pulses.{index}": batch.pulses, f"offsets.{index}": batch.offsets}
    state = asdict(tuner._state)
    tensors |= with_prefix("ascent.", state.pop("ascent"))
    tensors["guess"] = tuner.guess
    header = {
        "problem": tuner.problem.spec(),
        "shots": tuner.shots,
        "seed": tuner.seed,
        "state": state,
        "batch_shots": [batch.shots for batch in batches],
    }
    save_tensors(Path(path), "tuner", FORMAT_VERSION, header, tensors)


@checks_types("path")
def load_tuner(path: str | os.PathLike[str]) -> Tuner:
    """Return the tuner as it was saved. It continues exactly as the original would have.

    Args:
        path: a file from `save_tuner`.
    """
    header, tensors = load_tensors(Path(path), "tuner", FORMAT_VERSION)
    with prefixing_errors(path), translating_parser_errors("it is damaged"):
        problem = Problem(**header["problem"])
        tuner = Tuner(problem, tensors["guess"], shots=header["shots"], seed=header["seed"])
        tuner._state = TunerState(
            PolicyGradientState(**without_prefix("ascent.", tensors)), **header["state"]
        )
        for index, shots in enumerate(header["batch_shots"]):
            batch = Batch(tensors[f"pulses.{index}"], tensors[f"offsets.{index}"], shots)
            if f"counts.{index}" in tensors:
                tuner.rounds.append((batch, tensors[f"counts.{index}"]))
            else:
                tuner.pending = batch
    return tuner
