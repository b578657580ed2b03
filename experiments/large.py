"""The aquifer at several sizes, beside iterative_ensemble_smoother at equal calls."""

import time
import warnings
from itertools import product
from typing import Any

import numpy as np

import sktorch
from experiments import rows
from experiments.grid import peak_memory, reset_peak_memory
from experiments.problems.aquifer import NOISE, OBSERVED, Aquifer, make_reference
from experiments.problems.benchmark import Array
from experiments.rows import Row
from experiments.verdict_tables import Table

#: The side, the variance and the calls.
CASES = ((40, 1.0, 300), (40, 1.0, 1000), (40, 2.25, 1000), (100, 1.0, 1000), (316, 1.0, 500))
METHODS = ("sktorch", "ES-MDA", "ES-MDA, adaptive", "ES-MDA, by distance", "exact")
KEYS = ("side", "variance", "calls", "method", "number")
_UNCHECKED = 316  # a side too long for a reference
_PASSES = 5  # of ES-MDA: four updates, and one more for its forecasts
_RADIUS = 1.0  # where the taper reaches zero: four of the field's lengths


def cases(methods: list[str], sides: list[int]) -> list[tuple[Any, ...]]:
    chosen = [
        (*case, method, number)
        for case, method, number in product(CASES, METHODS[:-1], range(3))
        if case[0] < _UNCHECKED or (method, number) == ("sktorch", 0)
    ]
    chosen.append((40, 1.0, 200_000, "exact", 0))
    return [case for case in chosen if case[0] in sides and case[3] in methods]


def run(side: int, variance: float, calls: int, method: str, number: int) -> Row:
    aquifer, spent = Aquifer(side, variance, number), []
    data = np.r_[aquifer.data, [np.nan] * 5]
    if side < _UNCHECKED and not aquifer.path.exists():
        np.savez_compressed(aquifer.path, **make_reference(aquifer))

    def forward(log_k: Array) -> Array:
        start = time.process_time()
        outputs = aquifer.outputs(log_k)
        spent.append(time.process_time() - start)
        return outputs

    row: Row = dict(zip(KEYS, (side, variance, calls, method, number), strict=True))
    prior, memory, start = Aquifer(side, variance).prior, reset_peak_memory(), time.process_time()
    if method.startswith("ES-MDA"):
        cells, outputs = _smoothed(aquifer, forward, calls // _PASSES, method)
    else:
        likelihood = sktorch.Likelihood(forward, data, noise_std=NOISE)
        sampler = sktorch.Sampler(prior, likelihood, emulator=True, seed=number)
        goal: Any = {"n_effective": 100} if method == "exact" else {"tolerance": 0.25}
        with warnings.catch_warnings(action="ignore"):
            result = sampler.run(max_calls=calls, progress=False, **goal)
        cells, outputs, row["verdict"] = result.samples, result.predictions, result.verdict
    row["own_seconds"] = time.process_time() - start - sum(spent)
    row |= {"made": len(spent), "memory_mb": peak_memory() - memory}
    return row | (aquifer.errors(cells, outputs[:, OBSERVED:]) if side < _UNCHECKED else {})


def _smoothed(aquifer: Aquifer, forward: Any, members: int, method: str) -> tuple[Array, Array]:
    import iterative_ensemble_smoother as ies

    variants: dict[str, tuple[Any, dict[str, Any]]] = {
        "ES-MDA": (ies.ESMDA, {}),
        "ES-MDA, adaptive": (ies.AdaptiveESMDA, {"n_jobs": 1}),
        "ES-MDA, by distance": (
            ies.LocalizedESMDA,
            {"localization_callback": lambda gain: gain * _taper(aquifer)},
        ),
    }
    kind, options = variants[method]
    smoother = kind(np.full(OBSERVED, NOISE**2), aquifer.data, _PASSES - 1, aquifer.number)
    cells = aquifer.prior.sample(members, seed=aquifer.number)
    for _ in range(smoother.num_assimilations()):
        smoother.prepare_assimilation(Y=np.array([forward(x)[:OBSERVED] for x in cells]).T)
        cells = smoother.assimilate_batch(X=cells.T, **options).T
    return cells, np.array([forward(x) for x in cells])


def _taper(aquifer: Aquifer) -> Array:
    """Gaspari and Cohn (1999), equation 4.10, between each cell and each well."""
    places = np.indices((aquifer.side,) * 2).reshape(2, -1).T / aquifer.side
    r = 2 * np.linalg.norm(places[:, None] - places[aquifer.cells[:OBSERVED]], axis=2) / _RADIUS
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.select([r < 1, r < 2], [near, far])


def table(found: list[Row]) -> Table:
    yield [
        *("Cells", "Variance", "Calls", "Method", "Shift", "Width"),
        *("Forecasts: shift", "Narrowest", "Own time (s)", "Memory (MB)"),
    ]
    for case in dict.fromkeys(case[:4] for case in cases(list(METHODS), [c[0] for c in CASES])):
        if not (own := rows.select(found, **dict(zip(KEYS, case, strict=False)))):
            continue
        middle = {
            key: np.median([row.get(key, np.nan) for row in own])
            for key in ("made", "shift", "width", "forecast_shift", "own_seconds", "memory_mb")
        }
        errors = [f"{middle[key]:.2f}" for key in ("shift", "width", "forecast_shift")]
        errors.append(", ".join(f"{row.get('narrowest', np.nan):.2f}" for row in own))
        yield [
            *(f"{case[0] ** 2:,}", f"{case[1]:g}", f"{middle['made']:,.0f}", case[3]),
            *(error.replace("nan", "–") for error in errors),
            *(f"{middle[key]:,.0f}" for key in ("own_seconds", "memory_mb")),
        ]
