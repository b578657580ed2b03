"""A run's prior and posterior as the files of pestpp-ies, which pyemu opens."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from sktorch._errors import ArgumentError
from sktorch._interfaces.pest.observations import sides_of
from sktorch._interfaces.pest.parameters import Parameters
from sktorch._results.result import Result
from sktorch._types import Array, Plain

_ENDINGS = ("0.par", "0.obs", "1.par", "1.obs", "obs+noise", "phi.actual")


def to_pest(result: Result, path: Path) -> Path:
    """``path`` is the case: all the names begin with it."""
    record, case = result._record, str(path).removesuffix(".pst").removesuffix(".csv")
    if not (pest := record.description.captions.pest):
        raise ArgumentError("Only the run of a PEST problem can be exported for PEST.")
    if not len(result.samples):
        raise ArgumentError("The run has no samples yet.")
    files, legend = (
        {end: Path(f"{case}.{end}.csv") for end in _ENDINGS},
        Path(f"{case}.sktorch.txt"),
    )
    ours = legend.stat().st_mtime if legend.exists() else -np.inf
    for file in (file for file in files.values() if file.exists() and file.stat().st_mtime > ours):
        raise ArgumentError(f"{file} is not from sktorch, so it is kept. Give another --output.")
    parameters, observations = Parameters(**pest["parameters"]), pest["observations"]
    count = observations["count"]
    names, data = observations["names"][:count].tolist(), observations["values"]
    ensembles = _prior(result), (result.samples, record.predictions)
    members, rows = max(len(values) for values, _ in ensembles), []
    for number, (values, outputs) in enumerate(ensembles):
        _write(files[f"{number}.par"], parameters.names.tolist(), map(parameters.every, values))
        if outputs is None:
            continue
        _write(files[f"{number}.obs"], names, outputs[:, :count])
        phi, calls = phi_of(observations, outputs), result.n_calls if number else len(values)
        moments = phi.mean(), phi.std(), phi.min(), phi.max()
        rows.append([number, calls, *moments, *phi, *[""] * (members - len(phi))])
    std = np.where(
        sides_of(observations["groups"]), 0, np.nan_to_num(observations["std"], posinf=0)
    )
    noise = np.random.default_rng(0).standard_normal((members, count))
    _write(files["obs+noise"], names, data[:count] + std[:count] * noise)
    with files["phi.actual"].open("w", newline="", encoding="utf-8") as stream:
        header = ["iteration", "total_runs", "mean", "standard_deviation", "min", "max"]
        csv.writer(stream).writerows([[*header, *range(members)], *rows])
    legend.write_text(
        f"Iteration 0 is the prior, and 1 the posterior, whose verdict is: {result.verdict}.\n"
        + "The outputs and phi of iteration 1 are the emulator's, not calls of the model.\n"
        * (not result.exact),
        encoding="utf-8",
    )
    return Path(f"{case}.*.csv")


def phi_of(observations: Plain, outputs: Array) -> Array:
    """PEST's objective function, for each row."""
    residuals = np.nan_to_num(outputs - observations["values"]) * observations["weights"]
    return np.sum(np.where(sides_of(observations["groups"]) * residuals > 0, 0, residuals) ** 2, 1)


def _prior(result: Result) -> tuple[Array, Array | None]:
    """The good calls of the first round, if the run has kept their outputs."""
    record = result._record
    if len(record.ledger) == record.tally.rounds and not record.description.n_reused:
        for calls in record.calls[:1]:
            if np.isin(calls.values[:, 0], record.ledger[0].values[:, :1]).all():
                return calls.values, calls.outputs
    assert record.description.prior_draws is not None
    return record.description.prior_draws[: len(result.samples)], None


def _write(path: Path, names: list[str], rows: Iterable[Any]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["real_name", *names])
        writer.writerows([k, *row.tolist()] for k, row in enumerate(rows))
