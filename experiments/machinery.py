"""Timings of the machinery around the algorithm: workers, checkpoints and the flow."""

import logging
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from scipy import stats
from threadpoolctl import threadpool_limits

import sktorch
from experiments.problems import PROBLEMS
from experiments.problems.benchmark import Array
from experiments.rows import Row
from experiments.safety import kill_repeatedly
from sktorch._errors import import_extra
from sktorch._interfaces.cli import example


def _busy(seconds: float) -> Callable[[Array], Array]:
    def forward(x: Array) -> Array:
        end = time.thread_time() + seconds
        while time.thread_time() < end:
            pass
        return x

    return forward


def _timed(
    forward: Callable[[Array], Array], max_calls: int, **options: Any
) -> tuple[float, sktorch.Result]:
    """The wall time of a 10-parameter run, from making the sampler to its result."""
    start, prior = time.perf_counter(), sktorch.Prior([stats.norm()] * 10)
    likelihood = sktorch.Likelihood(forward, np.ones(10), noise_std=0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sktorch.ConvergenceWarning)
        result = sktorch.Sampler(prior, likelihood, seed=0, **options).run(
            max_calls=max_calls, progress=False
        )
    return time.perf_counter() - start, result


def workers() -> Row:
    serial = _timed(_busy(0.02), 2048)[0]
    psutil.cpu_times_percent()
    parallel = _timed(_busy(0.02), 2048, pool=2)[0]
    stolen = getattr(psutil.cpu_times_percent(), "steal", 0) / 100  # by a virtual machine's host
    return {"serial_seconds": serial, "speed_up": serial / parallel, "stolen": stolen}


def dask() -> Row:
    def sleep(x: Array) -> Array:
        time.sleep(1)
        return x

    distributed = import_extra("distributed", "dask")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.ERROR,
    }
    with distributed.Client(n_workers=2, threads_per_worker=32, **options) as client:
        result = _timed(sleep, 1280, pool=client)[1]
    return {"busy": result.n_calls / 64 / result.seconds["model"]}


def checkpoint() -> Row:
    """Compares the time outside the model, whose own wall time varies by more than the effect."""
    _timed(_busy(0), 2560)  # so that imports count against neither
    plain_seconds, plain = _timed(_busy(0.01), 2560)
    with tempfile.TemporaryDirectory() as folder:
        saved_seconds, saved = _timed(_busy(0.01), 2560, checkpoint=Path(folder, "run.db"))
    extra = saved_seconds - saved.seconds["model"] - (plain_seconds - plain.seconds["model"])
    return {
        "plain_seconds": plain_seconds,
        "saved_seconds": saved_seconds,
        "overhead": extra / plain_seconds,
    }


def kills() -> Row:
    with tempfile.TemporaryDirectory() as folder:
        return kill_repeatedly(Path(folder))


def flow() -> Row:
    """Seconds per fit at d = 103: on the heat problem, and on a Gaussian, where it cannot help."""
    problem, rng = PROBLEMS["heat"](), np.random.default_rng(0)
    seconds: list[float] = []

    class Timed(sktorch.FlowPreconditioner):
        def fit(self, visited: Array, rng: np.random.Generator) -> Row:
            start = time.perf_counter()
            learned = super().fit(visited, rng)
            seconds.append(time.perf_counter() - start)
            return learned

    sktorch.Sampler(problem.prior, problem.likelihood, preconditioner=Timed(), seed=0).run(
        progress=False
    )
    on_heat, seconds = seconds, []
    with threadpool_limits(1):
        for _ in range(5):
            Timed().fit(rng.standard_normal((12, 512, 103)), rng)
    return {"mean": np.mean(on_heat), "most": max(on_heat), "gaussian": np.median(seconds)}


def demo() -> Row:
    """The whole process, imports included."""
    code = (
        "import resource; from experiments.__main__ import main; main(['demo']);"
        "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    )
    start, root = time.perf_counter(), Path(__file__).parent.parent
    done = subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, check=True)
    return {
        "seconds": time.perf_counter() - start,
        "memory_mb": int(done.stdout.split()[-1]) * 1024 / 1e6,
    }


def reader() -> Row:
    """In a process of its own, for its peak memory."""
    script = (
        "import re, sys, time, pathlib, sktorch\n"
        "model = sktorch.CommandModel(['cp', sys.argv[1], 'out'], output='out', columns='c3')\n"
        "start = time.perf_counter(); model([0.0]); print(time.perf_counter() - start)\n"
        "print(re.search(r'VmHWM:\\s*(\\d+)', pathlib.Path('/proc/self/status').read_text())[1])"
    )
    rows = np.random.default_rng(0).standard_normal((10_000, 5))
    block = "".join(",".join(f"{value:.6f}" for value in row) + "\n" for row in rows)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        path.write_text("c0,c1,c2,c3,c4\n" + block * (99_900_000 // len(block)))
        seconds, peak = subprocess.check_output([sys.executable, "-c", script, path]).split()
    return {"seconds": float(seconds), "memory_mb": int(peak) * 1024 / 1e6}


def data_file() -> Row:
    """The slower of a plain file and one with dates, quotes, decimal commas, gaps and comments."""
    script = (
        "import re, sys, time, pathlib\n"
        "from sktorch._interfaces.cli.project import read_project\n"
        "start = time.perf_counter(); read_project(pathlib.Path(sys.argv[1]))\n"
        "print(time.perf_counter() - start)\n"
        "print(re.search(r'VmHWM:\\s*(\\d+)', pathlib.Path('/proc/self/status').read_text())[1])"
    )
    values, found = np.random.default_rng(0).random(1000), []
    plain = "".join(f"{k},{value:.12f}\n" for k, value in enumerate(values))
    dated = (f'"2020-01-01 12:00";{value:.5f}\n'.replace(".", ",") for value in values)
    styled = "".join(dated) + '"2020-01-02 12:00";\n' * 100 + "# checked\n"
    for header, block in ("time,level\n", plain), ("time;level\n", styled):
        with tempfile.TemporaryDirectory() as folder:
            for name, text in example.FILES.items():
                Path(folder, name).write_text(text)
            Path(folder, "data.csv").write_text(header + block * (49_900_000 // len(block)))
            command = [sys.executable, "-W", "ignore", "-c", script, f"{folder}/project.toml"]
            found.append(list(map(float, subprocess.check_output(command).split())))
    seconds, peak = np.max(found, axis=0)
    return {"seconds": seconds, "memory_mb": peak * 1024 / 1e6}


def worth() -> Row:
    """Of a saved field, in a process of its own. Each cell is a candidate, and 25 are measured."""
    script = (
        "import re, sys, time, pathlib, sktorch\n"
        "result = sktorch.Result.load(sys.argv[1]); start = time.perf_counter()\n"
        "result.sensitivity('mean'); result.data_worth('mean')\n"
        "print(time.perf_counter() - start)\n"
        "print(re.search(r'VmHWM:\\s*(\\d+)', pathlib.Path('/proc/self/status').read_text())[1])"
    )
    cells = np.indices((100, 100)).reshape(2, -1).T
    prior = sktorch.Prior({"k": sktorch.GaussianField(cells, mean=0, std=1, length=20)})
    wells = np.random.default_rng(0).choice(len(cells), 25, replace=False)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        likelihood = sktorch.Likelihood(
            lambda k: (np.r_[k[wells], k], {"mean": k[:500].mean()}),
            np.r_[np.zeros(len(wells)), np.full(len(cells), np.nan)],
            noise_std=0.1,
            derived=["mean"],
        )
        sampler = sktorch.Sampler(prior, likelihood, emulator=True, seed=0)
        result = sampler.run(max_calls=300, progress=False)
        result.save(path := Path(folder) / "field.db")
        seconds, peak = subprocess.check_output([sys.executable, "-c", script, path]).split()
    row = {"seconds": float(seconds), "memory_mb": int(peak) * 1024 / 1e6}
    return row | {"samples": len(result.samples)}


def gpu() -> Row:
    from experiments.gpu import compare  # it needs torch and a long import

    return compare()


MEASUREMENTS: dict[str, Callable[[], Row]] = {
    function.__name__: function
    for function in (demo, flow, workers, dask, checkpoint, kills, reader, data_file, worth, gpu)
}
