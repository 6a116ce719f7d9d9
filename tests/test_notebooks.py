"""The notebooks of the manual, in a real kernel and on small budgets."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]


@pytest.mark.processes
@pytest.mark.parametrize(("name", "plots"), [("paper", 2), ("nv_sensor", 2), ("lab_loop", 0)])
def test_it_runs_and_shows_each_plot_once(name, plots, workdir, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("IPYTHONDIR", str(workdir))
    book = nbformat.read(ROOT / f"docs/notebooks/{name}.ipynb", 4)
    (first,) = (cell for cell in book.cells if "QUICK = False" in cell.source)
    first.source = first.source.replace("QUICK = False", "QUICK = True")
    # A notebook finds its data beside its own folder.
    (workdir / "data").symlink_to(ROOT / "docs/data")
    (workdir / "notebooks").mkdir()
    monkeypatch.chdir("notebooks")
    NotebookClient(book, timeout=300).execute()
    outputs = [output for cell in book.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == plots
    assert "F(T)/T of this pulse" in str(outputs) or "ω = 0.6" in str(outputs)
