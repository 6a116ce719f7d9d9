import json
import re
import shutil
from pathlib import Path

import pytest
import qutip

import qctrl
from qctrl.core.registry import REGISTRIES
from tests import reference
from tests.processes import Command, read_result

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


@pytest.mark.slow
def test_from_an_empty_folder_to_a_pulse_for_two_spins(follow_page, store, capsys):
    variables = follow_page("own-sensor.md")
    assert variables["replay"].final_state.full() == pytest.approx(
        variables["result"].state, abs=1e-6
    )
    assert read_result("run")["qfi"] > 1.5 * read_result("run")["qfi_no_control"]
    assert Path("waveform/waveform.csv").read_text().startswith("t,u_x1,u_x2\n")
    # The GHZ state has F/t = 4t exp(−0.4t) with no control.
    assert re.search(r"no control, stopped at t = 3 +│ 3\.6143", capsys.readouterr().out)


@pytest.mark.slow
def test_the_python_page_and_its_stable_baselines_example(follow_page):
    variables = follow_page("python.md")
    jumps = [reference.dephasing_jump(), 0.02**0.5 * qutip.sigmap()]
    qfi = reference.qubit_qfi(variables["result"].pulse, 1.0, jumps)
    assert variables["score"] == pytest.approx(qfi)
    assert variables["result"].qfi == pytest.approx(qfi)
    assert qctrl.load_result("my_run").qfi == variables["trained"].qfi
    assert variables["smooth_score"] > 1.2 * variables["result"].qfi_no_control
    assert variables["model"].num_timesteps == 4096


def test_the_page_on_tables(follow_page, capsys):
    follow_page("tables.md")
    assert "XY8, 16 pulses: 4 points from 32 to 128 us" in capsys.readouterr().out


@pytest.mark.slow
def test_the_page_on_instruments(follow_page, store):
    exported = follow_page("instruments.md")["exported"]
    assert abs(exported.loss) < 0.01
    assert (Path("files") / "samples.csv").exists()


def test_the_plugin_page_shows_the_package_that_is_tested():
    page = (ROOT / "docs/plugins.md").read_text()
    for file in ("__init__.py", "conf/noise/strong_bit_flip.yaml"):
        assert (ROOT / "tests/plugin_example/qctrl_example" / file).read_text() in page


@pytest.mark.processes
def test_the_plugin_page_trains_its_own_network_with_two_workers(workdir):
    page = (ROOT / "docs/plugins.md").read_text()
    Path("my_conf/plugins").mkdir(parents=True)
    code = re.search(r"# my_conf/plugins/tanh.py.*?(?=```)", page, re.S)[0]
    Path("my_conf/plugins/tanh.py").write_text(code)
    job = re.search(r"qctrl (--config-dir my_conf algo=a3c_ppo.*?)```", page, re.S)[1]
    with Command(job.replace("\\", ""), "tracking.enabled=false hydra.run.dir=run") as command:
        command.finish()
    assert read_result("run")["qfi_per_time"] > 4.5  # No control gives 2.7.


def test_every_key_and_public_name_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    names = {
        key
        for registry in REGISTRIES.values()
        for one in registry.classes.values()
        for key in one.model_fields
    }
    assert not [
        name for name in sorted(names | set(qctrl.__all__)) if not re.search(rf"\b{name}\b", text)
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


@pytest.mark.slow
def test_from_decay_curves_to_an_instrument(follow_page, store):
    shutil.copytree(ROOT / "docs/data/nv_scans", "nv_scans")
    follow_page("nv-centre.md")
    fit = qctrl.load_fit("fit")
    truth = {"static.sigma": 5, "ornstein_uhlenbeck.tau": 20, "rabi_rate": 31.416}
    for name, value in truth.items():
        assert abs(fit.values[name] - value) < 3 * fit.errors[name]
    design = read_result("design")
    assert design["objective_gain"] > 1.1 + 5 * design["objective_gain_error"]
    assert design["sensitivity_unit"] == "nT/√Hz"
    assert len(Path("files/samples.csv").read_text().splitlines()) == 8001
    assert json.loads(Path("files/export.json").read_text())["loss"] < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    ["first-pulse", "noise", "signals", "hardware", "measurement", "networks", "sweeps", "results"],
)
def test_a_page_runs_as_it_is_written_and_prints_what_it_shows(page, follow_page, store, capsys):
    follow_page(f"{page}.md")
    printed = re.sub(r"[\s│]+", " ", capsys.readouterr().out)
    assert printed
    for block in re.findall(r"```text\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(), re.S):
        # The last digits of the best axis depend on where the search happens to stop.
        for line in block.partition("readout axis")[0].splitlines():
            assert " ".join(line.split()) in printed


@pytest.mark.slow
def test_the_page_on_plots(follow_page):
    assert len(follow_page("plots.md")["axes"][0].get_legend().get_texts()) == 4
    assert Path("bloch.pdf").stat().st_size


def test_the_tilted_axis_differs_from_t2_as_the_manual_says():
    tilted = qctrl.Problem(noise=qctrl.Dephasing(gamma=0.05))
    textbook = qctrl.Problem(noise=qctrl.Relaxation(t2=20))
    for problem in (tilted, textbook):
        assert f"{qctrl.evaluate(problem).qfi_per_time:.2f}" in (ROOT / "docs/noise.md").read_text()


def test_the_api_reference_has_each_public_name_once():
    text = "".join(page.read_text() for page in ROOT.glob("docs/api/*.md"))
    assert sorted(re.findall(r"^::: qctrl\.(\w+)", text, re.M)) == sorted(qctrl.__all__)


@pytest.mark.slow
def test_the_loop_that_tunes_a_device(follow_page, store):
    tuner = follow_page("tuning.md")["tuner"]
    assert tuner.gain > 1 + 3 * tuner.gain_error
    assert read_result("tuned")["objective"]["value"] > 0.97 * read_result("model")["score"]


@pytest.mark.slow
def test_from_scans_to_a_design_with_the_error_of_its_fit(follow_page, store):
    variables = follow_page("fitting.md")
    for fit in (variables["fit"], qctrl.load_fit("fitted")):
        assert abs(fit.values["dephasing.gamma"] - 0.05) < 3 * fit.errors["dephasing.gamma"]
    assert read_result("design")["sensitivity_fit_error"] > 0


def test_the_readme_prints_what_it_shows(follow_page, capsys):
    follow_page("../README.md")
    assert f"```text\n{capsys.readouterr().out}```" in (ROOT / "README.md").read_text()


@pytest.mark.slow
def test_the_page_on_many_spins(follow_page, store):
    follow_page("spins.md")
    assert list(Path("outputs/sweeps").glob("*/spin_scan.png"))


@pytest.mark.slow
def test_the_best_probe_for_a_prior(follow_page, store):
    assert follow_page("priors.md")["result"].objective_value == pytest.approx(0.0377, abs=5e-5)
