"""What each rule is worth: the quick battery, run on a copy of the source that lacks the rule."""

import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

from experiments import battery, rows
from experiments.grid import Files
from experiments.rows import Row
from experiments.rules import RULES, Rule
from experiments.verdict_tables import Table

ROOT = Path(__file__).parent.parent
_MARGIN = 1.15  # in calls or rounds
_KEPT = ("problem", "seed", "converged", "right", "faint_tail", "calls", "rounds")


def without(rule: Rule, root: Path = ROOT) -> str:
    """The source of the rule's file, with the rule switched off."""
    source = (root / "sktorch" / rule.file).read_text()
    if source.count(rule.text) != 1:
        raise ValueError(f"{rule.file} must hold {rule.text!r} exactly once.")
    return source.replace(rule.text, rule.off)


def _usual(rule: Rule) -> str:
    """The label of the runs that have every rule."""
    return f"none ({rule.seeds})"


def _run(root: Path, rule: Rule | None, problems: list[str], seeds: int, files: Files) -> list[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(root, scratch, dirs_exist_ok=True)
        if rule:
            Path(scratch, "sktorch", rule.file).write_text(without(rule, root))
        command = [sys.executable, "-m", "experiments", "battery", "--quick", "--workers", "1"]
        command += ["--results", scratch, "--seeds", str(seeds)]
        command += [f"--{name}={path.resolve()}" for name, path in vars(files).items() if path]
        subprocess.run([*command, "--problem", *problems], cwd=scratch, stdout=subprocess.DEVNULL)
        return rows.read(Path(scratch, "battery.jsonl"))


def complete(names: list[str], files: Files, path: Path, workers: int) -> None:
    """Run what ``path`` lacks. The source is copied first, so that it may be edited meanwhile."""
    done = {(row["rule"], row["problem"]) for row in rows.read(path)}
    wanted: dict[tuple[str, int], list[str]] = defaultdict(list)
    for name in names:
        rule = RULES[name]
        for label, problem in product((_usual(rule), name), rule.problems):
            if (label, problem) not in done and not files.lacking(problem):
                wanted[label, rule.seeds].append(problem)
                done.add((label, problem))

    def measure(job: tuple[str, int]) -> None:
        for row in _run(Path(frozen), RULES.get(job[0]), wanted[job], job[1], files):
            rows.append(path, {"rule": job[0]} | {key: row.get(key) for key in _KEPT})

    with tempfile.TemporaryDirectory() as frozen, ThreadPoolExecutor(workers) as pool:
        for package in "sktorch", "experiments":
            shutil.copytree(ROOT / package, Path(frozen, package))
        list(pool.map(measure, wanted))


def effect(row: Row, usual: Row) -> str:
    """Of switching a rule off, beside the run with the same seed that has it."""
    verdict, before = battery.verdict(row), battery.verdict(usual)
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
