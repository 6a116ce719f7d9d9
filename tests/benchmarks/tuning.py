"""The tuner beside CMA-ES, at equal shots. `python -m tests.benchmarks.tuning` draws the plot."""

from pathlib import Path
from unittest import mock

import numpy as np

import qctrl
from qctrl.algos.base import natural_scale
from qctrl.algos.cma_es import evolution_strategy
from qctrl.lab.tuning.device import simulate_counts, tuning
from qctrl.lab.tuning.information import frequencies
from qctrl.lab.tuning.tuner import Batch
from qctrl.report.plots.charts import Chart, Curve, Panel
from qctrl.report.plots.style import METHODS, REFERENCE, SPARE, THIS_PULSE
from tests.devices import BEST, model_and_device

SHOTS, SEEDS = np.array([10**4, 10**5, 10**6, 10**7]), range(5)
# CMA-ES gets whichever of these first spreads serves it best, for each device and budget.
SIGMAS, POPULATION, GENERATIONS = (0.25, 0.5, 1.0), 32, 100

STYLES = {
    "Tuner": THIS_PULSE | {"marker": "o"},
    "its policy gradient alone": {"color": SPARE[3], "marker": "o"},
    "CMA-ES": {"color": METHODS["cma"], "marker": "o"},
    "the model's pulse": REFERENCE | {"linestyle": ":"},
}


def by_tuner(model, device, guess, shots, seed):
    return list(tuning(qctrl.Tuner(model, guess, shots=int(shots), seed=seed), device))[-1]


def by_gradient_alone(*arguments):
    with mock.patch("qctrl.lab.tuning.tuner.fit_and_reoptimize", return_value=None):
        return by_tuner(*arguments)


def by_cma(model, device, guess, shots, seed, sigma):
    """It ranks pulses by the slope that the same test signal measures, and may use all shots."""
    random, scale, signal = (
        np.random.default_rng(seed),
        natural_scale(model),
        0.8 / model.time.total,
    )
    strategy = evolution_strategy((guess / scale).ravel(), sigma, POPULATION, random)
    offsets = np.repeat([signal, -signal], POPULATION)
    for _ in range(GENERATIONS):
        asked = strategy.ask()
        pulses = model.confined(np.reshape(asked, (-1, *guess.shape)) * scale)
        batch = Batch(np.tile(pulses, (2, 1, 1)), offsets, shots // GENERATIONS // len(offsets))
        up, down = np.split(np.sqrt(frequencies(simulate_counts(device, batch, random))), 2)
        strategy.tell(asked, (-np.sum((up - down) ** 2, axis=1)).tolist())
    return qctrl.evaluate(device, model.confined(strategy.mean.reshape(guess.shape) * scale)).score


def panel(name):
    model, device = model_and_device(name)
    guess, best = qctrl.optimize(model).pulse, BEST[name] * model.time.total

    def shares(method, *more):
        return (
            np.array([[method(model, device, guess, n, s, *more) for s in SEEDS] for n in SHOTS])
            / best
        )

    each = np.array([shares(by_cma, sigma) for sigma in SIGMAS])
    found = {
        "Tuner": shares(by_tuner),
        "its policy gradient alone": shares(by_gradient_alone),
        "CMA-ES": each[np.median(each, axis=2).argmax(axis=0), np.arange(len(SHOTS))],
        "the model's pulse": np.full((len(SHOTS), 1), qctrl.evaluate(device, guess).score / best),
    }
    series = []
    for label, table in found.items():
        print(
            name, label, np.median(table, axis=1).round(3), "at 10⁶:", table[2].round(3), flush=True
        )
        style = STYLES[label]
        series.append(
            Curve(label, SHOTS, np.median(table, axis=1), style, (table.min(1), table.max(1)))
        )
    return Panel(
        name, "shots", "share of the device's best", series, {"xscale": "log", "ylim": (0, 1.03)}
    )


if __name__ == "__main__":
    chart = Chart("tuning", "", [panel(name) for name in BEST], columns=3)
    Path("docs/figures/tuning.png").write_bytes(chart.files("png")["png"])
