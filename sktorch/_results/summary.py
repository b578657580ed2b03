"""A result as a page of text."""

import html
import textwrap
from collections import Counter
from typing import Any

import numpy as np

from sktorch._core.answer import Answer
from sktorch._core.description import MIDDLE_SCORES, Field, folded
from sktorch._core.record import Record
from sktorch._core.setup import most_searched
from sktorch._diagnostics import adequacy
from sktorch._diagnostics.predictive import has_known_noise, misfits
from sktorch._problem import layout
from sktorch._problem.data import datum_name, split
from sktorch._results import combinations
from sktorch._types import Array

_NARROWED, _SHIFTED = 0.8, 0.5  # beyond what chance does to a few hundred samples
_TOUCHING = 0.1  # a half-normal gives 0.05, and a normal two spreads from its bound 0.16
_LISTED = 6
HEADER = ["", "mean", "std", "2.5%", "97.5%", "ESS", "shift", "width"]
LEGEND = (
    "ESS: how many independent samples these are worth. shift, width: how far the data moved the\n"
    "parameter, and the spread that they left it, in units of its prior's spread."
)
FIELDS = "A row of many values gives their average. Its shift is a root mean square."


class _Text(str):
    """Shows as itself at a prompt or in a notebook, rather than as one quoted line."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def as_html(text: str) -> str:
    return f"<pre>{html.escape(text)}</pre>"


def summarize(record: Record, derived: dict[str, Array], max_rows: int | None) -> str:
    sections = [overview(record)]
    if len(record.samples):
        sections.append([*_table(record, derived, max_rows), LEGEND])
        sections.append(
            [textwrap.fill(line, 100, subsequent_indent="  ") for line in findings(record)]
        )
    assumed = record.description.captions.assumed
    sections.append([textwrap.fill(line, 100, subsequent_indent="  ") for line in assumed])
    warnings = [note.splitlines()[0] for note in (*record.failed_checks, *record.notes)]
    sections.append([textwrap.fill(f"Warning: {w}", 100, subsequent_indent="  ") for w in warnings])
    return _Text("\n\n".join("\n".join(lines) for lines in sections if lines))


def overview(record: Record) -> list[str]:
    verdict = {"not converged": "NOT converged"}.get(record.verdict, record.verdict.capitalize())
    headline = f"{verdict}: {len(record.samples):,} samples of {record.samples.shape[1]} parameters"
    return [headline, *cost(record), *unlearned(record), *searched(record)]


def cost(record: Record) -> list[str]:
    tally = record.tally
    times = [f"{k} {tally.seconds.get(k, 0):.1f} s" for k in ("model", "training", "other")]
    if np.isfinite(record.log_evidence):
        evidence = f"{record.log_evidence:.2f} +/- {record.log_evidence_error:.2g}"
    elif record.description.stochastic:
        evidence = "none for a stochastic model"
    elif record.widening > 1:
        evidence = "none, as the posterior has been widened; use robust=False to compare models"
    elif record.answer:
        evidence = "no valid estimate, as the emulator is not accurate enough for one"
    elif np.isfinite(record.ess).all():
        evidence = "no valid estimate, as the posterior's shape is too irregular for one"
    else:
        evidence = "no valid estimate, as the run has no checked samples of the posterior"
    return [
        f"Model calls: {tally.calls:,} in {tally.rounds:,} round{'s' * (tally.rounds != 1)}, "
        f"{sum(tally.failures.values()):,} failed",
        f"Time: {', '.join(times)}",
        f"Log evidence: {evidence}",
        *_emulator(record),
        *_origins(record),
    ]


def emulator_error(record: Record) -> list[str]:
    """How far an approximate answer is from the posterior, and what would bring it nearer."""
    answer = record.answer
    if answer and record.description.stochastic:
        return _through_scatter(record, answer)
    if answer is None or not np.isfinite(answer.rmse):
        return []
    unit = "in the log-likelihood" if record.description.data is None else "times the noise"
    advice = "More calls would help: the error is still falling"
    if not answer.improving:
        advice = "More calls would not lessen it; for exact samples, run on without a tolerance"
    lines = [f"Emulator: its error at fresh calls is {answer.rmse:.2g} {unit}", advice]
    return lines[: 1 + bool(record.failed_checks)]


def _through_scatter(record: Record, answer: Answer) -> list[str]:
    lines = []
    if np.isfinite(answer.coverage):
        lines.append(
            f"Coverage: {answer.coverage:.0%} of the 90% intervals held, with held-out calls as "
            "the data"
        )
    if answer.widening >= 1.05:
        lines.append(
            f"Widened: about {answer.widening:.2g} times, for the error of what was learned"
        )
    if answer.improving:
        return [*lines, "More calls would help: the posterior is still changing with them"]
    return [*lines, "More calls would not help much"]


def _emulator(record: Record) -> list[str]:
    if record.answer and not np.isfinite(record.bias_bound):
        return emulator_error(record)
    if not record.exact:
        return [
            f"Emulator: it biases no mean by more than {record.bias_bound:.2g} standard deviations",
            "These are the emulator's own samples, with its predictions and derived quantities",
        ]
    last = record.history[-1] if record.history else {}
    if last.get("stage") == "exact" and "acceptance" in last:
        calls = last["n_calls"] - record.history[-2]["n_calls"]
        return [f"Exact stage: {calls:,} of those calls, which leave no bias from the emulator"]
    has_learned = any("emulator_error" in row for row in record.history)
    return ["Emulator: not accurate enough, so these samples are not its own"] * has_learned


def unlearned(record: Record) -> list[str]:
    if record.exact or not len(record.samples):
        return []
    description = record.description
    size = 0 if description.data is None else description.data.size
    gaps = np.flatnonzero(np.isnan(record.draws[-1].outputs[-1][:size]))
    names = [datum_name(description.data_sets, k) for k in gaps.tolist()]
    values = np.hstack([[], *(np.ravel(array[-1]) for array in record.derived.values())])
    names += np.array(layout.labels(description.derived), str)[np.isnan(values)].tolist()
    return [f"The emulator could not learn these, which are NaN: {listed(np.array(names))}"] * bool(
        names
    )


def _origins(record: Record) -> list[str]:
    reused, starts = record.description.n_reused, record.description.n_starts
    lines = [f"Reused: {reused:,} earlier calls, to train the emulator only"] * bool(reused)
    return lines + [f"Start: the search began at {starts} given point{'s' * (starts > 1)}"] * bool(
        starts
    )


def against_prior(record: Record) -> tuple[Array, Array]:
    """Each parameter's shift and width, as the legend defines them. NaN for a fixed one."""
    low, middle, high = record.description.normal_scores(record.quantiles)
    return middle, (high - low) / np.ptp(MIDDLE_SCORES)


def findings(record: Record) -> list[str]:
    """What the data said, once the run has reached the posterior."""
    if record.beta < 1:
        return []
    (shift, width), names = against_prior(record), np.array(record.description.labels, object)
    fixed = combinations.fixed(record, width)
    for one in record.description.fields:
        # Among thousands of cells, chance alone narrows a few.
        shift[one.columns[0]] = np.quantile(np.abs(shift[one.columns]), 0.9)
        width[one.columns[0]] = np.quantile(width[one.columns], 0.1)
        names[one.columns[0]], shift[one.columns[1:]], width[one.columns[1:]] = one.name, 0, np.nan
    informed = (width < _NARROWED) | (np.abs(shift) > _SHIFTED)
    is_alone = np.isfinite(width) & ~np.isin(names, [name for one in fixed for name in one.names])
    lines = [
        f"{title} by the data: {listed(names[chosen & is_alone])}"
        for title, chosen in (("Informed", informed), ("Not informed", ~informed))
        if np.any(chosen & is_alone)
    ]
    lines += _combined(record, fixed)
    lines += [*_influence(record), *piled(record)]
    lines += [*widening(record), *allowed_for(record), *_misfits(record)]
    answer = record.answer
    if answer and not np.isfinite(answer.bias_bound) and lines and lines[-1].startswith("Misfit"):
        called = f"That and the forecasts rest on the model's calls at {answer.n_called} samples"
        lines.append(called if answer.n_called else "That is by the emulator, not by the model")
    return lines


def _combined(record: Record, fixed: list[combinations.Combination]) -> list[str]:
    """The combinations that the data fix, and those that they leave free."""
    lines = []
    for one in fixed[:_LISTED]:
        mean, spread = _estimates(one.values)[:2]
        free = listed([str(other) for other in one.left_free()], 3)
        lines.append(f"Fixed only in combination: {one} = {mean} +/- {spread}. Left free: {free}")
    if len(fixed) > _LISTED:
        lines.append(f"{len(fixed) - _LISTED} more combinations are fixed in that way")
    # Where the emulator errs by more than the noise, the samples' outputs scatter with it.
    is_measured = record.answer is None or not record.answer.rmse > 1
    if record.description.fields and (count := combinations.n_fixed_directions(record)) is not None:
        lines.append(
            f"The data fix {'about' if is_measured else 'at most'} {count:,} independent "
            f"combinations of the {len(record.ess):,} parameters. All others keep most of their "
            "prior spread"
        )
    return lines


def _misfits(record: Record) -> list[str]:
    """χ² against a known noise. A fitted noise would make it right, so there the size is given."""
    description = record.description
    if description.data is None or description.stochastic is True:
        return []
    draw = record.draws[-1]
    residuals = draw.outputs[:, : description.data.size] - description.data.ravel()
    lines = []
    for name, (chi_squared, m) in misfits(description, draw).items():
        title = f"Misfit{f' of {name}' if name else ''}"
        if has_known_noise(description, draw, name):
            lines.append(f"{title}: chi-squared {chi_squared:.4g} for {m:,} data")
        else:
            own = np.abs(split(description.data_sets, residuals)[name]).reshape(len(draw), -1)
            size = np.median(np.sqrt(np.nansum(own**2, axis=1) / m))
            lines.append(f"{title}: a root mean square residual of {size:.3g} for {m:,} data")
    return lines


def allowed_for(record: Record) -> list[str]:
    """What the residuals showed, unless a warning says it; and what a discrepancy did about it."""
    judged = record.adequacy
    if judged is None:
        return []
    if not judged.failed:
        return ["Residuals: no sign of correlation, of a changing spread, or of heavy tails"]
    if adequacy.notes(record.description, judged):
        return []
    return [f"{adequacy.evidence(record.description, judged)} The intervals allow for that."]


def widening(record: Record) -> list[str]:
    """Of a robust discrepancy, if it has done any."""
    factor = record.widening
    return [
        f"Widened: about {factor:.2g} times, for errors that the discrepancy does not explain"
    ] * (factor > 1.05)


def _influence(record: Record) -> list[str]:
    shares = record.answer.influence if record.answer else {}
    ranked = sorted(shares, key=lambda name: -shares[name])
    named = [f"{name} {shares[name]:.0%}" for name in ranked[:_LISTED] if shares[name] > 0.02]
    return [f"The data respond to: {', '.join(named)}"] * (len(shares) > 1)


def piled(record: Record) -> list[str]:
    """Posteriors that are densest at a bound, with three times the prior's mass beside it."""
    description, samples, found = record.description, record.samples, []
    if record.beta < 1 or description.prior_draws is None or description.whole is None:
        return []
    bounded = np.isfinite(description.bounds).any(axis=1) & ~(
        description.periodic | description.whole
    )
    bounded[folded(description.fields)] = False
    for k in np.flatnonzero(bounded & (np.ptp(description.bounds, axis=1) > 0)).tolist():
        for sign, side, bound in zip(
            (1, -1), ("lower", "upper"), description.bounds[k], strict=True
        ):
            if np.isfinite(bound):
                distances = sign * (samples[:, k] - bound)
                beside = np.quantile(sign * (description.prior_draws[:, k] - bound), 0.05)
                near, middle = np.quantile(distances, [0.025, 0.5])
                if np.mean(distances < beside) > 0.15 and near < _TOUCHING * middle:
                    found.append(f"{description.labels[k]} ({side}, {bound:g})")
    advice = "If a bound is no true limit, widen the prior."
    return [f"Piled against a bound: {listed(np.array(found))}. {advice}"] * bool(found)


def listed(names: Any, most: int = _LISTED) -> str:
    """The first few names, and a count of the rest."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def searched(record: Record) -> list[str]:
    drawn, ascents = record.tally.drawn, record.tally.ascents
    if not drawn:
        return []
    description = record.description
    if description.stochastic:
        return [
            "Search: none for a stochastic model, so a mode far from its first calls may be missed"
        ]
    coordinates = description.bounds if description.owners is None else description.owners
    if len(coordinates) > (most := most_searched(description.data is not None)):
        return [f"Search: none beyond {most} parameters, so any other mode may be missed"]
    # So many draws all miss a larger basin less than one time in twenty.
    share = -np.expm1(np.log(0.05) / drawn)
    return [
        f"Search: {drawn:,} draws of the prior and {ascents} ascents; a mode under "
        f"{100 * share:.2g}% of the prior may be missed"
    ]


def rows_of(record: Record, fields: list[Field]) -> list[tuple[str, Array]]:
    """The label and the columns of each row of a table, where a field is one row."""
    alone = np.setdiff1d(np.arange(len(record.ess)), folded(fields)).tolist()
    rows = [(record.description.with_unit(k), np.array([k])) for k in alone]
    rows += [(f"{one.name} ({len(one.columns):,} values)", one.columns) for one in fields]
    return sorted(rows, key=lambda row: row[1][0])


def typical(samples: Array, columns: Array) -> Array:
    """One parameter's samples; or for a field, those with the mean of its cells' quantiles."""
    return samples[:, columns[0]] if len(columns) == 1 else np.sort(samples[:, columns], 0).mean(1)


def _table(record: Record, derived: dict[str, Array], max_rows: int | None) -> list[str]:
    description, (shifts, widths) = record.description, against_prior(record)
    fields = [one for one in description.fields if max_rows or one.places is not None]
    samples, rows = description.unwrapped(record.samples), rows_of(record, fields)
    entries = [description.entries[columns[0]] for _, columns in rows]
    others = [c for values in derived.values() for c in values.reshape(len(samples), -1).T]
    counts = {name: [count] for name, count in Counter(entries).items()}
    shown = layout.representatives(counts | description.derived, max_rows)
    cells, labels = [HEADER], layout.labels(description.derived)
    for k in shown:
        if k >= len(rows):
            cells.append([labels[k - len(rows)], *_estimates(others[k - len(rows)]), "", "", ""])
            continue
        label, own = rows[k]
        ess, width = record.ess[own].min(), np.median(widths[own])
        shift = (
            f"{shifts[own[0]]:+.2f}" if len(own) == 1 else f"{np.mean(shifts[own] ** 2) ** 0.5:.2f}"
        )
        moved = [shift, f"{width:.2g}"] if np.isfinite(width) else ["-", "-"]
        cells.append(
            [label, *_estimates(typical(samples, own)), f"{ess:.0f}" if ess > 0 else "-", *moved]
        )
    cells += [[name, *_estimates(column), "", "", ""] for name, column in record.scales.items()]
    lines = aligned(cells)
    if hidden := len(rows) + len(others) - len(shown):
        lines.append(f"... and {hidden} more: see summary(max_rows=None)")
    return lines + [FIELDS] * bool(fields)


def aligned(cells: list[list[str]]) -> list[str]:
    """A table's rows as lines, with the first column to the left and the others to the right."""
    sizes = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join([row[0].ljust(sizes[0]), *map(str.rjust, row[1:], sizes[1:])]).rstrip()
        for row in cells
    ]


def _estimates(column: Array) -> list[str]:
    """Mean, spread and interval."""
    column = column[np.isfinite(column)]
    if not len(column):
        return ["-"] * 4
    low, high = np.quantile(column, [0.025, 0.975])
    mean, low, high = rounded([column.mean(), low, high], column)
    return [mean, f"{column.std():.2g}", low, high]


def rounded(values: Any, column: Array) -> list[str]:
    """To the digits that the spread of ``column`` supports."""
    ratio = abs(column.mean()) / column.std() if column.std() > 0 else 1
    digits = int(np.clip(3 + np.floor(np.log10(max(np.nan_to_num(ratio), 1))), 3, 15))
    return [f"{value:.{digits}g}" if value == value else "-" for value in values]
