"""The named parts of the grid, which together make the benchmarks page."""

from collections.abc import Iterable
from itertools import product
from typing import Any

from experiments.methods.case import Case
from experiments.methods.ours import PAPER_METHODS
from experiments.problems import PAPER_PROBLEMS

TPCN = PAPER_METHODS[:4]
MAIN = ("gravity", "reaction", "heat")
EMULATED = (*MAIN, "darcy")
PEERS = ("pocomc", "emcee", "nautilus", "es-mda")


def cases(
    problems: Iterable[str], methods: Iterable[str], seeds: int, **options: Any
) -> list[Case]:
    return [Case(p, m, s, **options) for s, p, m in product(range(seeds), problems, methods)]


def _paper(problems: Iterable[str]) -> list[Case]:
    return [
        *cases(problems, PAPER_METHODS, 3, size=10, steps="fixed"),
        *cases(problems, TPCN, 3, size=2, steps="fixed"),
        *cases(problems, TPCN, 3, size=10, steps="adaptive"),
        *cases(problems, ["eki", "faki"], 3, size=10),
    ]


SUITES: dict[str, list[Case]] = {
    "default": cases([*PAPER_PROBLEMS, "rough"], ["default"], 5),
    "lynx-hare": cases(["lynx-hare"], ["default", "emulator"], 5),
    "flow": cases(["banana", "funnel"], ["default", "affine"], 5),
    "emulator": [
        *cases([*EMULATED, "modes", "rough"], ["emulator"], 5),
        *cases(EMULATED, ["emulator"], 5, n_effective=200),
        *cases(["rough"], ["emulator"], 5, max_calls=8000),
    ],
    "frugal": cases(EMULATED, ["emulator"], 3, n_effective=200, n_particles=64),
    "new-data": [Case(p, "emulator", s, data_seed=s) for s in (1, 2) for p in EMULATED],
    "evidence": cases(MAIN, ["default", "emulator"], 10),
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
        *cases(["smooth"], ["default"], 1, n_particles=5120),
    ],
}
