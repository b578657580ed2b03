"""Do approximate results hold the truth, over data sets drawn from the prior?

The last fifth of a battery problem's outputs are left without data, as forecasts.
"""

import warnings
from typing import Any

import numpy as np

import sktorch
from experiments import rows
from experiments.problems import PROBLEMS
from experiments.problems.aquifer import NOISE, OBSERVED, Aquifer
from experiments.problems.benchmark import Array
from experiments.rows import Row
from experiments.verdict_tables import Table

COVERED = ("aquifer-20", "hymod", "Rat43", "decays")
CUTS = (100, 300)


def _simulated(name: str, seed: int) -> tuple[sktorch.Prior, sktorch.Likelihood, Array, Array]:
    """With the true parameters and the true forecasts."""
    noise: Any
    if name.startswith("aquifer"):
        aquifer = Aquifer(int(name.split("-")[1]))
        prior, noise, seen = aquifer.prior, NOISE, OBSERVED

        def forward(x: Array) -> Array:
            return np.array([aquifer.outputs(row) for row in x])
    else:
        problem = PROBLEMS[name]()
        prior, noise, seen = problem.prior, problem.noise_std, 4 * problem.data.size // 5
        forward = problem.forward  # type: ignore[assignment]
    truth = prior.sample(1, seed=10_000 + seed)
    outputs = forward(truth).ravel()
    level = truth[0, prior.names.index(noise)] if isinstance(noise, str) else noise
    level = np.ravel(level(truth)) if callable(level) else level
    data = outputs + level * np.random.default_rng([seed, 1]).standard_normal(len(outputs))
    data[seen:] = np.nan
    likelihood = sktorch.Likelihood(forward, data, noise_std=noise, vectorize=True)
    return prior, likelihood, truth[0], outputs[seen:]


def _held(samples: Array, truth: Array) -> Array:
    low, high = np.quantile(samples, [0.05, 0.95], axis=0)
    slack = 1e-9 * np.abs(truth)  # a forecast may be a constant
    return (low - slack <= truth) & (truth <= high + slack)


def trial(name: str, seed: int) -> Row:
    """At each cut, which of the 90% intervals hold the truth."""
    row: Row = {"problem": name, "seed": seed}
    with warnings.catch_warnings(action="ignore"):
        prior, likelihood, truth, forecasts = _simulated(name, seed)
        sampler = sktorch.Sampler(prior, likelihood, emulator=True, seed=seed)
        for cut in CUTS:
            result = sampler.run(max_calls=cut, progress=False)
            held = (
                _held(result.samples, truth),
                _held(result.predictions[:, -len(forecasts) :], forecasts),
            )
            row[str(cut)] = {
                "verdict": result.verdict,
                "conflict": any("conflict" in warning for warning in result.warnings),
                # Of many, ten evenly spaced ones are kept, so that the worst can be told.
                "parameters": held[0].mean(),
                "forecasts": held[1].mean(),
                "each": [1 * part[:: -(-len(part) // 10)] for part in held],
            }
    return row


def table(found: list[Row]) -> Table:
    yield [
        "Problem",
        "Calls",
        "Approximate",
        "Parameters",
        "Worst",
        "Forecasts",
        "Worst",
        "Conflicts",
    ]
    for name in dict.fromkeys(row["problem"] for row in found):
        for cut in CUTS:
            every = [row[str(cut)] for row in rows.select(found, problem=name)]
            own, cells = rows.select(every, verdict="approximate"), []
            for k, key in enumerate(("parameters", "forecasts") if own else ()):
                cells.append(f"{np.mean([row[key] for row in own]):.0%}")
                cells.append(f"{np.mean([row['each'][k] for row in own], axis=0).min():.0%}")
            conflicts = sum(row["conflict"] for row in every)
            yield [name, cut, f"{len(own)}/{len(every)}", *(cells or "––––"), conflicts]
