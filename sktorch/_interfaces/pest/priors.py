"""The adjustable parameters' prior: from their bounds, a covariance, an ensemble or fields."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from sktorch._errors import ArgumentError
from sktorch._interfaces.pest.control import Control
from sktorch._interfaces.pest.files import existing, listed
from sktorch._interfaces.pest.matrices import MAX_BYTES, MAX_CELLS, Matrix, read_matrix
from sktorch._interfaces.pest.parameters import column
from sktorch._problem.blocks import Root
from sktorch._problem.copula import Copula, MatrixRoot, before_cut
from sktorch._problem.fields import GaussianField
from sktorch._types import Array

_BUNDLE = 200  # small correlated sets share a patch, up to this many values
_WITHOUT = "Remove that line to take the prior from the bounds."


@dataclass
class Moments:
    """Of the transformed values, before they are cut at their bounds."""

    mean: Array
    std: Array
    bounds: Array
    stated: Array  #: each one's prior in words
    parts: list[tuple[Array, Root | None]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def from_bounds(control: Control) -> Moments:
    parameters, options = control.parameters, control.options
    own = parameters.adjustable
    if (widths := options.number("par_sigma_range", 4)) <= 0:
        where = options.lines["par_sigma_range"].where
        raise ArgumentError(f"{where}: par_sigma_range must be above 0.")
    bounds = parameters.transformed(parameters.bounds[own].T).T
    std = column([control.rows[k] for k in own], "standard_deviation", np.nan)
    std = np.where(std > 0, std, np.ptp(bounds, axis=1) / widths)
    mean = parameters.transformed(parameters.initial[own])
    stated = [
        f"normal({m:.4g}, {s:.3g}), cut at its bounds" for m, s in zip(mean, std, strict=True)
    ]
    if not options.is_on("ies_enforce_bounds", True):
        bounds = np.tile([-np.inf, np.inf], (len(own), 1))
        stated = [text.partition(", cut")[0] for text in stated]
    return Moments(mean, std, bounds, np.array(stated, object))


def read_prior(
    control: Control, fields: Mapping[str, GaussianField], bounds_only: bool
) -> tuple[Copula, Moments]:
    moments, own = from_bounds(control), control.parameters.adjustable
    names, groups = control.parameters.names[own], control.parameters.groups[own]
    rest = np.flatnonzero((moments.std > 0) & (np.ptp(moments.bounds, axis=1) > 0))
    rest = rest[~np.isin(groups[rest], list(fields))]
    given = [name for name in ("ies_par_en", "parcov") if name in control.options.lines]
    if given and not bounds_only and len(rest):
        line = control.options.lines[option := given.pop(0)]
        try:
            path = existing(control.path.parent, line.text, f"{line.where}, {option}", MAX_BYTES)
        except ArgumentError as error:
            raise ArgumentError(f"{error} {_WITHOUT}") from None
        control.files[line.text] = path
        matrix = read_matrix(path) if option == "parcov" else control.ensemble
        assert matrix is not None
        chosen = _columns(matrix, names[rest].tolist(), path)
        read = _from_covariance if option == "parcov" else _from_ensemble
        read(control, moments, rest, matrix, chosen, path)
    elif len(rest):
        moments.parts.append((rest, None))
        moments.notes.append(
            f"The prior is taken from the bounds for {len(rest):,} parameters: independent, normal "
            "about the initial value, and cut at the bounds."
        )
    control.options.harmless.extend(given)
    for name, one in fields.items():
        inside = np.flatnonzero(groups == name)
        moments.mean[inside], moments.std[inside] = one._mean, one._std
        low, high = moments.bounds[inside].T
        if not np.all((low <= one._mean) & (one._mean <= high) & (low < high)):
            raise ArgumentError(f"The mean of the field {name} must lie within its bounds.")
        moments.stated[inside] = f"{one}, cut at its bounds"
        moments.parts.append((inside, one._root))
    if not moments.parts:
        raise ArgumentError(f"In {control.path.name}, the bounds leave no parameter free.")
    block = Copula(moments.mean, moments.std, moments.bounds, moments.parts)
    for name in dict.fromkeys(groups.tolist()):
        places = fields[name]._points if name in fields else None
        if (inside := np.flatnonzero(block.open & (groups == name))).size:
            block.groups.append(block.root.group(name, inside, places))
    return block, moments


def _columns(matrix: Matrix, names: list[str], path: Path) -> Array:
    places = {name: k for k, name in enumerate(matrix.columns)}
    if len(places) < len(matrix.columns):
        raise ArgumentError(f"{path.name} lists a parameter twice.")
    if lacking := [name for name in names if name not in places]:
        raise ArgumentError(f"{path.name} lacks the parameters {listed(lacking)}.")
    return np.array([places[name] for name in names])


def _from_ensemble(
    control: Control, moments: Moments, rest: Array, matrix: Matrix, chosen: Array, path: Path
) -> None:
    parameters, n = control.parameters, len(matrix.rows)
    if not 2 < n <= MAX_CELLS / len(moments.mean):
        raise ArgumentError(
            f"{path.name} has {n:,} members; expected 3 or more, and {MAX_CELLS:,} numbers at most."
        )
    members = np.ones((n, len(moments.mean)))
    members[:, rest] = matrix.dense(chosen)
    members = parameters.transformed(members)[:, rest]
    for row, k in np.argwhere(~np.isfinite(members))[:1]:
        raise ArgumentError(
            f"{path.name}: in member {matrix.rows[row]}, {matrix.columns[chosen[k]]} must be a "
            "number, and above 0 if it is log-transformed. Values are given untransformed."
        )
    members = members.clip(*moments.bounds[rest].T)
    moments.mean[rest], moments.stated[rest] = members.mean(axis=0), f"the ensemble {path.name}"
    varied = np.ptp(members, axis=0) > 0
    if not varied.any():
        raise ArgumentError(f"The members of {path.name} are all the same, within the bounds.")
    if not varied.all():
        constant = [matrix.columns[k] for k in chosen[~varied]]
        moments.notes.append(f"These do not vary in {path.name}, so are fixed: {listed(constant)}.")
    rest, members = rest[varied], members[:, varied]
    mean, std = members.mean(axis=0), members.std(axis=0, ddof=1)
    moments.mean[rest], moments.std[rest] = before_cut(mean, std, moments.bounds[rest])
    white = (members - mean) / std / np.sqrt(n - 1)
    # A reflection folds the last member, which the mean determines, into the others.
    root = (
        _root(white.T @ white, path) if n > len(rest) else (white[:-1] - white[-1] / (1 - n**0.5)).T
    )
    moments.parts.append((rest, MatrixRoot(np.ascontiguousarray(root))))
    note = f"The prior has the means, spreads and correlations of the {n:,} members of {path.name}."
    moments.notes.append(note + _low_rank(root))


def _low_rank(root: Array) -> str:
    return (
        f" Its rank is only {root.shape[1]:,}, for {len(root):,} parameters, so every sample is a "
        "blend of so many patterns. Chance correlations narrow parameters that the data do not "
        "reach, and intervals can be too narrow. A project file can give a group a field instead."
    ) * (root.shape[1] < len(root))


def _from_covariance(
    control: Control, moments: Moments, rest: Array, matrix: Matrix, chosen: Array, path: Path
) -> None:
    if matrix.rows != matrix.columns:
        raise ArgumentError(f"{path.name} is no covariance: its rows and columns differ in names.")
    cells = sparse.csr_array(matrix.cells)[chosen][:, chosen]
    cells.eliminate_zeros()
    if not (np.isfinite(cells.data).all() and (cells.diagonal() > 0).all()):
        raise ArgumentError(f"{path.name} must hold numbers, with every variance above 0.")
    moments.std[rest] = std = np.sqrt(cells.diagonal())
    moments.stated[rest] = f"normal, with the covariance {path.name}, cut at its bounds"
    labels = csgraph.connected_components(cells, directed=False)[1]
    sizes, low_rank = np.bincount(labels), ""
    if sizes.max() ** 2 > MAX_CELLS:
        raise ArgumentError(
            f"{path.name} correlates {sizes.max():,} parameters, over the limit of "
            f"{MAX_CELLS**0.5:,.0f}. A project file can give a group a field instead."
        )
    small = np.where(sizes < _BUNDLE, np.cumsum(sizes) // _BUNDLE, -2 - np.arange(len(sizes)))
    bundles = np.where(sizes == 1, -1, small)[labels]
    for bundle in np.unique(bundles):
        own, root = np.flatnonzero(bundles == bundle), None
        if bundle != -1:
            root = MatrixRoot(_root(cells[own][:, own].toarray() / std[own] / std[own, None], path))
            low_rank = low_rank or _low_rank(root.matrix)
        moments.parts.append((rest[own], root))
    moments.notes.append(
        f"The prior is normal about the initial values, with the covariance {path.name}, and cut "
        f"at the bounds.{low_rank}"
    )


def _root(correlation: Array, path: Path) -> Array:
    """A smooth one is singular but for rounding, and gets a root of lower rank."""
    if not np.allclose(correlation, correlation.T, atol=1e-4):
        raise ArgumentError(f"The covariance in {path.name} is not symmetric.")
    try:
        return np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        values, vectors = linalg.eigh(correlation)
    if values[0] < -1e-5 * values[-1]:
        raise ArgumentError(f"The covariance in {path.name} is not positive definite.")
    kept = values > max(1e-10 * values[-1], -2 * values[0])
    signs = np.sign(np.sin(1 + np.arange(len(values))) @ vectors)  # the same on every machine
    return (vectors * signs)[:, kept] * np.sqrt(values[kept])
