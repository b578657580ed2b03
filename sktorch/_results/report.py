"""A result as one HTML page that can be filed, with its figures inside it."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from html import escape
from typing import Any

import numpy as np

from sktorch._core.description import folded
from sktorch._core.record import Record
from sktorch._diagnostics import adequacy
from sktorch._errors import ArgumentError
from sktorch._problem import layout
from sktorch._results import figures, fits, maps, plots, residuals, summary, worth_plots
from sktorch._results.curves import Curves
from sktorch._results.measurements import Drawing
from sktorch._results.phi import phi_table
from sktorch._results.worth import Analysis
from sktorch._types import Array
from sktorch._version import __version__

_ROWS = 60  # of a table; more are behind a click
_FORECASTS = 12  # rows for each panel
_PANELS, _FIELDS = 40, 6
_CORNER = 8  # parameters
_TARGETS = 12
_CANDIDATES = 5  # for each
_UNNAMED = (
    "To see which parameters a forecast rests on, and what to measure next, name it: with sktorch "
    "report --target, as a derived quantity, or in a PEST file's ++forecasts."
)
_QUANTILES = ["median", "2.5%", "97.5%", "mean", "std"]
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430 }
body { max-width: 66em; margin: 1.5em auto; padding: 0 1em }
h1, .verdict h2 { margin: 0; border: 0 } h3 { margin: .8em 0 .2em }
h2 { margin: 1.2em 0 .3em; border-bottom: 1px solid #d5dae1 } h2, h3 { break-after: avoid }
.verdict { margin-top: 1em; padding: .7em 1.2em }
.verdict { border-left: .4em solid #2e7d46; background: #edf7f0 }
.verdict.wide { border-color: #b26a00; background: #fff6e5 }
.verdict.no { border-color: #b3261e; background: #fdeeed }
p, li, h1 { overflow-wrap: anywhere } p, ul { margin: .3em 0 } small { color: #566070 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .3em 0 }
th, td { padding: .1em .6em; text-align: right; white-space: nowrap }
tr:nth-child(even) { background: #f3f5f8 } tr, img, .verdict { break-inside: avoid }
.text { text-align: left; white-space: normal; overflow-wrap: break-word; max-width: 42em }
.files td + td { font: .85em monospace }
img { max-width: 100%; display: block }
@page { margin: 15mm }
@media print { body { font-size: 9pt; margin: 0; print-color-adjust: exact } img { zoom: .8 } }
"""


def _paragraphs(lines: Sequence[str], tag: str = "p") -> str:
    return "".join(f"<{tag}>{escape(line)}</{tag}>" for line in lines)


def _image(figure: Any, description: str) -> str:
    buffer, width = io.BytesIO(), round(90 * figure.get_figwidth())
    figure.savefig(buffer, format="png", dpi=120, bbox_inches="tight")
    plots.close(figure)
    content = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{description}" width="{width}" src="data:image/png;base64,{content}">'


def _table(header: list[str], rows: list[list[str]], kind: str = "") -> str:
    styles = [' class="text"' * (name in ("", "prior", "SHA-256")) for name in header]

    def line(tag: str, cells: list[str]) -> str:
        pairs = zip(cells, styles, strict=True)
        return f"<tr>{''.join(f'<{tag}{s}>{escape(cell)}</{tag}>' for cell, s in pairs)}</tr>"

    first, rest = (
        f'<table class="{kind}"><thead>{line("th", header)}</thead>'
        f"{''.join(line('td', row) for row in part)}</table>"
        for part in (rows[:_ROWS], rows[_ROWS:])
    )
    more = f"<details><summary>{len(rows) - _ROWS} more</summary>{rest}</details>"
    return first + more * (len(rows) > _ROWS)


def _heading(record: Record) -> str:
    captions = record.description.captions
    run = "The run's file, of an early format, has no date, version or seed."
    if captions.started:
        run = f"Run begun {captions.started}, by sktorch {captions.version}, seed {captions.seed}."
    written = f"Report written {datetime.now(UTC):%Y-%m-%d}, by sktorch {__version__}."
    return f"<h1>{escape(_title(record))}</h1><small>{escape(run)} {written}</small>"


def _title(record: Record) -> str:
    return record.description.captions.title or "sktorch report"


def _verdict(record: Record) -> str:
    caveats = [
        w.splitlines()[0].split(" The first: ")[0] for w in (*record.failed_checks, *record.notes)
    ]
    caveats += [*summary.piled(record), *summary.unlearned(record), *summary.searched(record)]
    advice = "The samples passed every check. Read these caveats before you use them."
    if record.failed_checks:
        advice = "Do not rely on the numbers below. If the run is unfinished, run it again."
    if record.verdict == "approximate":
        advice = "These are not yet samples of the posterior itself, but of an approximation."
    if record.failed_checks and record.answer:
        caveats += [f"{line}." for line in summary.emulator_error(record)]
    elif not record.exact:
        caveats.append(
            f"The samples are the emulator's own: it biases no mean by more than "
            f"{record.bias_bound:.2g} standard deviations. For exact ones, run on without "
            "a tolerance."
        )
    title = record.verdict.capitalize()
    kind = {"converged": "", "approximate": " wide", "not converged": " no"}[record.verdict]
    if record.adequacy and record.adequacy.failed:
        kind = kind or " wide"
    if record.verdict == "converged" and adequacy.notes(record.description, record.adequacy):
        title = "Converged, but the residuals contradict the stated noise"
        advice = "The samples are right for the problem as stated, but its intervals may not hold."
    elif record.adequacy and record.adequacy.failed:
        caveats = [*summary.allowed_for(record), *caveats]
    caveats += [f"{line}." for line in summary.widening(record)]
    body = f"<h2>{title}</h2><p>{advice}</p><ul>{_paragraphs(caveats, 'li')}</ul>"
    return f'<div class="verdict{kind}">{body}</div>'


def _quantiles(column: Array, *more: float) -> list[str]:
    """Under ``_QUANTILES``, and then ``more`` to the same digits."""
    if not len(column := column[np.isfinite(column)]):
        return ["-"] * (len(_QUANTILES) + len(more))
    values = [*np.quantile(column, [0.5, 0.025, 0.975]), column.mean(), *more]
    cells = summary.rounded(values, column)
    return [*cells[:4], f"{column.std():.2g}", *cells[4:]]


def _estimates(record: Record) -> str:
    description, rows = record.description, []
    best = np.full(len(record.ess), np.nan) if record.best is None else record.best
    samples = description.unwrapped(record.samples)
    for label, own in summary.rows_of(record, description.fields):
        stated = description.captions.priors.get(description.entries[own[0]], "")
        ess = f"{record.ess[own].min():.0f}" if record.ess[own[0]] > 0 else "-"
        rows.append(
            [label, *_quantiles(summary.typical(samples, own), best[own].mean()), ess, stated]
        )
    columns = [c for values in record.derived.values() for c in values.reshape(len(values), -1).T]
    for name, column in zip(layout.labels(description.derived), columns, strict=True):
        rows.append([name, *_quantiles(column), "", "", "derived"])
    for name, column in record.scales.items():
        rows.append([name, *_quantiles(column), "", "", "the model's error"])
    legend = "best fit: the call of highest posterior density. ESS: effective samples."
    legend += " A row of many values gives their average." * bool(description.fields)
    findings = [line for line in summary.findings(record) if line not in summary.piled(record)]
    table = _table(["", *_QUANTILES, "best fit", "ESS", "prior"], rows)
    return f"{table}<small>{legend}</small>{_paragraphs(findings)}"


def _panels(curves: Curves, observed: fits.Observed | None) -> str:
    """Two to a figure, so that a page can end between any."""
    panels = curves.panels()
    pairs = (panels[k : k + 2] for k in range(0, min(len(panels), _PANELS), 2))
    images = (
        _image(fits.draw(pair, curves.predictions, observed, curves.measured), "Predictions")
        for pair in pairs
    )
    more = f"<small>The first {_PANELS} of {len(panels)}.</small>" * (len(panels) > _PANELS)
    return "".join(images) + more


def _forecasts(curves: Curves, wanted: Array, first: Sequence[int] = ()) -> str:
    """After the ``first``, for each panel evenly spaced ``wanted`` columns, with the last."""
    names, panels = curves.names(), curves.panels()
    measured = curves.measured

    def cells(k: int) -> list[str]:
        own = _quantiles(curves.predictions[:, k])
        return own if measured is None else own + _quantiles(measured[:, k])[1:3]

    rows = [[names[k][0], *cells(k)] for k in first]
    most = int(np.clip(_ROWS // len(panels), 1, _FORECASTS))
    for panel in panels:
        columns = np.concatenate([one.columns[wanted[one.columns]] for one in panel])
        columns = columns[~np.isin(columns, first)]
        unit = panel[0].title[panel[0].title.rfind(" (") :] * panel[0].title.endswith(")")
        for k in columns[:: -(len(columns) // most + 1)][::-1].tolist():
            rows.append([names[k][0] + unit * (" (" in unit), *cells(k)])
    header = ["", *_QUANTILES]
    legend = "The model's output, without noise."
    if measured is not None:
        header += ["measured 2.5%", "measured 97.5%"]
        legend += " The last two columns are for a new measurement, with noise and any discrepancy."
    legend += f" {len(rows):,} of {wanted.sum():,} are listed; the CSV file has all."
    return f"{_table(header, rows)}<small>{legend}</small>"


def _what_matters(analysis: Analysis, name: str) -> str:
    """For one forecast: the parameters that it rests on, and the best measurements to add."""
    try:
        target = analysis.target(name)
    except ArgumentError as error:
        return _paragraphs([name], "h3") + _paragraphs([str(error)])
    shares = analysis.sensitivity(target, groups=True)
    found = _paragraphs([name], "h3") + _image(worth_plots.sensitivity(shares, name), "Sensitivity")
    if not analysis.has_candidates:
        return found
    best = analysis.data_worth(target).largest(_CANDIDATES + 1)
    rows = [
        [own, f"{value:.0%}", "within chance error" * bool(is_chance)]
        for own, value, is_chance in zip(best.names, best.values, best.is_chance, strict=True)
        if own != name
    ]
    return found + _table(["", "variance removed by measuring it", " "], rows[:_CANDIDATES])


def _targets(analysis: Analysis, names: Sequence[str]) -> str:
    legend = "Each figure is for that one parameter or measurement alone, so they need not sum to "
    legend += "100%." + f" The first {_TARGETS} of {len(names)} forecasts." * (
        len(names) > _TARGETS
    )
    parts = (_what_matters(analysis, name) for name in names[:_TARGETS])
    return f"<small>{legend}</small>{''.join(parts)}"


def _checks(record: Record) -> str:
    """The tests of the residuals; and if any has failed, what they look like."""
    judged = record.adequacy
    assert judged is not None
    rows = [
        [
            f"{check.name or 'data'}: {check.describe()}",
            f"{check.chance:.2g}",
            "failed" if check.has_failed else "passed",
        ]
        for check in sorted(judged.checks, key=lambda one: not one.has_failed)
    ]
    legend = "Of the residuals, in units of the noise and any discrepancy. chance: that those "
    legend += "would give so large a departure; 1 if it is too small to matter."
    found = f"{_table(['', 'chance', 'test'], rows)}<small>{legend}</small>"
    if not judged.failed:
        return found
    description = record.description
    factors = [
        [label, f"{np.quantile(judged.overconfidence[own], 0.9):.2g}"]
        for label, own in summary.rows_of(record, description.fields)
        if np.isfinite(judged.overconfidence[own]).all()
    ]
    figure = _image(residuals.draw(record), "Residuals")
    return found + figure + _table(["", "interval too narrow by"], factors)


def _phi(record: Record) -> str:
    description = record.description
    observations = description.captions.pest["observations"]
    header, *rows = phi_table(observations, description.censored, record.predictions)
    legend = "By the control file's weights: the mean and spread over the samples."
    legend += " The outputs are the emulator's." * (not record.exact)
    return f"{_table(['', *header[1:]], rows)}<small>{legend}</small>"


def _fields(record: Record) -> str:
    """Those that the data narrowed most."""
    width, fields = summary.against_prior(record)[1], record.description.fields
    shown = sorted(fields, key=lambda one: np.quantile(width[one.columns], 0.1))[:_FIELDS]
    more = f"<small>The {_FIELDS} of {len(fields)} that the data narrowed most.</small>"
    images = (_image(maps.draw(one, record.samples), "Field") for one in shown)
    return "".join(images) + more * (len(fields) > _FIELDS)


def _left_out(record: Record, columns: list[int]) -> str:
    """A figure's caption, if it lacks these parameters."""
    if not columns:
        return ""
    names = summary.listed([record.description.labels[k] for k in columns], _ROWS)
    caption = f"The parameters that the data narrowed most. Left out: {names}."
    return f"<small>{escape(caption)}</small>"


def _posterior(record: Record) -> dict[str, str]:
    description, samples = record.description, record.samples
    free = np.ptp(description.bounds, axis=1) > 0
    free &= [
        not description.captions.priors.get(e, "").startswith("tied") for e in description.entries
    ]
    free[folded(description.fields)] = False
    sections = {"Fields": _fields(record)} if description.fields else {}
    if not free.any():
        return sections
    # With too many to show, those that the data narrowed most.
    telling = [k for k in np.argsort(summary.against_prior(record)[1], kind="stable") if free[k]]
    figure = plots.marginals(description, description.unwrapped(samples), sorted(telling[:12]))
    sections["Prior and posterior"] = _image(figure, "Marginals") + _left_out(record, telling[12:])
    if len(samples) > 8 and len(telling) > 1:
        shown = {description.names[k]: samples[:, k] for k in sorted(telling[:_CORNER])}
        figure = _image(figures.corner(record, shown, {}), "Corner plot")
        sections["Correlations"] = figure + _left_out(record, telling[_CORNER:])
    return sections


def page(
    record: Record,
    scenarios: Mapping[str, Curves],
    drawing: Drawing | None = None,
    targets: Sequence[str] = (),
) -> str:
    """``targets`` are forecasts to analyse, beside those that the problem names."""
    description, sections = record.description, {}
    if len(record.samples):
        sections["Estimates"] = _estimates(record)
        if description.data is not None:
            curves, gaps = Curves.of(record), np.isnan(description.data).ravel()
            observed = figures.observed(record, drawing)
            curves = replace(curves, measured=observed.replicated)
            sections["Fit and residuals"] = _panels(curves, observed)
            if record.adequacy:
                sections["Checks of the noise"] = _checks(record)
            if description.captions.pest:
                sections["Phi by group"] = _phi(record)
            sections |= (
                {"Forecasts": _forecasts(curves, gaps, description.captions.forecasts)}
                if gaps.any()
                else {}
            )
        analysis = Analysis(record, drawing)
        if named := list(dict.fromkeys([*targets, *analysis.forecasts])):
            sections["What matters, and what to measure"] = _targets(analysis, named)
        elif analysis.has_candidates:
            sections["Forecasts"] += f"<p><small>{escape(_UNNAMED)}</small></p>"
        for name, curves in scenarios.items():
            every = np.ones(curves.predictions.shape[1], bool)
            sections[f"Scenario: {name}"] = _panels(curves, None) + _forecasts(curves, every)
        sections |= _posterior(record)
    has_course = record.history[3:] and not description.stochastic
    progress = _image(plots.progress(record.history), "Progress") if has_course else ""
    if assumed := description.captions.assumed:
        sections = {"Assumed": _paragraphs(assumed), **sections}
    sections["Cost"] = _paragraphs(summary.cost(record)) + progress
    if files := description.captions.files:
        sections["Files"] = _table(["", "SHA-256"], [list(pair) for pair in files.items()], "files")
    body = "".join(f"<h2>{escape(title)}</h2>{content}" for title, content in sections.items())
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(_title(record))}'
        '</title><meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<style>{_STYLE}</style>{_heading(record)}{_verdict(record)}{body}</html>"
    )
