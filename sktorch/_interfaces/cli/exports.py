"""A result's samples in other tools' formats."""

import csv
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sktorch._errors import ArgumentError
from sktorch._interfaces.outputs import check_replaceable, csv_file, inert, writing
from sktorch._interfaces.pest.ensembles import to_pest
from sktorch._numerics.settings import own_arithmetic
from sktorch._problem import layout
from sktorch._results import worth
from sktorch._results.curves import Curves
from sktorch._results.result import Result
from sktorch._types import Array

_LEVELS = 0.025, 0.05, 0.5, 0.95, 0.975


def _columns(result: Result) -> tuple[list[str], Array]:
    """The parameters, and then the derived quantities."""
    if not len(result.samples):
        raise ArgumentError("The run has no samples yet.")
    derived = [array.reshape(len(array), -1) for array in result.derived.values()]
    labels = layout.labels({name: array.shape[1:] for name, array in result.derived.items()})
    return [*result._record.description.labels, *labels], np.hstack([result.samples, *derived])


def to_csv(result: Result, path: Path) -> Path:
    names, table = _columns(result)
    names += list(result._record.scales)
    table = np.column_stack([table, *result._record.scales.values()])
    with csv_file(result, path) as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerow(map(inert, [*names, "log_likelihood"]))
        for row, fit in zip(table, result.log_likelihood.tolist(), strict=True):
            csv.writer(file).writerow([*row.tolist(), fit])
    return path


def _described(draws: Array) -> Array:
    """The mean, the spread and the quantiles of each column, (7, k)."""
    with warnings.catch_warnings(action="ignore"):  # a column may be all NaN
        quantile: Any = np.nanquantile if np.isnan(draws).any() else np.quantile
        moments = np.nanmean(draws, axis=0), np.nanstd(draws, axis=0)
        return np.vstack([*moments, quantile(draws, _LEVELS, axis=0)])


def write_intervals(
    result: Result,
    path: Path,
    names: list[tuple[str, str]],
    draws: Array,
    data: Array | None = None,
    measured: Array | None = None,
) -> Path:
    """One row for each column of ``draws``, with its name and label. Failed calls are left out.

    The same for the ``measured`` draws, which have noise and any discrepancy, comes last.
    """
    columns = ["mean", "std", *(f"{100 * level:g}%" for level in _LEVELS)]
    header = ["name", "label", *["data"] * (data is not None), *columns]
    table = _described(draws) if data is None else np.vstack([data, _described(draws)])
    if measured is not None:
        header += [f"measured {name}" for name in columns]
        lacking = [(0, 0), (0, draws.shape[1] - measured.shape[1])]
        table = np.vstack([table, np.pad(_described(measured), lacking, constant_values=np.nan)])
    with csv_file(result, path) as file:
        writer = csv.writer(file)
        writer.writerow(header)
        for words, row in zip(names, table.T.tolist(), strict=True):
            writer.writerow([*map(inert, words), *(cell if cell == cell else "" for cell in row)])
    return path


def to_estimates(result: Result, path: Path) -> Path:
    """One row for each parameter. That of a field's cell has its coordinates as a label."""
    description = result._record.description
    names = [(label, "") for label in _columns(result)[0][: len(result.names)]]
    for one in description.fields:
        for k, place in (
            () if one.places is None else zip(one.columns, one.places.tolist(), strict=True)
        ):
            names[k] = names[k][0], " ".join(f"{x:.12g}" for x in place)
    return write_intervals(result, path, names, description.unwrapped(result.samples))


def to_forecasts(result: Result, path: Path) -> Path:
    """Every prediction beside its datum, if it has one, and then the derived quantities."""
    labels, table = _columns(result)
    description, own = result._record.description, slice(len(result.names), None)
    data = np.zeros(0) if description.data is None else description.data.ravel()
    curves = Curves.of(result._record)
    if not (names := [*curves.names(), *((label, "") for label in labels[own])]):
        raise ArgumentError("The run has neither predictions nor derived quantities.")
    draws = np.hstack([curves.predictions, table[:, own]])
    padded = np.r_[data, np.full(len(labels[own]), np.nan)]
    return write_intervals(
        result, path, names, draws, padded, result._measured() if len(data) else None
    )


def to_calls(result: Result, path: Path) -> Path:
    """Every call of the finished rounds, in order."""
    record, labels = result._record, result._record.description.labels
    if not record.rounds:
        raise ArgumentError(
            "It has no list of calls: it has no finished round, or is of format 1 or 2."
        )
    if not record.rounds[0].values.size:
        warnings.warn("There was no room for the earliest calls' parameters.", stacklevel=1)
    with csv_file(result, path) as file:
        header = ["round", *labels, "log_likelihood", "misfit", "failure"]
        header += ["seed"] * bool(record.description.stochastic)
        csv.writer(file, quoting=csv.QUOTE_ALL).writerow(map(inert, header))
        first = record.tally.rounds - len(record.rounds) + 1
        for number, made in enumerate(record.rounds, first):
            causes = {k: cause for cause, rows in made.failures.items() for k in rows.tolist()}
            for k, values in enumerate(made.values):
                fit = ("", "") if k in causes else (made.log_likelihood[k], made.misfit[k])
                row = [number, *(values.tolist() or [""] * len(labels)), *fit, causes.get(k, "")]
                row += [] if made.seeds is None else [int(made.seeds[k])]
                csv.writer(file).writerow(row)
    return path


def to_sensitivity(result: Result, path: Path, targets: Sequence[str] = ()) -> Path:
    """One row for each target and entry of the prior."""
    return _write_shares(result, path, targets, "parameter", result._analysis().sensitivity)


def to_data_worth(result: Result, path: Path, targets: Sequence[str] = ()) -> Path:
    """One row for each target and missing datum."""
    analysis = result._analysis()
    if not analysis.has_candidates:
        raise ArgumentError(worth.NO_CANDIDATES)
    return _write_shares(result, path, targets, "datum", analysis.data_worth)


@own_arithmetic
def _write_shares(
    result: Result,
    path: Path,
    targets: Sequence[str],
    what: str,
    shares_of: Callable[[Array], worth.Shares],
) -> Path:
    """For the ``targets``, or else the forecasts that the problem names."""
    analysis = result._analysis()
    if not (targets := targets or analysis.forecasts):
        raise ArgumentError(
            "The problem names no forecast. Give --target with a parameter, or a name from "
            "--format forecasts."
        )
    found = {name: shares_of(analysis.target(name)) for name in targets}
    with csv_file(result, path) as file:
        writer = csv.writer(file)
        writer.writerow(["target", what, "share", "chance error", "within chance error"])
        for target, shares in found.items():
            shares = shares.largest(len(shares.names))
            columns = shares.values.tolist(), shares.limits.tolist(), shares.is_chance.tolist()
            for name, *cells in zip(shares.names, *columns, strict=True):
                writer.writerow([inert(target), inert(name), *cells])
    return path


def to_netcdf(result: Result, path: Path) -> Path:
    with writing(result, path) as draft:
        result.to_arviz().to_netcdf(str(draft))
    return path


def _getdist_names(labels: list[str]) -> list[str]:
    """GetDist allows no spaces or wildcards. No name may pass for another's, as k would for k'."""
    names = {label: label for label in labels if re.fullmatch(r"\w+", label, re.ASCII)}
    taken = set(names)
    for label in labels:
        if re.fullmatch(r"\w[ -~]*[\w)\]]", label, re.ASCII) and "'" not in label:
            name = re.sub(r"\W+", "_", label, flags=re.ASCII).strip("_")
        else:
            name = re.sub(r"[\s*?#]", "_", label)
        while label not in names and name in taken:
            name += f"_{labels.index(label)}"
        taken.add(names.setdefault(label, name))
    return [names[label] for label in labels]


def to_getdist(result: Result, path: Path) -> Path:
    """A chain, with names and ranges beside it. Its second column is minus the log posterior."""
    labels, table = _columns(result)
    known = np.isfinite(table).all(axis=0)
    labels, table = np.array(labels)[known].tolist(), table[:, known]
    root, names = path.with_suffix("") if path.suffix == ".txt" else path, _getdist_names(labels)
    chain, legend, ranges = (Path(f"{root}.{end}") for end in ("txt", "paramnames", "ranges"))
    check_replaceable(result, chain, legend, ranges)
    if (log_prior := result._record.log_prior) is None:
        warnings.warn(
            "Only a run finished by this release holds the prior's density, so the chain's second "
            "column is zero. Means and contours are right, but not GetDist's best fit.",
            stacklevel=1,
        )
    posterior = np.zeros(len(table)) if log_prior is None else log_prior + result.log_likelihood
    stars = ["*" * (k >= len(result.names)) for k in range(len(names))]
    lines = [
        f"{name}{star}\t{name.replace('_', chr(92) + '_')}\n"
        for name, star in zip(names, stars, strict=True)
    ]
    ends = [
        [repr(end) if np.isfinite(end) else "N" for end in pair]
        for pair in result._record.description.bounds.tolist()
    ]
    limits = [f"{name} {' '.join(pair)}\n" for name, pair in zip(names, ends, strict=False)]
    for file, content in (legend, lines), (ranges, limits):
        with writing(result, file) as draft:
            draft.write_text("".join(content), encoding="utf-8")
    with writing(result, chain) as draft:
        np.savetxt(draft, np.column_stack([np.ones(len(table)), -posterior, table]))
    return chain


#: By name: the usual ending, and the writer.
FORMATS: dict[str, tuple[str, Callable[..., Path]]] = {
    "csv": (".csv", to_csv),
    "netcdf": (".nc", to_netcdf),
    "getdist": (".txt", to_getdist),
    "estimates": (".csv", to_estimates),
    "forecasts": (".csv", to_forecasts),
    "calls": (".csv", to_calls),
    "pest": (".csv", to_pest),
    "sensitivity": (".csv", to_sensitivity),
    "data-worth": (".csv", to_data_worth),
}
TARGETED = ("sensitivity", "data-worth")
_FOREIGN = re.compile(
    r"\.(xls[xmb]?|ods|tsv|tab|json|ya?ml|toml|xml|html?|pdf|parquet|feather|arrow|h5|hdf5?|zarr"
    r"|np[yz]|pkl|pickle|mat|rds|rdata|fits|sqlite|gz|bz2|xz|zip|nc4|cdf|dta|sav|png|docx?)"
)


def format_of(output: Path | None) -> str:
    """By the file's ending, which must not promise a format that we do not write."""
    ending = output.suffix.lower() if output else ""
    if _FOREIGN.fullmatch(ending):
        raise ArgumentError(
            f"sktorch writes no {ending} files. Use .csv, which spreadsheets open, .nc or .txt."
        )
    return next((name for name, (own, _) in FORMATS.items() if own == ending), "csv")
