"""Pulses as other programs and people save them, for a qubit with two controls and four steps."""

import io

import numpy as np
import pytest
import scipy.io

import qctrl
from qctrl.store.formats.pulse_file import save_pulse
from tests.store.formats.test_pulse_file import load, npy, text

PULSE = np.array([[0.5, 0], [0, 0.8], [-0.8, 0], [0.2, 0.3]])
X, Y = PULSE.T
T = np.arange(4.0)
TIMED = np.column_stack([T, PULSE])


def problem(controls="xy", total=4):
    return qctrl.Problem(
        system=qctrl.Qubit(controls=list(controls)), time={"dt": 1, "total": total}
    )


def dat(header, table=TIMED, **options):
    return text(table, header, **{"delimiter": " ", "comments": "# "} | options)


def npz(save=np.savez, **arrays):
    buffer = io.BytesIO()
    save(buffer, **arrays)
    return buffer.getvalue()


def mat(compressed=False, **arrays):
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, arrays, do_compression=compressed)
    return buffer.getvalue()


SAME = {
    "I and Q": dat("t I Q"),
    "Q and I": dat("t Q I", TIMED[:, [0, 2, 1]]),
    "Im and Re": dat("t Im Re", TIMED[:, [0, 2, 1]]),
    "imag and real, uncommented": text(TIMED[:, [0, 2, 1]], "time,imag,real"),
    "y and x after a lead-in": dat("columns: t, y, x", TIMED[:, [0, 2, 1]]),
    "header above a further comment": dat("t y x\nsecond try", TIMED[:, [0, 2, 1]]),
    "numbered channels": dat("time ch1 ch2"),
    "sigmas": dat("tlist sigma_x sigma_y"),
    "an index": dat("step y x", np.column_stack([T + 1, Y, X])),
    "functions of time": dat("t u_y(t) u_x(t)", TIMED[:, [0, 2, 1]]),
    "units that fit": dat("t (us) u_x (rad/us) u_y (rad/us)"),
    "arbitrary units": text(TIMED, "t [a.u.],u_x [a.u.],u_y [a.u.]"),
    "a title of as many words": dat("my best pulse"),
    "a title about the sensor": dat("amplitude of a pulse for phase estimation along z"),
    "more comments than rows": text(PULSE, "sample A\ncooldown two\n" * 5 + "ok", comments="# "),
    "more titles than rows": text(PULSE, "the second cooldown\n" * 9 + "u_x,u_y"),
    "Octave's text": dat("name: u\ntype: matrix\nrows: 4\ncolumns: 2", PULSE),
    "complex by savetxt": dat("", X + 1j * Y),
    "complex with times": dat("t u", np.column_stack([T, X + 1j * Y])),
    "complex by MATLAB": "0.5 + 0i\n0 + 0.8i\n-0.8 - 0i\n0.2 + 0.3i\n",
    "complex in a row": "0.5,0.8j,-0.8,0.2+0.3j\n",
    "complex .npy": npy(X + 1j * Y),
    "complex .npy that is real": npy(PULSE + 0j),
    ".npy with times": npy(TIMED),
    ".npy with times, in rows": npy(TIMED.T),
    ".mat": mat(u=PULSE),
    ".mat of a workspace": mat(True, u=PULSE.T, t=T, dt=1.0, T=4, note="best", s={"a": 1}),
    ".mat of vectors": mat(uy=Y, ux=X),
    ".npz": npz(np.savez_compressed, controls=PULSE, tlist=np.arange(5.0), cost=np.ones(30)),
    ".npz of Q and I": npz(Q=Y, I=X),
    ".npz of numbered pulses": npz(pulse2=Y, time_grid2=T, pulse1=X, time_grid1=T),
}
REFUSED = [
    (dat("time amplitude phase"), "u_x = A cos φ"),
    (dat("amp phi", PULSE), "u_x = A cos φ"),
    (dat("the Rabi amplitude and the phase against time"), "u_x = A cos φ"),
    (dat("t Omega Delta"), "without u_x, u_y"),
    (dat("t foo bar"), "without u_x, u_y"),
    (dat("a,b", PULSE, delimiter=","), "without u_x, u_y"),
    (dat("t x z"), "without u_y"),
    (dat("t u_x u_z", comments="% "), "without u_y"),
    (dat("t Bx Bz"), "without u_x, u_y"),
    (dat("t ch2 ch1"), "without u_x, u_y"),
    (dat("the controls x and z over time"), "without u_x, u_y"),
    (dat("first Q and then I"), "without u_x, u_y"),
    (text(TIMED, "t (us),u_x (MHz),u_y (MHz)"), "units such as MHz"),
    (dat("t_us x_MHz y_MHz"), "units such as MHz"),
    (dat("t [ns] I [V] Q [V]"), "units such as V"),
    (text(TIMED, "t,u_x,u_y\nus,MHz,MHz"), "units such as MHz"),
    (text(TIMED, "t (ns),u_x (rad/s),u_y (rad/s)"), "units such as rad/s"),
    (dat("t x y", np.column_stack([range(5), np.ones((5, 2))])), "points, not steps"),
    (npy(np.ones((5, 2))), "points, not steps"),
    (npz(u=np.ones((5, 2)), t=np.arange(5.0)), "points, not steps"),
    (npz(u=PULSE, t=np.linspace(0, 4, 4)), "points, not steps"),
    (npy(TIMED[:, :2]), "first column holds the times"),
    (npy(TIMED[:, :2].T), "first column holds the times"),
    (npy(np.column_stack([10 + T / 50, X])), "first column holds the times"),
    (mat(u=np.column_stack([X, T + 1])), "column 2 holds the times of the steps or an index"),
    (dat("", TIMED[:, :2].T), "first column holds the times"),
    (npz(arr_0=T, arr_1=X), "first column holds the times"),
    (dat("col1 col2", TIMED[:, :2]), "first column holds the times"),
    (mat(u_MHz=PULSE), "units such as MHz"),
    (npz(u=PULSE, t=2 * T), "time.dt=2 time.total=8"),
    (mat(u=PULSE, dt=0.1), "dt=0.1, but time.dt=1"),
    (npz(guess=PULSE, best=PULSE), "several could be the pulse"),
    (npz(amplitude=X, phase=Y), "u_x = A cos φ"),
    (npz(amp_phase=PULSE), "u_x = A cos φ"),
    (npz(x=X, z=Y), "without u_y"),
    (mat(pulse={"u": PULSE}), "structs and cells are not read"),
    (mat(u=PULSE)[:-9], "not a whole .mat file"),
    (b"MATLAB 7.3 MAT-file", "with -v7"),
    (npz(u=np.array([{}])), "pickles are not loaded"),
    (npy(PULSE * 1j), "one column of u_x . i u_y"),
    (dat("t x y").replace("0.5", "10²"), "must be a finite number"),
]


@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_same_pulse(tmp_path, form):
    assert np.array_equal(load(tmp_path, SAME[form], problem()), PULSE)


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[m for _, m in REFUSED])
def test_what_means_something_else_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(qctrl.InputError, match=message):
        load(tmp_path, content, problem())


def test_a_complex_pulse_goes_to_x_and_y_whatever_their_order(tmp_path):
    pulse = load(tmp_path, SAME["complex by savetxt"], problem("yx"))
    assert qctrl.evaluate(problem("yx"), pulse).qfi == pytest.approx(1.036207, abs=1e-6)
    with pytest.raises(qctrl.InputError, match="for the controls x and y"):
        load(tmp_path, SAME["complex by savetxt"], problem("xz"))


@pytest.mark.parametrize(
    "content",
    [npz(pulse1=X, time_grid1=T), dat("time amplitude", TIMED[:, :2]), npy(X), mat(u=X)],
    ids=["npz", "text", "npy", "mat"],
)
def test_one_control(tmp_path, content):
    assert np.array_equal(load(tmp_path, content, problem("x")), X[:, None])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (dat("tlist  pulse amplitude", np.column_stack([range(5), np.ones(5)])), "points, not"),
        (dat("z", X), "without u_x"),
        (dat("t phase", TIMED[:, :2]), "without u_x"),
        (npz(phase=X), "without u_x"),
    ],
    ids=["edges", "other axis", "phase", "phase in an archive"],
)
def test_one_column_that_is_not_the_control(tmp_path, content, message):
    with pytest.raises(qctrl.InputError, match=message):
        load(tmp_path, content, problem("x"))


@pytest.mark.parametrize(
    "names", [("s", "V"), ("t", "i"), ("Q", "I"), ("phase", "x_ms"), ("1", "0")]
)
def test_our_own_file_opens_whatever_the_controls_are_called(tmp_path, names):
    system = qctrl.Qubit().build().replace(controls=dict(zip(names, "XY", strict=True)))
    named = problem().replace(system=system, pulse="gaussian")
    pulse = np.column_stack([PULSE, np.ones((4, 2))])
    save_pulse(tmp_path / "saved.csv", named, pulse)
    assert np.array_equal(qctrl.load_pulse(tmp_path / "saved.csv", named), pulse)


def test_a_ramp_is_a_control_once_it_has_a_header(tmp_path):
    assert np.array_equal(load(tmp_path, dat("x y", TIMED[:, :2]), problem()), TIMED[:, :2])


def test_a_title_that_speaks_of_hertz_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="MHz, but units are not converted"):
        load(tmp_path, dat("all of the values are in MHz"), problem())
