import pytest

import qctrl
from tests.parsing.instrument_files import DECAY, SCANS, T


@pytest.fixture
def load(tmp_path):
    def load(content, **keys):
        (tmp_path / "scan.dat").write_text(content)
        keys = {"sequence": "xy8", "pulses": 16, "axis": "tau"} | keys
        return qctrl.load_scan(tmp_path / "scan.dat", **keys)

    return load


@pytest.mark.parametrize(
    ("form", "unit", "scale", "signal"),
    [
        ("qudi", "s", 1e-6, "fluorescence"),
        ("qudi, alternating", "s", 1e-6, "difference"),
        ("qudi-core", "s", 1e-6, "fluorescence"),
        ("rows", None, 1, "coherence"),
        ("columns", "ns", 1e3, "coherence"),
    ],
)
def test_each_file_gives_the_same_decay(load, form, unit, scale, signal):
    scan = load(SCANS[form])
    assert (scan.time_unit, scan.signal) == (unit, signal)
    assert scan.times == pytest.approx(32 * T * scale)
    assert scan.values == pytest.approx(DECAY)
    assert scan.errors == pytest.approx([0.05] * 5)


@pytest.mark.parametrize(
    ("keys", "factor"),
    [
        ({"axis": "spacing"}, 16),
        ({"axis": "total"}, 1),
        ({"sequence": "hahn", "pulses": None}, 2),
        ({"sequence": "ramsey", "pulses": None, "axis": None}, 1),
        ({"sequence": "rabi", "pulses": None}, 1),
    ],
)
def test_the_axis_gives_the_total_time(load, keys, factor):
    assert load(SCANS["rows"], **keys).times == pytest.approx(factor * T)


def test_arguments_pass_through(load):
    scan = load(SCANS["rows"], time_unit="us", pi_time="30ns", errors=0.1, label="a")
    assert (scan.time_unit, scan.label, scan.errors[0]) == ("us", "a", 0.1)
    assert scan.pi_time == pytest.approx(0.03)
    second = load(SCANS["qudi, alternating"], column="Signal2")
    assert (second.signal, second.errors[0], second.values[0]) == ("fluorescence", 0.04, 0.5)


def test_the_header_of_qudi_gives_the_order_and_checks_the_pi_time(load):
    assert load(SCANS["qudi-core"], pulses=None).pulses == 16
    with pytest.warns(UserWarning, match="π time of 5e-08 s, but pi_time=3e-08 s"):
        load(SCANS["qudi-core"], pi_time="30ns")


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (SCANS["rows"], {"axis": None}, "needs `axis`"),
        (SCANS["rows"], {"axis": "t"}, "must be tau, spacing or total"),
        (SCANS["rows"].replace("0.05", "1.5"), {}, "does not look like standard errors"),
        (SCANS["columns"].replace(",1.0,", ",NaN,"), {}, "line 2: coherence='NaN'"),
        ("t,C\n1,0.9\n2,0.5\n3,0.1", {}, "3 points"),
        (SCANS["columns"].replace("(ns)", "(MHz)"), {}, "must be a time"),
        (SCANS["qudi"], {"time_unit": "us"}, "gives the times in s"),
        (SCANS["qudi"], {"pi_time": 0.03}, "give its unit"),
        (SCANS["qudi-core"], {"pulses": 8}, "xy8_order=2.*pulses=16"),
        (SCANS["qudi-core"], {"sequence": "cpmg"}, "sequence=xy8"),
    ],
    ids=range(10),
)
def test_a_refusal_names_the_file_and_the_cause(load, content, keys, message):
    with pytest.raises(qctrl.InputError, match=rf"scan\.dat: .*{message}"):
        load(content, **keys)
