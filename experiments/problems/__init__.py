"""The benchmark problems, by name."""

from collections.abc import Callable
from functools import partial

from experiments.problems import darcy, gravity, heat, nist, reaction, real, shapes, transit, traps
from experiments.problems.benchmark import Benchmark

PROBLEMS: dict[str, Callable[[], Benchmark]] = {
    "heat": heat.heat,
    "heat-fixed": heat.heat_fixed,
    "gravity": gravity.gravity,
    "reaction": reaction.reaction,
    "darcy": darcy.darcy,
    "rough": gravity.rough,
    "hymod": real.hymod,
    "hymod-plain": real.hymod_plain,
    "hymod-normal": real.hymod_normal,
    "hymod-memory": real.hymod_memory,
    **{f"transit-{n}": partial(transit.transit, n) for n in (100, 5000, 10_000, 100_000)},
    "hd164922": real.hd164922,
    **traps.TRAPS,
    **{name: partial(nist.nist, name) for name in nist.MODELS},
    "modes": shapes.modes,
    "banana": shapes.banana,
    "funnel": shapes.funnel,
    "smooth": lambda: shapes.smooth(50, 1000),
    "smooth-d500": lambda: shapes.smooth(500, 1000),
    "smooth-m100000": lambda: shapes.smooth(50, 100_000),
    "smooth-m10000": lambda: shapes.smooth(50, 10_000),
}
PAPER_PROBLEMS = ("heat", "heat-fixed", "gravity", "reaction")
FIELDS = {"heat": heat.field, "gravity": gravity.field, "reaction": reaction.field}
