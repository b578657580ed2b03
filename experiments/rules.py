"""The rules of the learning loop and the search, each with the name that switches it off."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from experiments.battery import QUICK
from sktorch._emulation.phases import Learned

#: Without the two that take longer than the quick battery's cap.
_USUAL = tuple(problem for problem in QUICK if problem not in ("lipid", "rahman"))
_SEARCHED = ("Eckerle4", "Kirby2", "MGH17", "battery", "climate", "boehm", "hymod", "period")
_FAILING = ("lipid", "lynx-hare", "boehm", "step")
_MODES = ("Eckerle4", "twins", "needle", "period")


@dataclass(frozen=True)
class Rule:
    purpose: str
    target: str  #: a constant or a function, by its path within the package
    off: Any  #: in its place
    problems: tuple[str, ...] = _USUAL  #: on which it can act
    seeds: int = 1  #: more for a rule against wrong verdicts, which come only now and then


def _nothing(*_: Any) -> None:
    return None


RULES = {
    "error as noise": Rule(
        "Adds the emulator's typical error to the noise", "_emulation.errors._COUNTED", 1e-12
    ),
    "penalty": Rule(
        "Lowers the density where the predictive variance is far above typical",
        "_emulation.errors._PENALTY",
        0.0,
    ),
    "calibration": Rule(
        "Scales that variance to the errors at fresh calls",
        "_emulation.fitting.CALIBRATION_RANGE",
        (1.0, 1.0),
    ),
    "relevance": Rule(
        "Counts only relative errors at calls that fit poorly", "_emulation.targets._BULK", 1e100
    ),
    "straightening": Rule(
        "Learns a bounded parameter by its quantile", "_emulation.targets._bounded", _nothing
    ),
    "modes": Rule(
        "Jumps to the emulator's own modes", "_emulation.samplers.annealing._modes", _nothing
    ),
    "lifted": Rule(
        "Follows thin ridges by lifted HMC", "_emulation.posterior.EmulatedPosterior.lift", _nothing
    ),
    "exploring": Rule(
        "Takes the exploring calls from a hotter density",
        "_emulation.samplers.hamiltonian.exploring_beta",
        lambda _: 1.0,
    ),
    "growth": Rule(
        "Enlarges the batch while learning is slow", "_emulation.samplers.hamiltonian._GROWTH", 1.0
    ),
    "feasibility": Rule(
        "Learns where the model fails", "_emulation.fitting._feasibility", _nothing, _FAILING
    ),
    "ceiling": Rule(
        "Stops cooling where the data pull the draws into failures",
        "_emulation.samplers.annealing._chance",
        lambda *_: 1.0,
        _FAILING,
        3,
    ),
    "jumps": Rule(
        "Counts calls across a jump as failures", "_emulation.fitting._UNEXPLAINED", 1e100
    ),
    "tail test": Rule(
        "Withholds the bound while errors at the exploring calls matter",
        "_emulation.validation.tail_error",
        lambda *_: 0.0,
    ),
    "truncation": Rule(
        "Withholds it while unsure draws hold part of a variance",
        "_emulation.validation._UNSURE_SHARE",
        np.inf,
        ("Rat43", "Bennett5", "MGH17"),
        3,
    ),
    "umbrella": Rule(
        "Tilts the frozen emulator's chains toward the tails",
        "_emulation.umbrella._ONSET",
        1e200,
        ("groups", "hierarchy", "MGH17"),
        3,
    ),
    "pace": Rule(
        "Searches as soon as learning is slower than ascents would be",
        "_emulation.loop._SEARCH_ROUNDS",
        np.inf,
        ("bruno", "Thurber", "Bennett5"),
        3,
    ),
    "sparsity": Rule(
        "Nudges parameters that act on separate outputs in one call",
        "_search.sparsity._WITNESSES",
        np.inf,
        ("bruno", "groups", "hierarchy"),
        3,
    ),
    "suspicion": Rule(
        "Searches when a finished fit is suspect",
        "_emulation.suspicion.raised",
        lambda setup, frame, emulation, rng: Learned(emulation),
        _MODES,
        3,
    ),
    "roughness": Rule(
        "Screens thousands of draws where slopes are steep",
        "_search.stage._ROUGH",
        np.inf,
        _MODES,
        3,
    ),
    "swaps": Rule(
        "Tests the best mode for label switching",
        "_search.swaps._LARGEST",
        0,
        ("twins", "decays"),
        3,
    ),
    "widths": Rule(
        "Measures each mode's widths, on which its weight rests",
        "_search.stage.with_widths",
        lambda ascent, _: ascent,
        _MODES,
        3,
    ),
    "hopeless": Rule(
        "Ends an ascent that cannot catch up", "_search.waves._FEWEST_ROUNDS", np.inf, _SEARCHED
    ),
}
#: Names that ``ablate --rule`` still takes.
EARLIER_NAMES = {
    "doubt as noise": "error as noise",
    "caution": "penalty",
    "summits": "modes",
    "hot probes": "exploring",
    "edge": "feasibility",
    "fringe": "truncation",
    "many hills": "roughness",
}
