"""Stochastic simulators: scores against reference posteriors, and coverage over fresh data."""

import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import sktorch
from experiments import rows
from experiments.grid import peak_memory
from experiments.problems.benchmark import Array
from experiments.problems.stochastic import PUBLISHED, Simulator, simulator
from experiments.rows import Row
from experiments.verdict_tables import Table

SCORED = (*PUBLISHED, "flu")
_COVERED = {"flu": 300, "lorenz96": 1000}  # the calls of each run
_CALLS = 1000
_RUNS = 5
_COMPARED = 10_000  # samples
_HELD_OUT = 0.2


def _fit(model: Simulator, data: Array, max_calls: int, seed: int) -> tuple[sktorch.Result, Row]:
    """With what it cost, and what it said of itself."""
    likelihood = sktorch.Likelihood(model, data, stochastic=True, vectorize=True)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        sampler = sktorch.Sampler(model.prior, likelihood, seed=seed)
        result = sampler.run(max_calls=max_calls, progress=False)
    return result, {
        "seed": seed,
        "calls": result.n_calls,
        "own_seconds": time.process_time() - start - result.seconds["model"],
        "memory_mb": peak_memory(),
        "coverage": result.coverage,
        "is_unlike": any("unlike anything" in warning for warning in result.warnings),
    }


def classifier_score(samples: Array, reference: Array) -> float:
    """How often a classifier tells ``samples`` (n, d) from the ``reference``: 0.5 at best."""
    from sklearn.model_selection import train_test_split
    from sklearn.neural_network import MLPClassifier

    n = min(len(samples), len(reference), _COMPARED)
    both = np.vstack([reference[:n], samples[:n]])
    both = (both - reference.mean(axis=0)) / reference.std(axis=0)
    layers = (10 * both.shape[1],) * 2
    classifier = MLPClassifier(layers, max_iter=10_000, random_state=1)
    labels = np.repeat([0, 1], n)
    # One fold of five has the mean of the published cross-validation, at a fifth of the cost.
    train, test = train_test_split(np.arange(2 * n), test_size=_HELD_OUT, random_state=1)
    both = both.astype(np.float32)
    return float(classifier.fit(both[train], labels[train]).score(both[test], labels[test]))


def scored(folder: Path, name: str, seed: int) -> Row:
    """Each seed takes the next of the task's observations."""
    task = np.load(folder / f"{name}.npz")
    observation = seed % len(task["data"])
    reference = task["draws"][observation].astype(float)
    result, row = _fit(simulator(name, folder), task["data"][observation], _CALLS, seed)
    return row | {
        "problem": name,
        "kind": "score",
        "score": classifier_score(result.samples, reference),
        "shift": (result.samples.mean(axis=0) - reference.mean(axis=0)) / reference.std(axis=0),
        "width": result.samples.std(axis=0) / reference.std(axis=0),
    }


def trial(name: str, seed: int) -> Row:
    """With a truth from the prior, and one run of the model there as the data."""
    model = simulator(name)
    rng = np.random.default_rng([seed, 1])
    truth = np.array([entry.rvs(random_state=rng) for entry in model.prior.values()])
    result, row = _fit(model, model.one_run(truth, rng), _COVERED[name], seed)
    low, high = np.quantile(result.samples, [0.05, 0.95], axis=0)
    held = (low <= truth) & (truth <= high)
    return row | {"problem": name, "kind": "trial", "held": 1 * held}


def jobs(done: list[Row], problems: list[str], trials: int, folder: Path | None) -> list[Any]:
    """Those of the ``problems`` that are not ``done``. The scores need the tasks' ``folder``."""
    have = {(row["problem"], row["kind"], row["seed"]) for row in done}
    found: list[Any] = [
        partial(scored, folder, name, seed)
        for seed in range(_RUNS)
        for name in SCORED
        if folder and name in problems and (name, "score", seed) not in have
    ]
    return found + [
        partial(trial, name, seed)
        for seed in range(trials)
        for name in _COVERED
        if name in problems and (name, "trial", seed) not in have
    ]


def score_table(found: list[Row]) -> Table:
    """The mean score, and the worst of everything else."""
    yield [
        *("Task", "Runs", "Score", "Published, 1,000", "10,000", "100,000"),
        *("Shift (sd)", "Widths", "Own time (s)", "Memory (MB)"),
    ]
    for name in SCORED:
        if own := rows.select(found, problem=name, kind="score"):
            widths = [row["width"] for row in own]
            published = [f"{score:.2f}" for score in PUBLISHED.get(name, ())] or ["–"] * 3
            yield [
                name,
                len(own),
                f"{np.mean([row['score'] for row in own]):.2f}",
                *published,
                f"{np.abs([row['shift'] for row in own]).max():.2f}",
                f"{np.min(widths):.2f} to {np.max(widths):.2f}",
                *(f"{max(row[key] for row in own):.0f}" for key in ("own_seconds", "memory_mb")),
            ]


def coverage_table(found: list[Row]) -> Table:
    yield ["Simulator", "Calls", "Data sets", "Held", "Worst parameter", "Said", "Data unlike"]
    for name, calls in _COVERED.items():
        if own := rows.select(found, problem=name, kind="trial"):
            held = np.mean([row["held"] for row in own], axis=0)
            said = np.nanmean(np.array([row["coverage"] for row in own], float))
            unlike = np.mean([row["is_unlike"] for row in own])
            shares = held.mean(), held.min(), said, unlike
            yield [name, f"{calls:,}", len(own), *(f"{share:.0%}" for share in shares)]
