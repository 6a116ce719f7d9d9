"""The exact figures of merit of a drawn case, from the reference solver and in qctrl's units."""

from functools import cached_property

import numpy as np

from tests.combinations.solver import classical_fisher_matrix, final_states, quantum_fisher_matrix

PULSE_STEP = 1e-4
TRAPEZOID = np.array([0.25, 0.5, 0.25])


class ExactFigures:
    def __init__(self, case, pulse=None):
        self.case = case
        self.pulse = case.pulse if pulse is None else pulse
        self.is_single = len(case.unknowns) == 1

    @cached_property
    def states(self):
        """The final states at the centre and then, for one unknown, at the window's edges."""
        return self._states([self.pulse], with_edges=self.is_single)[0]

    @property
    def qfim(self):
        return quantum_fisher_matrix(self.states[0]) * self.case.unit**2

    @property
    def window(self):
        """F(T)/T at the three points of the window."""
        return self._qfi_over_window(self.states) * self.case.unit / self.case.total

    @property
    def information(self):
        return self._information(self.states) * self.case.unit**2

    @property
    def objective_value(self):
        return self.information if self.is_single else 1 / self.information

    @property
    def score(self):
        return self.information - self._penalty(self.pulse) * self.case.unit**2

    @property
    def is_ill_conditioned(self):
        """Whether the objective's Fisher matrix is so nearly singular that its inverse is noise."""
        return np.linalg.cond(self._matrix(self.states[0])) > 1e4

    def sensitivity(self, effects):
        """Return the sensitivity. Without a fixed measurement, `effects` are those of the best."""
        case = self.case
        information = self.information
        if case.objective in ("qfi", "robust"):
            information = self.qfim[0, 0]
            if "readout" in case.settings:
                information = classical_fisher_matrix(self.states[0], effects)[0, 0] * case.unit**2
        return np.sqrt((case.total + case.overhead) * case.unit / information)

    def slope(self, direction):
        """Return the derivative of the score along `direction`, in the reference's units."""
        pulses = [self.pulse + PULSE_STEP * direction, self.pulse - PULSE_STEP * direction]
        states = self._states(pulses, with_edges=self.case.objective == "robust")
        ahead, behind = (
            self._information(state, is_smoothed=True) - self._penalty(pulse)
            for state, pulse in zip(states, pulses, strict=True)
        )
        return (ahead - behind) / (2 * PULSE_STEP) * self.case.unit**2

    def _states(self, pulses, with_edges):
        case = self.case
        offsets = [0, -case.half_width, case.half_width] if with_edges else [0]
        cases = [(pulse, offset) for pulse in pulses for offset in offsets]
        return np.split(final_states(case.sensor, case.unknowns, cases), len(pulses))

    def _matrix(self, state):
        if self.case.objective == "cfi":
            return classical_fisher_matrix(state, self.case.effects)
        return quantum_fisher_matrix(state)

    def _qfi_over_window(self, states):
        return np.array([quantum_fisher_matrix(state)[0, 0] for state in states[[1, 0, 2]]])

    def _information(self, states, is_smoothed=False):
        case = self.case
        if not self.is_single:
            return 1 / np.trace(case.weights @ np.linalg.pinv(self._matrix(states[0])))
        if case.objective != "robust":
            return self._matrix(states[0])[0, 0]
        values = self._qfi_over_window(states)
        if not case.worst_case:
            return TRAPEZOID @ values
        # The gradient of the worst case is documented as that of the power mean of order −300.
        smoothing = np.mean((values / values.min()) ** -300.0) ** (-1 / 300)
        return values.min() * (smoothing if is_smoothed else 1)

    def _penalty(self, pulse):
        amplitudes = pulse[:, : len(self.case.sensor.controls)]
        energy, slew = self.case.penalties
        return energy * self.case.sensor.dt * np.sum(amplitudes**2) + slew * np.sum(
            np.diff(amplitudes, axis=0) ** 2
        )
