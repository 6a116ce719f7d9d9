"""Every propagator on the general equation, against SciPy's exponential and finite differences."""

import numpy as np
import pytest
import qutip
from scipy.linalg import expm

import qctrl
from qctrl.engine.model import Model, Segments
from qctrl.engine.propagators import chebyshev
from qctrl.engine.propagators.bloch import BlochPropagator
from qctrl.engine.propagators.checkpointing import CheckpointedPropagator
from qctrl.engine.propagators.density import DensityPropagator
from qctrl.engine.propagators.ket import KetPropagator
from qctrl.engine.propagators.sparse import SparsePropagator
from qctrl.engine.propagators.squaring import SquaringPropagator
from qctrl.engine.propagators.su2 import SU2Propagator
from qctrl.quantum import bloch
from qctrl.quantum.matrices import as_sparse
from qctrl.quantum.states import matrices_of
from qctrl.quantum.terms import Term
from tests.engine.forced_propagator import simulator_using
from tests.reference import slope_along

CASES = [
    (BlochPropagator, 2, False),
    (SU2Propagator, 2, True),
    (KetPropagator, 5, True),
    (SquaringPropagator, 3, True),
    (SquaringPropagator, 3, False),
    (SparsePropagator, 3, False),
    (DensityPropagator, 3, False),
    (DensityPropagator, 9, False),
]


def general_equation(levels, pure, rows, angle, damping):
    """Return a model, uneven segments whose coefficients differ from row to row, and a start."""
    random = np.random.default_rng(levels)

    def matrix():
        return random.normal(size=(levels, levels, 2)) @ [1, 1j] / levels**0.5

    def term(strength=1.0, rate=0.0):
        h = matrix()
        jumps = [matrix(), np.diag(random.normal(size=levels))] if rate and not pure else []
        return Term(
            as_sparse(strength * (h + h.conj().T)), tuple(as_sparse(rate**0.5 * j) for j in jumps)
        )

    model = Model(term(angle, damping), (term(), term(0.5, 0.05)), (term(), term()), (1,), pure)
    segments = Segments(
        random.uniform(0.05, 0.3, 5),
        random.uniform(0, 1, (rows, 2)),
        random.normal(size=(rows, 2)),
        random.normal(size=(rows, 5, 2)),
        random.normal(size=(rows, 5, 2)) * [0, 1],
    )
    kets = np.array([matrix()[:2] for _ in range(rows)])
    kets[:, 0] /= np.linalg.norm(kets[:, 0], axis=1, keepdims=True)
    return model, segments, kets if pure and levels > 2 else bloch.coordinates(matrices_of(kets))


def exact(model, segments, start, row):
    """Return the final ρ and its derivative, from SciPy's matrix exponential."""
    generators = np.array(
        [
            qutip.liouvillian(
                qutip.Qobj(t.hamiltonian.toarray()), [qutip.Qobj(j.toarray()) for j in t.jumps]
            ).full()
            for t in model.terms
        ]
    )
    pair = matrices_of(start[row]).swapaxes(1, 2).ravel()
    for at, duration in enumerate(segments.durations):
        whole = np.tensordot([1, *segments.steady[row], *segments.varying[row, at]], generators, 1)
        slopes = [0, *segments.steady_slopes[row], *segments.varying_slopes[row, at]]
        block = np.block([[whole, 0 * whole], [np.tensordot(slopes, generators, 1), whole]])
        pair = expm(duration * block) @ pair
    return pair.reshape(2, model.levels, -1).swapaxes(1, 2)


@pytest.mark.parametrize(("propagator", "levels", "pure"), CASES)
@pytest.mark.parametrize(
    ("rows", "angle", "damping"), [(1, 1, 0.1), (5, 1e-3, 1e-3), (2, 300, 0.1), (1, 30, 10)]
)
def test_states_and_gradients(propagator, levels, pure, rows, angle, damping):
    model, segments, start = general_equation(levels, pure, rows, angle, damping)
    solver = propagator(model)
    random = np.random.default_rng(0)
    end, tape = solver.forward(segments, start)
    assert matrices_of(end[-1]) == pytest.approx(exact(model, segments, start, -1), abs=1e-10)

    def like(array):
        return random.normal(size=array.view(float).shape).view(array.dtype)

    def figure_of_merit(varying=segments.varying, start=start):
        moved = solver.evolve(segments._replace(varying=varying), start, np.array([5]))
        return np.vdot(weights, moved).real

    weights = like(end)
    of_pulse = like(segments.varying)
    of_start = like(start)
    gradient, by_start = solver.backward(segments, tape, weights.copy())
    expected = slope_along(figure_of_merit, segments.varying, of_pulse, 1e-3)
    assert np.vdot(gradient, of_pulse) == pytest.approx(expected, rel=1e-6, abs=1e-8)
    expected = slope_along(lambda moved: figure_of_merit(start=moved), start, of_start, 1e-3)
    assert np.vdot(by_start, of_start).real == pytest.approx(expected, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize(("propagator", "levels", "pure"), CASES)
def test_recomputing_the_tape_gives_the_same_gradient_as_keeping_it(
    propagator, levels, pure, monkeypatch
):
    model, segments, start = general_equation(levels, pure, 3, 300, 0.1)

    def gradient(solver):
        return solver.differentiate(segments, start, lambda states: (0, states.copy()), 1)[1:]

    expected = gradient(propagator(model))
    monkeypatch.setattr(chebyshev, "_KEPT_FLOATS", 20_000)
    for solver in (propagator(model), CheckpointedPropagator(propagator(model))):
        for found, kept in zip(gradient(solver), expected, strict=True):
            assert found == pytest.approx(kept, rel=1e-9, abs=1e-11)


@pytest.mark.parametrize("realizations", [8, 6], ids=["in the lanes", "written out"])
def test_rotations_of_an_ensemble_agree_with_the_general_qubit(realizations):
    noise = qctrl.OrnsteinUhlenbeck(sigma=0.2, tau=1, controls=["x"])
    noise += qctrl.OrnsteinUhlenbeck(sigma=1, tau=2) + qctrl.Static(sigma=0.5, operator="X")
    system = qctrl.CustomSystem(
        drift="cos(nu*t)*Z",
        parameters={"nu": {"value": 2}},
        controls={"x": "X", "y": "Y"},
        probe=[1, 1],
    )
    problem = qctrl.Problem(
        system=system,
        noise=noise,
        time={"dt": 0.5, "total": 3},
        objective="robust",
        window={"points": 3},
        sampling={"members": realizations},
    )
    pulses = np.random.default_rng(0).uniform(-3, 3, (3, 6, 2))
    found, expected = (
        simulator_using(propagator, problem).gradient(pulses)
        for propagator in (SU2Propagator, BlochPropagator)
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert ours == pytest.approx(theirs, rel=1e-9, abs=1e-10)
