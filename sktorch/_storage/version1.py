"""Reading format 1, whose one flat state served every stage."""

from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace as Old
from typing import Any

import numpy as np

from sktorch._core.calls import REUSED, Calls, Round
from sktorch._core.state import State
from sktorch._diagnostics.chain import Chain
from sktorch._emulation import phases as e
from sktorch._engine.prior_draws import PriorDraws
from sktorch._engine.stages import Phase
from sktorch._storage import schema, version3
from sktorch._tempering import phases as t
from sktorch._types import Plain


def _state(items: Plain) -> State[Phase]:
    old = Old(**items)
    batches = old.learning.batches if old.learning else []
    return State(
        entropy=old.entropy,
        frame=old.frame,
        phase=_phase(old),
        n_effective=old.n_effective,
        absorbed=old.turn,
        pending=old.pending,
        halted=old.halted,
        spread=np.full(1, np.inf),
        log=[Round.of(Calls(batch.values, batch.outputs), REUSED) for batch in batches],
        history=old.history,
        notes=old.notes,
        tally=old.tally,
    )


def _phase(old: Old) -> Phase:
    # An emulator that is not yet trained has only its draws from the prior.
    if old.stage == "prior" or (old.learning and old.learning.targets is None):
        return PriorDraws(old.learning is not None, old.ensemble, old.drawn)
    if old.learning:
        return _emulating(old)
    if old.stage == "move" and old.pending:
        return t.KalmanStep(_level(old), _proposals(old.walk), old.history[-1]["beta"])
    if old.stage == "uncorrected":
        return t.Annealed(_level(old), is_corrected=False)
    if old.stage != "probe":
        return _tempering(old, old.stage)
    interrupted = _tempering(old, old.probed)
    due = replace(interrupted, level=replace(interrupted.level, is_tested=False))
    return t.RandomnessTest(due) if old.pending else due


def _level(old: Old) -> t.Level:
    levels = [row for row in old.history if row["stage"] == "anneal"]
    return t.Level(
        old.ensemble,
        old.beta,
        old.walk.visited if old.walk else [old.ensemble.points],
        old.walk.step_size if old.walk else 1.0,
        number=len(levels),
        most_steps=max((row.get("steps", 0) for row in levels), default=0),
        is_tested=bool(old.probed),
    )


def _proposals(walk: Old) -> t.Proposals:
    learned = {"polynomials" if k == "bends" else k: value for k, value in walk.learned.items()}
    return t.Proposals(learned, walk.separated, walk.references, walk.mixtures)


def _chain(chain: Old) -> Chain:
    items = {name: value for name, value in vars(chain).items() if name != "next_jump"}
    items["failed_checks"] = items.pop("doubts")
    return Chain(**items)


def _tempering(old: Old, stage: str) -> t.Transport | t.Mutation | t.Annealed | t.Posterior:
    level, walk, chain = _level(old), old.walk, old.chain
    if stage == "move":
        return t.Transport(level)
    if stage == "mix":
        return t.Mutation(level, _proposals(walk), walk.acceptance, walk.correlation)
    if chain is None:
        return t.Annealed(level)
    start = chain.steps - old.history[-1]["steps"]
    step = "jump" if chain.steps >= chain.next_jump else "kernel"
    return t.Posterior(
        level, _proposals(walk), _chain(chain), walk.acceptance, start, chain.next_jump, step=step
    )


def _emulating(old: Old) -> Phase:
    """Its learner had other outputs, so it comes back untrained, with all its calls."""
    learning, row = old.learning, old.history[-1]
    emulation = version3.untrained(learning.batches, old.ensemble, learning.swarm, old.beta)
    if old.stage != "exact":
        return e.Learning(emulation) if old.stage == "learn" else e.Handover(emulation)
    if old.chain:
        return e.ExactChain(emulation, _chain(old.chain), None, row["acceptance"])
    return e.Learning(emulation)


_UNCHANGED = "Batch Bridge Description Ellipse Ensemble Frame Mixture Noise Record Tally"
RECORDS: dict[str, Callable[[Plain], Any]] = {
    **{name: schema.RECORDS[name] for name in _UNCHANGED.split()},
    **dict.fromkeys(
        ["Chain", "Dynamics", "Learning", "Targets", "Walk"], lambda items: Old(**items)
    ),
    "State": _state,
}
