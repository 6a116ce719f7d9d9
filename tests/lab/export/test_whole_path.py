"""From a simulated NV centre's scans, as qudi saves them, to an estimate of the field."""

import json
from pathlib import Path

import numpy as np
import pytest

import qctrl
from tests.lab.fitting.simulated_scans import coherences

pytestmark = pytest.mark.slow

RABI_RATE = 10 * np.pi
NOISE = (
    qctrl.OrnsteinUhlenbeck(sigma=2.5, tau=20)
    + qctrl.Static(sigma=5)
    + qctrl.Static(sigma=0.06, controls=["x", "y"])
)
SHOT = "system=nv_ac system.probe=[1,0] objective=cfi objective.povm=Z units.time=us"
GRID = "time.dt=0.05 time.total=8 window.half_width=0.2"
FIELD = 0.04


def save_as_qudi(name, times, coherence, random):
    """Write the fluorescence of a scan, whose `times` are in µs."""
    error = 0.0015
    signal = random.normal(0.85 + 0.15 * coherence, error)
    header = "Saved Data from the class pulsed_measurement_logic\n\nParameters:\n===========\n\n"
    header += "alternating: False\n\nData:\n=====\nControlled variable(s)\tSignal\tError"
    table = np.column_stack([1e-6 * times, signal, np.full(len(times), error)])
    np.savetxt(name, table, delimiter="\t", header=header, comments="#")


def measure(random):
    """Write four scans of the true sensor, and the list that names them."""
    rabi = coherences(NOISE, "rabi", 0, 0.02, tuple(range(1, 60)), rabi_rate=RABI_RATE)
    ramsey = coherences(NOISE, "ramsey", 0, 0.01, tuple(range(1, 70, 2)), detuning=25.0)
    totals, echo = coherences(NOISE, "hahn", 1, 0.05, tuple(range(4, 130, 4)))
    times, train = coherences(NOISE, "xy8", 8, 0.05, tuple(range(4, 48, 2)))
    save_as_qudi("rabi.dat", *rabi, random)
    save_as_qudi("ramsey.dat", *ramsey, random)
    save_as_qudi("echo.dat", totals / 2, echo, random)
    save_as_qudi("xy8.dat", times / 8, train, random)
    Path("scans.yaml").write_text(
        "- {file: rabi.dat, sequence: rabi}\n"
        "- {file: ramsey.dat, sequence: ramsey}\n"
        "- {file: echo.dat, sequence: hahn, axis: tau}\n"
        "- {file: xy8.dat, sequence: xy8, pulses: 8, axis: spacing}\n"
    )


def test_from_scans_to_an_estimate_of_the_field(qctrl_cli):
    random = np.random.default_rng(0)
    measure(random)
    untracked = "tracking.enabled=false"
    qctrl_cli(
        "task=fit task.scans=scans.yaml task.noise=auto hydra.run.dir=fit", SHOT, GRID, untracked
    )
    qctrl_cli(
        "--config-dir fit/conf experiment=fitted algo.iterations=60 hydra.run.dir=design", untracked
    )
    export = "task=export task.run=design hydra.run.dir=files instrument=awg instrument.bits=14"
    assert "assumes" not in qctrl_cli(export, "instrument.sample_rate=100MS/s").err
    design = qctrl.load_result("design")
    assert json.loads(Path("files/export.json").read_text())["loss"] < 0.01

    # The true sensor turns at its own Rabi rate for the instrument's full output.
    bound = {"name": "square", "max_amplitude": RABI_RATE, "max_norm": RABI_RATE}
    truth = qctrl.load_problem(*SHOT.split(), *GRID.split()).replace(noise=NOISE, pulse=bound)
    sensor = truth.replace(time={"dt": 0.01, "total": 8})
    played = RABI_RATE * np.loadtxt("files/samples.csv", delimiter=",", skiprows=1)
    replay = qctrl.evaluate(sensor, played)
    xy16 = qctrl.optimize(truth, "sequence", kind="xy16")
    print(f"predicted {design.sensitivity:.4f} ± {design.sensitivity_error:.4f}")
    print(f"replayed {replay.sensitivity:.4f}, XY16 {xy16.sensitivity:.4f}")
    error = np.hypot(design.sensitivity_error, replay.sensitivity_error)
    assert abs(replay.sensitivity - design.sensitivity) < 2 * error < 0.03 * design.sensitivity
    assert replay.sensitivity < xy16.sensitivity - 4 * np.hypot(
        replay.sensitivity_error, xy16.sensitivity_error
    )

    populations = qctrl.evaluate(sensor.at(FIELD), played).state.diagonal().real
    estimator = qctrl.Estimator(design.problem, design.pulse)
    estimator.propose(shots=4000)
    estimate = estimator.update(random.multinomial(4000, populations))
    assert abs(estimate.value - FIELD) < 3 * estimate.std < FIELD / 2
    assert estimate.interval[0] < FIELD < estimate.interval[1]
