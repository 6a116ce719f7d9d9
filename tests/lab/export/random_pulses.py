"""Results with seeded random pulses, for the tests of instruments with analogue outputs."""

import numpy as np

import qctrl

FULL_SCALE = 4.0
HOSTILE_NAME = '../"); playWave(ones(32)); /*\n{core} é'
# These are no identifiers, or are keywords, or are like the names in the files.
AWKWARD_CONTROLS = ("1", "class", "x_y", "x", "u_x", "RATE", "wave")


def random_result(controls=("x", "y", "z"), dt=0.005, steps=7, unit="us", unused=(), pulse=None):
    """Return the result of a pulse within `FULL_SCALE`, in which the `unused` columns are zero."""
    system = {
        "name": "custom",
        "parameters": {"omega": {"value": 1.0, "generator": "Z/2"}},
        "controls": {name: "XYZ"[index % 3] for index, name in enumerate(controls)},
        "probe": (1, 0),
    }
    problem = qctrl.Problem(
        system=system,
        time={"dt": dt, "total": dt * steps},
        units={"time": unit},
        pulse=pulse or "square",
    )
    amplitudes = np.random.default_rng(0).uniform(-2.5, 2.5, (steps, len(controls)))
    amplitudes[:2] = 0
    amplitudes[:2, 0] = FULL_SCALE, -FULL_SCALE
    amplitudes[:, list(unused)] = 0
    values = problem.no_control()  # A shaped pulse also has widths.
    values[:, : len(controls)] = amplitudes
    return qctrl.evaluate(problem, values)


def held(result, per_step, length):
    """Return a square pulse as `length` samples in units of full scale, with zeros at the end."""
    samples = result.pulse.repeat(per_step, axis=0) / FULL_SCALE
    return np.pad(samples, [(0, length - len(samples)), (0, 0)])
