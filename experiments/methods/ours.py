"""sktorch with its defaults, with its emulator, and as each of the paper's methods."""

import warnings
from typing import Any

import numpy as np

import sktorch
from experiments.methods.case import Answer, Case
from experiments.problems.benchmark import Benchmark

TOLERANCE = 0.25
SCHEMES = ("nf-skt", "skt", "nf-smc", "smc")
PAPER_METHODS = tuple(f"{scheme}-{kernel}" for kernel in ("tpcn", "pcn") for scheme in SCHEMES)
#: A "+" adds sktorch's guards against shrinking to the method as printed.
NAMES = (
    "default",
    "affine",
    "emulator",
    "tolerance",
    "eki",
    "faki",
    *PAPER_METHODS,
    *(f"{m}+" for m in PAPER_METHODS),
)


def _parts(case: Case) -> dict[str, Any]:
    name, affine = case.method, sktorch.AffinePreconditioner()
    if name in ("emulator", "tolerance"):
        return {"emulator": True}
    if name in ("default", "affine"):
        return {"preconditioner": affine} if name == "affine" else {}
    parts: dict[str, Any] = {} if name.startswith(("nf-", "faki")) else {"preconditioner": affine}
    if name in ("eki", "faki"):
        return parts | {"kernel": None}
    resample = "smc" in name  # it takes one more step, for the calls that the Kalman step saves it
    kernel = (sktorch.TPCNKernel if "tpcn" in name else sktorch.PCNKernel)(
        steps=None if case.steps == "adaptive" else 10 + resample,
        max_steps=50 + resample,
        regularize=name.endswith("+"),
    )
    mover = sktorch.SystematicResampler() if resample else sktorch.EKIMover(min_linearity=0)
    return parts | {"kernel": kernel, "mover": mover}


def run(problem: Benchmark, case: Case, time_cap: float) -> Answer:
    n_particles = case.size * problem.prior.dim if case.size else case.n_particles
    sampler = sktorch.Sampler(
        problem.prior,
        problem.likelihood,
        n_particles=n_particles,
        start=problem.start,
        seed=case.seed,
        **_parts(case),
    )
    n_effective = 0 if case.steps else case.n_effective
    ends: list[int] = []  # the calls so far, after each round
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sktorch.SktorchWarning)
        result = sampler.run(
            n_effective=n_effective,
            tolerance=TOLERANCE if case.method == "tolerance" else None,
            max_calls=case.max_calls,
            progress=False,
            callback=lambda status: ends.append(status.n_calls),
        )
    last = result.history[-1]
    learned = [row for row in result.history if (row["stage"], last["stage"]) == ("learn", "exact")]
    details = {
        "converged": result.converged,
        "reached_posterior": last["beta"] == 1,
        "exact": result.exact,
        "bias_bound": result.bias_bound,
        "levels": sum(row["stage"] == "anneal" for row in result.history),
        "fits": sum("flow_gain" in row for row in result.history),
        "training_seconds": result.seconds["training"],
        "min_ess": result.ess.min(),
        "log_evidence": result.log_evidence,
        "log_evidence_error": result.log_evidence_error,
        "last_stage": last["stage"],
        "acceptance": last.get("acceptance"),
        "log_likelihood": np.median(result.log_likelihood),
        "exact_calls": result.n_calls - learned[-1]["n_calls"] if learned else None,
        "exact_rounds": sum(calls > learned[-1]["n_calls"] for calls in ends) if learned else None,
        "error": learned[-1]["emulator_error"] if learned else None,
    }
    return Answer(result.samples, details=details)
