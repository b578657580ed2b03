"""A run in progress: its state, the outputs so far for its pending batch, and their checkpoint."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from sktorch._core.calls import Calls
from sktorch._core.description import Description
from sktorch._core.outcome import Outcome
from sktorch._core.record import Record
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._emulation.answer import FEWEST
from sktorch._emulation.phases import Sampling
from sktorch._engine import interim, overlap, rounds, screening, stages, verdict
from sktorch._engine.prior_draws import PriorDraws
from sktorch._errors import ChangedModelError, ChangedProblemError
from sktorch._numerics.settings import own_arithmetic
from sktorch._parts.devices import is_device_fault
from sktorch._problem.problem import Problem
from sktorch._storage.checkpoint import Checkpoint, Saved
from sktorch._storage.locks import locked
from sktorch._storage.signature import check_signature, sign
from sktorch._storage.sources import check_sources, checksums, fingerprints, sources_of
from sktorch._types import Array
from sktorch._version import __version__

_SIGNED_POINTS = 8
_blas = cache(ThreadpoolController)


class Run:
    @own_arithmetic
    def __init__(
        self, setup: Setup, seed: int | None, path: Path | None, reused: Callable[[], list[Calls]]
    ) -> None:
        """``reused`` is asked only for a new run: a checkpoint already holds what it gave."""
        self.setup, self._checkpoint = setup, path and Checkpoint(path)
        self._seconds = dict.fromkeys(("model", "training", "other"), 0.0)  # not yet in the state
        self._holding = False  # the checkpoint's lock
        self._stepped, self.resumed = False, False
        saved = self._checkpoint and self._checkpoint.load()
        if self._checkpoint and saved:
            self._resume(saved, seed, self._checkpoint.path)
        else:
            self._begin(seed, reused())

    def _resume(self, saved: Saved, seed: int | None, path: Path) -> None:
        problem = self.setup.problem
        if problem.as_released and not saved.description.groups:  # only format 4 stores those
            self.setup.problem = Problem(problem.prior, problem.as_released())
        check_signature(self.setup, saved.signature, path)
        if seed not in (None, saved.state.entropy):
            raise ChangedProblemError(
                f"{path} holds a run with a different seed: {saved.state.entropy}, not {seed}."
            )
        now = fingerprints(self._sources, path)
        check_sources(saved.signature.get("sources", {}), now, path, "a run")
        self.description = replace(saved.description, scales=self.setup.problem.prior._scales)
        if self.description.dropped is not None:
            if self.setup.problem.screening is None:
                raise ChangedProblemError(f"{path} holds a run that leaves out conflicting data.")
            self.setup.problem = screening.without(self.setup.problem, self.description.dropped)
        self.resumed = True
        self._set(saved.state, saved.outcome)

    def _begin(self, seed: int | None, reused: list[Calls]) -> None:
        setup, stated = self.setup, self.setup.problem
        entropy = int(np.random.default_rng().integers(2**63)) if seed is None else seed
        self.description = Description.of(stated, np.random.default_rng(entropy))
        # The first of an earlier run's calls were its draws of the prior.
        note = self._screen(reused[0].outputs[: setup.first_batch_size]) if reused else ""
        self._step(lambda: rounds.first_state(setup, entropy, reused).noting(note))
        self.description = replace(
            self.description,
            n_reused=sum(len(reused.values) for reused in self.state.log),
            n_starts=0 if setup.start is None else len(setup.start),
            captions=replace(
                self.description.captions,
                priors=stated.prior._stated | stated.captions.priors,
                files=checksums(stated.files | self._sources, self.path),
                started=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
                version=__version__,
                seed=entropy,
            ),
        )
        setup.problem.noise.check(self.state.batch.values[self.state.batch.inside])
        if self._checkpoint:
            points = self.state.batch.points[self.state.batch.inside][:_SIGNED_POINTS]
            signature = sign(replace(setup, problem=stated), points, self.state.frame)
            signature["sources"] = fingerprints(self._sources, self._checkpoint.path)
            self._checkpoint.create(self.description, signature, self.state)

    @property
    def _sources(self) -> dict[str, Path]:
        return sources_of(self.setup.problem.model.forward, self.setup.problem.sources)

    def _screen(self, outputs: Array) -> str:
        """Drop the data that these calls at the prior do not reach, if the problem asks for that.

        Returns what to say of it.
        """
        stated = self.setup.problem
        if stated.screening is None:
            return ""
        dropped, note = screening.conflicting(stated, outputs)
        self.setup.problem = screening.without(stated, dropped)
        self.description = self.description.without(dropped, self.setup.problem)
        return note

    def _set(self, state: State, outcome: Outcome | None = None) -> None:
        if state.pending is not None and outcome is None:
            outcome = Outcome.waiting(state.pending.inside.sum(), self.setup.problem.model.width)
        self.setup.follow(state.widening)
        self._work = state, outcome  # one assignment, so that no interrupt can part the two

    @own_arithmetic
    def _step(self, step: Callable[[], State], outcome: Outcome | None = None) -> None:
        """Take a step of the algorithm, on one thread so that the core count cannot change it."""
        start, trained = time.perf_counter(), self.setup.training_seconds
        with _blas().limit(limits=1, user_api="blas"):
            try:
                state = step()
            except RuntimeError as error:
                if not is_device_fault(error):
                    raise
                reason = (str(error) or repr(error)).splitlines()[0]
                with self.setup.on_cpu():
                    state = step().noting(
                        f"The device failed ({reason[:80]}), so that step was repeated on the CPU."
                    )
        training = self.setup.training_seconds - trained
        self._seconds["training"] += training
        self._seconds["other"] += time.perf_counter() - start - training
        if outcome is not None and state.waiting and not self.state.waiting:
            outcome = None  # it waits with its batch
        self._set(replace(self._with_seconds(state), log_prior=None), outcome)
        self._stepped = True
        self._seconds = dict.fromkeys(self._seconds, 0.0)

    def _with_seconds(self, state: State) -> State:
        seconds = {k: state.tally.seconds.get(k, 0.0) + new for k, new in self._seconds.items()}
        return replace(state, tally=replace(state.tally, seconds=seconds))

    @property
    def state(self) -> State:
        return self._work[0]

    @property
    def path(self) -> Path | None:
        return self._checkpoint.path if self._checkpoint else None

    @property
    def outcome(self) -> Outcome:
        assert self._work[1] is not None
        return self._work[1]

    @property
    def values(self) -> Array:
        """The pending points at which the model is called, in natural units and with any seeds."""
        values = self.state.batch.values[self.state.batch.inside]
        return self.setup.problem.model.with_seeds(values, self.seeds)

    @property
    def seeds(self) -> Array:
        """Of those calls, (n,)."""
        return overlap.seeds(self.state)

    @property
    def calls(self) -> int:
        return verdict.calls_made(*self._work)

    def count(self, *, repeats: int = 0, aside: int = 0) -> None:
        """Add calls that were made outside any batch. A finished run's file is left alone."""
        if repeats + aside and not self.finished:
            tally = self.state.tally
            self.amend_tally(repeats=tally.repeats + repeats, aside=tally.aside + aside)

    def amend_tally(self, **changes: Any) -> None:
        self._set(replace(self.state, tally=replace(self.state.tally, **changes)), self._work[1])

    def calls_left(self, max_calls: float) -> float:
        """The checks on resuming are not charged, or an interruption would change the samples."""
        return max_calls - (self.calls - self.state.tally.repeats)

    @own_arithmetic
    def _conclude(self) -> None:
        """The prior's density at the samples, which a file could not work out later."""
        if verdict.answer_of(self.state):
            return
        if self._stepped and self.state.log_prior is None and self.finished:
            space, frame = self.setup.problem.space, self.state.frame
            draws = verdict.standing(self.state.phase).draws
            densities = [space.log_natural(draw.points, draw.values, frame) for draw in draws]
            self._set(
                replace(self.state, log_prior=np.concatenate([[], *densities])), self._work[1]
            )

    def room(self, max_calls: float) -> float:
        """The calls that the pending batch may yet take, so that an answer's own still fit."""
        left = self.calls_left(max_calls)
        before = left + int(self.outcome.finished.sum())
        return left - interim.reserve(self.setup, self.state, max_calls, before)

    def affordable(self, max_calls: float) -> int:
        """How many of the pending points to call."""
        n_finished = int(self.outcome.finished.sum())
        n_waiting = len(self.outcome.finished) - n_finished
        left = self.room(max_calls)
        if n_waiting <= left:
            return n_waiting
        is_useful = left > 0 and left + n_finished >= FEWEST
        return int(left) * (is_useful and interim.takes_part_of_a_round(self.setup, self.state))

    def _has_answer(self) -> bool:
        """Whether the state holds one that rests on all the calls so far."""
        answer = self.state.answer
        return answer is not None and answer.made_at == verdict.calls_toward_goal(*self._work)

    def turn_to_samples(self, max_calls: float) -> bool:
        """Make an approximate answer's samples the pending batch. False if that would not serve."""
        state, outcome = self._work
        left = self.calls_left(max_calls)
        is_done = self._has_answer() and state.answer is not None and state.answer.n_called
        # A stochastic model's calls are all held out already.
        is_done = is_done or bool(self.setup.problem.stochastic)
        if not self.setup.emulator or state.waiting or is_done or left < FEWEST:
            return False
        wanted = interim.calls_at_samples(max_calls)
        # What a round of learning could not use is of no other use. The exact stage may yet run.
        n = int(min(left, wanted if isinstance(state.phase, Sampling) else 2 * wanted))
        self._step(lambda: rounds.propose_at_samples(self.setup, state, outcome, n), outcome)
        return self.state.waiting is not None

    def approximate(self) -> None:
        """Give an unfinished run with an emulator its answer for now."""
        state, outcome = self._work
        if self.setup.emulator and not self.finished and (state.waiting or not self._has_answer()):
            self._step(lambda: rounds.with_answer(self.setup, state, outcome), outcome)

    def reopen(self, rows: Array) -> None:
        """Forget the outputs of these ``rows`` of the pending batch. Their calls still count."""
        state, old = self._work
        assert old is not None
        outcome = Outcome.restored([old.saved(np.setdiff1d(np.flatnonzero(old.finished), rows))])
        outcome.calls[rows] = 0
        tally = replace(state.tally, aside=state.tally.aside + int(old.calls[rows].sum()))
        self._set(replace(state, tally=tally), outcome)

    @own_arithmetic
    def can_close(self) -> bool:
        """Whether the pending batch may be absorbed without its unfinished calls."""
        with _blas().limit(limits=1, user_api="blas"):
            return rounds.can_close(self.setup, self.state, self.outcome)

    def close(self, n_kept: int) -> None:
        """Leave only its finished calls pending. Others among its first ``n_kept`` become late."""
        self._set(*overlap.closed(self.state, self.outcome, n_kept))

    def turn_to_late_calls(self) -> None:
        """Make those the pending batch, without another fit."""
        if isinstance(self.state.phase, PriorDraws):
            self.prepare()
        self._set(overlap.only_late(self.state))

    def propose_again(self) -> None:
        """Drop a first batch that has not been begun, so that it can follow the pool's size."""
        state, outcome = self._work
        if isinstance(state.phase, PriorDraws) and outcome and not outcome.calls.any():
            self._set(replace(state, pending=None))

    @property
    def finished(self) -> bool:
        return verdict.finished(self.state)

    def aim_for(self, n_effective: int, tolerance: float) -> None:
        if (n_effective, tolerance) != (self.state.n_effective, self.state.tolerance):
            state = replace(self.state, n_effective=n_effective, tolerance=tolerance)
            self._set(state, self._work[1])

    def note(self, notes: list[str]) -> None:
        for note in notes:
            self._set(self.state.noting(note), self._work[1])

    def prepare(self) -> None:
        """Take one step toward the next batch."""
        if self._holding and stages.trains_next(self.state.phase):
            self.save()
        elif self._holding:
            self.offer()
        self._step(lambda: rounds.propose(self.setup, self.state))

    def advance(self) -> bool:
        """Make sure that a batch is pending. False if the run is finished instead."""
        while self.state.pending is None and not self.finished:
            self.prepare()
        return not self.finished

    def absorb(self) -> None:
        self.offer()
        if self.setup.problem.screening and not self.state.tally.rounds:
            self.note([self._screen(self.outcome.outputs)])
            self.save()
            if self._checkpoint:
                self._checkpoint.describe(self.description)
        waited = self.state.waiting.outcome if self.state.waiting else None
        try:
            self._step(lambda: rounds.absorb(self.setup, self.state, self.outcome), waited)
        except ChangedModelError:
            if self._checkpoint:  # it holds nothing else, and would refuse the mended script too
                self._checkpoint.path.unlink()
                self._checkpoint = None
            raise

    @contextmanager
    def timing_model(self) -> Iterator[None]:
        start, other = time.perf_counter(), self._seconds["other"]
        try:
            yield
        finally:
            saving = self._seconds["other"] - other
            self._seconds["model"] += time.perf_counter() - start - saving

    def offer(self, workers: tuple[int, int] = (0, 0)) -> None:
        """Save, if it is time to. ``workers`` is how many are busy, and how many there are."""
        if self._checkpoint:
            self._checkpoint.workers = workers
            self._timed(self._checkpoint.offer)

    def save(self) -> None:
        if self._checkpoint:
            self._checkpoint.workers = 0, 0
            self._timed(self._checkpoint.save)

    def _timed(self, write: Callable[[State, Outcome | None], None]) -> None:
        start = time.perf_counter()
        write(*self._work)
        self._seconds["other"] += time.perf_counter() - start

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Hold the checkpoint for some work, and save that work afterwards."""
        if not self._checkpoint:
            yield
            self._conclude()
            return
        with locked(self._checkpoint.path):
            if not self.finished:
                self._checkpoint.claim()
            self._holding = True
            try:
                yield
                self._conclude()
                self.save()
            finally:
                self._holding = False

    @own_arithmetic
    def record(self) -> Record:
        return verdict.make_record(self.description, self._with_seconds(self.state), self._work[1])
