"""Runs any algorithm: records its curve, keeps its checkpoint, and rescues its best result."""

from __future__ import annotations

import dataclasses
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from qctrl.algos.base import Algorithm, Context, FromPolicy, Progress, scattered_pulses
from qctrl.algos.diagnostics import warn_if_drift_dominates, warn_of_weak_controls, with_warnings
from qctrl.algos.grape.measurement_search import quantum_problem
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, Interrupted, StorageError, TrainingError
from qctrl.core.registry import name_of, spec_of
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem
from qctrl.problem.resampling import moved_to
from qctrl.problem.result import Result
from qctrl.runner.history import History
from qctrl.store.formats.checkpoint_file import Checkpoint, load_checkpoint, save_checkpoint
from qctrl.store.formats.pulse_file import PULSE_FILE, load_pulse
from qctrl.store.formats.run_folder import RESULT_FILE, load_result
from qctrl.store.mlflow.lookup import find_policy

CHECKPOINT_SECONDS = 10.0


class Optimization:
    """One run of an algorithm. The constructor checks all the input, and `run` does the work."""

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm,
        seed: int,
        guess: Any = None,
        resume_from: Path | None = None,
        initial_policy: Policy | None = None,
        tracking_uri: str | None = None,
    ) -> None:
        self.problem = problem
        self.algorithm = algorithm
        self.seed = seed
        if not algorithm.varies_measurement:
            problem.check_measurement()
        algorithm.check(problem)
        self.identity = {**problem.spec(), "algo": spec_of(algorithm), "seed": seed}
        for key in algorithm.may_change_on_resume:
            del self.identity["algo"][key]
        self.history = History()
        self._state = None
        self._latest: Progress | None = None
        if resume_from is not None and resume_from.exists():
            saved = load_checkpoint(resume_from, self.identity)
            self.history = History(saved.history)
            self._state = saved.state
            guess = saved.guess
        elif guess is None and algorithm.guess_file is not None:
            guess = _load_guess(algorithm.guess_file, problem)
        elif guess is None:
            guess = algorithm.starting_pulse(problem)
        self.guess = None if guess is None else self._checked_guess(guess)
        self._check_identifiable()
        self.initial_policy = None
        if isinstance(algorithm, FromPolicy) and self._state is None:
            if algorithm.init_policy is not None:
                initial_policy = find_policy(
                    "algo.init_policy", algorithm.init_policy, tracking_uri
                )
            if initial_policy is not None:
                algorithm.check_initial_policy(problem, initial_policy)
            self.initial_policy = initial_policy

    def run(
        self,
        progress: Callable[[Progress], None] | None = None,
        checkpoint: Path | None = None,
        checkpoint_seconds: float = CHECKPOINT_SECONDS,
    ) -> Result:
        """Return the algorithm's result, and save the `checkpoint` every `checkpoint_seconds`.

        If the run is interrupted or fails, the exception carries the best result so far.
        """
        warn_of_weak_controls(self.problem)
        self._started = time.perf_counter() - self.history.seconds
        # A resumed run saves at once, since its checkpoint may go to a new place.
        next_save = time.perf_counter() + checkpoint_seconds * (self._state is None)

        def record(event: Progress) -> None:
            nonlocal next_save
            self._latest = event
            now = time.perf_counter()
            self.history.add(event, now - self._started)
            if now >= next_save:
                self._save(checkpoint)
                next_save = time.perf_counter() + checkpoint_seconds
            if progress is not None:
                progress(event)

        context = Context(
            seed=self.seed,
            progress=record,
            guess=self.guess,
            state=self._state,
            policy=self.initial_policy,
        )
        try:
            result = self.algorithm.run(self.problem, context)
        except KeyboardInterrupt:
            interrupted = Interrupted()
            interrupted.result = self._rescue("interrupted", checkpoint)
            raise interrupted from None
        except (TrainingError, StorageError) as error:
            error.result = self._rescue(f"failed: {error}", checkpoint)
            raise
        result = self._complete(result, result.stop_reason)
        warn_if_drift_dominates(result)
        return with_warnings(result)

    def _check_identifiable(self) -> None:
        """Raise InputError if the unknowns cannot be estimated together under any pulse.

        What no random pulse can estimate, no optimised one can.
        """
        problem = self.problem
        if len(problem.unknown_values) == 1:
            return
        if self.algorithm.varies_measurement:
            problem = quantum_problem(problem)
        random = np.random.default_rng(0)
        pulses = scattered_pulses(problem, 3, random)
        if self.algorithm.varies_probe:
            ket = random.normal(size=(problem.dynamics.space.probe_levels, 2)) @ [1, 1j]
            problem = problem.replace(system=problem.system.with_probe(ket))
        spots = [
            problem.objective.blind_spot(problem, problem.simulator.final_at_points(pulse[None]))
            for pulse in pulses
        ]
        if all(spots):
            raise InputError(
                f"objective={name_of(problem.objective)}: under any pulse {spots[0]}; "
                "leave one out of `unknowns`"
            )

    def _checked_guess(self, guess: Any) -> Array:
        if not self.algorithm.takes_guess:
            raise InputError(f"algo={name_of(self.algorithm)} does not start from a guess")
        if isinstance(guess, Result):
            guess = moved_to(self.problem, guess.problem, guess.pulse, "the guess")
        return self.problem.within_bounds(guess, "the guess (algo.init_file)")

    def _save(self, file: Path | None) -> None:
        """Write the latest state to `file`, if there is a file and the algorithm gives a state."""
        if file is not None and self._latest is not None and self._latest.state is not None:
            state = self._latest.state()
            save_checkpoint(
                file, Checkpoint(state, self.history.columns(), self.guess), self.identity
            )

    def _rescue(self, stop_reason: str, checkpoint: Path | None) -> Result | None:
        """Save a checkpoint and return the best result so far, or None if there is none yet."""
        if self._latest is None:
            return None
        try:
            self._save(checkpoint)
        except StorageError as error:
            stop_reason += "" if str(error) in stop_reason else f"; {error}"
        return self._complete(self._latest.best(), stop_reason)

    def _complete(self, result: Result, stop_reason: str) -> Result:
        """Return `result` with its pulse checked, and with the run's history, time and seed."""
        subject = f"the pulse from algo={name_of(self.algorithm)}"
        pulse = self.problem.confined(self.problem.checked_pulse(result.pulse, subject))
        changes_problem = self.algorithm.varies_probe or self.algorithm.varies_measurement
        return dataclasses.replace(
            result,
            pulse=pulse,
            stop_reason=stop_reason,
            history=self.history.columns(),
            seconds=time.perf_counter() - self._started,
            seed=self.seed,
            given=self.problem if changes_problem else None,
        )


def _load_guess(path: Path, problem: Problem) -> Array:
    """Return the pulse in a file or a run folder. That of a run may be on another time grid."""
    try:
        return load_pulse(path, problem)
    except InputError:
        folder = path.parent if path.name == PULSE_FILE else path
        if not os.path.isfile(folder / RESULT_FILE):  # noqa: PTH113 (a long name does not raise)
            raise
        earlier = load_result(folder)
        if earlier.problem.time == problem.time:
            raise
    return moved_to(problem, earlier.problem, earlier.pulse, f"algo.init_file={path}")
