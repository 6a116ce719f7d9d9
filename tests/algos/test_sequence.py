"""`algo=sequence`: the optimisation of phases and timings, the table of pulses, and refusals."""

import itertools
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import qctrl
from qctrl.algos.diagnostics import SearchWarning
from qctrl.algos.sequence import search
from qctrl.algos.sequence.variables import SequenceVariables
from qctrl.problem.sequences import ranked_sequences
from qctrl.problem.sequences.sequence import pulse_of

SAMPLE = Path(__file__).parents[1] / "samples/v1/sequence"
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def shot(*overrides):
    brief = ["time.total=2", "sampling.members=64", "sampling.error=0.02", "window.points=3"]
    return qctrl.load_problem("experiment=nv_shot", *brief, *overrides)


def detuned_shot(*overrides):
    """Return a shot without noise, whose pulses are imperfect because they are off resonance."""
    return shot("system.drift=3*Z", *overrides).replace(noise="none")


@pytest.fixture
def _all_rounds():
    """Let a test keep the search's full number of rounds."""


@pytest.fixture(autouse=True)
def _few_rounds(monkeypatch, request):
    if "_all_rounds" not in request.fixturenames:
        monkeypatch.setattr(search, "_MAX_ROUNDS", 2)


@pytest.mark.parametrize("probe", ["[1,0]", "[1,1]"])
def test_the_gradient_by_phases_and_times(probe):
    problem = detuned_shot(f"system.probe={probe}")
    sequence = ranked_sequences(problem, "xy4", 4, aligned=True)[0]
    variables = SequenceVariables(sequence, phases=True, timings=True)
    assert pulse_of(problem, variables.table(variables.start)) == pytest.approx(sequence.pulse)
    point, direction = np.random.default_rng(0).normal(size=(2, len(variables.start)))
    # All the pulses are drawn towards the middle, so that none touches an end of the shot.
    times = slice(variables.pulse_count, None)
    point[times] = 0.87 * variables.start[times] + 0.3
    low, high = variables.scores(problem.simulator, point + np.outer([-1e-3, 1e-3], direction))
    gradient = variables.gradient(problem.simulator, point[None])[1][0]
    assert gradient @ direction == pytest.approx((high - low) / 2e-3, rel=1e-3)


@pytest.mark.slow
def test_four_phases_reach_the_best_of_all_combinations():
    problem = detuned_shot("time.total=1")
    result = qctrl.optimize(problem, "sequence", pulses=2, optimize="phases", phase_steps=4)
    combinations = np.array(list(itertools.product(range(4), repeat=4))) * np.pi / 2
    pulses = [pulse_of(problem, replace(result.table, phase=phases)) for phases in combinations]
    assert result.score == pytest.approx(problem.simulator.score(np.array(pulses)).max(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimize", "phase_steps", "hardware"),
    [
        ("phases", None, "pulse.bandwidth=100"),
        ("phases", 3, "objective.readout_error=0.1"),
        ("timings", 4, "pulse.zero_ends=true"),
        ("both", None, "objective.povm=X"),
    ],
)
def test_optimised_pulses_stay_rectangular_and_at_full_power(optimize, phase_steps, hardware):
    problem = detuned_shot(hardware)
    standard = qctrl.optimize(problem, "sequence", pulses=4, phase_steps=phase_steps)
    result = qctrl.optimize(
        problem, "sequence", pulses=4, phase_steps=phase_steps, optimize=optimize
    )
    assert result.score > standard.score
    amplitudes = np.linalg.norm(result.pulse, axis=1)
    assert amplitudes[amplitudes > 0] == pytest.approx(5 * np.pi)
    assert amplitudes.sum() * problem.time.dt == pytest.approx(result.table.angle.sum())
    if phase_steps:
        assert np.exp(1j * phase_steps * result.table.phase) == pytest.approx(1)


@pytest.mark.slow
def test_the_saved_table_replays_the_state_by_its_own_convention(tmp_path):
    result = qctrl.optimize(detuned_shot(), "sequence", optimize="both")
    qctrl.save_result(tmp_path, result)
    rows = [line for line in (tmp_path / "sequence.csv").read_text().splitlines() if line[0] != "#"]
    assert rows[0] == "start,duration,angle_deg,phase_deg"
    ket = np.array([1, 0])
    now = 0
    for start, duration, angle, phase in np.loadtxt(rows[1:], delimiter=","):
        axis = np.tensordot([np.cos(np.radians(phase)), np.sin(np.radians(phase))], PAULI[:2], 1)
        ket = expm(-3j * (start - now) * PAULI[2]) @ ket
        ket = expm(-1j * (np.radians(angle) * axis / 2 + 3 * duration * PAULI[2])) @ ket
        now = start + duration
    ket = expm(-3j * (2 - now) * PAULI[2]) @ ket
    assert result.state == pytest.approx(np.outer(ket, ket.conj()), abs=1e-6)
    assert qctrl.load_result(tmp_path).table.phase == pytest.approx(result.table.phase)


def test_a_table_without_pulses_comes_back(tmp_path):
    qctrl.save_result(tmp_path, qctrl.optimize(qctrl.Problem(), "sequence", kind="ramsey"))
    assert len(qctrl.load_result(tmp_path).table) == 0


def test_a_stored_table_opens():
    table = qctrl.load_result(SAMPLE).table
    assert table.start == pytest.approx([0, 0.15, 0.65, 0.9])
    assert np.degrees(table.angle) == pytest.approx([90, 180, 180, 90])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version: 1", "format_version: 2", "upgrade qctrl"),
        ("# format_version: 1", "", "no format_version"),
        ("at_90_deg: 0", "at_90_deg:", "no amplitudes"),
        ("phase_deg", "phase", "its columns must be"),
        ("0.65,0.2,180", "0.65,0.2,x", "damaged"),
    ],
)
def test_a_damaged_table_is_refused(old, new, message, tmp_path):
    file = shutil.copytree(SAMPLE, tmp_path / "run") / "sequence.csv"
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(qctrl.InputError, match=message):
        qctrl.load_result(file.parent)


def test_a_table_that_differs_from_the_pulse_is_left_out(tmp_path):
    file = shutil.copytree(SAMPLE, tmp_path / "run") / "sequence.csv"
    file.write_text(file.read_text().replace("0.65,", "0.6,"))
    with pytest.warns(UserWarning, match="differs from pulse.csv"):
        assert not hasattr(qctrl.load_result(file.parent), "table")


@pytest.mark.slow
def test_a_search_under_noise_resumes_to_exactly_the_same_end(tmp_path):
    problem = shot("time.total=1")
    settings = {"optimize": "both", "phase_steps": 4}
    checkpoint = tmp_path / "checkpoint.safetensors"

    def interrupt(event):
        if event.step > 200:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        qctrl.optimize(problem, "sequence", progress=interrupt, checkpoint=checkpoint, **settings)
    assert caught.value.result.table.fills_whole_steps(problem.time.dt)
    resumed = qctrl.optimize(problem, "sequence", checkpoint=checkpoint, **settings)
    assert np.array_equal(resumed.pulse, qctrl.optimize(problem, "sequence", **settings).pulse)


@pytest.mark.slow
def test_pulses_that_end_within_a_step_get_a_warning():
    with pytest.warns(SearchWarning, match=r"take time\.dt=0\.1"):
        qctrl.optimize(detuned_shot("time.dt=0.2"), "sequence", pulses=2, optimize="timings")


@pytest.mark.parametrize(
    ("overrides", "settings", "message"),
    [
        ([], {"kind": "xy16"}, "a π pulse takes 0.2 .* leave 1.8 .* room for 9 π pulses"),
        ([], {"kind": "cpmg", "pulses": 10}, "room for 9"),
        ([], {"kind": "xy4", "pulses": 6}, "a multiple of 4"),
        ([], {"kind": "hahn", "pulses": 2}, "Hahn has one"),
        (["time.total=0.15"], {"kind": "ramsey"}, "does not fit"),
        ([], {"kind": "xy4", "phase_steps": 2}, "must be a multiple of 4"),
        (["pulse.max_amplitude=[15,0]"], {"kind": "xy4"}, "needs two controls"),
        (["pulse.max_amplitude=0"], {"optimize": "phases"}, "this system has none"),
        (["pulse=blackman"], {"optimize": "timings"}, "must be square"),
        (["time.dt=0.125"], {"pulses": 8, "optimize": "phases"}, "steps of its own"),
        ([], {"optimize": "phases", "phase_steps": 1}, "at least 2"),
    ],
)
def test_a_sequence_that_cannot_be_played_is_refused(overrides, settings, message):
    with pytest.raises(qctrl.InputError, match=message):
        qctrl.optimize(shot(*overrides), "sequence", **settings)


@pytest.mark.slow
@pytest.mark.usefixtures("_all_rounds")
@pytest.mark.parametrize(
    ("experiment", "algo", "settings", "target"),
    [
        ("nv_shot", "sequence", {}, 6.3),
        ("nv_shot", "sequence", {"optimize": "phases", "phase_steps": 4}, 7.2),
        ("nv_shot", "sequence", {"optimize": "phases"}, 8.4),
        ("nv_shot", "grape", {}, 12.0),
        ("nv_three_tone", "sequence", {"optimize": "timings"}, 11.31 * 152),
        ("nv_nmr", "grape", {}, 11.0),
    ],
)
def test_the_presets_reach_their_targets(experiment, algo, settings, target):
    problem = qctrl.load_problem(f"experiment={experiment}")
    assert qctrl.optimize(problem, algo, **settings).objective_value > target


@pytest.mark.slow
@pytest.mark.usefixtures("_all_rounds")
def test_the_page_on_sequences(follow_page, store):
    assert np.degrees(follow_page("sequences.md")["table"].angle) == pytest.approx(
        [90, 180, 180, 180, 180, 90]
    )
    assert len(list(Path("outputs").rglob("sequence.csv"))) >= 2
