"""The emulator's training set: which learner it is for, and which calls it keeps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sktorch._core import calls as call_log
from sktorch._core.ensemble import Ensemble
from sktorch._core.setup import LINEAR_BATCH, Setup
from sktorch._emulation import validation
from sktorch._emulation.calls import Evaluations
from sktorch._emulation.emulator import Emulator
from sktorch._emulation.kernels.dynamics import Dynamics
from sktorch._emulation.learners.ridge import Kernels
from sktorch._emulation.phases import Emulation
from sktorch._numerics.angles import rotate
from sktorch._numerics.outliers import wild
from sktorch._parts.protocols import Learner
from sktorch._problem.space import Frame
from sktorch._types import Array, Rng

_MEMORY = 3072  # calls, or 8 per parameter if that is more
_JUMP = 8.0  # times as far from the rest of its round as any other call


def learner(setup: Setup) -> Learner:
    """The nonlinear one. The default's surrogate steps use the built-in, on the flow's device."""
    return setup.emulator or Emulator(device=getattr(setup.preconditioner, "device", "cpu"))


def kernels(setup: Setup) -> Kernels:
    """Those of the linear learner, which are kept from one round to the next."""
    space = setup.problem.space
    device = getattr(setup.emulator, "device", "cpu")
    return setup.built("kernels", lambda _: Kernels(space.groups, space.dim, device), space)


def untrained(
    setup: Setup, frame: Frame, batches: Sequence[Ensemble], failed: Array | None, rng: Rng
) -> Emulation:
    """From calls that worked, the best last, and the points (k, d) at which others ``failed``."""
    emulation = Emulation([], batches[-1], batches[-1].points[:0], is_linear=setup.linear)
    if setup.linear:
        # Its errors are weighed batch by batch.
        splits = (
            np.array_split(np.arange(len(b)), max(len(b) // LINEAR_BATCH, 1)) for b in batches
        )
        batches = [b[rows] for b, split in zip(batches, splits, strict=True) for rows in split]
        emulation = replace(emulation, particles=batches[-1])
    else:
        emulation = for_nonlinear_learner(setup, frame, emulation, rng)
    for batch in batches:
        emulation = remembering(setup, emulation, Evaluations.for_training(batch))
    return replace(emulation, failures=emulation.failures + failures_at(failed))


def for_nonlinear_learner(setup: Setup, frame: Frame, old: Emulation, rng: Rng) -> Emulation:
    """The same calls, untrained, with a population that is drawn from the prior."""
    space = setup.problem.space
    population = space.draw(max(128, 2 * space.dim, setup.batch_size), frame, rng)
    dynamics = Dynamics(np.eye(space.dim))
    return Emulation(
        old.log, old.particles, population, False, old.failures, None, old.n_fits, dynamics=dynamics
    )


def failures_at(points: Array | None) -> list[Evaluations]:
    """As an emulation keeps them, for failed calls of which only the points (k, d) are known."""
    if points is None:
        return []
    none = points[:, :0]
    zeros = np.zeros(len(points))
    return [Evaluations.for_training(Ensemble(points, none, zeros, zeros - np.inf, none, none))]


def failed_points(emulation: Emulation) -> Array:
    """Where the model has failed, (k, d). It was never called outside the prior's support."""
    inside = (one.calls.points[np.isfinite(one.calls.log_prior)] for one in emulation.failures)
    return np.vstack([emulation.particles.points[:0], *inside])


def usable(setup: Setup, emulation: Emulation, calls: Ensemble) -> Array:
    """Which of one round's calls can be learned from, (n,).

    A linear fit cannot pass over a jump, or the -1e30 that marks a dry cell. Where the data rule
    such a call out, it counts as a failure.
    """
    good = calls.alive
    if emulation.is_linear and good.any():
        noise = setup.problem.noise.typical(emulation.particles.values, emulation.particles.outputs)
        white = setup.problem.residuals(calls.outputs[good]) / noise.std
        sizes = np.abs(white - np.median(white, axis=0)).max(axis=1, keepdims=True)
        fits = calls.log_likelihood[good]
        is_ruled_out = fits < np.median(fits) - validation.SPURIOUS
        good[good] = ~(wild(sizes, least=1.0, gap=_JUMP)[:, 0] & is_ruled_out)
    return good


def remembering(setup: Setup, emulation: Emulation, new: Evaluations) -> Emulation:
    """With one more round in the log, and older ones left out as memory demands."""
    good = usable(setup, emulation, new.calls)
    most = kernels(setup).capacity if emulation.is_linear else _MEMORY
    if not good.all():
        failed = new.where(~good)
        bare = replace(failed.calls.without_outputs(), values=failed.calls.points[:, :0])
        failures = _latest([*emulation.failures, replace(failed, calls=bare)], most)
        emulation = replace(emulation, failures=failures)
    if not good.any():
        return emulation
    log = list(emulation.log)
    if emulation.is_linear:
        log = _latest([*log, new.where(good)], most)
        return replace(emulation, log=_slimmed(setup, log) if setup.is_large else log)
    while sum(map(len, log)) >= max(most, 8 * setup.problem.space.dim):
        log.pop(int(np.argmin([np.median(one.calls.log_likelihood) for one in log])))
    new = new.where(good)
    return replace(emulation, log=[*log, replace(new, calls=new.calls.without_noise())])


def _latest(log: list[Evaluations], most: int) -> list[Evaluations]:
    """The last rounds that hold no more than ``most`` calls, and at least the very last."""
    while len(log) > 1 and sum(map(len, log)) > most:
        log = log[1:]
    return log


def _slimmed(setup: Setup, log: list[Evaluations]) -> list[Evaluations]:
    """Without values, which would double the memory. The oldest rounds lose their forecasts."""
    columns = setup.problem.columns
    row_bytes = 8 * (setup.problem.model.width + setup.problem.space.dim)
    later_bytes = row_bytes * np.cumsum([len(one) for one in log[::-1]])[::-1]
    slim = []
    for one, size in zip(log, later_bytes, strict=True):
        outputs = one.calls.outputs
        if size > call_log.MAX_BYTES and one is not log[-1] and outputs.shape[1] > len(columns):
            outputs = outputs[:, columns]
        calls = replace(one.calls, values=np.zeros((len(one), 0)), outputs=outputs)
        slim.append(replace(one, calls=calls))
    return slim


def recentred(setup: Setup, frame: Frame, emulation: Emulation) -> tuple[Frame, Emulation]:
    """Rotate the coordinates of angles, so that their wrap lies away from the population."""
    centred = setup.problem.space.centred_on(emulation.population, frame)
    if centred is frame:
        return frame, emulation
    rotation = frame.rotation - centred.rotation

    def rotated(log: list[Evaluations]) -> list[Evaluations]:
        return [replace(one, calls=one.calls.rotated(rotation)) for one in log]

    return centred, replace(
        emulation,
        population=rotate(emulation.population, rotation),
        particles=emulation.particles.rotated(rotation),
        log=rotated(emulation.log),
        failures=rotated(emulation.failures),
        fit=None,
        errors=replace(emulation.errors, standardized=None),
        modes=emulation.modes and emulation.modes.rotated(rotation),
        earlier=None,
    )
