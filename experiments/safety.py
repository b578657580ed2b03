"""Kill a checkpointed run at random moments, half of them inside a write, and see what is lost."""

import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import sktorch
from experiments.problems.benchmark import Array

_ROOT = Path(__file__).parent.parent


def _work(folder: Path, seconds_per_call: float, is_brief: bool) -> None:
    """A bent, two-moded problem, on which the flow uses both kinds of layer."""
    with (folder / "calls.log").open("a", buffering=1) as log:

        def forward(x: Array) -> Array:
            time.sleep(seconds_per_call)
            log.write(f"{x.tobytes().hex()} {time.time()}\n")
            return np.array([x[0] ** 2, x[2] - x[1] ** 2])

        likelihood = sktorch.Likelihood(forward, [1.0, 0.0], noise_std=0.2)
        sampler = sktorch.Sampler(
            sktorch.Prior([stats.norm()] * 3),
            likelihood,
            n_particles=128,
            preconditioner=sktorch.FlowPreconditioner(**{"training_steps": 20} if is_brief else {}),
            seed=0,
            checkpoint=folder / "run.db",
        )
        splines = folder / "splines"
        sampler.run(
            n_effective=0 if is_brief else 500,
            progress=False,
            callback=lambda _: splines.touch() if "nflows" in sys.modules else None,
        )


def _start(folder: Path, seconds_per_call: float, is_brief: bool) -> subprocess.Popen[bytes]:
    folder.mkdir(exist_ok=True)
    (folder / "calls.log").touch()
    command = [sys.executable, "-m", "experiments.safety", str(folder), str(seconds_per_call)]
    return subprocess.Popen(command + ["brief"] * is_brief, cwd=_ROOT)


def _calls(folder: Path) -> list[list[str]]:
    return [line.split() for line in (folder / "calls.log").read_text().splitlines()]


def kill_repeatedly(
    folder: Path, kills: int = 30, seconds_per_call: float = 5e-4, is_brief: bool = False
) -> dict[str, Any]:
    """A brief run trains its flow less, and ends with the annealing."""
    clean, killed, rng = folder / "clean", folder / "killed", np.random.default_rng(0)
    _start(clean, 0, is_brief).wait()
    expected = sktorch.Result.load(clean / "run.db")
    done = in_writes = 0
    repeated_calls, repeated_seconds = [0], [0.0]
    journal, line_length = (
        killed / "run.db-journal",
        (clean / "calls.log").stat().st_size / expected.n_calls,
    )
    for moment in np.sort(rng.uniform(0, 0.85, kills)) * expected.n_calls:
        before = len(_calls(killed)) if done else 0
        process = _start(killed, seconds_per_call, is_brief)
        target = max(before + 1, moment + sum(repeated_calls)) * line_length
        while process.poll() is None and (killed / "calls.log").stat().st_size < target:
            time.sleep(0.002)
        while process.poll() is None and done % 2 == 0 and not journal.exists():
            pass
        process.kill()
        done += process.wait() < 0
        in_writes += journal.exists()
        calls = _calls(killed)
        lost = len(calls) - sum(repeated_calls) - sktorch.Result.load(killed / "run.db").n_calls
        repeated_calls.append(lost)
        # A pause for training, between two calls, is not model time.
        gaps = np.diff([float(stamp) for _, stamp in calls[len(calls) - lost :]])
        repeated_seconds.append(float(np.minimum(gaps, 0.05).sum()))
    _start(killed, 0, is_brief).wait()
    found = sktorch.Result.load(killed / "run.db")
    return {
        "kills": done,
        "kills_in_writes": in_writes,
        "identical": found.verdict == expected.verdict
        and np.array_equal(found.samples, expected.samples),
        "used_splines": (killed / "splines").exists(),
        "calls": expected.n_calls,
        "calls_repeated": len(_calls(killed)) - expected.n_calls,
        "most_seconds_repeated": max(repeated_seconds),
    }


if __name__ == "__main__":
    _work(Path(sys.argv[1]), float(sys.argv[2]), "brief" in sys.argv[3:])
