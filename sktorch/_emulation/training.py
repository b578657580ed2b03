"""The emulator's training set, and how its latest fit does on fresh calls."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import Setup
from sktorch._emulation.emulator import Emulator
from sktorch._emulation.kernels.dynamics import Dynamics
from sktorch._emulation.learners.learned import Completed, Learned
from sktorch._emulation.phases import Emulation, Fit
from sktorch._emulation.posterior import EmulatedPosterior
from sktorch._numerics.angles import rotate
from sktorch._numerics.multivariate_t import MultivariateT
from sktorch._parts.protocols import Learner
from sktorch._problem.space import Frame
from sktorch._types import Array, Plain, Rng

_MEMORY = 3072  # calls, or 8 per parameter if that is more


def population_size(setup: Setup) -> int:
    return max(128, 2 * setup.problem.space.dim, setup.batch_size)


def untrained(setup: Setup, frame: Frame, batches: Sequence[Ensemble], rng: Rng) -> Emulation:
    space = setup.problem.space
    population = space.draw(population_size(setup), frame, rng)
    return Emulation(0.0, population, batches[-1], list(batches), Dynamics(np.eye(space.dim)))


def learner(setup: Setup) -> Learner:
    """Without one of the user's, it guides the default, on the flow's device."""
    return setup.emulator or Emulator(device=getattr(setup.preconditioner, "device", "cpu"))


def built(setup: Setup, learned: Plain, known: MultivariateT) -> Learned:
    predictor = setup.built("learner", learner(setup).predictor, learned)
    return predictor if isinstance(predictor, Learned) else Completed(predictor, known)


def emulated(setup: Setup, frame: Frame, emulation: Emulation) -> EmulatedPosterior:
    def build(fit: Fit) -> EmulatedPosterior:
        learned = built(setup, fit.learned, fit.known)
        return EmulatedPosterior(setup.problem, frame, fit.targets, learned, fit.doubt, fit.edge)

    return setup.built("emulator", build, emulation.fit)


def log_weights(setup: Setup, frame: Frame, emulation: Emulation, evaluated: Ensemble) -> Array:
    """The true log density minus the emulated one."""
    density = emulated(setup, frame, emulation).log_density(evaluated.points, 1.0)
    ratio = evaluated.log_density(1) - density
    return np.where(np.isfinite(ratio), ratio, -np.inf)


def remembering(setup: Setup, emulation: Emulation, evaluated: Ensemble) -> Emulation:
    """Past the limit, the batch that fits worst goes."""
    failed = evaluated.points[~evaluated.alive & np.isfinite(evaluated.log_prior)]
    if len(failed):
        failed = failed if emulation.failed is None else np.vstack([emulation.failed, failed])
        emulation = replace(emulation, failed=failed[-_MEMORY:])
    if not evaluated.alive.any():
        return emulation
    batches = list(emulation.batches)
    while sum(map(len, batches)) >= max(_MEMORY, 8 * setup.problem.space.dim):
        batches.pop(int(np.argmin([np.median(batch.log_likelihood) for batch in batches])))
    return replace(emulation, batches=[*batches, evaluated[evaluated.alive]])


def tested(setup: Setup, frame: Frame, emulation: Emulation, fresh: Ensemble) -> Emulation:
    """With the misses at calls that the emulator had not seen, by which its doubt is scaled."""
    fit, fresh = emulation.fit, fresh[fresh.alive]
    if fit is None or len(fresh) < 4:
        return emulation
    target = emulated(setup, frame, emulation)
    z, truth = target.predict(fresh.points), fit.targets.of(setup.problem, fresh)
    misses = np.nan_to_num((z - truth) / np.sqrt(target.variance(fresh.points))[:, None])
    sizes = np.linalg.norm(misses * fit.targets.sensitivity, axis=1, keepdims=True)
    typical = float(np.median(sizes)) + 1e-300
    errors = np.linalg.norm((z - truth) * fit.targets.sensitivity, axis=1)
    miss = float(np.median(errors) / np.sqrt(len(setup.problem.columns)))
    # A miss of a tenth of a noise width in all is no surprise, whatever was allowed.
    slack = 0.1 * typical / (np.median(errors) + 1e-300)
    earlier = emulation.earlier
    return replace(
        emulation,
        earlier=earlier if earlier and earlier.miss < miss else None,
        miss=miss,
        surprise=float(typical / (fit.claimed * emulation.overconfidence + slack)),
        misses=misses / np.maximum(1, sizes / typical),
        overconfidence=float(np.clip(typical / fit.claimed, 0.5, 1e6)),
    )


def recentred(setup: Setup, frame: Frame, emulation: Emulation) -> tuple[Frame, Emulation]:
    """Rotate the coordinates of angles, so that their wrap lies away from the population."""
    centred = setup.problem.space.centred_on(emulation.population, frame)
    if centred is frame:
        return frame, emulation
    rotation = frame.rotation - centred.rotation
    return centred, replace(
        emulation,
        population=rotate(emulation.population, rotation),
        particles=emulation.particles.rotated(rotation),
        batches=[batch.rotated(rotation) for batch in emulation.batches],
        fit=None,
        misses=None,
        failed=None if emulation.failed is None else rotate(emulation.failed, rotation),
        modes=emulation.modes and emulation.modes.rotated(rotation),
    )
