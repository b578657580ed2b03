"""From the user's ``pool`` and ``timeout`` to an evaluator."""

import numbers
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from sktorch._errors import ArgumentError, SktorchWarning, check_count
from sktorch._evaluation.evaluator import Evaluator, pool_faults
from sktorch._evaluation.pools import Pool, borrow, check_pool
from sktorch._problem.model import Model
from sktorch._problem.specification import Specification
from sktorch._programs.runner import Program
from sktorch._types import Array


class Evaluation:
    """Checked at once, but holding no process until it is opened."""

    def __init__(self, model: Model, likelihood: Specification, pool: Any) -> None:
        self._reject, self._timeout = likelihood._reject, likelihood._timeout
        if isinstance(model.forward, Program):
            if model.vectorize:
                raise ArgumentError("A CommandModel runs one point at a time: drop vectorize=True.")
            forward = model.forward._bound(model, self._timeout)
            model, self._timeout = replace(model, forward=forward), None
        if isinstance(pool, numbers.Real):
            pool = check_count("pool", pool, 1)
        elif pool is None:
            pool = 1 if self._timeout else None  # only another process can be ended
        else:
            check_pool(pool)
            if self._timeout:
                warnings.warn(
                    f"The timeout cannot be enforced on a {type(pool).__name__}, and is ignored. "
                    "It works with pool=N, and on any pool for a CommandModel.",
                    SktorchWarning,
                    stacklevel=3,
                )
        self._model, self._pool = model, pool

    @contextmanager
    def opened(self) -> Iterator[Evaluator]:
        if self._model.forward is None:
            raise ArgumentError("This likelihood has no model to run. Use ask() and tell().")
        pool: Pool | None = None
        if isinstance(self._pool, int):
            from sktorch._evaluation.workers import LocalWorkers

            pool = LocalWorkers(self._pool, self._model, self._timeout)
        elif self._pool is not None:
            with pool_faults():
                pool = borrow(self._pool, self._model)
        try:
            yield Evaluator(self._model, pool, self._reject, bundle=self._timeout is None)
        finally:
            if pool is not None:
                pool.close()
            if isinstance(self._model.forward, Program):
                self._model.forward._folders.clear()


def evaluate(model: Model, likelihood: Specification, values: Array) -> Array:
    """The model's outputs at ``values``, outside any run."""
    with Evaluation(model, likelihood, None).opened() as evaluator:
        return evaluator.outcome(values).outputs
