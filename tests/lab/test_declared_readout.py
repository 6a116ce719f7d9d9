"""The estimator with a readout that the problem describes."""

import numpy as np
import pytest

import qctrl
from qctrl.lab.estimation.simulation import simulate
from qctrl.lab.estimation.whole_pulse_rule import WholePulseRule
from qctrl.lab.tuning.device import check_same_interface, tuning
from tests.reference import COARSE

NV = qctrl.Problem(time=COARSE, readout={"photons": [0.03, 0.02]})


@pytest.mark.parametrize(
    ("readout", "shots"), [({"errors": [0.02, 0.25]}, 20_000), ({"photons": [0.03, 0.02]}, 10**7)]
)
@pytest.mark.slow
def test_it_reaches_the_bound_of_that_readout(readout, shots):
    problem = NV.replace(readout=readout)
    run = simulate(WholePulseRule(problem, problem.no_control()), 10 * shots, 600, 0.8, seed=0)
    assert run.cramer_rao[-1] == pytest.approx(
        qctrl.evaluate(problem).sensitivity ** 2 / 10 / shots, rel=0.1
    )
    assert run.mse[-1] == pytest.approx(run.cramer_rao[-1], rel=0.2)
    assert 0.925 < run.coverage < 0.975


@pytest.mark.slow
@pytest.mark.parametrize("adapt_time", [False, True])
@pytest.mark.parametrize("summed", [np.sum, np.bincount])
def test_a_lab_gives_its_photons_as_a_total_or_a_histogram(summed, adapt_time, tmp_path):
    estimator, random = qctrl.Estimator(NV, adapt_time=adapt_time), np.random.default_rng(0)
    estimate = estimator.estimate()
    while estimate.shots < 10**6:
        proposal = estimator.propose()
        sensor = NV.at(1.1).replace(time={"dt": 1, "total": proposal.time})
        ket = proposal.measurement.basis[0]
        is_bright = (
            random.random(proposal.shots) < (ket.conj() @ qctrl.evaluate(sensor).state @ ket).real
        )
        estimate = estimator.update(summed(random.poisson(np.where(is_bright, 0.03, 0.02))))
    assert abs(estimate.value - 1.1) < 3.5 * estimate.std < 0.03
    axis = estimator.propose().measurement.axis
    qctrl.save_estimator(tmp_path / "saved", estimator)
    restored = qctrl.load_estimator(tmp_path / "saved")
    assert restored.estimate().value == pytest.approx(estimate.value)
    assert restored.pending.measurement.axis == pytest.approx(axis)


def test_a_total_is_refused_if_the_histogram_says_more():
    estimator = qctrl.Estimator(NV.replace(readout={"photons": [30, 4]}))
    estimator.propose(10)
    with pytest.raises(qctrl.InputError, match="too bright for the total"):
        estimator.update(170)


def test_photons_shot_by_shot_are_not_taken_for_a_histogram():
    estimator = qctrl.Estimator(NV)
    estimator.propose(2000)
    with pytest.raises(qctrl.InputError, match="how many of the 2,000 shots gave"):
        estimator.update(np.random.default_rng(0).poisson(0.025, 2000))


def test_the_tuner_takes_totals_too_and_a_dimmer_device():
    model = NV.replace(objective="cfi")
    tuner = qctrl.Tuner(model, NV.no_control())
    shots = tuner.propose().shots
    tuner.update(np.arange(64))
    ((_, counts),) = tuner.rounds
    assert counts.sum(axis=1).tolist() == [shots] * 64
    assert counts @ np.arange(counts.shape[1]) == pytest.approx(np.arange(64))
    check_same_interface(model, device := model.replace(readout={"photons": [0.02, 0.01]}))
    assert next(tuning(tuner, device)) > 0
