"""The `network` registry: the built-in networks, and a plugin's own module."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import qctrl
from qctrl.algos.rl.networks import GRU
from qctrl.core.registry import REGISTRIES
from tests.reference import COARSE

PROBLEM = qctrl.Problem(time=COARSE)
BRIEF = {"epochs": 12, "workers": 1, "episodes": 8}
SAMPLES = Path(__file__).parents[2] / "samples"


class LstmModule(torch.nn.Module):
    """It has all that a module may: a memory of two parts, dropout, buffers and a frozen layer."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.register_buffer("order", torch.randperm(inputs))
        self.register_buffer("mixing", torch.randn(inputs, inputs), persistent=False)
        self.frozen = torch.nn.Linear(inputs, 8).requires_grad_(False)
        self.dropout = torch.nn.Dropout(0.5)
        self.lstm = torch.nn.LSTM(8, 8)
        self.heads = torch.nn.Linear(8, outputs + 1)

    def forward(self, observations, memory=None):
        features = self.dropout(self.frozen(observations[..., self.order] @ self.mixing))
        features, memory = self.lstm(features, memory)
        both = self.heads(features)
        return both[..., :-1], both[..., -1], memory


class Lstm(qctrl.Network):
    def build(self, sizes):
        return LstmModule(sizes.inputs, sizes.outputs)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(REGISTRIES["network"].classes, "lstm", Lstm)


every_network = pytest.mark.parametrize("network", ["mlp", "gru", "lstm"])


@every_network
@pytest.mark.parametrize("layers", [{}, {"trunk": [12, 6], "head": [], "sigma": None}])
def test_the_rollout_plays_what_the_torch_module_gives(network, layers):
    result = qctrl.optimize(
        PROBLEM, "a3c_ppo", network=network, learning_rate=0.02, **BRIEF, **layers
    )
    episodes = result.policy.actor(PROBLEM).play(np.zeros((10, 2, 3)))
    module = result.policy.to_torch()
    outputs, values, _ = module(torch.from_numpy(episodes.observations))
    assert np.abs(episodes.actions).max() > 0.01
    assert outputs[..., :3].detach().numpy() == pytest.approx(episodes.actions, abs=1e-5)
    assert values.shape == (10, 2)
    with torch.no_grad():
        next(module.parameters()).zero_()
    assert next(result.policy.to_torch().parameters()).any()


@pytest.mark.parametrize("network", ["gru", "lstm"])
@pytest.mark.parametrize("algo", ["a3c", "a3c_ppo"])
def test_a_network_resumes_exactly_and_is_stored_without_a_pickle(network, algo, tmp_path):
    def interrupt(event):
        if event.step == 5:
            raise KeyboardInterrupt

    settings = {"network": network, "attempts": 2, **BRIEF}
    with pytest.raises(KeyboardInterrupt):
        qctrl.optimize(PROBLEM, algo, progress=interrupt, checkpoint=tmp_path / "c", **settings)
    qctrl.save_result(
        tmp_path / "run", qctrl.optimize(PROBLEM, algo, checkpoint=tmp_path / "c", **settings)
    )
    stored = qctrl.load_policy(tmp_path / "run/policy.safetensors")
    unbroken = qctrl.optimize(PROBLEM, algo, **settings).policy
    for name, tensor in unbroken.tensors.items():
        assert np.array_equal(stored.tensors[name], tensor)
    assert np.array_equal(stored.pulse(0.9), unbroken.pulse(0.9))
    with pytest.raises(qctrl.InputError, match=f"algo.network={network}, not algo.network=mlp"):
        qctrl.optimize(PROBLEM, algo, checkpoint=tmp_path / "c", **settings | {"network": "mlp"})


@pytest.mark.parametrize("network", ["gru", "lstm"])
@pytest.mark.parametrize(
    "change",
    [
        {"noise": "ornstein_uhlenbeck", "sampling": {"error": 0.05, "members": 32}},
        {
            "pulse": {"name": "gaussian", "bandwidth": 5},
            "objective": "robust",
            "window": {"points": 3},
        },
        {"unknowns": ["omega", "gamma"], "objective": "qfim"},
    ],
    ids=["classical noise", "shape, filter and window", "two unknowns"],
)
def test_a_network_works_with_the_other_features(network, change):
    problem = PROBLEM.replace(**change)
    result = qctrl.optimize(problem, "a3c_ppo", network=network, **BRIEF)
    assert result.score >= 0.9 * qctrl.generate(result.policy).score > 0


@pytest.mark.processes
def test_two_workers_train_a_module_that_only_this_process_has_registered():
    result = qctrl.optimize(
        PROBLEM, "a3c_ppo", network="lstm", epochs=150, workers=2, learning_rate=0.01
    )
    assert isinstance(result.policy.to_torch(), LstmModule)
    assert result.history["score"][-10:].mean() > 1.2 * result.history["score"][:10].mean()


@pytest.mark.slow
def test_the_gru_comes_near_the_best_known_pulse():
    problem = qctrl.load_problem("experiment=emission_coarse")
    assert (
        qctrl.optimize(problem, "a3c_ppo", network="gru", workers=1).qfi_per_time > 0.97 * 5.11819
    )


class Misbuilt(torch.nn.Module):
    def __init__(self, forward):
        super().__init__()
        self.layer = torch.nn.Linear(7, 3)
        self.forward = lambda x, memory=None: forward(self.layer(x))


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (lambda y: (y, y[..., 0]), "returns .outputs, values, memory., but that failed"),
        (lambda y: (y, y[..., :1], None), r"it gave \(3, 2, 3\) and \(3, 2, 1\)"),
        (lambda y: (y.cumsum(0), y[..., 0], None), "the same outputs step by step"),
    ],
)
def test_a_module_that_breaks_the_contract_is_refused(forward, message, monkeypatch):
    class Broken(qctrl.Network):
        def build(self, sizes):
            return Misbuilt(forward)

    with pytest.raises(qctrl.InputError, match="must be registered"):
        qctrl.optimize(PROBLEM, "a3c", network=Broken(), **BRIEF)
    monkeypatch.setitem(REGISTRIES["network"].classes, "broken", Broken)
    with pytest.raises(qctrl.InputError, match=f"algo.network=broken .*{message}"):
        qctrl.optimize(PROBLEM, "a3c", network="broken", **BRIEF)


@pytest.mark.parametrize(
    ("module", "message"),
    [(None, "must build a torch.nn.Module"), (torch.nn.LazyLinear(3), "failed")],
)
def test_a_network_that_builds_no_usable_module_is_refused(module, message, monkeypatch):
    monkeypatch.setattr(Lstm, "build", lambda self, sizes: module)
    with pytest.raises(qctrl.InputError, match=message):
        qctrl.optimize(PROBLEM, "a3c", network="lstm", **BRIEF)


def test_the_command_line_takes_a_name_or_its_keys(qctrl_cli):
    job = "algo=a3c algo.epochs=2 algo.workers=1 time=coarse tracking.enabled=false"
    qctrl_cli(job, "algo.network={name:gru,memory:5} hydra.run.dir=run")
    assert qctrl.load_policy("run").network == GRU(memory=5)
    assert "network=lstn is not a known option" in qctrl_cli(job, "algo.network=lstn", status=2).err


@pytest.mark.parametrize("algo", ["a3c_ppo", "conditioned"])
def test_training_neither_needs_nor_changes_the_callers_torch_settings(algo):
    settings = BRIEF | {"network": "gru"} if algo == "a3c_ppo" else {"iterations": 12}
    expected = qctrl.optimize(PROBLEM, algo, **settings).pulse
    random_state = torch.get_rng_state()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad():
            result = qctrl.optimize(PROBLEM, algo, **settings)
            assert not torch.is_grad_enabled()
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert np.array_equal(result.pulse, expected)


@pytest.mark.processes
def test_grape_and_stored_built_in_policies_do_not_import_torch():
    files = [SAMPLES / "v1/a3c", SAMPLES / "v1/conditioned", SAMPLES / "v3/policy.safetensors"]
    script = f"""
import sys, qctrl
qctrl.optimize(qctrl.Problem(time={COARSE}), starts=1).window
for file in {list(map(str, files))}:
    qctrl.generate(qctrl.load_policy(file), 0.9).window
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
