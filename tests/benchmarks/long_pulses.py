"""How the set-up and a gradient of `nv_ac` grow with its length."""

from functools import partial

import qctrl
from tests.benchmarks.timing import tenfold
from tests.engine.problems import nv_ac_with_xy8

STEPS_PER_MICROSECOND = 20


def long_pulses():
    def set_up(steps):
        # A new problem keeps nothing of the last one. The set-up ends with its realisations.
        spec = nv_ac_with_xy8(steps // STEPS_PER_MICROSECOND)[0].spec()
        return lambda: qctrl.Problem(**spec).simulator.engine.drawn

    def gradient(steps):
        return partial(qctrl.score_and_gradient, *nv_ac_with_xy8(steps // STEPS_PER_MICROSECOND))

    for steps in (160, 1600):
        yield from tenfold("the set-up of nv_ac", set_up, steps)
        yield from tenfold("a gradient of nv_ac", gradient, steps)
