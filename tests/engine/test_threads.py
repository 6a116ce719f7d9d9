"""Large batches in threads."""

import os
import threading

import numpy as np
import pytest

import qctrl
from qctrl.core.processes import CORES_VARIABLE, machine_cores
from tests.engine.problems import chain


class Spy(qctrl.Objective):
    def information_and_cotangent(self, problem, states):
        THREADS.add(threading.get_ident())
        return (states**2).sum(axis=(1, 2, 3)), 2 * states


THREADS = set()


@pytest.mark.parametrize("problem", [qctrl.Problem(objective=Spy()), chain(4, 0, objective=Spy())])
def test_threads_keep_to_the_cores_and_change_no_digit(problem, monkeypatch):
    shape = (2048 if problem.control_count == 3 else 64, *problem.no_control().shape)
    pulses = np.random.default_rng(0).uniform(-1, 1, shape)
    answers = []
    for cores in (1, 2, 64):
        monkeypatch.setitem(os.environ, CORES_VARIABLE, str(cores))
        THREADS.clear()
        answers.append(qctrl.score_and_gradient(problem, pulses))
        assert len(THREADS) <= min(cores, machine_cores())
        assert (threading.get_ident() in THREADS) == (min(cores, machine_cores()) == 1)
    for answer in answers[1:]:
        assert all(map(np.array_equal, answer, answers[0]))
