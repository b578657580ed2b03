"""From the user's ``pool`` and ``timeout`` to an evaluator."""

import numbers
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from sktorch._errors import ArgumentError, SktorchWarning, check_count
from sktorch._evaluation.dispatch import pool_faults
from sktorch._evaluation.evaluator import Evaluator, Policy
from sktorch._evaluation.pools import Pool, borrow, check_pool, is_dask
from sktorch._problem.model import Model
from sktorch._problem.specification import Specification
from sktorch._programs.runner import Program
from sktorch._types import Array


def gave_nothing(outputs: Array) -> Array:
    """Whether each call, of ``outputs`` (n, width), has no finite output, (n,)."""
    return np.asarray(~np.isfinite(outputs).any(axis=1))


class Evaluation:
    """Checked at once, but holding no process until it is opened.

    ``has_failed`` tells the calls that are worth a retry, as ``gave_nothing`` does.
    """

    def __init__(
        self,
        model: Model,
        likelihood: Specification,
        pool: Any,
        asynchronous: bool = False,
        has_failed: Callable[[Array], Array] = gave_nothing,
    ) -> None:
        self._timeout = likelihood._timeout
        is_seeded = model.is_seeded
        if isinstance(model.forward, Program):
            if model.vectorize:
                raise ArgumentError("A CommandModel runs one point at a time: drop vectorize=True.")
            is_seeded &= model.forward._uses_seed()
            forward = model.forward._bound(model, self._timeout)
            model, self._timeout = replace(model, forward=forward), None
        if isinstance(pool, numbers.Real):
            pool = check_count("pool", pool, 1)
        elif pool is None:
            pool = 1 if self._timeout else None  # only another process can be ended
        else:
            check_pool(pool, asynchronous)
            if self._timeout and not is_dask(pool):
                warnings.warn(
                    f"The timeout cannot be enforced on a {type(pool).__name__}, and is ignored. "
                    "It works with pool=N or Dask, and on any pool for a CommandModel.",
                    SktorchWarning,
                    stacklevel=3,
                )
        self._model, self._pool = model, pool
        self._policy = Policy(
            has_failed,
            likelihood._reject,
            likelihood._retries,
            bundle=self._timeout is None,
            asynchronous=asynchronous,
            # The quicker of two different runs would more often be one that ends early.
            copies=asynchronous and (is_seeded or not likelihood._stochastic),
        )

    @contextmanager
    def opened(self) -> Iterator[Evaluator]:
        if self._model.forward is None:
            raise ArgumentError("This likelihood has no model to run. Use ask() and tell().")
        pool: Pool | None = None
        if isinstance(self._pool, int):
            from sktorch._evaluation.workers import LocalWorkers

            pool = LocalWorkers(self._pool, self._model, self._timeout)
        elif is_dask(self._pool):
            from sktorch._evaluation.dask_pool import DaskPool

            with pool_faults():
                pool = DaskPool(self._pool, self._model, self._timeout)
        elif self._pool is not None:
            pool = borrow(self._pool, self._model, self._policy.asynchronous)
        try:
            yield Evaluator(self._model, pool, self._policy)
        finally:
            if pool is not None:
                pool.close()
            if isinstance(self._model.forward, Program):
                self._model.forward._folders.clear()


def evaluate(model: Model, likelihood: Specification, values: Array) -> Array:
    """The model's outputs at ``values``, outside any run."""
    with Evaluation(model, likelihood, None).opened() as evaluator:
        return evaluator.outcome(values).outputs
