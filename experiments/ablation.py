"""What each rule is worth: the quick battery, with one rule at a time switched off."""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

from experiments import battery, grid, rows
from experiments.jobs import run_jobs
from experiments.methods.case import Case
from experiments.rows import Row
from experiments.rules import RULES, Rule
from experiments.verdict_tables import Table
from experiments.verdict_tables import verdict as verdict_of

_MARGIN = 1.15  # in calls or rounds
_KEPT = ("problem", "seed", "converged", "right", "faint_tail", "calls", "rounds")


def without(rule: Rule) -> AbstractContextManager[Any]:
    """Switches it off. That fails if the sampler no longer has such a name."""
    return mock.patch(f"sktorch.{rule.target}", rule.off)


def _usual(rule: Rule) -> str:
    """The label of the runs that have every rule."""
    return f"none ({rule.seeds})"


def _run(label: str, case: Case, files: grid.Files) -> Row:
    with without(RULES[label]) if label in RULES else nullcontext():
        row = grid.run_case(case, battery.QUICK_CAP, files)
    return {"rule": label} | {key: row.get(key) for key in _KEPT}


def complete(names: list[str], files: grid.Files, path: Path, workers: int) -> None:
    """Run what ``path`` lacks."""
    done = {(row.get("rule"), row["problem"], row["seed"]) for row in rows.read(path)}
    wanted = dict.fromkeys(
        (label, case)
        for name, rule in RULES.items()
        for label in (_usual(rule), name)
        for case in battery.cases(rule.problems, ["tolerance"], rule.seeds)
        if name in names and not files.lacking(case.problem)
    )
    jobs = [
        partial(_run, label, case, files)
        for label, case in wanted
        if (label, case.problem, case.seed) not in done
    ]
    run_jobs(jobs, path, workers)


def effect(row: Row, usual: Row) -> str:
    """Of switching a rule off, beside the run with the same seed that has it."""
    verdict, before = verdict_of(row), verdict_of(usual)
    if verdict != before:
        return "better" if verdict == "right" else verdict
    if verdict == "unsure":
        return ""
    ratio = max(row[cost] / usual[cost] for cost in ("calls", "rounds"))
    return "dearer" if ratio > _MARGIN else "better" if ratio < 1 / _MARGIN else ""


def table(found: list[Row]) -> Table:
    yield ["Rule", "What it does", "Runs", "Without it: wrong", "Worse", "Better"]
    for name, rule in RULES.items():
        effects = [
            (row["problem"], effect(row, usual))
            for row in rows.select(found, rule=name)
            for usual in rows.select(
                found, rule=_usual(rule), problem=row["problem"], seed=row["seed"]
            )
        ]
        columns = ("wrong",), ("faint tail", "unsure", "dearer"), ("better",)
        lists = (sorted({p for p, what in effects if what in kinds}) for kinds in columns)
        if effects:
            yield [name, rule.purpose, len(effects), *(", ".join(ps) or "–" for ps in lists)]
