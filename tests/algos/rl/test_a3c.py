import numpy as np
import pytest
import torch

import qctrl
from qctrl.algos.rl import kernels
from qctrl.algos.rl.a3c import A3C, A3CPPO, PaperA3C, PaperA3CPPO
from qctrl.algos.rl.environment import Environment, gain_rewards, paper_rewards
from qctrl.algos.rl.learner import Learner
from qctrl.algos.rl.networks import unflatten
from qctrl.algos.rl.plan import Plan, SharedNetwork
from tests import reference
from tests.reference import COARSE, FIXED_PULSE

PROBLEM = qctrl.Problem(time=COARSE)


def make_learner(settings):
    plan = Plan(settings, PROBLEM, seed=0)
    shared = SharedNetwork(plan)
    shared.weights[:] = plan.initial_weights(np.random.default_rng(0))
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


def test_the_single_rollout_is_the_mean_action_with_no_choice_among_trials(trained):
    window = trained.window
    values = [
        reference.qubit_qfi(
            qctrl.generate(trained.policy, omega, trials=1).pulse,
            1.0,
            [reference.dephasing_jump()],
            omega=omega,
        )
        for omega in window.omega
    ]
    expected = (sum(values) - (values[0] + values[-1]) / 2) / 40 / 10
    assert window.mean_single_rollout == pytest.approx(expected, rel=1e-5)
    assert window.mean_single_rollout < window.mean
    assert trained.fixed_pulse_window.mean_single_rollout is None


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
    returns = kernels.returns(rewards, values, 0.5, 1.0)
    assert returns.ravel() == pytest.approx([1 + 1 + 1, 2 + 2, 4])
    one_step = kernels.returns(rewards, values, 0.5, 0.0) - values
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
    weights = {n: s for n, s in Plan(PaperA3C(), PROBLEM, 0).shapes.items() if "weight" in n}
    assert list(weights.values()) == [(8, 200), *[(200, 200)] * 4, (200, 6), (200, 200), (200, 1)]
    for settings, row in ((PaperA3C(), (1e-5, 0.99, 1e-4)), (PaperA3CPPO(), (2e-4, 0.9, 1e-3))):
        assert (settings.learning_rate, settings.discount, settings.entropy_weight) == row
        assert (settings.workers, settings.shrink, settings.max_gradient_norm) == (8, 0.25, 40)
        assert (settings.eta, settings.final_weight, settings.reward) == (1.001, 10, "paper")
    assert (PaperA3CPPO().ppo_clip, PaperA3CPPO().ppo_steps) == (0.12, 10)
    assert PaperA3C.shares_optimizer and not PaperA3CPPO.shares_optimizer


def papers_loss(learner, weights, batch, old_log_probability=None):
    """Return the loss and log π, written with torch.distributions from the paper's text."""
    settings = learner.settings
    observations, actions, returns = batch

    def layers(part, x, count, rectified):
        for index in range(count):
            x = x @ weights[f"{part}.{index}.weight"] + weights[f"{part}.{index}.bias"]
            x = x.relu() if index < rectified else x
        return x

    features = layers("trunk", observations, len(settings.trunk), len(settings.trunk))
    outputs, values = (
        layers(part, features, len(settings.head) + 1, len(settings.head))
        for part in ("actor", "critic")
    )
    sigma = 0.7 if settings.sigma else torch.nn.functional.softplus(outputs[..., 3:]) + 1e-5
    mean = torch.nn.functional.softshrink(outputs[..., :3], settings.shrink)
    policy = torch.distributions.Normal(mean, sigma)
    log_probability = policy.log_prob(actions).sum(2)
    advantage = returns - values[..., 0]
    surrogate = advantage.detach() * log_probability
    if old_log_probability is not None:
        ratio = (log_probability - old_log_probability).exp()
        clipped = ratio.clamp(1 - settings.ppo_clip, 1 + settings.ppo_clip)
        assert not torch.equal(ratio, clipped)
        surrogate = torch.minimum(ratio * advantage.detach(), clipped * advantage.detach())
    entropy = policy.entropy().sum(2)
    loss = advantage**2 - surrogate - settings.entropy_weight * entropy
    return loss.sum(0).mean(), log_probability.detach()


SMALL = {"workers": 1, "episodes": 5, "normalize_advantages": False, "max_gradient_norm": 1e9}


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [A3C(**SMALL), PaperA3C(**SMALL), A3CPPO(max_kl=None, **SMALL), PaperA3CPPO(**SMALL)],
    ids=["a3c", "a3c_paper", "a3c_ppo", "a3c_ppo_paper"],
)
def test_the_updates_follow_the_papers_loss_and_torchs_optimisers(settings):
    learner = make_learner(settings)
    random = np.random.default_rng(1)
    learner.shared.weights += random.normal(0, 0.03, learner.weights.shape).astype(np.float32)
    learner.weights[:] = learner.shared.weights
    learner.actor.sigma[:] = 0.7
    episodes = learner.actor.play(random.normal(size=(10, 5, 3)))
    rewards = random.normal(size=(10, 5))
    discounts = np.triu(settings.discount ** np.abs(np.subtract.outer(range(10), range(10))))
    batch = [
        torch.tensor(one) for one in (episodes.observations, episodes.actions, discounts @ rewards)
    ]
    named = unflatten(learner.weights, learner.plan.shapes)
    weights = {name: torch.tensor(one, requires_grad=True) for name, one in named.items()}

    is_ppo = not settings.shares_optimizer
    rate = 1e-3 if settings.trunk else 1e-2
    # RMSProp's first step is corrected for its start at 0, which torch leaves out.
    optimizer = (torch.optim.Adam if is_ppo else torch.optim.RMSprop)(
        weights.values(), lr=rate if is_ppo else rate / 10
    )
    old_log_probability = None
    for _ in range(2 if is_ppo else 1):
        loss, old_log_probability = papers_loss(learner, weights, batch, old_log_probability)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    learner._update(*batch[:2], rewards, 2 if is_ppo else 1, rate, worker=0)

    expected = np.concatenate([one.detach().numpy().ravel() for one in weights.values()])
    # Both optimisers magnify the rounding error of a gradient that is next to zero.
    assert np.quantile(np.abs(learner.shared.weights - expected), 0.99) < 0.01 * rate
    squares = [
        optimizer.state[one]["exp_avg_sq" if is_ppo else "square_avg"] for one in weights.values()
    ]
    expected = np.concatenate([one.numpy().ravel() for one in squares])
    assert learner.shared.moments[0, 1] == pytest.approx(
        expected, rel=0.02, abs=1e-5 * float(expected.max())
    )


@pytest.mark.parametrize(("max_kl", "updates"), [(None, 4), (10, 4), (1e-9, 1)])
def test_max_kl_ends_the_updates_of_an_epoch(max_kl, updates):
    learner = make_learner(A3CPPO(workers=1, max_kl=max_kl))
    assert learner.run_epoch(0, 0).metrics["kl"] > 1e-9
    assert learner.shared.updates.tolist() == [updates]


def test_the_entropy_term_raises_entropy():
    learner = make_learner(A3C(workers=1, sigma=None, entropy_weight=10, epochs=20, episodes=8))
    entropies = [learner.run_epoch(epoch, 0).metrics["entropy"] for epoch in range(20)]
    assert entropies[-1] > entropies[0] + 0.1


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


@pytest.mark.parametrize("is_released", [False, True])
def test_a_resumed_network_keeps_the_sequence_that_it_acts_on(is_released, monkeypatch):
    problem = qctrl.load_problem("experiment=nv_ac", "time.total=1", "sampling.error=0.05")
    settings = A3C(epochs=2, attempts=1, workers=1, episodes=4)
    events = []
    first = settings.run(
        problem, qctrl.Context(seed=0, progress=lambda e: events.append(e.state()))
    )
    state = events[0]
    monkeypatch.setattr("qctrl.algos.rl.plan.base_pulse_for", lambda _: 0 * state["pulse"])
    if is_released:
        # A released checkpoint has no sequence, and its network may have had other inputs.
        state = {key: state[key] for key in state.keys() - {"base_pulse", "time_features"}}
        state["weights"] = state["weights"][:-1]
    context = qctrl.Context(seed=0, progress=lambda _: None, state=state)
    if is_released:
        with pytest.warns(UserWarning, match="does not hold the sequence"):
            assert settings.run(problem, context).policy.tensors["action_centre"].max() == 0
    else:
        resumed = settings.run(problem, context)
        assert np.array_equal(resumed.pulse, first.pulse)
        assert resumed.policy.tensors["action_centre"].max() > 0
