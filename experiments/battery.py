"""The battery: varied real fits and traps, by which a change to the method is judged."""

from collections import Counter
from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np

from experiments import rows
from experiments.methods.case import Case
from experiments.problems.nist import MODELS
from experiments.problems.traps import TRAPS
from experiments.rows import Row
from experiments.verdict_tables import VERDICTS, Table, verdict

BATTERY = (
    *MODELS,
    *("battery", "climate", "lipid"),
    *("rahman", "armistead", "sneyd", "boehm", "bruno", "crauste-fit"),
    *("hymod", "hymod-plain", "lynx-hare", "hd164922"),
    *TRAPS,
    "funnel",
)
#: Not for developing the method on: run these only to report a change.
HELD_OUT = (
    *("BoxBOD", "Gauss3", "MGH09", "Nelson", "Thurber", "hd164922"),
    *("saturation", "groups", "line", "mirror", "decades"),
)
QUICK = (
    *("Bennett5", "Eckerle4", "Kirby2", "MGH17", "Rat43", "battery", "climate", "lipid"),
    *("rahman", "boehm", "hymod", "hymod-plain", "lynx-hare", "decays", "step", "funnel"),
)
METHODS = ("tolerance", "emulator")
#: Seconds of CPU time for a run. The quick battery's add up to under five minutes on two cores.
CAP, QUICK_CAP = 120.0, 30.0
_MAX_CALLS = 20_000  # with the emulator


def cases(problems: Iterable[str], methods: Iterable[str], seeds: int) -> list[Case]:
    """The traps get new data for each seed."""
    return [
        Case(
            problem,
            method,
            seed,
            max_calls=_MAX_CALLS if method in METHODS else None,
            data_seed=seed if problem in TRAPS else None,
        )
        for seed, problem, method in product(range(seeds), problems, methods)
    ]


def _line(group: list[Row]) -> list[Any]:
    counts = Counter(map(verdict, group))
    costs = (
        np.median([row[key] for row in group if key in row] or [np.nan])
        for key in ("calls", "rounds", "own_seconds")
    )
    return [
        *(counts[name] for name in VERDICTS),
        *(f"{cost:,.0f}".replace("nan", "–") for cost in costs),
    ]


def table(found: list[Row]) -> Table:
    """Counts of each verdict, and median costs. The held-out problems stand apart."""
    yield ["Problem", "Method", *map(str.capitalize, VERDICTS), "Calls", "Rounds", "Own time (s)"]
    methods = sorted({row["method"] for row in found}, reverse=True)
    parts = {
        "all developed on": [p for p in BATTERY if p not in HELD_OUT],
        "all held out": HELD_OUT,
    }
    for label, problems in parts.items():
        part = [row for row in found if row["problem"] in problems]
        for problem, method in product(problems, methods):
            if group := rows.select(part, problem=problem, method=method):
                yield [problem, method, *_line(group)]
        for method in methods:
            if group := rows.select(part, method=method):
                yield [label, method, *_line(group)]
    if found:
        yield ["all", "all", *_line(found)]
