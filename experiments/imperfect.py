"""Do the intervals hold when the model is imperfect, with a discrepancy and without?"""

import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import sktorch
from experiments import rows
from experiments.methods.ours import TOLERANCE
from experiments.problems import cell, real
from experiments.problems.benchmark import Array
from experiments.problems.imperfect import CURVES, ERRORS, imperfect
from experiments.rows import Row
from experiments.verdict_tables import Table

_MAX_CALLS = 4000
_CELL_CALLS = 1500
_MONTH = 30  # days
_METHODS = {"plain": False, "discrepancy": True}


def _fit(
    prior: Any, forward: Any, data: Array, discrepancy: Any, seed: int, **options: Any
) -> tuple[sktorch.Result, Row]:
    """With what it cost."""
    max_calls = options.pop("max_calls", _MAX_CALLS)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        likelihood = sktorch.Likelihood(
            forward, data, noise_std="sigma", discrepancy=discrepancy, **options
        )
        sampler = sktorch.Sampler(prior, likelihood, emulator=True, seed=seed)
        result = sampler.run(tolerance=TOLERANCE, max_calls=max_calls, progress=False)
    own = time.process_time() - start - result.seconds["model"]
    return result, {"verdict": result.verdict, "calls": result.n_calls, "own_seconds": own}


def _held(draws: Array, truth: Array) -> Array:
    """Whether each 90% interval holds its ``truth``."""
    low, high = np.nanquantile(draws, [0.05, 0.95], axis=0)
    return (low <= truth) & (truth <= high)


def trial(error: str, seed: int) -> Row:
    """One data set, of each curve in turn."""
    curve = list(CURVES)[seed % len(CURVES)]
    problem = imperfect(curve, error, seed)
    row: Row = {"problem": error, "seed": seed, "curve": curve}
    for method, discrepancy in _METHODS.items():
        result, row[method] = _fit(
            problem.prior, problem.forward, problem.data, discrepancy, seed, vectorize=True
        )
        samples = result.samples[:, :-1]
        row[method] |= {
            "held": 1 * _held(samples, problem.truth),
            "width": np.ptp(np.quantile(samples, [0.05, 0.95], axis=0), axis=0),
            "z": (samples.mean(axis=0) - problem.truth) / samples.std(axis=0),
            "overconfidence": result.overconfidence[:-1],
            "warned": any("residuals" in warning for warning in result.warnings),
        }
    return row


def halves(method: str, seed: int) -> Row:
    """hymod, fitted to each half of its record and tried on the other half's monthly means."""
    problem = real.hymod()
    problem.forward(problem.prior.sample(1, seed=0))  # which compiles it
    is_first = np.arange(len(problem.data)) < len(problem.data) // 2
    samples = []
    held = []
    costs = []
    for own in is_first, ~is_first:
        data = np.where(own, problem.data, np.nan)
        result, cost = _fit(
            problem.prior, problem.forward, data, _METHODS[method], seed, vectorize=True
        )
        days = np.flatnonzero(~own)[: is_first.sum() // _MONTH * _MONTH].reshape(-1, _MONTH)
        held.append(
            _held(result.predictive()[:, days].mean(axis=2), problem.data[days].mean(axis=1))
        )
        samples.append(result.samples[:, :-1])
        costs.append(cost)
    first, second = samples
    gaps = np.abs(first.mean(axis=0) - second.mean(axis=0)) / np.sqrt(first.var(0) + second.var(0))
    row = {"problem": "hymod", "method": method, "seed": seed, "gap": gaps.max()}
    return row | {"held": [np.mean(held)], "costs": costs}


def discharges(folder: Path, method: str, seed: int) -> Row:
    """The cell, fitted at 1C and tried at the other rates."""
    seconds, volts = cell.discharge(folder, 1)
    forward = partial(cell.voltage, rate=1, seconds=seconds)
    discrepancy = _METHODS[method] and sktorch.Discrepancy(seconds)
    result, cost = _fit(
        cell.PRIOR, forward, volts, discrepancy, seed, max_calls=_CELL_CALLS, on_error="reject"
    )
    held = []
    for rate in np.setdiff1d(cell.RATES, 1):
        seconds, volts = cell.discharge(folder, rate)
        scenario = partial(cell.voltage, rate=rate, seconds=seconds)
        with warnings.catch_warnings(action="ignore"):
            held.append(_held(result.predict(scenario, noise=True, progress=False), volts).mean())
    return {"problem": "cell", "method": method, "seed": seed, "held": held, "costs": [cost]}


def jobs(
    done: list[Row], problems: list[str], trials: int, seeds: int, folder: Path | None
) -> list[Any]:
    """Those of the ``problems`` that are not ``done``. The cell needs its ``folder``."""
    have = {(row["problem"], row.get("method"), row["seed"]) for row in done}
    runs = {"hymod": halves} | ({"cell": partial(discharges, folder)} if folder else {})
    measured = [
        partial(run, method, seed)
        for name, run in runs.items()
        for seed in range(seeds)
        for method in _METHODS
        if name in problems and (name, method, seed) not in have
    ]
    return measured + [
        partial(trial, error, seed)
        for seed in range(trials)
        for error in ERRORS
        if error in problems and (error, None, seed) not in have
    ]


def table(found: list[Row]) -> Table:
    """For each kind of error: the plain fit, and then that with a discrepancy beside it."""
    yield [
        *("Error", "Data sets", "Held, plain", "Warned", "Too narrow by", "Said to be"),
        *("Held", "Worst parameter", "Converged", "Width", "Calls", "Own time"),
    ]
    for error in ERRORS:
        if not (own := rows.select(found, problem=error)):
            continue
        plain, allowed = ([row[method] for row in own] for method in _METHODS)
        by_curve = [
            [row["discrepancy"]["held"] for row in rows.select(own, curve=c)] for c in CURVES
        ]
        widths = np.concatenate(
            [np.divide(a["width"], p["width"]) for a, p in zip(allowed, plain, strict=True)]
        )
        costs = (
            np.median([row[key] for row in allowed]) / np.median([row[key] for row in plain])
            for key in ("calls", "own_seconds")
        )
        yield [
            error,
            len(own),
            f"{_pooled(plain, 'held').mean():.0%}",
            f"{np.mean([row['warned'] for row in plain]):.0%}",
            f"{np.sqrt(np.mean(_pooled(plain, 'z') ** 2)):.1f}",
            f"{np.nanmean(_pooled(plain, 'overconfidence')):.1f}",
            f"{_pooled(allowed, 'held').mean():.0%}",
            f"{min(np.mean(held, axis=0).min() for held in by_curve if held):.0%}",
            sum(row["verdict"] == "converged" for row in allowed),
            f"{widths.mean():.2f}",
            *(f"{ratio:.1f}" for ratio in costs),
        ]


def _pooled(found: list[Row], key: str) -> Array:
    return np.concatenate([np.array(row[key], float) for row in found])


def real_table(found: list[Row]) -> Table:
    """Medians over the seeds."""
    yield [
        "Problem",
        "Method",
        "Halves differ by (sd)",
        "Held",
        "Verdicts",
        "Calls",
        "Own time (s)",
    ]
    for problem in "hymod", "cell":
        for method in _METHODS:
            if own := rows.select(found, problem=problem, method=method):
                costs = [cost for row in own for cost in row["costs"]]
                verdicts = [cost["verdict"] for cost in costs]
                yield [
                    problem,
                    method,
                    f"{np.median([row['gap'] for row in own]):.1f}" if "gap" in own[0] else "–",
                    ", ".join(
                        f"{share:.0%}" for share in np.median([row["held"] for row in own], 0)
                    ),
                    ", ".join(f"{verdicts.count(v)} {v}" for v in sorted(set(verdicts))),
                    *(
                        f"{np.median([c[key] for c in costs]):,.0f}"
                        for key in ("calls", "own_seconds")
                    ),
                ]
