"""Fits to scans that the engine simulated."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest

import qctrl
from tests.lab.fitting.cases import CASES, CPMG, DT, HAHN, RAMSEY
from tests.lab.fitting.simulated_scans import STATIC_START, exact_static_scans, measured, sensor

pytestmark = pytest.mark.filterwarnings("ignore:an echo removes static noise")

QUICK = ("dephasing", "static", "discrete", "spectrum")
TIMES = np.linspace(0.5, 20, 30)


def marked(names):
    return [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in names]


def assert_finds(fit, truth):
    for name, value in truth.items():
        assert abs(fit.values[name] - value) < 3.5 * fit.errors[name] < 0.2 * value, name
    assert fit.reduced_chi2 < 1.6


def noisy(sequence, values, error=0.01, **keys):
    values = values + error * np.random.default_rng(1).normal(size=len(values))
    return qctrl.Scan(sequence=sequence, values=values, **{"times": TIMES, "errors": error} | keys)


@pytest.mark.parametrize("name", marked(CASES))
def test_each_model_is_found_without_a_guess(name):
    case = CASES[name]
    fit = qctrl.fit(sensor(case.start, 2 * DT), case.scans(np.random.default_rng(0)))
    assert_finds(fit, case.truth)
    assert fit.values.keys() == case.truth.keys()
    assert not fit.warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["dephasing", "lorentzian", "telegraph", "spectral_line", "discrete", "ornstein_uhlenbeck"],
)
def test_auto_chooses_the_true_models(name):
    case = CASES[name]
    scans = case.scans(np.random.default_rng(0))
    fit = qctrl.fit(sensor(pi_time=2 * DT), scans, noise="auto")
    assert fit.values.keys() == case.truth.keys()
    assert_finds(fit, case.truth)


@pytest.mark.slow
def test_a_lab_s_own_scans_give_the_drive_the_detuning_the_contrast_and_the_noise():
    random = np.random.default_rng(2)
    noise = qctrl.OrnsteinUhlenbeck(sigma=1.2, tau=15) + qctrl.Static(
        sigma=0.03, controls=["x", "y"]
    )
    scans = [
        measured(random, noise, "rabi", 0, DT, range(1, 40), rabi_rate=10 * np.pi),
        measured(random, noise, *RAMSEY[:2], DT, range(1, 40), detuning=9.0),
        measured(random, noise, *HAHN[:2], DT, HAHN[2][:10]),
        measured(random, noise, *CPMG[:2], DT, CPMG[2]),
    ]
    raw = [
        qctrl.Scan(
            sequence=scan.sequence,
            pulses=scan.pulses,
            times=1e3 * scan.times,
            values=0.9 - 0.12 * scan.values,
            errors=0.12 * scan.errors,
            signal="fluorescence",
            time_unit="ns",
        )
        for scan in scans
    ]
    fit = qctrl.fit(sensor(units={"time": "us"}), raw, noise="auto")
    truth = {"ornstein_uhlenbeck.sigma": 1.2, "ornstein_uhlenbeck.tau": 15, "drive.sigma": 0.03}
    assert_finds(fit, truth | {"rabi_rate": 10 * np.pi, "detuning": 9, "offset": 0.9})
    assert fit.values["contrast"] == pytest.approx(-0.12, rel=0.02)
    assert fit.problem.pulse.max_norm == fit.values["rabi_rate"]
    assert len(fit.problem.noise.parts()) == 2


@pytest.mark.parametrize(("spread", "drive_error"), [(5.0, 0.06), (8.0, 0.04)])
def test_a_spread_of_detunings_biases_neither_the_drive_nor_the_pi_pulses(spread, drive_error):
    fit = qctrl.fit(sensor(STATIC_START), exact_static_scans(spread, drive_error, 10 * np.pi))
    truth = {"bath.sigma": spread, "drive.sigma": drive_error, "rabi_rate": 10 * np.pi}
    for name, value in truth.items():
        assert abs(fit.values[name] - value) < 0.7 * fit.errors[name] < 0.02 * value, name
    assert fit.pi_time == pytest.approx(0.1, rel=3e-3)
    assert not fit.warnings


@pytest.mark.slow
def test_auto_adds_no_multiplet_to_the_scans_of_the_tutorial():
    folder = Path(__file__).parents[3] / "docs/data/nv_scans"
    load = partial(qctrl.load_scan, signal="fluorescence")
    scans = [
        load(folder / "rabi.csv", sequence="rabi"),
        load(folder / "ramsey.csv", sequence="ramsey"),
        load(folder / "echo.csv", sequence="hahn", axis="tau"),
        load(folder / "xy8.csv", sequence="xy8", pulses=8, axis="spacing"),
    ]
    fit = qctrl.fit(sensor(units={"time": "us"}), scans, noise="auto")
    models = {name.split(".")[0] for name in fit.values if "." in name}
    assert models == {"static", "ornstein_uhlenbeck", "drive"}
    assert_finds(fit, {"static.sigma": 5, "drive.sigma": 0.06, "rabi_rate": 10 * np.pi})


def test_rabi_scans_alone_give_the_rate_and_leave_the_noise():
    values = 1 + 0.1 * np.cos(2.2 * (TIMES + 0.1)) * np.exp(-0.08 * TIMES)
    problem = sensor(qctrl.Static(sigma=3), pi_time=1.0)
    with pytest.warns(UserWarning, match="Rabi scans alone"):
        fit = qctrl.fit(problem, noisy("rabi", values, 0.002))
    assert_finds(fit, {"rabi_rate": 2.2, "rabi_decay": 0.08, "contrast": 0.1, "offset": 1})
    assert fit.problem.noise == problem.noise
    assert fit.problem.bounds[1] == pytest.approx([fit.values["rabi_rate"]] * 2)


def test_free_limits_what_varies():
    noise = qctrl.OrnsteinUhlenbeck(sigma=1, tau=3, label="bath") + qctrl.Relaxation(t2=40)
    exponent = 0.3**2 * 9 * (TIMES / 3 + np.expm1(-TIMES / 3)) + TIMES / 40
    fit = qctrl.fit(sensor(noise), [noisy("ramsey", np.exp(-exponent))], free=["bath.sigma"])
    assert list(fit.values) == ["bath.sigma"]
    assert_finds(fit, {"bath.sigma": 0.3})
    assert fit.problem.noise.models[0].tau == 3
    assert fit.problem.noise.models[1] == noise.models[1]


def test_errors_come_from_the_scatter_if_none_are_given():
    with_errors = noisy("hahn", np.exp(-TIMES / 9))
    without = qctrl.Scan(sequence="hahn", times=TIMES, values=with_errors.values)
    first, second = (qctrl.fit(sensor(qctrl.Relaxation(t2=1)), s) for s in (with_errors, without))
    assert second.values == pytest.approx(first.values, rel=1e-3)
    scaled = first.errors["relaxation.t2"] * first.reduced_chi2**0.5
    assert second.errors["relaxation.t2"] == pytest.approx(scaled, rel=0.01)


def test_a_scan_that_was_not_fitted_is_predicted():
    fit = qctrl.fit(sensor(qctrl.Relaxation(t2=1)), noisy("hahn", 0.6 * np.exp(-TIMES / 9), 0.002))
    other = qctrl.Scan(sequence="xy8", pulses=16, times=2 * TIMES, values=0 * TIMES)
    assert fit.predict(other) == pytest.approx(0.6 * np.exp(-2 * TIMES / 9), abs=0.004)
    (own,) = fit.scans
    assert np.sum(((fit.predict(own) - own.values) / own.errors) ** 2) == pytest.approx(fit.chi2)


def test_a_poor_fit_gets_a_warning():
    with pytest.warns(UserWarning, match="the fit is poor"):
        fit = qctrl.fit(sensor(qctrl.Relaxation(t2=1)), noisy("hahn", np.exp(-((TIMES / 9) ** 3))))
    assert fit.reduced_chi2 > 10


@pytest.mark.parametrize(
    ("noise", "unseen"),
    [
        (qctrl.Relaxation(t2=1) + qctrl.Static(sigma=0.7), ["static.sigma"]),
        (qctrl.Relaxation(t1=100, t2=1), ["relaxation.t1"]),
        (qctrl.Dephasing(theta=0) + qctrl.Emission(), ["dephasing.gamma", "emission.gamma_plus"]),
        (
            qctrl.Dephasing(theta=0) + qctrl.Dephasing(theta=0),
            ["dephasing_1.gamma", "dephasing_2.gamma"],
        ),
    ],
)
def test_parameters_that_the_scans_cannot_determine_are_named(noise, unseen):
    with pytest.warns(UserWarning, match=f"cannot determine {', '.join(unseen)}"):
        fit = qctrl.fit(sensor(noise), noisy("hahn", np.exp(-TIMES / 9)))
    assert [name for name, error in fit.errors.items() if error == np.inf] == unseen
    assert fit.reduced_chi2 < 1.5
    assert fit.values.get("static.sigma", 0.7) == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"values": [1, 0.5, np.nan, 0.1]}, "values must be finite, but point 3 is NaN"),
        ({"times": [1, 2], "values": [1, 1]}, "times has 2 points, but a scan must have from 4"),
        ({"values": [1, 1, 1]}, "one number for each of 4 times"),
        ({"errors": [0.1, 0, 0.1, 0.1]}, "errors must be greater than 0, but point 2 has 0"),
        ({"times": [-1, 1, 2, 3]}, "times must not be negative"),
        ({"sequence": "xy8", "pulses": 4}, "a multiple of 8, since it counts single π pulses"),
        ({"sequence": "cpmg"}, "sequence=cpmg needs `pulses`"),
        ({"sequence": "t1"}, "sequence=t1 must be one of rabi, ramsey"),
        ({"values": "abcd"}, "must be a list of plain real numbers"),
    ],
)
def test_a_scan_that_cannot_be_is_refused(keys, message):
    with pytest.raises(qctrl.InputError, match=message):
        qctrl.Scan(**{"sequence": "hahn", "times": [1, 2, 3, 4], "values": [1, 1, 1, 1]} | keys)


@pytest.mark.parametrize(
    ("problem", "scan_keys", "keys", "message"),
    [
        (sensor(), {"time_unit": "s"}, {}, "the problem needs a unit of time"),
        (sensor(qctrl.Static(operator="X")), {}, {}, "must be along z for a fit"),
        (sensor(qctrl.Static()), {}, {"free": ["static.tau"]}, "parameters: static.sigma"),
        (sensor(qctrl.Static()), {}, {"free": ["rabi_rate"]}, "rabi_rate needs a Rabi scan"),
        (sensor(), {}, {"noise": "auto", "free": ["contrast"]}, "noise must not be auto"),
        (sensor(qctrl.SpectralLine()), {}, {}, "too few points: 4 for 3 parameters"),
        (qctrl.load_problem("experiment=two_spin_coupling"), {}, {}, "a fit needs the two levels"),
    ],
)
def test_a_fit_that_cannot_be_is_refused(problem, scan_keys, keys, message):
    scan = qctrl.Scan(sequence="hahn", times=[1, 2, 3, 4], values=[1, 0.8, 0.5, 0.2], **scan_keys)
    with pytest.raises(qctrl.InputError, match=message):
        qctrl.fit(problem, [scan], **keys)


@pytest.mark.slow
def test_auto_finds_a_multiplet_beside_a_bath():
    def bath(times, *terms):
        x = times / 40
        return np.exp(-64 * (x + sum(weight * np.expm1(-x * share) for weight, share in terms)))

    free = np.linspace(0, 3, 120)
    beats = np.cos(31 * free) * (1 + 2 * np.cos(13.6 * free)) / 3 * np.exp(-((0.7 * free) ** 2) / 2)
    echo = np.linspace(0.5, 60, 60)
    scans = [
        noisy("ramsey", beats * bath(free, (1, 1)), times=free),
        noisy("hahn", bath(echo, (4, 0.5), (-1, 1)), times=echo),
    ]
    fit = qctrl.fit(sensor(), scans, noise="auto")
    assert_finds(fit, {"discrete.splitting": 13.6, "detuning": 31})


@pytest.mark.slow
def test_many_pulses_keep_their_error_bars_and_any_unit_of_time_will_do():
    # Under fast pulses, a bath gives χ = σ²τ (T/τ) [1 − tanh(x)/x], for x = T/2Nτ.
    def scan(pulses, times):
        x = times / (2 * pulses * 25e-6)
        values = np.exp(-(3.6e6**2) * 25e-6 * times * (1 - np.tanh(x) / x))
        return noisy("cpmg", values, pulses=pulses, times=times)

    free = np.linspace(0, 1e-6, 30)
    decay = np.exp(-((3.6e6 * 25e-6) ** 2) * (free / 25e-6 + np.expm1(-free / 25e-6)))
    scans = [noisy("ramsey", decay, times=free), scan(512, np.geomspace(1e-5, 5e-4, 12))]
    with pytest.warns(UserWarning, match="does not suit the given times"):
        fit = qctrl.fit(sensor(qctrl.OrnsteinUhlenbeck()), scans)
    assert_finds(fit, {"ornstein_uhlenbeck.sigma": 3.6e6, "ornstein_uhlenbeck.tau": 25e-6})


def test_a_valley_of_equally_good_fits_gets_no_error_bars():
    # The echo of a slow bath shows only σ²/τ.
    scan = noisy("hahn", np.exp(-((TIMES / 12) ** 3)), 0.003)
    with pytest.warns(UserWarning, match=r"cannot determine \w+\.sigma, \w+\.tau"):
        fit = qctrl.fit(sensor(qctrl.OrnsteinUhlenbeck(sigma=5, tau=1e4)), scan)
    sigma, tau = fit.values.values()
    assert sigma**2 / tau == pytest.approx(12 / 12**3, rel=0.05)


def test_pulse_errors_that_the_scans_contradict_are_left_out():
    # A detuning as strong as the drive would spoil these pulses, but the scan is a plain decay.
    noise = qctrl.Relaxation(t2=1) + qctrl.Static(sigma=30)
    scan = noisy("xy4", np.exp(-TIMES / 9), pulses=4, pi_time=0.1)
    with pytest.warns(UserWarning, match="do not show the errors that this noise would cause"):
        fit = qctrl.fit(sensor(noise), scan, free=["relaxation.t2"])
    assert_finds(fit, {"relaxation.t2": 9})
