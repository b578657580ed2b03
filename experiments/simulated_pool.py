"""A pool with a simulated clock, on which a day of a large cluster takes seconds."""

import heapq
import itertools
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from experiments.problems.benchmark import Array
from sktorch._core.outcome import LOST, Failure
from sktorch._evaluation.calls import Reply, call_model
from sktorch._evaluation.pools import Pool

_SIGMA = 0.7  # of the log of a call's time
_STRAGGLERS = 0.01  # the share of the calls that take so many times longer
_STRAGGLING = 20
_TICK = 0.05  # median calls


class SimulatedPool(Pool):
    """Each call is made at once, and its reply is held back until the clock reaches its end.

    The clock also runs while this process computes, except in the model.

    Args:
        n_workers: May be changed during a run.
        median: The seconds of a median call.
        slowness: From a point (d,) to a factor on its time.
        lost: The share of the calls whose worker dies partway.
        by_chance: Whether times scatter, with a heavy tail. Otherwise only ``slowness`` sets them.
    """

    def __init__(
        self,
        n_workers: int,
        seed: int = 0,
        median: float = 60.0,
        slowness: Callable[[Array], float] = lambda values: 1.0,
        lost: float = 0.0,
        by_chance: bool = True,
    ) -> None:
        self.n_workers = n_workers
        self.median = median
        self.n_calls = 0
        self._slowness = slowness
        self._lost = lost
        self._by_chance = by_chance
        self._rng = np.random.default_rng([seed, 2])
        self._offset = -self.own_seconds()
        self._numbers = itertools.count()
        self._ends: list[tuple[float, int, Future[Reply], Reply]] = []  # a heap
        self._worked = 0.0

    def own_seconds(self) -> float:
        """The clock of our own computing."""
        return time.process_time()

    @property
    def size(self) -> int:
        return self.n_workers

    @property
    def elapsed(self) -> float:
        """In median calls."""
        return self.now() / self.median

    @property
    def busy_share(self) -> float:
        """Of the workers' time so far."""
        now = self.now()
        to_come = sum(max(end - now, 0) for end, *_ in self._ends)
        return (self._worked - to_come) / (self.n_workers * now)

    def now(self) -> float:
        return self._offset + self.own_seconds()

    def submit(self, values: Array, with_model: bool) -> Future[Reply]:
        start = self.now()
        reply = call_model(self.serialized.model, values)
        self._offset -= self.now() - start
        seconds = sum(map(self.duration, values))
        if self._rng.random() < self._lost:
            seconds *= self._rng.random()
            reply = Reply([Failure(LOST)], 0.0)
        future: Future[Reply] = Future()
        future.set_running_or_notify_cancel()
        entry = start + seconds, next(self._numbers), future, replace(reply, seconds=seconds)
        heapq.heappush(self._ends, entry)
        self.n_calls += len(values)
        self._worked += seconds
        return future

    def duration(self, values: Array) -> float:
        """A draw of the seconds that a call at these ``values`` (d,) takes."""
        chance = self._rng.lognormal(0, _SIGMA)
        chance *= _STRAGGLING if self._rng.random() < _STRAGGLERS else 1
        return self.median * self._slowness(values) * (chance if self._by_chance else 1)

    def tick(self) -> None:
        while self._ends and self._ends[0][0] <= self.now():
            _, _, future, reply = heapq.heappop(self._ends)
            future.set_result(reply)

    def wait(self, futures: Collection[Future[Reply]]) -> None:
        if self._ends and not any(future.done() for future in futures):
            self._offset += float(np.clip(self._ends[0][0] - self.now(), 0, _TICK * self.median))
        self.tick()
