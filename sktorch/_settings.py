"""Checking the sampler's arguments, and filling in their defaults."""

from typing import Any

import numpy as np

from sktorch._core.setup import Setup, most_searched
from sktorch._emulation.emulator import Emulator
from sktorch._emulation.samplers.latent import MOST_DIRECT
from sktorch._errors import ArgumentError, ArgumentTypeError, check_between, check_count
from sktorch._parts.kernels import Tuning
from sktorch._parts.protocols import Kernel, Mover, Preconditioner
from sktorch._problem.fields import MAX_PARAMETERS
from sktorch._problem.problem import Problem

#: The arguments of ``Sampler.run`` that every interface passes on, with their types and meanings.
LIMITS = {
    "n_effective": (int, "Effective samples for every parameter."),
    "tolerance": (float, "Accept a bias of so many standard deviations."),
    "max_calls": (int, "Stop before the whole run passes this."),
    "max_time": (float, "Stop after so many seconds."),
}
_FEWEST = 16  # particles
_FEW = 64  # parameters; with more, a first batch of one call for each would keep the user waiting
_STOCHASTIC = 50  # parameters
_DENSE = 10_000  # parameters, of which one ensemble takes 3 GB
_QUADRATIC = 1000  # parameters, of which a quadratic has half a million terms


def make_setup(
    problem: Problem,
    preconditioner: Any,
    mover: Any,
    kernel: Any,
    emulator: Any,
    ess_target: Any,
    n_particles: Any,
    search: Any,
    start: Any,
) -> Setup:
    _check_part("preconditioner", preconditioner, Preconditioner)
    _check_part("mover", mover, Mover)
    if kernel is not None:
        _check_part("kernel", kernel, Kernel)
        Tuning.of(kernel)
    if problem.stochastic:
        _check_stochastic(problem, emulator, search, start)
        emulator = emulator or True
    emulator = _choose_emulator(emulator, kernel)
    ess_target = check_between("ess_target", ess_target, 0, 1)
    sizes = _sizes(problem.space.dim, n_particles, emulator is not None)
    setup = Setup(
        problem,
        preconditioner,
        mover,
        kernel,
        emulator,
        ess_target,
        *sizes,
        n_particles is not None,
        check_count("search", search, 0),
        start,
    )
    setup.linear = emulator is not None and problem.space.n_free > _FEW and not _obstacle(setup)
    _check_size(setup)
    if setup.search and not (setup.can_search and kernel is not None):
        raise ArgumentError(
            f"search needs a kernel, and at most {most_searched(True)} parameters, or "
            f"{most_searched(False)} for a plain log-likelihood. Raise n_particles instead."
        )
    return setup


def _check_stochastic(problem: Problem, emulator: Any, search: Any, start: Any) -> None:
    if emulator is False:
        raise ArgumentError("A stochastic model can only be emulated: drop emulator=False.")
    if search or start is not None:
        raise ArgumentError(
            "search and start climb a model's slopes, which scatter hides. Drop them."
        )
    if problem.space.dim > _STOCHASTIC:
        raise ArgumentError(
            f"A stochastic model may have at most {_STOCHASTIC} free parameters, got "
            f"{problem.space.dim:,}. Fix those that matter least."
        )


def _obstacle(setup: Setup) -> str:
    """What it would take for the linear emulator to serve."""
    own = type(setup.emulator)
    if setup.emulator is None:
        return "Use emulator=True."
    if setup.problem.data is None:
        return "Give the model's outputs, as in Likelihood(forward, data, noise_std=...)."
    if getattr(own, "fit", None) is not Emulator.fit:
        return "Use the built-in emulator."
    if setup.start is not None:
        return "Leave start out."
    if np.sum(~setup.problem.space.standard) > MOST_DIRECT:
        return "State the prior by SciPy distributions or a GaussianField, not as a joint prior."
    return ""


def _check_size(setup: Setup) -> None:
    limit, dim = MAX_PARAMETERS if setup.linear else _DENSE, setup.problem.space.dim
    if setup.emulator and setup.problem.data is None:
        limit = _QUADRATIC
    if dim > limit:
        raise ArgumentError(
            f"{dim:,} parameters are more than the limit of {limit:,}. {_obstacle(setup)}".strip()
        )


def _check_part(name: str, part: Any, protocol: type) -> None:
    if isinstance(part, type) or not isinstance(part, protocol):
        raise ArgumentTypeError(
            f"{name} must be an object with the methods of sktorch.{protocol.__name__}, "
            f"got {part!r}."
        )


def _choose_emulator(emulator: Any, kernel: Any) -> Emulator | None:
    if emulator is None or emulator is False:
        return None
    if emulator is not True and not isinstance(emulator, Emulator):
        raise ArgumentTypeError(f"emulator must be True or an Emulator(), got {emulator!r}.")
    if kernel is None:
        raise ArgumentError("The emulator needs a kernel to fall back on: drop kernel=None.")
    return Emulator() if emulator is True else emulator


def _sizes(dim: int, n_particles: Any, emulated: bool) -> tuple[int, int]:
    """The ordinary ensemble and the emulator's largest batch, in 64s to suit clusters."""
    # Past 512 particles, more steps do more good than more particles.
    ordinary = _rounded_up(max(256, min(10 * dim, 512), 4 * dim))
    if n_particles is None:
        return ordinary, _rounded_up(max(128, dim + 16))
    size = check_count("n_particles", n_particles, 1)
    needed = _FEWEST if emulated else max(2 * dim, _FEWEST)
    if size < needed:
        raise ArgumentError(
            f"n_particles must be at least {needed} for {dim} parameters, got {size}."
        )
    return max(ordinary, size) if emulated else size, size


def _rounded_up(size: int) -> int:
    return 64 * -(-size // 64)
