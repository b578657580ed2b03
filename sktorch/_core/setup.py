"""The fixed side of a run: the problem, the parts and their settings."""

import copy
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sktorch._core.state import Batch, Next, State
from sktorch._parts.kernels import Tuning
from sktorch._parts.protocols import Kernel, Learner, Mover, Preconditioner, Transform
from sktorch._problem.noise.widening import Widening
from sktorch._problem.problem import Problem
from sktorch._types import Array, Plain

LINEAR_BATCH = 48  # calls, which most numbers of workers divide
LARGE = 256
OVERSIZE = 4  # beyond this, the quickest calls of a larger batch come back hardly sooner


def most_searched(has_data: bool) -> int:
    """With more parameters, a few dozen ascents see too little for their cost."""
    return 40 if has_data else 15


@dataclass(eq=False)
class Setup:
    problem: Problem
    preconditioner: Preconditioner
    mover: Mover
    kernel: Kernel | None
    emulator: Learner | None
    ess_target: float
    n_particles: int  #: under the ordinary kernel
    batch_size: int  #: the most model calls in a round of learning
    fixed_batches: bool  #: whether the user chose that, so that every round has it
    search: int = 0  #: further draws of the prior, in search of modes
    start: Array | None = None  #: (k, d), in natural units, with NaN where none was given
    linear: bool = False  #: whether the linear emulator goes first
    asynchronous: bool = False
    n_out: int = field(default=1, init=False)  #: the calls that such a run can have out at once
    training_seconds: float = field(default=0.0, init=False)
    retrying: bool = field(default=False, init=False)  #: on the CPU, after a device has failed
    _built: dict[str, tuple[Plain, Any]] = field(default_factory=dict, init=False)

    @property
    def first_batch_size(self) -> int:
        """Enough for a linear fit, and to measure its error."""
        wanted = LINEAR_BATCH if self.linear else 16 * -(-(self.problem.space.dim + 20) // 16)
        if self.problem.stochastic:  # a fit must also be told from the scatter
            wanted = (
                48 * -(-(self.problem.space.dim + 4) // 5)
                if self.problem.is_one_run
                else 2 * wanted
            )
            return max(wanted, 96) if not self.fixed_batches else self.batch_size
        return self.batch_size if self.fixed_batches else min(wanted, self.batch_size)

    def with_spares(self, n: int, most: float = np.inf) -> int:
        """The size of a batch that keeps the workers busy until ``n`` of its calls are back."""
        size = min(n + self.n_out - 1, OVERSIZE * n, most)
        return n if self.fixed_batches else max(int(size), n)

    @property
    def is_large(self) -> bool:
        """Whether no other learner could take over from the linear one soon enough."""
        return self.linear and self.problem.space.n_free > LARGE

    @property
    def can_search(self) -> bool:
        return self.problem.space.dim <= most_searched(self.problem.data is not None)

    @property
    def calls_per_step(self) -> int:
        """Of one ascent, at most. Without the model's outputs it must measure the curvature too."""
        dim = self.problem.space.dim
        return dim + 1 if self.problem.data is not None else (dim + 1) * (dim + 2) // 2

    def follow(self, widening: Widening | None) -> None:
        """Give the problem a state's ``widening``, and drop what was built for another."""
        if widening is not None and widening is not self.problem.widening:
            self.problem = self.problem.widened(widening)
            self._built = {k: v for k, v in self._built.items() if k in ("kernels", "transform")}

    @contextmanager
    def on_cpu(self) -> Iterator[None]:
        """For one step, after which the device gets another chance."""
        from sktorch._parts import transfers

        transfers.release()
        parts: Any = self.preconditioner, self.emulator
        self.preconditioner, self.emulator = map(_on_cpu, parts)
        self._built, self.retrying = {}, True
        try:
            yield
        finally:
            self.preconditioner, self.emulator = parts
            self._built, self.retrying = {}, False

    @contextmanager
    def training(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.training_seconds += time.perf_counter() - start

    @property
    def tuning(self) -> Tuning:
        return Tuning.of(self.kernel)

    def transform(self, learned: Plain) -> Transform:
        return self.built("transform", self.preconditioner.transform, learned)

    def built(self, kind: str, build: Callable[[Any], Any], learned: Any) -> Any:
        """``build(learned)``, which is made again only for another ``learned``."""
        if kind not in self._built or self._built[kind][0] is not learned:
            self._built[kind] = learned, build(learned)
        return self._built[kind][1]

    def cached(self, kind: str, build: Callable[[], Any], key: Any) -> Any:
        """As ``built``, for a ``key`` that is compared by its value."""
        if kind not in self._built or self._built[kind][0] != key:
            self._built[kind] = key, build()
        return self._built[kind][1]

    def proposing(
        self, state: State[Next], points: Array, log_ratio: Array | None = None
    ) -> State[Next]:
        """The state with ``points`` as its pending batch."""
        log_ratio = np.zeros(len(points)) if log_ratio is None else log_ratio
        values, log_prior = self.problem.space.locate(points, state.frame)
        log_prior[~np.isfinite(log_ratio)] = -np.inf
        return replace(state, pending=Batch(points, values, log_prior, log_ratio))


def _on_cpu(part: Any) -> Any:
    if hasattr(part, "device"):
        part = copy.copy(part)
        object.__setattr__(part, "device", "cpu")  # parts are frozen
    return part
