"""The QFI of the preset `noisy_spins` by `qutip.piqs` and SciPy, which share no code with qctrl."""

import numpy as np
from qutip import piqs, spost, spre
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

DT = 0.2
STEPS = np.arange(50)
PULSE = np.column_stack([0.5 * np.cos(STEPS), 0.5 * np.sin(2 * STEPS)])


class Piqs:
    """The Liouvillians of H = Jz + 0.05 Jz² + u_x Jx + u_y Jy, on the entries within the blocks."""

    def __init__(self, spins, gamma_plus=0.02, gamma=0.01, gamma_minus=0.0):
        self.blocks = np.arange(spins + 1, 0, -2)
        block_of = np.repeat(self.blocks, self.blocks)
        inside = np.flatnonzero(block_of[:, None] == block_of)

        def restricted(superoperator):
            return sparse.csr_matrix(superoperator.to("csr").data_as("csr_matrix"))[inside][
                :, inside
            ]

        def commutator(operator):
            operator = operator.to("csr")
            return restricted(-1j * (spre(operator) - spost(operator)))

        jx, jy, jz = piqs.jspin(spins)
        noise = piqs.Dicke(spins, pumping=gamma_plus, emission=gamma_minus, dephasing=2 * gamma)
        self.drift = restricted(noise.liouvillian()) + commutator(jz + 0.05 * jz**2)
        self.by_x, self.by_y, self.by_omega = map(commutator, (jx, jy, jz))
        self.probe = piqs.css(spins).full().ravel(order="F")[inside]

    def qfi(self, pulse):
        """Return F, from ρ and ∂ρ/∂ω under the generator [[L, 0], [∂L, L]]."""
        state = np.concatenate([self.probe, np.zeros_like(self.probe)])
        for ux, uy in pulse:
            generator = self.drift + ux * self.by_x + uy * self.by_y
            both = sparse.bmat([[generator, None], [self.by_omega, generator]], format="csr")
            state = expm_multiply(DT * both, state)
        total = 0.0
        parts = np.split(state.reshape(2, -1), np.cumsum(self.blocks**2)[:-1], axis=1)
        for levels, part in zip(self.blocks, parts, strict=True):
            rho, slope = part.reshape(2, levels, levels)
            weights, vectors = np.linalg.eigh(rho)
            sums = weights[:, None] + weights
            entries = np.abs(vectors.conj().T @ slope @ vectors) ** 2
            total += 2 * np.sum(entries[sums > 1e-12] / sums[sums > 1e-12])
        return total
