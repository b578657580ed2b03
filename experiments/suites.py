"""The named parts of the grid, which together make the benchmarks page."""

from collections.abc import Iterable
from itertools import product
from typing import Any

from experiments.methods.case import Case
from experiments.methods.ours import PAPER_METHODS
from experiments.problems import PAPER_PROBLEMS
from experiments.problems.traps import TRAPS
from experiments.rows import Row, select

TPCN = PAPER_METHODS[:4]
MAIN = ("gravity", "reaction", "heat")
EMULATED = (*MAIN, "darcy")
OURS = ("default", "emulator", "tolerance")
REAL = ("hymod", "hymod-plain", "boehm")
COSTLY = ("hd164922", "reaction", "heat", "funnel")
TRUSTED = (*TRAPS, *COSTLY)
#: For ``trust``, more for the hierarchies and fewer for the costly problems. The others have 30.
_SEEDS = {"hierarchy": 130, "groups": 80, "twins": 15, "decades": 15, "line": 15, "step": 10}
_SEEDS |= {"period": 3, "field": 3, "hd164922": 3, "funnel": 3, "reaction": 1, "heat": 1}
NOISY = ("transit-100", "transit-10000", "transit-100000", "hymod", "hymod-normal", "hymod-memory")
_SMALL_NIST = ("Bennett5", "BoxBOD", "Eckerle4", "Kirby2", "MGH09", "Nelson", "Rat43")
COMPARED = (*_SMALL_NIST, "hymod", "lynx-hare")  # with PyVBMC
PEERS = ("pocomc", "emcee", "nautilus", "es-mda")


def cases(
    problems: Iterable[str], methods: Iterable[str], seeds: int, **options: Any
) -> list[Case]:
    return [Case(p, m, s, **options) for s, p, m in product(range(seeds), problems, methods)]


def trust_cases(problems: Iterable[str], methods: Iterable[str], seeds: int | None) -> list[Case]:
    """The traps get new data for each seed. A run that passes its limit counts as unsure."""
    return [
        Case(problem, method, seed, max_calls=300_000, data_seed=seed if problem in TRAPS else None)
        for seed, problem, method in product(
            range(seeds or max(_SEEDS.values())), problems, methods
        )
        if seeds or seed < _SEEDS.get(problem, 30)
    ]


def at_equal_calls(runs: list[Row]) -> list[Case]:
    """Ours, with a limit of as many calls as each of PyVBMC's ``runs`` made."""
    return [
        case
        for row in select(runs, method="pyvbmc")
        for case in cases([row["problem"]], ["tolerance"], 3, max_calls=row.get("calls"))
    ]


def _paper(problems: Iterable[str]) -> list[Case]:
    return [
        *cases(problems, PAPER_METHODS, 3, size=10, steps="fixed"),
        *cases(problems, TPCN, 3, size=2, steps="fixed"),
        *cases(problems, TPCN, 3, size=10, steps="adaptive"),
        *cases(problems, ["eki", "faki"], 3, size=10),
    ]


SUITES: dict[str, list[Case]] = {
    "default": cases([*PAPER_PROBLEMS, "darcy", "rough"], ["default"], 2),
    "lynx-hare": cases(["lynx-hare"], OURS, 5),
    "real": [
        *cases(REAL, OURS[1:], 5),
        *cases(["hymod", "boehm"], ["default"], 2),
        *cases(["crauste"], ["emulator"], 1, max_calls=5000),
    ],
    "tolerance": cases(EMULATED, ["tolerance"], 5),
    "noise": cases(NOISY, ["tolerance"], 3),
    "rounds": cases([*EMULATED, "hymod", "lynx-hare"], ["emulator"], 1, n_particles=128),
    "pyvbmc": [*cases(COMPARED, ["pyvbmc"], 1), *cases(COMPARED, ["tolerance"], 3)],
    "flow": cases(["banana", "funnel"], ["default", "affine"], 2),
    "emulator": [
        *cases(EMULATED, ["emulator"], 5),
        *cases(["modes", "rough"], ["emulator"], 1),
        *cases(["rough"], ["emulator"], 1, max_calls=8000),
    ],
    "frugal": cases(EMULATED, ["emulator"], 3, n_effective=200),
    "new-data": [Case(p, "emulator", s, data_seed=s) for s in (1,) for p in EMULATED],
    "evidence": [
        *cases(MAIN, ["default"], 2),
        *cases(MAIN, ["emulator"], 5),
        *cases(["reaction"], ["default"], 5),
    ],
    "paper": [*_paper(PAPER_PROBLEMS), *cases(PAPER_PROBLEMS, ["eks"], 3)],
    "sizes": [
        case
        for size in (2, 4, 6, 8, 10)
        for case in cases(
            ["gravity"],
            ["skt-tpcn", "smc-tpcn", "skt-tpcn+", "smc-tpcn+"],
            3,
            size=size,
            steps="fixed",
        )
    ],
    "peers": cases(MAIN, ["pocomc", "emcee", "es-mda"], 1),
    "nautilus": cases(MAIN, ["nautilus"], 1),
    "growth": [
        *cases(["smooth", "smooth-m10000", "smooth-d500"], ["default", "emulator"], 1),
        *cases(["smooth-m100000"], ["emulator"], 1),
        *cases(["smooth"], ["default"], 1, n_particles=5120),
    ],
}
