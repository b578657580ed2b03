"""The benchmark problems, by name."""

from collections.abc import Callable

from experiments.problems import darcy, gravity, heat, reaction, shapes
from experiments.problems.benchmark import Benchmark

PROBLEMS: dict[str, Callable[[], Benchmark]] = {
    "heat": heat.heat,
    "heat-fixed": heat.heat_fixed,
    "gravity": gravity.gravity,
    "reaction": reaction.reaction,
    "darcy": darcy.darcy,
    "rough": gravity.rough,
    "modes": shapes.modes,
    "banana": shapes.banana,
    "funnel": shapes.funnel,
}
