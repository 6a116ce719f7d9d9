import numpy as np

import qctrl


@qctrl.register("bit_flip")
class BitFlip(qctrl.Noise):
    rate: float = 0.05

    def operators(self, levels):
        return [qctrl.Jump(operator="X", rate=self.rate)]


@qctrl.register("sine")
class Sine(qctrl.PulseShape):
    def envelope(self, s, width):
        return np.sin(np.pi * s)


@qctrl.register("random_search")
class RandomSearch(qctrl.Algorithm):
    tries: int = 200

    def run(self, problem, context):
        random, best = context.random(), qctrl.evaluate(problem)
        for step in range(self.tries):
            kick = 0.02 * problem.bounds[1] * random.normal(size=best.pulse.shape)
            tried = qctrl.evaluate(problem, np.clip(best.pulse + kick, *problem.bounds))
            best = max(best, tried, key=lambda result: result.score)
            context.progress(
                qctrl.Progress(
                    step=step,
                    steps=self.tries,
                    score=tried.score,
                    best_score=best.score,
                    best=lambda kept=best: kept,
                )
            )
        return best
