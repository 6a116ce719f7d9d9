"""F and its gradient for 50 spins with local noise, beside F alone from `qutip.piqs`."""

from functools import partial

import numpy as np

import qctrl
from tests.benchmarks.timing import Row, duration, medians
from tests.piqs import PULSE, Piqs

SPINS = 50


def many_spins():
    problem = qctrl.load_problem("experiment=noisy_spins", f"system.spins={SPINS}")
    ours = partial(qctrl.score_and_gradient, problem, PULSE)
    peer = partial(Piqs(SPINS).qfi, PULSE)
    assert np.isclose(ours()[0], peer(), rtol=1e-5)
    times = medians({"qctrl": ours, "peer": peer}, turns=3)
    yield Row(
        f"F and its gradient, {SPINS} noisy spins",
        duration(times["qctrl"]),
        f"qutip.piqs with SciPy, F alone, {duration(times['peer'])}",
        times["peer"] / times["qctrl"],
    )
