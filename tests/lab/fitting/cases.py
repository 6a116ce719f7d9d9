"""A true noise of each kind, with scans that show it, and a start that is far from it."""

from typing import NamedTuple

import numpy as np

import qctrl
from tests.lab.fitting.simulated_scans import measured

DT = 0.05
RAMSEY = ("ramsey", 0, range(2, 82, 3))
HAHN = ("hahn", 1, range(4, 324, 16))
CPMG = ("cpmg", 8, range(4, 52, 4))


class Case(NamedTuple):
    noise: qctrl.Noise
    start: qctrl.Noise
    truth: dict
    plans: list
    keys: dict = {}  # noqa: RUF012

    def scans(self, random):
        return [
            measured(random, self.noise, sequence, pulses, DT, steps, **self.keys)
            for sequence, pulses, steps in self.plans
        ]


class Damped(qctrl.ClassicalNoise):
    """A plugin's noise, of which the fit knows only the correlation."""

    size: float = 1.0
    frequency: float = 1.0
    memory: float = 1.0

    def correlation(self, lags):
        return self.size**2 * np.cos(self.frequency * lags) * np.exp(-lags / self.memory)


LINE_SCANS = [("xy8", 8, range(8, 50, 2)), ("xy8", 16, range(12, 40, 2))]
CASES = {
    "dephasing": Case(
        qctrl.Dephasing(gamma=0.15, theta=0),
        qctrl.Dephasing(gamma=500, theta=0),
        {"dephasing.gamma": 0.15},
        [HAHN],
    ),
    "tilted dephasing": Case(
        qctrl.Dephasing(gamma=0.8), qctrl.Dephasing(), {"dephasing.gamma": 0.8}, [RAMSEY, HAHN]
    ),
    "emission": Case(
        qctrl.Emission(gamma_plus=0.3),
        qctrl.Emission(gamma_plus=1e-5),
        {"emission.gamma_plus": 0.3},
        [HAHN, CPMG],
    ),
    "relaxation": Case(
        qctrl.Relaxation(t2=7), qctrl.Relaxation(t2=1e4), {"relaxation.t2": 7}, [RAMSEY, HAHN]
    ),
    "static": Case(qctrl.Static(sigma=0.9), qctrl.Static(), {"static.sigma": 0.9}, [RAMSEY, HAHN]),
    "lorentzian": Case(
        qctrl.Lorentzian(width=0.6), qctrl.Lorentzian(), {"lorentzian.width": 0.6}, [RAMSEY, HAHN]
    ),
    "ornstein_uhlenbeck": Case(
        qctrl.OrnsteinUhlenbeck(sigma=0.7, tau=6),
        qctrl.OrnsteinUhlenbeck(sigma=0.001, tau=0.001),
        {"ornstein_uhlenbeck.sigma": 0.7, "ornstein_uhlenbeck.tau": 6},
        [RAMSEY, HAHN, CPMG],
    ),
    "telegraph": Case(
        qctrl.Telegraph(amplitude=1.5, rate=0.2),
        qctrl.Telegraph(),
        {"telegraph.amplitude": 1.5, "telegraph.rate": 0.2},
        [RAMSEY, HAHN],
    ),
    "spectral_line": Case(
        qctrl.SpectralLine(sigma=0.2, center=2.7, width=0.15),
        qctrl.SpectralLine(),
        {"spectral_line.sigma": 0.2, "spectral_line.center": 2.7, "spectral_line.width": 0.15},
        LINE_SCANS,
    ),
    "spectrum": Case(
        qctrl.Spectrum(amplitude=0.2, exponent=1.2, low=0.05, high=10),
        qctrl.Spectrum(amplitude=30, low=0.05, high=10),
        {"spectrum.amplitude": 0.2, "spectrum.exponent": 1.2},
        [("hahn", 1, range(4, 164, 16)), ("cpmg", 4, range(4, 52, 6))],
    ),
    "discrete": Case(
        qctrl.Discrete(values=[-3, 0, 3]) + qctrl.Static(sigma=0.4),
        qctrl.Discrete(values=[-1, 0, 1]) + qctrl.Static(),
        {"discrete.splitting": 3, "static.sigma": 0.4, "detuning": 7},
        [("ramsey", 0, range(1, 100, 2))],
        {"detuning": 7.0},
    ),
    "plugin": Case(
        Damped(size=0.25, frequency=3.1, memory=6),
        Damped(),
        {"Damped.size": 0.25, "Damped.frequency": 3.1, "Damped.memory": 6},
        LINE_SCANS,
    ),
    "strong bath and finite pulses": Case(
        qctrl.OrnsteinUhlenbeck(sigma=3.6, tau=25),
        qctrl.OrnsteinUhlenbeck(),
        {"ornstein_uhlenbeck.sigma": 3.6, "ornstein_uhlenbeck.tau": 25},
        [("ramsey", 0, range(1, 16)), ("xy4", 16, range(4, 28, 2))],
    ),
}
