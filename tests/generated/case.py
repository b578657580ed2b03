from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

import sktorch


@dataclass
class Case:
    shown: str  #: the input, for people
    read: Callable[[], object]
    truth: object
    doubtful: bool = False  #: whether a refusal that names the line will do
    tolerance: object = 1e-9

    def is_right(self, found):
        if isinstance(self.truth, str):
            return found == self.truth
        if np.shape(found) != np.shape(self.truth):
            return False
        allowed = self.tolerance * (1 if np.ndim(self.tolerance) else np.abs(self.truth) + 1)
        both_missing = np.isnan(found) & np.isnan(self.truth)
        return bool(np.all((np.abs(np.subtract(found, self.truth)) <= allowed) | both_missing))


def log_likelihood(likelihood):
    """Of a model that ignores its parameter."""
    prior = sktorch.Prior([stats.norm()])
    if hasattr(likelihood, "log_likelihood"):
        return likelihood.log_likelihood(prior, [[0.0]])[0]
    sampler = sktorch.Sampler(prior, likelihood, n_particles=16)  # the first release
    return sampler.run(max_calls=16, progress=False).log_likelihood[0]


def pick(rng, *options):
    return options[rng.integers(len(options))]
