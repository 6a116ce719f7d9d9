"""Spectra, waveforms, responses and pulses mean the same in whatever units a file gives them."""

import math

import numpy as np
import pytest
from scipy.integrate import trapezoid

import qctrl
from qctrl.core.settings import conversions_in
from tests.parsing.instrument_files import CHANNELS, DECIBELS, SPECTRA, WAVEFORMS, F, T, table
from tests.store.formats.test_pulse_layouts import PULSE, npz


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "a.csv").write_bytes(content if type(content) is bytes else content.encode())
        return str(tmp_path / "a.csv")

    return save


def sensor(coefficient="1", dt=1, unit="us", **parts):
    generator = {"operator": "Z/2", "coefficient": coefficient}
    system = qctrl.CustomSystem(
        parameters={"b": {"generator": generator, "value": 0}},
        controls={"x": "X/2", "y": "Y/2"},
        probe=[1, 1],
    )
    time = {"dt": dt, "total": 4}
    return qctrl.Problem(
        system=system, time=time, units={"time": unit}, **{"noise": "none"} | parts
    )


def free_qfi(problem):
    return qctrl.evaluate(problem, problem.no_control()).qfi


def spectrum(source, one_sided_hz=True, **keys):
    return sensor(noise=qctrl.Spectrum(table=source, one_sided_hz=one_sided_hz, **keys))


def rows(source, **keys):
    return np.array(spectrum(source, **keys).noise.table)


def response(source):
    return sensor(pulse=qctrl.Square(response=source)).pulse


@pytest.mark.parametrize("form", SPECTRA)
def test_each_spectrum_is_the_same_in_both_conventions(saved, form):
    file = saved(SPECTRA[form])
    assert rows(file)[[0, -1]] == pytest.approx(np.array([[0, 0.4], [1, 0.4]]))
    angular = rows(file, one_sided_hz=False)
    assert angular[[0, -1]] == pytest.approx(np.array([[0, 0.2], [math.tau, 0.2]]))


def test_a_converted_spectrum_dephases_as_its_filter_function_says(saved):
    f = np.linspace(0, 0.05, 2001)
    variance = trapezoid(4 * 16 * np.sinc(4 * f) ** 2, f)
    problem = spectrum(saved(table("Frequency (kHz),PSD ((rad/us)^2/kHz)", F * 50, 0.004)))
    assert free_qfi(problem) == pytest.approx(16 * np.exp(-variance), rel=0.01)
    assert "0.001 × frequency" in conversions_in(problem)[0].result


@pytest.mark.parametrize("form", DECIBELS)
@pytest.mark.parametrize("reference", [0.04, "4e-8 (rad/us)^2/Hz", "0.2 rad/us/sqrt(MHz)"])
def test_decibels_need_their_reference(saved, form, reference):
    file = saved(DECIBELS[form])
    with pytest.raises(qctrl.InputError, match="decibels, so it needs `reference`"):
        rows(file)
    assert rows({"file": file, "reference": reference})[-1] == pytest.approx([1, 0.4])


@pytest.mark.parametrize(
    ("content", "message", "keys"),
    [
        (table("x-Unit;Hz;\nValues;3;", F, 0.4, form="{};{};"), "`units`", {"units": "MHz"}),
        (table("f (Hz),B (nT/sqrt(Hz))", F * 1e6, 4e-7**0.5 / 2), "`scale`", {"scale": 2}),
        (table("f,a,b", F, 1, 0.4, form="{},{},{}"), "`column`", {"column": "b"}),
        (
            table("", F[[0, 1, 2, 2]] * [1, 1, 0.7, 1], 0.4, 1, form="{},{},{}"),
            "`column`",
            {"column": 1},
        ),
        (table("f (parsec),S", F, 0.4), "`units`", {"units": "MHz"}),
    ],
    ids=["no unit of density", "tesla", "two traces", "no header", "no frequency"],
)
def test_a_spectrum_in_doubt_names_the_key_that_settles_it(saved, content, message, keys):
    with pytest.raises(qctrl.InputError, match=message):
        rows(saved(content))
    assert rows({"file": saved(content)} | keys)[-1] == pytest.approx([1, 0.4])


def test_noise_on_the_controls_is_a_pure_number(saved):
    file = saved(table("f (kHz),RIN (1/Hz)", F * 1e3, 4e-7))
    assert rows(file, controls=["x"])[-1] == pytest.approx([1, 0.4])
    with pytest.raises(qctrl.InputError, match="cannot be converted to those of β"):
        rows(file)


def test_a_row_for_each_decade_is_a_power_law_unless_there_is_no_header(saved):
    f = np.logspace(-6, 1, 8)
    with pytest.warns(UserWarning, match="joined by power laws.*interpolation: log"):
        found = rows(saved(table("f,S", f, 0.005 / f)))
    assert trapezoid(found[:, 1], found[:, 0]) == pytest.approx(0.005 * np.log(1e7), rel=1e-3)
    with pytest.warns(UserWarning, match="joined by straight lines"):
        assert len(rows(saved(table("", f, 0.005 / f)))) == 8


@pytest.mark.slow
def test_the_bins_of_a_long_fft_are_read_and_stored(saved, tmp_path):
    problem = spectrum(saved(npz(f=np.linspace(0, 1, 65_537), S=np.full(65_537, 0.4))))
    result = qctrl.evaluate(problem, problem.no_control())
    assert result.qfi == pytest.approx(7.336, rel=0.005)
    qctrl.save_result(tmp_path / "run", result)
    assert qctrl.load_result(tmp_path / "run").problem.noise.table == problem.noise.table


@pytest.mark.parametrize("form", WAVEFORMS)
def test_each_waveform_is_the_same_ramp(saved, form):
    assert free_qfi(sensor(saved(WAVEFORMS[form]))) == pytest.approx(4)


@pytest.mark.parametrize("form", CHANNELS)
def test_one_of_several_channels_must_be_chosen(saved, form):
    file = saved(CHANNELS[form])
    with pytest.raises(qctrl.InputError, match=r"several channels.*`column`"):
        sensor(file)
    found = [free_qfi(sensor({"file": file, "column": column})) for column in (1, 2)]
    assert found == pytest.approx([16, 4])


def test_a_waveform_in_hertz_gets_two_pi_and_volts_get_their_scale(saved):
    assert free_qfi(sensor(saved(table("t,f (kHz)", T, 1e3)))) == pytest.approx(16 * math.tau**2)
    assert free_qfi(
        sensor({"file": saved(table("t,U (mV)", T, 5)), "scale": 0.1})
    ) == pytest.approx(4)


def test_corners_are_joined_by_straight_lines_and_stay_so_when_stored(saved, tmp_path):
    corners = [0, 1, 1.01, 2, 2.01, 4], [0, 0, 1, 1, 0, 0]
    with pytest.warns(UserWarning, match="interpolation is linear"):
        problem = sensor(saved(table("t,signal", *corners)))
    qctrl.save_result(tmp_path / "run", qctrl.evaluate(problem, problem.no_control()))
    assert free_qfi(qctrl.load_result(tmp_path / "run").problem) == pytest.approx(1)
    with pytest.warns(UserWarning, match="interpolation is cubic"):
        assert free_qfi(sensor(saved(table("", *corners)))) == pytest.approx(32433, rel=1e-3)


def test_units_that_cannot_be_applied_get_a_warning(saved):
    with pytest.warns(UserWarning, match=r"units\.time is not set"):
        assert free_qfi(sensor(saved(table("t (ns),f", T, 1)), unit=None)) == pytest.approx(16)
    with pytest.warns(UserWarning, match="speaks of ns"):
        sensor(saved(table("# all of the times are in ns", T, 1)))


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (table("t,f", T[:3], 1), {}, "must cover all of 0 to"),
        (table("sample,f", T, 1), {}, "counts samples"),
        (table("frequency,S", T, 1), {}, "none is named as the time"),
        (table("t,level (dBm)", T, 1), {}, "linear scale"),
        (table("t,f", T, 1).replace("0.0", "O.0"), {}, "line 2: t='O.0'"),
        (table("t,f", T, 1).replace("0.0", "NA"), {}, "line 2: t='NA'"),
        ("t;f\n0;0,1\n2.000;0,5\n4.000;0,9", {}, "decimals or thousands"),
        (table("t,f", T, 1), {"column": "g"}, "no column g"),
        (table("t,f", T, 1), {"interpolation": "log"}, "must be linear or cubic"),
        (table("t,f", T, 1), {"kind": "step"}, "kind is not known here"),
    ],
    ids=range(10),
)
def test_what_is_no_waveform_is_refused_with_the_cause(saved, content, keys, message):
    with pytest.raises(qctrl.InputError, match=message):
        sensor({"file": saved(content)} | keys)


LAGS = np.array([0, 0.01, 0.02, 0.04, 0.06, 0.1, 0.2, 0.5])
FINE = np.arange(-50, 400) / 1000
RESPONSES = {
    "ns": table("t (ns),h", FINE[50:] * 1e3, np.exp(-FINE[50:] / 0.03)),
    "before the trigger": table("t,h", FINE, np.exp(-FINE / 0.03) * (FINE >= 0)),
    "step": table("t,step response", LAGS, -np.expm1(-LAGS / 0.03)),
    "step on a scope": table("t (s),Step (V)", FINE / 1e6, 2 - np.exp(-FINE.clip(0) / 0.03)),
}


@pytest.mark.parametrize("form", RESPONSES)
def test_each_response_is_the_same_low_pass(saved, form):
    found = response(saved(RESPONSES[form])).line.step_response(LAGS)
    assert found == pytest.approx(-np.expm1(-LAGS / 0.03), abs=0.01)


def test_a_response_that_looks_like_a_step_needs_its_kind(saved):
    file = saved(RESPONSES["step"].replace("step response", "CH1"))
    with pytest.raises(qctrl.InputError, match="`kind`, step or impulse"):
        response(file)
    assert response({"file": file, "kind": "step"}).line.delay == pytest.approx(0.03, rel=0.05)


def test_a_response_that_is_centred_on_zero_is_delayed():
    with pytest.warns(UserWarning, match="delayed by 0.2"):
        line = response([[-1, 0], [-0.2, 0], [-0.1, 1], [0.1, 1], [0.2, 0]]).line
    assert line.delay == pytest.approx(0.2)


def test_a_pulse_is_converted_to_the_units_of_its_problem(saved):
    content = table(
        "t (ns),I (MHz),Q (rad/s)", T[:4] * 1e3, *(PULSE * [1 / math.tau, 1e6]).T, form="{},{},{}"
    )
    with pytest.warns(UserWarning, match="t in ns × 0.001, u_x in MHz × 6.28319"):
        assert qctrl.load_pulse(saved(content), sensor()) == pytest.approx(PULSE)
    with pytest.raises(qctrl.InputError, match="is not the time of step 2"):
        qctrl.load_pulse(saved(content.replace("(ns)", "(us)")), sensor())


def test_a_shape_of_amplitude_and_phase_is_not_read_as_x_and_y(saved):
    content = table("##TITLE= a\n##XYPOINTS= (XY..XY)", *PULSE.T, form="{}, {}", footer="##END=")
    with pytest.raises(qctrl.InputError, match=r"JCAMP-DX.*u_x = A cos φ"):
        qctrl.load_pulse(saved(content), sensor())


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([[950, 50], [200, 1800]], [[0.95, 0.05], [0.1, 0.9]]),
        ([[950, 100], [50, 900]], [[0.95, 0.05], [0.1, 0.9]]),
        ([[95.5, 4.5], [10, 90]], [[0.955, 0.045], [0.1, 0.9]]),
        ([[0.333, 0.333, 0.333], [0.1, 0.1, 0.801]], [[1 / 3] * 3, [0.1, 0.1, 0.8]]),
    ],
    ids=["counts", "counts in columns", "percent", "rounded"],
)
def test_a_confusion_matrix_as_labs_keep_it(given, expected):
    assert pytest.approx(np.array(expected), abs=3e-4) == qctrl.Readout(errors=given).error_matrix.T
