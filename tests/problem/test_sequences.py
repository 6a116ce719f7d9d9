"""The standard sequences are complete, and are found for any system that has π pulses."""

import numpy as np
import pytest
from scipy.linalg import expm

import qctrl
from qctrl.problem.sequences import baseline_sequences, ranked_sequences
from qctrl.problem.sequences.drive import find_drives
from qctrl.problem.sequences.signal import overlaps

AC = "cos(2*pi*t)"
X = np.array([[0, 1], [1, 0]]) / 2
Y = np.array([[0, -1j], [1j, 0]]) / 2
SZ = np.diag([1.0, 0, -1])
RAISING = np.diag([2**0.5, 2**0.5], 1)
SPIN_ONE = {"x": (RAISING + RAISING.T) / 2, "y": (RAISING - RAISING.T) / 2j}
LOWER_TRANSITION = {"x": np.pad(X, (1, 0)), "y": np.pad(Y, (1, 0))}
# F of a qubit whose four ideal π pulses follow cos 2πt up to T = 2, without noise.
IDEAL = (4 / np.pi) ** 2


def sensor(operator="Z/2", signal=AC, controls=None, probe=(1, 1), drift=None, **settings):
    generator = {"operator": operator, "coefficient": signal}
    system = qctrl.CustomSystem(
        parameters={"b": {"value": 0, "generator": generator}},
        controls=controls or {"x": "X/2", "y": "Y/2"},
        probe=list(probe),
        drift=drift,
    )
    defaults = {
        "noise": "none",
        "pulse": qctrl.Square(max_amplitude=100 * np.pi),
        "time": {"dt": 0.01, "total": 2},
        "sampling": {"error": 0.005},
    }
    return qctrl.Problem(system=system, **defaults | settings)


def best_value(problem):
    return qctrl.evaluate(problem, baseline_sequences(problem)[0].pulse).objective_value


def read_along(povm):
    return {"name": "cfi", "povm": povm}


@pytest.mark.parametrize("povm", ["X", "Y", "Z", "X+Z", "X+2*Y-Z"])
@pytest.mark.parametrize("probe", [(1, 0), (0, 1), (1, 1), (1, 1j), (1, 0.3 + 0.2j)])
def test_any_probe_and_any_readout_get_the_whole_signal(probe, povm):
    assert 0.93 * IDEAL < best_value(sensor(probe=probe, objective=read_along(povm))) <= IDEAL


@pytest.mark.parametrize("povm", ["X", "Z"])
@pytest.mark.parametrize("drift", [None, "0.7*Z"])
def test_ramsey_is_the_baseline_of_a_static_signal_if_it_needs_pulses(povm, drift):
    problem = sensor(signal="1", probe=(1, 0), drift=drift, objective=read_along(povm))
    assert [sequence.title for sequence in baseline_sequences(problem)] == ["Ramsey"]
    assert best_value(problem) == pytest.approx(2**2, rel=0.02)


def test_no_pulse_is_added_where_none_is_needed():
    assert baseline_sequences(qctrl.Problem()) == []
    assert baseline_sequences(sensor())[0].table.angle == pytest.approx([np.pi] * 4)


@pytest.mark.parametrize(
    ("operator", "controls", "probe", "drift", "factor"),
    [
        ("(ZI+IZ)/2", {"a": "XI/2", "b": "IX/2"}, (1, 0, 0, 1), None, 4),
        ("(ZI+IZ)/2", {"x": "(XI+IX)/2", "y": "(YI+IY)/2"}, (1, 0, 0, 0), None, 2),
        ("ZI/2+IZ", {"a": "XI", "b": "YI", "c": "IY/2", "d": "IX/2"}, (1, 0, 0, 1), None, 9),
        ("ZZ/2", {"a": "XI/2", "b": "IX/2"}, (1, 1, 1, 1), None, 1),
        (SZ, LOWER_TRANSITION, (0, 1, 1), None, 1),
        (SZ, LOWER_TRANSITION, (0, 1, 0), None, 1),
        (SZ, SPIN_ONE, (0, 1, 0), None, 4),
        (SZ, SPIN_ONE, (0, 1, 0), np.diag([2e4, 0, 0]), 1),
        ("Z/2", {"z": "Z/2", "y": "Y/2", "x": "X/2"}, (1, 0), None, 1),
        ("Z/2", {"a": "(X+Z)/2", "b": "(X-Z)/2"}, (1, 1), None, 1),
        ("X/2", {"y": "Y/2", "z": "Z/2"}, (1, 1), None, 1),
    ],
)
def test_every_system_with_pi_pulses_has_a_sequence(operator, controls, probe, drift, factor):
    problem = sensor(operator, controls=controls, probe=probe, drift=drift)
    assert best_value(problem) == pytest.approx(factor * IDEAL, rel=0.03)


@pytest.mark.parametrize("seed", range(5))
def test_the_axes_of_random_controls_invert_the_signal_within_the_bounds(seed):
    random = np.random.default_rng(seed)
    controls = np.tensordot(random.normal(size=(3, 3)), [X, Y, np.diag([0.5, -0.5])], 1)
    limits = qctrl.Square(max_amplitude=random.uniform(20, 40, 3).tolist(), max_norm=30)
    problem = sensor(controls=dict(zip("abc", controls, strict=True)), pulse=limits)
    drive = find_drives(problem)[0]
    assert drive.has_two_axes
    for phase in random.uniform(0, 2 * np.pi, 10):
        amplitudes = np.array([[np.cos(phase), np.sin(phase)]]) @ drive.axes
        assert not len(problem.outside_bounds(amplitudes))
        flip = expm(-1j * np.pi / drive.rabi_frequency * np.tensordot(amplitudes[0], controls, 1))
        assert abs(flip[0, 1]) == pytest.approx(1)


@pytest.mark.parametrize(
    "settings",
    [
        {"controls": {"z": "Z/2"}},
        {"controls": {"tilted": "X+Z"}},
        {"pulse": qctrl.Square(max_amplitude=1)},
    ],
)
def test_an_oscillating_signal_has_no_baseline_without_pi_pulses(settings):
    assert baseline_sequences(sensor(**settings)) == []


@pytest.mark.parametrize("azimuth", [0, 0.4, np.pi / 2])
def test_cpmg_turns_about_the_probe(azimuth):
    problem = sensor(probe=(1, np.exp(1j * azimuth)))
    assert ranked_sequences(problem, "cpmg", 4)[0].table.phase == pytest.approx(azimuth, abs=1e-5)


def test_the_baseline_does_not_depend_on_the_azimuth_of_the_probe():
    noise = qctrl.Static(sigma=3) + qctrl.Static(sigma=0.15, controls=["x", "y"])
    hardware = {"pulse": qctrl.Square(max_amplitude=10 * np.pi), "time": {"dt": 0.1, "total": 2.1}}
    along_x, along_y = (best_value(sensor(probe=(1, z), noise=noise, **hardware)) for z in (1, 1j))
    assert along_y == pytest.approx(along_x, rel=0.02)


DELAYED = qctrl.Square(max_amplitude=10 * np.pi, response=[[0.28, 0], [0.3, 1], [0.32, 0]])


def test_a_delayed_line_costs_only_the_pulses_that_cannot_arrive():
    problem = sensor(pulse=DELAYED, time={"dt": 0.05, "total": 4})
    assert best_value(problem) > 0.9 * (8 / np.pi) ** 2


def test_the_closing_pulse_passes_the_line_before_the_readout():
    problem = sensor(
        probe=(1, 0), objective=read_along("Z"), pulse=DELAYED, time={"dt": 0.05, "total": 4}
    )
    assert baseline_sequences(problem)[0].table.end[-1] <= 4 - 0.3
    assert best_value(problem) > 0.9 * (2 / np.pi * 3.7) ** 2


@pytest.mark.parametrize("bound", [31.40, 31.42])
def test_a_short_pulse_may_stay_on_the_edge_of_a_step(bound):
    problem = sensor(
        signal="sin(pi*t/2)",
        noise=qctrl.Static(sigma=10),
        pulse=qctrl.Square(max_amplitude=bound),
        time={"dt": 0.1, "total": 4},
    )
    assert qctrl.optimize(problem, "sequence", kind="hahn").qfi == pytest.approx(3.43, rel=0.02)


@pytest.mark.parametrize(
    "pulse",
    [
        qctrl.Square(max_amplitude=[300, 150], zero_ends=True),
        qctrl.Square(max_amplitude=300, max_norm=250, bandwidth=300),
        qctrl.Blackman(max_amplitude=800),
        qctrl.Gaussian(max_amplitude=400),
    ],
)
def test_a_whole_shot_keeps_to_the_hardware(pulse):
    problem = sensor(probe=(1, 0), objective=read_along("Z"), pulse=pulse)
    assert not len(problem.outside_bounds(baseline_sequences(problem)[0].pulse))
    assert best_value(problem) > 0.9 * IDEAL


def test_the_overlaps_are_those_of_square_waves():
    problem = sensor(signal="cos(2*pi*t) + 0.5*sin(9*t)")
    times = np.linspace(0, 2, 20_001)
    signal = np.cos(2 * np.pi * times) + 0.5 * np.sin(9 * times)
    exact = np.array([signal @ np.sign(np.cos(n * np.pi * times / 2)) for n in range(1, 12)]) ** 2
    found = overlaps(problem, 0, 2, 11)[1:]
    assert found / found.max() == pytest.approx(exact / exact.max(), abs=0.01)


@pytest.mark.parametrize(
    ("experiment", "kind", "expected"),
    [("nv_shot", "xy8", 5.82), ("nv_shot", "xy16", 6.36), ("nv_ensemble", "best", 7.88)],
)
def test_the_sequences_of_an_nv_ensemble(experiment, kind, expected):
    problem = qctrl.load_problem(f"experiment={experiment}", "sampling.error=0.005")
    result = qctrl.optimize(problem, "sequence", kind=kind)
    assert result.objective_value == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("line", "unknown"),
    [
        (qctrl.SpectralLine(sigma=0.3, center=4 * np.pi, width=0.05), "spectral_line.sigma"),
        (qctrl.Spectrum(amplitude=1, exponent=0, low=12.4, high=12.7), "spectrum.amplitude"),
    ],
)
def test_the_pulses_for_a_signal_of_random_phase_are_half_its_period_apart(line, unknown):
    problem = qctrl.load_problem("experiment=nv_nmr", "time.total=2", "time.dt=0.025")
    problem = problem.replace(noise=line + qctrl.Static(sigma=2), unknowns=[unknown])
    assert np.diff(baseline_sequences(problem)[0].centers) == pytest.approx([0.25] * 7)
