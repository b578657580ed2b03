"""The scripts that made the sample checkpoints in ``data``, one for each stage of a run."""

from functools import cache

import numpy as np
from known import AFFINE, Weighted
from scipy import stats

import sktorch

TINY = sktorch.Emulator(width=8, training_steps=200)
DATA = np.array([0.9, 0.3, 0.6])


def forward(x):
    return np.stack([x[..., 0], x[..., 0] * x[..., 1], x[..., 1]], axis=-1)


def patchy(x):
    return np.where(x[..., :1] < 0, np.nan, forward(x))


def jittery(x):
    """Stochastic, as far as a sampler can tell."""
    return forward(x) + 3 * np.random.default_rng().standard_normal(3)


def funnelled(x):
    return forward(x * np.exp(2 * x[..., 1:2]))


def plain(x):
    return stats.norm.logpdf(DATA, forward(x), 0.3).sum(axis=-1)


class Shifted(sktorch.Emulator):
    """A linear fit with an offset that never improves."""

    def fit(self, points, targets, weights, previous, rng):
        fit = np.linalg.lstsq(np.c_[points, np.ones(len(points))], targets, rcond=None)[0]
        return {"slope": fit[:-1], "offset": fit[-1] + 2.0 * (np.arange(len(fit.T)) > 0)}

    def predictor(self, learned):
        slope, offset = learned["slope"], learned["offset"]
        return lambda u: (u @ slope + offset, lambda gradient: gradient @ slope.T)


#: By name: the model, whether the noise level is unknown, and the sampler's options.
SCRIPTS = {
    "prior": (patchy, False, {}),
    "move": (forward, False, {"mover": sktorch.EKIMover(min_linearity=0)}),
    "mix": (forward, True, {}),
    "annealed": (forward, False, {}),
    "uncorrected": (forward, False, {"kernel": None}),
    "probe": (jittery, False, {}),
    "halted": (jittery, False, {}),
    "emulator-prior": (forward, False, {"emulator": True, "n_particles": None}),
    "learn": (forward, False, {"emulator": TINY}),
    "learn-noise": (forward, True, {"emulator": TINY}),
    "freeze": (forward, False, {"emulator": TINY}),
    "exact-noise": (forward, True, {"emulator": TINY}),
    "reheat": (forward, False, {"emulator": Shifted()}),
    "handover": (forward, False, {"emulator": Shifted()}),
}
_EARLIER = np.random.default_rng(0).standard_normal((40, 2))
#: Those of what format 2 added.
SCRIPTS |= {
    "reuse": (forward, False, {"emulator": TINY, "reuse": (_EARLIER, forward(_EARLIER))}),
    "search": (forward, False, {"emulator": TINY, "search": 64}),
    "start": (forward, True, {"emulator": TINY, "start": {"a": 0.8, "b": 0.5}}),
    "plain": (plain, False, {"emulator": TINY}),
    "guided": (funnelled, True, {"preconditioner": sktorch.FlowPreconditioner()}),
}


def sampler(name, path, wrap=lambda model: model):
    model, unknown, options = SCRIPTS[name]
    prior = {"a": stats.norm(), "b": stats.norm()}
    prior |= {"sigma": stats.lognorm(0.3, scale=0.3)} if unknown else {}
    likelihood = sktorch.Likelihood(wrap(model), DATA, noise_std="sigma" if unknown else 0.3)
    if model is plain:
        likelihood = sktorch.Likelihood.from_log_likelihood(wrap(model))
    options = {"n_particles": 32, "preconditioner": AFFINE} | options
    return sktorch.Sampler(prior, likelihood, seed=0, checkpoint=path, **options)


def truth(name):
    return _truth(*SCRIPTS[name][:2])


@cache
def _truth(model, unknown):
    draws = np.random.default_rng(0).standard_normal((10**6, 2 + unknown))
    draws[:, 2:] = 0.3 * np.exp(0.3 * draws[:, 2:])
    outputs = (forward if model is plain else model)(draws)
    terms = stats.norm.logpdf(DATA, outputs, draws[:, 2:] if unknown else 0.3)
    return Weighted(draws, np.nan_to_num(terms.sum(axis=1), nan=-np.inf))


class Wide:
    """Enough parameters for the linear emulator to go all the way. Two data see three of them."""

    dim = 257
    matrix = np.pad([[1.0, 0.5, 0.0], [0.0, 1.0, -1.0]], [(0, 0), (0, dim - 3)])
    data, noise = np.array([0.9, -0.4]), 0.5
    cov = np.linalg.inv(np.eye(dim) + matrix.T @ matrix / noise**2)
    mean, var = cov @ matrix.T @ data / noise**2, np.diag(cov)

    @classmethod
    def forward(cls, x):
        return cls.matrix @ x

    @classmethod
    def sampler(cls, path, model=None):
        likelihood = sktorch.Likelihood(model or cls.forward, cls.data, noise_std=cls.noise)
        prior = {"x": (stats.norm(), cls.dim)}
        options = {"emulator": True, "n_particles": 32, "seed": 0, "checkpoint": path}
        return sktorch.Sampler(prior, likelihood, **options)
