"""Running a case, and measuring all methods alike."""

import re
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path

import numpy as np

from experiments import rows
from experiments.jobs import CapReached, cpu_cap
from experiments.methods import METHODS, ours
from experiments.methods.case import Answer, Case
from experiments.problems import FIELDS, PROBLEMS
from experiments.problems.benchmark import Array, Benchmark, is_right, is_right_but_for_tails
from experiments.problems.fields import FIELD_MODELS
from experiments.problems.lynx_hare import lynx_hare
from experiments.problems.real import PETAB_MODELS, petab_model
from experiments.problems.shapes import mode_weights
from experiments.problems.traps import TRAPS
from experiments.reference import draw_posterior, long_chains, with_new_data
from sktorch._numerics.chains import effective_size

MANY_WORKERS = 256
_OVERRUN = 10
SCALES = {"reaction": [1, 2], "heat": [0, 2], "field": [0, 1], "gravity": [1]}
_PICTURED = ("default", "emulator", "eki")


@dataclass
class Meter:
    """Stands between every method and the model."""

    problem: Benchmark
    calls: int = 0
    rounds: int = 0
    waves: int = 0  #: the model's run times that pass on MANY_WORKERS workers
    seconds: float = 0.0

    def __call__(self, values: Array) -> Array:
        start = time.process_time()
        outputs = self.problem.forward(values)
        self.calls, self.rounds = self.calls + len(values), self.rounds + 1
        self.waves += -(-len(values) // MANY_WORKERS)
        self.seconds += time.process_time() - start
        return outputs


def peak_memory() -> float:
    """In MB. NaN except on Linux, the only system where the peak can be reset."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e6 if found else np.nan


def reset_peak_memory() -> float:
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    return peak_memory()


@dataclass(frozen=True)
class Files:
    """Where third parties' files are."""

    counts: Path | None = None
    petab: Path | None = None
    fields: Path | None = None

    def lacking(self, problem: str) -> str | None:
        """The option that ``problem`` needs, if it was not given."""
        users = {"counts": ["lynx-hare"], "petab": PETAB_MODELS, "fields": FIELD_MODELS}
        needed = (name for name, problems in users.items() if problem in problems)
        return next((f"--{name}" for name in needed if getattr(self, name) is None), None)


def make_problem(case: Case, files: Files) -> Benchmark:
    if case.problem == "lynx-hare":
        assert files.counts is not None
        return lynx_hare(files.counts)
    if case.problem in PETAB_MODELS:
        assert files.petab is not None
        return petab_model(case.problem, files.petab)
    if case.problem in FIELD_MODELS:
        assert files.fields is not None
        return FIELD_MODELS[case.problem](files.fields / case.problem)
    if case.problem in TRAPS:
        return TRAPS[case.problem](case.data_seed or 0)
    problem = PROBLEMS[case.problem]()
    return problem if case.data_seed is None else with_new_data(problem, case.data_seed)


def run_case(case: Case, time_cap: float, files: Files) -> rows.Row:
    problem = make_problem(case, files)
    problem.forward(problem.prior.sample(2, seed=0))  # compiles it, if it is compiled
    meter, memory, start = (
        Meter(problem),
        reset_peak_memory(),
        time.process_time(),
    )
    # Other samplers are told the cap, and stop at the end of a step with what they have.
    cap = time_cap if case.method in ours.NAMES else _OVERRUN * time_cap
    outcome: rows.Row = {}
    try:
        with cpu_cap(cap, asdict(case) | {"reached_cap": True}):
            answer = METHODS[case.method](replace(problem, forward=meter), case, time_cap)
    except (CapReached, TimeoutError):
        outcome = {"reached_cap": True}
    except np.linalg.LinAlgError as error:
        if case.method in ours.NAMES:
            raise
        outcome = {"error": str(error)}
    row = asdict(case) | {
        "dim": problem.prior.dim,
        "calls": meter.calls,
        "rounds": meter.rounds,
        "waves": meter.waves,
        "own_seconds": time.process_time() - start - meter.seconds,
        "memory_mb": peak_memory() - memory,
    }
    return row | (outcome or _judged(problem, case, answer))


def _judged(problem: Benchmark, case: Case, answer: Answer) -> rows.Row:
    row, reference = dict(answer.details), problem.reference
    if "mean" in reference:
        row |= problem.bias(answer.samples, answer.weights)
        row["right"] = is_right(row)
    if "draws" in reference and not row["right"]:
        compared = (problem.compared or problem.with_logs)(answer.samples)
        row["faint_tail"] = is_right_but_for_tails(compared, reference["draws"])
    if "best" in reference and "log_likelihood" in row:
        row["right"] = row["log_likelihood"] > reference["best"] - problem.prior.dim
    if "tail" in reference:
        column, edge, low, high = reference["tail"]
        row["tail"] = np.average(answer.samples[:, column] > edge, weights=answer.weights)
        row["right"] &= bool(low <= row["tail"] <= high)
    if case.problem in SCALES:
        columns = SCALES[case.problem]
        spread = (problem.compared or problem.with_logs)(answer.samples)[:, columns].std(axis=0)
        row["scale_widths"] = spread / reference["var"][columns] ** 0.5
    if "log_evidence" in row and "log_evidence" in reference:
        row["evidence_miss"] = row["log_evidence"] - reference["log_evidence"]
    if "from_smc" in reference:
        row["against_smc"] = replace(problem, reference=reference["from_smc"]).bias(
            answer.samples, answer.weights
        )
    if "mode_weights" in reference:
        found = mode_weights(answer.samples, answer.weights)
        row["mode_weight_miss"] = np.abs(found - reference["mode_weights"]).max()
    usual = case == Case(case.problem, case.method, size=10 if case.method == "eki" else None)
    if usual and case.method in _PICTURED and case.problem in FIELDS:
        row["picture"] = picture(problem, case.problem, answer.samples)
    return row


def picture(problem: Benchmark, name: str, samples: Array) -> rows.Row:
    """What the figures need: some samples of four parameters, and the field's mean and spread."""
    chosen = samples[np.random.default_rng(0).permutation(len(samples))]
    field = FIELDS[name](chosen[:2000])
    field = field[:, ::2, ::2] if field.ndim == 3 else field
    corner = problem.with_logs(chosen[:1000])[:, :4]
    return {"corner": corner.round(3), "mean": field.mean(0).round(3), "std": field.std(0).round(3)}


def check_reference(name: str) -> rows.Row:
    """Our own reference posterior, against the stored one."""
    problem = PROBLEMS[name]()
    if name == "rough":
        chains = long_chains(problem, PROBLEMS["gravity"]())
        from_smc = replace(problem, reference=problem.reference["from_smc"])
        bias = from_smc.bias(np.concatenate(chains))
        return {"problem": name, "effective_size": effective_size(chains).min(), **bias}
    values, weights, log_evidence = draw_posterior(problem)
    row = {
        "problem": name,
        "log_evidence": log_evidence,
        "evidence_miss": log_evidence - problem.reference["log_evidence"],
        "effective_size": 1 / np.sum(weights**2),
        **problem.bias(values, weights),
    }
    if name in FIELDS:
        rng = np.random.default_rng(0)
        row["picture"] = picture(problem, name, rng.choice(values, 4000, p=weights))
    return row


def case_of(row: rows.Row) -> Case:
    return Case(**{field.name: row[field.name] for field in fields(Case)})
