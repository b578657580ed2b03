"""A result as one HTML page, with its figures inside it."""

import base64
import io
from html import escape
from typing import Any

import numpy as np

from sktorch._core.record import Record
from sktorch._results import figures, plots, summary

_FOLDED = 16  # rows of estimates; more are behind a click
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430 }
body { max-width: 60em; margin: 1.5em auto; padding: 0 1em }
h1 { margin: 0 } h2 { margin: 1.2em 0 .3em; border-bottom: 1px solid #d5dae1 }
.verdict { padding: .7em 1.2em; border-left: .4em solid #2e7d46; background: #edf7f0 }
p { overflow-wrap: anywhere; margin: .3em 0 }
.verdict.no { border-color: #b3261e; background: #fdeeed }
small { color: #566070 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .1em .8em; text-align: right } tr:nth-child(even) { background: #f3f5f8 }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere }
img { max-width: 100%; display: block }
"""


def _paragraphs(lines: list[str]) -> str:
    return "".join(f"<p>{escape(line)}</p>" for line in lines)


def _image(figure: Any, description: str) -> str:
    buffer, width = io.BytesIO(), round(90 * figure.get_figwidth())
    figure.savefig(buffer, format="png", dpi=120, bbox_inches="tight")
    plots.close(figure)
    content = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{description}" width="{width}" src="data:image/png;base64,{content}">'


def _table(rows: list[list[str]]) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line('th', summary.HEADER)}{''.join(line('td', row) for row in rows)}</table>"


def _verdict(record: Record) -> str:
    if record.doubts:
        advice = [
            "Do not rely on the numbers below. If the run is unfinished, run it again: it "
            "continues."
        ]
    elif record.notes:
        advice = ["The samples passed every check, but read these warnings before you use them."]
    else:
        advice = ["The samples passed every check, and can be used."]
    if not record.exact:
        advice.append(
            f"They are the emulator's own: it biases no mean by more than {record.bias_bound:.2g} "
            "standard deviations. For exact ones, run again without a tolerance."
        )
    title, kind = ("Not converged", " no") if record.doubts else ("Converged", "")
    warnings = [warning.splitlines()[0] for warning in (*record.doubts, *record.notes)]
    return f'<div class="verdict{kind}"><h1>{title}</h1>{_paragraphs(advice + warnings)}</div>'


def _estimates(record: Record) -> str:
    rows = summary.estimates(record, record.derived)
    more = (
        f"<details><summary>{len(rows) - _FOLDED} more</summary>{_table(rows[_FOLDED:])}</details>"
    )
    findings = _paragraphs(summary.findings(record))
    tables = _table(rows[:_FOLDED]) + more * (len(rows) > _FOLDED)
    return f"{tables}<small>{summary.LEGEND}</small>{findings}"


def page(record: Record) -> str:
    description, samples, sections = record.description, record.samples, {}
    if len(samples):
        width = summary.against_prior(record)[1]
        # With too many to show, those that the data narrowed most.
        telling = [
            k
            for k in np.argsort(width, kind="stable")
            if description.bounds[k, 0] < description.bounds[k, 1]
        ]
        sections["Estimates"] = _estimates(record)
        figure = plots.marginals(description, description.unwrapped(samples), sorted(telling[:12]))
        chosen = "<small>The parameters that the data narrowed most.</small>"
        sections["Prior and posterior"] = _image(figure, "Marginals") + chosen * (len(telling) > 12)
        if len(samples) > 8:
            shown = {description.names[k]: samples[:, k] for k in sorted(telling[:5])}
            figure = figures.corner(record, shown, {})
            sections["Correlations"] = _image(figure, "Corner plot") + chosen * (len(telling) > 5)
        if description.data is not None:
            sections["Fit and residuals"] = _image(
                figures.predictive(record), "Data and predictions"
            )
    progress = _image(plots.progress(record.history), "Progress") if record.history else ""
    sections["Cost"] = _paragraphs(summary.overview(record)[1:]) + progress
    body = "".join(f"<h2>{title}</h2>{content}" for title, content in sections.items())
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>sktorch report</title>'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<style>{_STYLE}</style>{_verdict(record)}{body}</html>"
    )
