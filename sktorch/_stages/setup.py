"""The fixed side of a run: the problem, the parts and their settings."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from sktorch._errors import ArgumentError, ArgumentTypeError, check_between, check_count
from sktorch._parts.kernels import Tuning
from sktorch._parts.protocols import Kernel, Mover, Preconditioner, Transform
from sktorch._problem.problem import Problem
from sktorch._state import Batch, State
from sktorch._types import Array, Plain


def default_size(dim: int) -> int:
    """Past 512 particles, more steps do more good than more particles. 64s suit clusters."""
    return 64 * -(-max(256, min(10 * dim, 512), 4 * dim) // 64)


@dataclass(eq=False)
class Setup:
    PARTS: ClassVar = {"preconditioner": Preconditioner, "mover": Mover, "kernel": Kernel}

    problem: Problem
    n_particles: int
    ess_target: float
    preconditioner: Preconditioner
    mover: Mover
    kernel: Kernel | None
    _built: tuple[Plain, Transform] | None = field(default=None, init=False)
    training_seconds: float = field(default=0.0, init=False)

    @staticmethod
    def checked(problem: Problem, n_particles: Any, ess_target: Any, *parts: Any) -> "Setup":
        for (name, protocol), part in zip(Setup.PARTS.items(), parts, strict=True):
            if (part is not None or name != "kernel") and (
                isinstance(part, type) or not isinstance(part, protocol)
            ):
                raise ArgumentTypeError(
                    f"{name} must be an object with the methods of sktorch.{protocol.__name__}, "
                    f"got {part!r}."
                )
        dim = problem.prior.dim
        size = (
            default_size(dim) if n_particles is None else check_count("n_particles", n_particles, 1)
        )
        if size < (needed := max(2 * dim, 16)):
            raise ArgumentError(
                f"n_particles must be at least {needed} for {dim} parameters, got {size}."
            )
        return Setup(problem, size, check_between("ess_target", ess_target, 0, 1), *parts)

    @contextmanager
    def training(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.training_seconds += time.perf_counter() - start

    @property
    def tuning(self) -> Tuning:
        return Tuning.of(self.kernel)

    def transform(self, learned: Plain) -> Transform:
        """The preconditioner's map, rebuilt only when it has learned something new."""
        if self._built is None or self._built[0] is not learned:
            self._built = learned, self.preconditioner.transform(learned)
        return self._built[1]

    def proposing(self, state: State, points: Array, log_ratio: Array | None = None) -> State:
        """The state with ``points`` as its pending batch."""
        log_ratio = np.zeros(len(points)) if log_ratio is None else log_ratio
        values, log_prior = self.problem.prior._locate(points, state.frame)
        log_prior[~np.isfinite(log_ratio)] = -np.inf
        return replace(state, pending=Batch(points, values, log_prior, log_ratio))
