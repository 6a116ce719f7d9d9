import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import qctrl
from qctrl.store.formats.pulse_file import save_pulse

PROBLEM = qctrl.Problem(time={"dt": 1 / 3, "total": 4 / 3})
PULSE = np.array([[0.25, -1.5, 2], [1e-3, 0, -0.125], [3, 1.75, 0.5], [-2, 0.375, 1]])
TIMES = np.arange(5) / 3
TABLE = np.column_stack([TIMES[:-1], TIMES[1:], PULSE])


def text(table, header="t_start,t_end,u_x,u_y,u_z", **options):
    buffer = io.StringIO()
    np.savetxt(
        buffer,
        table,
        **{"fmt": "%.17g", "delimiter": ",", "header": header, "comments": ""} | options,
    )
    return buffer.getvalue()


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


CLEAN = text(TABLE)
SAME = {
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": "\n".join(
        ",".join(f'"{c.replace(".", ",")}"' for c in r.split(",")) for r in CLEAN.split()
    ),
    "rounded times": text(TABLE, fmt=["%.2f", "%.2f", "%g", "%g", "%g"]),
    "title in a code page": ("Puls für Probe 7, Lauf 2\n" + CLEAN).encode("cp1252"),
    "blank rows": CLEAN.replace("\n", "\n,,,,\n\n"),
    "other case and order": text(TABLE[:, ::-1], "U_Z, U_Y, U_X, T_End, T_Start"),
    "index column": text(np.column_stack([range(4), TABLE]), ",t_start,t_end,u_x,u_y,u_z"),
    "savetxt": text(PULSE, "", delimiter=" ", fmt="%.18e"),
    "savetxt with a header": text(PULSE[:, ::-1], "u_z u_y u_x", delimiter=" ", comments="# "),
    "savetxt of controls x steps": text(PULSE.T, "", delimiter=" "),
    "save_amps": text(TABLE[:, [0, 2, 3, 4]], "", delimiter="\t", fmt="%14.6g"),
    "title that mentions the controls": text(
        TABLE[:, [0, 2, 3, 4]], "x y z amplitudes", comments="# ", delimiter=" "
    ),
    "controls.npy": npy(PULSE.T),
    "controls.npy of one episode": npy(PULSE.T[None]),
}
REFUSED = {
    "holds no rows": "",
    "has 3 steps": text(TABLE[:3]),
    "suggest time.dt=0.666666667": text(TABLE * [2, 2, 1, 1, 1]),
    "line 2: t_start=1 is not the time of step 1": text(TABLE[::-1]),
    "without u_z": text(TABLE[:, :4], "t_start,t_end,u_x,u_y"),
    "has no 'width_x'": text(TABLE[:, [0, 1, 2, 3, 4, 4]], "t_start,t_end,u_x,u_y,u_z,width_x"),
    "column u_x twice": CLEAN.replace("u_y", "U_X"),
    "line 4: u_y='nan'": CLEAN.replace("1.75", "nan"),
    "line 4: u_y=''": CLEAN.replace("1.75", ""),
    "both the separator and the decimal mark": CLEAN.replace(".", ","),
    "decimals or thousands": CLEAN.replace(",", ";").replace("1.75", "1,750"),
    "first column holds the times": text(TABLE[:, [0, 2, 3]], "", delimiter="\t"),
    "has the columns a, b, c": text(PULSE, "a,b,c"),
    "has the columns u_z .rad/s.": text(
        PULSE[:, ::-1], "u_z (rad/s),u_y (rad/s),u_x (rad/s)", comments="# "
    ),
    "has the columns sigma_z": text(
        PULSE[:, ::-1], "sigma_z sigma_y sigma_x", comments="# ", delimiter=" "
    ),
    "has no 'w'": text(TABLE[:, [2, 3, 4, 4]], "x,y,z,w"),
    "which leaves 2 columns": text(TABLE[:, [0, 2, 3]] * [7, 1, 1], ""),
    "line 2: t_start='#N/A'": CLEAN.replace("\n0,", "\n#N/A,"),
    "holds 2 pulses": npy(np.array([PULSE.T] * 2)),
    "has shape": npy(PULSE[:2]),
    "whole .npy file": npy(PULSE)[:-9],
    "pickles are not loaded": npy(np.array([{}])),
    "workbook": b"PK\x03\x04",
}


def load(tmp_path, content, problem=PROBLEM):
    file = tmp_path / "saved"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return qctrl.load_pulse(file, problem)


@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_same_pulse(tmp_path, form):
    assert np.array_equal(load(tmp_path, SAME[form]), PULSE)


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_ambiguous_or_does_not_fit_names_its_cause(tmp_path, message):
    with pytest.raises(qctrl.InputError, match=message) as caught:
        load(tmp_path, REFUSED[message])
    assert str(tmp_path / "saved") in str(caught.value)


@pytest.mark.parametrize("content", [npy(PULSE[:3]), text(PULSE[:3], "")], ids=["npy", "text"])
def test_a_square_array_could_be_either_way_round(tmp_path, content):
    with pytest.raises(qctrl.InputError, match="controls × steps or steps × controls"):
        load(tmp_path, content, qctrl.Problem(time={"dt": 1, "total": 3}))


def test_a_run_made_for_another_shape_gets_a_warning(tmp_path):
    qctrl.save_result(tmp_path, qctrl.evaluate(PROBLEM.replace(pulse="blackman"), PULSE))
    with pytest.warns(UserWarning, match="made for pulse=blackman, but is read as pulse=square"):
        qctrl.load_pulse(tmp_path, PROBLEM)


@given(pulse=arrays(float, (4, 3), elements=st.floats(-4, 4)))
def test_our_own_file_keeps_every_bit(tmp_path_factory, pulse):
    file = tmp_path_factory.mktemp("pulse") / "pulse.csv"
    save_pulse(file, PROBLEM, pulse)
    assert np.array_equal(qctrl.load_pulse(file, PROBLEM), pulse)
