"""Time to learn, and what a second worker adds."""

import time

import numpy as np

import qctrl
from tests.benchmarks.timing import Row, duration

GOAL, SEEDS, PATIENCE = 4.3, (0, 1, 2), 120


class Reached(Exception):
    pass


def seconds_until_reached(train):
    started = time.perf_counter()
    try:
        train(lambda: time.perf_counter() - started > PATIENCE)
    except Reached:
        return time.perf_counter() - started
    return np.inf


def time_to_learn():
    """Both on one thread, already imported and compiled, until an episode reaches the goal.

    After every update, both also play their mean action.
    """
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv

    problem = qctrl.load_problem("experiment=emission_fine")
    goal = GOAL * problem.time.total
    qctrl.optimize(problem, "a3c_ppo", workers=1, epochs=2)

    def ours(seed):
        def check(event):
            if event.best_score >= goal:
                raise Reached

        return seconds_until_reached(
            lambda _: qctrl.optimize(problem, "a3c_ppo", seed=seed, workers=1, progress=check)
        )

    def theirs(seed):
        def train(too_long):
            def check(variables, _):
                if any(info.get("score", 0) >= goal for info in variables["infos"]):
                    raise Reached
                if variables["n_steps"] == 0:
                    check_mean_action()
                return not too_long()

            def check_mean_action():
                environment = qctrl.gym_environment(problem)
                observation, done = environment.reset()[0], False
                while not done:
                    action, _ = model.predict(observation, deterministic=True)
                    observation, _, done, _, info = environment.step(action)
                if info["score"] >= goal:
                    raise Reached

            # The batch, network, discount and initial noise that serve qctrl's own PPO.
            environments = DummyVecEnv([lambda: qctrl.gym_environment(problem)] * 32)
            settings = {
                "n_steps": 100,
                "batch_size": 800,
                "n_epochs": 4,
                "gamma": 1.0,
                "learning_rate": 1e-3,
            }
            model = PPO(
                "MlpPolicy",
                environments,
                seed=seed,
                device="cpu",
                policy_kwargs={"log_std_init": -1.0},
                **settings,
            )
            model.learn(10**9, callback=check)

        return seconds_until_reached(train)

    PPO("MlpPolicy", qctrl.gym_environment(problem), n_steps=64, device="cpu").learn(64)
    mine, rival = np.array([(ours(seed), theirs(seed)) for seed in SEEDS]).T
    print(f"seconds to {GOAL}, seeds {SEEDS}: qctrl {mine.round(2)}, SB3 {rival.round(2)}")
    mine, rival = np.median(mine), np.median(rival)
    yield Row(
        f"a3c_ppo to F(T)/T = {GOAL}",
        duration(mine),
        f"Stable-Baselines3 {duration(rival)}",
        rival / mine,
    )


def workers():
    """After start-up, which costs each worker process a few seconds once."""
    problem, rates = qctrl.load_problem("experiment=emission_fine"), {1: [], 2: []}
    for _ in range(3):
        for count, measured in rates.items():
            settings = {
                "workers": count,
                "epochs": 800 * count,
                "attempts": 1,
                "finest_sigma": None,
            }
            history = qctrl.optimize(problem, "a3c", **settings).history
            half = len(history["step"]) // 3
            measured.append(
                np.ptp(history["evaluations"][half:]) / np.ptp(history["seconds"][half:])
            )
    one, two = (np.median(measured) for measured in rates.values())
    yield Row("A3C episodes a second, 2 workers", f"{two:,.0f}", f"1 worker: {one:,.0f}", two / one)
