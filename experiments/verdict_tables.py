"""Tables of how far the verdict, the bias bound and the evidence can be believed."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from experiments import rows
from experiments.rows import Row
from experiments.suites import OURS, TRUSTED

Table = Iterator[list[Any]]
VERDICTS = ("right", "faint tail", "wrong", "unsure")
_MONTE_CARLO = 3.5  # standard errors, for the worst of up to a hundred means


def verdict(row: Row) -> str:
    if not row.get("converged"):
        return "unsure"
    return "right" if row["right"] else "faint tail" if row.get("faint_tail") else "wrong"


def _counts(group: list[Row]) -> list[Any]:
    counts = Counter(map(verdict, group))
    calls = f"{np.median([row['calls'] for row in group if 'calls' in row] or [np.nan]):,.0f}"
    return [len(group), *(counts[name] for name in VERDICTS), calls]


def wrong_share(found: list[Row]) -> str:
    """Of the converged runs, with its one-sided 95% confidence limit by Clopper and Pearson."""
    verdicts = [verdict(row) for row in found if row.get("converged")]
    if not verdicts:
        return "–"
    test = stats.binomtest(verdicts.count("wrong"), len(verdicts), alternative="less")
    return f"{test.statistic:.1%} (under {test.proportion_ci().high:.1%})"


def _is_apart(row: Row) -> bool:
    """A few hundred calls cannot be sure to see the needle; the summary says so."""
    return row["problem"] == "needle" and row["method"] != "default"


def trust_table(found: list[Row]) -> Table:
    yield [
        "Problem",
        "Method",
        "Runs",
        *map(str.capitalize, VERDICTS),
        "Calls",
        "Wrong, of converged",
    ]
    for problem in TRUSTED:
        for method in OURS:
            if group := rows.select(found, problem=problem, method=method):
                yield [problem + " (apart)" * _is_apart(group[0]), method, *_counts(group), ""]
    if counted := [row for row in found if not _is_apart(row)]:
        yield ["all", "all", *_counts(counted), wrong_share(counted)]


def claims_table(found: list[Row]) -> Table:
    """Over the converged runs, whether each of a result's own error statements held."""
    yield ["Claim", "Runs", "Held"]
    converged = [row for row in found if row.get("converged") and not _is_apart(row)]
    bounded = [
        row["worst_shift"] <= row["bias_bound"] + _MONTE_CARLO / np.sqrt(row["min_ess"])
        for row in converged
        if not row["exact"] and "worst_shift" in row
    ]
    yield ["Every mean is within ``bias_bound``", len(bounded), sum(bounded)]
    for method in OURS:
        # Darcy's stored evidence is itself in doubt, and hymod's is good to about 0.01.
        held = [
            abs(row["evidence_miss"])
            <= 3 * np.hypot(row["log_evidence_error"], 0.01 * (row["problem"] not in TRUSTED))
            for row in rows.select(converged, method=method)
            if row.get("evidence_miss") is not None and row["problem"] != "darcy"
        ]
        yield [f"The evidence is within three errors: {method}", len(held), sum(held)]
