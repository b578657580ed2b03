"""The same runs on the CPU and on a card, for anyone who has one."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import stats

import sktorch
from experiments.problems import PROBLEMS
from experiments.problems.aquifer import Aquifer
from experiments.rows import Row


def _run(prior: Any, likelihood: Any, device: str, emulated: bool, **limits: Any) -> sktorch.Result:
    sampler = sktorch.Sampler(
        prior,
        likelihood,
        emulator=sktorch.Emulator(device=device) if emulated else None,
        preconditioner=sktorch.FlowPreconditioner(device=device),
        seed=0,
    )
    with warnings.catch_warnings(action="ignore"):
        return sampler.run(progress=False, **limits)


def _flow(device: str) -> sktorch.Result:
    """Two modes, for which the flow needs its splines."""
    likelihood = sktorch.Likelihood(np.square, [1.0], noise_std=0.3, vectorize=True)
    return _run([stats.norm()], likelihood, device, emulated=False)


def _gaussian_process(device: str) -> sktorch.Result:
    problem = PROBLEMS["gravity"]()
    return _run(problem.prior, problem.likelihood, device, emulated=True, tolerance=0.25)


def _field(device: str) -> sktorch.Result:
    aquifer = Aquifer(100, 1.0, 0)
    return _run(aquifer.prior, aquifer.likelihood, device, True, tolerance=0.25, max_calls=500)


RUNS: dict[str, Callable[[str], sktorch.Result]] = {
    "flow": _flow,
    "gaussian_process": _gaussian_process,
    "field": _field,
}


def compare(device: str = "cuda") -> Row:
    """For each run, the sampler's own seconds on both, and how far their answers differ.

    ``shift`` is the largest difference of a mean, in standard deviations. ``fell_back`` says that
    the card failed, so that some of its time is really the CPU's. Without a card, only the CPU's
    times are given.
    """
    has_card = device != "cuda" or torch.cuda.is_available()
    name = torch.cuda.get_device_name() if has_card and device == "cuda" else device
    row: Row = {"card": name if has_card else "none", "torch": str(torch.__version__)}
    if not has_card:
        print("torch finds no CUDA card here, so only the CPU is timed.")
    for one in ["cpu", device][: 1 + has_card]:  # so that no run pays for imports or for starting
        _flow(one)
    lines = []
    for title, run in RUNS.items():
        on_cpu = run("cpu")
        row[title] = {"cpu_seconds": _own_seconds(on_cpu)}
        line = f"{title.replace('_', ' ')}: {row[title]['cpu_seconds']:.1f} s on the CPU"
        if has_card:
            on_card = run(device)
            shifts = on_card.samples.mean(axis=0) - on_cpu.samples.mean(axis=0)
            row[title] |= {
                "card_seconds": _own_seconds(on_card),
                "speed_up": _own_seconds(on_cpu) / _own_seconds(on_card),
                "shift": float(np.abs(shifts / on_cpu.samples.std(axis=0)).max()),
                "fell_back": any("device failed" in note for note in on_card.warnings),
            }
            line += f", {row[title]['card_seconds']:.1f} s on the card"
        lines.append(line)
    return row | {"summary": "; ".join(lines)}


def _own_seconds(result: sktorch.Result) -> float:
    return result.seconds["training"] + result.seconds["other"]
