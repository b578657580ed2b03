"""The rules of the learning loop and the search, each with the edit that switches it off."""

from dataclasses import dataclass

from experiments.battery import QUICK

#: Without the two that take longer than the quick battery's cap.
_USUAL = tuple(problem for problem in QUICK if problem not in ("lipid", "rahman"))
_SEARCHED = ("Eckerle4", "Kirby2", "MGH17", "battery", "climate", "boehm", "hymod", "period")
_FAILING = ("lipid", "lynx-hare", "boehm", "step")
_MODES = ("Eckerle4", "twins", "needle", "period")


@dataclass(frozen=True)
class Rule:
    purpose: str
    file: str  #: within the package
    text: str
    off: str  #: in its place
    problems: tuple[str, ...] = _USUAL  #: on which it can act
    seeds: int = 1  #: more for a rule against wrong verdicts, which come only now and then


_DOUBT, _FITTING = "_emulation/doubt.py", "_emulation/fitting.py"
_LEARNING, _ANNEALING = "_emulation/learning.py", "_emulation/annealing.py"
_TARGETS, _STAGE = "_emulation/targets.py", "_search/stage.py"

RULES = {
    "doubt as noise": Rule(
        "Adds the emulator's typical error to the noise",
        _DOUBT,
        "_COUNTED = 0.1",
        "_COUNTED = 1e-12",
    ),
    "caution": Rule(
        "Lowers the density where doubt is far above typical",
        _DOUBT,
        "_CAUTION = 3.0",
        "_CAUTION = 0.0",
    ),
    "calibration": Rule(
        "Scales the doubt to the misses at fresh calls",
        "_emulation/training.py",
        "np.clip(typical / fit.claimed, 0.5, 1e6)",
        "1",
    ),
    "relevance": Rule(
        "Counts only relative errors at calls that fit poorly",
        _TARGETS,
        "_BULK = 1.5",
        "_BULK = 1e100",
    ),
    "straightening": Rule(
        "Learns a bounded parameter by its quantile",
        _TARGETS,
        "if problem.space.bounded.any() else",
        "if False else",
    ),
    "summits": Rule(
        "Jumps to the emulator's own summits", _ANNEALING, "if not setup.can_search:", "if True:"
    ),
    "lifted": Rule(
        "Follows thin ridges by lifted HMC",
        "_emulation/posterior.py",
        "        z = self.predict(points)\n        root",
        "        return None\n        root",
    ),
    "hot probes": Rule(
        "Takes the probes from a hotter density",
        _LEARNING,
        "float(1 / (1 + 3 / np.sqrt(dim)))",
        "1.0",
    ),
    "growth": Rule(
        "Enlarges the batch while learning is slow", _LEARNING, "_GROWTH = 1.15", "_GROWTH = 1.0"
    ),
    "edge": Rule(
        "Learns where the model fails", _FITTING, "if not len(failed):", "if True:", _FAILING
    ),
    "ceiling": Rule(
        "Stops cooling where the data pull the draws over that edge",
        _ANNEALING,
        "if _chance(target, points) < _chance(target, best) / 2:",
        "if False:",
        _FAILING,
    ),
    "jumps": Rule(
        "Counts calls across a jump as failures",
        _FITTING,
        "_UNEXPLAINED = 10 ",
        "_UNEXPLAINED = 1e100 ",
    ),
    "tail test": Rule(
        "Withholds the bound while the probes' errors matter",
        _LEARNING,
        "passed &= tail_error <",
        "passed &= 0 <",
    ),
    "fringe": Rule(
        "Withholds it while unsure draws hold part of a variance",
        "_emulation/accuracy.py",
        "_FRINGE = 0.02",
        "_FRINGE = np.inf",
        ("Rat43", "Bennett5", "MGH17"),
        3,
    ),
    "suspicion": Rule(
        "Searches when a finished fit is suspect",
        _LEARNING,
        "        if good:",
        "        if False:",
        _MODES,
        3,
    ),
    "many hills": Rule(
        "Screens thousands of draws where slopes are steep",
        _STAGE,
        "_HILLY = 10.0",
        "_HILLY = np.inf",
        _MODES,
        3,
    ),
    "swaps": Rule(
        "Tests the best summit for label switching",
        "_search/swaps.py",
        "_LARGEST = 5",
        "_LARGEST = 0",
        ("twins", "decays"),
        3,
    ),
    "widths": Rule(
        "Measures each summit's widths, on which its weight rests",
        _STAGE,
        "with_widths(*pair)",
        "pair[0]",
        _MODES,
        3,
    ),
    "hopeless": Rule(
        "Ends an ascent that cannot catch up",
        "_search/waves.py",
        "behind > RELEVANT",
        "False",
        _SEARCHED,
    ),
}
