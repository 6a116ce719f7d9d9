"""Scans of known sensors, which the engine simulates step by step or a formula gives exactly."""

from functools import cache

import numpy as np

import qctrl

CYCLES = {
    "ramsey": [],
    "hahn": [0],
    "cpmg": [0],
    "xy4": [0, 1, 0, 1],
    "xy8": [0, 1, 0, 1, 1, 0, 1, 0],
}
# The models that fit `exact_static_scans`, with values that are far from the truth.
STATIC_START = qctrl.Static(sigma=1, label="bath") + qctrl.Static(
    sigma=0.01, controls=["x", "y"], label="drive"
)


def sensor(noise="none", pi_time=None, probe=(1, 1), detuning=0.0, **keys):
    system = qctrl.CustomSystem(
        parameters={"b": {"value": detuning, "generator": "Z/2"}},
        controls={"x": "X/2", "y": "Y/2"},
        probe=list(probe),
    )
    pulse = qctrl.Square() if pi_time is None else qctrl.Square(max_amplitude=np.pi / pi_time)
    return qctrl.Problem(system=system, noise=noise, pulse=pulse, **keys)


@cache
def coherences(noise, sequence, pulses, dt, steps, detuning=0.0, rabi_rate=0.0, count=8192):
    """Return the times and the coherence. A π pulse lasts 2 dt.

    Each of `steps` is the number of steps between the middles of two π pulses, or in a whole
    Ramsey or Rabi shot.
    """
    values = []
    totals = dt * np.array(steps) * max(pulses, 1)
    for spacing, total in zip(steps, totals, strict=True):
        probe = (1, 0) if sequence == "rabi" else (1, 1)
        problem = sensor(noise, 2 * dt, probe, detuning, time={"dt": dt, "total": total})
        pulse = problem.no_control()
        pulse[:, 0] = rabi_rate
        for index, axis in enumerate(np.resize(CYCLES.get(sequence, []), pulses)):
            middle = index * spacing + spacing // 2
            pulse[middle - 1 : middle + 1, axis] = np.pi / (2 * dt)
        bloch = problem.simulator.drawn(count, spacing).final(pulse[None])[0, 0]
        values.append(bloch[2 if sequence == "rabi" else 0])
    return totals, np.array(values)


def measured(random, noise, sequence, pulses, dt, steps, error=0.01, **keys):
    """Return a `Scan` of `coherences` with normal errors."""
    times, values = coherences(noise, sequence, pulses, dt, tuple(steps), **keys)
    values = values + error * random.normal(size=len(values))
    return qctrl.Scan(sequence=sequence, pulses=pulses, times=times, values=values, errors=error)


def exact_static_scans(spread, drive_error, rabi_rate):
    """Return a Rabi and a Ramsey scan under a static detuning and drive error, with no shot noise.

    The Rabi formula is averaged by Gauss–Hermite quadrature.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    weights /= weights.sum()
    detunings = spread * nodes[:, None]
    drives = rabi_rate * (1 + drive_error * nodes)
    speeds = np.hypot(detunings, drives)
    times = 0.02 * np.arange(1, 60)
    rabi = [
        weights @ ((detunings**2 + drives**2 * np.cos(speeds * time)) / speeds**2) @ weights
        for time in times
    ]
    ramsey = np.exp(-((spread * times / 2) ** 2) / 2)
    return [
        qctrl.Scan(sequence="rabi", times=times, values=rabi, errors=0.01),
        qctrl.Scan(sequence="ramsey", times=times / 2, values=ramsey, errors=0.01),
    ]
