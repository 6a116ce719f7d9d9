import numpy as np
import pytest
import torch

import qctrl
from qctrl.algos.rl import kernels
from qctrl.algos.rl.a3c import A3C, A3CPPO, PaperA3C, PaperA3CPPO
from qctrl.algos.rl.environment import Environment, gain_rewards, paper_rewards
from qctrl.algos.rl.learner import Learner
from qctrl.algos.rl.training import Plan, Shared
from tests import reference
from tests.reference import COARSE, FIXED_PULSE

PROBLEM = qctrl.Problem(time=COARSE)


def make_learner(settings):
    plan = Plan(settings, PROBLEM, seed=0)
    shared = Shared(plan)
    shared.weights[:] = plan.network.initial(settings.initial_weights, np.random.default_rng(0))
    return Learner(plan, shared)


@pytest.fixture(scope="module")
def trained():
    return qctrl.optimize(PROBLEM, "a3c_ppo", epochs=250, workers=1, episodes=64)


def test_ppo_learns(trained):
    assert trained.qfi_per_time > 3.5
    assert trained.history["score"][-1] > 1.4 * trained.history["score"][0]


@pytest.mark.processes
def test_two_workers_train_one_shared_network():
    # Two workers do not repeat exactly, so this is a setting without poor local optima.
    problem = qctrl.load_problem("experiment=emission_coarse")
    result = qctrl.optimize(problem, "a3c", epochs=400, workers=2, episodes=64)
    assert qctrl.generate(result.policy, trials=1).qfi_per_time > 4.5  # No control gives 2.7.


def test_a_network_serves_other_values_better_than_its_one_pulse(trained):
    generated = qctrl.generate(trained.policy, 0.8)
    assert generated.problem.system.omega == 0.8
    expected = reference.qubit_qfi(generated.pulse, 1.0, [reference.dephasing_jump()], omega=0.8)
    assert generated.qfi == pytest.approx(expected, rel=1e-9)
    assert generated.qfi >= qctrl.generate(trained.policy, 0.8, trials=1).qfi
    assert trained.window.mean > qctrl.evaluate(PROBLEM, trained.pulse).window.mean


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": {"dt": 1, "total": 12}}, "time.total=12 does not fit"),
        ({"pulse": "blackman"}, "pulse=blackman does not fit"),
        ({"system": qctrl.Qubit(controls=["x", "y"])}, "system.controls=.* does not fit"),
    ],
)
def test_a_network_that_does_not_fit_is_refused_by_name(trained, change, message):
    with pytest.raises(qctrl.InputError, match=message):
        qctrl.generate(trained.policy, problem=PROBLEM.replace(**change))


def test_returns_are_discounted_sums():
    rewards, values = np.array([[1.0], [2.0], [4.0]]), np.array([[0.5], [1.0], [3.0]])
    returns = kernels.advantages(rewards, values, 0.5, 1.0) + values
    assert returns.ravel() == pytest.approx([1 + 1 + 1, 2 + 2, 4])
    one_step = kernels.advantages(rewards, values, 0.5, 0.0)
    assert one_step.ravel() == pytest.approx([1 + 0.5 - 0.5, 2 + 1.5 - 1, 4 - 3])


def test_the_papers_state_and_both_rewards():
    environment = Environment(PROBLEM, "density")
    states = []
    for row in FIXED_PULSE:
        seen = environment.advance(row[None].copy())
        states.append(environment.states)
    rho, _ = reference.evolve_qubit(FIXED_PULSE, 1.0, [reference.dephasing_jump()])
    entries = [rho[0, 0], rho[1, 0], rho[0, 1], rho[1, 1]]
    assert seen[0] == pytest.approx([part for z in entries for part in (z.real, z.imag)], abs=1e-6)

    result = qctrl.evaluate(PROBLEM, FIXED_PULSE)
    f, f0 = result.qfi_trajectory, result.no_control_trajectory
    given = (environment.information(np.array(states)), np.zeros((10, 1)), environment.references)
    assert paper_rewards(*given, 1.001, 10).ravel() == pytest.approx(
        (f - 1.001 * f0) / f0 * ([1] * 9 + [10])
    )
    assert gain_rewards(*given).sum() == pytest.approx(f[-1] / f0.max())


def test_paper_presets_have_the_papers_network_and_table():
    weights = {
        n: s for n, s in Plan(PaperA3C(), PROBLEM, 0).network.shapes.items() if "weight" in n
    }
    assert list(weights.values()) == [(8, 200), *[(200, 200)] * 4, (200, 6), (200, 200), (200, 1)]
    for settings, row in ((PaperA3C(), (1e-5, 0.99, 1e-4)), (PaperA3CPPO(), (2e-4, 0.9, 1e-3))):
        assert (settings.learning_rate, settings.discount, settings.entropy_weight) == row
        assert (settings.workers, settings.shrink, settings.max_gradient_norm) == (8, 0.25, 40)
        assert (settings.eta, settings.final_weight, settings.reward) == (1.001, 10, "paper")
    assert (PaperA3CPPO().ppo_clip, PaperA3CPPO().ppo_steps) == (0.12, 10)
    assert PaperA3C.shares_optimizer and not PaperA3CPPO.shares_optimizer


def by_torch(network, weights, observations, actions, sigma):
    """log π, the entropy and V, as the paper describes the network."""

    def layers(part, x, count, rectified):
        for index in range(count):
            x = x @ weights[f"{part}.{index}.weight"] + weights[f"{part}.{index}.bias"]
            x = x.relu() if index < rectified else x
        return x

    features = layers("trunk", observations, len(network.trunk), len(network.trunk))
    outputs, values = (
        layers(part, features, len(network.head) + 1, len(network.head))
        for part in ("actor", "critic")
    )
    if network.learns_sigma:
        sigma = torch.nn.functional.softplus(outputs[:, 3:]) + 1e-5
    policy = torch.distributions.Normal(
        torch.nn.functional.softshrink(outputs[:, :3], network.shrink), sigma
    )
    return policy.log_prob(actions).sum(1), policy.entropy().sum(1), values[:, 0]


@pytest.mark.parametrize("settings", [A3C(workers=1), PaperA3C(workers=1)], ids=["tuned", "paper"])
def test_the_actor_and_its_gradient_are_torchs(settings):
    learner, random = make_learner(settings), np.random.default_rng(1)
    network = learner.plan.network
    learner.local += random.normal(0, 0.03, learner.local.shape).astype(np.float32)
    learner.actor.sigma[:] = 0.7
    noise = random.normal(size=(10, 5, 3))
    episodes = learner.actor.play(noise)
    seen, actions = (a.reshape(50, -1) for a in (episodes.observations, episodes.actions))
    weights = {
        k: torch.tensor(v, requires_grad=True) for k, v in network.views(learner.local).items()
    }
    theirs = by_torch(network, weights, torch.tensor(seen), torch.tensor(actions), 0.7)
    # log π + entropy depends on the noise alone, whatever the mean and σ are.
    expected = 1.5 - 0.5 * (noise**2).sum(axis=2).ravel()
    assert (theirs[0] + theirs[1]).detach().numpy() == pytest.approx(expected, abs=2e-3)

    mix = random.normal(size=(3, 50))
    (torch.stack(theirs) * torch.tensor(mix)).sum().backward()
    outputs, _ = learner.passes.forward(seen)
    *_, of_log, of_entropy = kernels.log_probabilities(
        outputs, actions, network.shrink, learner.actor.sigma
    )
    ours = learner.passes.backward(mix[0, :, None] * of_log + mix[1, :, None] * of_entropy, mix[2])
    expected = np.concatenate([part.grad.numpy().ravel() for part in weights.values()])
    assert ours == pytest.approx(expected, abs=1e-4 * float(np.abs(expected).max()))


def test_the_entropy_term_raises_entropy():
    learner = make_learner(A3C(workers=1, sigma=None, entropy_weight=10, epochs=20, episodes=8))
    entropies = [learner.run_epoch(epoch, 0).metrics["entropy"] for epoch in range(20)]
    assert entropies[-1] > entropies[0] + 0.1


def test_the_clipped_surrogate_gains_nothing_past_the_clip():
    ratio, advantage = np.array([1.5, 1.5, 0.5, 0.5, 1.1]), np.array([1.0, -1.0, 1.0, -1.0, 2.0])
    log_ratio = torch.tensor(np.log(ratio), requires_grad=True)
    terms = (
        one * torch.tensor(advantage) for one in (log_ratio.exp(), log_ratio.exp().clamp(0.8, 1.2))
    )
    torch.minimum(*terms).sum().backward()
    slopes = A3CPPO(ppo_clip=0.2).surrogate_slope(ratio, advantage)
    assert slopes == pytest.approx([0, -1.5, 0.5, 0, 2.2])
    assert slopes == pytest.approx(log_ratio.grad.numpy())


@pytest.mark.parametrize("name", ["adam", "rmsprop"])
def test_fused_optimisers_step_like_torchs(name):
    gradients = np.random.default_rng(0).normal(size=(5, 7)).astype(np.float32)
    ours, moments = np.zeros(7, np.float32), np.zeros((2, 7), np.float32)
    theirs = torch.zeros(7, requires_grad=True)
    optimizer = (torch.optim.Adam if name == "adam" else torch.optim.RMSprop)([theirs], lr=0.1)
    for step, gradient in enumerate(gradients, 1):
        theirs.grad = torch.from_numpy(gradient)
        optimizer.step()
        if name == "adam":
            kernels.adam(ours, gradient, *moments, 0.1, step)
        else:  # A large step count turns off the correction for the start, which torch lacks.
            kernels.rmsprop(ours, gradient, moments[1], 0.1, 10**6)
    assert ours == pytest.approx(theirs.detach().numpy(), abs=1e-4)


def test_a_nan_loss_fails_clearly_and_keeps_the_best_pulse():
    with pytest.raises(qctrl.TrainingError, match="not finite") as caught:
        qctrl.optimize(PROBLEM, "a3c", epochs=50, workers=1, learning_rate=1e20)
    assert caught.value.result.qfi > 0
    assert caught.value.result.stop_reason.startswith("failed")


@pytest.mark.parametrize(
    ("algo", "name", "best"),
    [("a3c", "transverse_coarse", 7.35759), ("a3c_ppo", "gaussian_dephasing", 4.3019)],
)
@pytest.mark.slow
def test_the_defaults_find_a_sharp_optimum_and_one_among_poor_ones(algo, name, best):
    result = qctrl.optimize(qctrl.load_problem(f"experiment={name}"), algo, seed=7, workers=1)
    assert result.qfi_per_time > 0.99 * best
    assert result.window.mean > 0.97 * best


@pytest.mark.parametrize("epochs", [0, 1, 3, 40, 5000])
@pytest.mark.parametrize("attempts", [None, 1, 7])
def test_the_stages_take_exactly_the_epochs(epochs, attempts):
    stages = Plan(A3C(epochs=epochs, attempts=attempts), PROBLEM, 0).stages
    assert [epoch for stage in stages for epoch in stage.epochs] == list(range(epochs))
    assert len(Plan(PaperA3CPPO(epochs=epochs), PROBLEM, 0).stages) == 1


@pytest.mark.parametrize("stop", [4, 6, 7, 12, 15])
def test_a_run_of_several_attempts_resumes_exactly(stop, tmp_path):
    settings = {"epochs": 20, "attempts": 3, "workers": 1, "episodes": 8}

    def interrupt(event):
        if event.step == stop:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        qctrl.optimize(PROBLEM, "a3c", progress=interrupt, checkpoint=tmp_path / "c", **settings)
    resumed = qctrl.optimize(PROBLEM, "a3c", checkpoint=tmp_path / "c", **settings)
    for name, tensor in qctrl.optimize(PROBLEM, "a3c", **settings).policy.tensors.items():
        assert np.array_equal(resumed.policy.tensors[name], tensor)
