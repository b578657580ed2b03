"""The benchmarks page's tables, as CSV files made from the stored rows."""

import csv
from collections.abc import Callable
from dataclasses import asdict
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from experiments import (
    ablation,
    battery,
    calibration,
    cluster,
    coverage,
    freyberg,
    imperfect,
    large,
    loop,
    rows,
    stochastic,
)
from experiments.methods.case import Case
from experiments.problems import PAPER_PROBLEMS
from experiments.published import published
from experiments.rows import Row
from experiments.suites import COMPARED, EMULATED, MAIN, NOISY, OURS, PEERS
from experiments.verdict_tables import Table, claims_table, trust_table

_BIAS = ["b1²", "b2²", "Var. ratio"]


def seeds_of(runs: list[Row], problem: str, method: str, **options: Any) -> list[Row]:
    wanted = asdict(Case(problem, method, **options))
    del wanted["seed"]
    return rows.select(runs, **wanted)


def typical(group: list[Row], key: str, average: Callable[..., Any] = np.median) -> float:
    values = [row[key] for row in group if row.get(key) is not None]
    return float(average(values)) if values else np.nan


def _short(value: float, digits: int = 2) -> str:
    if np.isnan(value):
        return "–"
    if abs(value) >= 10**digits:
        return f"{value:,.0f}" if abs(value) < 1e7 else f"{value:.0e}"
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def _bias(group: list[Row], average: Callable[..., Any] = np.median) -> list[str]:
    b1, b2, ratio = (typical(group, key, average) for key in ("b1", "b2", "variance_ratio"))
    return [_short(b1), _short(b2), "–" if np.isnan(ratio) else f"{ratio:.2f}"]


def _cost(group: list[Row]) -> list[str]:
    return [_short(typical(group, key)) for key in ("calls", "rounds")]


def _runs(groups: dict[str, list[Row]]) -> Table:
    yield ["Problem", "Calls", "Rounds", *_BIAS, "Right", "Own time (s)", "Memory (MB)"]
    for label, group in groups.items():
        if group:
            right = sum(row.get("converged", False) and row.get("right", False) for row in group)
            unsure = sum(not row.get("converged") for row in group)
            verdicts = f"{right}/{len(group)}" + f", {unsure} unsure" * bool(unsure)
            own = (_short(typical(group, key)) for key in ("own_seconds", "memory_mb"))
            yield [label, *_cost(group), *_bias(group), verdicts, *own]


def _real(runs: list[Row]) -> Table:
    groups = {
        f"{name}, {method}": seeds_of(runs, name, method)
        for name in ("hymod", "hymod-plain", "lynx-hare", "boehm")
        for method in OURS[:2]  # the battery has them with tolerance
    }
    return _runs(groups | {"crauste, emulator": rows.select(runs, problem="crauste")})


def _pyvbmc(runs: list[Row]) -> Table:
    """Accuracy is given whatever the verdict, since neither method need converge in those calls."""
    yield ["Problem", "Method", "Calls", "Rounds", *_BIAS, "Accurate", "Converged", "Own time (s)"]
    for name in COMPARED:
        if not (theirs := seeds_of(runs, name, "pyvbmc")):
            continue
        ending = ", error" if "error" in theirs[0] else ", time cap" * ("reached_cap" in theirs[0])
        groups = {
            f"PyVBMC{ending}": theirs,
            "ours, at its calls": seeds_of(runs, name, "tolerance", max_calls=theirs[0]["calls"]),
            "ours, to the end": seeds_of(runs, name, "tolerance"),
        }
        for label, group in groups.items():
            if group:
                counts = (
                    sum(bool(row.get(key)) for row in group) for key in ("right", "converged")
                )
                shares = (f"{count}/{len(group)}" for count in counts)
                own = _short(typical(group, "own_seconds"))
                yield [name, label, *_cost(group), *_bias(group), *shares, own]


def _default(runs: list[Row]) -> Table:
    names = [*PAPER_PROBLEMS, "darcy", "rough", "banana", "funnel"]
    groups = {name: seeds_of(runs, name, "default") for name in names}
    return _runs(
        groups | {f"{n}, no flow": seeds_of(runs, n, "affine") for n in ("banana", "funnel")}
    )


def _emulator(runs: list[Row]) -> Table:
    groups = {n: seeds_of(runs, n, "emulator") for n in (*EMULATED, "modes", "rough")}
    groups["rough, cut at 8,000"] = seeds_of(runs, "rough", "emulator", max_calls=8000)
    groups |= {f"{name}, tolerance": seeds_of(runs, name, "tolerance") for name in EMULATED}
    for name in EMULATED:
        fresh = [row for row in rows.select(runs, problem=name) if row["data_seed"] is not None]
        groups[f"{name}, other data"] = fresh
    return _runs(groups)


def _rounds(runs: list[Row]) -> Table:
    names = (*EMULATED, "hymod", "lynx-hare")
    return _runs({name: seeds_of(runs, name, "emulator", n_particles=128) for name in names})


def _noise(runs: list[Row]) -> Table:
    yield ["Problem", "Converged", "Calls", "Rounds", "Own time (s)", "Memory (MB)"]
    for name in NOISY:
        if group := seeds_of(runs, name, "tolerance"):
            converged = f"{sum(bool(row.get('converged')) for row in group)}/{len(group)}"
            own = (_short(typical(group, key)) for key in ("own_seconds", "memory_mb"))
            yield [name, converged, *_cost(group), *own]


def _loop(found: list[Row]) -> Table:
    yield ["Problem", *(change.capitalize() for change in loop.CHANGES), "Later passes right"]
    for name in "gravity", "hymod":
        if not (group := rows.select(found, problem=name)):
            continue
        right = f"{sum(row['right'] for row in group)}/{len(loop.CHANGES[1:]) * len(group)}"
        yield [name, *(_short(typical(group, change)) for change in loop.CHANGES), right]


def _evidence(runs: list[Row]) -> Table:
    yield [
        "Problem",
        "Method",
        "Miss",
        "Reported error",
        "Within 0.5 and 3 errors",
        "Worst shift",
        "Narrowest scale",
    ]
    for name in MAIN:
        for method in ("default", "emulator"):
            group = seeds_of(runs, name, method)
            good = sum(
                row["evidence_miss"] is not None
                and abs(row["evidence_miss"]) < min(0.5, 3 * row["log_evidence_error"])
                for row in group
            )
            miss, error, shift = (
                f"{typical(group, key):.2f}"
                for key in ("evidence_miss", "log_evidence_error", "worst_shift")
            )
            scale = min((min(row["scale_widths"]) for row in group), default=np.nan)
            yield [name, method, miss, error, f"{good}/{len(group)}", shift, f"{scale:.2f}"]


def _duration(seconds: float) -> str:
    return f"{_short(seconds / 3600)} h" if seconds > 3600 else f"{_short(seconds / 60)} min"


def _peers(runs: list[Row]) -> Table:
    yield [
        "Problem",
        "Method",
        "Calls",
        "Rounds",
        "b1²",
        "b2²",
        "Own time (s)",
        "Memory (MB)",
        "1 worker",
        "256 workers",
    ]
    for name in MAIN:
        for method in ("emulator", "default", *PEERS):
            for row in seeds_of(runs, name, method)[:1]:
                own, label = (
                    row["own_seconds"],
                    method + " (at its cap)" * bool(row.get("reached_cap")),
                )
                walls = [_duration(own + row[key]) for key in ("calls", "waves")]
                yield [
                    name,
                    label,
                    *_cost([row]),
                    *_bias([row])[:2],
                    _short(own),
                    _short(row["memory_mb"]),
                    *walls,
                ]


def _break_even(runs: list[Row]) -> Table:
    yield ["Problem", "On 1 worker (ms)", "On 256 workers (ms)"]
    for name in MAIN:
        plain, emulated = (seeds_of(runs, name, method) for method in ("default", "emulator"))
        extra = typical(emulated, "own_seconds") - typical(plain, "own_seconds")
        saved = [typical(plain, key) - typical(emulated, key) for key in ("calls", "waves")]
        yield [name, *("any" if extra <= 0 else _short(1000 * extra / n) for n in saved)]


def _paper(runs: list[Row], problem: str) -> Table:
    yield ["Method", "J", "Steps", "Cost", *_BIAS, "Paper: cost", "b1²", "b2²"]
    for (method, size, steps), theirs in published(problem).items():
        group = seeds_of(runs, problem, method, size=size, steps=steps)
        cost = typical(group, "rounds" if steps == "adaptive" else "levels", np.mean)
        yield [method, f"{size}d", steps or "", _short(cost, 3), *_bias(group, np.mean), *theirs]
    yield ["eks", "100d", "", 100, *_bias(seeds_of(runs, problem, "eks"), np.mean), "", "", ""]


def _growth(runs: list[Row]) -> Table:
    yield ["d", "Data", "Method", "Calls", "Rounds", *_BIAS, "Own time (s)", "Memory (MB)"]
    sizes = {"smooth": 1000, "smooth-d500": 1000, "smooth-m10000": 10**4, "smooth-m100000": 10**5}
    for name, n_data in sizes.items():
        for row in sorted(
            rows.select(runs, problem=name), key=lambda r: (r["method"], r["n_particles"] or 0)
        ):
            method = row["method"] + (f", J = {row['n_particles']:,}" if row["n_particles"] else "")
            method += "" if row["converged"] else " (not converged)"
            yield [
                row["dim"],
                f"{n_data:,}",
                method,
                *_cost([row]),
                *_bias([row]),
                _short(row["own_seconds"]),
                _short(row["memory_mb"]),
            ]


def _calibration(trials: list[Row]) -> Table:
    yield ["Method", "Data sets", "Converged", "Calls", "68% intervals", "95% intervals"]
    for method in calibration.METHODS:
        if group := rows.select(trials, method=method):
            distance = 2 * np.abs(np.array([row["ranks"] for row in group]) - 0.5)
            covered = [
                ", ".join(f"{c:.0%}" for c in np.mean(distance < p, axis=0)) for p in (0.68, 0.95)
            ]
            yield [
                method,
                len(group),
                sum(row["converged"] for row in group),
                _short(typical(group, "calls")),
                *covered,
            ]


def _references(found: list[Row]) -> Table:
    yield ["Problem", "Effective draws", *_BIAS, "Log evidence", "Miss"]
    for row in sorted(found, key=lambda row: row["problem"]):
        evidence = (
            [row["log_evidence"], f"{row['evidence_miss']:.0e}"]
            if "log_evidence" in row
            else ["–"] * 2
        )
        yield [row["problem"], _short(row["effective_size"]), *_bias([row]), *evidence]


_MACHINERY = {
    "demo": ("``make demo``, the whole process", "{seconds:.0f} s and {memory_mb:.0f} MB"),
    "flow": (
        "One fit of the flow at d = 103",
        "{mean:.1f} s on heat, at most {most:.1f} s; {gaussian:.2f} s on a Gaussian",
    ),
    "workers": (
        "A 20 ms CPU-bound model on ``pool=2``, 2,048 calls",
        "{speed_up:.2f} times faster, while the host withheld {stolen:.0%} of the CPU time",
    ),
    "dask": ("64 Dask threads on a model that sleeps 1 s", "{busy:.0%} busy during rounds"),
    "checkpoint": (
        "Checkpoints for a 10 ms model, 2,560 calls",
        "{overhead:+.1%}, spent outside the model",
    ),
    "reader": (
        "An output file of 100 MB and 10 million numbers",
        "{seconds:.1f} s and {memory_mb:.0f} MB",
    ),
    "data_file": ("A data file of 50 MB", "{seconds:.1f} s and {memory_mb:.0f} MB"),
    "worth": (
        "``sensitivity`` and ``data_worth``, for 10,000 parameters and 10,000 candidates",
        "{seconds:.1f} s for both, and {memory_mb:.0f} MB in all, with {samples:,} samples",
    ),
    "gpu": ("The sampler's own time in three runs", "{summary}. Card: {card}"),
    "kills": (
        "SIGKILLs at random moments",
        "{kills} kills, {kills_in_writes} inside writes; identical samples: {identical}; "
        "at most {most_seconds_repeated:.2f} s of calls repeated per kill",
    ),
}


def _machinery(measured: list[Row]) -> Table:
    yield ["Name", "What", "Measured"]
    for name, row in {row["name"]: row for row in measured}.items():
        yield [name, _MACHINERY[name][0], _MACHINERY[name][1].format(**row)]


def write_all(results: Path, out: Path) -> None:
    runs = rows.read(results / "runs.jsonl")
    makers = (
        _real,
        _default,
        _emulator,
        _noise,
        _rounds,
        _evidence,
        _peers,
        _break_even,
        _growth,
        _pyvbmc,
    )
    tables = {make.__name__[1:]: make(runs) for make in makers}
    tables |= {f"paper-{problem}": _paper(runs, problem) for problem in PAPER_PROBLEMS}
    trusted, varied = (rows.read(results / f"{name}.jsonl") for name in ("trust", "battery"))
    # The same seed on the same data is one run, whichever table it stands in.
    same = itemgetter("problem", "method", "seed", "data_seed", "n_particles")
    ours = {same(row): row for row in runs + trusted + varied if row["method"] in OURS}
    tables |= {"trust": trust_table(trusted), "claims": claims_table(list(ours.values()))}
    tables["battery"] = battery.table(varied)
    tables["ablation"] = ablation.table(rows.read(results / "ablation.jsonl"))
    tables["loop"] = _loop(rows.read(results / "loop.jsonl"))
    tables["calibration"] = _calibration(rows.read(results / "calibration.jsonl"))
    tables["large"] = large.table(rows.read(results / "large.jsonl"))
    tables["coverage"] = coverage.table(rows.read(results / "coverage.jsonl"))
    flawed = rows.read(results / "imperfect.jsonl")
    tables |= {"imperfect": imperfect.table(flawed), "imperfect-real": imperfect.real_table(flawed)}
    scattered = rows.read(results / "stochastic.jsonl")
    tables["stochastic"] = stochastic.score_table(scattered)
    tables["stochastic-coverage"] = stochastic.coverage_table(scattered)
    tables["cluster"] = cluster.table(rows.read(results / "cluster.jsonl"))
    tables["freyberg"] = freyberg.table(rows.read(results / "freyberg.jsonl"))
    tables["references"] = _references(rows.read(results / "references.jsonl"))
    tables["machinery"] = _machinery(rows.read(results / "machinery.jsonl"))
    for name, table in tables.items():
        if len(lines := list(table)) < 2:  # nothing of it has been measured
            continue
        with (out / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows(lines)
