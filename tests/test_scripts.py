import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

SCRIPT = Path(__file__).parents[1] / "docs/scripts/fit_nv_cpmg.py"


def run_script(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [str(SCRIPT), *map(str, arguments)])
    runpy.run_path(str(SCRIPT), run_name="__main__")


@pytest.mark.slow
def test_the_script_fits_files_in_the_layout_of_the_published_data(tmp_path, monkeypatch, capsys):
    folder = tmp_path / "experimentalData/experimental_data_2021"
    folder.mkdir(parents=True)
    random = np.random.default_rng(0)
    taus = np.linspace(1, 3, 40)
    for pulses in (1, 8, 24):
        values = np.exp(-0.01 * 2 * pulses * taus) + 0.01 * random.normal(size=len(taus))
        np.savetxt(folder / f"ndata_t1-1--3us_N{pulses}.dat", [taus, values, 0 * taus + 0.01])
    run_script(monkeypatch, tmp_path)
    printed = capsys.readouterr().out
    rates = re.findall(r"dephasing.gamma = (\S+)", printed)
    assert list(map(float, rates)) == pytest.approx([0.01, 0.01], rel=0.03)
    assert 0.5 < float(re.search(r"prediction for N = 24: (\S+)", printed)[1]) < 2


def test_the_script_says_where_it_looks_for_the_scans(tmp_path, monkeypatch, capsys):
    with pytest.raises(SystemExit):
        run_script(monkeypatch, tmp_path)
    assert "experimental_data_2021 must hold" in capsys.readouterr().err
