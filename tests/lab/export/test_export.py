"""The general part of an export, through `instrument=awg`, against a replay of the written file."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import qctrl
from tests.lab.fitting.simulated_scans import sensor
from tests.model.noise.test_classical import TURNS

SHOT = {"probe": (1, 0), "objective": {"name": "cfi", "povm": "Z"}, "units": {"time": "us"}}
MULTIPLET = qctrl.Discrete(values=[-3, 0, 3])


def echo_in_a_field():
    """Return a whole XY4 shot in a field at 1 MHz, whose π/2 pulses take one step."""
    problem = sensor(MULTIPLET, 0.1, time={"dt": 0.05, "total": 2}, **SHOT)
    field = {"b": {"value": 0, "generator": "cos(2*pi*t)*Z/2"}}
    problem = problem.replace(system=problem.system.replace(parameters=field))
    return qctrl.optimize(problem, "sequence", kind="xy4", pulses=4)


def replayed(samples, rate):
    """Return the classical Fisher information of `echo_in_a_field` under these held controls."""
    states = []
    for detuning in MULTIPLET.values:
        state = np.array([0, 0, 1.0, 0, 0, 0])
        for index, (x, y) in enumerate(samples.repeat(8, axis=0)):
            own = x * TURNS[0] + y * TURNS[1] + detuning * TURNS[2]
            signal = np.cos(2 * np.pi * (index + 0.5) / (8 * rate)) * TURNS[2]
            state = expm(np.block([[own, 0 * own], [signal, own]]) / (8 * rate)) @ state
        states.append(state)
    z, slope = np.mean(states, axis=0)[[2, 5]]
    return slope**2 / (1 - z**2)


def read_samples(folder):
    return np.loadtxt(Path(folder, "samples.csv"), delimiter=",", skiprows=1, ndmin=2)


@pytest.fixture(scope="module")
def design():
    return echo_in_a_field()


@pytest.mark.filterwarnings("ignore:as played")
@pytest.mark.parametrize(
    "settings",
    [
        {"sample_rate": 40},
        {"sample_rate": 33.3, "granularity": 16},
        {"sample_rate": 7.7, "min_samples": 20},
        {"sample_rate": 40, "bits": 4, "flip_q": True},
    ],
)
def test_the_objective_as_played_is_that_of_the_file(design, settings, tmp_path):
    qctrl.export(design, "awg", tmp_path, full_scale=50, **settings)
    samples = read_samples(tmp_path)
    summary = json.loads((tmp_path / "export.json").read_text())
    assert not len(samples) % settings.get("granularity", 1)
    assert len(samples) >= settings.get("min_samples", 1)
    controls = 50 * samples * [1, -1 if settings.get("flip_q") else 1]
    expected = replayed(controls, settings["sample_rate"])
    assert summary["objective_played"] == pytest.approx(expected, rel=1e-3)
    assert summary["objective_designed"] == design.objective_value
    assert summary["Q"] == ("-u_y" if settings.get("flip_q") else "u_y")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("shape", ["square", "gaussian", "blackman"])
@pytest.mark.parametrize("rate", [1, 2.7, 4, 31.9])
def test_resampling_keeps_the_area_up_to_the_end_of_each_sample(shape, rate):
    problem = qctrl.Problem(pulse=shape, noise="none", time={"dt": 1, "total": 3})
    pulse = problem.confined(np.random.default_rng(0).uniform(-1, 1, problem.no_control().shape))
    controls = qctrl.export(
        qctrl.evaluate(problem, pulse), "awg", sample_rate=rate, full_scale=1
    ).controls

    def control(time):
        return problem.controls_at(pulse, np.array([int(time)]), np.array([time % 1]))[0, 0]

    for count in (1, len(controls) // 2, len(controls)):
        end = min(count / rate, 3)
        area = quad(control, 0, end, points=[t for t in (0.5, 1, 1.5, 2, 2.5) if t < end] or None)[
            0
        ]
        assert controls[:count, 0].sum() / rate == pytest.approx(area, abs=1e-7)


def test_padding_follows_the_pulse(design):
    plain = qctrl.export(design, "awg", sample_rate="40MS/s", full_scale="10MHz")
    padded = qctrl.export(design, "awg", sample_rate=40, full_scale=20 * np.pi, granularity=64)
    assert plain.controls == pytest.approx(design.pulse.repeat(2, axis=0))
    assert padded.controls == pytest.approx(np.vstack([plain.controls, np.zeros((48, 2))]))
    assert abs(padded.loss) < 1e-6
    assert not padded.warnings


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"sample_rate": 7}, "by resampling"), ({"sample_rate": 40, "bits": 3}, "by quantisation")],
)
def test_a_loss_gets_a_warning_with_its_cause(design, settings, cause):
    with pytest.warns(
        UserWarning, match=rf"loses [\d.]+% of its information\. [\d.]+% is lost {cause}"
    ):
        qctrl.export(design, "awg", full_scale=60, **settings)


def test_padding_spoils_an_echo_that_is_read_at_its_end():
    problem = sensor(qctrl.Static(sigma=3), 0.1, time={"dt": 0.05, "total": 1})
    field = {"b": {"value": 0, "generator": "sin(2*pi*t)*Z/2"}}
    problem = problem.replace(system=problem.system.replace(parameters=field))
    echo = qctrl.optimize(problem, "sequence", kind="hahn")
    with pytest.warns(UserWarning) as caught:
        exported = qctrl.export(echo, "awg", sample_rate=20, full_scale=40, min_samples=32)
    loss, probe, readout = (str(warning.message) for warning in caught)
    assert "by padding with zeros, which delays the readout by 0.6" in loss
    assert "assumes a probe along (1, 0, 0)" in probe
    assert "assumes a readout along" in readout
    assert exported.objective_played < 0.2 * exported.objective_designed
    assert 0 < exported.objective_played_error < 0.05 * exported.objective_played


@pytest.mark.filterwarnings("ignore:the design assumes")
def test_a_model_that_ends_at_t_is_read_out_there():
    field = {"operator": "Z/2", "coefficient": [[0, 1], [1, 1], [2, 1], [3, 1]]}
    problem = sensor(time={"dt": 1, "total": 3})
    problem = problem.replace(
        system=problem.system.replace(parameters={"b": {"value": 0, "generator": field}})
    )
    with pytest.warns(UserWarning, match="for a readout at time.total=3"):
        exported = qctrl.export(
            qctrl.evaluate(problem), "awg", sample_rate=2, full_scale=1, min_samples=32
        )
    assert exported.objective_played == pytest.approx(9)


@pytest.mark.filterwarnings("ignore:the design assumes")
@pytest.mark.parametrize(
    "overrides",
    [
        "pulse=gaussian pulse.bandwidth=9 objective=robust window.points=3 time=coarse",
        "experiment=vector_field",
        "experiment=two_spin_coupling pulse=blackman",
        "noise=telegraph unknowns=[telegraph.amplitude] time=coarse time.total=3",
    ],
)
def test_fine_samples_play_any_problem_as_designed(overrides):
    problem = qctrl.load_problem(*overrides.split())
    pulse = problem.confined(np.random.default_rng(0).uniform(-1, 1, problem.no_control().shape))
    result = qctrl.evaluate(problem, pulse)
    exported = qctrl.export(result, "awg", sample_rate=128 / problem.time.dt, full_scale=1, bits=16)
    allowed = 4 * np.hypot(result.objective_error, exported.objective_played_error)
    assert exported.objective_played == pytest.approx(result.objective_value, rel=2e-3, abs=allowed)


def test_a_fitted_rabi_rate_gives_the_full_scale(design):
    times = np.linspace(0, 400, 60)
    values = np.random.default_rng(0).normal(np.cos(0.02 * times), 0.01)
    with pytest.warns(UserWarning, match="Rabi scans alone"):
        fit = qctrl.fit(
            qctrl.Problem(units={"time": "ns"}),
            qctrl.Scan(sequence="rabi", times=times, values=values, errors=0.01),
        )
    scale = qctrl.export(design, "awg", rabi_fit=fit, sample_rate=40, rabi_output=0.5).full_scale
    assert abs(scale.value - 40) < 3 * scale.error < 0.3
    # The built-in qubit has no ½ on its controls.
    with pytest.warns(UserWarning, match="the design assumes"):
        own = qctrl.export(qctrl.evaluate(fit.problem), "awg", sample_rate=10).full_scale
    assert own.value == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"full_scale": 30}, "in step 1 exceeds the range of instrument.full_scale=30"),
        ({"max_samples": 64}, "takes 80 samples, but the memory of instrument=awg holds 64"),
        ({"sample_rate": 1e9}, "the memory of an export holds 10,000,000"),
        ({"full_scale": None}, "needs instrument.full_scale"),
        ({"iq": ["x", "z"]}, "must name one or two of the controls x, y"),
        ({"bits": 1}, "instrument.bits=1 must be greater"),
    ],
)
def test_what_cannot_be_played_is_refused_and_leaves_no_file(design, settings, message, tmp_path):
    with pytest.raises(qctrl.InputError, match=message):
        qctrl.export(design, "awg", tmp_path, **{"sample_rate": 40, "full_scale": 50} | settings)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_command_line_exports_once(design, qctrl_cli):
    qctrl.save_result("design", design)
    command = "task=export task.run=design hydra.run.dir=out instrument=awg"
    keys = "instrument.sample_rate=1GS/s instrument.full_scale=10MHz"
    printed = qctrl_cli(command, keys).out
    assert "I = u_x and Q = u_y" in printed
    assert "as played" in printed
    assert read_samples("out").shape == (2000, 2)
    assert "exists already" in qctrl_cli(command, keys, status=2).err
    assert "needs task=export" in qctrl_cli("instrument=awg instrument.sample_rate=1", status=2).err
    assert "task.sample_rate is required" in qctrl_cli("task=export task.run=design", status=2).err


PLUGIN = """
import json
import numpy as np
import qctrl

@qctrl.register("half_gain")
class HalfGain(qctrl.Instrument):
    def sample_format(self, problem):
        return qctrl.SampleFormat(sample_rate=1e8 * self.seconds_per_unit(problem))

    def write(self, waveform):
        return {f"{waveform.name}.json": json.dumps((waveform.samples / 2).tolist())}

    def read(self, files, waveform):
        return np.array(json.loads(files[f"{waveform.name}.json"]))
"""


@pytest.mark.slow
def test_a_plugin_s_file_is_what_is_simulated(design, qctrl_cli):
    Path("conf/plugins").mkdir(parents=True)
    Path("conf/plugins/half_gain.py").write_text(PLUGIN)
    untimed = qctrl.evaluate(design.problem.replace(units={}), design.pulse)
    qctrl.save_result("x'];import", untimed)
    Path("design").symlink_to("x'];import")
    command = "--config-dir conf task=export task.run=design instrument=half_gain"
    keys = "instrument.full_scale=40 hydra.run.dir=out"
    assert "runs on a real clock" in qctrl_cli(command, keys, status=2).err
    qctrl_cli(command, keys, "units.time=us")
    summary = json.loads(Path("out/export.json").read_text())
    assert summary["files"] == ["qctrl_x_import.json"]
    assert summary["objective_played"] == pytest.approx(replayed(design.pulse / 2, 20), rel=1e-3)


@pytest.mark.filterwarnings("ignore:the design assumes")
def test_the_error_of_averaged_samples_is_stated(monkeypatch):
    problem = qctrl.Problem(pulse="gaussian", time={"dt": 1, "total": 10})
    pulse = problem.confined(np.random.default_rng(0).uniform(-2, 2, problem.no_control().shape))
    result = qctrl.evaluate(problem, pulse)
    whole = qctrl.export(result, "awg", sample_rate=512, full_scale=4)
    monkeypatch.setattr("qctrl.lab.export.playback.BUDGET", 0)
    averaged = qctrl.export(result, "awg", sample_rate=512, full_scale=4)
    assert whole.objective_played_error == 0
    miss = abs(averaged.objective_played - whole.objective_played)
    assert 0.5 * miss < averaged.objective_played_error < 2 * miss
