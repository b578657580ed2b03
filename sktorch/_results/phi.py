"""PEST's objective function: the sum of the squared, weighted residuals."""

import numpy as np

from sktorch._types import Array, Plain


def phi_terms(observations: Plain, sides: Array | None, outputs: Array) -> Array:
    """Each datum's term at each row of ``outputs``, (n, size). An inequality that holds has none.

    ``observations`` is the table that a PEST problem's captions keep.
    """
    residuals = np.nan_to_num(outputs - observations["values"]) * observations["weights"]
    return (residuals if sides is None else np.where(sides * residuals > 0, 0, residuals)) ** 2


def phi_table(observations: Plain, sides: Array | None, outputs: Array) -> list[list[str]]:
    """A header, a row for each group with weights, the largest first, and the total.

    With several rows of ``outputs``, phi is their mean, and has its standard deviation beside it.
    """
    weighted = observations["weights"] > 0
    terms = phi_terms(observations, sides, outputs)[:, weighted]
    groups = observations["groups"][weighted]
    parts = [(group, terms[:, groups == group]) for group in dict.fromkeys(groups.tolist())]
    parts.sort(key=lambda part: -part[1].sum())
    total = terms.sum(axis=1).mean()
    several = len(outputs) > 1
    rows = [["group", "data", "phi", *["std"] * several, "share"]]
    for name, own in [*parts, ("all", terms)]:
        phi = own.sum(axis=1)
        spread = [f"{phi.std():.2g}"] * several
        share = f"{phi.mean() / total:.0%}" if total else "-"
        rows.append([name, f"{own.shape[1]:,}", f"{phi.mean():.6g}", *spread, share])
    return rows
